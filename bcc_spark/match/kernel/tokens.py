"""From folded text to its words and character trigrams.

A *piece* is a run of letters, of digits, or of ideographs. Pieces are *glued* where people write
them both with and without a gap, so that ``KX-450``, ``KX450`` and ``KX 450`` give the same tokens.
A decimal point belongs to its number, so ``1.5`` is not ``15``. Ideographs are written without
spaces, so there each two in a row count as a word. It is marked as having a digit, since
a different ideograph, like a different digit, is seldom a slip.

Stored models depend on these tokens. A change needs a new version of the model.
"""

from typing import Any, NamedTuple

import numpy as np

from bcc_spark.core.arrays import sort_few
from bcc_spark.core.caps import MOST_BYTES
from bcc_spark.core.hashing import hash_long
from bcc_spark.core.jit import Array, inline, jit, jit_in_place
from bcc_spark.match.kernel.bags import Bags

GAP, LETTER, DIGIT, IDEOGRAPH = 0, 1, 2, 3
#: So many letters beside a number are likely its unit, or part of a model's name.
_SHORT = 3
_SPACE, _POINT, _COMMA, _APOSTROPHE, _HYPHEN, _SLASH = b" .,'-/"
_MIX = 1099511628211
_MOST_CHARS = 2 * MOST_BYTES + 8


class Pieces(NamedTuple):
    """The pieces of one text."""

    char: Array  #: Its code points, without gaps.
    start: Array
    kind: Array
    is_glued: Array  #: To the piece before.
    first_at: Array  #: Where its first code point stands in the text, and where its last.
    last_at: Array

    @classmethod
    def room(cls) -> "Pieces":
        """Make room for the pieces of any text."""
        return cls(*np.zeros((len(cls._fields), _MOST_CHARS), np.int32))


def room_for_chars(texts: int) -> Array:
    """Make a row for the code points of each of so many texts."""
    return np.full((texts, _MOST_CHARS), _SPACE, np.int32)


@inline
def kind_of(char: Any) -> int:
    if char >= 0x80:
        return IDEOGRAPH if 0x2E80 <= char < 0xA000 or char >= 0x20000 else LETTER
    return DIGIT if 48 <= char <= 57 else LETTER if 97 <= char <= 122 else GAP


@jit_in_place
def decode(text: Array, chars: Array) -> int:
    """Decode UTF-8 to code points, which begin at position 2 and have spaces around them."""
    count = 2
    for byte in text:
        if byte & 0xC0 == 0x80:
            chars[count - 1] = chars[count - 1] << 6 | byte & 0x3F
        else:
            chars[count] = byte & (0x7F if byte < 0x80 else 0x1F if byte < 0xE0 else 0x0F)
            count += 1
    for at in range(count, count + 5):
        chars[at] = _SPACE
    return count


@jit_in_place
def cut(chars: Array, end: int, pieces: Pieces) -> int:
    """Cut code points into pieces. Returns how many there are."""
    count = used = 0
    kind, gap = GAP, 0  # The gap is 1 after a single hyphen or the like, and else 0 or more.
    for at in range(2, end):
        char = chars[at]
        its_kind = kind_of(chars[at])
        after = kind_of(chars[at + 1])
        if its_kind == GAP and not gap and kind == after:
            if kind == DIGIT and char in (_POINT, _COMMA):
                digits = 1
                while digits < 4 and kind_of(chars[at + 1 + digits]) == DIGIT:
                    digits += 1
                if char == _COMMA and digits == 3:  # Thousands.
                    continue
                char, its_kind = _POINT, DIGIT
            is_initial = kind_of(chars[at - 2]) == GAP and kind_of(chars[at + 2]) == GAP
            if kind == LETTER and (char == _APOSTROPHE or (char == _POINT and is_initial)):
                continue
        if its_kind == GAP:
            gap += 1 if char in (_HYPHEN, _SLASH, _POINT) else 2
            continue
        if gap or its_kind != kind:
            pieces.start[count], pieces.kind[count] = used, its_kind
            is_korean = 0x1100 <= char < 0x1200  # Its spaces are a matter of taste.
            is_near = gap <= 1 or is_korean
            pieces.is_glued[count] = count > 0 and is_near and IDEOGRAPH not in (kind, its_kind)
            pieces.first_at[count] = at
            count += 1
        pieces.last_at[count - 1] = at
        pieces.char[used], used, kind, gap = char, used + 1, its_kind, 0
    pieces.start[count] = used
    for piece in range(1, count):
        if pieces.kind[piece - 1] * pieces.kind[piece] == LETTER * DIGIT:
            letters = piece - (pieces.kind[piece] == DIGIT)
            pieces.is_glued[piece] |= pieces.start[letters + 1] - pieces.start[letters] <= _SHORT
    return count


