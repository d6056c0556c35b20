"""How a pair stands among the other pairs of one of its nodes."""

from itertools import pairwise

import numpy as np

from bcc_spark.core.arrays import bucket, ints, sort_few
from bcc_spark.core.jit import AHEAD, Array, inline, jit, prefetch
from bcc_spark.core.machine import Cores

#: Scores come as multiples of one part in this many, and features go as multiples of ``1 / UNIT``.
PARTS, UNIT = 1_000_000, 1024
#: How far it lies behind the node's best pair; the logarithms of its rank, of the pairs that score
#: about the same, and of all the node's pairs; and its lead over the next lower score.
NAMES = ("behind", "rank", "rivals", "pairs", "lead")
#: Differences of scores count in these steps.
STEP, _NEAR = 0.15, PARTS // 10
_LOGS = np.rint(UNIT * np.log(np.arange(4096).clip(1))).astype(np.int16)
_SHORT_LIST = 24


@inline
def _log(count: int) -> int:
    return int(_LOGS[count] if count < len(_LOGS) else np.rint(UNIT * np.log(count)))


@jit
def _describe(order: Array, start: Array, score: Array, floor: int, features: Array) -> None:
    """Write the standing of each end.

    A node's ``pairs`` are sorted as scores, with their rows in the low bits.
    """
    room = np.empty(np.diff(start).max(), np.int64)
    for node in range(len(start) - 1):
        pairs = room[: start[node + 1] - start[node]]
        for at in range(len(pairs)):
            ahead = order[min(start[node] + at + AHEAD, len(order) - 1)]
            prefetch(score, ahead)
            prefetch(features, ahead * features.shape[1])
            pairs[at] = np.int64(score[order[start[node] + at]]) << 32 | order[start[node] + at]
        if len(pairs) > _SHORT_LIST:
            pairs.sort()
        else:
            sort_few(pairs, len(pairs))
        lowest_near = first_equal = past_equal = past_near = 0
        for at in range(len(pairs)):
            value, row = pairs[at] >> 32, pairs[at] & 0xFFFFFFFF
            while pairs[lowest_near] >> 32 < value - _NEAR:
                lowest_near += 1
            while pairs[first_equal] >> 32 < value:
                first_equal += 1
            while past_equal < len(pairs) and pairs[past_equal] >> 32 <= value:
                past_equal += 1
            while past_near < len(pairs) and pairs[past_near] >> 32 <= value + _NEAR:
                past_near += 1
            below = pairs[first_equal - 1] >> 32 if first_equal else min(floor, value)
            features[row, 0] = ((pairs[-1] >> 32) - value) * UNIT // int(STEP * PARTS)
            features[row, 1] = _log(1 + len(pairs) - past_equal)
            features[row, 2] = _log(past_near - lowest_near)
            features[row, 3] = _log(len(pairs))
            features[row, 4] = (value - below) * UNIT // _NEAR


def standings(node: Array, score: Array, floor: int, cores: Cores) -> Array:
    """Return a row of ``NAMES`` for each end of a pair.

    ``floor`` lies below every node's last pair.
    """
    features = np.empty((len(node), len(NAMES)), np.int16)
    if len(node):
        order, start = bucket(node, int(node.max()) + 1)
        cuts = np.unique(np.linspace(0, len(start) - 1, 4 * cores.count + 1).astype(int))
        pieces = (start[first : last + 1] for first, last in pairwise(cuts))
        cores.map(lambda piece: _describe(order, piece, ints(score), floor, features), pieces)
    return features
