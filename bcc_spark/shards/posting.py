"""How keyed rows enter the shards. Each function gets the columns of a chunk of rows."""

import numpy as np

from bcc_spark.kernel.jit import NONE, Array
from bcc_spark.kernel.weights import Weights
from bcc_spark.shards.mail import Box
from bcc_spark.shards.records import BEFORE, LEFT, NODES, PAIRS


def pairs(weights: Weights, box: Box, columns: list[Array]) -> None:
    left, right, *scores = columns
    box.send(left, PAIRS[LEFT], left, right, weights.of(scores[0] if scores else np.ones(1)))


def nodes(box: Box, columns: list[Array]) -> None:
    key, side = columns
    for number, kind in enumerate(NODES):
        box.send(key[side == number], kind, key[side == number])


def before(box: Box, columns: list[Array]) -> None:
    key, cluster = columns
    box.send(np.where(key == NONE, cluster, key), BEFORE, key, cluster)
