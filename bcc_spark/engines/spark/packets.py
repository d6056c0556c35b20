"""Packets as Spark sees them: a few rows with large, opaque values.

The JVM converts each row on its way between Parquet and Arrow, which for small rows takes several
times as long as the work that is done on them. So every work table is a table of packets.
"""

import json
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql.pandas.types import from_arrow_schema

from bcc_spark.core.dataflow.shard import REPORT, Packet
from bcc_spark.core.dataflow.table_codec import decode_rows, encode_rows, with_narrow_integers
from bcc_spark.core.dataflow.tables import rows_within

PACKETS = pa.schema(zip(Packet._fields, (pa.int32(), pa.string(), pa.int64(), pa.binary())))
SPARK_PACKETS = from_arrow_schema(PACKETS)
#: The kind of packet that holds some rows of an Arrow table.
ROWS = "rows"
#: Keys are random, so compression would only cost time. Row groups bound what a reader holds.
AS_PARQUET = {
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.block.size": str(8 << 20),
    "parquet.page.size.row.check.min": "8",
    "parquet.page.size.row.check.max": "64",
    "parquet.column.statistics.enabled#payload": "false",
}
#: The JVM reuses buffers up to about this size. Larger ones cost fresh pages each time.
BATCH_BYTES = 2 << 20
_PAYLOAD_BYTES = 256 << 10


def as_batches(packets: Iterable[Packet]) -> Iterator[pa.RecordBatch]:
    """Gather packets into batches of a size that suits the JVM."""
    held = list[Packet]()
    size = 0
    for packet in packets:
        held.append(packet)
        size = size + len(packet.payload)
        if size >= BATCH_BYTES:
            yield as_batch(held)
            held, size = [], 0
    if held:
        yield as_batch(held)


def as_batch(packets: Sequence[Packet]) -> pa.RecordBatch:
    """Make one Arrow batch of packets."""
    *fields, payloads = ([getattr(packet, name) for packet in packets] for name in Packet._fields)
    # Arrow's own builder would copy the payloads again each time it grows.
    starts = np.cumsum([0, *map(len, payloads)], dtype=np.int32)
    data = b"".join(payloads)
    joined = pa.Array.from_buffers(
        pa.binary(), len(packets), [None, *map(pa.py_buffer, (starts, data))]
    )
    return pa.record_batch([*fields, joined], schema=PACKETS)


def packets_of(tables: Iterable[pa.Table]) -> Iterator[Packet]:
    """Cut tables into packets of rows, and end with a report of how many those are."""
    count = 0
    for rows in tables:
        count += len(rows)
        rows = with_narrow_integers(rows)
        for batch in rows.to_batches(rows_within(_PAYLOAD_BYTES, rows)):
            yield Packet(0, ROWS, 0, encode_rows(batch))
    yield Packet(0, REPORT, 0, json.dumps(count).encode())


def packed(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Turn batches of rows into batches of packets."""
    return as_batches(packets_of(pa.table(batch).cast(schema) for batch in batches))


def unpacked(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Turn batches of packets into batches of rows."""
    for batch in batches:
        yield from decode_rows(batch["payload"].to_pylist(), schema).to_batches()
