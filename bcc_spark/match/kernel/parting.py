"""Cutting a cluster along its weakest edges, so that no part has two values of a mark."""

import numpy as np

from bcc_spark.core.arrays import longs, root_of
from bcc_spark.core.jit import NONE, Array, jit


@jit
def _grow(marks: Array, first: Array, second: Array, parent: Array) -> None:
    for edge in range(len(first)):
        one, other = root_of(parent, first[edge]), root_of(parent, second[edge])
        may_join = one != other
        for at in range(marks.shape[1]):
            ours, theirs = marks[one, at], marks[other, at]
            may_join &= ours == theirs or NONE in (ours, theirs)
        if may_join:
            parent[other] = one
            for at in range(marks.shape[1]):
                marks[one, at] = min(marks[one, at], marks[other, at])
    for node in range(len(parent)):
        parent[node] = root_of(parent, node)


def marks_of_parts(marks: Array, first: Array, second: Array) -> Array:
    """Join nodes along these edges in turn, unless their marks differ, as Kruskal's algorithm does.

    Returns for each node the marks of its part.
    """
    marks = np.array(marks, np.int64, order="C")
    parent = np.arange(len(marks))
    _grow(marks, longs(first), longs(second), parent)
    return np.asarray(marks[parent])
