"""Whether two texts say different things, and are not one thing written in two ways.

They agree if each word of one is in the other, but for a typing error or an abbreviation, or if
they differ only in their gaps. A short number must be equal: 12 and 14 are different houses.
"""

from typing import Any

import numpy as np

from bcc_spark.core.arrays import longs
from bcc_spark.core.jit import Array, inline, jit

#: The bytes from which a word may have one slip; from which it may have two; and from which a
#: word with a digit may have one.
_ONE_SLIP, _TWO_SLIPS, _LONG_NUMBER = 4, 8, 6


@inline
def _is_digit(byte: Any) -> bool:
    return bool(48 <= byte <= 57)


@inline
def _is_gap(byte: Any) -> bool:
    return not (_is_digit(byte) or 97 <= byte <= 122 or byte >= 128)


@jit
def _word_end(text: Array, at: int) -> int:
    while at < len(text) and not _is_gap(text[at]):
        at += 1
    return at


@jit
def _has_digit(word: Array) -> bool:
    has_digit = False
    for byte in word:
        has_digit |= _is_digit(byte)
    return has_digit


@jit
def _edit_distance(first: Array, second: Array) -> int:
    """Return the fewest bytes to change, add, drop or swap with their neighbour."""
    distance = np.empty((len(first) + 1, len(second) + 1), np.int32)
    for i in range(len(first) + 1):
        for j in range(len(second) + 1):
            if i == 0 or j == 0:
                distance[i, j] = i + j
                continue
            changed = distance[i - 1, j - 1] + (first[i - 1] != second[j - 1])
            best = min(changed, distance[i - 1, j] + 1, distance[i, j - 1] + 1)
            if i > 1 and j > 1 and first[i - 1] == second[j - 2] and first[i - 2] == second[j - 1]:
                best = min(best, distance[i - 2, j - 2] + 1)
            distance[i, j] = best
    return int(distance[len(first), len(second)])


@jit
def _abbreviates(short: Array, long: Array) -> bool:
    """Tell whether it begins alike, and has its other letters in order, as ``rd`` has of
    ``road``.
    """
    matched = 0
    for byte in long:
        matched += matched < len(short) and byte == short[matched]
    return bool(short[0] == long[0] and matched == len(short))


@jit
def _are_one_word(first: Array, second: Array) -> bool:
    short, long = (first, second) if len(first) <= len(second) else (second, first)
    if _has_digit(short) or _has_digit(long):
        slips = int(len(short) >= _LONG_NUMBER)
    elif _abbreviates(short, long):
        return True
    else:
        slips = int(len(long) >= _ONE_SLIP) + int(len(short) >= _TWO_SLIPS)
    return len(long) - len(short) <= slips and _edit_distance(short, long) <= slips


@jit
def _has_word(text: Array, word: Array) -> bool:
    start = 0
    while start < len(text):
        end = _word_end(text, start)
        if end > start and _are_one_word(word, text[start:end]):
            return True
        start = end + 1
    return False


@jit
def _has_all_words(text: Array, words: Array) -> bool:
    start = 0
    while start < len(words):
        end = _word_end(words, start)
        if end > start and not _has_word(text, words[start:end]):
            return False
        start = end + 1
    return True


@jit
def _differ_only_in_gaps(first: Array, second: Array) -> bool:
    i = j = 0
    while True:
        while i < len(first) and _is_gap(first[i]):
            i += 1
        while j < len(second) and _is_gap(second[j]):
            j += 1
        if i == len(first) or j == len(second) or first[i] != second[j]:
            return i == len(first) and j == len(second)
        i, j = i + 1, j + 1


@jit
def _contradict(data: Array, start: Array, first: Array, second: Array, out: Array) -> None:
    for pair in range(len(first)):
        ours = data[start[first[pair]] : start[first[pair] + 1]]
        theirs = data[start[second[pair]] : start[second[pair] + 1]]
        out[pair] = not (
            _differ_only_in_gaps(ours, theirs)
            or _has_all_words(ours, theirs)
            or _has_all_words(theirs, ours)
        )


def contradict(data: Array, start: Array, first: Array, second: Array) -> Array:
    """Compare pairs of folded texts ``data[start[n]:start[n + 1]]``. An empty one agrees."""
    contradicts = np.zeros(len(first), bool)
    _contradict(data, longs(start), longs(first), longs(second), contradicts)
    return contradicts
