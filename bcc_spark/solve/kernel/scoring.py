"""Scoring a clustering. Each shard sums over its own nodes, and the sums of all shards add up.

A ``label`` here covers a shard's own nodes and then its neighbours in other shards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, integers, min_by, sum_by, union_by
from bcc_spark.core.caps import APART, TOGETHER, Caps
from bcc_spark.core.jit import AHEAD, NONE, Array, jit, prefetch
from bcc_spark.solve.kernel.building import forbidding
from bcc_spark.solve.kernel.graph import (
    FORBIDDEN,
    UNSEEN,
    Graph,
    bonus_at,
    pairs_between,
    pairs_within,
)
from bcc_spark.solve.kernel.moves import Clusters, admits, meet_clusters


class PairTotals(NamedTuple):
    """Sums over entries, so a pair counts once for each of its ends."""

    edges: int
    cut_edges: int
    listed: int
    listed_inside: int
    edge_weight: int
    inside_bonus: int
    broken_overrides: int


class ClusterTotals(NamedTuple):
    """Sums over whole clusters."""

    left_nodes: int  #: In one table, all nodes.
    right_nodes: int
    clusters: int
    largest: int
    pairs_inside: int  #: Listed or not.
    misplaced: int  #: Nodes that a rule forbids their cluster to hold.


class ClusterSums(NamedTuple):
    """Sums for each cluster, over the members at hand."""

    left: Array
    right: Array
    edge_ends: Array  #: Of the edges inside.
    cut_edges: Array
    least_key: Array  #: Of its left nodes; or of its right ones, if it has no others.
    representative: Array  #: A member: the first left one of those with most edges inside.
    standing: Array  #: Grows with those edges; -1 for a right node.
    capped: Array  #: Members that must be alone.
    unique: Array  #: Members that have a bit among the sources.
    sources: Array


@dataclass(frozen=True)
class Score:
    """What a clustering costs, and what it consists of."""

    loss: int
    edges: int
    cut_edges: int
    listed: int
    listed_inside: int
    broken_rules: int
    census: ClusterTotals

    @classmethod
    def of(
        cls, pairs: Sequence[PairTotals], clusters: Sequence[ClusterTotals], miss: int
    ) -> "Score":
        """Add up what all shards have counted."""
        once = PairTotals._make(sum(of_shards) // 2 for of_shards in zip([0] * 7, *pairs))
        census = ClusterTotals._make(sum(of_shards) for of_shards in zip([0] * 6, *clusters))
        return cls(
            loss=once.edge_weight - once.inside_bonus + miss * census.pairs_inside,
            edges=once.edges,
            cut_edges=once.cut_edges,
            listed=once.listed,
            listed_inside=once.listed_inside,
            broken_rules=once.broken_overrides + census.misplaced,
            census=census._replace(
                largest=max((cluster.largest for cluster in clusters), default=0)
            ),
        )

    @property
    def edges_inside(self) -> int:
        return self.edges - self.cut_edges

    @property
    def added_pairs(self) -> int:
        return self.census.pairs_inside - self.edges_inside


class EdgeCounts(NamedTuple):
    """Each node's edges, inside its cluster and cut."""

    inside: Array  #: For each node, its edges within its cluster.
    cut: Array
    totals: PairTotals


@jit
def _tally(
    graph: Graph, label: Array, counted: Array, inside: Array, cut: Array
) -> tuple[int, int, int, int]:
    """Count each counted node's edges inside and cut, and return the totals over their pairs."""
    start, neighbour = graph.start, graph.neighbour
    listed_inside = edge_weight = inside_bonus = broken = 0
    for node in range(len(inside)):
        for entry in range(start[node], start[node + 1] if counted[node] else 0):
            prefetch(label, neighbour[min(entry + AHEAD, len(neighbour) - 1)])
            together = label[neighbour[entry]] == label[node]
            bonus = bonus_at(graph.bonus, entry)
            is_edge = bonus > graph.miss
            inside[node] += is_edge & together
            cut[node] += is_edge & ~together
            listed_inside += together
            edge_weight += is_edge * (bonus - graph.miss)
            inside_bonus += together * bonus
            if len(graph.rule):
                broken += graph.rule[entry] == (APART if together else TOGETHER)
    return listed_inside, edge_weight, inside_bonus, broken


def tally(graph: Graph, label: Array, counted: Array | None = None) -> EdgeCounts:
    """Count the entries of all nodes, or of those that are ``counted``."""
    inside, cut = np.zeros((2, graph.size), np.int32)
    counted = np.ones(graph.size, bool) if counted is None else counted
    label = integers(label)
    listed_inside, edge_weight, bonus, broken = _tally(graph, label, counted, inside, cut)
    totals = PairTotals(
        edges=int(inside.sum()) + int(cut.sum()),
        cut_edges=int(cut.sum()),
        listed=len(graph.neighbour),
        listed_inside=listed_inside,
        edge_weight=edge_weight,
        inside_bonus=bonus,
        broken_overrides=broken,
    )
    return EdgeCounts(inside, cut, totals)


