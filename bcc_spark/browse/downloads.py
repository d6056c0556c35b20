"""A clean table as one file, for the browser to save."""

import os
import tempfile
from collections.abc import Iterator
from itertools import chain

from bcc_spark.core.dataflow.tables import NamedTable
from bcc_spark.core.errors import InputError, quote
from bcc_spark.io.writing.lines import as_bytes, csv_header, csv_lines, has_text
from bcc_spark.io.writing.workbook import SHEET_ROWS, write_workbook


def fits_a_sheet(table: NamedTable, batch: int) -> bool:
    """Tell whether a table can be a workbook, for which this process must hold all of it."""
    return table.rows <= min(SHEET_ROWS, batch)


def _check_types(table: NamedTable) -> None:
    for field in table.table.schema:
        if not has_text(field.type):
            name = quote(table.names[field.name])
            raise InputError(
                f"The column {name} has type {field.type}, which only Parquet can hold."
            )


def as_csv(table: NamedTable) -> Iterator[bytes]:
    """Give a table as CSV that a spreadsheet can open safely, a part at a time."""
    _check_types(table)
    header = "\ufeff" + csv_header([*table.names.values()], is_exact=False) + "\n"
    parts = (rows.select([*table.names]) for rows in table.table.in_turn() if len(rows))
    return chain([header.encode()], (as_bytes(csv_lines(rows, is_exact=False)) for rows in parts))


def as_workbook(table: NamedTable, batch: int) -> bytes:
    """Give a table as the bytes of an xlsx file."""
    _check_types(table)
    if not fits_a_sheet(table, batch):
        raise InputError(f"{table.rows:,} rows are too many for xlsx. Take CSV.")
    rows = table.table.load().select([*table.names]).rename_columns([*table.names.values()])
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "table.xlsx")
        write_workbook(rows, path)
        with open(path, "rb") as file:
            return file.read()
