"""The region of a change: the clusters that it touches, and their neighbours if there is room.

Tasks scan the kept tables for a set of keys that they are all given, so nothing is shuffled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import distinct_sorted, find
from bcc_spark.core.caps import TOGETHER
from bcc_spark.core.dataflow.fetching import Choose, TooLarge, fetch
from bcc_spark.core.dataflow.tables import ArrowTable, Table, distinct_of, gather, rows_with
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.clusterings import clusters_of
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.run.assembly import NODE_INPUTS, as_ids_of, read_pairs
from bcc_spark.updating.changes import PairChange
from bcc_spark.updating.editing import Edited
from bcc_spark.updating.reading import Delta

#: Pairs. To search more neighbours than that mends little, and costs a good part of a fresh run.
_MOST_WIDENED = 500_000


class Region(NamedTuple):
    """The part of a graph that an update searches, before and after the change.

    Its problems also have the pairs that leave it, whose far ends count as alone.
    """

    before: Problem
    after: Problem
    keys: Array  #: Of its nodes.
    clusters: Array  #: The earlier ones.


def _less(rows: pa.Table, some: pa.Table, keys: Keys) -> pa.Table:
    """Take one row away for each of ``some``, which are among the rows."""

    def hashes(pairs: pa.Table) -> Array:
        score = pairs["score"].to_numpy().view(np.int64) if "score" in pairs.column_names else 0
        return hash_longs(keys.of_pairs(pairs), 0) ^ score

    taken, counts = np.unique(hashes(some), return_counts=True)
    kind = find(taken, hashes(rows))
    alike = np.flatnonzero(kind >= 0)
    alike = alike[np.argsort(kind[alike])]
    rank = np.arange(len(alike)) - np.searchsorted(kind[alike], kind[alike])
    stays = np.ones(len(rows), bool)
    stays[alike[rank < counts[kind[alike]]]] = False
    return rows.filter(stays)


class _RegionRows(NamedTuple):
    members: list[pa.Table]  #: For each side, the earlier rows of whole clusters.
    keys: Array
    clusters: Array
    pairs: pa.Table  #: Those with an end among the keys, as they are now.


def change_of(problem: Problem, delta: Delta, edited: Edited, kept_rows: int) -> PairChange:
    """List the rows that came and went, as the problem's pairs have them."""
    schema, most = problem.pairs.table.schema, problem.options.batch_edges

    def scored(raw: InputTable | None, total: int) -> pa.Table:
        if raw is None:
            return schema.empty_table()
        rows = InputTable(ArrowTable(fetch(raw.table, lambda chunk: chunk, total, most)), raw.names)
        options = replace(problem.options, exact_ids=True)  # The whole has no placeholders.
        return read_pairs(rows, options, Checker("skip", most)).pairs.table.load().cast(schema)

    nodes = [
        (NODE_INPUTS[name].side or 0, ids.node_columns(raw.table.load()))
        for name, raw in delta.records.items()
    ]
    return PairChange(
        scored(edited.added, edited.added_rows), scored(edited.gone, kept_rows), nodes
    )


