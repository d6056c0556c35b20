"""The candidates in the order of the pairs that their answers are expected to mend."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import find
from bcc_spark.core.caps import APART, TOGETHER
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.judge.doubts.candidates import CandidateFinder, Candidates
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.batch.graph import build, earlier_rows
from bcc_spark.solve.kernel.graph import Graph, labelling

#: The chance of an error halves at this support, as a share of a usual edge, and so steeply.
_HALVING_SUPPORT, _STEEPNESS = 0.3, 5
#: The scores themselves may be wrong, so no decision is certain.
_LEAST_CHANCE = 0.03
#: A result errs mostly by joining or mostly by parting, and nothing says which. So after this
#: many questions of one kind, the next of that kind counts half.
_PATIENCE = 10


def _is_open(graph: Graph, label: Array, mover: Array, other: Array) -> Array:
    """Tell whether the rules would allow either answer, and no override has decided the matter."""
    is_open = ~(graph.sources[mover] & graph.sources[other]).any(axis=1)
    if not len(graph.rule):
        return np.asarray(is_open)
    group = graph.where(graph.rule == TOGETHER).components()
    is_open &= group[mover] != group[other]

    def links(one: Array, two: Array) -> Array:
        """Number the link from the must-linked group of one node to the cluster of the other."""
        return np.asarray(group[one].astype(np.int64) << 32 | label[two])

    entries = links(graph.nodes_of_entries(), graph.neighbour)
    is_open &= find(entries[graph.rule != 0], links(mover, other)) < 0
    is_open &= find(entries[graph.rule == APART], links(other, mover)) < 0
    if graph.has_limits:  # A second must-link might break them.
        is_open &= np.bincount(group)[group[[mover, other]]].max(axis=0) == 1
    return np.asarray(is_open)


class Doubt(NamedTuple):
    """One decision. If the first answer bears it out, the others need not be asked."""

    pairs: list[list[int]]  #: The keys of two nodes each, with the left one first.
    is_together: bool


class _UsedUp:
    """What overrides and earlier questions have used up."""

    def __init__(self, graph: Graph, finder: CandidateFinder) -> None:
        self._graph, self._finder = graph, finder
        self.is_settled, self._is_named = np.zeros((2, graph.size), bool)
        self._is_named[graph.neighbour[np.flatnonzero(graph.rule)]] = True
        self._pairs = set[frozenset[int]]()

    def _free_mates(self, node: int, level: int, facing: int) -> Array:
        """List the nodes of a group that no override names yet.

        Several overrides on one node would move that node, and not what they are about.
        """
        graph = self._graph
        mates = self._finder.members(node, 0 if level == self._finder.single_level else level)
        is_free = ~self._is_named[mates] & (graph.is_left[mates] == graph.is_left[node])
        is_free &= (mates != facing) & ~(graph.sources[mates] & graph.sources[facing]).any(axis=1)
        return np.asarray(mates[is_free])

    def take(self, mover: int, other: int, level: int, questions: int) -> list[list[int]]:
        """Return the pairs to ask about for a decision, or none if it has its question already."""
        has_limits, members = self._graph.has_limits, self._finder.members
        if self.is_settled[mover] or (has_limits and self.is_settled[other]):
            return []
        if self._is_named[other]:
            other = next(iter(self._free_mates(other, level, mover)), other)
        if frozenset([mover, other]) in self._pairs:
            return []
        if has_limits:  # Two answers about one piece might break them together.
            self.is_settled[np.append(members(mover, 0), members(other, 0))] = True
        self.is_settled[members(mover, level)] = self._is_named[[mover, other]] = True
        pairs = [[mover, other]]
        if questions > 1:
            mates = self._free_mates(mover, level, other), self._free_mates(other, level, mover)
            pairs += map(list, islice(zip(*mates), questions - 1))
        self._is_named[np.ravel(pairs)] = True
        self._pairs.update(map(frozenset, pairs))
        return pairs


def _worth(candidates: Candidates, usual_edge: float) -> Array:
    """Estimate the pairs that each candidate's answer will mend."""
    odds = np.exp(np.minimum(_STEEPNESS * (candidates.support / usual_edge - _HALVING_SUPPORT), 50))
    return np.asarray((candidates.stake * (_LEAST_CHANCE + 1 / (1 + odds))).round(6))


def doubts(part: Problem) -> Iterator[Doubt]:
    """Yield the doubts about a clustering, the most worthwhile first.

    ``part`` is in this process, and its ``earlier`` has the clusters.
    """
    batch = build(replace(part, extra_nodes=()), Cores())
    graph = batch.graph
    nodes, clusters = earlier_rows(part, batch.keys)
    if not len(graph.neighbour):
        return
    row = find(nodes, graph.keys)
    weights = graph.weights()
    label = labelling(np.where(row >= 0, np.append(clusters, 0)[row], graph.keys))
    usual_edge = max(1, (weights[weights > 0] if weights.max() > 0 else -weights).mean())
    finder = CandidateFinder(graph, label, usual_edge)
    candidates = finder.all()
    is_known = (row[candidates.mover] >= 0) & (row[candidates.other] >= 0)
    is_open = _is_open(graph, label, candidates.mover, candidates.other)
    candidates = take(candidates, is_known & is_open & (candidates.stake > 0))
    worth = _worth(candidates, usual_edge)
    asked = _UsedUp(graph, finder)
    tie_breaker = hash_pairs(graph.keys[candidates.mover], graph.keys[candidates.other])
    order = np.lexsort([candidates.level, tie_breaker, -worth])
    is_together = (label[candidates.mover] == label[candidates.other])[order]

    def in_turn(rows: Array) -> Iterator[tuple[float, int]]:
        unsettled = (at for at in rows if not asked.is_settled[candidates.mover[at]])
        return ((-worth[at] / (1 + turn / _PATIENCE), at) for turn, at in enumerate(unsettled))

    for _, at in heapq.merge(in_turn(order[is_together]), in_turn(order[~is_together])):
        mover, other = candidates.mover[at], candidates.other[at]
        if pairs := asked.take(mover, other, candidates.level[at], candidates.questions[at]):
            yield Doubt(graph.keys[np.sort(pairs)].tolist(), bool(label[mover] == label[other]))
