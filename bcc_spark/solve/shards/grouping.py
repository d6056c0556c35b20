"""Which clusters should meet in one task.

Each cluster follows the neighbour that it is most heavily linked to. The trees that this makes are
cut to size and hashed into *blocks*, so that clusters which might merge or trade nodes share one.

A cluster that has no link and costs nothing inside is *settled*: it is optimal, and needs no block.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, find, lookup, sum_pairs
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard, Ticket, take
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.building import LEFT
from bcc_spark.solve.kernel.graph import pairs_within
from bcc_spark.solve.shards import census
from bcc_spark.solve.shards.census import Share, home_of
from bcc_spark.solve.shards.graph import Part, PartPairs, Terms
from bcc_spark.solve.shards.sharded_graph import GRAPH, ShardedGraph, needs

#: In place of a block.
SETTLED = -1


class ClusterLink(NamedTuple):
    """The total weight of the edges between two clusters."""

    cluster: Array
    other: Array
    weight: Array


class Follower(NamedTuple):
    """A cluster with the neighbour that it follows, at that one's home."""

    cluster: Array
    leader: Array
    volume: Array


class Root(NamedTuple):
    """The root of a cluster's tree, as far as it is known."""

    cluster: Array
    root: Array


class Placed(NamedTuple):
    """The block of a cluster, at the cluster's home."""

    cluster: Array
    block: Array


class Placement(NamedTuple):
    """Where a node's cluster goes."""

    block: Array  #: Or ``SETTLED``.
    is_large: Array  #: Too large to be taken apart in a block.


class Large(NamedTuple):
    """How many clusters are too large for a block, and not settled."""

    clusters: int


def block_of(names: Array, salt: int, blocks: int) -> Array:
    block: Array = hash_longs(names, salt) % blocks
    return block


