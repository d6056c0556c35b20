"""Two records side by side, with the differences between their texts."""

import re
from collections.abc import Callable, Collection, Sequence
from difflib import SequenceMatcher
from functools import partial
from itertools import groupby, takewhile
from operator import eq, itemgetter
from typing import Any

from bcc_spark.review.describing import OTHERS, Question

#: A text in pieces, each with whether it differs.
Pieces = list[tuple[str, bool]]

#: ``SequenceMatcher`` takes quadratic time, so it gets no more letters or words than this.
_MOST_COMPARED = 500
_LONGEST_WORD = 40
#: Their letters join, and their words swap places, so a mark inside a word would be misread.
_RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]")


def _words(text: str) -> list[str]:
    """Cut text into words.

    Text without spaces is cut after certain letters, so that like text is cut alike.
    """
    words = []
    for word in re.findall(r"\S+|\s+", text):
        is_long = len(word) > _LONGEST_WORD
        cuts = [at + 1 for at, letter in enumerate(word) if ord(letter) % 4 == 1] if is_long else []
        words += [word[start:end] for start, end in zip([0, *cuts], [*cuts, len(word)])]
    return words


def _aligned(one: Sequence[str], other: Sequence[str], least: float) -> list[Pieces]:
    """Align two runs of letters or words.

    Below the ``least`` likeness, those that agree do so by chance.
    """
    if max(len(one), len(other)) > _MOST_COMPARED:
        shared = {*one} & {*other}
        return [[(item, item not in shared) for item in text] for text in (one, other)]
    matcher = SequenceMatcher(None, one, other, autojunk=False)
    if matcher.ratio() < least:
        return [[("".join(text), True)] for text in (one, other)]
    steps = matcher.get_opcodes()
    return [
        [("".join(one[a:b]), tag != "equal") for tag, a, b, _, _ in steps],
        [("".join(other[a:b]), tag != "equal") for tag, _, _, a, b in steps],
    ]


def _like_start(one: Sequence[str], other: Sequence[str]) -> int:
    return len([*takewhile(bool, map(eq, one, other))])


def _between_like_ends(
    one: Sequence[str], other: Sequence[str], compare: Callable[[Any, Any], list[Pieces]]
) -> list[Pieces]:
    """Compare two texts, after setting aside what both begin and end with."""
    start = _like_start(one, other)
    end = _like_start(one[start:][::-1], other[start:][::-1])
    middles = compare(*(text[start : len(text) - end] for text in (one, other)))
    return [
        [("".join(text[:start]), False), *middle, ("".join(text[len(text) - end :]), False)]
        for text, middle in zip((one, other), middles)
    ]


def _by_words(one: str, other: str) -> list[Pieces]:
    return _between_like_ends(_words(one), _words(other), partial(_aligned, least=0))


def _by_letters_if_short(one: str, other: str) -> list[Pieces]:
    is_short = max(len(one), len(other)) <= _MOST_COMPARED
    return _aligned(one, other, least=0.5) if is_short else _by_words(one, other)


def _joined(pieces: Pieces) -> Pieces:
    runs = groupby((piece for piece in pieces if piece[0]), key=itemgetter(1))
    return [("".join(text for text, _ in run), differs) for differs, run in runs]


def marked(one: str, other: str) -> list[Pieces]:
    """Mark where two values differ. A value that only one has is no disagreement."""
    if one == other or not (one and other):
        pieces = [[(text, False)] for text in (one, other)]
    elif _RIGHT_TO_LEFT.search(one + other):
        pieces = _by_words(one, other)
    elif max(len(one), len(other)) <= _MOST_COMPARED:
        pieces = _by_letters_if_short(one, other)
    else:
        pieces = _between_like_ends(one, other, _by_letters_if_short)
    return [*map(_joined, pieces)]


def side_by_side(
    question: Question, names: Sequence[str], tables: Sequence[str], unshared: Collection[str]
) -> dict[str, Any]:
    """Lay a question out for the page. ``unshared`` names the lines that hold only differences."""
    left, right = question.on_a_page
    texts = {name: (left.get(name, ""), right.get(name, "")) for name in {**left, **right}}
    fields = [
        (name, [_joined([(text, True)]) for text in both] if name in unshared else marked(*both))
        for name, both in texts.items()
        if any(map(str.strip, both))
    ]
    # Without records the ids are all there is, and often they are names.
    return {
        "pair": question.key,
        "tables": [*tables] or ["", ""],
        "ids": [*names] if fields else ["", ""],
        "fields": fields or [("id", marked(*names))],
        "others": [question.further.get(name, "") for name in OTHERS],
    }
