"""Local search on one graph: annealing, moves of whole clusters, and crossover.

Nothing here lets one connected component influence another: random numbers come from node keys,
scales from the component, and choices between labellings are made part by part.
"""

import numpy as np

from bcc_spark.kernel.arrays import components, sum_by
from bcc_spark.kernel.graph import Graph, labelling
from bcc_spark.kernel.hashing import hash_longs
from bcc_spark.kernel.jit import Array, Cores
from bcc_spark.kernel.moves import Sweeper

_SETTLING_SWEEPS = 8


def crossover(graph: Graph, held: Array, offered: Array, margin: Array | int = 0) -> Array:
    """The better of two labellings in each part of their overlay; never worse than either.

    A part is a smallest set of nodes that is a union of clusters in both. ``offered`` wins a part
    if its value is higher by more than ``margin`` (given per node, and summed over the part).
    """
    nodes = np.arange(graph.size, dtype=np.int32)
    part = components(graph.size, np.tile(nodes, 2), np.concatenate([held, offered]))
    lead = sum_by(part, graph.values(offered) - graph.values(held) - margin, graph.size)
    return np.where(lead[part] > 0, offered, held)


class Search:
    """The moves of the search, on a graph in which every node has an edge."""

    def __init__(self, graph: Graph, stream: int, cores: Cores) -> None:
        self.graph, self._salt, self._kicks = graph, stream << 32, 0
        self._edges, part = graph.edges(), graph.component
        home = part[self._edges.left]
        self._part_nodes = np.bincount(part)[part]
        self._part_edges = np.bincount(home)[part]
        mean_weight = sum_by(home, self._edges.weight, graph.size)[part] // self._part_edges
        self._sweeper = Sweeper(graph, mean_weight, self._salt, cores)

    def anneal(self, start: Array, sweeps: int, heat: float, density: float) -> Array:
        """Cool from ``heat`` while the charge for size rises from ``density`` to its true value.

        The discount lets large clusters form, which single moves at the full price cannot.
        """
        label = start.copy()
        for step in range(sweeps):
            rest = 1 - step / sweeps
            self._sweeper.sweep(label, heat * rest, 1 - (1 - density) * max(0, 1.5 * rest - 0.5))
        self._sweeper.sweep(label)
        return label

    def drift(self, start: Array, sweeps: int) -> Array:
        """Sweeps without noise. Ties go by hash, which crosses plateaus."""
        label = start.copy()
        for _ in range(sweeps):
            self._sweeper.sweep(label)
        return label

    def settle(self, start: Array) -> Array:
        """Move only nodes that gain by it, until none does."""
        label = start.copy()
        for _ in range(_SETTLING_SWEEPS):
            before = label.copy()
            self._sweeper.sweep(label, sticky=True)
            if np.array_equal(before, label):
                break
        return label

    def kick(self, start: Array) -> Array:
        """Regrow, dissolve or merge some clusters, repair, and keep what turned out better.

        Successive calls cycle through the moves, the side that repairs first, and the number of
        clusters hit: hits that touch are judged together, so dense graphs need few at a time.
        """
        step, self._kicks = self._kicks, self._kicks + 1
        side, share = (step + step // 4) % 2, (1 / 64, 1 / 8, 1 / 512)[step // 8 % 3]
        hits = np.maximum(1.5, share * self._part_nodes**2 / (2 * self._part_edges))
        if step % 4 < 2:
            label = self._regrow(start, hits, side)
        else:
            label = self._dissolve(start, hits) if step % 4 == 2 else self._merge(start, hits)
        for half in range(8):
            self._sweeper.half(label, (side + half) % 2, 0, 0.8 if half < 2 else 1, sticky=True)
        return crossover(self.graph, start, label)

    def _draw(self) -> Array:
        """A fresh number in [0, 1) for each node."""
        self._salt -= 1
        draws: Array = (hash_longs(self.graph.keys, self._salt) & 0xFFFFFFFF) / 2**32
        return draws

    def _regrow(self, label: Array, hits: Array, side: int) -> Array:
        """Nodes of ``side``, drawn by degree, start new clusters with all their neighbours."""
        edges, size = self._edges, self.graph.size
        centre, rim = (edges.right, edges.left) if side else (edges.left, edges.right)
        picked = self._draw() < hits * np.bincount(centre, minlength=size) / self._part_edges
        spokes = picked[centre]
        names = np.where(picked, np.arange(size), label + size)
        np.minimum.at(names, rim[spokes], centre[spokes])
        return labelling(names)

    def _dissolve(self, label: Array, hits: Array) -> Array:
        """Clusters, drawn by size, fall apart."""
        size = self.graph.size
        picked = self._draw() < hits * np.bincount(label, minlength=size) / self._part_nodes
        return np.where(picked[label], np.arange(size, dtype=np.int32), label)

    def _merge(self, label: Array, hits: Array) -> Array:
        """The clusters at the two ends of random cut edges unite."""
        edges, draw = self._edges, self._draw()
        cut = label[edges.left] != label[edges.right]
        left, right = edges.left[cut], edges.right[cut]
        home = self.graph.component[left]
        picked = (draw[left] + draw[right]) % 1 < hits[left] / np.bincount(home)[home]
        united: Array = components(self.graph.size, label[left[picked]], label[right[picked]])
        return united[label]
