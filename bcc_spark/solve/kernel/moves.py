"""Local moves: each node in turn goes to the cluster where it gains most.

In a cluster, a node gains the weight of its pairs with the members. Alone it gains 0. A *sweep*
visits all nodes. This is the only place where the search moves anything, be it a single node or a
group, in one batch or in a shard, so it is also where the rules are kept.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bcc_spark.core.arrays import longs, sum_by, union_by
from bcc_spark.core.hashing import hash_long
from bcc_spark.core.jit import Array, inline, jit_in_place
from bcc_spark.core.machine import ONE_CORE, Cores
from bcc_spark.solve.kernel.graph import FORBIDDEN, UNSEEN, Graph, bonus_at, pairs_between

_LEVELS = 1024
#: Quantiles of the Gumbel distribution in 64ths: integers, so that every machine draws alike.
_GUMBEL = np.round(-64 * np.log(-np.log((np.arange(_LEVELS) + 0.5) / _LEVELS))).astype(np.int64)
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)
_ALONE = -1
_STAGES = 8


class Sweep(NamedTuple):
    """How nodes choose during one sweep."""

    heat: float = 0  #: The scale of the noise on each gain, in mean edge weights.
    density: float = 1  #: Scales what a cluster charges for its unlisted pairs.
    #: Nodes move only for a gain, and only those next to an earlier move are visited. Otherwise
    #: ties go by chance, which crosses plateaus.
    settling: bool = False


class Clusters(NamedTuple):
    """A labelling, with the totals of each cluster."""

    label: Array  #: Also for the neighbours that a shard does not own, which are held still.
    mass: Array
    sources: Array

    @classmethod
    def of(cls, graph: Graph, label: Array) -> "Clusters":
        mass = sum_by(label, graph.mass, graph.size, np.int32)
        return cls(label.astype(np.int32), mass, union_by(label, graph.sources, graph.size))


class _Work(NamedTuple):
    """What sweeps need besides the graph and its clusters."""

    unit: Array  #: The mean edge weight: for each node, or one for all.
    movable: Array  #: For each node; or empty if all are.
    pending: Array  #: For each node, one of the three states below.
    unused: Array  #: A stack of the labels that no cluster has. Its first element is its height.
    total: Array  #: For each cluster, the bonus of the visited node's pairs with it, or UNSEEN.
    met: Array  #: The clusters that have such a total.


#: Settling and staged sweeps visit only nodes that are due: next to a move, or close to a tie.
_RESTING, _DUE, _EAGER = 0, 1, 2
_FIRM_LEAD = 2 * 64  #: A lead of twice the noise's scale is no tie.
#: A visit moves every node; or only notes which nodes are eager to move; or moves those.
_MOVE, _LOOK, _FOLLOW_UP = 0, 1, 2


class _IntegerSweep(NamedTuple):
    """A ``Sweep`` in integers."""

    heat: int
    charge: int  #: For each pair with a member, listed or not.
    settling: int
    salt: int


@inline
def meet_clusters(graph: Graph, label: Array, total: Array, met: Array, node: Any) -> Any:
    """Add up the node's bonuses by cluster, in ``total``. Returns how many clusters it ``met``."""
    count = np.uint32(0)
    for entry in range(np.uint32(graph.start[node]), np.uint32(graph.start[node + 1])):
        cluster = np.uint32(label[np.uint32(graph.neighbour[entry])])
        so_far = total[cluster]
        met[count] = cluster
        count += np.uint32(so_far == UNSEEN)
        so_far = 0 if so_far == UNSEEN else so_far
        total[cluster] = max(so_far + bonus_at(graph.bonus, entry), FORBIDDEN)
    return count