def is_large(totals: census.ClusterMass, room: int) -> Array:
    large: Array = (totals.volume > room // 2) & (totals.left > 0) & (totals.right > 0)
    return large


def _cut_links(pairs: PartPairs, label: Array, miss: int) -> ClusterLink:
    """Sum the edges that run between clusters, for each two clusters."""
    ours, theirs, weight = label[pairs.node], label[pairs.other], pairs.bonus - miss
    is_cut = (ours != theirs) & (weight > 0)
    return ClusterLink(*sum_pairs(ours[is_cut], theirs[is_cut], weight[is_cut]))


def _drawn(links: ClusterLink, most: int) -> ClusterLink:
    """Draw ``most`` of the links, the heavier ones more likely."""
    draw = (hash_longs(links.cluster + links.other, 0) & 0xFFFFFFFF) + 1
    return take(links, np.argsort(draw / links.weight, kind="stable")[:most])


def _send_links(shard: Shard, links: ClusterLink) -> None:
    for directed in (links, links._replace(cluster=links.other, other=links.cluster)):
        shard.send(directed, to=home_of(directed.cluster, shard.count))


def _are_evidence(pairs: PartPairs, label: Array, miss: int) -> Array:
    """Mark the pairs whose count tells whether a cluster costs nothing inside.

    If unlisted pairs cost something, those are its edges, which should be all its pairs. Otherwise
    they are its pairs that are no edges, of which it should have none.
    """
    return np.asarray(
        (label[pairs.node] == label[pairs.other]) & ((pairs.bonus > miss) == (miss > 0))
    )


@needs(GRAPH)
def _link(part: Part) -> None:
    """Send the links between clusters, and this shard's share of each, to their homes."""
    shard = part.shard
    graph = part.graph
    label = census.hear_labels(part)
    census.report_bonus(part, label, LEFT)
    evidence = np.zeros(len(label), np.int32)
    for pairs in part.pairs_once():
        evidence += np.bincount(
            pairs.node[_are_evidence(pairs, label, part.miss)], minlength=len(label)
        )
        if part.mirrors:
            # Such a node's links would all meet in one task, and no block has room for them all.
            is_mirrored = part.is_mirrored[pairs.node] | part.is_mirrored[pairs.other]
            links = _cut_links(take(pairs, is_mirrored), label, graph.miss)
            _send_links(shard, _drawn(links, 1 + part.terms.block_pairs // (4 * shard.count)))
            pairs = take(pairs, ~is_mirrored)
        _send_links(shard, _cut_links(pairs, label, graph.miss))
    census.ask_totals(part, label[: part.size], weighed=True, marked=evidence[: part.size])


def _is_flawless(terms: Terms, totals: census.ClusterMass) -> Array:
    """Tell whether each cluster costs nothing inside, going by its count of ``_are_evidence``."""
    if not terms.miss:
        return np.asarray(totals.marked == 0)
    pairs = pairs_within(np.column_stack([totals.left, totals.right]), terms.one_table)
    return np.asarray((totals.marked == pairs) & (pairs > 0))


def _follow(terms: Terms, skips_settled: bool, salt: int, shard: Shard) -> None:
    """Let each cluster that is not settled choose the neighbour that it follows."""
    totals = census.add_up(shard)[0]
    links = ClusterLink(*sum_pairs(*shard.receive(ClusterLink)))
    census.report_pairs_inside(shard, totals, terms.one_table)
    # Both ends of a link see the same noise, so following leads to two that follow each other.
    draw = hash_longs(links.cluster + links.other, salt)
    appeal = links.weight + (links.weight * ((draw & 0xFFFF) / 0x10000)).astype(np.int64)
    best = best_by(find(totals.label, links.cluster), len(totals.label), -appeal, draw, links.other)
    leader = np.where(best < 0, totals.label, np.append(links.other, 0)[best])
    is_open = (best >= 0) | ~_is_flawless(terms, totals) | (not skips_settled)
    totals = take(totals, is_open)
    leader = leader[is_open]
    large = is_large(totals, terms.block_pairs)
    shard.report(Large(int(large.sum())))
    volume = np.where(large, 1, totals.volume)
    shard.keep(Root(totals.label, leader))
    shard.send(Follower(totals.label, leader, volume), to=home_of(leader, shard.count))


def _hop(is_last: bool, shard: Shard) -> None:
    """Tell each cluster its leader's root. Of two that follow each other, that is the smaller."""
    followers = shard.receive(Follower)
    known = shard.receive(Root)
    at = find(known.cluster, followers.leader)
    is_mutual = known.root[at] == followers.cluster
    known.root[at[is_mutual]] = np.minimum(followers.cluster, followers.leader)[is_mutual]
    root = known.root[at]
    if is_last:
        shard.send(followers._replace(leader=root), to=home_of(root, shard.count))
    else:
        shard.send(Root(followers.cluster, root), to=home_of(followers.cluster, shard.count))
        shard.forward(Follower)


def _chop(blocks: int, room: int, salt: int, shard: Shard) -> None:
    """Cut each tree into pieces that fit a block, and hash those into blocks."""
    trees = shard.receive(Follower)
    order = np.lexsort([-trees.volume, trees.leader])
    cluster, root, volume = trees.cluster[order], trees.leader[order], trees.volume[order]
    filled = volume.cumsum() - volume
    piece = (filled - filled[np.searchsorted(root, root)]) // room
    block = block_of(hash_longs(root, salt) + piece, salt, blocks)
    shard.send(Placed(cluster, block), to=home_of(cluster, shard.count))


def _answer(room: int, shard: Shard) -> None:
    totals, cluster = census.add_up(shard)
    placed = shard.receive(Placed)
    block = lookup(placed.cluster, placed.block, totals.label, SETTLED)
    shard.reply(Share, Placement(block[cluster], is_large(totals, room)[cluster]))


def link_clusters(graph: ShardedGraph, labels: Plan) -> Saved:
    """Save the links between the clusters, and their sizes."""
    linked = graph.run(_link, graph.run(census.tell_labels, labels))
    return graph.runner.save("link clusters", linked)


def placements(graph: ShardedGraph, links: Saved, salt: int, skips_settled: bool) -> Plan:
    """Plan the answers of ``Placement``. Its reports, with those of ``links``, give the loss."""
    room = graph.terms.block_pairs
    # Some pairs of a mirrored node are not counted, or not linked.
    skips_settled = skips_settled and not len(graph.mirrored.key)
    plan = Run(partial(_follow, graph.terms, skips_settled, salt), links(Share, ClusterLink))
    plan = Run(partial(_hop, True), Run(partial(_hop, False), plan))
    plan = Run(partial(_chop, graph.blocks, room, salt), plan)
    return Run(partial(_answer, room), plan, links(Share, Ticket))
