"""The pivot phase as one pass over the edges: PivotBiCluster, and QuickCluster for one table.

Ailon, Avigdor-Elgrabli and Liberty, "An Improved Algorithm for Bipartite Correlation Clustering".
Ailon, Charikar and Newman, "Aggregating Inconsistent Information: Ranking and Clustering".

A right node is *owned* by the first pivot adjacent to it. A left node's fate depends only on the
pivots before it, so it can group its edges by owner and *walk* those owners in order. If it acts
on none, it becomes a pivot. This walk, node by node in key order, is the sequential algorithm.

In one table each node is both a left and a right node, with an edge between the two. It acts on
the pivot that owns its right self, and on no other.

Above one batch some nodes are still *open*: their fate is a guess. A walk is then certain only up
to its *horizon*, the first open node that could yet take one of its right nodes.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import factorize, ints, longs, sort_few
from bcc_spark.core.hashing import SPARK_SEED, hash_long
from bcc_spark.core.jit import AHEAD, NONE, Array, jit, prefetch
from bcc_spark.solve.kernel.graph import Graph, bonus_at

STAYS, JOINS, ALONE = 0, 1, 2


class Edges(NamedTuple):
    """Left nodes in key order. Node ``v`` has edges to ``right[start[v]:start[v + 1]]``."""

    keys: Array
    start: Array
    right: Array
    own_right: Array  #: In one table, each node's right self, which is among its edges; else empty.


class Owners(NamedTuple):
    """What is known of each right node."""

    pivot: Array  #: The key of its owner, or NONE.
    size: Array  #: How many right nodes that pivot owns.
    first_open: Array  #: The key of its first open neighbour, or NONE.


class Claims(NamedTuple):
    """What the fates of all its neighbours say of each right node."""

    pivot: Array  #: The key of the first that is certain to be a pivot, or NONE.
    size: Array
    guess: Array  #: The key of the first that is open, and guessed to be a pivot; or NONE.
    guessed_size: Array
    first_open: Array


class Fates(NamedTuple):
    """What the walk found for each left node."""

    cluster: Array  #: The key of the pivot that it joined, or its own.
    size: Array  #: For a pivot, one more than the right nodes that it owns; else 0.
    horizon: Array  #: NONE if its fate is certain.


class _Walk(NamedTuple):
    """The state of a walk. Left nodes and earlier pivots are known by their rank in ``keys``."""

    keys: Array
    rank: Array  #: For each left node.
    owned: Array  #: For each rank, how many right nodes it owns; -1 unless it is a pivot.
    owner: Array  #: For each right node, or -1.
    first_open: Array  #: For each right node; empty if no node is open.
    cluster: Array
    horizon: Array


@jit
def decide(pivot_key: int, key: int, R1: int, R12: int, R2: int) -> int:
    """Apply the paper's rule: act with probability ``min(R12 / R2, 1)``; join if ``R12 >= R1``."""
    coin = (hash_long(key, hash_long(pivot_key, SPARK_SEED)) >> 33) & 0x7FFFFFFF
    if coin * R2 < R12 << 31:
        return JOINS if R12 >= R1 else ALONE
    return STAYS


@jit
def first_acted_on(key: int, pivots: Array, shared: Array, beyond: int) -> int:
    """Walk a stretch of one node's pivots, and return the position of the one it acts on, or -1.

    It has ``shared`` edges to what each of the pivots owns, and ``beyond`` edges that come later.
    """
    R2 = beyond + shared.sum()
    for index in range(len(pivots)):
        R2 -= shared[index]
        if decide(pivots[index], key, 0, shared[index], R2) != STAYS:
            return index
    return -1


