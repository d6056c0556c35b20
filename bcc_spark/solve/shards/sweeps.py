"""Sweeps over the whole graph. Half of the nodes move at a time, while the others are held still.

With two sides, a half is a side, and its nodes cannot get in each other's way. In one table it is
drawn by lot. A half-sweep has three steps: add up the clusters, tell the neighbours, move.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.dataflow.plans import Plan
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.building import LEFT, RIGHT, forbidding
from bcc_spark.solve.kernel.moves import Clusters, Sweep, sweep
from bcc_spark.solve.shards.census import (
    ClusterMass,
    MirroredLabels,
    NeighbourCluster,
    added_up,
    ask_totals,
    local_clusters,
    report_bonus,
)
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.mirrors.moves import moved, send_strongest
from bcc_spark.solve.shards.sharded_graph import BORDER, GRAPH, ShardedGraph, needs


class Movers(NamedTuple):
    """The ``ClusterMass`` of the own nodes that are about to move, with two sides."""

    label: Array
    left: Array
    right: Array


class Half(NamedTuple):
    """One half of a sweep, in which the nodes of one side move."""

    side: int
    how: Sweep | None  #: None only measures.
    salt: int
    is_tied: bool = False  #: Nodes with a must-link stay where they are.
    is_measured: bool = False  #: Reports give the loss before it. A plan has one such at most.


def halves(sweeps: Sequence[Sweep], salt: int) -> list[Half]:
    """Split each sweep into its two halves."""
    return [
        Half(side, how, salt + number)
        for number, how in enumerate(sweeps)
        for side in (LEFT, RIGHT)
    ]


@needs()
def _ask(part: Part) -> None:
    ask_totals(part, part.shard.receive(Labels).label)


@needs(BORDER)
def _tell(side: int, part: Part) -> None:
    totals = part.shard.answers(ClusterMass)
    part.tell(NeighbourCluster.of(totals), 1 - side)
    part.mirrors.tell_all(MirroredLabels(totals.label))
    send_strongest(part, NeighbourCluster.of(totals), side)
    if not part.one_table:
        movers = Movers(totals.label, totals.left, totals.right)
        part.shard.keep(take(movers, part.on(side)[: part.size]))


def _seen_clusters(part: Part, side: int) -> tuple[Clusters, Array]:
    """Build the clusters that the moving nodes see.

    The halo of the moving side plays no part, so it is left out, and its labels mean nothing.
    """
    label, left, right = map(
        np.append, part.shard.receive(Movers), part.shard.receive(NeighbourCluster)
    )
    no_sources = np.zeros((len(label), 0), np.int64)
    clusters, labels = local_clusters(
        NeighbourCluster(label, left, right, no_sources), spare=part.size
    )
    movers = np.flatnonzero(part.on(side)[: 0 if part.one_table else part.size])
    cluster = np.zeros(len(part.side), np.int32)
    cluster[movers], cluster[part.incoming(1 - side)] = np.split(clusters.label, [len(movers)])
    return clusters._replace(label=cluster), labels


@needs(GRAPH)
def _move(half: Half, unit: int, is_last: bool, part: Part) -> None:
    """Move each node of this half to its best cluster."""
    clusters, labels = _seen_clusters(part, half.side)
    graph = part.graph
    movable = part.on(half.side)[: part.size]
    if graph.one_table:
        movable = hash_longs(graph.keys, half.salt) & 1 == half.side
    if half.is_tied:
        movable = movable & (part.marks.group == 0)
    if half.is_measured:
        report_bonus(part, labels[clusters.label], half.side)
    if half.how is not None:
        # Uniqueness is left to the blocks: two nodes may join a cluster at once.
        free = forbidding(graph).without_limits()
        salt = 2 * half.salt + half.side
        has_list = ~part.is_mirrored[: part.size]
        sweep(free, clusters, [half.how], np.array([unit]), salt, movable=movable & has_list)
    label = np.append(labels, part.fresh_labels())[clusters.label[: part.size]]
    nodes = part.mirrors.at_home
    if len(nodes) and half.how and not half.how.settling:
        label[nodes] = np.where(movable[nodes], moved(part, label), label[nodes])
    if is_last:
        part.shard.keep(Labels(label))
    else:
        ask_totals(part, label)


def sweep_plan(graph: ShardedGraph, labels: Plan, schedule: Sequence[Half]) -> Plan:
    """Plan the ``Labels`` after these half-sweeps."""
    plan = graph.run(_ask, labels)
    unit = graph.edge_weight // max(1, graph.edges)
    for number, half in enumerate(schedule):
        is_last = number == len(schedule) - 1
        added = added_up(graph, plan, half.is_measured)
        told = graph.run(partial(_tell, half.side), added)
        plan = graph.run(partial(_move, half, unit, is_last), told)
    return plan
