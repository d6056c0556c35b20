"""Merging along the heaviest edges first, as far as the rules allow.

Under a tight rule, moves of single nodes seldom find the weakest link of a long chain. This does,
and the search goes on from it.
"""

import numpy as np

from bcc_spark.core.arrays import root_of
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array, jit
from bcc_spark.solve.kernel.graph import Graph
from bcc_spark.solve.kernel.moves import Clusters


@jit
def _merge(graph: Graph, first: Array, second: Array, clusters: Clusters) -> None:
    """Join the clusters of each pair in turn, unless a rule forbids it."""
    parent, mass, sources = clusters
    for index in range(len(first)):
        one = root_of(parent, first[index])
        other = root_of(parent, second[index])
        total = np.int64(mass[one, 0]) + mass[one, 1] + mass[other, 0] + mass[other, 1]
        is_allowed = one != other and total <= graph.most_mass
        for word in range(sources.shape[1]):
            is_allowed &= sources[one, word] & sources[other, word] == 0
        if is_allowed:
            parent[other] = one
            mass[one] += mass[other]
            sources[one] |= sources[other]
    for node in range(len(parent)):
        parent[node] = root_of(parent, node)


def greedy(graph: Graph) -> Array:
    """Merge greedily.

    The labelling knows nothing of cannot-links or unlisted pairs, so it may need repair.
    """
    edges = graph.edges()
    node = edges.nodes_of_entries()
    once = np.flatnonzero(graph.keys[node] < graph.keys[edges.neighbour])
    first, second = node[once], edges.neighbour[once]
    tie_breaker = hash_longs(graph.keys[first], 0) ^ graph.keys[second]
    order = np.lexsort([tie_breaker, -edges.weights()[once]])
    clusters = Clusters.of(graph, graph.singletons())
    _merge(graph, first[order], second[order], clusters)
    return clusters.label
