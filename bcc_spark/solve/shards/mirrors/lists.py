"""The pieces of *mirrored* nodes' lists that lie in one shard.

A mirrored node has an empty list at its home. Each of its entries lies at the home of the
neighbour, so every shard has a *mirror* of it, with an even share of its list. Every shard also has
it in its halo. What depends on the whole list is worked out for each mirror, and combined at home.
"""

from typing import Any, NamedTuple

import numpy as np

from bcc_spark.core.dataflow.shard import Records, Shard, take
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.building import masses
from bcc_spark.solve.kernel.graph import Graph


class Mirrored(NamedTuple):
    """All mirrored nodes, in key order."""

    key: Array
    side: Array


class MirrorNodes(NamedTuple):
    """The mirrors in one shard."""

    key: Array
    side: Array
    number: Array  #: Among all nodes that the shard knows.
    degree: Array


class MirrorEntries(NamedTuple):
    """One shard's shares of the lists of the mirrored nodes."""

    neighbour: Array  #: An own node.
    bonus: Array
    rule: Array


class Mirrors:
    """One shard's mirrors. ``graph`` numbers them first, and the shard's own nodes after them."""

    def __init__(
        self,
        shard: Shard,
        nodes: MirrorNodes,
        entries: MirrorEntries,
        own_size: int,
        miss: int,
        one_table: bool,
    ) -> None:
        self._shard, self._own_size, self.nodes, self.entries = shard, own_size, nodes, entries
        self.graph = Graph(
            keys=nodes.key,
            start=np.append(0, nodes.degree.cumsum()).astype(np.int32),
            neighbour=(len(nodes.key) + entries.neighbour).astype(np.int32),
            bonus=entries.bonus,
            rule=entries.rule.astype(np.int8),
            mass=masses(nodes.side, one_table),
            sources=np.zeros((len(nodes.key), 0), np.int64),
            miss=miss,
            one_table=one_table,
        )
        #: The numbers of the mirrored nodes whose home is here.
        self.at_home = nodes.number[nodes.number < own_size]

    def __len__(self) -> int:
        return len(self.nodes.key)

    def without(self, is_dropped: Array) -> "Mirrors":
        """Drop pairs as ``Graph.without`` does, given a mask of all nodes that the shard knows."""
        mirror = self.graph.nodes_of_entries()
        stays = ~(is_dropped[self.nodes.number][mirror] | is_dropped[self.entries.neighbour])
        nodes = self.nodes._replace(degree=np.bincount(mirror[stays], minlength=len(self)))
        entries = take(self.entries, stays)
        graph = self.graph
        return Mirrors(self._shard, nodes, entries, self._own_size, graph.miss, graph.one_table)

    def before(self, of_own_nodes: Array, mirrors: Array | int = 0) -> Array:
        """Values for the nodes of ``graph``, from those of the mirrors and of the own nodes."""
        return np.append(np.broadcast_to(mirrors, len(self)), of_own_nodes[: self._own_size])

    def tell_all(self, values: tuple[Any, ...]) -> None:
        """Given a record of each own node, send those of the mirrored ones to every shard.

        They arrive in key order, and so there is one for each mirror.
        """
        shards = np.arange(self._shard.count)
        told = take(values, np.tile(self.at_home, len(shards)))
        self._shard.send(told, to=np.repeat(shards, len(self.at_home)))

    def send_home(self, values: tuple[Any, ...]) -> None:
        """Send a record of each mirror to its node's home."""
        self._shard.send(values, to=self._shard.home(self.nodes.key))

    def collect(self, kind: type[Records]) -> Records:
        """Return what was sent home.

        Each field has a row for each sender, and follows ``at_home``.
        """
        shape = (-1, len(self.at_home)) if len(self.at_home) else (1, 0)
        return kind(*(field.reshape(shape) for field in self._shard.receive(kind)))
