"""A shard's part of the graph, which stays where it is, and how neighbours hear of its nodes.

A shard has the adjacency lists of the nodes whose home it is. Their neighbours in other shards are
its *halo*. Two shards see the pairs between them from both ends, so they agree on the nodes that
one tells the other about, and on their order. A message therefore needs no address.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcc_spark.core.caps import Caps
from bcc_spark.core.dataflow.shard import Records, Shard, take
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.building import LEFT, RIGHT, masses
from bcc_spark.solve.kernel.graph import Graph
from bcc_spark.solve.shards.mirrors.lists import MirrorEntries, MirrorNodes, Mirrors

#: Pairs are handled a slice at a time, so that they need little memory beyond the lists.
_ENTRIES_AT_ONCE = 1 << 20


class Terms(NamedTuple):
    """What any step may need to know of the problem."""

    miss: int
    one_table: bool
    words: int  #: The width of ``sources``.
    block_pairs: int  #: About this many fit a task.
    caps: Caps = Caps()
    cuts_keys: bool = False  #: See ``Problem``.


class OwnNodes(NamedTuple):
    """The nodes whose home a shard is, in order of side and key."""

    key: Array
    sources: Array


class Degrees(NamedTuple):
    """The length of each own node's list."""

    degree: Array


class Marks(NamedTuple):
    """What the rules say of each own node."""

    group: Array  #: See ``Rules.group``; 0 without a must-link.
    is_overridden: Array
    is_capped: Array


class Neighbours(NamedTuple):
    """The adjacency lists.

    This and the next two are fields of ``Graph`` that may differ in length.
    """

    neighbour: Array


class Bonuses(NamedTuple):
    """The bonus of each entry, or a single one that all share."""

    bonus: Array


class EntryRules(NamedTuple):
    """The must-link or cannot-link of each entry, if there are any."""

    rule: Array


class HaloKeys(NamedTuple):
    """The keys of the halo, in order of shard, side and key."""

    key: Array


class HaloSizes(NamedTuple):
    """How many nodes of each side each shard has in the halo."""

    left: Array
    right: Array


class Border(NamedTuple):
    """The own nodes that each shard knows, shard by shard. This shard knows them all."""

    node: Array


class BorderSizes(HaloSizes):
    """How many nodes of each side each shard has in the ``Border``."""


class Outgoing(NamedTuple):
    """Own nodes, each with a shard that is to hear of it."""

    shard: Array
    node: Array


class PartPairs(NamedTuple):
    """Pairs, by the numbers of their nodes in a ``Part``."""

    node: Array
    other: Array
    bonus: Array
    rule: Array

    @classmethod
    def of(cls, graph: Graph, first: int, last: int) -> "PartPairs":
        """Take the pairs of the entries ``first:last``."""
        entries = len(graph.neighbour)
        rule = graph.rule if len(graph.rule) else np.zeros(1, np.int8)
        return cls(
            node=np.repeat(np.arange(graph.size), np.diff(graph.start.clip(first, last))),
            other=graph.neighbour[first:last],
            bonus=np.broadcast_to(graph.bonus, entries)[first:last],
            rule=np.broadcast_to(rule, entries)[first:last],
        )


class Labels(NamedTuple):
    """A number for each own node, which the members of its cluster share."""

    label: Array


class Size(NamedTuple):
    """The size of a shard's lists, or of its mirrors, as it reports them."""

    nodes: int  #: Those that have an entry.
    entries: int
    edges: int
    edge_weight: int
    longest_list: int
    repelling: int  #: Entries of pairs that score below the threshold.


class Hub(NamedTuple):
    """One of the few nodes or mirrors of a shard that have the most edges."""

    edges: int
    key: int
    side: int


LISTS = OwnNodes, Degrees, Marks, Neighbours, Bonuses, EntryRules, MirrorNodes, MirrorEntries
SURROUNDINGS = HaloKeys, HaloSizes, Border, BorderSizes


