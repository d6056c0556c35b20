"""How delimited text is laid out, judged from its first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bcc_spark.base.errors import InputError, listing, quote
from bcc_spark.base.job import SPACES, FormatOptions
from bcc_spark.io.formats.delimited.header import Evidence, evidence, names_in
from bcc_spark.io.formats.delimited.tokenizer import BROKEN, STRAY, tokenize

#: The rarer a delimiter is inside ids, the earlier it stands.
_DELIMITERS = ("\x01", "\t", "::", ";", "|", ",", SPACES)
_MOST_ROWS = 200
_MOST_TITLES = 20
_MOST_TITLES_LIKE_ROWS = 3
_SEP_LINE = rb'"?sep=(.{1,2}?)"?[,;]*(\r\n|\r|\n|$)'
_COMMENT = rb"[ \t\r\n]*([#%]+(?:[ \t][^\r\n]*)?)(?:\r\n|\r|\n|$)"


class WantedColumns(NamedTuple):
    """What the caller needs of a file."""

    names: Sequence[str]
    columns: int
    needs_header: bool = False
    backslash: bool = False  #: See ``tokenize``.


class Row(NamedTuple):
    cells: list[str]
    filled: int
    flags: int
    start: int
    end: int


@dataclass
class Dialect:
    delimiter: str
    header: list[str] | None
    evidence: Evidence
    skip: int  #: The bytes before the first row of data.
    least: int  #: A row needs this many fields,
    most: int  #: and may fill this many.
    body: list[list[str]]
    fit: float  #: The share of rows that do.
    titles: list[str]
    backslash: bool
    warnings: list[str] = field(default_factory=list)


def _rows(
    text: bytes, offset: int, delimiter: str, complete: bool, backslash: bool = False
) -> list[Row]:
    records = tokenize(text[offset:], delimiter, complete, backslash)
    rows = []
    for first, width, filled, start, end, flags in zip(
        *(part[:_MOST_ROWS].tolist() for part in records[1:-1])
    ):
        cells = [
            cell.decode(errors="replace")
            for cell in records.fields[first : first + width].to_pylist()
        ]
        rows.append(Row(cells, filled, flags, offset + start, offset + end))
    return rows


def _widths(rows: Sequence[Row], needed: int) -> tuple[int, int]:
    """The commonest numbers of filled fields and of fields, in rows that have enough."""
    enough = [row for row in rows if len(row.cells) >= needed and not row.flags & BROKEN]
    # Of equally common widths, the last row's: titles stand first.
    filled = Counter(max(needed, row.filled) for row in reversed(enough))
    width = Counter(len(row.cells) for row in reversed(enough))
    least, most = (counts.most_common(1)[0][0] if enough else needed for counts in (filled, width))
    return min(least, most), most


def _fits(row: Row, least: int, most: int) -> bool:
    return len(row.cells) >= least and row.filled <= most and not row.flags & BROKEN


def _is_marked(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%"))


def _find_header(
    rows: list[Row], wanted: WantedColumns, forced: bool
) -> tuple[int | None, Evidence]:
    least, most = _widths(rows, wanted.columns)
    found: list[tuple[Evidence, int]] = []
    like_rows = 0
    for at, row in enumerate(rows[:_MOST_TITLES]):
        if row.filled < wanted.columns or row.flags & BROKEN:
            continue
        weight = evidence(row.cells[: row.filled], [r.cells for r in rows[at + 1 :]], wanted.names)
        fits = _fits(row, least, most) and row.filled >= least
        if weight >= Evidence.WORDS or (fits and not like_rows):
            found.append((weight, at))
        if fits and not (_is_marked(row) and weight != Evidence.AGAINST):
            # Only prose can be a title that happens to have the table's width.
            is_prose = weight != Evidence.AGAINST and any(" " in cell for cell in row.cells)
            like_rows += 1 if is_prose else _MOST_TITLES_LIKE_ROWS
        if weight == Evidence.ASKED or like_rows >= _MOST_TITLES_LIKE_ROWS:
            break
    if not found:
        return 0 if forced and rows else None, Evidence.AGAINST
    weight, at = max(found, key=lambda each: (each[0], not _is_marked(rows[each[1]]), -each[1]))
    return at if forced or weight > Evidence.NONE else None, weight


def _comments(text: bytes, at: int) -> tuple[list[bytes], int]:
    """The leading lines of a mark and a space, unless rows further down begin so too."""
    lines, end = [], at
    while end < len(text) and (line := re.compile(_COMMENT).match(text, end)):
        lines.append(line[1])
        end = line.end()
    if lines and len(re.findall(rb"[\r\n]" + re.escape(lines[0][:1] + b" "), text[end - 1 :])) > 1:
        return [], at
    return lines, end


class _Header(NamedTuple):
    row: int | None  #: None if there is none, or if it stands in a comment.
    cells: list[str] | None
    evidence: Evidence


def _header(
    rows: list[Row], comments: list[bytes], delimiter: str, wanted: WantedColumns, said: bool | None
) -> _Header:
    """``said`` is the user's word on whether there is one."""
    if said is False:
        return _Header(None, None, Evidence.AGAINST)
    where, weight = _find_header(rows, wanted, bool(said) or wanted.needs_header)
    if wanted.names and weight < Evidence.ASKED:
        for line in reversed(comments):  # SNAP names its columns in a comment.
            for row in reversed(_rows(line.lstrip(b"#% \t"), 0, delimiter, True)):
                if evidence(row.cells, [], wanted.names) == Evidence.ASKED:
                    return _Header(None, row.cells, Evidence.ASKED)
    return _Header(where, None if where is None else rows[where].cells, weight)


