"""Half-sweeps: every node of one side moves to its best cluster at once.

With the other side fixed, the moves are independent, so without noise they never raise the cost.
In a cluster, a node gains the weight of its pairs with the other side's members. Alone it gains 0.
"""

import numpy as np

from bcc_spark.kernel.graph import Graph
from bcc_spark.kernel.hashing import hash_long
from bcc_spark.kernel.jit import Array, Cores, jit

_LEVELS = 1024
#: Quantiles of the Gumbel distribution in 64ths: integers, so that every machine draws alike.
_GUMBEL = np.round(-64 * np.log(-np.log((np.arange(_LEVELS) + 0.5) / _LEVELS))).astype(np.int64)
_MIX = np.uint64(0xD6E8FEB86659FD93)
_UNSEEN = -(2**63)
_PAIRS_PER_THREAD = 25_000


@jit
def move(
    start: Array,
    neighbour: Array,
    bonus: Array,
    keys: Array,
    label: Array,
    crowd: Array,
    miss: int,
    unit: Array,
    heat: int,
    salt: int,
    sticky: bool,
    first: int,
    last: int,
    total: Array,
    met: Array,
) -> None:
    """Move the nodes ``first:last``. ``crowd`` counts each cluster's members on the fixed side.

    Gains get Gumbel noise of scale ``heat / 64`` times the node's ``unit``. Ties go by hash, or, if
    ``sticky``, to the node's own cluster. ``total`` and ``met`` are from ``scratch``.
    """
    for node in range(first, last):
        count = 0
        for pair in range(start[node], start[node + 1]):
            cluster = label[neighbour[pair]]
            if total[cluster] == _UNSEEN:
                total[cluster], met[count] = -miss * crowd[cluster], cluster
                count += 1
            total[cluster] += bonus[pair]

        dice = np.uint64(hash_long(keys[node], salt))
        scale = (unit[node] * heat) >> 12
        reach = scale * _GUMBEL[-1]
        best, best_draw = node, dice >> np.uint64(1)
        best_gain = scale * _GUMBEL[dice >> np.uint64(54)]
        if sticky and crowd[label[node]] == 0:
            best_draw = ~np.uint64(0)
        for index in range(count):
            cluster = met[index]
            gain, total[cluster] = total[cluster], _UNSEEN
            if gain + reach < best_gain:
                continue
            mixed = (dice ^ np.uint64(keys[cluster])) * _MIX
            mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIX
            gain += scale * _GUMBEL[mixed >> np.uint64(54)]
            draw = ~np.uint64(0) if sticky and cluster == label[node] else mixed >> np.uint64(1)
            if gain > best_gain or (gain == best_gain and draw > best_draw):
                best, best_gain, best_draw = cluster, gain, draw
        label[node] = best


def scratch(size: int) -> tuple[Array, Array]:
    return np.full(size, _UNSEEN, np.int64), np.empty(size, np.int32)


@jit
def _rename(label: Array, first: int, last: int, name: Array, crowd: Array) -> None:
    """Name each cluster after its first member in ``first:last``, and count those members.

    That leaves every node of the other side its own index as the name for being alone.
    """
    for node in range(len(label)):
        name[node], crowd[node] = -1, 0
    for node in range(first, last):
        if name[label[node]] < 0:
            name[label[node]] = node
        crowd[name[label[node]]] += 1
    for node in range(len(label)):
        label[node] = node if name[label[node]] < 0 else name[label[node]]


class Sweeper:
    """Runs sweeps on one graph. Each call draws new random numbers, from the nodes' keys alone."""

    def __init__(self, graph: Graph, unit: Array, salt: int, cores: Cores) -> None:
        self.graph, self._unit, self._salt, self._cores = graph, unit, salt, cores
        threads = max(1, min(cores.count, len(graph.left) // _PAIRS_PER_THREAD))
        self._scratch = [scratch(graph.size) for _ in range(threads)]
        self._name, self._crowd = np.empty((2, graph.size), np.int32)
        start = graph.adjacency[0]
        work = start + 3 * np.arange(len(start))
        self._sides = [
            np.searchsorted(work, np.linspace(work[first], work[last], threads + 1)).tolist()
            for first, last in ((0, graph.left_count), (graph.left_count, graph.size))
        ]

    def half(self, label: Array, side: int, heat: float, density: float, sticky: bool) -> None:
        """Move one side. ``density`` scales what a cluster charges for its size."""
        graph, cuts, fixed = self.graph, self._sides[side], self._sides[1 - side]
        _rename(label, fixed[0], fixed[-1], self._name, self._crowd)
        self._salt += 1
        state = *graph.adjacency, graph.keys, label, self._crowd, int(graph.miss * density)
        dice = self._unit, int(heat * 64), self._salt, sticky
        self._cores.map(
            lambda part: move(*state, *dice, cuts[part], cuts[part + 1], *self._scratch[part]),
            range(len(self._scratch)),
        )

    def sweep(
        self, label: Array, heat: float = 0, density: float = 1, sticky: bool = False
    ) -> None:
        for side in (0, 1):
            self.half(label, side, heat, density, sticky)
