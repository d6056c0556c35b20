"""A sheet of questions, as it comes back from people and their spreadsheets.

They write notes beside the table, in columns without a name. And where lists are separated by
semicolons, Excel opens a CSV file with each line *folded* into one cell, and saves it so.
"""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

from bcc_spark.core.errors import InputError, quote
from bcc_spark.io.files.paths import Entry
from bcc_spark.io.reading import workbook
from bcc_spark.io.reading.delimited.quoting import MISQUOTED, Dialect, standardised
from bcc_spark.io.reading.text import HEAD_BYTES, Head, blocks, first_bytes, open_bytes, reading
from bcc_spark.problem.columns import AUDIT_KEY, PAIR_KEY, has, plain
from bcc_spark.problem.verdicts import KEY_PATTERN

_DELIMITERS = ",;\t|"
_MOST_TITLES = 20
#: A verdict lists all members of its groups, each group in one cell.
_MOST_CELL_CHARACTERS = 1 << 26


class Grid(NamedTuple):
    """A sheet in which every column has a name of its own, and every row a cell for each."""

    header: list[str]
    rows: list[list[str]]
    #: For the header and each row, its number in the sheet, from 1. None if they were folded.
    places: list[int] | None


def has_keys(file: Entry) -> bool:
    """Tell whether a text file seems to be such a sheet."""
    top = Head.of(first_bytes(file), None, file.path).text.lower().splitlines()[:_MOST_TITLES]
    return any(PAIR_KEY in line and "match" in line for line in top)


def _cells(text: str, delimiter: str) -> list[list[str]]:
    """Read the rows that are not blank, without the empty cells at their ends."""
    csv.field_size_limit(max(csv.field_size_limit(), _MOST_CELL_CHARACTERS))
    standard = io.StringIO(standardised(text, Dialect(delimiter)).text, newline="")
    rows = [*filter(any, csv.reader(standard, delimiter=delimiter))]
    for cells in rows:
        while not cells[-1]:
            cells.pop()
    return rows


def _text_rows(file: Entry) -> list[list[str]]:
    """Read the rows of a sheet that was saved as text, with whichever delimiter."""
    encoding = Head.of(first_bytes(file), None, file.path).encoding
    text = "".join(blocks(open_bytes(file), encoding, file.path))

    def fit(delimiter: str) -> tuple[bool, int]:
        rows = _cells(text[:HEAD_BYTES], delimiter)
        misquoted = sum(MISQUOTED in "".join(cells) for cells in rows)
        return any(has(row, "match") for row in rows[:_MOST_TITLES]), -misquoted

    with reading(file.path, csv.Error):
        delimiter = max(_DELIMITERS, key=fit)
        rows = _cells(text, delimiter)
    for line in map(delimiter.join, rows):
        if MISQUOTED in line:
            shown = quote(line.replace(MISQUOTED, ""))
            raise InputError(f"{file.path} has an unclosed or misplaced quote, in the row {shown}")
    return rows


def _split(line: str) -> list[str]:
    lost_outer_quotes = re.match(r'[^",]*","', line)
    try:
        return next(csv.reader([f'"{line}"' if lost_outer_quotes else line]))
    except csv.Error:
        return []


def _unfolded(rows: Sequence[list[str]]) -> list[list[str]]:
    """Restore folded rows. The spreadsheet has cut each line at its semicolons and line breaks.

    So cells without a quote, at the end of a row, are what people have typed beside the line.
    """
    lines: list[tuple[str, list[str]]] = []
    for number, cells in enumerate(filter(None, rows)):
        end = 1 + max((at for at, cell in enumerate(cells) if '"' in cell), default=0)
        line = ";".join(cells[:end])
        typed = [*filter(None, cells[end:])]
        if not number or re.search(KEY_PATTERN, line):
            lines.append((line, typed))
        else:
            lines[-1] = f"{lines[-1][0]}\n{line}", lines[-1][1] + typed

    header = _split(lines[0][0])
    match, key = ([*map(plain, header)].index(name) for name in ("match", PAIR_KEY))
    unfolded = [header]
    for line, typed in lines[1:]:
        cells = [*_split(line), *[""] * len(header)][: len(header)]
        key_match = re.search(f'([^",]*)"?,"?({KEY_PATTERN})', line)
        if key_match and cells[key] != key_match[2]:
            # The first id has lost the quotes that it needed. The key finds the pair without it.
            cells = ["?"] * match + [""] * (len(header) - match)
            cells[match], cells[key] = key_match.groups()
        if typed and not cells[match]:
            cells[match] = typed.pop(0)
        unfolded.append(cells + typed)
    return unfolded


def read_grid(file: Entry, is_workbook: bool) -> Grid | None:
    """Read a sheet of answers. Returns None if it has no column ``match``."""
    if is_workbook:  # People's own columns may hold any formula.
        rows = [*workbook.rows_of(file, needs=lambda name: plain(name) == "match")]
    else:
        rows = _text_rows(file)
    for top, cells in enumerate(rows[:_MOST_TITLES]):
        if has(cells, "match"):
            places = [number + 1 for number in range(top, len(rows)) if rows[number]]
            return _squared([rows[place - 1] for place in places], places)
        if cells and all(has(_split(cells[0]), name) for name in ("match", PAIR_KEY)):
            return _squared(_unfolded(rows[top:]), None)
    return None


def _squared(rows: list[list[str]], places: list[int] | None) -> Grid:
    width = max(map(len, rows))
    names = dict[str, None]()
    header, *body = (cells + [""] * (width - len(cells)) for cells in rows)
    for number, name in enumerate(header, start=1):
        name = plain(name) if plain(name) in ("match", PAIR_KEY, AUDIT_KEY) else name
        names[name if name and name not in names else f"{name or 'column'}_{number}"] = None
    return Grid([*names], body, places)
