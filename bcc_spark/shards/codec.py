"""Records as bytes. Most fields are constant or small, and every byte is copied many times.

A payload has the number of its records and of their fields. Then, for each field: its least value,
the number of bytes that the differences from it need, and those differences. Numbers are moved as
whole words, at any byte offset, so a payload ends with a word of padding.
"""

import numpy as np

from bcc_spark.kernel.jit import Array, jit

_WORD = 8


def _words(data: Array) -> Array:
    """The word that begins at each byte."""
    return np.ndarray(max(0, len(data) - _WORD + 1), "<i8", data.data, strides=(1,))


@jit
def _encode(records: Array, cuts: Array, words: Array, offsets: Array) -> None:
    at = 0
    for packet in range(len(cuts) - 1):
        rows = records[cuts[packet] : cuts[packet + 1]]
        words[at], at = len(rows) << 8 | records.shape[1], at + _WORD
        for field in range(records.shape[1]):
            least = most = rows[0, field]
            for row in range(len(rows)):
                least, most = min(least, rows[row, field]), max(most, rows[row, field])
            size = 0
            while size < _WORD and (most - least) >> 8 * size:
                size += 1
            words[at], words[at + _WORD], at = least, size, at + _WORD + 1
            for row in range(len(rows) if size else 0):
                words[np.uint64(at + row * size)] = rows[row, field] - least
            at += len(rows) * size
        words[at], at = 0, at + _WORD
        offsets[packet + 1] = at


@jit
def _decode(words: Array, starts: Array, flat: Array) -> None:
    used = 0
    for start in starts:
        count, width, at = words[start] >> 8, words[start] & 0xFF, start + _WORD
        for field in range(width):
            least, size, at = words[at], words[at + _WORD] & 0xFF, at + _WORD + 1
            mask = -1 if size == _WORD else (1 << 8 * size) - 1
            for row in range(count):
                difference = words[np.uint64(at + row * size)] & mask
                flat[np.uint64(used + row * width + field)] = least + difference
            at += count * size
        used += count * width


def encode(records: Array, cuts: Array) -> tuple[Array, Array]:
    """The bytes and offsets of one payload for each stretch of records."""
    packets, width = len(cuts) - 1, records.shape[1]
    data = np.empty(_WORD * (2 * packets * (1 + width) + (cuts[-1] - cuts[0]) * width), np.uint8)
    offsets = np.zeros(len(cuts), np.int32)
    _encode(records, cuts, _words(data), offsets)
    return data[: offsets[-1]], offsets


def decode(data: Array, starts: Array) -> Array:
    """The records of the payloads that begin at ``starts``, as one flat array."""
    words, starts = _words(data), starts.astype(np.int64)
    words.flags.writeable = False  # One array type, so one compilation.
    flat = np.empty(int(((words[starts] >> 8) * (words[starts] & 0xFF)).sum()), np.int64)
    _decode(words, starts, flat)
    return flat
