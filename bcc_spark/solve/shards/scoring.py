"""Scoring a sharded clustering, and making its tables. ``solve.kernel.scoring`` does the sums."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import encode
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard
from bcc_spark.core.jit import Array
from bcc_spark.core.weights import Weights
from bcc_spark.problem.columns import INSIDE, MARGIN
from bcc_spark.solve.kernel import scoring
from bcc_spark.solve.shards import census
from bcc_spark.solve.shards.graph import Labels, Part, Terms
from bcc_spark.solve.shards.loading import IDS
from bcc_spark.solve.shards.mirrors import moves as mirrored
from bcc_spark.solve.shards.sharded_graph import BORDER, GRAPH, ShardedGraph, needs
from bcc_spark.solve.tables import ClusterRows, margin_column, result_tables


class Summed(NamedTuple):
    """The cluster of each row of ``ClusterSums``."""

    label: Array


class LeastKey(NamedTuple):
    """The least key of a node's cluster, which names it."""

    key: Array


class ClusterIds(NamedTuple):
    """The final cluster id of each own node."""

    cluster_id: Array


class Margins(NamedTuple):
    """The margin of each own node, as a loss."""

    loss: Array


class EdgesInside(NamedTuple):
    """The edges that each own node has inside its cluster."""

    edges: Array


class _MirrorCounts(NamedTuple):
    inside: Array
    cut: Array


def _tell_mirrored(part: Part) -> None:
    part.mirrors.tell_all(census.MirroredLabels(part.shard.receive(Labels).label))


@needs(BORDER)
def _tell(part: Part) -> None:
    census.tell_labels(part)
    if mirrors := part.mirrors:
        known = census.labels_for_mirrors(part, part.shard.receive(Labels).label)
        tally = scoring.tally_from_left(mirrors.graph, known)
        part.shard.report(tally.totals)
        mirrors.send_home(_MirrorCounts(tally.inside, tally.cut))


@needs(GRAPH)
def _sum(part: Part) -> None:
    """Sum up this shard's members of each cluster, and send the sums to its home."""
    shard = part.shard
    label = census.hear_labels(part)
    tally = scoring.tally_from_left(part.graph, label)
    labels, cluster = encode(label[: part.size])
    pieces = part.mirrors.collect(_MirrorCounts)
    nodes = part.mirrors.at_home
    tally.inside[nodes], tally.cut[nodes] = pieces.inside.sum(axis=0), pieces.cut.sum(axis=0)
    sums = scoring.sum_clusters(part.graph, tally, cluster, len(labels), part.marks.is_capped > 0)
    shard.report(tally.totals)
    shard.ask(Summed(labels), sums, to=census.home_of(labels, shard.count), asker=cluster)


def _merge(terms: Terms, shard: Shard) -> None:
    """Add up each cluster at its home, and reply with its least key, which names it."""
    labels, cluster = encode(shard.receive(Summed).label)
    sums, best = scoring.merge_sums(shard.receive(scoring.ClusterSums), cluster, len(labels))
    shard.report(scoring.census(sums, terms.one_table, terms.caps))
    shard.reply(Summed, LeastKey(sums.least_key[cluster]))
    # A cluster's row goes to the home of its representative, where that one's id is.
    shard.send(ClusterRows.of(sums), to=shard.senders(Summed)[best])


@needs()
def _name(part: Part) -> None:
    part.shard.keep(ClusterIds(part.shard.answers(LeastKey).key))
    part.shard.forward(ClusterRows)


def _with_mirrored(graph: ShardedGraph, labels: Saved) -> list[Plan]:
    told = [graph.run(_tell_mirrored, labels(Labels))] if len(graph.mirrored.key) else []
    return [labels(Labels), *told]


def score(graph: ShardedGraph, labels: Saved) -> tuple[Saved, scoring.Score]:
    """Score a clustering. The saved output has ``ClusterIds`` and ``ClusterRows``."""
    given = _with_mirrored(graph, labels)
    merged = Run(partial(_merge, graph.terms), graph.run(_sum, graph.run(_tell, *given)))
    saved = graph.runner.save("score", graph.run(_name, merged))
    pairs = saved.reports(scoring.PairTotals)
    clusters = saved.reports(scoring.ClusterTotals)
    return saved, scoring.Score.of(pairs, clusters, graph.terms.miss)


def _ask_totals(part: Part) -> None:
    census.ask_totals(part, part.shard.receive(Labels).label, marked=np.zeros(part.size, bool))


def _tell_totals(part: Part) -> None:
    seen = census.NeighbourCluster.of(part.shard.answers(census.ClusterMass))
    part.tell(seen)
    mirrored.send_all(part, seen)


def _margins(part: Part) -> None:
    seen = part.hear(census.NeighbourCluster)
    margin = scoring.margins(part.graph.with_caps(part.terms.caps), census.local_clusters(seen)[0])
    margin[part.mirrors.at_home] = mirrored.mirrored_margins(part, seen)
    part.shard.keep(Margins(margin))


def margins(graph: ShardedGraph, labels: Saved) -> Plan:
    """Plan each node's margin: by how much its best move would raise the loss."""
    asked = graph.run(_ask_totals, labels(Labels))
    added = census.added_up(graph, asked)
    return graph.run(_margins, mirrored.weighed(graph, graph.run(_tell_totals, added)))


def _tell_all_labels(part: Part) -> None:
    labels = part.shard.receive(Labels)
    part.tell(labels)
    if mirrors := part.mirrors:
        tally = scoring.tally(mirrors.graph, census.labels_for_mirrors(part, labels.label))
        mirrors.send_home(EdgesInside(tally.inside))


def _count_inside(part: Part) -> None:
    inside = scoring.tally(part.graph, part.hear(Labels).label).inside
    inside[part.mirrors.at_home] = part.mirrors.collect(EdgesInside).edges.sum(axis=0)
    part.shard.keep(EdgesInside(inside))


def edges_inside(graph: ShardedGraph, labels: Saved) -> Plan:
    """Plan every node's edges inside its cluster. ``score`` knows them only for left nodes."""
    return graph.run(_count_inside, graph.run(_tell_all_labels, *_with_mirrored(graph, labels)))


class TableLayout(NamedTuple):
    """Which columns the result's tables have."""

    schemas: list[pa.Schema]  #: Of each side's ids.
    weights: Weights | None  #: Given if there are margins.
    has_inside: bool


def shard_tables(layout: TableLayout, shard: Shard) -> dict[str, pa.Table]:
    """Make one shard's rows of the result's tables."""
    nodes = [shard.receive_table(name, schema) for name, schema in zip(IDS, layout.schemas)]
    more = {INSIDE: pa.array(shard.receive(EdgesInside).edges)} if layout.has_inside else {}
    if layout.weights:
        more[MARGIN] = margin_column(shard.receive(Margins).loss, layout.weights)
    return result_tables(
        nodes, shard.receive(ClusterIds).cluster_id, shard.receive(ClusterRows), more
    )
