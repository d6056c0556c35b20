"""What a mirrored node would gain in each cluster: for its move in a sweep, and for its margin.

Each mirror sums its entries by the neighbour's cluster, and such a sum is a *pull*.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, encode_pairs, find, min_by, sum_by
from bcc_spark.core.caps import APART
from bcc_spark.core.dataflow.plans import Plan, Run
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.jit import NONE, Array
from bcc_spark.solve.kernel.building import LEFT
from bcc_spark.solve.shards.census import NeighbourCluster, home_of
from bcc_spark.solve.shards.graph import Part
from bcc_spark.solve.shards.sharded_graph import ShardedGraph

#: In a sweep only each mirror's strongest pulls travel. A cluster that matters to such a node is
#: spread evenly over the shards, and so is among the strongest in all of them.
_STRONGEST = 4
#: A mirrored node stays alone unless it gains this share of its edges' weight. In a small cluster
#: it would gain next to nothing, and keep its other neighbours from gathering around it.
_LEAST_GAIN = 0.01


class _Pull(NamedTuple):
    mirror: Array
    label: Array
    partners: Array  #: The members of the whole cluster that make a pair with such a node.
    bonus: Array
    cannot_links: Array
    size: Array  #: The two masses of the whole cluster, added up.
    sources: Array  #: Of the whole cluster.


class _MirrorStanding(NamedTuple):
    """Where a mirrored node is."""

    label: Array
    sources: Array


class _Weighed(NamedTuple):
    """What each mirrored node gains in the clusters that have their home in one shard."""

    own_bonus: Array
    least_loss: Array  #: The best gain in another cluster, negated; or NONE.


def _summed(pulls: _Pull) -> _Pull:
    """Add up the pulls of each mirror and cluster."""
    first, code = encode_pairs(pulls.mirror, pulls.label)
    return take(pulls, first)._replace(
        bonus=sum_by(code, pulls.bonus, len(first)),
        cannot_links=sum_by(code, pulls.cannot_links, len(first)),
    )


def _pulls(part: Part, seen: NeighbourCluster, side: int | None) -> _Pull:
    """Compute the pulls on the mirrors of a side. ``seen`` has the cluster of each own node."""
    mirrors = part.mirrors
    mirror = mirrors.graph.nodes_of_entries()
    chosen = part.on(side)[mirrors.nodes.number][mirror]
    mirror, (node, bonus, rule) = mirror[chosen], take(mirrors.entries, chosen)
    partners = np.where(mirrors.nodes.side[mirror] == LEFT, seen.right[node], seen.left[node])
    return _summed(
        _Pull(
            mirror,
            seen.label[node],
            partners,
            bonus,
            rule == APART,
            (seen.left + seen.right)[node],
            seen.sources[node],
        )
    )


def send_strongest(part: Part, seen: NeighbourCluster, side: int) -> None:
    """Send each mirror's strongest pulls home, for ``moved`` in the next step."""
    if not part.mirrors:
        return
    shard = part.shard
    pulls = _pulls(part, seen, side)
    loss = part.miss * pulls.partners // shard.count - pulls.bonus
    for _ in range(_STRONGEST):
        best = best_by(pulls.mirror, len(part.mirrors), loss)
        best = best[best >= 0]
        best = best[loss[best] != NONE]
        shard.send(take(pulls, best), to=shard.home(part.mirrors.nodes.key[pulls.mirror[best]]))
        loss[best] = NONE


def moved(part: Part, label: Array) -> Array:
    """Choose the best cluster for each mirrored node whose home is here."""
    mirrors = part.mirrors
    pulls = _summed(part.shard.receive(_Pull))
    mover = find(mirrors.at_home, mirrors.nodes.number[pulls.mirror])
    is_own = pulls.label == label[mirrors.at_home][mover]
    gain = pulls.bonus - part.miss * (pulls.partners - (is_own & part.one_table))
    gain[pulls.cannot_links > 0] = 0
    best = best_by(mover, len(mirrors.at_home), -gain, ~is_own)
    weight = mirrors.graph.edge_totals()[1][mirrors.nodes.number < part.size] * part.shard.count
    pays = np.append(gain, 0)[best] > _LEAST_GAIN * weight
    return np.where(pays, np.append(pulls.label, 0)[best], part.fresh_labels()[mirrors.at_home])


def send_all(part: Part, seen: NeighbourCluster) -> None:
    """Send every pull to the home of its cluster, where ``weighed`` adds them up."""
    if part.mirrors:
        pulls = _pulls(part, seen, None)
        part.shard.send(pulls, to=home_of(pulls.label, part.shard.count))
        part.mirrors.tell_all(_MirrorStanding(seen.label, part.own_nodes.sources))


def _weigh(keys: Array, miss: int, full_mass: float, shard: Shard) -> None:
    shard.forward(NeighbourCluster)
    standing = shard.receive(_MirrorStanding)
    pulls = _summed(shard.receive(_Pull, standing.sources.shape[1]))
    is_own = pulls.label == standing.label[pulls.mirror]
    clashes = (pulls.sources & standing.sources[pulls.mirror]).any(axis=1)
    rivals = take(pulls, ~is_own & ~clashes & (pulls.cannot_links == 0) & (pulls.size < full_mass))
    weighed = _Weighed(
        own_bonus=sum_by(pulls.mirror[is_own], pulls.bonus[is_own], len(keys)),
        least_loss=min_by(rivals.mirror, miss * rivals.partners - rivals.bonus, len(keys)),
    )
    shard.send(weighed, to=shard.home(keys))


def weighed(graph: ShardedGraph, told: Plan) -> Plan:
    """Add up the pulls, between a step that calls ``send_all`` and ``mirrored_margins``."""
    keys = graph.mirrored.key
    full_mass = graph.terms.caps.most_mass(graph.terms.one_table) or np.inf
    return Run(partial(_weigh, keys, graph.terms.miss, full_mass), told) if len(keys) else told


def mirrored_margins(part: Part, seen: NeighbourCluster) -> Array:
    """Compute the margins of the mirrored nodes whose home is here."""
    graph = part.graph
    nodes = part.mirrors.at_home
    gains = part.mirrors.collect(_Weighed)
    left, right = seen.left[nodes], seen.right[nodes]
    partners = np.where(graph.is_left[nodes], right, left) - graph.one_table
    gain = gains.own_bonus.sum(axis=0) - graph.miss * partners
    is_alone = left + right == 1 + graph.one_table
    loss = np.minimum(gains.least_loss.min(axis=0), np.where(is_alone, NONE, 0))
    return np.where((loss == NONE) | (part.marks.group[nodes] > 0), NONE, gain + loss)
