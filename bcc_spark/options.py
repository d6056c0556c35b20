"""The options: one definition each, for the API's checks, the flags and the config file.

To add one, give it a field here, name it in the signatures in ``api/``, and use it.
"""

import codecs
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

from bcc_spark.errors import InputError, listing, quote

#: A batch lives in the driver's Python process, not on the JVM heap. See docs/sizing.md.
BATCH_EDGES = 30_000_000
#: The kernel numbers the nodes and pairs of a batch with 32 bits.
MOST_BATCH_EDGES = 500_000_000
#: As a delimiter: any run of spaces and tabs.
SPACES = " "
ENGINES = ("auto", "local", "spark")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACES, "spaces": SPACES}


class _UnsaidText(str):
    """A default that was not typed out. It equals the plain value."""


class _UnsaidNumber(float):
    pass


#: Some options have other defaults with ``keys``, and some warnings end once a value is given.
APART, MAX, HALF = _UnsaidText("apart"), _UnsaidText("max"), _UnsaidNumber(0.5)
#: With a model, the probability of an unlisted pair. It hardly keeps a cluster from growing.
_UNLISTED = 0.4
COLUMNS, COST, RULES, SEARCH = "columns", "the cost", "rules", "search and proof"


def is_given(value: object) -> bool:
    return not isinstance(value, (_UnsaidText, _UnsaidNumber))


class KeyColumn(NamedTuple):
    name: str | None  #: Of its source, if that is not the column's.
    column: str


Group = TypeVar("Group")


class Flag(NamedTuple):
    """How an option is written."""

    help: str
    metavar: str | None
    kind: Callable[[str], object]  #: Reads its text. ``bool`` makes it a switch.
    choices: tuple[str, ...] | None
    heading: str | None  #: In ``--help``; by default, the docstring of its group.


