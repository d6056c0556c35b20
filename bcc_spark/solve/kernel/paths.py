"""The strongest path between two nodes."""

from bisect import bisect_left

import numpy as np

from bcc_spark.core.arrays import bucket, components, distinct_sorted, spans
from bcc_spark.core.jit import Array


def _shortest(count: int, first: Array, second: Array, start: int, end: int) -> list[int]:
    """Find a shortest path. Among equal ones, each step goes to the lowest number."""
    order, offset = bucket(np.append(first, second), count)
    neighbour = np.append(second, first)[order]
    toward_end = np.full(count, count)
    toward_end[end] = end
    frontier = np.array([end])
    while toward_end[start] == count:
        number, entry = spans(offset[frontier], offset[frontier + 1] - offset[frontier])
        reached = neighbour[entry]
        is_new = toward_end[reached] == count
        np.minimum.at(toward_end, reached[is_new], frontier[number[is_new]])
        frontier = distinct_sorted(reached[is_new])
    path = [start]
    while path[-1] != end:
        path.append(int(toward_end[path[-1]]))
    return path


def strongest_path(
    count: int, first: Array, second: Array, strength: Array, start: int, end: int
) -> list[int]:
    """Return the nodes of the shortest path among those whose weakest link is strongest; or
    none.
    """

    def connects(least: int) -> bool:
        label = components(count, first[strength >= least], second[strength >= least])
        return bool(label[start] == label[end])

    levels = distinct_sorted(strength)[::-1]
    at = bisect_left(levels, True, key=connects)
    if at == len(levels):
        return []
    is_used = strength >= levels[at]
    return _shortest(count, first[is_used], second[is_used], start, end)
