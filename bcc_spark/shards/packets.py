"""Records in bulk as rows of ``shard``, ``kind`` and ``payload``: what executors exchange.

A shuffle costs by the row, and a packet carries hundreds of records in one.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from bcc_spark.kernel.arrays import bucket, spans
from bcc_spark.kernel.jit import Array
from bcc_spark.shards.codec import decode, encode
from bcc_spark.shards.mail import Box, Kind, Step

COUNTS = "counts"
#: Spark batches thousands of rows at a time, and those must fit a stock heap.
_PACKET_BYTES = 8192
_PACKETS_PER_BATCH = 1024
_ROWS_PER_CHUNK = 1_000_000

Batches = Iterable[pa.RecordBatch]


def _batch(shard: Array, kind: str, payload: pa.Array) -> pa.RecordBatch:
    columns = [pa.array(shard, pa.int32()), pa.repeat(kind, len(shard)), payload]
    return pa.record_batch(columns, names=["shard", "kind", "payload"])


def _pack(box: Box) -> Iterator[pa.RecordBatch]:
    while box.sent:
        kind, to, records = box.sent.pop()
        order, start = bucket(to, int(to.max()) + 1)
        records, room = records.take(order, axis=0), _PACKET_BYTES // (8 * kind.width)
        shard, number = spans(np.zeros_like(start[1:]), -(-np.diff(start) // room))
        cuts = np.append(start[shard] + number * room, len(records))
        for first in range(0, len(shard), _PACKETS_PER_BATCH):
            ends = cuts[first : first + _PACKETS_PER_BATCH + 1]
            data, offsets = encode(records, ends)
            buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
            payload = pa.Array.from_buffers(pa.binary(), len(ends) - 1, buffers)
            yield _batch(shard[first : first + len(payload)], kind.name, payload)
    if box.counts:
        yield _batch(np.array([box.shard]), COUNTS, pa.array([json.dumps(box.counts).encode()]))


def _runs(batches: Batches) -> Iterator[tuple[int, str, Array]]:
    """Stretches of packets with one shard and kind, each as one flat array."""
    for batch in batches:
        if batch.num_rows:
            shard, kind = batch["shard"].to_numpy(), batch["kind"].dictionary_encode()
            code, payload = kind.indices.to_numpy(), batch["payload"].cast(pa.large_binary())
            _, offsets, data = payload.buffers()
            at = np.frombuffer(offsets, np.int64)[payload.offset :]
            cuts = [0, *(np.flatnonzero(np.diff(shard) | np.diff(code)) + 1), len(shard)]
            for first, last in zip(cuts, cuts[1:]):  # noqa: RUF007
                if (name := kind.dictionary[code[first]].as_py()) != COUNTS:
                    flat = decode(np.frombuffer(data, np.uint8), at[first:last])
                    yield int(shard[first]), name, flat


def serve(step: Step, shards: int, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Run a step on each shard of a partition that is sorted by shard."""
    current, parts = -1, defaultdict[str, list[Array]](list)

    def finish() -> Iterator[pa.RecordBatch]:
        if parts:
            box = Box(current, shards, {kind: np.concatenate(parts.pop(kind)) for kind in [*parts]})
            step(box)
            yield from _pack(box)

    for shard, kind, flat in _runs(batches):
        if shard != current:
            yield from finish()
            current = shard
        parts[kind].append(flat)
    yield from finish()


def from_rows(
    send: Callable[[Box, list[Array]], None], shards: int, batches: Batches
) -> Iterator[pa.RecordBatch]:
    """Let ``send`` post the columns of a DataFrame, in chunks that fill the packets."""
    chunk: list[pa.RecordBatch] = []

    def finish() -> Iterator[pa.RecordBatch]:
        if chunk:
            box = Box(0, shards, {})
            send(box, [column.to_numpy() for column in pa.Table.from_batches(chunk).columns])
            chunk.clear()
            yield from _pack(box)

    for batch in batches:
        chunk.append(batch)
        if len(chunk) * batch.num_rows >= _ROWS_PER_CHUNK:
            yield from finish()
    yield from finish()


def from_payloads(kind: Kind, payloads: Sequence[bytes]) -> Array:
    """As ``Box.read`` gives them."""
    starts = np.cumsum([0, *map(len, payloads)])[:-1]
    flat = decode(np.frombuffer(b"".join(payloads), np.uint8), starts)
    return Box(0, 1, {kind.name: flat}).read(kind)


def to_rows(kind: Kind, batches: Batches) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        if flats := [flat for _, _, flat in _runs([batch])]:
            fields = Box(0, 1, {kind.name: np.concatenate(flats)}).read(kind)
            yield pa.record_batch(list(fields), names=kind.fields.split())