@inline
def admits(graph: Graph, clusters: Clusters, cluster: Any, node: Any) -> bool:
    """Tell whether the rules let the node join another cluster."""
    size = np.int64(clusters.mass[cluster, 0]) + clusters.mass[cluster, 1]
    clashes = np.int64(size + graph.mass[node, 0] + graph.mass[node, 1] > graph.most_mass)
    for word in range(clusters.sources.shape[1]):
        clashes |= clusters.sources[cluster, word] & graph.sources[node, word]
    return not clashes


@inline
def _choose(
    graph: Graph, clusters: Clusters, work: _Work, rules: _IntegerSweep, node: Any, count: Any
) -> tuple[Any, bool]:
    """Return the best of the clusters met, or _ALONE; and whether its own is close to a tie.

    Each gain gets Gumbel noise, so the best is a draw from the Boltzmann distribution. Equal gains
    go by a second ``draw``, in which a settling node's present place beats all.
    """
    present = np.uint32(clusters.label[node])
    held = clusters.mass
    total = work.total
    left, right = graph.mass[node, 0], graph.mass[node, 1]
    rest_left, rest_right = held[present, 0] - left, held[present, 1] - right
    is_alone = rest_left + rest_right == 0
    noise = (bonus_at(work.unit, node) * rules.heat) >> 12
    most_pairs = 2**61 // max(rules.charge, 1)
    most_noise = noise * _GUMBEL[-1]

    dice = np.uint64(hash_long(graph.keys[node], rules.salt))
    best = np.int64(present) if is_alone else _ALONE
    best_draw = dice >> np.uint64(1)
    best_gain = noise * _GUMBEL[dice >> np.uint64(54)]
    if rules.settling:
        best_draw = ~np.uint64(0) if is_alone else np.uint64(0)
    own_gain = rival_gain = 0
    for index in range(count):
        cluster = np.uint32(work.met[index])
        gain, total[cluster] = total[cluster], UNSEEN
        other_left = rest_left if cluster == present else held[cluster, 0]
        other_right = rest_right if cluster == present else held[cluster, 1]
        pairs = pairs_between(left, right, other_left, other_right, graph.one_table)
        gain -= rules.charge * min(pairs, most_pairs)
        own_gain = gain if cluster == present else own_gain
        rival_gain = rival_gain if cluster == present else max(rival_gain, gain)
        if gain + most_noise < best_gain:
            continue
        dice = dice * _MULTIPLIER + _INCREMENT
        gain += noise * _GUMBEL[dice >> np.uint64(54)]
        draw = ~np.uint64(0) if rules.settling and cluster == present else dice >> np.uint64(1)
        is_better = gain > best_gain or (gain == best_gain and draw > best_draw)
        if is_better and (cluster == present or admits(graph, clusters, cluster, node)):
            best = np.int64(cluster)
            best_gain = gain
            best_draw = draw
    return best, own_gain - rival_gain <= _FIRM_LEAD * noise


@inline
def _move(graph: Graph, clusters: Clusters, unused: Array, node: Any, target: Any) -> None:
    """Move a node to a cluster, or to an unused one of its own, and keep the clusters' totals."""
    present, held = clusters.label[node], clusters.mass
    held[present, 0] -= graph.mass[node, 0]
    held[present, 1] -= graph.mass[node, 1]
    if target == _ALONE:
        target = unused[unused[0]]
        unused[0] -= 1
    elif held[present, 0] + held[present, 1] == 0:
        unused[0] += 1
        unused[unused[0]] = present
    clusters.label[node] = target
    held[target, 0] += graph.mass[node, 0]
    held[target, 1] += graph.mass[node, 1]
    for word in range(clusters.sources.shape[1]):
        clusters.sources[present, word] ^= graph.sources[node, word]
        clusters.sources[target, word] ^= graph.sources[node, word]


