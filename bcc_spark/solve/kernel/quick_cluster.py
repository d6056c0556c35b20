"""QuickCluster on one shard of a table, given what is known of the other shards' nodes.

A node is a pivot unless it has an edge to an earlier pivot, and joins the first such pivot. No
sizes and no coins are involved, so a node's *role* is all that its neighbours need to hear.
"""

import numpy as np

from bcc_spark.core.jit import AHEAD, Array, jit, prefetch
from bcc_spark.solve.kernel.graph import Graph, bonus_at

#: A node that is ``WAITING`` is open too, but is not decided here: its list lies elsewhere.
OPEN, PIVOT, MEMBER, WAITING = 0, 1, 2, 3


@jit
def settle(graph: Graph, keys: Array, role: Array) -> None:
    """Decide each open own node whose earlier neighbours allow it. Own nodes are in key order."""
    for node in range(len(graph.keys)):
        if role[node] != OPEN:
            continue
        verdict = PIVOT
        for entry in range(graph.start[node], graph.start[node + 1]):
            prefetch(keys, graph.neighbour[min(entry + AHEAD, len(graph.neighbour) - 1)])
            other = graph.neighbour[entry]
            if keys[other] < keys[node] and bonus_at(graph.bonus, entry) > graph.miss:
                if role[other] == PIVOT:
                    verdict = MEMBER
                    break
                if role[other] != MEMBER:
                    verdict = OPEN
        role[node] = verdict


@jit
def _join(graph: Graph, keys: Array, role: Array, pivot: Array) -> None:
    for node in range(len(graph.keys)):
        for entry in range(graph.start[node], graph.start[node + 1]):
            other = graph.neighbour[entry]
            if role[other] == PIVOT and bonus_at(graph.bonus, entry) > graph.miss:
                pivot[node] = min(pivot[node], keys[other])


def pivots(graph: Graph, keys: Array, role: Array) -> Array:
    """Give each own node the key of its pivot, once no node is open."""
    pivot = np.array(graph.keys)
    _join(graph, keys, role, pivot)
    return pivot
