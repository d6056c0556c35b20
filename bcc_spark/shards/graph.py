"""A shard's part of the graph, which stays where it is, and how neighbours hear of its nodes.

A shard has the adjacency lists of the nodes whose home it is. Their neighbours in other shards are
its *halo*. Two shards see the pairs between them from both ends, so they agree on the nodes that
one tells the other about, and on their order. A message therefore needs no address.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bcc_spark.kernel.building import RIGHT, masses
from bcc_spark.kernel.graph import Graph
from bcc_spark.kernel.jit import Array
from bcc_spark.shards.engine import Engine, Plan, Run, Saved
from bcc_spark.shards.shard import Records, Shard, take


class OwnNodes(NamedTuple):
    key: Array
    side: Array
    degree: Array
    group: Array  #: See ``Rules.group``; 0 without a must-link.
    is_capped: Array
    sources: Array


class Neighbours(NamedTuple):
    """This and the next two are the fields of ``Graph``, which may differ in length."""

    neighbour: Array


class Bonuses(NamedTuple):
    bonus: Array


class EntryRules(NamedTuple):
    rule: Array


class HaloNodes(NamedTuple):
    """In order of shard, side and key."""

    key: Array
    side: Array


class Border(NamedTuple):
    """For each shard in turn, the own nodes that it knows. This shard knows them all."""

    node: Array


class BorderSizes(NamedTuple):
    """For each shard, how many nodes of each side it has in ``Border``."""

    left: Array
    right: Array


class Outgoing(NamedTuple):
    shard: Array
    node: Array


class Labels(NamedTuple):
    """For each own node, a number that the members of its cluster share."""

    label: Array


GRAPH = OwnNodes, Neighbours, Bonuses, EntryRules, HaloNodes, Border, BorderSizes


class Part:
    """Nodes are numbered as in ``graph``: the shard's own, and then its halo."""

    def __init__(self, shard: Shard, miss: int, one_table: bool) -> None:
        self.shard, self.own = shard, shard.receive(OwnNodes)
        halo = shard.receive(HaloNodes)
        start = np.zeros(len(self.own.key) + 1, np.int32)
        np.cumsum(self.own.degree, out=start[1:])
        self.graph = Graph(
            keys=self.own.key,
            start=start,
            neighbour=shard.receive_column(Neighbours, np.int32),
            bonus=shard.receive(Bonuses).bonus,
            rule=shard.receive(EntryRules).rule.astype(np.int8),
            mass=masses(self.own.side, one_table),
            sources=self.own.sources,
            miss=miss,
            one_table=one_table,
        )
        self.size, self.words = self.graph.size, self.own.sources.shape[1]
        self.keys = np.append(self.own.key, halo.key)
        self.side = np.concatenate([self.own.side, halo.side], dtype=np.int8)

    def on(self, side: int | None) -> Array:
        """A mask of all nodes of a side. In one table, every node is on both."""
        return (
            np.full(len(self.side), True)
            if side is None or self.graph.one_table
            else self.side == side
        )

    def outgoing(self, side: int | None) -> Outgoing:
        """The own nodes of a side, once for each shard that knows them, this one included."""
        node, sizes = self.shard.receive_column(Border, np.int32), self.shard.receive(BorderSizes)
        counts = sizes.left + sizes.right
        if side is not None and not self.graph.one_table:
            is_right = node >= np.count_nonzero(self.own.side != RIGHT)
            node, counts = node[is_right if side == RIGHT else ~is_right], sizes[side]
        return Outgoing(np.repeat(np.arange(self.shard.count, dtype=np.int32), counts), node)

    def incoming(self, side: int | None) -> Array:
        """The nodes of a side, in the order in which news of them arrives."""
        home: Callable[[Any], Any] = self.shard.home
        at = bisect_left(self.keys, self.shard.number, lo=self.size, key=home)
        nodes = np.flatnonzero(self.on(side))
        own_end, earlier_end = np.searchsorted(nodes, [self.size, at])
        return np.concatenate([nodes[own_end:earlier_end], nodes[:own_end], nodes[earlier_end:]])

    def tell(self, values: Records, side: int | None = None) -> None:
        """Send a record of each own node of a side to the shards that know the node."""
        border = self.outgoing(side)
        self.shard.send(take(values, border.node), to=border.shard)

    def hear(self, kind: type[Records], side: int | None = None) -> Records:
        """What was told, for all nodes. Those of the other side get zeros."""
        told, nodes = self.shard.receive(kind, self.words), self.incoming(side)
        fields = [np.zeros((len(self.keys), *field.shape[1:]), np.int64) for field in told]
        for field, values in zip(fields, told):
            field[nodes] = values
        return kind(*fields)

    def fresh_labels(self) -> Array:
        """For each own node, a label that no other node has."""
        return -1 - self.shard.number - self.shard.count * np.arange(self.size)

    def pairs_once(self) -> tuple[Array, Array]:
        """The entries by which the shards together list each pair once, and their own nodes."""
        node = self.graph.nodes_of_entries()
        if self.graph.one_table:
            entries = np.flatnonzero(self.keys[node] < self.keys[self.graph.neighbour])
        else:
            entries = np.flatnonzero(self.side[node] != RIGHT)
        return entries, node[entries]


def _on_part(step: Callable[[Part], None], miss: int, one_table: bool, shard: Shard) -> None:
    if (part := Part(shard, miss, one_table)).size:
        step(part)


@dataclass(frozen=True)
class ShardedGraph:
    """What the driver knows of it."""

    engine: Engine
    saved: Saved
    miss: int
    one_table: bool
    pairs: int
    edges: int
    edge_weight: int
    block_pairs: int  #: About this many fit a task.

    def run(self, step: Callable[[Part], None], *inputs: Plan) -> Run:
        """A step that sees its shard's part of the graph."""
        resident = self.saved(*GRAPH)._replace(is_resident=True)
        return Run(partial(_on_part, step, self.miss, self.one_table), resident, *inputs)

    @property
    def blocks(self) -> int:
        return min(self.engine.shards, -(-max(1, self.pairs) // self.block_pairs))