@jit_in_place
def _visit(
    graph: Graph, clusters: Clusters, work: _Work, plan: Array, first: int, last: int, mode: int
) -> int:
    """Sweep the nodes ``first:last`` once for each row of the plan. Returns the last's moves."""
    pending, moves = work.pending, 0
    for row in range(len(plan)):
        rules = _IntegerSweep(plan[row, 0], plan[row, 1], plan[row, 2], plan[row, 3])
        moves = 0
        is_lazy = rules.settling or mode != _MOVE
        least_state = _EAGER if mode == _FOLLOW_UP else _DUE if is_lazy else _RESTING
        for node in range(np.uint32(first), np.uint32(last)):
            if pending[node] < least_state:
                continue
            pending[node] = _RESTING
            if len(work.movable) and not work.movable[node]:
                continue
            count = meet_clusters(graph, clusters.label, work.total, work.met, node)
            best, is_close = _choose(graph, clusters, work, rules, node, count)
            if is_close and not rules.settling:
                pending[node] = _DUE
            if best == clusters.label[node]:
                continue
            if mode == _LOOK:
                pending[node] = _EAGER
                continue
            _move(graph, clusters, work.unused, node, best)
            moves += 1
            for entry in range(graph.start[node], graph.start[node + 1] if is_lazy else 0):
                pending[graph.neighbour[entry]] = max(pending[graph.neighbour[entry]], _DUE)
        if rules.settling and not moves:
            break
    return moves


def _unused_labels(clusters: Clusters) -> Array:
    empty = np.flatnonzero((clusters.mass[:, 0] | clusters.mass[:, 1]) == 0)
    unused = np.empty(len(clusters.mass) + 1, np.int32)
    unused[0], unused[1 : len(empty) + 1] = len(empty), empty
    return unused


def sweep(
    graph: Graph,
    clusters: Clusters,
    sweeps: Sequence[Sweep],
    unit: Array,
    salt: int,
    cores: Cores = ONE_CORE,
    movable: Array | None = None,
    staged: bool = False,
) -> None:
    """Run sweeps on ``clusters``, in place. Settling ones must come last.

    Random numbers come from the nodes' keys and the ``salt``. If ``staged``, the cores share the
    work, and the result does not depend on their number.
    """
    plan = np.array(
        [
            (round(sweep.heat * 64), int(graph.miss * sweep.density), sweep.settling, salt + number)
            for number, sweep in enumerate(sweeps)
        ],
        np.int64,
    )
    count = len(clusters.mass)
    unused = _unused_labels(clusters)
    pending = np.empty(len(clusters.label), np.int8)
    movable = np.empty(0, bool) if movable is None else movable
    works = [
        _Work(
            longs(unit),
            movable,
            pending,
            unused,
            np.full(count, UNSEEN),
            np.empty(count + 1, np.int32),
        )
        for _ in range(cores.count if staged else 1)
    ]
    unsettled = sum(not sweep.settling for sweep in sweeps)
    for stage in (plan[:unsettled], plan[unsettled:]):
        pending[:] = _DUE
        if staged:
            _in_stages(graph, clusters, works, stage, cores)
        else:
            _visit(graph, clusters, works[0], stage, 0, graph.size, _MOVE)


def _in_stages(
    graph: Graph, clusters: Clusters, works: list[_Work], plan: Array, cores: Cores
) -> None:
    """Sweep in stages.

    Looking changes nothing, so the cores share it, and one core moves the few eager nodes.
    """
    shares = np.linspace(0, graph.start[-1], _STAGES + 1)
    bounds = [0, *np.searchsorted(graph.start, shares[1:-1]).tolist(), graph.size]
    for row in plan[:, None]:
        for first, last in itertools.pairwise(bounds):
            cuts = np.linspace(first, last, len(works) + 1).astype(int).tolist()

            def look(core: int, row: Array = row, cuts: list[int] = cuts) -> int:
                return _visit(graph, clusters, works[core], row, cuts[core], cuts[core + 1], _LOOK)

            cores.map(look, range(len(works)))
            _visit(graph, clusters, works[0], row, first, last, _FOLLOW_UP)
