"""Half-sweeps over the whole graph: count the fixed side, tell the moving side, move."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.kernel.arrays import bucket, encode, find
from bcc_spark.kernel.jit import Array
from bcc_spark.kernel.moves import move, scratch
from bcc_spark.shards.engine import Run, Saved
from bcc_spark.shards.mail import Box
from bcc_spark.shards.records import (
    LABELS,
    MEMBERS,
    TAGS,
    TOLD,
    Clustering,
    Sharded,
    fresh,
    place,
    tell,
)


class Moves(NamedTuple):
    """How nodes choose; see ``kernel.sweep``."""

    heat: float = 0
    density: float = 1
    sticky: bool = False


def _crowd(side: int, box: Box) -> None:
    node, label = box.read(MEMBERS[side])
    code = encode(label)[1]
    box.send(node, TAGS[side], node, label, np.bincount(code)[code])


def _move(side: int, miss: int, unit: int, moves: Moves, salt: int, box: Box) -> None:
    nodes, own = box.read(LABELS[side])
    node, _, weight, heard, size = box.read(TOLD)
    # The kernel sees each cluster as one neighbour that stands for all its members.
    count, (names, cluster) = len(nodes), encode(heard)
    keys, cluster, node = np.append(nodes, names), cluster + count, find(nodes, node)
    crowd, label = np.zeros(len(keys), np.int32), np.arange(len(keys), dtype=np.int32)
    crowd[cluster] = size
    position = find(names, own)
    label[:count][position >= 0] = position[position >= 0] + count

    def value(label: Array) -> int:
        bonus = (weight[label[node] == cluster] + miss).sum()
        return int(bonus) - miss * int(crowd[label[:count]].sum(dtype=np.int64))

    box.count(value_before=value(label))
    order, start = bucket(node, count)
    pairs = start, cluster[order], weight[order] + miss
    state = *pairs, keys, label, crowd, int(miss * moves.density)
    dice = np.full(count, unit), int(moves.heat * 64), salt, moves.sticky
    move(*state, *dice, 0, count, *scratch(len(keys)))
    box.count(value=value(label))
    chosen = label[:count]
    place(box, side, nodes, np.where(chosen < count, fresh(nodes, salt), keys[chosen]))


def half_sweep(graph: Sharded, now: Clustering, side: int, moves: Moves, salt: int) -> Saved:
    """The new labels of one side. Its counts give the ``value`` of all clusters.

    ``value_before`` is right if each moving node that is not alone has a pair into its cluster.
    """
    fixed, counts = 1 - side, graph.saved.counts
    told = tell(graph, fixed, Run(partial(_crowd, fixed), now.members()[fixed]))
    unit = counts["edge_weight"] // max(1, counts["edges"])
    step = partial(_move, side, graph.miss, unit, moves, salt)
    return graph.engine.save("refine half-sweep", Run(step, told, now.labels()[side]))
