"""A graph in arrays, for every variant of the problem, and its cost in fixed point.

A listed pair has the *weight* ``score - threshold``, and is an *edge* if that is positive. An
unlisted pair has the weight ``-miss``. The *value* of a cluster is the weight of all its pairs, and

    loss = cost / 2 = the weight of all edges - the value of all clusters

Unlisted pairs are never written out. A listed pair is stored with its *bonus* over an unlisted one,
``weight + miss``, and the pairs between two nodes are counted from their *masses*: (1, 0) for a
left node, (0, 1) for a right one, (1, 1) for a node of one table. A group of nodes is a node whose
masses are the sums, so that the same code moves single nodes and whole clusters.

A *labelling* gives each node the number of its cluster, below the number of nodes.
"""

from typing import Any, NamedTuple

import numpy as np

from bcc_spark.core.arrays import encode, flatten, ints, min_by, sum_by, unite
from bcc_spark.core.caps import TOGETHER, Caps
from bcc_spark.core.jit import AHEAD, Array, inline, jit, prefetch

#: The bonus of a pair that may not share a cluster. No sum of real bonuses makes up for it.
FORBIDDEN = -(2**62)
#: Marks a sum that has no term yet.
UNSEEN = -(2**63)
ANY_MASS = 2**62
NO_RULES = np.empty(0, np.int8)


