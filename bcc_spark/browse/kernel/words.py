"""Finding typed words among those of a table, with typing errors.

Each word of the table has a mask of the letters that it has. That rules out nearly all of them
before any letter is compared.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.jit import Array, inline, jit_in_place

#: How well a word matches one that was typed.
EQUAL, BEGINS, ONE_SLIP, CONTAINS, TWO_SLIPS = 10, 8, 7, 6, 5
#: A typed word may be part of another from so many bytes on, and have one slip, and two.
_LEAST_PART, _LEAST_FOR_ONE_SLIP, _LEAST_FOR_TWO_SLIPS = 3, 4, 7
_DIGITS = np.uint64((1 << 10) - 1 << ord("0"))


class Words(NamedTuple):
    """The words of some texts."""

    data: Array  #: The bytes of all texts.
    start: Array
    length: Array
    letters: Array  #: A bit for each byte that the word has.
    text: Array  #: The number of the text that has the word.


@inline
def _is_letter(byte: int) -> bool:
    return byte >= 128 or 97 <= byte <= 122 or 48 <= byte <= 57


@jit_in_place
def _split(text_start: Array, words: Words) -> int:
    """Count the words, and note as many as there is room for."""
    data, count = words.data, 0
    for text in range(len(text_start) - 1):
        at, end = text_start[text], text_start[text + 1]
        while at < end:
            start, letters = at, np.uint64(0)
            while at < end and _is_letter(data[at]):
                bit = data[at] if data[at] <= 57 else data[at] % 48
                letters |= np.uint64(1) << np.uint64(bit)
                at += 1
            if at > start and count < len(words.start):
                words.start[count], words.length[count] = start, at - start
                words.letters[count], words.text[count] = letters, text
            count += at > start
            at += 1
    return count


def words_of(data: Array, text_start: Array) -> Words:
    """Cut texts in lower case into words."""

    def with_room(count: int) -> Words:
        kinds = np.int64, np.int32, np.uint64, np.int32
        return Words(data, *(np.empty(count, kind) for kind in kinds))

    words = with_room(_split(text_start, with_room(0)))
    _split(text_start, words)
    return words


@inline
def _common_start(one: Array, other: Array) -> int:
    at = 0
    while at < len(one) and at < len(other) and one[at] == other[at]:
        at += 1
    return at


@inline
def _are_swapped(one: Array, other: Array) -> bool:
    return len(one) > 1 and len(other) > 1 and one[0] == other[1] and one[1] == other[0]


@jit_in_place
def _are_equal(one: Array, other: Array) -> bool:
    return len(one) == len(other) and _common_start(one, other) == len(one)


@jit_in_place
def _within_one_slip(one: Array, other: Array) -> bool:
    """Tell whether at most one letter is wrong, extra, lacking or swapped."""
    at = _common_start(one, other)
    one, other = one[at:], other[at:]
    if len(one) != len(other):
        return _are_equal(one[1:], other) or _are_equal(one, other[1:])
    is_swap = _are_swapped(one, other) and _are_equal(one[2:], other[2:])
    return is_swap or _are_equal(one[1:], other[1:])


@jit_in_place
def _within_two_slips(one: Array, other: Array) -> bool:
    at = _common_start(one, other)
    one, other = one[at:], other[at:]
    return (
        _within_one_slip(one[1:], other[1:])
        or _within_one_slip(one[1:], other)
        or _within_one_slip(one, other[1:])
        or (_are_swapped(one, other) and _within_one_slip(one[2:], other[2:]))
    )


@jit_in_place
def _likeness(typed: Array, word: Array, lacking: int, is_a_number: bool) -> int:
    """Rate a word that lacks so many of the typed one's distinct letters."""
    longer = len(word) - len(typed)
    if not lacking and longer >= 0 and _common_start(typed, word) == len(typed):
        return EQUAL if not longer else BEGINS * (len(typed) >= _LEAST_PART)
    may_slip = lacking <= 1 and abs(longer) <= 1 and len(typed) >= _LEAST_FOR_ONE_SLIP
    if may_slip and _within_one_slip(typed, word):
        return ONE_SLIP
    for at in range(1, longer + 1 if not lacking and len(typed) >= _LEAST_PART else 0):
        if word[at] == typed[0] and _common_start(typed, word[at:]) == len(typed):
            return CONTAINS
    may_slip = abs(longer) <= 2 and len(typed) >= _LEAST_FOR_TWO_SLIPS and not is_a_number
    return TWO_SLIPS * (may_slip and _within_two_slips(typed, word))


@jit_in_place
def rate(words: Words, row_of_text: Array, typed: Array, letters: int, best: Array) -> None:
    """Raise each row's entry in ``best`` to the rating of its word that is most like the typed."""
    is_a_number = letters & ~_DIGITS == 0
    most_lacking = 1 if len(typed) >= _LEAST_FOR_ONE_SLIP else 0
    most_lacking += len(typed) >= _LEAST_FOR_TWO_SLIPS and not is_a_number
    for at in range(len(words.start)):
        absent, lacking = letters & ~words.letters[at], 0
        for _ in range(3):
            lacking += absent != 0
            absent &= absent - np.uint64(1)
        if lacking <= most_lacking and words.length[at] + most_lacking >= len(typed):
            word = words.data[words.start[at] : words.start[at] + words.length[at]]
            rating = _likeness(typed, word, lacking, is_a_number)
            if rating:
                row = row_of_text[words.text[at]]
                best[row] = max(best[row], rating)
