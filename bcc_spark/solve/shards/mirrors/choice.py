"""Which nodes to mirror. That must be known before any pair is sent to its shards."""

from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.jit import Array
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.shards.mirrors.lists import Mirrored

#: A full shard has four times as many entries, so a node with fewer rows does not dominate one.
_LEAST_ROWS = 1_000_000
#: Each shard hears of every mirrored node in every step.
_MOST_NODES = 1000
#: A node with the least rows is expected 100 times in the sample. Chance gives it fewer than this
#: share of that once in 10^11 runs.
_SAMPLING_MARGIN = 0.4


def _count(keys: Keys, candidates: Array, rows: pa.Table) -> Array:
    """Count how often each candidate is at each end of a row."""
    numbers = (find(candidates, end) + 1 for end in keys.of_ends(rows))
    return np.array([np.bincount(of_end, minlength=len(candidates) + 1)[1:] for of_end in numbers])


def choose_mirrored(problem: Problem) -> Mirrored:
    """Choose the nodes to mirror.

    The random sample only names candidates, and an exact count decides, so every run agrees.
    """
    pairs = problem.pairs
    keys = problem.new_keys()
    sampled, times = np.unique(keys.of_ends(pairs.sample.rows), return_counts=True)
    candidates = sampled[times >= _SAMPLING_MARGIN * _LEAST_ROWS * pairs.sample.share]
    if not len(candidates):
        return Mirrored(candidates, np.zeros(0, np.int8))
    as_left, as_right = np.sum(pairs.table.scan(partial(_count, keys, candidates)), axis=0)
    rows = as_left + as_right
    largest = np.sort(np.argsort(-rows, kind="stable")[:_MOST_NODES])
    chosen = largest[rows[largest] >= _LEAST_ROWS]
    is_right = (as_left[chosen] == 0) & (not keys.one_table)
    return Mirrored(candidates[chosen], is_right.astype(np.int8))
