"""The optimum of a two-sided graph in which a cluster has at most one node of a side.

If one side is unique, each node of the other simply takes its best partner. If both are, the
optimum is a maximum-weight matching.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by
from bcc_spark.core.jit import Array, jit
from bcc_spark.solve.kernel.graph import ANY_MASS, Graph, bonus_at

_FAR = 2**62


def applies(graph: Graph) -> bool:
    """Tell whether the graph is such a one."""
    return not graph.one_table and graph.sources.shape[1] > 0 and graph.most_mass == ANY_MASS


def solve(graph: Graph) -> Array:
    """Find an optimal labelling. Nodes may be groups, as must-links make them."""
    is_unique = graph.sources[:, 0] != 0
    label = graph.singletons()
    node = graph.nodes_of_entries()
    other = graph.neighbour
    # Only a node of one side can have a free place for the other.
    is_free = (graph.mass > 0).sum(axis=1) == 1
    if (is_unique & is_free & graph.is_left).any() and (is_unique & ~graph.is_left).any():
        edges = graph.where(
            (is_free & graph.is_left)[node] & is_free[other] & (graph.weights() > 0)
        )
        del node
        mate = np.full(graph.size, -1, np.int32)
        room = len(edges.neighbour) + graph.size + 1
        heap = _Heap(np.empty(room, np.int64), np.empty(room, np.int32))
        _match(edges, mate, heap)
        return np.where((mate >= 0) & ~graph.is_left, mate, label)
    pairs = (graph.mass[node].astype(np.int64) * graph.mass[other][:, ::-1]).sum(axis=1)
    gain = graph.bonus - graph.miss * pairs
    wanted = np.flatnonzero(~is_unique[node] & is_unique[other] & (gain > 0))
    best = best_by(node[wanted], graph.size, -gain[wanted], graph.keys[other[wanted]])
    label[best >= 0] = other[wanted[best[best >= 0]]]
    return label


class _Heap(NamedTuple):
    distance: Array
    node: Array


@jit
def _push(heap: _Heap, size: int, distance: int, node: int) -> int:
    at = size
    while at and heap.distance[(at - 1) >> 1] > distance:
        above = (at - 1) >> 1
        heap.distance[at], heap.node[at], at = heap.distance[above], heap.node[above], above
    heap.distance[at], heap.node[at] = distance, node
    return size + 1


@jit
def _pop(heap: _Heap, size: int) -> int:
    last, at = size - 1, 0
    while 2 * at + 1 < last:
        below = 2 * at + 1
        if below + 1 < last and heap.distance[below + 1] < heap.distance[below]:
            below += 1
        if heap.distance[below] >= heap.distance[last]:
            break
        heap.distance[at], heap.node[at], at = heap.distance[below], heap.node[below], below
    heap.distance[at], heap.node[at] = heap.distance[last], heap.node[last]
    return last


@jit
def _match(edges: Graph, mate: Array, heap: _Heap) -> None:
    """Match by the Hungarian method: each left node in turn takes a shortest augmenting path.

    SciPy's sparse solver finds only full matchings, in floating point. Here a search touches only
    what it reaches, and ends as soon as leaving some left node single is cheapest.
    """
    start = edges.start
    neighbour = edges.neighbour
    size = len(mate)
    price = np.zeros(size, np.int64)
    distance = np.full(size, _FAR)
    came_from = np.empty(size, np.int32)
    reached = np.empty(size, np.int32)
    for root in range(size):
        for entry in range(start[root], start[root + 1]):
            profit = bonus_at(edges.bonus, entry) - edges.miss - price[neighbour[entry]]
            price[root] = max(price[root], profit)
        if start[root] == start[root + 1]:
            continue
        # The path ends at a free right node, or at a left node that becomes single.
        shortest, end, left, so_far, count, waiting = price[root], root, root, 0, 0, 0
        while True:
            if so_far + price[left] < shortest:
                shortest, end = so_far + price[left], left
            for entry in range(start[left], start[left + 1]):
                right = neighbour[entry]
                weight = bonus_at(edges.bonus, entry) - edges.miss
                further = so_far + price[left] + price[right] - weight
                if further < min(distance[right], shortest):
                    if distance[right] == _FAR:
                        reached[count], count = right, count + 1
                    distance[right], came_from[right] = further, left
                    if mate[right] < 0:
                        shortest, end = further, right
                    else:
                        waiting = _push(heap, waiting, further, right)
            while waiting and heap.distance[0] > distance[heap.node[0]]:
                waiting = _pop(heap, waiting)
            if not waiting or heap.distance[0] >= shortest:
                break
            so_far, left = heap.distance[0], mate[heap.node[0]]
            waiting = _pop(heap, waiting)

        price[root] -= shortest
        for right in reached[:count]:
            if distance[right] < shortest:
                price[right] += shortest - distance[right]
                price[mate[right]] -= shortest - distance[right]
            distance[right] = _FAR
        right = end
        if edges.mass[end, 0]:
            right, mate[end] = mate[end], -1
        while right >= 0:
            left = came_from[right]
            mate[right], mate[left], right = left, right, mate[left]
