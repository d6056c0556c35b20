"""The part of a large result in which doubts are sought: whole clusters, with the pairs among them.

Tasks scan the tables for a set of keys that they are all given, so nothing is shuffled.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import encode, find, lookup
from bcc_spark.core.dataflow.fetching import TooLarge, fetch
from bcc_spark.core.dataflow.tables import ArrowTable, gather, rows_with, top
from bcc_spark.core.jit import Array
from bcc_spark.judge.clustered import Clustered
from bcc_spark.problem.checks import scores_of
from bcc_spark.problem.clusterings import clusters_of
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.tables import cluster_sizes

#: More pairs than this would keep the first question waiting, and hardly change it.
_MOST_PAIRS = 2_000_000
_MOST_RANKED = 5000


def _by_most(figure: Callable[[pa.Table], Array], clusters: pa.Table) -> pa.Table:
    return clusters.take(np.lexsort([clusters[CLUSTER_ID].to_numpy(), -figure(clusters)]))


def _cut_edges(clusters: pa.Table) -> Array:
    return np.asarray(clusters["cut_edges"].to_numpy())


def _nearest_to(score: float, keys: Keys, pairs: pa.Table) -> pa.Table:
    return pairs.take(np.lexsort([keys.of_pairs(pairs), np.abs(scores_of(pairs) - score)]))


def _strongest_leaving(nodes: Array, keys: Keys, pairs: pa.Table) -> pa.Table:
    pairs = pairs.filter(keys.among(nodes, 0, pairs).sum(axis=0) == 1)
    return pairs.take(np.lexsort([keys.of_pairs(pairs), -scores_of(pairs)]))


class _Shortlist:
    """Chooses clusters of a large result whose pairs are at most ``most``."""

    def __init__(self, result: Clustered, most: int) -> None:
        self._result = result
        self._most = most
        self._keys = result.problem.new_keys()
        self._ranked = min(most, _MOST_RANKED)
        self.too_large = 0  #: The nodes of the largest cluster that was passed over.

    def _clusters_at(self, rank: Callable[[pa.Table], pa.Table]) -> Array:
        """List the clusters at both ends of the first pairs by that ranking, in their order."""
        pairs = top(self._result.problem.pairs.table, rank, self._ranked)
        ends = np.transpose(self._keys.of_ends(pairs)).ravel()
        clusters, is_known = clusters_of(self._result.sides, self._keys, ends)
        return np.asarray(clusters[is_known])

    def _seeds(self) -> Array:
        """List in turns the largest clusters, those with most cut edges, and the closest calls."""
        result = self._result
        lists = [
            top(result.clusters, partial(_by_most, figure), self._ranked)[CLUSTER_ID].to_numpy()
            for figure in (cluster_sizes, _cut_edges)
        ]
        threshold = result.problem.options.threshold
        lists.append(self._clusters_at(partial(_nearest_to, threshold, self._keys)))
        turns = np.concatenate([np.arange(len(ranked)) for ranked in lists])
        return np.concatenate(lists)[np.argsort(turns, kind="stable")]

    def _first_within(self, clusters: Array, budget: float) -> Array:
        """Take the first clusters that fit a budget.

        Each counts its edges and nodes. How many other pairs it brings shows only later.
        """
        result = self._result
        clusters = encode(clusters)[0]
        rows = gather(result.clusters, partial(rows_with, CLUSTER_ID, clusters))
        costs = np.maximum(rows["edges"].to_numpy(), cluster_sizes(rows))
        cost = lookup(rows[CLUSTER_ID].to_numpy(), costs, clusters)
        if (costs > budget).any():
            self.too_large = max(self.too_large, int(cluster_sizes(rows)[costs > budget].max()))
        clusters, cost = clusters[cost <= budget], cost[cost <= budget]
        return np.asarray(clusters[cost.cumsum() <= budget])

    def _members(self, clusters: Array) -> tuple[list[pa.Table], Array]:
        sides = [
            gather(side, partial(rows_with, CLUSTER_ID, clusters)) for side in self._result.sides
        ]
        keys = [self._keys.of_rows(side, nodes) for side, nodes in enumerate(sides)]
        return sides, np.concatenate(keys)

    def part(self) -> tuple[list[pa.Table], pa.Table]:
        """Fetch the seeds and the clusters to which their strongest pairs lead: nodes, and
        pairs.
        """
        pairs = self._result.problem.pairs
        ranked = self._seeds()
        budget = self._most / 2
        while True:
            seeds = self._first_within(ranked, budget)
            leaving = partial(_strongest_leaving, self._members(seeds)[1], self._keys)
            near = self._clusters_at(leaving)
            near = self._first_within(near[find(seeds, near) < 0], budget)
            sides, nodes = self._members(np.append(seeds, near))
            try:
                choose = partial(self._keys.within, nodes, 0)
                return sides, fetch(pairs.table, choose, pairs.count, self._most)
            except TooLarge:
                budget /= 2


def shortlist(result: Clustered, warnings: list[str], most_pairs: int = _MOST_PAIRS) -> Problem:
    """Bring the part to search into this process, with the clusters as ``earlier``.

    A small result is taken whole.
    """
    problem = result.problem
    most = min(problem.options.batch_edges, most_pairs)
    if problem.pairs.count <= most and (result.summary.nodes or 0) <= 2 * most:
        sides = [nodes.load() for nodes in result.sides]
        rows = problem.pairs.table.load()
    else:
        chooser = _Shortlist(result, most)
        sides, rows = chooser.part()
        if chooser.too_large:
            warnings.append(
                f"a cluster of {chooser.too_large:,} nodes is too large to be searched for doubts. "
                "If it should not be so large, cluster again with --max-size or --max-degree"
            )
    pairs = replace(problem.pairs, table=ArrowTable(rows), count=len(rows))
    return replace(problem, pairs=pairs, earlier=[*map(ArrowTable, sides)])
