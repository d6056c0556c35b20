"""Totals of clusters whose members are spread over shards. Each label has a home, which adds up."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import encode, sum_by, union_by
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.building import LEFT, RIGHT
from bcc_spark.solve.kernel.graph import pairs_within
from bcc_spark.solve.kernel.moves import Clusters
from bcc_spark.solve.kernel.scoring import tally
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.sharded_graph import BORDER, ShardedGraph, needs


class Share(NamedTuple):
    """One shard's members of a cluster."""

    label: Array
    left: Array
    right: Array
    volume: Array  #: About the pairs that they would bring to a block.
    marked: Array
    sources: Array


class ClusterMass(Share):
    """The totals of a whole cluster. It gets a new, small label, which is cheaper to send."""


class NeighbourCluster(NamedTuple):
    """What a neighbour needs of the ``ClusterMass`` of a node's cluster."""

    label: Array
    left: Array
    right: Array
    sources: Array

    @classmethod
    def of(cls, totals: ClusterMass) -> "NeighbourCluster":
        return cls(totals.label, totals.left, totals.right, totals.sources)


class Value(NamedTuple):
    """The two terms of the value of all clusters; see ``solve.kernel.graph``."""

    twice_bonus: int
    pairs_inside: int


class MirroredLoss(NamedTuple):
    """The loss and the edge weight on the listed pairs of mirrored nodes."""

    loss: int
    edge_weight: int


class MirroredLabels(NamedTuple):
    """The labels of the mirrored nodes, which every shard hears."""

    label: Array


class _RightLabels(NamedTuple):
    label: Array


def home_of(labels: Array, shards: int) -> Array:
    """Return the shard that adds up each of these clusters."""
    home: Array = (labels & 0x7FFFFFFF) % shards
    return home


@needs(BORDER)
def tell_labels(part: Part) -> None:
    """Tell each node's neighbours its label.

    Only those of right nodes travel, since each pair can be judged at its left node.
    """
    label = part.shard.receive(Labels).label
    part.tell(_RightLabels(label), RIGHT)
    part.mirrors.tell_all(MirroredLabels(label))
    if not part.one_table:
        part.shard.keep(Labels(label[part.on(LEFT)[: part.size]]))


def hear_labels(part: Part) -> Array:
    """Return the labels of the own nodes, their right neighbours and the mirrored nodes."""
    label = part.hear(_RightLabels, RIGHT).label
    lefts = part.shard.receive(Labels).label
    label[: len(lefts)] = lefts
    label[part.mirrors.nodes.number] = part.shard.receive(MirroredLabels).label
    return label


def volumes(part: Part) -> Array:
    """Estimate the pairs that each node brings to a block.

    A mirrored node's share of its pairs falls to its neighbours.
    """
    mirrors = part.mirrors
    neighbours = mirrors.entries.neighbour[np.repeat(mirrors.graph.is_left, mirrors.graph.degree)]
    taken_over = np.bincount(neighbours, minlength=part.size)
    if part.one_table:
        return (part.degree + taken_over) // 2 + 1
    return np.where(part.side[: part.size] == LEFT, part.degree, 1 + taken_over)


def ask_totals(
    part: Part, label: Array, weighed: bool = False, marked: Array | None = None
) -> None:
    """Send this shard's share of each cluster to the cluster's home, and ask for the total.

    ``marked`` is a count for each node. Sources are added up with it, and volumes if ``weighed``.
    """
    labels, cluster = encode(label)
    sources = np.zeros((part.size, 0), np.int64) if marked is None else part.own_nodes.sources
    mass = sum_by(cluster, part.mass, len(labels))
    zeros = np.zeros(len(labels), np.int8)
    share = Share(
        label=labels,
        left=mass[:, 0],
        right=mass[:, 1],
        volume=sum_by(cluster, volumes(part), len(labels)) if weighed else zeros,
        marked=zeros if marked is None else sum_by(cluster, marked.astype(np.int32), len(labels)),
        sources=union_by(cluster, sources, len(labels)),
    )
    part.shard.ask(share, to=home_of(labels, part.shard.count), asker=cluster)


