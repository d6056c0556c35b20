"""A quick proof that a small component of one table is clustered optimally, so it needs no search.

It packs bad triangles around the errors, greedily; see ``packing``. If they carry the whole weight
of every error, no clustering costs less. Most components of a deduplication graph pass.
"""

import numpy as np

from bcc_spark.core.jit import Array, inline, jit_in_place
from bcc_spark.solve.kernel.graph import Graph, bonus_at

MOST_NODES = 64


@inline
def _is_covered(room: Array, label: Array, a: int, b: int) -> bool:
    """Take the weight of the error ``a``-``b`` from pairs on which the clustering does not err."""
    for corner in range(len(label)):
        near, far = (a, b) if label[corner] == label[a] else (b, a)
        if corner in (a, b) or label[corner] != label[near] or room[near, corner] <= 0:
            continue
        # An added pair needs two edges to the corner; a cut edge needs one edge and one non-edge.
        sign = 1 if label[a] == label[b] else -1
        amount = max(0, min(-sign * room[a, b], room[near, corner], sign * room[far, corner]))
        room[a, b] = room[b, a] = room[a, b] + sign * amount
        room[near, corner] = room[corner, near] = room[near, corner] - amount
        room[far, corner] = room[corner, far] = room[far, corner] - sign * amount
    return bool(room[a, b] == 0)


@jit_in_place
def _prove(graph: Graph, bounds: Array, label: Array, room: Array, is_proved: Array) -> None:
    """Mark the small components whose clustering a packing of bad triangles proves optimal."""
    for part in range(len(is_proved)):
        first, size = bounds[part], bounds[part + 1] - bounds[part]
        if size > MOST_NODES:
            continue
        holds = True
        for a in range(size):
            holds &= graph.mass[first + a, 0] == 1
            for b in range(size):
                room[a, b] = -graph.miss
            for entry in range(graph.start[first + a], graph.start[first + a + 1]):
                room[a, graph.neighbour[entry] - first] += bonus_at(graph.bonus, entry)
        labels = label[first : first + size]
        for a in range(size):
            for b in range(a if holds else 0):
                is_error = room[a, b] < 0 if labels[a] == labels[b] else room[a, b] > 0
                holds = holds and (not is_error or _is_covered(room, labels, a, b))
        is_proved[part] = holds


def proved_optimal(graph: Graph, part: Array, label: Array) -> Array:
    """Tell which components are proved optimal.

    The nodes must be in order of ``part``, and one that has a group fails.
    """
    bounds = np.append(0, np.bincount(part).cumsum())
    is_proved = np.zeros(len(bounds) - 1, bool)
    _prove(graph, bounds, label, np.empty((MOST_NODES, MOST_NODES), np.int64), is_proved)
    return is_proved