def tally_from_left(graph: Graph, label: Array) -> EdgeCounts:
    """Return a ``tally`` for which a right node needs no labels of its neighbours.

    A right node counts all its edges as cut, and a left node corrects that for those inside. So the
    sums over each cluster are right, and so is the order of its left nodes by edges inside.
    """
    inside, cut, totals = from_left = tally(graph, label, graph.is_left)
    if graph.one_table:
        return from_left
    both_ends = PairTotals(*(2 * total for total in totals))._replace(listed=totals.listed)
    return EdgeCounts(
        2 * inside, np.where(graph.is_left, cut - inside, graph.edge_totals()[0]), both_ends
    )


def _least_keys(cluster: Array, keys: Array, is_left: Array, left_nodes: Array) -> Array:
    counts = is_left | (left_nodes == 0)[cluster]
    return min_by(cluster[counts], keys[counts], len(left_nodes))


def sum_clusters(
    graph: Graph, counts: EdgeCounts, cluster: Array, count: int, is_capped: Array
) -> ClusterSums:
    """Add up each cluster.

    ``cluster`` numbers those of the graph's own nodes, from 0 up to ``count``.
    """
    is_left = graph.is_left
    mass = sum_by(cluster, graph.mass, count, np.int32)
    standing = np.where(is_left, counts.inside, np.int32(-1))
    is_best = -standing == min_by(cluster, -standing, count)[cluster]
    nodes = np.flatnonzero(is_best).astype(np.int32)
    representative = min_by(cluster[nodes], nodes, count)
    return ClusterSums(
        left=mass[:, 0],
        right=mass[:, 1],
        edge_ends=sum_by(cluster, counts.inside, count),
        cut_edges=sum_by(cluster, counts.cut, count),
        least_key=_least_keys(cluster, graph.keys, is_left, mass[:, 0]),
        representative=representative,
        standing=standing[representative],
        capped=np.bincount(cluster[is_capped], minlength=count),
        unique=np.bincount(cluster[graph.sources.any(axis=1)], minlength=count),
        sources=union_by(cluster, graph.sources, count),
    )


def merge_sums(sums: ClusterSums, cluster: Array, count: int) -> tuple[ClusterSums, Array]:
    """Add up rows that are in key order. Also returns the row of each representative."""
    best = best_by(cluster, count, -sums.standing, np.arange(len(cluster)))
    left = sum_by(cluster, sums.left, count)
    merged = ClusterSums(
        left=left,
        right=sum_by(cluster, sums.right, count),
        edge_ends=sum_by(cluster, sums.edge_ends, count),
        cut_edges=sum_by(cluster, sums.cut_edges, count),
        least_key=_least_keys(cluster, sums.least_key, sums.left > 0, left),
        representative=sums.representative[best],
        standing=sums.standing[best],
        capped=sum_by(cluster, sums.capped, count),
        unique=sum_by(cluster, sums.unique, count),
        sources=union_by(cluster, sums.sources, count),
    )
    return merged, best


def census(sums: ClusterSums, one_table: bool, caps: Caps) -> ClusterTotals:
    """Totals over whole clusters."""
    size = sums.left if one_table else sums.left + sums.right
    sources = np.unpackbits(np.ascontiguousarray(sums.sources).ravel().view(np.uint8)).sum()
    excess = int(caps.excess(size).sum())
    return ClusterTotals(
        left_nodes=int(sums.left.sum()),
        right_nodes=0 if one_table else int(sums.right.sum()),
        clusters=len(size),
        largest=int(size.max(initial=0)),
        pairs_inside=int(pairs_within(np.column_stack([sums.left, sums.right]), one_table).sum()),
        misplaced=int(sums.unique.sum()) - int(sources) + int(sums.capped[size > 1].sum()) + excess,
    )


@jit
def _margins(graph: Graph, clusters: Clusters, total: Array, met: Array, margin: Array) -> None:
    """Compute, for each node, the least rise in loss from moving it."""
    held = clusters.mass
    most_pairs = 2**61 // max(graph.miss, 1)
    for node in range(len(margin)):
        present, left, right = clusters.label[node], graph.mass[node, 0], graph.mass[node, 1]
        count = meet_clusters(graph, clusters.label, total, met, node)
        rest_left, rest_right = held[present, 0] - left, held[present, 1] - right
        pairs = pairs_between(left, right, rest_left, rest_right, graph.one_table)
        gain = (0 if total[present] == UNSEEN else total[present]) - graph.miss * min(
            pairs, most_pairs
        )
        total[present], best = UNSEEN, 0 if rest_left + rest_right else UNSEEN
        for cluster in met[:count]:
            bonus, total[cluster], others = total[cluster], UNSEEN, held[cluster]
            if bonus > FORBIDDEN // 2 and admits(graph, clusters, cluster, node):
                pairs = pairs_between(left, right, others[0], others[1], graph.one_table)
                best = max(best, bonus - graph.miss * min(pairs, most_pairs))
        margin[node] = NONE if best == UNSEEN else gain - best


def margins(graph: Graph, clusters: Clusters) -> Array:
    """Find each node's least loss from moving by itself; NONE if the rules allow no move."""
    margin = np.empty(graph.size, np.int64)
    count = len(clusters.mass)
    met = np.empty(count + 1, np.int32)
    _margins(forbidding(graph), clusters, np.full(count, UNSEEN), met, margin)
    margin[graph.tied_nodes()] = NONE
    return margin
