"""The optimum of components that have only a few nodes on one side.

Once that side is partitioned, each node of the other side simply takes its best part, so trying
every partition is exact. Most components of a deduplication graph are this narrow.
"""

import numpy as np

from bcc_spark.core.jit import Array, jit
from bcc_spark.solve.kernel.graph import Graph, bonus_at

#: Six nodes have 203 partitions, which cost about as much as the search would.
WIDTH = 6


def _partitions() -> tuple[Array, Array]:
    """Return the partitions of 0 to WIDTH nodes as rows of bit masks, and where each count
    starts.
    """
    level: list[list[int]] = [[]]
    rows, start = [], [0]
    for node in range(WIDTH + 1):
        rows += [parts + [0] * (WIDTH + 1 - len(parts)) for parts in level]
        start.append(len(rows))
        level = [
            [*parts[:at], (parts[at] if at < len(parts) else 0) | 1 << node, *parts[at + 1 :]]
            for parts in level
            for at in range(len(parts) + 1)
        ]
    return np.array(rows), np.array(start)


_PARTS, _FIRST = _partitions()


@jit
def _solve(graph: Graph, spans: Array, label: Array) -> None:
    """Try all partitions.

    ``spans`` has, per component, the range of the nodes of its narrow and of its wide side.
    """
    start, neighbour, bonus, miss = graph.start, graph.neighbour, graph.bonus, graph.miss
    gain = np.zeros(1 << WIDTH, np.int64)
    value = np.zeros(len(_PARTS), np.int64)
    for index in range(len(spans)):
        few, width = spans[index, 0], spans[index, 1] - spans[index, 0]
        first, last, best = _FIRST[width], _FIRST[width + 1], -1
        for row in range(first, last):
            value[row] = 0
        for _ in range(2):  # Weigh all partitions, then apply the best.
            for node in range(spans[index, 2], spans[index, 3]):
                for bit in range(width):
                    weight = -miss
                    for pair in range(start[node], start[node + 1]):
                        weight += bonus_at(bonus, pair) if neighbour[pair] == few + bit else 0
                    for subset in range(1 << bit):
                        gain[subset | 1 << bit] = gain[subset] + weight
                for row in range(first, last):
                    chosen, part = 0, 0
                    while _PARTS[row, part]:
                        if gain[_PARTS[row, part]] > gain[chosen]:
                            chosen = _PARTS[row, part]
                        part += 1
                    value[row] += gain[chosen]
                    if best >= 0:
                        label[node] = _lowest(chosen, few) if chosen else node
            best = first
            for row in range(first, last):
                best = row if value[row] > value[best] else best
            first, last = best, best + 1
        for part in range(width):
            for bit in range(width):
                if _PARTS[best, part] >> bit & 1:
                    label[few + bit] = _lowest(_PARTS[best, part], few)


@jit
def _lowest(subset: int, few: int) -> int:
    while not subset & 1:
        subset, few = subset >> 1, few + 1
    return few


def solve(graph: Graph, part: Array) -> Array:
    """Return an optimal labelling of components that are at most ``WIDTH`` wide, and have no rules.

    The nodes must be single ones, ordered by ``part``, and left before right within each.
    """
    last = np.cumsum(np.bincount(part))
    first = np.append(0, last[:-1])
    middle = first + np.bincount(part[graph.is_left], minlength=len(last))
    spans = np.column_stack([first, middle, middle, last])
    spans = np.where((middle - first <= last - middle)[:, None], spans, np.roll(spans, 2, axis=1))
    label = np.empty(graph.size, np.int32)
    _solve(graph, spans, label)
    return label
