"""The fates of mirrored left nodes in the pivot phase.

No shard can walk such a node, since none has its list. But all that others need of its fate is
whether it is a pivot. So the rounds run on an *assumption* about that, and the owners that they
leave give its true fate. If the two differ, the rounds run again. A fate depends only on earlier
nodes, so each such pass settles at least one more mirrored node.

The walk of one of them goes through its right nodes' owners in key order. Each shard does the
stretch for the owners whose home it is, and needs only the number of edges that come later.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import lookup, sum_pairs
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.building import LEFT
from bcc_spark.solve.kernel.pivot import Claims, first_acted_on
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.sharded_graph import ShardedGraph

#: For each mirrored left node that is a pivot, by its key: how many right nodes it owns.
Pivots = dict[int, int]


class _Shared(NamedTuple):
    """A mirror's edges to what an earlier pivot owns."""

    mirror: Array
    pivot: Array
    size: Array
    edges: Array


class _Beyond(NamedTuple):
    """Each mirror's edges to what a later shard's pivot owns, or no earlier pivot."""

    edges: Array


class _Act(NamedTuple):
    """The first pivot of a shard on which a node would act."""

    node: int
    pivot: int
    size: int
    shared: int


class _Unowned(NamedTuple):
    """What a node owns if it acts on no pivot."""

    node: int
    edges: int


def _lefts(graph: ShardedGraph) -> list[int]:
    keys: list[int] = graph.mirrored.key[graph.mirrored.side == LEFT].tolist()
    return keys


def _ample(graph: ShardedGraph) -> int:
    """Give a size beyond which all pivots are alike, since no other node has edges enough to join
    one.
    """
    return 2 * graph.longest_list + 1


def first_assumption(graph: ShardedGraph) -> Pivots:
    """Assume that all are pivots. Most neighbours of such a node usually have no other."""
    return dict.fromkeys(_lefts(graph), _ample(graph))


def send_shares(part: Part, owners: Claims) -> None:
    """Tell each pivot's home what the mirrors share with it.

    ``owners`` are the final ones of the own nodes.
    """
    shard, mirrors = part.shard, part.mirrors
    if not mirrors.graph.is_left.any():
        return
    edges = mirrors.graph.edges()
    edges = edges.where(np.repeat(edges.is_left, edges.degree))
    mirror = edges.nodes_of_entries()
    owner = mirrors.before(owners.pivot)[edges.neighbour]
    is_earlier = owner < edges.keys[mirror]
    ones = np.ones(int(is_earlier.sum()), np.int32)
    sharer, pivot, count = sum_pairs(mirror[is_earlier], owner[is_earlier], ones)
    size = lookup(owners.pivot, owners.size, pivot)
    shard.send(_Shared(sharer, pivot, size, count), to=shard.home(pivot))

    by_shard = np.zeros((shard.count, len(mirrors)), np.int64)
    np.add.at(by_shard, (shard.home(pivot), sharer), count)
    beyond = edges.degree - by_shard.cumsum(axis=0)
    shard.send(_Beyond(beyond.ravel()), to=np.repeat(np.arange(shard.count), len(mirrors)))


def _walk(keys: Array, is_left: Array, shard: Shard) -> None:
    """Decide each mirrored left node from the edges that it shares with earlier pivots."""
    shard.forward(Labels)
    beyond = shard.receive(_Beyond).edges.reshape(-1, len(keys)).sum(axis=0)
    shares = shard.receive(_Shared)
    mirror, pivot, shared = sum_pairs(shares.mirror, shares.pivot, shares.edges)
    order = np.lexsort([pivot, mirror])
    start = np.searchsorted(mirror[order], np.arange(len(keys) + 1))
    for number in np.flatnonzero(is_left):
        key, stretch = keys[number], order[start[number] : start[number + 1]]
        at = first_acted_on(key, pivot[stretch], shared[stretch], beyond[number])
        if at >= 0:
            size = shares.size[np.argmax(shares.pivot == pivot[stretch[at]])]
            shard.report(_Act(key, pivot[stretch[at]], size, shared[stretch[at]]))
        if shard.number == shard.count - 1:
            shard.report(_Unowned(key, beyond[number]))


def walked(graph: ShardedGraph, labels: Plan) -> Plan:
    """Walk the mirrored left nodes. The step before keeps ``Labels`` and calls ``send_shares``."""
    keys, side = graph.mirrored
    return Run(partial(_walk, keys, side == LEFT), labels) if _lefts(graph) else labels


class MirroredFates(NamedTuple):
    """What the walks have found for the mirrored left nodes."""

    pivots: Pivots  #: To be compared with the assumption.
    joined: dict[int, int]  #: For each node that joins a pivot, that one's key.


def read_fates(graph: ShardedGraph, saved: Saved) -> MirroredFates:
    """Put together the stretches that the shards have walked."""
    first_acts = {act.node: act for act in sorted(saved.reports(_Act), reverse=True)}
    owned = {node: edges for node, edges in saved.reports(_Unowned) if node not in first_acts}
    # The paper's ``R12 >= R1``. Only the driver has the true size of a mirrored pivot.
    joined = {
        node: pivot
        for node, pivot, size, shared in first_acts.values()
        if shared >= owned.get(pivot, size) - shared
    }
    return MirroredFates({node: min(size, _ample(graph)) for node, size in owned.items()}, joined)


def _join(joined: dict[int, int], part: Part) -> None:
    label = part.shard.receive(Labels).label
    keys = part.own_nodes.key
    for node in part.mirrors.at_home:
        label[node] = joined.get(keys[node], label[node])
    part.shard.keep(Labels(label))


def with_joins(graph: ShardedGraph, labels: Saved, fates: MirroredFates) -> Saved:
    """Move the mirrored left nodes that join a pivot. The rounds leave each under its own label."""
    if not fates.joined:
        return labels
    joined = graph.runner.save(
        "pivot joins", graph.run(partial(_join, fates.joined), labels(Labels))
    )
    graph.runner.drop(labels)
    return joined
