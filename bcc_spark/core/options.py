"""The options of a run, checked and in one form. ``arguments.py`` declares them.

A function takes the narrowest class that it needs, and ``Options`` is all of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bcc_spark.core import arguments
from bcc_spark.core.arguments import AGREEING, MERGE_RULES, NO_MERGE, SURE
from bcc_spark.core.errors import listing, quote
from bcc_spark.core.flags import as_names, check_kinds, is_finite, pick, refuse

#: Matching one record takes about the memory of so many pairs.
RECORD_PAIRS = 16


def unlisted_probability(threshold: float) -> float:
    """Give the probability of an unlisted pair. It hardly keeps a cluster from growing."""
    return round(threshold - 0.2 * min(threshold, 1 - threshold), 9)


class KeyColumn(NamedTuple):
    """One entry of ``keys``."""

    name: str | None  #: Of its source, if that is not the column's.
    column: str


@dataclass(frozen=True, kw_only=True)
class ColumnOptions(
    arguments.ColumnRules,
    arguments.ExactIds,
    arguments.MatchedColumns,
    arguments.NodeColumns,
    arguments.IdColumns,
):
    """The columns that make the pairs. Each list of names has become a list."""

    id: str | None = None  #: With two tables, ``=`` may part a name for each.
    has_against: bool = False  #: There is a second table.
    has_log: bool = False  #: The input has only the links, and the records are a table beside it.
    sources: list[str] | None = None  #: The names of several inputs to match.

    def __post_init__(self) -> None:
        if self.id is not None:
            names = self.id if isinstance(self.id, (list, tuple)) else [self.id]
            object.__setattr__(self, "id", "=".join(map(str, names)))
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
        return self.left_source is not None or self.keys is not None or self.sources is not None

    @property
    def is_matching(self) -> bool:
        return self.fields is not None or self.links is not None

    @property
    def is_a_log(self) -> bool:
        """Whether the result's records are the rows of a log, and not one for each node."""
        return self.links is not None and not self.has_log

    @property
    def field_names(self) -> list[str]:
        """The entries of ``fields``, without the columns that each is made of."""
        return [*dict.fromkeys(entry.partition("=")[0] for entry in self.fields or ())]

    @property
    def has_column_rules(self) -> bool:
        return bool(self.same_if or self.apart_if or self.trust is not None)

    @property
    def has_keyed_records(self) -> bool:
        """Whether each row is a record, and is linked to its keys."""
        return self.keys is not None and self.id is not None

    @property
    def key_columns(self) -> list[KeyColumn]:
        parts = (key.rpartition("=") for key in self.keys or ())
        return [KeyColumn(name.strip() or None, column) for name, _, column in parts]

    def _check_matching(self) -> None:
        if not self.is_matching:
            alone = "goes with fields (--fields) or links (--links)"
            for name in ("within", "same_if", "apart_if", "trust"):
                refuse(getattr(self, name) is not None, f"{name} {alone}")
            refuse(self.has_against, f"against {alone}")
            refuse(self.sources, "several inputs are sources to match, and need fields (--fields)")
            return
        for name in ("fields", "links", "within", "same_if", "apart_if"):
            given = getattr(self, name)
            if given is not None:
                object.__setattr__(self, name, as_names(given, f"{name} must be names of columns"))
        refuse(
            any(
                value is not None for value in (self.left, self.right, self.left_source, self.keys)
            ),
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
        refuse(
            self.has_against and (self.sources or self.has_log),
            "against is a second table, and goes with neither several inputs nor records",
        )
        refuse(
            self.sources and self.has_log,
            "records go beside one log, and not beside several inputs",
        )
        refuse(
            self.has_log and self.within,
            "within needs its columns in every row, which a log beside records lacks; use apart_if",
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
            any(value is not None for value in named),
            "with keys, each row makes its own pairs, so leave out left, right and their sources",
        )


@dataclass(frozen=True, kw_only=True)
class CostOptions(arguments.Cost, arguments.Scores, ColumnOptions):
    """The options that say what a clustering costs."""

    is_learned: bool = False  #: A model makes the scores, and ``missing``, probabilities.
    is_threshold_open: bool = False  #: None was given, so the model has yet to choose it.

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_learning()
        self._check_cost()

    @property
    def score_column(self) -> str | None:
        return "score" if self.is_matching else self.distance if self.score is None else self.score

    @property
    def missing_score(self) -> float:
        """The score of an unlisted pair.

        ``auto`` counts as ``apart`` until the input has been seen.
        """
        if isinstance(self.missing, str):
            return self.threshold if self.missing == "ignore" else 0.0
        return self.as_given(self.missing)

    def as_given(self, score: float) -> float:
        """Return a score as a distance, or the other way round, if the input has distances."""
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
            refuse(
                not 0 < self.threshold < 1,
                f"{cause}, threshold is a probability, and must be above 0 and below 1",
            )
            refuse(
                self.missing == "auto",
                f"{cause}, missing is a probability; give one, or leave it out",
            )

    def _check_cost(self) -> None:
        if self.distance is not None:
            refuse(self.score is not None, "give either score or distance, not both")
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
class RuleOptions(arguments.ClusterRules, ColumnOptions):
    """The options that limit what a cluster may hold."""

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse(
            self.unique and self.one_table,
            "unique is for two sides; in one table, name the sources and use unique_sources",
        )
        names = self.unique_sources
        if names is not None:
            refuse(
                not self.has_sources,
                "unique_sources needs left_source and right_source, or keys, or several inputs",
            )
            if names != "all":  # With keys, their order says which of its values a record follows.
                names = as_names(names, "unique_sources must be names, or 'all'")
                unknown = {*names} - {*(self.sources or names)}
                refuse(
                    unknown,
                    f"unique_sources names {listing(sorted(unknown))}, but the sources are "
                    f"{listing(self.sources or ())}",
                )
                object.__setattr__(self, "unique_sources", names if self.keys else sorted(names))


@dataclass(frozen=True, kw_only=True)
class SearchOptions(arguments.RunSettings, arguments.SearchEffort, arguments.Seed):
    """The options of the search, and of the proof that follows it."""

    def check_can_obey(self, rule: str) -> None:
        """Refuse a rule if there is no search to obey it."""
        refuse(self.effort == "pivot", f"effort 'pivot' cannot obey {rule}; use effort 'normal'")


@dataclass(frozen=True, kw_only=True)
class RecordOptions(arguments.CleanTable, ColumnOptions):
    """The options of the clean table."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prefer is not None:
            names = as_names(self.prefer, "prefer must be names of columns")
            object.__setattr__(
                self, "prefer", self.prefer if isinstance(self.prefer, str) else names
            )
        given = self.merge
        if given is None or given == NO_MERGE:
            return
        given = [*map(":".join, given.items())] if isinstance(given, Mapping) else given
        rules = as_names(given, "merge must be rules, such as 'first'")
        object.__setattr__(self, "merge", rules)
        for rule in rules:
            refuse(
                rule.rpartition(":")[2].strip() not in MERGE_RULES,
                f"merge takes RULE or COL:RULE, not {quote(rule)}. The rules are "
                f"{', '.join(MERGE_RULES)}",
            )
        named = [rule.rpartition(":")[0].strip().casefold() for rule in rules]
        refuse(len({*named}) < len(named), "merge has two rules for the same columns")

    @property
    def merge_rules(self) -> dict[str, str]:
        """The rule for each column, and under ``""`` for all others.

        It is empty if there is no table ``merged``.
        """
        if self.merge == NO_MERGE or (self.merge is None and self.fields is None):
            return {}
        parts = (entry.rpartition(":") for entry in self.merge or ())
        return {"": AGREEING} | {column: rule.strip() for column, _, rule in parts}

    @property
    def has_canonical_ids(self) -> bool:
        return bool(self.merge_rules or (self.links and self.merge is None))


@dataclass(frozen=True, kw_only=True)
class Options(
    arguments.Updatable, arguments.Running, RecordOptions, SearchOptions, RuleOptions, CostOptions
):
    """All options that a result depends on. Its summary stores them."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Take the options that a caller gave. Some of the others' defaults depend on those."""
        has_keys, has_distances = "keys" in given, "distance" in given
        is_learned = given.get("is_learned") or "fields" in given or "links" in given
        is_one_table = given.get("one_table") or "left_source" in given
        defaults: dict[str, Any] = {}
        if is_learned:
            threshold = given.get("threshold", cls.threshold)
            defaults["missing"] = unlisted_probability(threshold) if is_finite(threshold) else 0
            defaults["is_threshold_open"] = "threshold" not in given
        elif has_keys:
            defaults["missing"] = "ignore"
        elif is_one_table and given.get("effort") != "pivot":
            defaults["missing"] = "auto"
        if has_keys and not has_distances:
            defaults["repeats"] = "sum"
        options = pick(cls, {**defaults, **given})
        refuse(
            has_distances and not is_learned and "threshold" not in given,
            "distance needs a threshold (--threshold), below which a pair is an edge",
        )
        return options

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.is_matching:
            refuse(self.effort == "pivot", "fields and links need a search; use effort 'normal'")
        for rule in ("unique", "unique_sources", "max_size"):
            if getattr(self, rule):
                self.check_can_obey(rule)

    def with_chosen_threshold(self, is_cautious: bool) -> "Options":
        """Choose the threshold, unless one was given. A usual ``missing`` moves along with it."""
        if not (self.is_threshold_open and is_cautious):
            return replace(self, is_threshold_open=False)
        is_usual = self.missing == unlisted_probability(self.threshold)
        missing = unlisted_probability(SURE) if is_usual else self.missing
        return replace(self, threshold=SURE, missing=missing, is_threshold_open=False)

    @property
    def takes_ids_as_written(self) -> bool:
        """Whether a placeholder is an id like any other. The pivot's rows may never change."""
        return self.exact_ids or self.effort == "pivot"
