"""Pairs that may be worth a question. Each asks whether a group of nodes is where it belongs.

The group is half of a cluster, a cluster beside another, or a single node. The most central nodes
speak for it and for the other, and the answer holds for both as wholes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, encode, encode_pairs, find, offsets, sum_by, union_by
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.solve.kernel.graph import Graph, labelling
from bcc_spark.solve.kernel.refine import Effort, refine

#: A cluster falls into halves when each pair inside costs more, by these shares of a usual edge.
_SURCHARGES = (0.04, 0.15, 0.4, 0.8)


class Candidates(NamedTuple):
    """Decisions of a result that may be wrong, each as the pair to ask about."""

    mover: Array  #: A node of the group.
    other: Array  #: A node of the group that it would leave, or join.
    level: Array  #: The labelling in which it is a group; see ``levels_of``.
    stake: Array  #: The pairs that the answer mends, if the result is wrong here.
    support: Array  #: The mean weight with which their listed ones speak for the result.


def levels_of(graph: Graph, label: Array, usual_edge: float) -> Array:
    """Cut the clusters into ever finer labellings, down to single nodes.

    The first has the *pieces*: what the listed pairs hold together. Most clusters are one piece,
    but matched records are also joined as wholes; see ``match.wholes``.
    """
    levels = [label]
    nodes = graph.singletons()
    for share in (0, *_SURCHARGES):
        inside = graph.subgraph(nodes, levels[-1], nodes)
        dearer = inside._replace(miss=graph.miss + round(share * usual_edge))
        earlier = None if share else label
        levels.append(labelling(refine(dearer, levels[-1], Effort(), Cores(), earlier)))
    return np.array([*levels[1:], nodes])


class _GroupLink(NamedTuple):
    """The pairs between two groups: all, the listed ones, and the weight of those."""

    pairs: Array
    listed: Array
    weight: Array  #: Of the listed ones.

    def value(self, miss: int) -> Array:
        """Compute by how much joining the two groups would lower the loss."""
        return np.asarray(self.weight - float(miss) * (self.pairs - self.listed))


class _Groups:
    """The groups of one labelling. Each is named by one of its nodes."""

    def __init__(self, graph: Graph, label: Array) -> None:
        self._graph = graph
        self.label = label
        self._node = graph.nodes_of_entries()
        self.mass = sum_by(label, graph.mass, graph.size)
        self.size = np.bincount(label)[label]
        is_inside = label[self._node] == label[graph.neighbour]
        node = self._node[is_inside]
        weight = graph.weights()[is_inside]
        #: The link of each node with the rest of its group; and its value, the node's *hold*.
        self.inner = _GroupLink(
            self.pairs(graph.mass, self.mass[label] - graph.mass),
            np.bincount(node, minlength=graph.size),
            sum_by(node, weight, graph.size),
        )
        self.hold = self.inner.value(graph.miss).astype(np.int64)

    def pairs(self, mass: Array, other: Array) -> Array:
        """Count the pairs between groups with these masses."""
        across = (mass.astype(np.int64) * other[:, ::-1]).sum(axis=1)
        return np.asarray(across // 2 if self._graph.one_table else across)

    def _totals(self, ours: Array, one: Array, other: Array) -> tuple[Array, Array]:
        """Count and weigh the entries from ``one``, as ``ours`` names their nodes, to the group
        ``other``.
        """
        graph = self._graph
        wanted, code = encode(one.astype(np.int64) << 32 | other)
        at = find(wanted, ours.astype(np.int64) << 32 | self.label[graph.neighbour])
        at, weight = at[at >= 0], graph.weights()[at >= 0]
        return np.bincount(at, minlength=len(wanted))[code], sum_by(at, weight, len(wanted))[code]

    def link(self, one: Array, other: Array) -> _GroupLink:
        """Describe the pairs between each two of these groups."""
        pairs = self.pairs(self.mass[one], self.mass[other])
        return _GroupLink(pairs, *self._totals(self.label[self._node], one, other))

    @cached_property
    def _centres(self) -> list[Array]:
        """The best held node of each group, for each side.

        A group that lacks the side has a node of the other.
        """
        graph = self._graph
        return [
            best_by(self.label, graph.size, -graph.mass[:, side], -self.hold, graph.keys)
            for side in (0, 1)
        ]

    def centre_of(self, group: Array, facing: Array) -> Array:
        """Return each group's centre.

        With two sides, it is on the side that the ``facing`` nodes are not on.
        """
        left, right = (centre[group] for centre in self._centres)
        return np.where(self._graph.is_left[facing], right, left)

    def centres(self, one: Array, other: Array) -> tuple[Array, Array]:
        """Choose a node of each of two groups.

        With two sides, they are the left and the right one that are held best.
        """
        left, right = self._centres

        def hold(lefts: Array, rights: Array) -> Array:
            has_both = (self.mass[lefts, 0] > 0) & (self.mass[rights, 1] > 0)
            weaker = np.minimum(self.hold[left[lefts]], self.hold[right[rights]])
            return np.where(has_both, weaker, -np.inf)

        turns = hold(other, one) > hold(one, other)
        return np.where(turns, right[one], left[one]), np.where(turns, left[other], right[other])

    @cached_property
    def _by_hold(self) -> tuple[Array, Array]:
        graph = self._graph
        return np.lexsort([graph.keys, -self.hold, self.label]), offsets(self.label, graph.size)

    def members(self, node: int) -> Array:
        """List the nodes of this node's group, the best held first."""
        order, start = self._by_hold
        group = self.label[node]
        return np.asarray(order[start[group] : start[group + 1]])

    def beside_the_largest(self, whole: Array, hold: Array) -> tuple[Array, Array]:
        """Pair each group with the largest within the same coarser ``whole``, if they have
        pairs.
        """
        group = np.flatnonzero(self.label == self._graph.singletons())
        order = -self.size[group], -hold[group], self._graph.keys[group]
        largest = group[best_by(whole[group], len(whole), *order)[whole[group]]]
        is_pair = (group != largest) & (self.pairs(self.mass[group], self.mass[largest]) > 0)
        return group[is_pair], largest[is_pair]