def word_or_number(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _option(
    default: Any,
    help: str,
    metavar: str | None = None,
    kind: Callable[[str], object] = str,
    choices: tuple[str, ...] | None = None,
    under: str | None = None,
) -> Any:
    return field(default=default, metadata={"flag": Flag(help, metavar, kind, choices, under)})


def pick(group: type[Group], values: Mapping[str, Any]) -> Group:
    """Build a group of options from those of the values that it has a field for."""
    names = (each.name for each in fields(group))  # type: ignore[arg-type]
    return group(**{name: values[name] for name in names if name in values})


def _check_kinds(group: Any) -> None:
    """Hold each value to its flag, and store it as plain Python."""
    for each in fields(group):
        flag, name, value = each.metadata["flag"], each.name, getattr(group, each.name)
        if value is None and each.default is None:
            continue
        if flag.choices and value not in flag.choices:
            raise InputError(f"{name} must be one of {listing(flag.choices)}, not {quote(value)}")
        if flag.kind is bool and not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {quote(value)}")
        if flag.kind is int and (isinstance(value, bool) or not isinstance(value, Integral)):
            raise InputError(f"{name} must be a whole number, not {quote(value)}")
        if flag.kind is float and not _is_finite(value):
            raise InputError(f"{name} must be a finite number, not {quote(value)}")
        if is_given(value) and (flag.kind in (int, float) or flag.metavar == "COL"):
            object.__setattr__(group, name, flag.kind(value))


def _is_finite(value: object) -> bool:
    return not isinstance(value, bool) and isinstance(value, Real) and math.isfinite(value)


def _names(given: object, message: str) -> list[str]:
    """From a list, or from text with commas."""
    names = given.split(",") if isinstance(given, str) else given
    names = sorted(names, key=str) if isinstance(names, (set, frozenset)) else names
    if not isinstance(names, (list, tuple)) or not names or "" in names:
        raise InputError(message)
    return list(dict.fromkeys(map(str, names)))


def _refuse(condition: object, message: str) -> None:
    if condition:
        raise InputError(message)


@dataclass(frozen=True, kw_only=True)
class Options:
    """running"""

    left: str | None = _option(
        None, "the left ids: a name, or a position from 1", "COL", under=COLUMNS
    )
    right: str | None = _option(
        None, "the right ids; two columns need neither flag", "COL", under=COLUMNS
    )
    one_table: bool = _option(
        False, "both id columns name the same nodes", kind=bool, under=COLUMNS
    )
    left_source: str | None = _option(
        None, "the left id's source; implies --one-table", "COL", under=COLUMNS
    )
    right_source: str | None = _option(None, "the right id's source", "COL", under=COLUMNS)
    keys: Any = _option(
        None, "read records or events, and link the keys of each row", "COL,...", under=COLUMNS
    )
    id: str | None = _option(None, "with --keys, each record's own id", "COL", under=COLUMNS)
    score: str | None = _option(
        None, "a score for each pair; without it, each scores 1", "COL", under=COST
    )
    distance: str | None = _option(
        None, "in place of --score; edges lie below the threshold", "COL", under=COST
    )
    threshold: float = _option(HALF, "edges score above this", "T", float, under=COST)
    missing: str | float = _option(
        APART,
        "the score of an unlisted pair",
        "apart|ignore|auto|NUMBER",
        word_or_number,
        under=COST,
    )
    repeats: str = _option(
        MAX, "the score of a repeated pair", choices=("max", "sum", "mean"), under=COST
    )
    unique: str | None = _option(
        None,
        "a cluster has at most one node of that side",
        choices=("left", "right", "both"),
        under=RULES,
    )
    unique_sources: Any = _option(
        None, "a cluster has at most one node of each of these sources", "NAME,...|all", under=RULES
    )
    max_size: int | None = _option(None, "no cluster has more nodes", "N", int, under=RULES)
    max_degree: int | None = _option(
        None, "a node with more edges stays alone", "N", int, under=RULES
    )
    seed: int = _option(0, "selects the random order", "N", int, under=SEARCH)
    effort: str = _option(
        "normal", "how hard to search", choices=("pivot", "normal", "best"), under=SEARCH
    )
    certify: bool = _option(False, "prove a lower bound on the cost", kind=bool, under=SEARCH)
    margins: bool = _option(
        False, "say how firmly each node sits in its cluster", kind=bool, under=SEARCH
    )
    prefer: str | None = _option(
        None,
        "keep the record with the largest, or least, value",
        "COL[:min]",
        under="further inputs",
    )
    on_bad_rows: str = _option("fail", "stop, or skip and save them", choices=("fail", "skip"))
    batch_edges: int = _option(BATCH_EDGES, "the most pairs solved at once", "N", int)
    plan: str = _option("auto", "the kinds of pivot round", choices=("auto", "broadcast"))
    updatable: bool = _option(False, "keep the pairs, for update", kind=bool, under="output")
    #: Not a flag: it follows from ``Inputs.learn``. Then ``missing`` is a probability.
    is_learned: bool = _option(False, "", kind=bool)

    def __post_init__(self) -> None:
        _check_kinds(self)
        self._check_learning()
        self._check_range("seed", -(2**63), 2**63 - 1)
        self._check_range("batch_edges", 1, MOST_BATCH_EDGES)
        self._check_range("max_degree", 1, 2**31 - 1)
        self._check_range("max_size", 1, 2**31 - 1)
        self._check_keys()
        _refuse(
            (self.left_source is None) != (self.right_source is None),
            "left_source and right_source go together",
        )
        object.__setattr__(self, "one_table", self.one_table or self.has_sources)
        self._check_cost()
        self._check_rules()

    @property
    def has_sources(self) -> bool:
        return self.left_source is not None or self.keys is not None

    @property
    def key_columns(self) -> list[KeyColumn]:
        parts = (each.rpartition("=") for each in self.keys or ())
        return [KeyColumn(name.strip() or None, column) for name, _, column in parts]

    @property
    def score_column(self) -> str | None:
        return self.distance if self.score is None else self.score

    @property
    def missing_score(self) -> float:
        """``auto`` counts as ``apart`` until the input has been seen."""
        if isinstance(self.missing, str):
            return self.threshold if self.missing == "ignore" else 0.0
        return self.as_given(self.missing)

    def as_given(self, score: float) -> float:
        """A score as a distance, or the other way round, if the input has distances."""
        return (
            score
            if self.distance is None or self.is_learned
            else round(2 * self.threshold - score, 12)
        )

    def _check_learning(self) -> None:
        if self.is_learned:
            _refuse(
                self.threshold != 0.5, "with learn, the answers set the threshold; leave it out"
            )
            _refuse(
                self.missing == "auto",
                "with learn, missing is a probability; give one, or leave it out",
            )
            object.__setattr__(self, "threshold", 0.5)
            object.__setattr__(
                self, "missing", self.missing if is_given(self.missing) else _UNLISTED
            )

    def _check_keys(self) -> None:
        if self.keys is None:
            _refuse(self.id is not None, "id goes with keys (--keys); pairs have left and right")
            return
        object.__setattr__(self, "keys", _names(self.keys, "keys must be names of columns"))
        named = (self.left, self.right, self.left_source, self.right_source)
        _refuse(
            any(each is not None for each in named),
            "with keys, each row makes its own pairs, so leave out left, right and their sources",
        )
        for name, value in {"missing": "ignore", "repeats": "sum"}.items():
            if not is_given(getattr(self, name)) and (name == "missing" or not self.distance):
                object.__setattr__(self, name, value)

    def _check_range(self, name: str, least: int, most: int) -> None:
        if (value := getattr(self, name)) is not None and not least <= value <= most:
            raise InputError(f"{name} must be between {least:,} and {most:,}, not {value}")

    def _check_cost(self) -> None:
        if self.distance is not None:
            _refuse(self.score is not None, "give either score or distance, not both")
            _refuse(
                not is_given(self.threshold),
                "distance needs a threshold (--threshold), below which a pair is an edge",
            )
            _refuse(
                self.repeats == "sum", "distances cannot be summed; use repeats 'max' or 'mean'"
            )
        _refuse(
            self.missing == "auto" and not self.one_table,
            "missing 'auto' is for one table (--one-table); else give a number or 'ignore'",
        )
        if self.missing not in ("apart", "ignore", "auto"):
            _refuse(
                not _is_finite(self.missing),
                f"missing must be 'apart', 'ignore', 'auto' or a finite number, "
                f"not {quote(self.missing)}",
            )
            object.__setattr__(self, "missing", float(self.missing))
        _refuse(
            self.threshold < 0 and self.missing in ("apart", "auto"),
            "a negative threshold would make every unlisted pair an edge; "
            "set missing to a number below it, or to 'ignore'",
        )
        bound = "least" if self.distance and not self.is_learned else "most"
        _refuse(
            self.missing_score > self.threshold,
            f"missing ({self.missing}) must be at {bound} the threshold ({self.threshold})",
        )
        _refuse(
            self.threshold >= 1 and self.score_column is None and self.repeats != "sum",
            "without a score column every pair scores 1, so threshold must be below 1; "
            "to count the rows of a pair, set repeats to 'sum'",
        )

    def _check_rules(self) -> None:
        _refuse(
            self.unique and self.one_table,
            "unique is for two sides; in one table, name the sources and use unique_sources",
        )
        if (names := self.unique_sources) is not None:
            _refuse(
                not self.has_sources, "unique_sources needs left_source and right_source, or keys"
            )
            if names != "all":  # With keys, their order says which of its values a record follows.
                names = _names(names, "unique_sources must be names, or 'all'")
                object.__setattr__(self, "unique_sources", names if self.keys else sorted(names))
        for rule in ("unique", "unique_sources", "max_size"):
            if getattr(self, rule):
                self.check_can_obey(rule)

    def check_can_obey(self, rule: str) -> None:
        _refuse(self.effort == "pivot", f"effort 'pivot' cannot obey {rule}; use effort 'normal'")


@dataclass(frozen=True, kw_only=True)
class FormatOptions:
    """the form of INPUT (default: detected)"""

    format: str | None = _option(
        None, "", choices=("csv", "tsv", "parquet", "orc", "json", "table", "delta", "iceberg")
    )
    delimiter: str | None = _option(None, "such as ';', tab or space", "TEXT")
    encoding: str | None = _option(None, "such as utf-8, utf-16 or cp1252", "NAME")
    header: bool | None = _option(None, "whether a row names the columns", kind=bool)

    def __post_init__(self) -> None:
        _check_kinds(self)
        given = "\t" if self.delimiter is None and self.format == "tsv" else self.delimiter
        if given is not None:
            _refuse(not given or set(given) & set('"\r\n'), f"{quote(given)} cannot be a delimiter")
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

    previous: Any = _option(
        None, "an earlier result or table of clusters, whose ids carry over", "OUTPUT"
    )
    left_nodes: Any = _option(None, "left ids to include even if they have no pair", "INPUT")
    right_nodes: Any = _option(None, "the same for right ids", "INPUT")
    nodes: Any = _option(None, "the same for one table", "INPUT")
    records: Any = _option(
        None, "as --nodes, and the result has these rows with their cluster", "INPUT"
    )
    left_records: Any = _option(None, "the same for the left side", "INPUT")
    right_records: Any = _option(None, "the same for the right side", "INPUT")
    overrides: Any = _option(None, "pairs whose column match is a hard rule", "INPUT", under=RULES)
    learn: Any = _option(
        None, "answers about some pairs, or a result that learned from such", "ANSWERS", under=COST
    )
    truth: Any = _option(None, "all true matches", "INPUT")
    labels: Any = _option(None, "some checked pairs, with a column match", "INPUT")
    entities: Any = _option(None, "ids, with their true entity", "INPUT")

    def __post_init__(self) -> None:
        given = [each for each in (self.truth, self.labels, self.entities) if each is not None]
        _refuse(len(given) > 1, "give only one of truth, labels and entities")


@dataclass(frozen=True, kw_only=True)
class Output:
    """output"""

    output_format: str = _option("parquet", "of the tables", choices=("parquet", "csv", "json"))
    exact_csv: bool = _option(False, "do not escape spreadsheet formulas", kind=bool)
    overwrite: bool = _option(False, "replace an earlier result", kind=bool)

    def __post_init__(self) -> None:
        _check_kinds(self)


@dataclass(frozen=True, kw_only=True, eq=False)
class Change:
    """What ``update`` is to do, beside the overrides and records of its ``Inputs``."""

    add: list[Any]
    remove: Any
    erase: Any
    whole: bool

    @property
    def inputs(self) -> list[Any]:
        return [each for each in (*self.add, self.remove, self.erase) if each is not None]

    def check(self, others: Iterable[Any]) -> None:
        _refuse(
            not (self.inputs or self.whole or any(each is not None for each in others)),
            "an update needs --add, --remove, --erase, --overrides, --records or --whole",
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


#: Their docstrings head the groups of flags in ``--help``.
GROUPS = (Options, FormatOptions, Inputs, Output)
