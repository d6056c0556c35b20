"""Records as bytes.

Arrow's format has only widths of 1, 2, 4 and 8 bytes and a header of some 200 bytes, where most of
our fields are constant or need 1 or 3, and packets are as many as the shards squared. So a payload
has the number of its records and of their fields. Then, for each field: its least value, the number
of bytes that the differences from it need, and those differences. Numbers are moved as whole words,
at any byte offset, so a payload ends with a word of padding.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bcc_spark.core.jit import Array, jit

_WORD = 8
#: Payloads are joined to be decoded, and this keeps that copy small.
_PAYLOADS_AT_ONCE = 32


def _words(data: Array) -> Array:
    """View bytes as the word that begins at each of them."""
    return np.ndarray(max(0, len(data) - _WORD + 1), "<i8", data.data, strides=(1,))


@jit
def _encode(fields: Array, cuts: Array, words: Array, offsets: Array) -> None:
    """Write the payloads one after another, and note where each ends."""
    at = 0
    for packet in range(len(cuts) - 1):
        count = cuts[packet + 1] - cuts[packet]
        words[at] = count << 8 | len(fields)
        at += _WORD
        for field in fields:
            values = field[cuts[packet] : cuts[packet + 1]]
            least = most = values[0]
            for row in range(count):
                least = min(least, values[row])
                most = max(most, values[row])
            size = 0
            while size < _WORD and (most - least) >> 8 * size:
                size += 1
            words[at] = least
            words[at + _WORD] = size  # Only its first byte stays.
            at += _WORD + 1
            for row in range(count if size else 0):
                words[np.uint64(at + row * size)] = values[row] - least
            at += count * size
        words[at] = 0
        at += _WORD
        offsets[packet + 1] = at


@jit
def _decode(words: Array, starts: Array, first_rows: Array, fields: Array) -> None:
    for start, first in zip(starts, first_rows):
        count = words[start] >> 8
        at = start + _WORD
        for field in fields:
            least = words[at]
            size = words[at + _WORD] & 0xFF
            at += _WORD + 1
            mask = -1 if size == _WORD else (1 << 8 * size) - 1
            for row in range(count if size or least else 0):
                field[np.uint64(first + row)] = least + (words[np.uint64(at + row * size)] & mask)
            at += count * size


def encode(fields: Array, cuts: Array) -> list[bytes]:
    """Make one payload for each run of records. ``fields`` has a row for each field."""
    packets = len(cuts) - 1
    data = np.empty(_WORD * (2 * packets * (1 + len(fields)) + fields.size), np.uint8)
    offsets = np.zeros(len(cuts), np.int64)
    _encode(fields, cuts.astype(np.int64), _words(data), offsets)
    return [data[start:end].tobytes() for start, end in pairwise(offsets.tolist())]


def counts(payloads: Sequence[bytes]) -> list[int]:
    """Read how many records each payload has."""
    return [int.from_bytes(payload[1:_WORD], "little") for payload in payloads]


def decode_into(fields: Array, payloads: Sequence[bytes], first_rows: Array) -> None:
    """Put the records of each payload at its first row in ``fields``, which must be zeros there."""
    for first in range(0, len(payloads), _PAYLOADS_AT_ONCE):
        some = slice(first, first + _PAYLOADS_AT_ONCE)
        starts = np.cumsum([0, *map(len, payloads[some][:-1])], dtype=np.int64)
        words = _words(np.frombuffer(b"".join(payloads[some]), np.uint8))
        _decode(words, starts, first_rows[some].astype(np.int64), fields)


def width(payload: bytes) -> int:
    """Read how many fields a payload has."""
    return payload[0]


def decode(payloads: Sequence[bytes], dtype: type = np.int64) -> Array:
    """Decode one or more payloads of one kind, into a row for each field."""
    bounds = np.cumsum([0, *counts(payloads)])
    fields: Array = np.zeros((width(payloads[0]), bounds[-1]), dtype)
    decode_into(fields, payloads, bounds[:-1])
    return fields
