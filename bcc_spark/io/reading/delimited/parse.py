"""Arrow parses a delimited file into the wanted columns, and its bad rows are marked."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bcc_spark.io.reading.delimited.quoting import MISQUOTED, Dialect, standardised
from bcc_spark.io.reading.text import INVALID, MOST_LINE_LENGTH
from bcc_spark.problem.columns import PROBLEM, ROW, is_passthrough
from bcc_spark.problem.ids import unescaped

#: What a failed write leaves in a file.
_HOLE = "\0" * 8
#: Counts of what was noticed in the text, under the keys below.
Notes = Counter[str]
MULTILINE = "rows have line breaks inside quotes"
LIKE_HEADER = "rows equal the header, and were read as data"
LETTERS_AS_IDS = "rows have an id that is a letter of the header"
UNFINISHED = "parts of files end inside quotes"


@dataclass(frozen=True)
class Layout:
    """How to read one file."""

    encoding: str
    dialect: Dialect
    start: int  #: See ``Look``, also for the next three.
    least: int
    most: int
    header: list[str] | None
    positions: dict[str, int]  #: The column of each wanted field.
    has_decimal_commas: bool
    letters: list[str]  #: A header such as ``a,b``, which is data after all if they occur as ids.
    is_escaped: bool = False  #: We wrote it, with an apostrophe before each formula.


def _cells(text: str, separator: str, width: int) -> Iterator[pa.Table]:
    """Parse standard text. Rows of another width come in further tables, one for each width."""
    misfits = defaultdict[int, list[str]](list)

    def set_aside(row: csv.InvalidRow) -> str:
        misfits[row.actual_columns].append(row.text)
        return "skip"

    data = f"{text}\n".encode()
    names = [*map(str, range(width))]
    yield csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
        csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, invalid_row_handler=set_aside
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    for other_width, lines in misfits.items():
        yield from _cells("\n".join(lines), separator, other_width)


def _any_filled(columns: list[pa.ChunkedArray], rows: int) -> np.ndarray:
    is_filled = (pc.binary_length(column).to_numpy() > 0 for column in columns)
    return reduce(np.logical_or, is_filled, np.zeros(rows, bool))


def _values(layout: Layout, cells: pa.Table, field: str) -> pa.ChunkedArray:
    if layout.positions[field] >= cells.num_columns:
        return pa.chunked_array([pa.repeat("", len(cells))])
    values = cells.column(layout.positions[field])
    if layout.dialect.delimiter in ("\x01", "\t"):  # So Hive and databases write a null.
        values = pc.if_else(pc.equal(values, r"\N"), None, values)
    if field == "score":
        return pc.replace_substring(values, ",", ".") if layout.has_decimal_commas else values
    return unescaped(values) if layout.is_escaped else values


def _rows(layout: Layout, cells: pa.Table, text: str, notes: Notes) -> pa.Table:
    """Choose the wanted columns of cells from this text, and say what is wrong with each row."""
    is_filled = _any_filled(cells.columns, len(cells))
    if not is_filled.all():
        cells = cells.filter(is_filled)
    count = len(cells)
    nothing = pa.nulls(len(cells), pa.string())

    def have(mark: str) -> np.ndarray:
        matches = (pc.match_substring(column, mark) for column in cells.columns)
        return np.asarray(reduce(pc.or_, matches)) if mark in text else np.zeros(count, bool)

    faults = {
        f"bytes that are invalid in {layout.encoding} (see --encoding)": have(INVALID),
        "an unclosed or misplaced quote": have(MISQUOTED),
        f"fewer than {layout.least} fields (ragged)": np.full(
            count, cells.num_columns < layout.least
        ),
        f"more than {layout.most} fields (ragged)": _any_filled(
            cells.columns[layout.most :], count
        ),
    }
    columns = {field: _values(layout, cells, field) for field in layout.positions}
    if '"' in text and count < text.count("\n"):
        notes[MULTILINE] += int(have("\n").sum())
    if layout.header:
        same = (pc.equal(columns[f], layout.header[place]) for f, place in layout.positions.items())
        notes[LIKE_HEADER] += pc.sum(reduce(pc.and_, same), min_count=0).as_py()
    for values in columns.values() if layout.letters else ():
        notes[LETTERS_AS_IDS] += len(values.filter(pc.is_in(values, pa.array(layout.letters))))

    is_bad = reduce(np.logical_or, faults.values())
    needed = [values for field, values in columns.items() if not is_passthrough(field)]
    # A row with an empty id is refused later, and must then be shown as it was written.
    is_empty = (pc.equal(values, "").fill_null(True).to_numpy() for values in needed)
    is_shown = reduce(np.logical_or, is_empty, is_bad)
    if not is_shown.any():
        return pa.table(columns | {PROBLEM: nothing, ROW: nothing})
    fault = pa.array(np.argmax([*faults.values()], axis=0), mask=~is_bad)
    lines = pc.binary_join_element_wise(*cells.columns, layout.dialect.delimiter)
    lines = pc.replace_substring(pc.replace_substring(lines, MISQUOTED, ""), INVALID, "\ufffd")
    columns = {field: pc.if_else(is_bad, nothing, values) for field, values in columns.items()}
    marks = {PROBLEM: pa.array([*faults]).take(fault), ROW: pc.if_else(is_shown, lines, nothing)}
    return pa.table(columns | marks)


def parse(
    layout: Layout, blocks: Iterable[str], notes: Notes, is_last: bool = True
) -> Iterator[pa.Table]:
    """Parse a file, or a part of one that ``is_last`` or not, from blocks of whole lines."""

    def tables(text: str) -> Iterator[pa.Table]:
        text = text.replace(_HOLE, INVALID) if "\0" in text else text
        for cells in _cells(text, layout.dialect.separator, layout.most):
            if len(cells):
                yield _rows(layout, cells, text, notes)

    unfinished, start = "", layout.start
    for block in blocks:
        may_go_on = len(unfinished) < MOST_LINE_LENGTH
        standard = standardised(unfinished + block[start:], layout.dialect, may_go_on)
        unfinished, start = standard.unfinished, 0
        yield from tables(standard.text)
    if unfinished:
        notes[UNFINISHED] += not is_last
        yield from tables(standardised(unfinished, layout.dialect).text)