class CandidateFinder:
    """Finds the candidates of each kind in the clustering ``label``."""

    def __init__(self, graph: Graph, label: Array, usual_edge: float) -> None:
        self._graph = graph
        self._label = label
        levels = levels_of(graph, label, usual_edge)
        self.single_level = len(levels) - 1
        self._groups = [_Groups(graph, level) for level in levels]
        self._pieces = self._groups[0]
        self._node = graph.nodes_of_entries()
        self._cut = np.flatnonzero(label[self._node] != label[graph.neighbour])
        self._sources = union_by(levels[0], graph.sources, graph.size)

    def all(self) -> Candidates:
        """List the candidates of all kinds."""
        by_kind = [self._loose_pieces(), self._joins(), self._moves()]
        by_kind += map(self._halves, range(1, self.single_level + 1))
        return Candidates(*map(np.concatenate, zip(*by_kind)))

    def members(self, node: int, level: int) -> Array:
        """List the nodes of this node's group at that level, the most central first."""
        return self._groups[level].members(node)

    def groups(self, mover: int, other: int, level: int) -> tuple[Array, Array]:
        """Give the two groups that a candidate is about, each beginning with its node."""
        graph = self._graph
        ours = self.members(mover, level)
        theirs = self.members(other, 0)
        theirs = theirs[~np.isin(theirs, ours)]
        if graph.has_limits and self._label[mover] != self._label[other]:
            sources = (np.bitwise_or.reduce(graph.sources[group]) for group in (ours, theirs))
            mass = graph.mass[ours].sum() + graph.mass[theirs].sum()
            if np.bitwise_and(*sources).any() or mass > graph.most_mass:  # The two may swap.
                return np.array([mover]), np.array([other])
        return np.append(mover, ours[ours != mover]), np.append(other, theirs[theirs != other])

    def _loose_pieces(self) -> Candidates:
        """List the pieces that might leave their cluster."""
        one, other = self._pieces.beside_the_largest(self._label, self._pieces.hold)
        link = self._pieces.link(one, other)
        ends = self._pieces.centres(one, other)
        support = link.weight / link.listed.clip(1)
        return Candidates(*ends, np.zeros_like(one), link.pairs, support)

    def _halves(self, level: int) -> Candidates:
        """List the groups of that level that might leave their piece."""
        groups, pieces = self._groups[level], self._pieces
        one, other = groups.beside_the_largest(pieces.label, pieces.hold)
        link = groups.link(one, other)
        ends = [*groups.centres(one, other)]
        support = link.weight / link.listed.clip(1)
        # A single node would leave all the others.
        is_single = groups.size[one] == 1
        alone = take(pieces.inner, ends[0])
        stake = np.where(is_single, alone.pairs, link.pairs)
        support = np.where(is_single, alone.weight / alone.listed.clip(1), support)
        return Candidates(ends[0], ends[1], np.full(len(one), level), stake, support)

    def _joins(self) -> Candidates:
        """List the pieces of different clusters that might belong together."""
        graph, pieces = self._graph, self._pieces
        one, other = (pieces.label[end[self._cut]] for end in (self._node, graph.neighbour))
        lead = pieces.size[other] - pieces.size[one]
        may_join = ~(self._sources[one] & self._sources[other]).any(axis=1)
        may_join &= (pieces.mass[one] + pieces.mass[other]).sum(axis=1) <= graph.most_mass
        rows = np.flatnonzero(may_join & ((lead > 0) | ((lead == 0) & (one < other))))
        rows = rows[encode_pairs(one[rows], other[rows])[0]]
        one, other = one[rows], other[rows]
        link = pieces.link(one, other)
        ends = [*pieces.centres(one, other)]
        support = -link.weight / link.listed
        # A stray pair says less about two large pieces than a pair for each node of the smaller.
        stake = link.pairs * (link.listed / pieces.size[one]).clip(max=1)
        return Candidates(ends[0], ends[1], np.zeros_like(one), stake, support)

    def _moves(self) -> Candidates:
        """List the nodes that might move to another piece, each by its best pair there.

        Under a rule, the two ends may swap.
        """
        graph, pieces, entry = self._graph, self._pieces, self._cut
        node = self._node[entry]
        weight = graph.weights()[entry]
        rows, move = encode_pairs(node, pieces.label[graph.neighbour[entry]])
        best = best_by(move, len(rows), -weight, graph.keys[graph.neighbour[entry]])
        mover, other = node[best], graph.neighbour[entry[best]]
        home, to = pieces.label[mover], pieces.label[other]
        pairs = pieces.inner.pairs[mover] + pieces.pairs(graph.mass[mover], pieces.mass[to])
        gained = sum_by(move, weight, len(rows))
        listed = np.bincount(move, minlength=len(rows))
        support = (pieces.inner.weight[mover] - gained) / np.maximum(
            pieces.inner.listed[mover], listed
        )

        # The other end would leave its piece for the mover, and those left behind might pair up.
        swaps = (graph.sources[mover] & self._sources[to]).any(axis=1)
        swaps |= (graph.mass[mover] + pieces.mass[to]).sum(axis=1) > graph.most_mass
        rows, link = encode_pairs(home, to)
        between = take(pieces.link(home[rows], to[rows]), link)
        lost = pieces.inner.weight[mover] + pieces.inner.weight[other]
        swap_support = (lost - np.maximum(between.weight, gained)) / between.listed
        # The question is about the piece in which most is at stake, and its centre speaks for it.
        leaves = (2 * pieces.inner.pairs[mover] > pairs) & (pieces.size[mover] > 2)
        centre = pieces.centre_of(np.where(leaves, home, to), facing=mover)
        return Candidates(
            mover,
            np.where(swaps | (centre == mover), other, centre),
            np.full(len(mover), self.single_level),
            pairs + swaps * pieces.inner.pairs[other],
            np.where(swaps, swap_support, support),
        )
