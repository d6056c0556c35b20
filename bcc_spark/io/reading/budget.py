"""How much of an input this process may hold."""

import math
from threading import Lock

import pyarrow as pa

from bcc_spark.core.errors import NeedsSpark

#: Rows may average this many bytes before a batch is too large for one process.
_BYTES_PER_ROW = 64
_SPARE_BYTES = 4 << 20


def most_bytes(rows: float) -> float:
    """Give the bytes that so many rows may take."""
    return _BYTES_PER_ROW * rows + _SPARE_BYTES


class ReadBudget:
    """Counts what the threads of a reader have read, and stops them once that outgrows a batch."""

    def __init__(self, name: object, rows: float = math.inf) -> None:
        self._name = name
        self._most_rows = rows
        self._lock = Lock()
        self._rows = self._bytes = 0

    def expect(self, rows: float = 0, size: float = 0) -> None:
        """Stop now if the input is known to have so many rows, or bytes."""
        if rows > self._most_rows or size > most_bytes(self._most_rows):
            raise NeedsSpark(
                f"{self._name} outgrows one batch ({self._most_rows:,} rows; see --batch-edges)"
            )

    def emptied(self) -> "ReadBudget":
        return ReadBudget(self._name, self._most_rows)

    def take(self, rows: pa.Table) -> pa.Table:
        with self._lock:
            self._rows = self._rows + len(rows)
            self._bytes = self._bytes + rows.nbytes
        self.expect(self._rows, self._bytes)
        return rows