def add_up(shard: Shard) -> tuple[ClusterMass, Array]:
    """Add the received shares up by label. Also return each share's row among the totals."""
    shares = shard.receive(Share)
    labels, cluster = encode(shares.label)
    sums = (sum_by(cluster, field, len(labels)) for field in shares[1:-1])
    left, right, volume, marked = sums
    sources = union_by(cluster, shares.sources, len(labels))
    return ClusterMass(labels, left, right, volume, marked, sources), cluster


def report_pairs_inside(shard: Shard, totals: ClusterMass, one_table: bool) -> None:
    pairs = pairs_within(np.column_stack([totals.left, totals.right]), one_table)
    shard.report(Value(twice_bonus=0, pairs_inside=int(pairs.sum())))


def labels_for_mirrors(part: Part, label: Array) -> Array:
    """Return labels in the order of ``Mirrors.graph``.

    The step before must have told all ``MirroredLabels``.
    """
    return part.mirrors.before(label, part.shard.receive(MirroredLabels).label)


def report_bonus(part: Part, label: Array, side: int) -> None:
    """Report the bonus of the listed pairs inside clusters, from which the loss follows.

    ``label`` must be known for all own nodes and for that side's neighbours, and the step before
    must have told all ``MirroredLabels``.
    """
    bonus = tally(part.graph, label, part.on(side)[: part.size]).totals.inside_bonus
    if mirrors := part.mirrors:
        known = labels_for_mirrors(part, label)
        bonus += tally(
            mirrors.graph, known, part.on(side)[mirrors.nodes.number]
        ).totals.inside_bonus
        both = tally(mirrors.graph, known).totals
        value = both.inside_bonus - part.miss * both.listed_inside
        part.shard.report(MirroredLoss(both.edge_weight - value, both.edge_weight))
    part.shard.report(Value(bonus * (1 if part.one_table else 2), pairs_inside=0))


def reported_loss(graph: ShardedGraph, *outputs: Saved) -> int:
    """Compute the loss from what some steps reported of the clusters' value."""
    values = [saved.total(Value) for saved in outputs]
    bonus = sum(value.twice_bonus for value in values) // 2
    return (
        graph.edge_weight - bonus + graph.terms.miss * sum(value.pairs_inside for value in values)
    )


class Measure(NamedTuple):
    """How good some labels are."""

    loss: int
    #: The loss for each unit of edge weight, which says how noisy the graph is. Mirrored nodes are
    #: left out, since even the best clustering may cut most of their edges.
    error_share: float

    @classmethod
    def of(cls, graph: ShardedGraph, saved: Saved) -> "Measure":
        loss = reported_loss(graph, saved)
        mirrored = saved.total(MirroredLoss)
        return cls(loss, (loss - mirrored.loss) / max(1, graph.edge_weight - mirrored.edge_weight))


def _answer_totals(one_table: bool, is_measured: bool, shard: Shard) -> None:
    totals, cluster = add_up(shard)
    small = np.arange(len(totals.label)) * shard.count + shard.number
    shard.reply(Share, take(totals._replace(label=small), cluster))
    if is_measured:
        report_pairs_inside(shard, totals, one_table)


def added_up(graph: ShardedGraph, asked: Plan, is_measured: bool = False) -> Plan:
    """Plan the ``ClusterMass`` answers to a step that called ``ask_totals``."""
    return Run(partial(_answer_totals, graph.terms.one_table, is_measured), asked)


def local_clusters(totals: NeighbourCluster, spare: int = 0) -> tuple[Clusters, Array]:
    """Turn each node's totals into the kernel's clusters, with ``spare`` empty ones.

    Also return the label of each cluster.
    """
    labels, cluster = encode(totals.label)
    mass = np.zeros((len(labels) + spare, 2), np.int32)
    sources = np.zeros((len(mass), totals.sources.shape[1]), np.int64)
    mass[cluster, 0] = totals.left
    mass[cluster, 1] = totals.right
    sources[cluster] = totals.sources
    return Clusters(cluster, mass, sources), labels
