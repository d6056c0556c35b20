"""A call's other arguments: its inputs, their form and its output. With the options, a ``Job``."""

import codecs
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bcc_spark.base.errors import InputError, quote
from bcc_spark.base.flags import (
    check_kinds,
    option,
    refuse,
)
from bcc_spark.base.options import (
    ColumnOptions,
    CostOptions,
    Options,
    RecordOptions,
    RuleOptions,
    SearchOptions,
)

#: As a delimiter: any run of spaces and tabs.
SPACES = " "
ENGINES = ("auto", "local", "spark")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACES, "spaces": SPACES}


@dataclass(frozen=True, kw_only=True)
class FormatOptions:
    """the form of INPUT (default: detected)"""

    format: str | None = option(
        None,
        "",
        choices=("csv", "tsv", "xlsx", "parquet", "orc", "json", "table", "delta", "iceberg"),
    )
    delimiter: str | None = option(None, "such as ';', tab or space", "TEXT")
    encoding: str | None = option(None, "such as utf-8, utf-16 or cp1252", "NAME")
    header: bool | None = option(None, "whether a row names the columns", kind=bool)

    def __post_init__(self) -> None:
        check_kinds(self)
        given = "\t" if self.delimiter is None and self.format == "tsv" else self.delimiter
        if given is not None:
            refuse(not given or set(given) & set('"\r\n'), f"{quote(given)} cannot be a delimiter")
            object.__setattr__(self, "delimiter", _DELIMITERS.get(given, given))
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
            except LookupError:
                raise InputError(f"unknown encoding {quote(self.encoding)}") from None


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """further inputs"""

    against: Any = option(
        None, "a second table, to match with INPUT", "INPUT", under=ColumnOptions.__doc__
    )
    previous: Any = option(
        None, "an earlier result or table of clusters, whose ids carry over", "OUTPUT"
    )
    left_nodes: Any = option(None, "left ids to include even if they have no pair", "INPUT")
    right_nodes: Any = option(None, "the same for right ids", "INPUT")
    nodes: Any = option(None, "the same for one table", "INPUT")
    records: Any = option(
        None, "as --nodes, and the result has these rows with their cluster", "INPUT"
    )
    left_records: Any = option(None, "the same for the left side", "INPUT")
    right_records: Any = option(None, "the same for the right side", "INPUT")
    overrides: Any = option(
        None, "pairs whose column match is a hard rule", "INPUT", under=RuleOptions.__doc__
    )
    #: Not a flag: the overrides that an earlier result kept, to which ``overrides`` add.
    verdicts: Any = option(None, "")
    #: Not a flag: an update has ``--exact-ids``, which holds for its own inputs alone.
    has_exact_overrides: Any = option(None, "")
    learn: Any = option(
        None,
        "answers about some pairs, or a result that learned from such",
        "ANSWERS",
        under=CostOptions.__doc__,
    )
    truth: Any = option(None, "all true matches", "INPUT")
    labels: Any = option(None, "some checked pairs, with a column match", "INPUT")
    entities: Any = option(None, "ids, with their true entity", "INPUT")

    def __post_init__(self) -> None:
        given = [each for each in (self.truth, self.labels, self.entities) if each is not None]
        refuse(len(given) > 1, "give only one of truth, labels and entities")

    @property
    def enforces_answers(self) -> bool:
        """Whether one file both teaches the model and holds as overrides, as after Finish."""
        if not (isinstance(self.learn, str) and isinstance(self.overrides, str)):
            return False
        return os.path.realpath(self.learn) == os.path.realpath(self.overrides)


@dataclass(frozen=True, kw_only=True)
class Output:
    """output"""

    output_format: str = option(
        "parquet", "of the tables", choices=("parquet", "csv", "json", "xlsx")
    )
    exact_csv: bool = option(
        False, "do not escape formulas, nor mark UTF-8, for spreadsheets", kind=bool
    )
    overwrite: bool = option(False, "replace an earlier result", kind=bool)

    def __post_init__(self) -> None:
        check_kinds(self)


@dataclass(frozen=True, kw_only=True, eq=False)
class Change:
    """What ``update`` is to do, beside the overrides and records of its ``Inputs``."""

    add: list[Any]
    remove: Any
    erase: Any
    deny: Any
    whole: bool

    @property
    def erases(self) -> bool:
        return self.erase is not None or self.deny is not None

    @property
    def inputs(self) -> list[Any]:
        return [
            each for each in (*self.add, self.remove, self.erase, self.deny) if each is not None
        ]

    def check(self, others: Iterable[Any]) -> None:
        refuse(
            not (self.inputs or self.whole or any(each is not None for each in others)),
            "an update needs --add, --remove, --erase, --deny, --overrides, --records or --whole",
        )


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments of a call, in their groups."""

    pairs: Any
    options: Options = Options()
    inputs: Inputs = Inputs()
    form: FormatOptions = FormatOptions()
    work_dir: str | None = None
    #: Where to commit the result, if anywhere, and how.
    destination: str | None = None
    output: Output = Output()
    change: Change | None = None  #: Then ``inputs.previous`` supplies the pairs and the options.
    engine: str = "local"
    #: The caller has said so, and it is not merely the default: two sides, and no scores.
    says_two_sides: bool = False
    says_no_score: bool = False
    matched: Any = None  #: What an earlier task has made of the same tables, to spare that work.

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise InputError(f"engine must be 'auto', 'local' or 'spark', not {quote(self.engine)}")
        records = self.inputs.records, self.inputs.left_records, self.inputs.right_records
        refuse(
            self.options.is_matching
            and not self.change
            and any(each is not None for each in records),
            "with fields or links, the input is the records, so leave out --records",
        )
        if self.inputs.overrides is not None or self.inputs.verdicts is not None:
            self.options.check_can_obey("overrides")

    @property
    def tables(self) -> list[Any]:
        """All inputs, as they were given."""
        changes = self.change.inputs if self.change else []
        return [self.pairs, *vars(self.inputs).values(), *changes]


#: In the order of ``--help``.
GROUPS = (
    ColumnOptions,
    CostOptions,
    RuleOptions,
    SearchOptions,
    RecordOptions,
    Options,
    FormatOptions,
    Inputs,
    Output,
)
