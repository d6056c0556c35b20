"""The options: one definition each, for the API's checks, the flags and the config file.

They stand in groups, each with its own checks. A function takes the narrowest group that it needs,
and ``Options`` is all of them. A group's docstring heads its flags in ``--help``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from bcc_spark.base.errors import quote
from bcc_spark.base.flags import (
    DefaultNumber,
    DefaultText,
    as_names,
    check_kinds,
    is_finite,
    is_given,
    option,
    refuse,
    word_or_number,
)

#: A batch lives in the driver's Python process, not on the JVM heap. See docs/sizing.md.
BATCH_EDGES = 30_000_000
#: Matching one record takes about the memory of so many pairs.
RECORD_PAIRS = 16
#: The kernel numbers the nodes and pairs of a batch with 32 bits.
MOST_BATCH_EDGES = 500_000_000
#: Some options have other defaults with ``keys``, and some refusals end once a value is given.
APART, MAX, HALF = DefaultText("apart"), DefaultText("max"), DefaultNumber(0.5)
_AUTO = DefaultText("auto")
#: As ``score``, it says that a column which looks like scores is meant to stay unused.
NO_SCORE = "none"
#: With a model, the probability of an unlisted pair. It hardly keeps a cluster from growing.
_UNLISTED = 0.4
_COUNT = (1, 2**31 - 1)
#: The rule for each column that is given none.
AGREEING, NO_MERGE = "agreeing", "none"
MERGE_RULES = (AGREEING, "first", "commonest", "longest", "min", "max", "sum", "list")


class KeyColumn(NamedTuple):
    name: str | None  #: Of its source, if that is not the column's.
    column: str


@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    """columns"""

    left: str | None = option(None, "the left ids: a name, or a position from 1", "COL")
    right: str | None = option(None, "the right ids; two columns need neither flag", "COL")
    one_table: bool = option(None, "whether both id columns name the same nodes", kind=bool)
    left_source: str | None = option(None, "the left id's source; implies --one-table", "COL")
    right_source: str | None = option(None, "the right id's source", "COL")
    keys: Any = option(None, "read records or events, and link the keys of each row", "COL,...")
    fields: Any = option(None, "read records, and compare these columns as text", "COL,...|all")
    links: Any = option(
        None, "read a log, and compare nodes by the values that they share", "COL,..."
    )
    within: Any = option(None, "compare only records that are equal in these columns", "COL,...")
    id: str | None = option(None, "with --fields, --links or --keys, each record's id", "COL")
    exact_ids: bool = option(
        False, "take ids and keys as written, also placeholders and near twins", kind=bool
    )
    #: Not a flag: it follows from ``Inputs.against``.
    has_against: bool = option(False, "", kind=bool)

    def __post_init__(self) -> None:
        if isinstance(self.id, (list, tuple)):  # One for each table.
            object.__setattr__(self, "id", "=".join(map(str, self.id)))
        check_kinds(self)
        self._check_matching()
        self._check_keys()
        refuse(
            (self.left_source is None) != (self.right_source is None),
            "left_source and right_source go together",
        )
        object.__setattr__(self, "one_table", bool(self.one_table or self.has_sources))

    @property
    def has_sources(self) -> bool:
        return self.left_source is not None or self.keys is not None

    @property
    def is_matching(self) -> bool:
        return self.fields is not None or self.links is not None

    @property
    def has_keyed_records(self) -> bool:
        """Whether each row is a record, and is linked to its keys."""
        return self.keys is not None and self.id is not None

    @property
    def key_columns(self) -> list[KeyColumn]:
        parts = (each.rpartition("=") for each in self.keys or ())
        return [KeyColumn(name.strip() or None, column) for name, _, column in parts]

    def _check_matching(self) -> None:
        if not self.is_matching:
            alone = "goes with fields (--fields) or links (--links)"
            refuse(self.within is not None, f"within {alone}")
            refuse(self.has_against, f"against {alone}")
            return
        for name in ("fields", "links", "within"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_names(given, f"{name} must be names of columns"))
        refuse(
            any(each is not None for each in (self.left, self.right, self.left_source, self.keys)),
            "with fields or links, the pairs are found for you, so leave out left, right and keys",
        )
        refuse(
            self.fields is None and self.id is None,
            "links needs id (--id): the column of the nodes whose duplicates you want",
        )
        refuse(
            self.id in (self.links or ()),
            "links must be another column than id, such as the items where id is the user",
        )
        refuse(
            self.one_table and self.has_against, "against is a second table, so leave out one_table"
        )
        object.__setattr__(self, "one_table", not self.has_against)

    def _check_keys(self) -> None:
        if self.keys is None:
            refuse(
                self.id is not None and not self.is_matching,
                "id goes with keys (--keys), fields or links; pairs have left and right",
            )
            return
        object.__setattr__(self, "keys", as_names(self.keys, "keys must be names of columns"))
        named = (self.left, self.right, self.left_source, self.right_source)
        refuse(
            any(each is not None for each in named),
            "with keys, each row makes its own pairs, so leave out left, right and their sources",
        )


@dataclass(frozen=True, kw_only=True)
class CostOptions(ColumnOptions):
    """the cost"""

    score: str | None = option(None, "a score for each pair; with none, each scores 1", "COL")
    distance: str | None = option(None, "in place of --score; edges lie below the threshold", "COL")
    threshold: float = option(HALF, "edges score above this", "T", float)
    missing: str | float = option(
        APART,
        "the score of an unlisted pair; in one table, auto unless given",
        "apart|ignore|auto|NUMBER",
        word_or_number,
    )
    repeats: str = option(MAX, "the score of a repeated pair", choices=("max", "sum", "mean"))
    #: Not a flag: it follows from ``Inputs.learn``. Then ``missing`` is a probability.
    is_learned: bool = option(False, "", kind=bool)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_learning()
        if self.keys is not None:
            self._take_defaults_of_keys()
        self._check_cost()

    @property
    def score_column(self) -> str | None:
        return "score" if self.is_matching else self.distance if self.score is None else self.score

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
        if self.is_matching:
            refuse(
                self.score is not None or self.distance is not None or self.repeats != "max",
                "fields and links score the pairs, so leave out score, distance and repeats",
            )
            object.__setattr__(self, "is_learned", True)
        if self.is_learned:
            cause = "with fields or links" if self.is_matching else "with learn"
            refuse(self.threshold != 0.5, f"{cause}, the answers set the threshold; leave it out")
            refuse(
                self.missing == "auto",
                f"{cause}, missing is a probability; give one, or leave it out",
            )
            object.__setattr__(self, "threshold", 0.5)
            object.__setattr__(
                self, "missing", self.missing if is_given(self.missing) else _UNLISTED
            )

    def _take_defaults_of_keys(self) -> None:
        for name, value in {"missing": "ignore", "repeats": "sum"}.items():
            if not is_given(getattr(self, name)) and (name == "missing" or not self.distance):
                object.__setattr__(self, name, value)

    def _check_cost(self) -> None:
        if self.distance is not None:
            refuse(self.score is not None, "give either score or distance, not both")
            refuse(
                not is_given(self.threshold),
                "distance needs a threshold (--threshold), below which a pair is an edge",
            )
            refuse(self.repeats == "sum", "distances cannot be summed; use repeats 'max' or 'mean'")
        refuse(
            self.missing == "auto" and not self.one_table,
            "missing 'auto' is for one table (--one-table); else give a number or 'ignore'",
        )
        if self.missing not in ("apart", "ignore", "auto"):
            refuse(
                not is_finite(self.missing),
                f"missing must be 'apart', 'ignore', 'auto' or a finite number, "
                f"not {quote(self.missing)}",
            )
            object.__setattr__(self, "missing", float(self.missing))
        refuse(
            self.threshold < 0 and self.missing in ("apart", "auto"),
            "a negative threshold would make every unlisted pair an edge; "
            "set missing to a number below it, or to 'ignore'",
        )
        bound = "least" if self.distance and not self.is_learned else "most"
        refuse(
            self.missing_score > self.threshold,
            f"missing ({self.missing}) must be at {bound} the threshold ({self.threshold})",
        )
        refuse(
            self.threshold >= 1 and self.score_column is None and self.repeats != "sum",
            "without a score column every pair scores 1, so threshold must be below 1; "
            "to count the rows of a pair, set repeats to 'sum'",
        )


@dataclass(frozen=True, kw_only=True)
class RuleOptions(ColumnOptions):
    """rules"""

    unique: str | None = option(
        None, "a cluster has at most one node of that side", choices=("left", "right", "both")
    )
    unique_sources: Any = option(
        None, "a cluster has at most one node of each of these sources", "NAME,...|all"
    )
    max_size: int | None = option(None, "no cluster has more nodes", "N", int, between=_COUNT)
    max_degree: int | None = option(
        None, "a node with more edges stays alone", "N", int, between=_COUNT
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse(
            self.unique and self.one_table,
            "unique is for two sides; in one table, name the sources and use unique_sources",
        )
        if (names := self.unique_sources) is not None:
            refuse(
                not self.has_sources, "unique_sources needs left_source and right_source, or keys"
            )
            if names != "all":  # With keys, their order says which of its values a record follows.
                names = as_names(names, "unique_sources must be names, or 'all'")
                object.__setattr__(self, "unique_sources", names if self.keys else sorted(names))


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """search and proof"""

    seed: int = option(0, "selects the random order", "N", int, between=(-(2**63), 2**63 - 1))
    effort: str = option("normal", "how hard to search", choices=("pivot", "normal", "best"))
    certify: bool = option(False, "prove a lower bound on the cost", kind=bool)
    margins: bool = option(False, "say how firmly each node sits in its cluster", kind=bool)

    def check_can_obey(self, rule: str) -> None:
        refuse(self.effort == "pivot", f"effort 'pivot' cannot obey {rule}; use effort 'normal'")


@dataclass(frozen=True, kw_only=True)
class RecordOptions(ColumnOptions):
    """the clean table"""

    prefer: Any = option(
        None, "keep the record with the largest, or least, value of each in turn", "COL[:min],..."
    )
    merge: Any = option(
        None,
        f"add the table merged, by the rules {', '.join(MERGE_RULES)}; or {NO_MERGE}",
        "RULE,COL:RULE,...",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prefer is not None:
            names = as_names(self.prefer, "prefer must be names of columns")
            object.__setattr__(
                self, "prefer", self.prefer if isinstance(self.prefer, str) else names
            )
        if (given := self.merge) is None or given == NO_MERGE:
            return
        given = [*map(":".join, given.items())] if isinstance(given, Mapping) else given
        object.__setattr__(self, "merge", as_names(given, "merge must be rules, such as 'first'"))
        for each in self.merge:
            refuse(
                each.rpartition(":")[2].strip() not in MERGE_RULES,
                f"merge takes RULE or COL:RULE, not {quote(each)}. The rules are "
                f"{', '.join(MERGE_RULES)}",
            )
        named = [each.rpartition(":")[0].strip().casefold() for each in self.merge]
        refuse(len({*named}) < len(named), "merge has two rules for the same columns")

    @property
    def merge_rules(self) -> dict[str, str]:
        """By column, and under ``""`` for all others. Empty if there is no table ``merged``."""
        if self.merge == NO_MERGE or (self.merge is None and self.fields is None):
            return {}
        parts = (each.rpartition(":") for each in self.merge or ())
        return {"": AGREEING} | {column: rule.strip() for column, _, rule in parts}

    @property
    def has_canonical_ids(self) -> bool:
        return bool(self.merge_rules or (self.links and self.merge is None))


@dataclass(frozen=True, kw_only=True)
class Options(RecordOptions, SearchOptions, RuleOptions, CostOptions):
    """running"""

    on_bad_rows: str = option("fail", "stop, or skip and save them", choices=("fail", "skip"))
    batch_edges: int = option(
        BATCH_EDGES, "the most pairs solved at once", "N", int, between=(1, MOST_BATCH_EDGES)
    )
    plan: str = option("auto", "the kinds of pivot round", choices=("auto", "broadcast"))
    updatable: bool = option(False, "keep the pairs, for update", kind=bool, under="output")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.is_matching:
            refuse(self.effort == "pivot", "fields and links need a search; use effort 'normal'")
        for rule in ("unique", "unique_sources", "max_size"):
            if getattr(self, rule):
                self.check_can_obey(rule)
        if self.one_table and not is_given(self.missing) and self.effort != "pivot":
            object.__setattr__(self, "missing", _AUTO)

    @property
    def takes_ids_as_written(self) -> bool:
        """Whether a placeholder is an id like any other. The pivot's rows may never change."""
        return self.exact_ids or self.effort == "pivot"
