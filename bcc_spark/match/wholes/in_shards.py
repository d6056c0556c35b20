"""The regrouping of matched records above one batch. ``merging`` describes it.

Only clusters with an edge between them can merge. So each component of those goes to one task, with
a sample of each cluster's records, and is searched there as one batch would search it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import encode, encode_pairs, find, lookup, sum_by
from bcc_spark.core.caps import APART, Caps
from bcc_spark.core.dataflow.making import SENT, posted_by
from bcc_spark.core.dataflow.plans import Posted, Run, Saved
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE
from bcc_spark.core.options import Options
from bcc_spark.core.progress import Progress
from bcc_spark.match.comparison import Comparer
from bcc_spark.match.matcher import PairScorer, Probabilities
from bcc_spark.match.records import KEY, NODE, RECORD, by_key, nodes_in, to_compare
from bcc_spark.match.survey import Survey
from bcc_spark.match.wholes.merging import (
    ClusterLinks,
    ClusterSample,
    Wholes,
    may_follow,
    originals,
    places_in_line,
)
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.shards import census, components
from bcc_spark.solve.shards.census import home_of
from bcc_spark.solve.shards.components import Adjacent, Merged
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.grouping import block_of
from bcc_spark.solve.shards.sharded_graph import GRAPH, ShardedGraph, needs

#: A component of more clusters is cut, and in another way in each of so many passes.
MOST_CLUSTERS, _MOST_PASSES = 1 << 16, 4


class _NodeOfRecord(NamedTuple):
    key: Array
    record: Array
    node: Array  #: The matcher's key.


class _OwnNode(NamedTuple):
    key: Array
    record: Array
    is_free: Array  #: It has an edge, and no rule.


class _Copy(NamedTuple):
    record: Array
    node: Array
    label: Array
    is_capped: Array


class _Original(NamedTuple):
    label: Array
    is_another: Array


class _Wish(NamedTuple):
    """One shard's nodes that stay in a cluster, and the copies that would follow into it."""

    label: Array
    staying: Array
    coming: Array


class _Room(NamedTuple):
    size: Array
    ahead: Array  #: The copies of earlier shards.


class _WantedRecord(NamedTuple):
    record: Array
    block: Array


class _Merges(NamedTuple):
    clusters: int


def _send_members(keys: Keys, shard: Shard, rows: pa.Table) -> None:
    for side in range(2 - keys.one_table):
        of_side, nodes = nodes_in(rows, side)
        key = keys.of(side, nodes)
        shard.send(
            _NodeOfRecord(key, of_side[RECORD].to_numpy(), of_side[NODE].to_numpy()),
            to=shard.home(key),
        )


@needs(GRAPH)
def _ask_original(part: Part) -> None:
    shard = part.shard
    marks = part.marks
    members = part.shard.receive(_NodeOfRecord)
    key, record, node = take(members, find(members.key, part.own_nodes.key))
    has_no_rule = (marks.is_overridden == 0) & (marks.group == 0)
    shard.keep(_OwnNode(key, record, (part.graph.edge_totals()[0] > 0) & has_no_rule))
    copy = _Copy(record, node, shard.receive(Labels).label, marks.is_capped)
    shard.ask(copy, to=shard.home(record), asker=np.arange(part.size))
    shard.forward(Labels)


def _answer_original(shard: Shard) -> None:
    shard.forward(_OwnNode, Labels)
    copies = shard.receive(_Copy)
    first = take(copies, originals(copies.record, copies.node))
    shard.reply(_Copy, _Original(first.label, (first.node != copies.node) & (first.is_capped == 0)))


def _ask_room(shard: Shard) -> None:
    shard.forward(_OwnNode)
    original = shard.answers(_Original)
    moves = original.is_another & shard.receive(_OwnNode).is_free
    label = np.where(moves, original.label, shard.receive(Labels).label)
    shard.keep(_Original(label, moves))
    labels, code = encode(label)
    wish = _Wish(labels, *(sum_by(code, counted, len(labels)) for counted in (1 - moves, moves)))
    shard.ask(wish, to=home_of(labels, shard.count), asker=code)


def _answer_room(shard: Shard) -> None:
    shard.forward(_OwnNode, _Original)
    wishes = shard.receive(_Wish)
    labels, code = encode(wishes.label)
    order = np.argsort(code, kind="stable")
    ahead = np.empty(len(code), np.int64)
    before = wishes.coming[order].cumsum() - wishes.coming[order]
    ahead[order] = before - before[np.searchsorted(code[order], code[order])]
    shard.reply(_Wish, _Room(sum_by(code, wishes.staying, len(labels))[code], ahead))


def _follow(caps: Caps, one_table: bool, shard: Shard) -> None:
    """Move each copy to its original's cluster. One that finds no room there is alone."""
    shard.forward(_OwnNode)
    label, moves = shard.receive(_Original)
    copies = np.flatnonzero(moves)
    room = take(shard.answers(_Room), copies)
    alone = copies[
        ~may_follow(room.size, room.ahead + places_in_line(label[copies]), caps, one_table)
    ]
    label[alone] = hash_longs(shard.receive(_OwnNode).key[alone], 0)
    shard.keep(Labels(label))


