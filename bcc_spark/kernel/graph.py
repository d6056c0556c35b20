"""A bipartite graph in arrays, and the cost in fixed point.

A listed pair has the *weight* ``score - threshold``, and is an edge if that is positive. An
unlisted pair has the weight ``-miss``. The *value* of a cluster is the weight of all its pairs, and

    cost = 2 * (the weight of all edges - the value of all clusters)

A *labelling* gives each node the index of one member of its cluster.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcc_spark.kernel.arrays import (
    bucket,
    components,
    factorize,
    min_by,
    offsets,
    ranks,
    spans,
    sum_by,
)
from bcc_spark.kernel.jit import Array, jit


@dataclass(frozen=True)
class Graph:
    """Left nodes come first. Pairs are distinct and ordered by their left node."""

    keys: Array
    left_count: int
    left: Array
    right: Array
    weight: Array
    miss: int

    @property
    def size(self) -> int:
        return len(self.keys)

    @cached_property
    def start(self) -> Array:
        """Left node ``v`` has the pairs ``start[v]:start[v + 1]``."""
        return offsets(self.left, self.left_count)

    @cached_property
    def adjacency(self) -> tuple[Array, Array, Array]:
        """CSR arrays over both sides: offsets, neighbours, and ``weight + miss``."""
        order, start = bucket(self.right - self.left_count, self.size - self.left_count)
        bonus = self.weight + self.miss
        return (
            np.concatenate([self.start[:-1], start + len(self.left)]),
            np.concatenate([self.right, self.left[order]]),
            np.concatenate([bonus, bonus[order]]),
        )

    @cached_property
    def component(self) -> Array:
        """The connected components of the edges, as a labelling."""
        edges = self.edges()
        return components(self.size, edges.left, edges.right)

    def where(self, kept: Array) -> "Graph":
        """The same nodes with only the pairs that the mask keeps."""
        if kept.all():
            return self
        pairs = self.left[kept], self.right[kept], self.weight[kept]
        return Graph(self.keys, self.left_count, *pairs, self.miss)

    def edges(self) -> "Graph":
        return self.where(self.weight > 0)

    def separated(self) -> "Graph":
        """Without the listed pairs between components, which no good cluster contains."""
        graph = self.where(self.component[self.left] == self.component[self.right])
        graph.__dict__["component"] = self.component
        return graph

    def induced(self, nodes: Array) -> "Graph":
        """The subgraph on ``nodes`` (left ones first), numbered in that order."""
        number = np.full(self.size, -1, np.int32)
        number[nodes] = np.arange(len(nodes), dtype=np.int32)
        lefts = nodes[nodes < self.left_count].astype(np.int64)
        room = int((self.start[lefts + 1] - self.start[lefts]).sum())
        left, right = np.empty((2, room), np.int32)
        weight = np.empty(room, np.int64)
        used = _gather(self.start, self.right, self.weight, lefts, number, left, right, weight)
        pairs = left[:used], right[:used], weight[:used]
        return Graph(self.keys[nodes], len(lefts), *pairs, self.miss)

    def piece(self, nodes: Array) -> "Graph":
        """``induced`` for ascending nodes that no pair leaves, in time linear in their pairs."""
        lefts = nodes[nodes < self.left_count]
        left, pair = spans(self.start[lefts], self.start[lefts + 1] - self.start[lefts])
        right = np.searchsorted(nodes, self.right[pair])
        pairs = left.astype(np.int32), right.astype(np.int32), self.weight[pair]
        return Graph(self.keys[nodes], len(lefts), *pairs, self.miss)

    def values(self, label: Array) -> Array:
        """The value of each cluster, at the index of its label."""
        lefts = np.bincount(label[: self.left_count], minlength=self.size)
        rights = np.bincount(label[self.left_count :], minlength=self.size)
        value: Array = -self.miss * lefts * rights
        _add_inside(self.left, self.right, self.weight, self.miss, label, value)
        return value

    def loss(self, label: Array) -> int:
        """Half the cost, in fixed point."""
        return int(self.weight.clip(0).sum() - self.values(label).sum())

    def losses(self, label: Array, part: Array) -> Array:
        """``loss`` for each part of a labelling that cuts neither an edge nor a cluster."""
        edges = sum_by(part[self.left], self.weight.clip(0), self.size)
        loss: Array = edges - sum_by(part, self.values(label), self.size)
        return loss

    def connected(self, label: Array) -> Array:
        """Split each cluster into the parts that its edges connect, which never costs more."""
        return self.where((self.weight > 0) & (label[self.left] == label[self.right])).component


@jit
def _gather(
    start: Array,
    right: Array,
    weight: Array,
    lefts: Array,
    number: Array,
    new_left: Array,
    new_right: Array,
    new_weight: Array,
) -> int:
    used = 0
    for index in range(len(lefts)):
        for pair in range(start[lefts[index]], start[lefts[index] + 1]):
            other = number[right[pair]]
            if other >= 0:
                new_left[used], new_right[used], new_weight[used] = index, other, weight[pair]
                used += 1
    return used


@jit
def _add_inside(
    left: Array, right: Array, weight: Array, miss: int, label: Array, value: Array
) -> None:
    for pair in range(len(left)):
        if label[left[pair]] == label[right[pair]]:
            value[label[left[pair]]] += weight[pair] + miss


def labelling(names: Array) -> Array:
    """Turn any integer names of the nodes' clusters into a labelling."""
    distinct, code = factorize(names)
    label: Array = min_by(code, np.arange(len(names), dtype=np.int32), len(distinct))[code]
    return label


def distinct_pairs(left: Array, right: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Order pairs of node numbers, and keep the highest weight of a repeated pair."""
    packed = left.astype(np.int64) << 32 | right
    if len(weight) and weight.min() < weight.max():
        order = np.argsort(packed)
        packed, weight = packed[order], weight[order]
    else:
        packed.sort()
    first = np.ones(len(packed), bool)
    first[1:] = packed[1:] != packed[:-1]
    if not first.all():
        packed, weight = packed[first], np.maximum.reduceat(weight, np.flatnonzero(first))
    return (packed >> 32).astype(np.int32), packed.astype(np.int32), np.array(weight, np.int64)


def from_codes(
    left_keys: Array, right_keys: Array, left: Array, right: Array, weight: Array, miss: int
) -> tuple[Graph, Array]:
    """Build a graph, each side in key order, from pairs of positions in the two key arrays.

    Also returns, for each node of the graph, its position in its key array.
    """
    left_order, right_order = np.argsort(left_keys), np.argsort(right_keys)
    keys = np.concatenate([left_keys[left_order], right_keys[right_order]])
    numbers = ranks(left_order)[left], (ranks(right_order) + len(left_keys))[right]
    graph = Graph(keys, len(left_keys), *distinct_pairs(*numbers, weight), miss)
    return graph, np.concatenate([left_order, right_order])


def from_keys(
    pairs: Array, miss: int, more_left: Array | None = None, more_right: Array | None = None
) -> Graph:
    """Build a graph, each side in key order, from rows of left key, right key and weight."""
    (left_keys, left), (right_keys, right) = (
        factorize(keys if more is None else np.concatenate([keys, more]))
        for keys, more in ((pairs[:, 0], more_left), (pairs[:, 1], more_right))
    )
    numbers = left[: len(pairs)], right[: len(pairs)] + len(left_keys)
    keys = np.concatenate([left_keys, right_keys])
    return Graph(keys, len(left_keys), *distinct_pairs(*numbers, pairs[:, 2]), miss)
