"""The few of all compared pairs that learning brings to one process."""

from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import Table, gather
from bcc_spark.core.hashing import random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.learn.model import Model
from bcc_spark.match.pairs import COPY
from bcc_spark.problem.verdicts import pair_hashes

#: Questions come from about so many pairs: the likeliest matches, and those in most doubt.
_POOL_SIZES = (20_000, 60_000)
#: In log-odds. A pair that is so much surer is about three times less likely to be among them.
_DOUBT_SCALE = 3
#: Pairs are sorted into these bins of urgency, and the pool takes the first few bins whole.
_BINS = np.linspace(-100, 100, 4001)
_SAMPLED_PAIRS = 40_000


def _bins(model: Model, one_table: bool, rows: pa.Table) -> Array:
    """Give each pair its bin as a likely match, and as a doubtful pair. Noise parts equal pairs."""
    odds = model.log_odds(rows)
    noise = np.log(random_fractions(pair_hashes(rows, one_table), -1) + 1e-12)
    bins = np.searchsorted(_BINS, [noise / 4 - odds, np.abs(odds) / _DOUBT_SCALE + noise])
    is_later_copy = rows[COPY].to_numpy() >= 2
    return np.where(is_later_copy, len(_BINS), bins.clip(max=len(_BINS) - 1))


def pooled(described: Table, model: Model, one_table: bool) -> pa.Table:
    """Fetch the pool. It is chosen among all pairs, so it has the matches however rare they are."""
    bins_of = partial(_bins, model, one_table)
    histograms = described.scan(
        lambda rows: [np.bincount(bins, minlength=len(_BINS) + 1) for bins in bins_of(rows)]
    )
    pairs_so_far = np.sum(histograms, axis=0)[:, :-1].cumsum(axis=1)
    last_bins = (pairs_so_far < np.array(_POOL_SIZES)[:, None]).sum(axis=1, keepdims=True)
    last_bins = last_bins.clip(max=len(_BINS) - 1)
    if pairs_so_far[0, -1] <= sum(_POOL_SIZES):
        last_bins[:] = len(_BINS) - 1
    return gather(described, lambda rows: rows.filter((bins_of(rows) <= last_bins).any(axis=0)))


def sampled(described: Table, count: int, one_table: bool) -> pa.Table:
    """Fetch a random sample of so many pairs, in an order that no engine changes."""

    def choose(rows: pa.Table) -> pa.Table:
        is_drawn = random_fractions(pair_hashes(rows, one_table), 0) * count < _SAMPLED_PAIRS
        return rows.filter(is_drawn & (rows[COPY].to_numpy() < 2))

    rows = gather(described, choose)
    return rows.take(np.argsort(pair_hashes(rows, one_table)))


def are_listed(described: Table, hashes: Array, one_table: bool) -> Array:
    """Tell which of the pairs with these hashes were listed."""

    def look(rows: pa.Table) -> Array:
        listed = pair_hashes(rows, one_table)
        return listed[find(hashes, listed) >= 0]

    return np.isin(hashes, np.concatenate(described.scan(look)))
