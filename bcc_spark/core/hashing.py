"""Spark's ``xxhash64`` on arrays: the source of all randomness.

Spark applies XXH64 to each argument in turn, starting from seed 42, each result seeding the next.
"""

from typing import Any

import numpy as np

from bcc_spark.core.jit import Array, inline, jit, jit_in_place

_P1 = np.uint64(0x9E3779B185EBCA87)
_P2 = np.uint64(0xC2B2AE3D27D4EB4F)
_P3 = np.uint64(0x165667B19E3779F9)
_P4 = np.uint64(0x85EBCA77C2B2AE63)
_P5 = np.uint64(0x27D4EB2F165667C5)
_TEN = np.uint64(10)
SPARK_SEED = 42


@inline
def _rotate(value: Any, bits: int) -> Any:
    return (value << np.uint64(bits)) | (value >> np.uint64(64 - bits))


@jit
def _absorb(state: Any, word: Any) -> Any:
    return _rotate(state + word * _P2, 31) * _P1


@jit
def _avalanche(state: Any) -> Any:
    state = (state ^ (state >> np.uint64(33))) * _P2
    state = (state ^ (state >> np.uint64(29))) * _P3
    return np.int64(state ^ (state >> np.uint64(32)))


@inline
def _read(data: Array, at: int, width: int) -> Any:
    word = np.uint64(0)
    for byte in range(width):
        word |= np.uint64(data[at + byte]) << np.uint64(8 * byte)
    return word


@jit
def hash_long(value: Any, seed: Any) -> Any:
    """XXH64 of one BIGINT."""
    state = (np.uint64(seed) + _P5 + np.uint64(8)) ^ _absorb(np.uint64(0), np.uint64(value))
    return _avalanche(_rotate(state, 27) * _P1 + _P4)


@jit
def _hash_longs(values: Array, seed: int, hashes: Array) -> None:
    for index in range(len(values)):
        hashes[index] = hash_long(values[index], seed)


def hash_longs(values: Array, seed: int) -> Array:
    """Hash each integer."""
    hashes = np.empty(len(values), np.int64)
    _hash_longs(np.require(values, np.int64, ["C", "W"]), seed, hashes)
    return hashes


@inline
def _hash_span(data: Array, at: Any, end: Any, seed: Any) -> Any:
    """Compute XXH64 of the bytes from ``at`` to ``end``."""
    base = np.uint64(seed)
    length = np.uint64(end - at)
    state = base + _P5
    if end - at >= 32:
        a, b, c, d = base + _P1 + _P2, base + _P2, base, base - _P1
        while end - at >= 32:
            a = _absorb(a, _read(data, at, 8))
            b = _absorb(b, _read(data, at + 8, 8))
            c = _absorb(c, _read(data, at + 16, 8))
            d = _absorb(d, _read(data, at + 24, 8))
            at += 32
        state = _rotate(a, 1) + _rotate(b, 7) + _rotate(c, 12) + _rotate(d, 18)
        for lane in (a, b, c, d):
            state = (state ^ _absorb(np.uint64(0), lane)) * _P1 + _P4
    state += length
    while end - at >= 8:
        state = _rotate(state ^ _absorb(np.uint64(0), _read(data, at, 8)), 27) * _P1 + _P4
        at += 8
    if end - at >= 4:
        state = _rotate(state ^ (_read(data, at, 4) * _P1), 23) * _P2 + _P3
        at += 4
    while at < end:
        state = _rotate(state ^ (np.uint64(data[at]) * _P5), 11) * _P1
        at += 1
    return _avalanche(state)


@jit_in_place
def _hash_strings(data: Array, offsets: Array, hashes: Array) -> None:
    for index in range(len(hashes)):
        hashes[index] = _hash_span(data, offsets[index], offsets[index + 1], hashes[index])


@jit_in_place
def _hash_decimals(values: Array, text: Array, hashes: Array) -> None:
    for index in range(len(values)):
        at = len(text)
        value = values[index]
        rest = np.uint64(-value if value < 0 else value)
        while rest or at == len(text):
            at -= 1
            text[at], rest = np.uint64(ord("0")) + rest % _TEN, rest // _TEN
        if value < 0:
            at -= 1
            text[at] = ord("-")
        hashes[index] = _hash_span(text, at, len(text), hashes[index])


def hash_decimals(values: Array, seeds: Array | int) -> Array:
    """Hash integers as ``hash_strings`` would hash their text, without making that."""
    hashes = np.empty(len(values), np.int64)
    hashes[:] = seeds
    _hash_decimals(np.require(values, np.int64, ["C", "W"]), np.empty(20, np.uint8), hashes)
    return hashes


def hash_strings(data: Array, offsets: Array, seeds: Array | int) -> Array:
    """XXH64 of each ``data[offsets[i]:offsets[i + 1]]``, with one seed for all or one for each."""
    hashes = np.empty(len(offsets) - 1, np.int64)
    hashes[:] = seeds
    data = data.view()
    offsets = offsets.view()
    data.flags.writeable = offsets.flags.writeable = False  # One array type, so one compilation.
    _hash_strings(data, offsets, hashes)
    return hashes


def hash_bytes(text: bytes, seed: int) -> int:
    """Hash one text."""
    return int(hash_strings(np.frombuffer(text, np.uint8), np.array([0, len(text)]), seed)[0])


def key_seed(seed: int, namespace: str, attempt: int = 0) -> int:
    """Return the state of ``xxhash64(seed, namespace[, attempt], id)`` just before it takes in the
    id.
    """
    state = hash_bytes(namespace.encode(), int(hash_longs(np.array([seed]), SPARK_SEED)[0]))
    return int(hash_longs(np.array([attempt]), state)[0]) if attempt else state


def hash_pairs(one: Array, other: Array) -> Array:
    """Hash pairs of keys, alike in either order."""
    hashes: Array = hash_longs(np.minimum(one, other), SPARK_SEED) ^ np.maximum(one, other)
    return hashes


def random_fractions(values: Array, seed: int) -> Array:
    """Give each value a number from 0 to below 1 that looks random, and is the same everywhere."""
    drawn: Array = (hash_longs(values, seed) & 0xFFFFFFFF) / 2**32
    return drawn


def fine_random_fractions(values: Array, seed: int) -> Array:
    """Give each value such a number in finer steps, for when the least of a billion counts."""
    drawn: Array = (hash_longs(values, seed) & 2**53 - 1) / 2**53
    return drawn