class Part:
    """One shard's part of the graph.

    Nodes are numbered as in ``graph``: the shard's own, and then its halo.
    """

    def __init__(self, shard: Shard, terms: Terms) -> None:
        self.shard = shard
        self.terms = terms
        self.miss = terms.miss
        self.one_table = terms.one_table
        self._border_sizes = shard.receive(BorderSizes)
        lefts, rights = (int(side[shard.number]) for side in self._border_sizes)
        self.size = lefts + rights
        # For each shard and side: how many of its nodes are known here, and the first one's number.
        self._counts = np.column_stack(shard.receive(HaloSizes))
        self._firsts = (self.size + self._counts.cumsum()).reshape(-1, 2) - self._counts
        sides = np.tile(np.array([LEFT, RIGHT], np.int8), len(self._counts))
        own_sides = np.repeat(sides[:2], [lefts, rights])
        self.side = np.append(own_sides, np.repeat(sides, self._counts.ravel()))
        self._counts[shard.number] = lefts, rights
        self._firsts[shard.number] = 0, lefts

    @cached_property
    def own_nodes(self) -> OwnNodes:
        return self.shard.receive(OwnNodes)

    @property
    def degree(self) -> Array:
        return self.shard.receive_column(Degrees, np.int32)

    @cached_property
    def marks(self) -> Marks:
        return self.shard.receive(Marks)

    @cached_property
    def mass(self) -> Array:
        return masses(self.side[: self.size], self.one_table)

    @cached_property
    def graph(self) -> Graph:
        """The lists of the own nodes. A step that only passes news on should not read them."""
        shard = self.shard
        start = np.zeros(self.size + 1, np.int32)
        np.cumsum(self.degree, out=start[1:])
        return Graph(
            keys=self.own_nodes.key,
            start=start,
            neighbour=shard.receive_column(Neighbours, np.int32),
            bonus=shard.receive(Bonuses).bonus,
            rule=shard.receive(EntryRules).rule.astype(np.int8),
            mass=self.mass,
            sources=self.own_nodes.sources,
            miss=self.miss,
            one_table=self.one_table,
        )

    @cached_property
    def keys(self) -> Array:
        """The keys of all nodes, own and halo."""
        senders = np.full(self.shard.count, self.size)
        keys = self.shard.receive_at(HaloKeys, senders, len(self.side), 0).key
        keys[: self.size] = self.own_nodes.key
        return keys

    @cached_property
    def mirrors(self) -> Mirrors:
        """The shard's pieces of the nodes that have too many pairs for one shard; usually none."""
        nodes = self.shard.receive(MirrorNodes)
        entries = self.shard.receive(MirrorEntries)
        return Mirrors(self.shard, nodes, entries, self.size, self.miss, self.one_table)

    @cached_property
    def is_mirrored(self) -> Array:
        """Whether each node, own or halo, is mirrored."""
        mask = np.zeros(len(self.side), bool)
        mask[self.shard.receive(MirrorNodes).number] = True
        return mask

    def on(self, side: int | None) -> Array:
        """Return a mask of all nodes of a side. In one table, every node is on both."""
        return (
            np.full(len(self.side), True) if side is None or self.one_table else self.side == side
        )

    def outgoing(self, side: int | None) -> Outgoing:
        """Return the own nodes of a side, once for each shard that knows them, this one
        included.
        """
        node = self.shard.receive_column(Border, np.int32)
        sizes = self._border_sizes
        counts = sizes.left + sizes.right
        if side is not None and not self.one_table:
            is_right = node >= self._firsts[self.shard.number, RIGHT]
            node, counts = node[is_right if side == RIGHT else ~is_right], sizes[side]
        return Outgoing(np.repeat(np.arange(self.shard.count, dtype=np.int32), counts), node)

    def _ranges(self, side: int | None) -> tuple[Array, Array]:
        """Return, for each shard, the first number and the count of its nodes of a side."""
        if side is None or self.one_table:
            return self._firsts[:, LEFT], self._counts.sum(axis=1)
        return self._firsts[:, side], self._counts[:, side]

    def incoming(self, side: int | None) -> Array:
        """Return the nodes of a side, in the order in which news of them arrives."""
        first, count = self._ranges(side)
        nodes = np.repeat((first - (count.cumsum() - count)).astype(np.int32), count)
        nodes += np.arange(len(nodes), dtype=np.int32)
        return nodes

    def tell(self, values: Records, side: int | None = None) -> None:
        """Send a record of each own node of a side to the shards that know the node."""
        border = self.outgoing(side)
        self.shard.send(values, to=border.shard, picked=border.node)

    def hear(self, kind: type[Records], side: int | None = None, dtype: type = np.int64) -> Records:
        """Receive what ``tell`` sent, as a record for each node.

        Those of the other side get zeros.
        """
        first_rows = self._ranges(side)[0]
        return self.shard.receive_at(kind, first_rows, len(self.side), self.terms.words, dtype)

    def fresh_labels(self) -> Array:
        """Make a label for each own node that no other node has."""
        return -1 - self.shard.number - self.shard.count * np.arange(self.size)

    def pairs_once(self) -> Iterator[PartPairs]:
        """Yield the pairs in slices.

        The shards together give each pair once, from its left or its earlier node.
        """
        end = int(self.graph.start[self._counts[self.shard.number, LEFT]])
        for first in range(0, end, _ENTRIES_AT_ONCE):
            yield self._forwards(
                PartPairs.of(self.graph, first, min(first + _ENTRIES_AT_ONCE, end))
            )
        if mirrors := self.mirrors:
            mirror = mirrors.graph.nodes_of_entries()
            pairs = PartPairs(mirrors.nodes.number[mirror], *mirrors.entries)
            yield self._forwards(take(pairs, mirrors.graph.is_left[mirror]))

    def _forwards(self, pairs: PartPairs) -> PartPairs:
        if not self.one_table:
            return pairs
        return take(pairs, self._rank(pairs.node) < self._rank(pairs.other))

    def _rank(self, nodes: Array) -> Array:
        """Give nodes of one table numbers that ascend with the key, as shards and their nodes
        do.
        """
        earlier = self._counts[: self.shard.number].sum()
        return np.where(
            (nodes >= self.size) & (nodes < self.size + earlier), nodes - len(self.side), nodes
        )
