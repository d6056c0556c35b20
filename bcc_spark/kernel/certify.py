"""A certificate for a clustering: a lower bound, component by component."""

from typing import NamedTuple

import numpy as np

from bcc_spark.kernel import exact
from bcc_spark.kernel.arrays import bucket, sum_by
from bcc_spark.kernel.graph import Graph
from bcc_spark.kernel.jit import Array, Cores
from bcc_spark.kernel.packing import square_bound, star_bound
from bcc_spark.kernel.refine import refine


class Certificate(NamedTuple):
    label: Array
    bound: int  #: No labelling has a smaller loss.
    proved: Array  #: For each node, whether its component is clustered optimally.


def _packing_bounds(graph: Graph, label: Array, loss: Array) -> Array:
    part = graph.component
    bound = square_bound(graph, label)
    weight = sum_by(part[graph.left], graph.weight.clip(0), graph.size)
    noisy = np.flatnonzero(((bound < loss) & (loss > weight // 4))[part])
    if len(noisy):
        bound[noisy] = np.maximum(bound[noisy], star_bound(graph.induced(noisy)))
    return bound


def certify(
    graph: Graph, label: Array, refined: bool, cores: Cores, whole: Array | None = None
) -> Certificate:
    """Bound every component, and relabel those for which a better, optimal clustering is found.

    ``whole`` is false for nodes with pairs outside ``graph``. Their components count towards the
    bound, but are neither solved nor relabelled.
    """
    graph = graph.separated()
    part, given = graph.component, graph.connected(label)
    # Squares are sought around a clustering's errors, so it has to be a good one.
    label = given.copy() if refined else refine(graph, given, "normal", cores)
    loss = graph.losses(label, part)
    grain = np.full(graph.size, graph.miss)
    np.gcd.at(grain, part[graph.left], graph.weight)
    bound = -(-_packing_bounds(graph, label, loss) // grain.clip(1)) * grain
    complete = np.ones(graph.size, bool)
    if whole is not None:
        complete[part[~whole]] = False

    lefts = np.bincount(part[: graph.left_count], minlength=graph.size)
    cells = lefts * (np.bincount(part, minlength=graph.size) - lefts)
    solvable = (bound < loss) & (cells <= exact.MOST_CELLS) & complete
    nodes = np.flatnonzero(solvable[part])
    order, start = bucket(part[nodes], graph.size)
    nodes = nodes[order]

    def solve(root: int) -> None:
        members = nodes[start[root] : start[root + 1]]
        local = np.searchsorted(members, label[members]).astype(np.int32)
        proof = exact.Proof(local, int(loss[root]), int(bound[root]))
        proof = exact.solve(graph.piece(members), proof, int(grain[root]))
        label[members], loss[root], bound[root] = members[proof.label], proof.loss, proof.bound

    cores.map(solve, np.flatnonzero(solvable).tolist())
    proved = (bound >= loss) & complete
    better = (loss < graph.losses(given, part)) & (proved | (solvable & refined))
    return Certificate(np.where(better[part], label, given), int(bound.sum()), proved[part])
