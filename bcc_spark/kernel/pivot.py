"""PivotBiCluster as one pass over the edges.

Ailon, Avigdor-Elgrabli and Liberty, "An Improved Algorithm for Bipartite Correlation Clustering".

A right node is *owned* by the first pivot adjacent to it. A left node's fate depends only on the
pivots before it, so it can group its edges by owner and *walk* those owners in order. If it acts
on none, it becomes a pivot. This walk, node by node in key order, is the sequential algorithm.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.kernel.arrays import factorize, find
from bcc_spark.kernel.graph import Graph
from bcc_spark.kernel.hashing import SPARK_SEED, hash_long
from bcc_spark.kernel.jit import NONE, Array, jit

STAYS, JOINS, ALONE = 0, 1, 2


@jit
def decide(pivot_key: int, key: int, R1: int, R12: int, R2: int) -> int:
    """The paper's rule: act with probability ``min(R12 / R2, 1)``; join if ``R12 >= R1``."""
    coin = (hash_long(key, hash_long(pivot_key, SPARK_SEED)) >> 33) & 0x7FFFFFFF
    if coin * R2 < R12 << 31:
        return JOINS if R12 >= R1 else ALONE
    return STAYS


@jit
def _sort(values: Array, count: int) -> None:
    """Shell sort: no set-up cost on the usual handful of owners, and quick to compile."""
    gap = 1
    while gap < count // 3:
        gap = 3 * gap + 1
    while gap:
        for index in range(gap, count):
            value, at = values[index], index
            while at >= gap and values[at - gap] > value:
                values[at] = values[at - gap]
                at -= gap
            values[at] = value
        gap //= 3


@jit
def _walk(
    start: Array,
    right: Array,
    keys: Array,
    place: Array,
    exact_to: int,
    size: Array,
    owner: Array,
    doubt: Array,
    cluster: Array,
    horizon: Array,
) -> None:
    shared = np.zeros(len(keys), np.int64)
    met = np.empty(len(keys), np.int64)
    for node in range(len(start) - 1):
        me, count, unsure = place[node], 0, NONE
        for edge in range(start[node], start[node + 1]):
            pivot = owner[right[edge]]
            if 0 <= pivot < me:
                if shared[pivot] == 0:
                    met[count] = pivot
                    count += 1
                shared[pivot] += 1
            if keys[me] > exact_to and (pivot < 0 or doubt[right[edge]] <= keys[pivot]):
                unsure = min(unsure, doubt[right[edge]])
        _sort(met, count)

        fate, R2 = STAYS, start[node + 1] - start[node]
        for index in range(count):
            pivot = met[index]
            R12, shared[pivot] = shared[pivot], 0
            if fate == STAYS:
                R1, R2 = size[pivot] - R12, R2 - R12
                fate = decide(keys[pivot], keys[me], R1, R12, R2)
                cluster[node] = pivot if fate == JOINS else me
                if fate != STAYS and keys[pivot] < unsure:
                    unsure = NONE

        horizon[node] = unsure
        if fate == STAYS:
            cluster[node], size[me] = me, R2
        if fate == STAYS or unsure != NONE:
            for edge in range(start[node], start[node + 1]):
                if fate == STAYS and owner[right[edge]] < 0:
                    owner[right[edge]] = me
                if unsure != NONE:
                    doubt[right[edge]] = min(doubt[right[edge]], keys[me])


class Owners(NamedTuple):
    """What is known of each right node of a graph. Pivots are keys, or NONE."""

    pivot: Array
    size: Array  #: How many right nodes that pivot owns.
    doubt: Array  #: The key of the node's first neighbour whose fate is a guess, or NONE.


class Walked(NamedTuple):
    owners: Owners
    cluster: Array  #: For each left node, the key of the pivot it joined, or its own.
    horizon: Array  #: For each left node, the key from which its walk is a guess, or NONE.


def walk(edges: Graph, known: Owners | None = None, exact_to: int = NONE) -> Walked:
    """Run the sequential algorithm over ``edges``, after what other left nodes did.

    Left nodes with keys up to ``exact_to`` trust the known owners whatever the doubts.
    """
    count, rights = edges.left_count, edges.size - edges.left_count
    keys, place = edges.keys[:count], np.arange(count, dtype=np.int32)
    owner, doubt = np.full(rights, -1, np.int32), np.full(rights, NONE)
    size = np.zeros(count, np.int64)
    if known is not None:
        owned = known.pivot != NONE
        keys, code = factorize(np.concatenate([keys, known.pivot[owned]]))
        place, owner[owned], doubt[:] = code[:count], code[count:], known.doubt
        size = np.zeros(len(keys), np.int64)
        size[code[count:]] = known.size[owned]
    cluster, horizon = np.empty(count, np.int32), np.empty(count, np.int64)
    right = edges.right - count
    _walk(edges.start, right, keys, place, exact_to, size, owner, doubt, cluster, horizon)
    owners = Owners(np.append(keys, NONE)[owner], np.append(size, 0)[owner], doubt)
    return Walked(owners, keys[cluster], horizon)


def pivot(graph: Graph) -> Array:
    """The labelling that PivotBiCluster gives a graph whose left nodes are in key order."""
    walked = walk(graph.edges())
    label = find(graph.keys[: graph.left_count], np.append(walked.cluster, walked.owners.pivot))
    return np.where(label < 0, np.arange(graph.size, dtype=np.int32), label)
