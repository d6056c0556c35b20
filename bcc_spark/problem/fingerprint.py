"""A checksum of rows in any order, by which a checkpoint and a result know their input again.

Results store it, so it must stay what it is: sums over Spark's ``xxhash64`` of each row.
"""

import hashlib
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.hashing import SPARK_SEED, hash_strings
from bcc_spark.core.jit import Array
from bcc_spark.problem.ids import hash_text

_SPARK_TYPES = {
    "int8": "tinyint",
    "int16": "smallint",
    "int32": "int",
    "int64": "bigint",
    "date32[day]": "date",
    "large_string": "string",
}


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _mix(column: pa.ChunkedArray, seeds: Array) -> Array:
    """Mix a column into each row's hash, as Spark's ``xxhash64`` does."""
    kind = column.type
    if pa.types.is_floating(kind):
        numbers = column.to_numpy() + 0.0  # Spark hashes -0.0 as 0.0.
    elif pa.types.is_signed_integer(kind) or kind == pa.date32():
        numbers = column.cast(pa.int64() if kind.bit_width == 64 else pa.int32()).to_numpy()
    elif pa.types.is_decimal(kind) and kind.precision <= 18:
        numbers = column.cast(pa.int64()).to_numpy()
    else:
        return hash_text(column, seeds)
    starts = np.arange(len(numbers) + 1) * numbers.itemsize
    return hash_strings(np.ascontiguousarray(numbers).view(np.uint8), starts, seeds)


class Fingerprint(NamedTuple):
    """The number of rows, and the sums of the high and the low halves of their hashes."""

    rows: int
    high: int | None
    low: int | None
    schema: str = ""

    @classmethod
    def of(cls, rows: pa.Table) -> "Fingerprint":
        hashes = np.full(len(rows), SPARK_SEED)
        for column in rows.columns:
            hashes = _mix(column, hashes)
        return cls(len(rows), int((hashes >> 32).sum()), int((hashes << 32 >> 32).sum()))

    @classmethod
    def total(cls, parts: Sequence["Fingerprint"], schema: pa.Schema) -> "Fingerprint":
        """Add up the fingerprints of the chunks of a table."""
        kinds = (str(field.type).replace("128", "").replace(" ", "") for field in schema)
        fields = (
            f"{name}:{_SPARK_TYPES.get(kind, kind)}" for name, kind in zip(schema.names, kinds)
        )
        rows = sum(part.rows for part in parts)
        high = sum(part.high or 0 for part in parts) if rows else None
        low = sum(part.low or 0 for part in parts) if rows else None
        return cls(rows, high, low, f"struct<{','.join(fields)}>")