class Graph(NamedTuple):
    """Adjacency lists: node ``v`` has the *entries* ``start[v]:start[v + 1]``.

    Each pair has an entry at both its ends. In a shard, neighbours numbered ``size`` and above
    belong to other shards, and have no list here.
    """

    keys: Array
    start: Array
    neighbour: Array
    bonus: Array  #: For each entry; or a single one for all, which saves most of the memory.
    rule: Array  #: For each entry TOGETHER, APART or 0; or empty.
    mass: Array  #: Two columns.
    sources: Array  #: Rows of bits. Nodes that share a bit may not share a cluster.
    miss: int
    one_table: bool
    #: No cluster's two masses may add up to more. See ``with_caps``.
    most_mass: int = ANY_MASS

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def degree(self) -> Array:
        return np.diff(self.start)

    @property
    def is_left(self) -> Array:
        """True for all nodes of one table."""
        return self.mass[:, 0] > 0

    def singletons(self) -> Array:
        """Return the labelling in which each node is alone."""
        return np.arange(self.size, dtype=np.int32)

    def tied_nodes(self) -> Array:
        """List the nodes with must-links in order, each once for every one that it has."""
        return np.searchsorted(self.start, np.flatnonzero(self.rule == TOGETHER), side="right") - 1

    def nodes_of_entries(self) -> Array:
        return np.repeat(self.singletons(), self.degree)

    def weights(self) -> Array:
        """Give each entry its weight. This holds only in graphs of single nodes."""
        return np.broadcast_to(self.bonus - self.miss, len(self.neighbour))

    def where(self, is_wanted: Array) -> "Graph":
        """Return the same nodes with only the entries that the mask keeps."""
        if is_wanted.all():
            return self
        before = np.zeros(len(is_wanted) + 1, np.int32)
        np.cumsum(is_wanted, out=before[1:])
        return self._replace(
            start=before[self.start],
            neighbour=self.neighbour[is_wanted],
            bonus=self.bonus if len(self.bonus) == 1 else self.bonus[is_wanted],
            rule=self.rule[is_wanted] if len(self.rule) else NO_RULES,
        )

    def edges(self) -> "Graph":
        return self if (self.bonus > self.miss).all() else self.where(self.weights() > 0)

    def edge_totals(self) -> tuple[Array, Array]:
        """Count each node's edges. Returns their number and their weight."""
        count = np.zeros(self.size, np.int32)
        weight = np.zeros(self.size, np.int64)
        _total_edges(self, count, weight)
        return count, weight

    def components(self, within: Array | None = None) -> Array:
        """Return the parts that edges and must-links connect, each labelled by its first node.

        With a labelling ``within``, this splits its clusters, which never costs more.
        """
        parent = self.singletons()
        _connect(self, parent[:0] if within is None else ints(within), parent)
        return parent

    def values(self, label: Array) -> Array:
        """Return the value of each cluster, at its label; about FORBIDDEN if it breaks a rule."""
        value = np.zeros(self.size, np.int64)
        _value(self, ints(label), np.zeros_like(self.mass), np.zeros_like(self.sources), value)
        return value

    def loss(self, label: Array) -> int:
        return int(self.edge_totals()[1].sum() // 2 - self.values(label).sum())

    def losses(self, label: Array, part: Array) -> Array:
        """Measure the loss in each part of a labelling that cuts neither an edge nor a cluster."""
        edges = sum_by(part, self.edge_totals()[1], self.size) // 2
        loss: Array = edges - part_values(self, label, part)
        return loss

    def subgraph(self, nodes: Array, part: Array, number: Array | None = None) -> "Graph":
        """Make the graph on ``nodes``, which are whole parts, without the pairs between parts.

        ``number`` gives each of the nodes its position among them, if the caller has that.
        """
        if number is None:
            number = np.empty(self.size, np.int32)
            number[nodes] = np.arange(len(nodes), dtype=np.int32)
        room = int((self.start[nodes + 1] - self.start[nodes]).sum())
        taken = self._replace(
            keys=self.keys[nodes],
            start=np.zeros(len(nodes) + 1, np.int32),
            neighbour=np.empty(room, np.int32),
            bonus=self.bonus if len(self.bonus) == 1 else np.empty(room, np.int64),
            rule=np.empty(room if len(self.rule) else 0, np.int8),
            mass=self.mass.take(nodes, axis=0),
            sources=self.sources.take(nodes, axis=0),
        )
        _gather(self, ints(nodes), ints(part), number, taken)
        return taken.trimmed()

    def without(self, is_dropped: Array) -> "Graph":
        """Return the same nodes, without the pairs of those in the mask."""
        return self.where(
            ~(np.repeat(is_dropped[: self.size], self.degree) | is_dropped[self.neighbour])
        )

    @property
    def has_limits(self) -> bool:
        """Whether a rule limits a cluster's size, or its nodes of one source."""
        return self.sources.shape[1] > 0 or self.most_mass < ANY_MASS

    def with_caps(self, caps: Caps) -> "Graph":
        return self._replace(most_mass=caps.most_mass(self.one_table) or ANY_MASS)

    def without_limits(self) -> "Graph":
        return self._replace(sources=self.sources[:, :0].copy(), most_mass=ANY_MASS)

    def trimmed(self) -> "Graph":
        """Cut off the unused room at the end of the entries."""
        used = self.start[-1]
        bonus = self.bonus if len(self.bonus) == 1 else self.bonus[:used]
        return self._replace(neighbour=self.neighbour[:used], bonus=bonus, rule=self.rule[:used])


@inline
def bonus_at(bonus: Array, entry: Any) -> Any:
    return bonus[entry] if len(bonus) > 1 else bonus[0]


@inline
def pairs_between(left: Any, right: Any, other_left: Any, other_right: Any, one_table: bool) -> Any:
    """Return the pairs, listed or not, between two groups with these masses."""
    return (np.int64(left) * other_right + np.int64(right) * other_left) >> np.int64(one_table)


def pairs_within(mass: Array, one_table: bool) -> Array:
    """Return the pairs, listed or not, inside groups with these masses."""
    left = mass[:, 0].astype(np.int64)
    right = mass[:, 1]
    pairs: Array = left * (left - 1) // 2 if one_table else left * right
    return pairs


@inline
def _most_pairs(miss: int) -> int:
    """Give the most pairs worth counting.

    That keeps a product in 64 bits, and still beats any bonus.
    """
    return 2**61 // max(miss, 1)


@jit
def _weight(graph: Graph, node: int, entry: int) -> Any:
    mass, other = graph.mass, graph.neighbour[entry]
    pairs = pairs_between(
        mass[node, 0], mass[node, 1], mass[other, 0], mass[other, 1], graph.one_table
    )
    return bonus_at(graph.bonus, entry) - graph.miss * min(pairs, _most_pairs(graph.miss))


@jit
def _has_groups(graph: Graph) -> bool:
    for node in range(len(graph.keys)):
        if graph.mass[node, 0] + graph.mass[node, 1] > 1 + graph.one_table:
            return True
    return False


@jit
def _total_edges(graph: Graph, count: Array, total: Array) -> None:
    start = graph.start
    bonus = graph.bonus
    has_groups = _has_groups(graph)
    for node in range(len(count)):
        for entry in range(start[node], start[node + 1]):
            weight = bonus_at(bonus, entry) - graph.miss
            if has_groups:
                weight = _weight(graph, node, entry)
            count[node] += weight > 0
            total[node] += max(weight, 0)


@jit
def _connect(graph: Graph, label: Array, parent: Array) -> None:
    start, neighbour, bonus, rule = graph.start, graph.neighbour, graph.bonus, graph.rule
    has_groups = _has_groups(graph)
    for node in range(len(parent)):
        for entry in range(start[node], start[node + 1]):
            other = neighbour[entry]
            prefetch(parent, neighbour[min(entry + AHEAD, len(neighbour) - 1)])
            if other < node and (not len(label) or label[other] == label[node]):
                is_edge = bonus_at(bonus, entry) > graph.miss
                if is_edge and has_groups:
                    is_edge = _weight(graph, node, entry) > 0
                if is_edge or (len(rule) and rule[entry] == TOGETHER):
                    unite(parent, np.int32(node), other)
    flatten(parent)


@jit
def _value(graph: Graph, label: Array, held: Array, sources: Array, value: Array) -> None:
    """Compute the values.

    Nodes enter their clusters one by one, and each adds its pairs with those before it.
    """
    start, neighbour, bonus, mass = graph.start, graph.neighbour, graph.bonus, graph.mass
    most_pairs = _most_pairs(graph.miss)
    for node in range(len(label)):
        cluster = label[node]
        total = value[cluster]
        for entry in range(np.uint32(start[node]), np.uint32(start[node + 1])):
            other = np.uint32(neighbour[entry])
            if other < node:
                total = max(total + bonus_at(bonus, entry) * (label[other] == cluster), FORBIDDEN)
        for word in range(sources.shape[1]):
            total = FORBIDDEN if sources[cluster, word] & graph.sources[node, word] else total
            sources[cluster, word] |= graph.sources[node, word]
        left, right = mass[node, 0], mass[node, 1]
        before = np.int64(held[cluster, 0]) + held[cluster, 1]
        total = FORBIDDEN if before and before + left + right > graph.most_mass else total
        pairs = pairs_between(left, right, held[cluster, 0], held[cluster, 1], graph.one_table)
        value[cluster] = max(total - graph.miss * min(pairs, most_pairs), FORBIDDEN)
        held[cluster, 0] += left
        held[cluster, 1] += right


@jit
def _gather(graph: Graph, nodes: Array, part: Array, number: Array, taken: Graph) -> None:
    """Copy the lists of these nodes into a new graph, with only the entries within their part."""
    start, neighbour, used = graph.start, graph.neighbour, 0
    for index in range(len(nodes)):
        # Three fetches depend on one another, so each is asked for at its own distance.
        prefetch(start, nodes[min(index + AHEAD, len(nodes) - 1)])
        prefetch(neighbour, start[nodes[min(index + AHEAD // 2, len(nodes) - 1)]])
        node = nodes[min(index + AHEAD // 4, len(nodes) - 1)]
        for entry in range(start[node], min(start[node + 1], start[node] + AHEAD)):
            prefetch(number, neighbour[entry])
            prefetch(part, neighbour[entry])
        node = nodes[index]
        for entry in range(start[node], start[node + 1]):
            other = neighbour[entry]
            taken.neighbour[used] = number[other]
            if len(graph.bonus) > 1:
                taken.bonus[used] = graph.bonus[entry]
            if len(graph.rule):
                taken.rule[used] = graph.rule[entry]
            used += part[other] == part[node]
        taken.start[index + 1] = used


def part_values(graph: Graph, label: Array, part: Array) -> Array:
    """Return the value of the clusters in each part of a labelling that cuts none of them."""
    part_of_cluster = np.zeros(graph.size, np.int32)
    part_of_cluster[label] = part
    return sum_by(part_of_cluster, graph.values(label), graph.size)


def first_members(label: Array, values: Array | None = None) -> Array:
    """Give each node the first node of its cluster; or the least of ``values`` in it."""
    values = np.arange(len(label), dtype=np.int32) if values is None else values
    least: Array = min_by(label, values, len(label))[label]
    return least


def labelling(names: Array) -> Array:
    """Label each cluster by its first node, given any integer names of the clusters."""
    return first_members(encode(names)[1])


def renumbered(label: Array) -> tuple[Array, int]:
    """Number the clusters from 0, in the order of their labels. Returns also their count."""
    is_used = np.zeros(len(label), bool)
    is_used[label] = True
    return (np.cumsum(is_used, dtype=np.int32) - 1)[label], int(is_used.sum())
