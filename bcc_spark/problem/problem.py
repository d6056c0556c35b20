"""All that a solver is given."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.caps import Caps
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.jit import Array
from bcc_spark.core.options import CostOptions, Options
from bcc_spark.core.weights import Weights
from bcc_spark.problem import ids
from bcc_spark.problem.checks import InputTable, ValidRows
from bcc_spark.problem.columns import SIDES
from bcc_spark.problem.denial import Denial
from bcc_spark.problem.group_verdicts import Verdict
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.overrides import Overrides
from bcc_spark.problem.records import Records

if TYPE_CHECKING:
    from bcc_spark.match.matcher import Matcher
    from bcc_spark.match.survey import Survey
    from bcc_spark.solve.interface import Regrouping


class Learned(NamedTuple):
    """The model that a problem's probabilities come from, and its answers."""

    model: dict[str, Any]
    counts: dict[str, int]  #: Of the answers, by kind.
    answers: pa.Table | None  #: None if the model is an earlier run's.
    #: The keys of some of the answered pairs, by which ``evaluate`` knows them among labels.
    answer_keys: list[str] | None
    answered_by: Sequence[str] = ()  #: The language models that gave some of the answers.

    @classmethod
    def again(cls, learned: Mapping[str, Any]) -> "Learned":
        """Take it from an earlier summary."""
        keys, models = learned.get("answer_keys"), learned.get("answered_by", ())
        return cls(learned["model"], learned["answers"], None, keys, models)


class Ruled(NamedTuple):
    """What ``--same-if``, ``--apart-if`` and ``--trust`` say. ``match/rules`` makes it."""

    nodes: Table
    ties: Table  #: Must-links, as the keys of their two ends and a number for their group.
    contradictions: int
    judged: Table | None = None  #: The pairs as the model has them, once rules have overruled it.


@dataclass(frozen=True)
class Problem:
    """Checked pairs, with their nodes, their rules and the options."""

    options: Options
    weights: Weights
    pairs: ValidRows
    #: Nodes that need no pair: their side, and a table of them.
    extra_nodes: Sequence[tuple[int, Table]] = ()
    #: For each side, the nodes of a given clustering with their ``cluster_id``.
    earlier: Sequence[Table] | None = None
    overrides: Overrides | None = None
    group_verdicts: Sequence[Verdict] = ()  #: Those from which some of the overrides follow.
    unique_sources: Sequence[bytes] = ()
    #: Must-links as pairs, of any number: each of a record, and a value that may have many.
    ties: Table | None = None
    ruled: Ruled | None = None
    records: Sequence[Records] = ()
    learned: Learned | None = None  #: Then the scores are probabilities, beside ``GIVEN_SCORE``.
    matcher: "Matcher | None" = None  #: If it has made the pairs.
    regrouping: "Regrouping | None" = None  #: What follows the search, once that has a model.
    survey: "Survey | None" = None  #: The part of the matcher that outlasts a run.
    log: InputTable | None = None  #: With links beside records, the rows that have those.
    placeholders: Sequence[str] = ()  #: Ids of listed pairs that link nothing.
    has_verdicts_aside: bool = False  #: Some that the result keeps do not hold in it.
    is_update: bool = False
    dropped: Sequence[tuple[int, Table]] = ()  #: The nodes that an update takes out, by side.
    retired: Table | None = None  #: That of the earlier result.
    clean_rows: Table | None = None  #: The hashes of its rows of ``merged``.
    denial: Denial | None = None
    replaces_earlier: bool = False  #: The result is to take the place of the ``earlier`` one.
    #: Earlier cluster ids that are also erased ids. They are not passed on, and not listed.
    erased_cluster_ids: Array = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def sides(self) -> range:
        return range(1 if self.options.one_table else 2)

    @property
    def caps(self) -> Caps:
        return Caps(self.options.max_size)

    @property
    def has_rules(self) -> bool:
        """Whether any rule binds the search."""
        options = self.options
        limits = options.unique or options.max_size or self.unique_sources
        return bool(limits or self.overrides or self.ruled)

    @property
    def cuts_keys(self) -> bool:
        """Whether a rule may have to choose between the keys of a record."""
        options = self.options
        return bool(options.keys and (self.overrides or (options.id and self.has_rules)))

    def tables(self) -> Iterator[Table]:
        yield from (
            self.pairs.table,
            *(table for _, table in self.extra_nodes),
            *(self.earlier or ()),
        )
        yield from [self.ties] if self.ties else []
        yield from [self.ruled.nodes, self.ruled.ties] if self.ruled else []

    def new_keys(self) -> Keys:
        return Keys(self.options.seed, self.options.one_table)

    def node_schema(self, side: int) -> pa.Schema:
        return ids.ends(self.pairs.table.schema.empty_table())[side].schema

    def unique_numbers(self, overrides: Overrides) -> Array:
        """Number the unique source or side of each node that the overrides name; or -1."""
        return np.concatenate([*map(self.uniqueness().numbers, self.sides, overrides.nodes)])

    def uniqueness(self) -> "Uniqueness":
        return Uniqueness(self.options.unique, self.unique_sources)


@dataclass(frozen=True)
class Uniqueness:
    """The sides or sources of which a cluster may hold only one node."""

    side: str | None
    sources: Sequence[bytes]

    def numbers(self, side: int, nodes: pa.Table) -> Array:
        """Give each node a number that it may not share with another in its cluster; or -1."""
        if self.sources:
            return ids.position_in(nodes["source"], self.sources)
        return np.full(len(nodes), side if self.side in (SIDES[side], "both") else -1, np.int8)

    @property
    def words(self) -> int:
        return -(-len(self.sources) // 64) + bool(self.side)

    def bits(self, side: int, nodes: pa.Table) -> Array:
        """Give the same as rows of bits, as ``Graph.sources`` has them."""
        bits = np.zeros((len(nodes), self.words), np.int64)
        if bits.shape[1]:
            number = self.numbers(side, nodes).astype(np.int64)
            rows = np.flatnonzero(number >= 0)
            bits[rows, number[rows] >> 6] = 1 << (number[rows] & 63)
        return bits


def fit_weights(options: CostOptions, pairs: ValidRows) -> Weights:
    """Choose the fixed point in which these pairs' weights add up exactly."""
    largest = max(abs(pairs.least_score), abs(pairs.most_score))
    return Weights.fit(options.threshold, options.missing_score, pairs.count, largest)