@jit
def _walk(edges: Edges, state: _Walk, certain_to: int, shared: Array, met: Array) -> None:
    """Visit the left nodes in order, and decide each against the pivots that own its neighbours."""
    start, right = edges.start, edges.right
    keys, owned, owner, first_open = state.keys, state.owned, state.owner, state.first_open
    for node in range(len(start) - 1):
        me, count, horizon = state.rank[node], 0, NONE
        may_be_open = len(first_open) > 0 and keys[me] > certain_to
        for entry in range(start[node], start[node + 1]):
            prefetch(owner, right[min(entry + AHEAD, len(right) - 1)])
            coming = max(owner[right[min(entry + AHEAD // 2, len(right) - 1)]], 0)
            prefetch(shared, coming)
            prefetch(keys, coming)
            prefetch(owned, coming)
            pivot = owner[right[entry]]
            if 0 <= pivot < me:
                if shared[pivot] == 0:
                    met[count] = pivot
                    count += 1
                shared[pivot] += 1
            if may_be_open and (pivot < 0 or first_open[right[entry]] <= keys[pivot]):
                horizon = min(horizon, first_open[right[entry]])
        sort_few(met, count)

        fate, R2 = STAYS, start[node + 1] - start[node]
        for index in range(count):
            pivot = met[index]
            R12, shared[pivot] = shared[pivot], 0
            if fate == STAYS:
                R1, R2 = owned[pivot] - R12, R2 - R12
                if len(edges.own_right):
                    fate = JOINS if owner[edges.own_right[node]] == pivot else STAYS
                else:
                    fate = decide(keys[pivot], keys[me], R1, R12, R2)
                state.cluster[node] = pivot if fate == JOINS else me
                if fate != STAYS and keys[pivot] < horizon:
                    horizon = NONE

        if len(first_open):
            state.horizon[node] = horizon
        if fate == STAYS:
            state.cluster[node], owned[me] = me, R2
        if fate == STAYS or horizon != NONE:
            for entry in range(start[node], start[node + 1]):
                if fate == STAYS and not 0 <= owner[right[entry]] < me:
                    owner[right[entry]] = me
                if horizon != NONE:
                    first_open[right[entry]] = min(first_open[right[entry]], keys[me])


def _run(edges: Edges, state: _Walk, certain_to: int) -> None:
    edges = Edges(longs(edges.keys), ints(edges.start), ints(edges.right), ints(edges.own_right))
    shared, met = np.zeros((2, len(state.keys)), np.int32)
    _walk(edges, state, certain_to, shared, met)


def _walked(edges: Edges, known: Owners, certain_to: int) -> _Walk:
    """Set up a walk from the owners that are known, and run it."""
    count = len(edges.keys)
    is_owned = known.pivot != NONE
    keys, rank = factorize(np.concatenate([edges.keys, known.pivot[is_owned]]))
    state = _Walk(
        keys=keys,
        rank=rank[:count],
        owned=np.full(len(keys), -1),
        owner=np.full(len(known.pivot), -1, np.int32),
        first_open=longs(known.first_open),
        cluster=np.empty(count, np.int32),
        horizon=np.full(count, NONE),
    )
    state.owner[is_owned], state.owned[rank[count:]] = rank[count:], known.size[is_owned]
    state.owned[state.rank] = -1
    _run(edges, state, certain_to)
    return state


def _fates(state: _Walk) -> Fates:
    return Fates(state.keys[state.cluster], state.owned[state.rank] + 1, state.horizon)


def walk(edges: Edges, known: Owners, certain_to: int = NONE) -> Fates:
    """Run the sequential algorithm over ``edges``, after what other left nodes did.

    Left nodes with keys up to ``certain_to`` trust the known owners, open or not. A known owner
    yields to an earlier pivot. It overwrites ``known.first_open``.
    """
    return _fates(_walked(edges, known, certain_to))


def walk_and_own(edges: Edges, known: Owners) -> tuple[Fates, Owners]:
    """Walk, and give also the owners that the walk leaves."""
    state = _walked(edges, known, NONE)
    pivot = np.append(state.keys, NONE)[state.owner]
    size = np.append(state.owned, 0)[state.owner]
    return _fates(state), Owners(pivot, size, state.first_open)


@jit
def _claim(graph: Graph, keys: Array, size: Array, is_open: Array, claims: Claims) -> None:
    """Find, for each right node, its earliest certain pivot, guessed pivot and open neighbour."""
    for node in range(len(graph.keys)):
        first, last = graph.start[node], graph.start[node + 1]
        # In one table, the entry before the first stands for the node's edge to itself.
        for entry in range(first - graph.one_table, last if graph.mass[node, 1] else 0):
            other = node if entry < first else graph.neighbour[entry]
            if entry + AHEAD < len(graph.neighbour):
                coming = graph.neighbour[entry + AHEAD]
                prefetch(size, coming)
                prefetch(is_open, coming)
                prefetch(keys, coming)
            if entry < first or bonus_at(graph.bonus, entry) > graph.miss:
                if is_open[other]:
                    claims.first_open[node] = min(claims.first_open[node], keys[other])
                    if size[other] and keys[other] < claims.guess[node]:
                        claims.guess[node], claims.guessed_size[node] = keys[other], size[other] - 1
                elif size[other] and keys[other] < claims.pivot[node]:
                    claims.pivot[node], claims.size[node] = keys[other], size[other] - 1


def claims(graph: Graph, keys: Array, size: Array, is_open: Array) -> Claims:
    """Find what the fates of all their neighbours say of a shard's own right nodes."""
    pivot, guess, first_open = np.full((3, graph.size), NONE)
    owned, guessed_size = np.zeros((2, graph.size), np.int32)
    of_right_nodes = Claims(pivot, owned, guess, guessed_size, first_open)
    _claim(graph, longs(keys), ints(size), ints(is_open), of_right_nodes)
    return of_right_nodes


def left_edges(graph: Graph) -> Edges:
    """Return the edges of a graph's left nodes, which come first and in key order."""
    edges = graph.edges()
    count = int(graph.is_left.sum())
    start = edges.start[: count + 1]
    right = edges.neighbour[: start[-1]]
    right_selves = np.arange(count * graph.one_table, dtype=np.int32)
    if graph.one_table:
        right = np.insert(right, start[:-1], right_selves)
        start = start + np.arange(count + 1)
    return Edges(graph.keys[:count], start, right, right_selves)


def pivot(graph: Graph) -> Array:
    """Return the labelling of a whole graph. Each cluster is labelled by its pivot."""
    edges = left_edges(graph)
    nothing = np.empty(0, np.int64)
    count = len(edges.keys)
    label = graph.singletons()
    state = _Walk(
        keys=edges.keys,
        rank=label[:count].copy(),
        owned=np.full(count, -1),
        owner=np.full(graph.size, -1, np.int32),
        first_open=nothing,
        cluster=label[:count],
        horizon=nothing,
    )
    _run(edges, state, NONE)
    np.copyto(label[count:], state.owner[count:], where=state.owner[count:] >= 0)
    return label
