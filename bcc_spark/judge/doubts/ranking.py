"""The candidates in the order of the pairs that their answers are expected to mend."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import find
from bcc_spark.core.caps import APART, TOGETHER
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.judge.doubts.candidates import CandidateFinder, Candidates
from bcc_spark.problem.group_links import Decided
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
    """One decision: whether two groups are one entity."""

    #: The keys of each group's nodes, the most central first. With two sides, the first group
    #: begins with a left node and the second with a right one.
    groups: tuple[Array, Array]
    is_together: bool
    worth: float  #: The pairs that its answer is expected to mend.


class _UsedUp:
    """What verdicts and earlier questions have settled."""

    def __init__(self, graph: Graph, finder: CandidateFinder, part: Problem) -> None:
        self._graph, self._finder = graph, finder
        self.is_settled = np.zeros(graph.size, bool)
        self._pairs = set[frozenset[int]]()
        self._decided = Decided(part.group_verdicts, part.new_keys())

    def take(self, mover: int, other: int, level: int) -> bool:
        """Use up a decision. Returns whether it is still to be asked."""
        has_limits, members = self._graph.has_limits, self._finder.members
        if self.is_settled[mover] or (has_limits and self.is_settled[other]):
            return False
        if frozenset([mover, other]) in self._pairs or self._decided.has_settled(
            *self._graph.keys[[mover, other]]
        ):
            return False
        if has_limits:  # Two answers about one piece might break them together.
            self.is_settled[np.append(members(mover, 0), members(other, 0))] = True
        self.is_settled[members(mover, level)] = True
        self._pairs.add(frozenset([mover, other]))
        return True


def _with_open_groups(part: Problem) -> Problem:
    """Leave out the links that only hold a group together, since a later verdict may part it.

    Under a limit they stay, or an answer might break that limit with them.
    """
    has_limits = part.options.unique or part.options.max_size or part.unique_sources
    if not part.overrides or has_limits:
        return part
    return replace(part, overrides=part.overrides.only(~part.overrides.is_implied))


def _worth(candidates: Candidates, usual_edge: float) -> Array:
    """Estimate the pairs that each candidate's answer will mend."""
    odds = np.exp(np.minimum(_STEEPNESS * (candidates.support / usual_edge - _HALVING_SUPPORT), 50))
    return np.asarray((candidates.stake * (_LEAST_CHANCE + 1 / (1 + odds))).round(6))


def doubts(part: Problem) -> Iterator[Doubt]:
    """Yield the doubts about a clustering, the most worthwhile first.

    ``part`` is in this process, and its ``earlier`` has the clusters.
    """
    batch = build(replace(_with_open_groups(part), extra_nodes=()), Cores())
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
    asked = _UsedUp(graph, finder, part)
    tie_breaker = hash_pairs(graph.keys[candidates.mover], graph.keys[candidates.other])
    order = np.lexsort([candidates.level, tie_breaker, -worth])
    is_together = (label[candidates.mover] == label[candidates.other])[order]

    def in_turn(rows: Array) -> Iterator[tuple[float, int]]:
        unsettled = (at for at in rows if not asked.is_settled[candidates.mover[at]])
        return ((-worth[at] / (1 + turn / _PATIENCE), at) for turn, at in enumerate(unsettled))

    for _, at in heapq.merge(in_turn(order[is_together]), in_turn(order[~is_together])):
        decision = candidates.mover[at], candidates.other[at], candidates.level[at]
        if asked.take(*decision):
            first, second = sorted(finder.groups(*decision), key=itemgetter(0))
            is_one = bool(label[first[0]] == label[second[0]])
            yield Doubt((graph.keys[first], graph.keys[second]), is_one, float(worth[at]))