@dataclass(frozen=True)
class RegionFinder:
    """Finds the region of a change in the earlier clusters."""

    problem: Problem  #: The whole, as it is now.
    earlier: Sequence[Table]  #: For each side.
    counts: Sequence[int]  #: Their rows.

    @property
    def _most(self) -> int:
        return self.problem.options.batch_edges

    def _named(self, delta: Delta, edited: Edited, change: PairChange) -> Array:
        """List the keys of all nodes that the change names, or that a rule must move."""
        keys = self.problem.new_keys()
        pairs = [change.added, change.gone, *delta.verdicts]
        nodes = [*edited.dropped, *((side, ArrowTable(rows)) for side, rows in change.nodes)]
        by_input = [end for pair in pairs for end in keys.of_ends(pair)]
        by_input += [distinct_of(table, partial(keys.of_rows, side)) for side, table in nodes]
        named = distinct_sorted(np.concatenate(by_input))
        return np.append(named, self._in_unmet_rules())

    def _in_unmet_rules(self) -> Array:
        """List the keys of the nodes whose overrides the earlier clusters do not meet.

        Those may be about an id that has just arrived, or about any member of a group.
        """
        if not self.problem.overrides:
            return np.empty(0, np.int64)
        keys = self.problem.new_keys()
        rules = self.problem.overrides.rules(keys)
        ends = np.array([rules.first, rules.second])
        cluster, is_known = (
            a.reshape(2, -1) for a in clusters_of(self.earlier, keys, ends.ravel())
        )
        is_met = is_known.all(axis=0) & ((cluster[0] == cluster[1]) == (rules.rule == TOGETHER))
        return np.asarray(ends[:, ~is_met].ravel())

    def _nodes(self, choose: Callable[[int], Choose]) -> list[pa.Table]:
        return [
            fetch(table, choose(side), count, 2 * self._most)
            for side, (table, count) in enumerate(zip(self.earlier, self.counts))
        ]

    def _around(self, named: Array) -> _RegionRows:
        """Fetch the earlier clusters of these nodes, whole, with their pairs."""
        keys = self.problem.new_keys()
        pairs = self.problem.pairs
        known = self._nodes(lambda side: partial(keys.within, named, side))
        touched = [nodes[CLUSTER_ID].to_numpy() for nodes in known]
        clusters = distinct_sorted(np.concatenate([*touched, self.problem.erased_cluster_ids]))
        members = self._nodes(lambda _: partial(rows_with, CLUSTER_ID, clusters))
        inside = np.concatenate(
            [named, *(keys.of_rows(side, rows) for side, rows in enumerate(members))]
        )
        inside = distinct_sorted(inside)
        choose = partial(keys.touching, inside, 0)
        return _RegionRows(
            members, inside, clusters, fetch(pairs.table, choose, pairs.count, self._most)
        )

    def _widened(self, part: _RegionRows) -> _RegionRows:
        """Widen a region by the clusters that its edges lead to, if those are likely to have few
        pairs too.
        """
        pairs, threshold = part.pairs, self.problem.options.threshold
        if "score" in pairs.column_names and self.problem.options.repeats != "sum":
            pairs = pairs.filter(pairs["score"].to_numpy() > threshold)
        ends = self.problem.new_keys().all_in(0, pairs)
        beyond = distinct_sorted(ends[find(part.keys, ends) < 0])
        likely = len(part.pairs) * (1 + len(beyond) / max(1, len(part.clusters)))
        likely = min(likely, self.problem.pairs.count)
        if not len(beyond) or likely > min(self._most, _MOST_WIDENED):
            return part
        try:
            return self._around(np.append(part.keys, beyond))
        except TooLarge:
            return part

    def _with(
        self, pairs: pa.Table, extra_nodes: list[tuple[int, pa.Table]], part: _RegionRows
    ) -> Problem:
        whole = self.problem
        return replace(
            whole,
            pairs=replace(whole.pairs, table=ArrowTable(pairs), count=len(pairs)),
            extra_nodes=[
                (side, as_ids_of(whole, side, ArrowTable(rows))) for side, rows in extra_nodes
            ],
            earlier=[*map(ArrowTable, part.members)],
        )

    def find(self, delta: Delta, edited: Edited, change: PairChange) -> Region:
        """Find the region, or raise ``TooLarge`` if it outgrows a batch."""
        whole = self.problem
        keys = self.problem.new_keys()
        part = self._widened(self._around(self._named(delta, edited, change)))

        members = [(side, ids.node_columns(rows)) for side, rows in enumerate(part.members)]
        earlier_pairs = pa.concat_tables([_less(part.pairs, change.added, keys), change.gone])
        before = replace(self._with(earlier_pairs, members, part), overrides=None, ties=None)
        erased = [distinct_of(nodes, partial(keys.of_rows, side)) for side, nodes in edited.dropped]
        stay = part.keys[find(np.concatenate([part.keys[:0], *erased]), part.keys) < 0]
        extra_nodes = [
            (side, keys.within(stay, side, rows)) for side, rows in [*members, *change.nodes]
        ]
        ties = whole.ties and ArrowTable(gather(whole.ties, partial(keys.touching, stay, 0)))
        # A rule with an end outside holds as it did. The batch would see that end as alone.
        overrides = whole.overrides and whole.overrides.among(
            find(stay, whole.overrides.keys(keys)) >= 0
        )
        after = replace(self._with(part.pairs, extra_nodes, part), overrides=overrides, ties=ties)
        return Region(before, after, part.keys, part.clusters)