@inline
def _token(value: Any, has_digit: bool) -> Any:
    return np.int32(hash_long(value, 0) & 0x7FFFFFFE | has_digit)


@inline
def word_token(char: Array, first: int, last: int, has_digit: bool) -> Any:
    value = 0
    for at in range(first, last):
        value = (value ^ char[at]) * _MIX
    return _token(value, has_digit)


@jit
def _words(pieces: Pieces, count: int, out: Array) -> int:
    used = 0
    for piece in range(count):
        first, last, kind = pieces.start[piece], pieces.start[piece + 1], pieces.kind[piece]
        if kind == IDEOGRAPH:
            for at in range(first, max(first + 1, last - 1)):
                out[used], used = word_token(pieces.char, at, min(at + 2, last), True), used + 1
            continue
        out[used], used = word_token(pieces.char, first, last, kind == DIGIT), used + 1
        if pieces.is_glued[piece] and DIGIT in (kind, pieces.kind[piece - 1]):
            out[used], used = word_token(pieces.char, pieces.start[piece - 1], last, True), used + 1
    return used


@jit
def _trigrams(pieces: Pieces, count: int, out: Array) -> int:
    """Write the trigrams of a text.

    Each word has a space at both ends, and an ideograph also counts alone.
    """
    used = window = 0
    for piece in range(count):
        first, last = pieces.start[piece], pieces.start[piece + 1]
        if pieces.kind[piece] == IDEOGRAPH:
            for at in range(first, last):
                out[used] = word_token(pieces.char, at, at + 1, False)
                out[used + 1], used = (
                    word_token(pieces.char, at, min(at + 2, last), False),
                    used + 2,
                )
            continue
        window = window if pieces.is_glued[piece] else _SPACE
        ends_word = piece + 1 == count or not pieces.is_glued[piece + 1]
        for at in range(first, last + ends_word):
            window = (window << 21 | (pieces.char[at] if at < last else _SPACE)) & 2**63 - 1
            if window >> 42:
                out[used], used = _token(window, False), used + 1
    return used


@jit
def _enter(tokens: Array, count: int, bags: Bags, row: int) -> None:
    sort_few(tokens, count)
    end = bags.start[row]
    for at in range(count):
        if not at or tokens[at] != tokens[at - 1]:
            bags.token[end], end = tokens[at], end + 1
    bags.start[row + 1] = end


@jit
def _tokenise(
    data: Array, start: Array, pieces: Pieces, spare: Array, words: Bags, grams: Bags
) -> None:
    chars, tokens = spare[0], spare[1]
    for row in range(len(start) - 1):
        end = decode(data[start[row] : min(start[row + 1], start[row] + MOST_BYTES)], chars)
        count = cut(chars, end, pieces)
        _enter(tokens, _words(pieces, count, tokens), words, row)
        _enter(tokens, _trigrams(pieces, count, tokens), grams, row)


def tokenise(data: Array, start: Array) -> tuple[Bags, Bags]:
    """Return the words and the trigrams of each text ``data[start[n]:start[n + 1]]``, all of weight
    1.
    """
    room = 2 * int(np.diff(start).clip(max=MOST_BYTES).sum())
    words, grams = (
        Bags(np.zeros(len(start), np.int64), np.empty(room, np.int32), np.empty(0, np.float32))
        for _ in range(2)
    )
    _tokenise(data, start, Pieces.room(), room_for_chars(2), words, grams)
    words, grams = (
        Bags(starts, token[: starts[-1]].copy(), np.ones(starts[-1], np.float32))
        for starts, token, _ in (words, grams)
    )
    return words, grams