def _followed(graph: ShardedGraph, labels: Saved, problem: Problem, members: Posted) -> Saved:
    """Let the copies follow their originals. The saved labels come with ``_OwnNode``."""
    told = Run(_answer_original, graph.run(_ask_original, members, labels(Labels)))
    plan = Run(
        partial(_follow, problem.caps, graph.terms.one_table),
        Run(_answer_room, Run(_ask_room, told)),
    )
    return graph.runner.save("follow originals", plan)


@needs(GRAPH)
def _describe(part: Part) -> None:
    """Send each cluster's links, cannot-links and sample to its home."""
    components.link(part)
    shard = part.shard
    label = census.hear_labels(part)
    nodes = part.shard.receive(_OwnNode)
    for pairs in part.pairs_once() if len(part.graph.rule) or part.mirrors else ():
        ends = (label[pair[pairs.rule == APART]] for pair in pairs[:2])
        first = next(ends)
        barred = ClusterLinks(first, next(ends), np.ones_like(first))
        shard.send(barred, to=home_of(barred.first, shard.count))
    sample = ClusterSample(
        label[: part.size], nodes.key, nodes.record, np.ones_like(nodes.key)
    ).thinned()
    shard.send(sample, to=home_of(sample.cluster, shard.count))


def _send_to_blocks(salt: int, shard: Shard) -> None:
    """Send what the homes of the clusters know to the task that searches their component."""
    links = shard.receive(Adjacent)
    groups = shard.receive(Merged)
    sample = shard.receive(ClusterSample)

    def block(clusters: Array) -> Array:
        return block_of(lookup(groups.cluster, groups.into, clusters), salt, shard.count)

    sample = take(sample, find(links.cluster, sample.cluster) >= 0).thinned()
    to = block(sample.cluster)
    shard.send(sample, to=to)
    wanted = take(_WantedRecord(sample.record, to), encode_pairs(sample.record, to)[0])
    shard.send(wanted, to=shard.home(wanted.record))
    links = take(links, links.cluster < links.other)
    for between in (ClusterLinks(*links, np.zeros_like(links.other)), shard.receive(ClusterLinks)):
        shard.send(between, to=block(between.first))


def _serve(schema: pa.Schema, shard: Shard) -> None:
    shard.forward(ClusterSample, ClusterLinks)
    records = shard.receive_table(SENT, schema)
    wanted = shard.receive(_WantedRecord)
    rows = records.take(find(records[KEY].to_numpy(), wanted.record))
    shard.send_table(SENT, rows, to=wanted.block, as_is=True)


def _merge(
    survey: Survey, probabilities: Probabilities, options: Options, schema: pa.Schema, shard: Shard
) -> None:
    if shard.has(ClusterSample):
        comparer = Comparer(survey, by_key(shard.receive_table(SENT, schema)), ONE_CORE)
        wholes = Wholes(options, probabilities, comparer)
        merged = Merged(*wholes.merged(shard.receive(ClusterSample), shard.receive(ClusterLinks)))
        merged = take(merged, merged.cluster != merged.into)
        shard.send(merged, to=home_of(merged.cluster, shard.count))
        shard.report(_Merges(len(merged.cluster)))


def _as_wholes(
    graph: ShardedGraph, followed: Saved, options: Options, scorer: PairScorer, progress: Progress
) -> Saved:
    """Compare linked clusters as wholes, and merge those that match."""
    runner = graph.runner
    labels = followed
    records = scorer.matcher.records.map(to_compare)
    merge = partial(_merge, scorer.matcher.survey, scorer.probabilities, options, records.schema)
    for salt in range(_MOST_PASSES):
        told = graph.run(census.tell_labels, labels(Labels))
        linked = runner.save("link wholes", graph.run(_describe, told, followed(_OwnNode)))
        if not linked.total(components.OpenLinks).links:
            runner.drop(linked)
            break
        groups, spent = components.grouped(graph, linked, progress, MOST_CLUSTERS, salt)
        sent = Run(
            partial(_send_to_blocks, salt), groups, linked(Adjacent, ClusterSample, ClusterLinks)
        )
        merged = Run(
            merge, Run(partial(_serve, records.schema), sent, posted_by(KEY, records, as_is=True))
        )
        spent += [] if labels is followed else [labels]
        labels = runner.save("compare wholes", components.relabelled(merged, linked))
        runner.drop(*spent)
        if not (labels.total(components.Cut).times and labels.total(_Merges).clusters):
            break
    return labels


def after_search(
    graph: ShardedGraph,
    labels: Saved,
    problem: Problem,
    scorer: PairScorer,
    keys: Keys,
    progress: Progress,
) -> Saved:
    """Let the copies follow and, in one table, merge wholes. Returns the new labels."""
    if problem.options.unique or problem.unique_sources:
        return labels
    members = Posted(scorer.matcher.members, partial(_send_members, keys))
    followed = _followed(graph, labels, problem, members)
    graph.runner.drop(labels)
    return (
        _as_wholes(graph, followed, problem.options, scorer, progress)
        if graph.terms.one_table
        else followed
    )
