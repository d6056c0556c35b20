"""Rows as an Excel workbook (xlsx), in which every value stays exactly what it is."""

from datetime import datetime
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.errors import InputError, quote
from bcc_spark.io.writing.lines import as_text

#: Below its header.
SHEET_ROWS = 2**20 - 1
_CELL_CHARACTERS, _COLUMN_WIDTH, _ROWS_AT_ONCE = 32_767, 22, 10_000


def _fits_cells(values: pa.ChunkedArray) -> bool:
    """Tell whether they are all numbers that a spreadsheet keeps. It has fifteen digits."""
    kind = values.type
    if pa.types.is_floating(kind):
        is_small = pc.and_(pc.is_finite(values), pc.less(pc.abs(values), 1e15))
    elif pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        is_small = pc.less_equal(pc.count_substring_regex(as_text(values), r"\d"), 15)
    else:
        return False
    return bool(pc.all(is_small, min_count=0).as_py())


def _cell_values(name: str, values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Make a column one of truth values, of numbers, or of text."""
    if values.type == pa.bool_():
        return values
    text = as_text(values)
    longest = pc.max(pc.utf8_length(text)).as_py() or 0
    if longest > _CELL_CHARACTERS:
        raise InputError(
            f"column {quote(name)} has a value of {longest:,} characters, and a spreadsheet's cell "
            f"holds {_CELL_CHARACTERS:,}; choose another --output-format"
        )
    return text.cast(pa.float64()) if _fits_cells(values) else text


def _write_text(style: Any, sheet: Any, row: int, column: int, text: str, *_: Any) -> Any:
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup.
        return sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], style)
    return sheet.write_string(row, column, text, style)


def write_workbook(rows: pa.Table, path: str) -> None:
    """Write one sheet. The same rows give the same bytes."""
    import xlsxwriter  # It is seldom needed.

    cells = pa.table([*map(_cell_values, rows.column_names, rows.columns)], rows.column_names)
    with xlsxwriter.Workbook(path, {"constant_memory": True, "use_zip64": True}) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        sheet.set_column(0, cells.num_columns - 1, _COLUMN_WIDTH)
        as_typed = book.add_format({"num_format": "@"})  # It stays text when somebody edits it.
        sheet.add_write_handler(str, partial(_write_text, as_typed))
        sheet.write_row(0, 0, cells.column_names)
        for start in range(0, len(cells), _ROWS_AT_ONCE):
            columns = [column.to_pylist() for column in cells.slice(start, _ROWS_AT_ONCE).columns]
            for number, values in enumerate(zip(*columns), start=start + 1):
                sheet.write_row(number, 0, values)
