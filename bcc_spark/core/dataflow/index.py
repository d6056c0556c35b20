"""Finding a few rows of a table by their keys, again and again."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import distinct_sorted, find, spans
from bcc_spark.core.dataflow.fetching import fetch
from bcc_spark.core.dataflow.tables import ArrowTable, Table
from bcc_spark.core.jit import Array

#: Gives the keys under which each row is to be found: an array for each, such as a pair's two ends.
KeysOf = Callable[[pa.Table], Sequence[Array]]


def by_column(name: str) -> KeysOf:
    """Find rows by the numbers in one column."""
    return lambda rows: [rows[name].to_numpy()]


def _having(keys_of: KeysOf, wanted: Array, rows: pa.Table) -> pa.Table:
    return rows.filter(np.any([find(wanted, keys) >= 0 for keys in keys_of(rows)], axis=0))


class Index:
    """A table's rows by their keys. In this process the keys are sorted once; executors scan."""

    def __init__(self, table: Table, keys_of: KeysOf, count: int, most: int) -> None:
        """Index a table of ``count`` rows, of which executors may send at most ``most``."""
        self._keys_of, self._count, self._most = keys_of, count, most
        self._table = table
        if isinstance(table, ArrowTable):
            self._table = ArrowTable(table.rows.combine_chunks())  # Else each search would.
            keys = np.concatenate(keys_of(table.rows))
            order = np.argsort(keys)
            self._sorted = keys[order]
            self._row = (order % max(1, table.count())).astype(np.int32)

    def rows(self, wanted: Array) -> pa.Table:
        """Fetch the rows that have one of these keys, or raise ``TooLarge``."""
        wanted = distinct_sorted(wanted)
        if not isinstance(self._table, ArrowTable):
            if not len(wanted):
                return self._table.schema.empty_table()
            choose = partial(_having, self._keys_of, wanted)
            return fetch(self._table, choose, self._count, self._most)
        first = np.searchsorted(self._sorted, wanted)
        lengths = np.searchsorted(self._sorted, wanted, "right") - first
        return self._table.rows.take(distinct_sorted(self._row[spans(first, lengths)[1]]))
