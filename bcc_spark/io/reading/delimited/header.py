"""Whether a row names the columns. In doubt it does not: a header read as data loses nothing."""

import re
from collections.abc import Sequence
from enum import IntEnum

from bcc_spark.problem.columns import NUMBER, plain

#: One of these words marks a header.
_TELLING = set(
    "id ids uid userid itemid user item left right src dst source target score rating weight "
    "name node cluster probability lhs rhs".split()
)
#: These do if every column has one.
_USUAL = _TELLING | set(
    "account actor article artist author basket book buyer category col column company customer "
    "date doc document email entity event first from group key label machine man match member "
    "movie order page paper part person product record row second session side similarity sku "
    "song tag term time timestamp title to track type value vertex woman word users items".split()
)
_NULLS = {"na", "n/a", "nan", "null", "none", "nil", "true", "false", "inf"}
#: Names of the two id columns, unless they occur again as ids.
_LETTERS = (["l", "r"], ["a", "b"], ["x", "y"], ["u", "v"], ["i", "j"])
_LEAST_ROWS = 3
#: The first cells of a wide row are enough to judge it by.
_MOST_CELLS = 200


class Evidence(IntEnum):
    """How much speaks for a row being the header."""

    AGAINST = 0
    NONE = 1
    SHAPE = 2  #: The row has words where the others have digits.
    WORDS = 3  #: The row has the words of column names.
    ASKED = 4  #: The row has the names that were asked for.


def _words(cell: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", cell)}


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _is_number(cell: str) -> bool:
    return bool(re.match(NUMBER, cell.replace(",", ".")))


def is_unnamed(cell: str) -> bool:
    """Tell whether a header's cell is empty, or as pandas fills an empty one."""
    return bool(re.fullmatch(r"(Unnamed: \d+)?", cell))


def is_letters(row: Sequence[str]) -> bool:
    return [plain(cell) for cell in row[:2]] in _LETTERS


def names_in(row: Sequence[str], asked: Sequence[str]) -> list[str]:
    """Give a header's names, without the mark of a comment before them."""
    names = [cell.strip() for cell in row]
    if plain(names[0]) not in map(plain, asked):
        names[0] = re.sub(r"^[#%]+\s*(?=\S)", "", names[0])
    return names


def _stands_out(cell: str, values: Sequence[str]) -> bool:
    if not values:
        return False
    if re.search(r"\d", cell):
        return all(map(_is_number, values))
    return all(re.search(r"\d", value) for value in values)


def _telling_words(cell: str, values: Sequence[str]) -> set[str]:
    """Find the words that may name a column. One that many values share, as in user_a, cannot."""
    words = _words(cell)
    if len(words) > 4 or (not values and re.search(r"\d", cell) and "id" not in cell.lower()):
        return set()
    return {word for word in words if 4 * sum(word in v.lower() for v in values) <= len(values)}


def evidence(row: Sequence[str], body: Sequence[Sequence[str]], asked: Sequence[str]) -> Evidence:
    """Judge a row by the rows below it, and by the names that were asked for."""
    if asked and set(map(plain, asked)) <= set(map(plain, names_in(row, asked))):
        return Evidence.ASKED
    row = row[:_MOST_CELLS]
    columns = [[r[at] for r in body if at < len(r) and r[at]] for at in range(len(row))]
    counts_rows = columns[0] == [*map(str, range(len(columns[0])))]
    has_index = len(row) > 2 and is_unnamed(row[0]) and all(row[1:]) and counts_rows
    if has_index and (body or not any(map(_is_number, row))):
        return Evidence.WORDS
    named = [(cell, values) for cell, values in zip(row, columns) if not is_unnamed(cell)]
    if not named or any(
        _is_number(cell.lstrip("#")) or plain(cell) in _NULLS or _shape(cell) in map(_shape, values)
        for cell, values in named
    ):
        return Evidence.AGAINST
    if is_letters(row) and body and not {*row[:2]} & {*columns[0], *columns[1]}:
        return Evidence.WORDS
    words_by_cell = [_telling_words(cell, values) for cell, values in named]
    if all(words & _USUAL for words in words_by_cell):
        return Evidence.WORDS
    contrasts = [_stands_out(cell, values) for cell, values in named]
    if all(contrasts) or (any(contrasts) and len(body) >= _LEAST_ROWS):
        return Evidence.SHAPE
    return Evidence.SHAPE if any(words & _TELLING for words in words_by_cell) else Evidence.NONE
