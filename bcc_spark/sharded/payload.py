"""Records as bytes. Most fields are constant or small, and every byte is copied many times.

A payload has the number of its records and of their fields. Then, for each field: its least value,
the number of bytes that the differences from it need, and those differences.
"""

import numpy as np

from bcc_spark.kernel.jit import Array, jit

_HEAD, _FIELD_HEAD = 3, 9


@jit
def _put(data: Array, at: int, value: int, size: int) -> int:
    for byte in range(size):
        data[at + byte] = value >> 8 * byte & 0xFF
    return at + size


@jit
def _get(data: Array, at: int, size: int) -> int:
    value = 0
    for byte in range(size):
        value |= np.int64(data[at + byte]) << 8 * byte  # type: ignore[assignment]
    return value


@jit
def _encode(records: Array, cuts: Array, data: Array, offsets: Array) -> None:
    at = 0
    for packet in range(len(cuts) - 1):
        first, last = cuts[packet], cuts[packet + 1]
        at = _put(data, at, (last - first) << 8 | records.shape[1], _HEAD)
        for field in range(records.shape[1]):
            least = most = records[first, field]
            for row in range(first, last):
                least, most = min(least, records[row, field]), max(most, records[row, field])
            size = 0
            while size < 8 and (most - least) >> 8 * size:
                size += 1
            at = _put(data, _put(data, at, least, 8), size, 1)
            for row in range(first, last):
                at = _put(data, at, records[row, field] - least, size)
        offsets[packet + 1] = at


@jit
def _decode(data: Array, starts: Array, flat: Array) -> None:
    used = 0
    for start in starts:
        shape, at = _get(data, start, _HEAD), start + _HEAD
        count, width = shape >> 8, shape & 0xFF
        for field in range(width):
            least, size = _get(data, at, 8), _get(data, at + 8, 1)
            at += _FIELD_HEAD
            for row in range(count):
                flat[used + row * width + field] = least + _get(data, at + row * size, size)
            at += count * size
        used += count * width


def encode(records: Array, cuts: Array) -> tuple[Array, Array]:
    """The bytes and offsets of one payload for each stretch, of under 65,536 records."""
    heads = (len(cuts) - 1) * (_HEAD + _FIELD_HEAD * records.shape[1])
    data = np.empty(heads + 8 * (cuts[-1] - cuts[0]) * records.shape[1], np.uint8)
    offsets = np.zeros(len(cuts), np.int32)
    _encode(records, cuts, data, offsets)
    return data[: offsets[-1]], offsets


def decode(data: Array, starts: Array) -> Array:
    """The records of the payloads that begin at ``starts``, as one flat array."""
    data, starts = data.view(), starts.astype(np.int64)
    data.flags.writeable = False  # One array type, so one compilation.
    counts = data[starts + 1] | data[starts + 2].astype(np.int64) << 8
    flat = np.empty(int((counts * data[starts]).sum()), np.int64)
    _decode(data, starts, flat)
    return flat
