"""Candidates for new records, from the signatures that an updatable result keeps."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find, order_of_hashes, ranks, run_starts
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.jit import Array
from bcc_spark.match.blocking import Reach
from bcc_spark.match.kernel.neighbours import HASHES_PER_SORT, Signed, candidates_among
from bcc_spark.match.records import GROUP, KEY, SIDE, SIGNATURE, as_binary, from_binary

#: The min-hashes of so many sorts are kept.
KEPT_SORTS = 16
#: New records are few, so a window among them reaches much farther than one among all.
_LEAST_CANDIDATES, _WINDOW_SHARE = 16, 2


def signature_column(signed: Signed) -> dict[str, pa.Array]:
    return {SIGNATURE: as_binary(signed.signatures[:, : KEPT_SORTS * HASHES_PER_SORT])}


def only_signed(records: pa.Table) -> pa.Table:
    """The columns that ``candidates_for`` needs."""
    return records.select([n for n in records.column_names if n in (KEY, SIDE, GROUP, SIGNATURE)])


def _signed(records: pa.Table) -> Signed:
    found = from_binary(records[SIGNATURE], np.int16)[0].reshape(-1, KEPT_SORTS * HASHES_PER_SORT)
    side = records[SIDE].to_numpy() if SIDE in records.column_names else None
    group = records[GROUP].to_numpy() if GROUP in records.column_names else np.empty(0, np.int64)
    return Signed(found, side, group)


class Candidates(NamedTuple):
    """Pairs of keys."""

    new: Array
    other: Array
    agreement: Array

    def best(self, count: int) -> "Candidates":
        """So many for each new record. The best of all are among the best of each part."""
        order = np.lexsort([~self.other, -self.agreement, self.new])
        firsts = np.flatnonzero(is_first := run_starts(self.new[order]))
        return take(self, order[np.arange(len(order)) - firsts[is_first.cumsum() - 1] < count])


def most_candidates(reach: Reach) -> int:
    return max(_LEAST_CANDIDATES, reach.candidates)


def candidates_for(new: pa.Table, reach: Reach, gone: Array, records: pa.Table) -> Candidates:
    """``new`` is in order. ``records`` may be any, also the new ones."""
    ours, theirs, key = _signed(new), _signed(records), records[KEY].to_numpy()
    theirs.signatures[find(gone, key) >= 0] = 0
    order, found = order_of_hashes(key), []
    parts = [(np.arange(len(new)), theirs, ranks(order))]
    if ours.side is not None:
        sides = ((ours.side == side, np.flatnonzero(theirs.side != side)) for side in (0, 1))
        parts = [(np.flatnonzero(own), theirs.take(at), ranks(order)[at]) for own, at in sides]
    sorts = 2 * KEPT_SORTS if reach.rounds == 1 else min(2 * KEPT_SORTS, 2 * reach.rounds)
    window, count = min(6, reach.window // _WINDOW_SHARE), most_candidates(reach) + 1
    for own, others, rank in parts:
        best, agreement = candidates_among(ours.take(own), others, rank, sorts, window, count)
        keys = new[KEY].to_numpy()[own[np.nonzero(best >= 0)[0]]], key[order[best[best >= 0]]]
        found.append(Candidates(*keys, agreement[best >= 0]))
    both = Candidates(*map(np.concatenate, zip(*found)))
    return take(both, both.new != both.other)
