"""An index of signatures, which finds the candidates of a few new records without a scan.

The records are sorted many times, each time by two other min-hashes. A new record is compared with
those around its own place in each order.
"""

import numpy as np

from bcc_spark.core.arrays import ints
from bcc_spark.core.jit import BYTES_AT_ONCE, Array, equal_bytes, jit
from bcc_spark.core.machine import Cores

#: In each order, a new record meets so many records before its place, and so many after.
_WINDOW = 96
_ROW_BITS = 32


def _sort_keys(min_hashes: Array, group: Array, sort: int) -> Array:
    """Make the numbers that one sort goes by. They leave room for a row's number below them."""
    lead, second = (min_hashes[:, 2 * sort + at].astype(np.int64) for at in (0, 1))
    if len(group):
        lead = (lead ^ group) & 0x7FFF
    return (lead << 15 | second) << _ROW_BITS


@jit
def _best_of(marks: Array, new_marks: Array, met: Array, best: Array) -> None:
    """Fill ``best`` with the distinct rows among ``met`` whose marks agree most, the best first.

    An entry has the agreement above the row's number.
    """
    width = marks.shape[1]
    both = np.empty((2, width), np.uint8)
    both[0] = new_marks
    for row in met:
        both[1] = marks[row]
        agreement = 0
        for at in range(0, width, BYTES_AT_ONCE):
            agreement += equal_bytes(both, at, width + at)
        offered = agreement << _ROW_BITS | row
        if offered > best[-1] and offered not in best:
            place = len(best) - 1
            while place and best[place - 1] < offered:
                best[place] = best[place - 1]
                place -= 1
            best[place] = offered


@jit
def _meet(
    orders: Array,
    places: Array,
    leads: Array,
    marks: Array,
    new_marks: Array,
    group: Array,
    new_group: Array,
    best: Array,
) -> None:
    """Find the best of those around each new record's places that have its leading min-hash."""
    met = np.empty(2 * _WINDOW * len(orders), np.int64)
    for new in range(len(best)):
        count = 0
        for sort in range(len(orders)):
            place = places[sort, new]
            for entry in orders[sort, max(0, place - _WINDOW) : place + _WINDOW]:
                row = entry & (1 << _ROW_BITS) - 1
                has_the_lead = entry >> (_ROW_BITS + 15) == leads[sort, new]
                if has_the_lead and (not len(group) or group[row] == new_group[new]):
                    met[count] = row
                    count += 1
        _best_of(marks, new_marks[new], met[:count], best[new])


class SignatureIndex:
    """The signatures of some records, in several orders. Only records of one group meet."""

    def __init__(self, min_hashes: Array, group: Array, sorts: int) -> None:
        self._marks, self._group = min_hashes.view(np.uint8), group
        signed = np.flatnonzero(min_hashes[:, 0])
        self._orders = np.empty((sorts, len(signed)), np.int64)

        def fill(sort: int) -> None:
            self._orders[sort] = np.sort(_sort_keys(min_hashes, group, sort)[signed] | signed)

        Cores().map(fill, range(sorts))

    def candidates(self, min_hashes: Array, group: Array, count: int) -> Array:
        """Find, for each new record, the rows of so many whose signatures agree most; or -1."""
        keys = np.array([_sort_keys(min_hashes, group, sort) for sort in range(len(self._orders))])
        places = np.array([*map(np.searchsorted, self._orders, keys)])
        leads = np.where(min_hashes[:, 0] == 0, -1, keys >> (_ROW_BITS + 15))
        best = np.full((len(min_hashes), count), -1)
        marks = np.ascontiguousarray(min_hashes).view(np.uint8)
        _meet(self._orders, places, leads, self._marks, marks, self._group, group.copy(), best)
        return ints(best)
