"""A shard's part of the graph, which stays where it is, and how neighbours hear of its nodes.

A shard has the adjacency lists of the nodes whose home it is. Their neighbours in other shards are
its *halo*. Two shards see the pairs between them from both ends, so they agree on the nodes that
one tells the other about, and on their order. A message therefore needs no address.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.kernel.building import RIGHT, masses
from bcc_spark.kernel.graph import NO_RULES, Graph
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


class Entries(NamedTuple):
    neighbour: Array
    bonus: Array
    rule: Array


class HaloNodes(NamedTuple):
    """In order of shard, side and key."""

    key: Array
    side: Array


class Border(NamedTuple):
    """Own nodes that are in another shard's halo, in order of that shard."""

    shard: Array
    node: Array


class Labels(NamedTuple):
    """For each own node, a number that the members of its cluster share."""

    label: Array


GRAPH = OwnNodes, Entries, HaloNodes, Border


class Part:
    """Nodes are numbered as in ``graph``: the shard's own, and then its halo."""

    def __init__(self, shard: Shard, miss: int, one_table: bool) -> None:
        self.shard, self.own = shard, shard.receive(OwnNodes)
        entries, halo = shard.receive(Entries), shard.receive(HaloNodes)
        start = np.zeros(len(self.own.key) + 1, np.int32)
        np.cumsum(self.own.degree, out=start[1:])
        is_uniform = len(entries.bonus) and entries.bonus.min() == entries.bonus.max()
        self.graph = Graph(
            keys=self.own.key,
            start=start,
            neighbour=entries.neighbour.astype(np.int32),
            bonus=entries.bonus[: 1 if is_uniform else None].copy(),
            rule=entries.rule.astype(np.int8) if entries.rule.any() else NO_RULES,
            mass=masses(self.own.side, one_table),
            sources=self.own.sources,
            miss=miss,
            one_table=one_table,
        )
        self.size, self.words = self.graph.size, self.own.sources.shape[1]
        self.keys = np.append(self.own.key, halo.key)
        self.side = np.append(self.own.side, halo.side)

    def on(self, side: int | None) -> Array:
        """A mask of all nodes of a side. In one table, every node is on both."""
        return (
            np.full(len(self.side), True)
            if side is None or self.graph.one_table
            else self.side == side
        )

    def outgoing(self, side: int | None) -> Border:
        """The own nodes of a side, once for each shard that knows them, this one included."""
        border, number = self.shard.receive(Border), self.shard.number
        at, is_on = np.searchsorted(border.shard, number), self.on(side)
        node = np.concatenate([border.node[:at], np.arange(self.size), border.node[at:]])
        to = np.concatenate([border.shard[:at], np.full(self.size, number), border.shard[at:]])
        kept = is_on[node]
        return Border(to[kept], node[kept])

    def incoming(self, side: int | None) -> Array:
        """The nodes of a side, in the order in which news of them arrives."""
        at = self.size + np.searchsorted(self.shard.home(self.keys[self.size :]), self.shard.number)
        nodes = np.r_[self.size : at, : self.size, at : len(self.keys)]
        order: Array = nodes[self.on(side)[nodes]]
        return order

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
