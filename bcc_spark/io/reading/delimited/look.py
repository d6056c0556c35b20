"""A look at the first rows of delimited text, for its delimiter, its title and its header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, islice, takewhile
from typing import NamedTuple

from bcc_spark.core.errors import InputError, listing, quote
from bcc_spark.core.job import SPACES, FormatOptions
from bcc_spark.io.reading.delimited.header import Evidence, evidence, names_in
from bcc_spark.io.reading.delimited.quoting import MISQUOTED, Dialect, standardised

#: The rarer a delimiter is inside ids, the earlier it stands.
_DELIMITERS = ("\x01", "\t", "::", ";", "|", ",", SPACES)
_MOST_LINES, _MOST_TITLES, _MOST_WIDE_TITLES = 300, 20, 3
_SEP_LINE = r'(?i)"?sep=(.{1,2}?)"?[,;]*(\r\n|\r|\n|$)'
_COMMENTS = r"(\s*([#%])+([ \t][^\r\n]*)?(\r\n|\r|\n|$))+"


class TopRow(NamedTuple):
    """One of the first rows that are not blank."""

    cells: list[str]
    filled: int  #: Its width without the empty cells at the end; 0 if it is misquoted.
    end: int  #: Where the next begins in the text.

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "%"))

    def fits(self, least: int, most: int) -> bool:
        return len(self.cells) >= least and 0 < self.filled <= most


class Look(NamedTuple):
    """What the first rows of a file show."""

    dialect: Dialect
    titles: list[str]  #: The rows above the header.
    header: list[str] | None
    evidence: Evidence  #: That there is a header.
    body: list[list[str]]
    start: int  #: Where the first row of data begins in the text.
    least: int  #: A row needs this many cells,
    most: int  #: and may fill this many.
    fit: float  #: The share of the rows that do.


def first_rows(text: str, dialect: Dialect, start: int = 0) -> tuple[list[TopRow], Dialect]:
    """Read some rows from that place on. Returns them, and the dialect that they show."""
    lines = [*islice(io.StringIO(text[start:], newline=""), _MOST_LINES)]
    ends = [*accumulate(map(len, lines), initial=start)]
    standard = standardised("".join(lines), dialect)
    reader = csv.reader(io.StringIO(standard.text, newline=""), delimiter=dialect.separator)
    rows = []
    with suppress(csv.Error):  # A value is too long for it, so the rows above must do.
        for cells in filter(any, reader):
            filled = 1 + max(place for place, cell in enumerate(cells) if cell)
            is_misquoted = MISQUOTED in "".join(cells)
            rows.append(TopRow(cells, 0 if is_misquoted else filled, ends[reader.line_num]))
    return rows, standard.dialect


def _widths(rows: Sequence[TopRow], needed: int) -> tuple[int, int]:
    """Find the commonest number of filled cells, and of all cells. In a tie, later rows win."""
    enough = [row for row in reversed(rows) if len(row.cells) >= needed and row.filled]
    if not enough:
        return needed, needed
    filled = Counter(max(needed, row.filled) for row in enough).most_common(1)[0][0]
    width = Counter(len(row.cells) for row in enough).most_common(1)[0][0]
    return min(filled, width), width


def _likeliest_header(
    rows: list[TopRow], names: Sequence[str], needed: int
) -> tuple[Evidence, int]:
    """Find the row that is most like a header. Returns how much speaks for it, and its number."""
    least, most = _widths(rows, needed)
    candidates, wide_rows = [], 0
    for number, row in enumerate(rows[:_MOST_TITLES]):
        if row.filled < needed:
            continue
        below = [other.cells for other in rows[number + 1 :]]
        weight = evidence(row.cells[: row.filled], below, names)
        is_wide = least <= row.filled <= most
        if weight >= Evidence.WORDS or (is_wide and not wide_rows):
            candidates.append((weight, not row.is_comment, -number))
        if is_wide and not (row.is_comment and weight != Evidence.AGAINST):
            # Only prose can be a title that happens to have the table's width.
            is_prose = weight != Evidence.AGAINST and " " in "".join(row.cells)
            wide_rows += 1 if is_prose else _MOST_WIDE_TITLES
        if weight == Evidence.ASKED or wide_rows >= _MOST_WIDE_TITLES:
            break
    weight, _, earliness = max(candidates, default=(Evidence.AGAINST, False, 0))
    return weight, -earliness


def _look_with(
    delimiter: str, text: str, start: int, names: Sequence[str], needed: int, header: bool | None
) -> Look:
    """Look at the first rows as this delimiter parts them."""
    rows, dialect = first_rows(text, Dialect(delimiter), start)
    weight, number = Evidence.AGAINST, 0
    if header is not False:
        weight, number = _likeliest_header(rows, names, needed)
    has_header = bool(rows) and (bool(header) or weight > Evidence.NONE)
    least, most = _widths(rows[number + 1 :] if has_header else rows, needed)
    if has_header:
        above = rows[: number + 1]
        least = most = max(above[-1].filled, min(least, len(above[-1].cells)))
    else:
        above = [*takewhile(lambda row: row.is_comment and not row.fits(least, most), rows)]
    body = rows[len(above) :]
    # A quote at the end of a row is a sign that this delimiter has cut a quoted value.
    fitting = [0.6 if row.cells[-1].endswith('"') else 1 for row in body if row.fits(least, most)]
    return Look(
        dialect=dialect,
        titles=[delimiter.join(row.cells) for row in (above[:-1] if has_header else above)],
        header=names_in(above[-1].cells[:most], names) if has_header else None,
        evidence=weight,
        body=[row.cells for row in body],
        start=above[-1].end if above else start,
        least=least,
        most=most,
        fit=(sum(fitting) + has_header) / max(1, len(body) + has_header) if least >= needed else 0,
    )


def _has_decimal_commas(look: Look) -> bool:
    """Tell whether commas occur only as in ``alice book 0,5``."""
    pattern = r"[^, ]+ [^, ]+( [+-]?\d+(,\d+)?)+"
    return bool(look.body) and all(re.fullmatch(pattern, " ".join(row)) for row in look.body)


def _best(looks: dict[str, Look]) -> Look:
    """Choose among the delimiters that fit most rows. A tie is refused."""
    if SPACES in looks and _has_decimal_commas(looks[SPACES]):
        looks = {
            d: look for d, look in looks.items() if d != "," or look.evidence == Evidence.ASKED
        }
    marks = [delimiter for delimiter in looks if delimiter != SPACES]

    def rank(delimiter: str) -> tuple[bool, ...]:
        look = looks[delimiter]
        best_fit = max(looks[d].fit for d in (*marks, delimiter))
        has_clean_header = look.evidence > Evidence.NONE and not any(
            mark in name for mark in marks for name in look.header or ()
        )
        is_asked = look.evidence == Evidence.ASKED
        return is_asked, has_clean_header, delimiter != SPACES, look.fit > best_fit - 0.1

    best = max(looks, key=rank)
    rivals = [
        delimiter for delimiter in looks if delimiter != best and rank(delimiter) == rank(best)
    ]
    if rivals and not (looks[best].most > 2 and rivals == [","]):  # Those are decimal commas.
        raise InputError(
            f"the delimiter may be {quote(best)} or {listing(rivals)}; say which with "
            "--delimiter, or put the names of the columns above them"
        )
    return looks[best]


def look_at(text: str, names: Sequence[str], needed: int, form: FormatOptions) -> Look:
    """Look at a file that should have so many columns, among them those with these names."""
    declared = re.match(_SEP_LINE, text)
    start = declared.end() if declared else 0
    comments = re.compile(_COMMENTS).match(text, start)
    # If rows further down begin with the same mark, these are rows too.
    if comments and len(re.findall(f"[\r\n]{comments[2]} ", text[comments.end() - 1 :])) < 2:
        start = comments.end()
    if given := form.delimiter or (declared and declared[1]):
        return _look_with(given, text, start, names, needed, form.header)
    looks = {
        delimiter: _look_with(delimiter, text, start, names, max(2, needed), form.header)
        for delimiter in _DELIMITERS
        if delimiter in text
    }
    if needed == 1:  # In a list of ids, spaces and other marks are most likely part of them.
        looks = {
            delimiter: look
            for delimiter, look in looks.items()
            if look.fit > 0.9 and (delimiter != SPACES or look.evidence == Evidence.ASKED)
        }
    if viable := {d: look for d, look in looks.items() if look.fit >= 0.5 and look.most > 1}:
        return _best(viable)
    fitting = [delimiter for delimiter, look in looks.items() if look.fit]
    delimiter = max(fitting, key=lambda delimiter: looks[delimiter].fit, default=",")
    return _look_with(delimiter, text, start, names, needed, form.header)
