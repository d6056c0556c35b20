"""A call's other arguments: its inputs, their form and its output.

With the options, they make a ``Job``.
"""

import codecs
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bcc_spark.core import arguments
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.flags import check_kinds, refuse
from bcc_spark.core.options import Options

#: As a delimiter: any run of spaces and tabs.
SPACES = " "
ENGINES = ("auto", "local", "spark")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACES, "spaces": SPACES}


def tables_in(given: Any) -> list[Any]:
    """List the tables of one argument, which are several if it is a dict of sources."""
    return [*given.values()] if isinstance(given, dict) else [given]


@dataclass(frozen=True, kw_only=True)
class FormatOptions(arguments.FileForm):
    """The form of a file, with its delimiter as text and Python's name for its encoding."""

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
class Inputs(
    arguments.KnownTruth,
    arguments.Learning,
    arguments.Reviewed,
    arguments.RecordTables,
    arguments.FurtherNodes,
    arguments.SecondTable,
):
    """The tables beside the main input, not yet read."""

    verdicts: Any = None  #: The overrides that an earlier result kept. ``overrides`` add to them.
    has_exact_overrides: Any = None  #: An update has ``--exact-ids``, for its own inputs alone.

    def __post_init__(self) -> None:
        given = [table for table in (self.truth, self.labels, self.entities) if table is not None]
        refuse(len(given) > 1, "give only one of truth, labels and entities")

    @property
    def enforces_answers(self) -> bool:
        """Whether one file both teaches the model and holds as overrides, as after Finish."""
        if not (isinstance(self.learn, str) and isinstance(self.overrides, str)):
            return False
        return os.path.realpath(self.learn) == os.path.realpath(self.overrides)


@dataclass(frozen=True, kw_only=True)
class AskOptions(arguments.Asking):
    """Who answers in place of a person: a model at a server, a function, or nobody."""

    def __post_init__(self) -> None:
        if not isinstance(self.ask, str):
            refuse(
                self.ask is not None and not callable(self.ask),
                "ask must be the name of a model, or a function of two records",
            )
            refuse(
                self.ask_url is not None or self.same_means is not None,
                "ask_url and same_means go with the name of a model (--ask)",
            )
            return
        refuse(not self.ask.strip(), "ask must be the name of a model")
        refuse(
            not (self.ask_url or "").startswith(("http://", "https://")),
            "ask needs the address of the model's server (--ask-url), such as "
            "http://localhost:8080/v1. There is no default, since records are sent there",
        )


@dataclass(frozen=True, kw_only=True)
class Output(arguments.Overwriting, arguments.OutputForm):
    """How a result is stored."""

    def __post_init__(self) -> None:
        check_kinds(self)


@dataclass(frozen=True, kw_only=True, eq=False)
class Change(arguments.RowChanges):
    """What ``update`` is to do, beside the overrides and records of its ``Inputs``."""

    add: list[Any]
    snapshot: list[Any]

    @property
    def erases(self) -> bool:
        return self.erase is not None or self.deny is not None

    @property
    def inputs(self) -> list[Any]:
        given = *self.add, *self.snapshot, self.remove, self.erase, self.deny
        return [table for table in given if table is not None]

    def check(self, others: Iterable[Any]) -> None:
        """Refuse an update that changes nothing. ``others`` are its overrides and records."""
        refuse(
            not (self.inputs or self.whole or any(other is not None for other in others)),
            "an update needs --add, --snapshot, --remove, --erase, --deny, --overrides, --records "
            "or --whole",
        )
        refuse(
            self.snapshot and (self.add or self.remove is not None),
            "a snapshot has all rows, so leave out --add and --remove",
        )


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments of a call, in their groups."""

    pairs: Any
    options: Options = Options()
    inputs: Inputs = Inputs()
    form: FormatOptions = FormatOptions()
    asking: AskOptions = AskOptions()
    work_dir: str | None = None
    #: Where to commit the result, if anywhere, and how.
    destination: str | None = None
    output: Output = Output()
    change: Change | None = None  #: Then ``inputs.previous`` supplies the pairs and the options.
    engine: str = "local"
    given: frozenset[str] = frozenset()  #: The options that the caller named. Some end a refusal.
    #: The result whose place this one will take, where ``destination`` is only on the way there.
    replaces: str | None = None
    #: A result that denies all ids that ``inputs.previous`` does, and more. They hold instead.
    denials_of: Any = None
    matched: Any = None  #: What an earlier task has made of the same tables, to spare that work.

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise InputError(f"engine must be 'auto', 'local' or 'spark', not {quote(self.engine)}")
        records = [self.inputs.left_records, self.inputs.right_records]
        records += [] if self.options.has_log else [self.inputs.records]
        refuse(
            self.options.is_matching
            and not self.change
            and any(table is not None for table in records),
            "with fields or links, the input is the records, so leave out --records. Only beside "
            "--links may they be a table of their own",
        )
        if self.inputs.overrides is not None or self.inputs.verdicts is not None:
            self.options.check_can_obey("overrides")

    @property
    def final_place(self) -> str | None:
        return self.replaces or self.destination

    @property
    def tables(self) -> list[Any]:
        """All inputs, as they were given."""
        changes = self.change.inputs if self.change else []
        given = [self.pairs, *vars(self.inputs).values(), *changes]
        return [table for entry in given for table in tables_in(entry)]
