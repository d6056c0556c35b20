"""A certificate for a clustering: a lower bound, component by component."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import bucket, sum_by
from bcc_spark.core.caps import APART
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.solve.kernel import assignment, exact
from bcc_spark.solve.kernel.graph import Graph, labelling, pairs_within
from bcc_spark.solve.kernel.packing import cycle_bound, star_bound
from bcc_spark.solve.kernel.refine import Effort, refine

#: A pair under a rule weighs this many times the heaviest other.
_HARDNESS = 4


class Certificate(NamedTuple):
    """A clustering, and what is proved about it."""

    label: Array
    bound: int  #: No labelling that obeys the rules has a smaller loss.
    proved: Array  #: For each node, whether its component is clustered optimally.

    def keeping(self, graph: Graph, label: Array) -> "Certificate":
        """Keep a given clustering instead.

        A component whose optimum differs then counts as unproved.
        """
        part = graph.components()
        differs = labelling(self.label) != labelling(label)
        is_same = np.bincount(part[differs], minlength=len(part)) == 0
        return Certificate(label, self.bound, self.proved & is_same[part])


class Boundary(NamedTuple):
    """Where a block meets the rest of a larger graph. Such components are only bounded."""

    is_open: Array  #: For each node, whether it has edges that the block lacks.
    is_foreign: Array  #: The pairs among these nodes count in another block.


def _hardened(graph: Graph) -> tuple[Graph, int]:
    """Make a graph in which breaking a rule is costly, and the loss that obeying the rules forces.

    For a labelling that obeys them, the two losses add up to that in ``graph``.
    """
    if not len(graph.rule) and not graph.sources.shape[1]:
        return graph, 0
    weight = graph.weights()
    rule = graph.rule.astype(np.int64) if len(graph.rule) else np.zeros_like(weight)
    shared = graph.sources[graph.nodes_of_entries()] & graph.sources[graph.neighbour]
    rule[shared.any(axis=1)] = APART
    heavy = _HARDNESS * max(int(np.abs(weight).max(initial=1)), graph.miss)
    heavy = min(heavy, 2**59 // max(1, int(np.count_nonzero(rule))))
    bonus = np.where(rule != 0, rule * heavy, weight) + graph.miss
    return graph._replace(bonus=bonus), int((-rule * weight).clip(0).sum()) // 2


def _packing_bounds(
    graph: Graph, part: Array, label: Array, loss: Array, boundary: Boundary
) -> Array:
    bound = cycle_bound(graph, part, label, boundary.is_foreign)
    weight = sum_by(part, graph.edge_totals()[1], graph.size) // 2
    noisy = np.flatnonzero(((bound < loss) & (loss > weight // 4))[part])
    if len(noisy) and not graph.one_table:
        stars = star_bound(graph.subgraph(noisy, part), boundary.is_foreign[noisy])
        bound = np.maximum(bound, sum_by(part[noisy], stars, graph.size))
    return bound


def _common_divisors(graph: Graph, part: Array) -> Array:
    """Find, for each component, a number that divides every loss.

    A bound may be rounded up to a multiple of it.
    """
    if len(graph.bonus) == 1:
        return np.full(graph.size, max(1, np.gcd(graph.miss, graph.bonus[0])))
    divisor = np.full(graph.size, graph.miss)
    np.gcd.at(divisor, part[graph.neighbour], graph.bonus)
    return divisor.clip(1)


def certify(
    graph: Graph, label: Array, effort: str, cores: Cores, boundary: Boundary | None = None
) -> Certificate:
    """Bound every component, and relabel those for which a better, optimal clustering is found.

    The graph has single nodes, left ones first, and ``label`` obeys its rules.
    """
    boundary = boundary or Boundary(
        is_open=np.zeros(graph.size, bool), is_foreign=np.zeros(graph.size, bool)
    )
    part = graph.components()
    is_whole = np.bincount(part[boundary.is_open | boundary.is_foreign], minlength=graph.size) == 0
    graph = graph.subgraph(np.arange(graph.size), part)
    given = graph.components(label)
    # Cycles are sought around a clustering's errors, so it has to be a good one.
    needs_search = effort == "pivot" or assignment.applies(graph)
    label = refine(graph, given, Effort(), cores) if needs_search else given.copy()
    if assignment.applies(graph):  # Then that was the optimum.
        better = graph.losses(label, part) < graph.losses(given, part)
        chosen = np.where((better & is_whole)[part], label, given)
        return Certificate(chosen, graph.loss(label), is_whole[part])

    graph, forced = _hardened(graph)
    loss = graph.losses(label, part)
    divisor = _common_divisors(graph, part)
    bound = -(-_packing_bounds(graph, part, label, loss, boundary) // divisor) * divisor
    cells = pairs_within(sum_by(part, graph.mass, graph.size), graph.one_table)
    solvable = (bound < loss) & (cells <= exact.MOST_CELLS) & is_whole
    order, start = bucket(part, graph.size)
    number = np.empty(graph.size, np.int32)
    number[order] = np.arange(graph.size) - start[part[order]]
    steps = exact.THOROUGH if effort == "best" else exact.QUICK

    def solve(root: int) -> None:
        members = order[start[root] : start[root + 1]]
        proof = exact.Proof(number[label[members]], int(loss[root]), int(bound[root]))
        exact.solve(graph.subgraph(members, part, number), proof, int(divisor[root]), steps)
        label[members], loss[root], bound[root] = members[proof.label], proof.loss, proof.bound

    with ThreadPoolExecutor(cores.count) as new_threads:
        list(new_threads.map(solve, np.flatnonzero(solvable).tolist()))
    proved = (bound >= loss) & is_whole
    better = (loss < graph.losses(given, part)) & (proved | (solvable & (effort != "pivot")))
    chosen = np.where(better[part], label, given)
    return Certificate(chosen, forced + int(bound.sum()), proved[part])