def _fit(body: list[Row], least: int, most: int, has_header: bool) -> float:
    """The share of rows that have the right width. One with a stray quote counts for less."""
    fitting = [0.6 if row.flags & STRAY else 1 for row in body if _fits(row, least, most)]
    return (sum(fitting) + has_header) / max(1, len(body) + has_header)


def _read_with(
    delimiter: str, text: bytes, at: int, complete: bool, wanted: WantedColumns, form: FormatOptions
) -> Dialect:
    comments, at = _comments(text, at)
    rows = _rows(text, at, delimiter, complete, wanted.backslash)
    where, header, weight = _header(rows, comments, delimiter, wanted, form.header)
    least, most = _widths(rows[0 if where is None else where + 1 :], wanted.columns)
    if where is None:
        first = 0
        while first < len(rows) and _is_marked(rows[first]) and not _fits(rows[first], least, most):
            first += 1
        titles, body = rows[:first], rows[first:]
        skip = titles[-1].end if titles else at
    else:
        titles, body, skip = rows[:where], rows[where + 1 :], rows[where].end
        least = most = max(rows[where].filled, min(least, len(rows[where].cells)))
    lines = [*comments, *(text[row.start : row.end] for row in titles)]
    dialect = Dialect(
        delimiter=delimiter,
        header=header and names_in(header[:most], wanted.names),
        evidence=weight,
        skip=skip,
        least=least,
        most=most,
        body=[row.cells for row in body],
        fit=_fit(body, least, most, bool(header)) if least >= wanted.columns else 0,
        titles=[line.decode(errors="replace") for line in lines],
        backslash=wanted.backslash,
    )
    if unmarked := [line for line in dialect.titles if not line.startswith(("#", "%"))]:
        dialect.warnings.append(f"lines above the header were left out: {listing(unmarked, 3)}")
    if header is None and weight == Evidence.NONE and body:
        dialect.warnings.append(
            f"the first row ({listing(body[0].cells, 3)}) was read as data; "
            "say --header if it names the columns, or --no-header if not"
        )
    return dialect


def _has_decimal_commas(dialect: Dialect) -> bool:
    """Whether commas occur only as in ``alice book 0,5``."""
    rests = [cell for row in dialect.body for cell in row[2:]]
    return (
        bool(dialect.body)
        and all(len(row) > 2 and "," not in row[0] + row[1] for row in dialect.body)
        and all(re.fullmatch(r"[+-]?\d+(,\d+)?", cell) for cell in rests)
        and dialect.fit == 1
    )


def _choose(options: list[Dialect]) -> Dialect | None:
    viable = [each for each in options if each.fit >= 0.5 and each.most > 1]
    if not viable:
        return None
    if viable[-1].delimiter == SPACES and _has_decimal_commas(viable[-1]):
        viable = [
            each for each in viable if each.delimiter != "," or each.evidence == Evidence.ASKED
        ]
    rivals = [each.delimiter for each in viable if each.delimiter != SPACES]

    def rank(each: Dialect) -> tuple[bool, bool, bool, bool]:
        names = "\n".join(each.header or [])
        named = each.evidence > Evidence.NONE and not any(rival in names for rival in rivals)
        best = max(other.fit for other in viable if other.delimiter != SPACES or other is each)
        return (
            each.evidence == Evidence.ASKED,
            named,
            each.delimiter != SPACES,
            each.fit > best - 0.1,
        )

    chosen = max(viable, key=rank)
    others = [o.delimiter for o in viable if o is not chosen and rank(o) == rank(chosen)]
    if others and not (chosen.most > 2 and others == [","]):  # Decimal commas are no rival.
        raise InputError(
            f"the delimiter may be {quote(chosen.delimiter)} or {listing(others)}; say which "
            "with --delimiter, or put the names of the columns above them"
        )
    return chosen


def detect(text: bytes, complete: bool, wanted: WantedColumns, form: FormatOptions) -> Dialect:
    """``text`` is UTF-8, and ends with a line break unless it is the ``complete`` file."""
    standard = _detect(text, complete, wanted, form)
    if b'\\"' not in text:
        return standard
    escaping = _detect(text, complete, wanted._replace(backslash=True), form)
    return escaping if escaping.fit > standard.fit else standard


def _detect(text: bytes, complete: bool, wanted: WantedColumns, form: FormatOptions) -> Dialect:
    declared = re.match(_SEP_LINE, text, re.IGNORECASE)
    at = declared.end() if declared else 0
    if given := form.delimiter or (declared and declared[1].decode(errors="replace")):
        return _read_with(given, text, at, complete, wanted, form)
    several = wanted._replace(columns=max(2, wanted.columns))
    present = [each for each in _DELIMITERS if each.encode() in text]
    options = [_read_with(each, text, at, complete, several, form) for each in present]
    if wanted.columns == 1:  # In a list of ids, spaces are most likely part of them.
        options = [
            each for each in options if each.delimiter != SPACES or each.evidence == Evidence.ASKED
        ]
        options = [each for each in options if each.fit > 0.9]
    fallback = max(options, key=lambda each: each.fit, default=None)
    if chosen := _choose(options):
        return chosen
    delimiter = fallback.delimiter if fallback and fallback.fit else ","
    return _read_with(delimiter, text, at, complete, wanted, form)
