"""Rows of cells as a CSV file in memory, so that one reader finds all headers and bad rows."""

import csv
import io
from collections.abc import Callable, Iterable
from dataclasses import replace

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, NeedsSpark
from bcc_spark.core.job import FormatOptions
from bcc_spark.io.files.listing import FileList
from bcc_spark.io.files.local import LocalPath
from bcc_spark.io.files.paths import Entry, Path
from bcc_spark.io.reading.budget import ReadBudget
from bcc_spark.io.reading.delimited.files import TextFiles, read_text
from bcc_spark.io.reading.delimited.parse import MULTILINE, Notes
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.requests import Request

#: No executor reads cells, whatever the batch. This many rows have room for a gigabyte of text.
_MOST_ROWS = 16_000_000


class _InMemory(LocalPath):
    """Bytes under the name of the file that they were made from. They can only be read."""

    def __init__(self, original: Path, content: bytes) -> None:
        self.uri, self._original, self._content = original.uri, original, content

    def at(self, uri: str) -> Path:  # type: ignore[override]
        return self._original.at(uri)

    def __str__(self) -> str:
        return str(self._original)

    def read(self, limit: int = 2**30, start: int = 0) -> bytes:
        return self._content[start : start + limit]


def _as_csv(file: Entry, rows: Iterable[list[str]], budget: ReadBudget, is_ours: bool) -> Entry:
    """Write rows in UTF-8, with commas. Each gets as many cells as the widest above it."""
    text = io.StringIO()
    width = 0
    # Quotes keep the spaces around a value, which count only in what we wrote.
    writer = csv.writer(text, quoting=csv.QUOTE_ALL if is_ours else csv.QUOTE_MINIMAL)
    for cells in filter(None, rows):
        width = max(width, len(cells))
        writer.writerow(cells + [""] * (width - len(cells)))
        budget.expect(size=text.tell())
    content = text.getvalue().encode(errors="replace")
    return file._replace(path=_InMemory(file.path, content), size=len(content))


def read_cells(
    listing: FileList,
    rows_of: Callable[[Entry], Iterable[list[str]]],
    request: Request,
    form: FormatOptions,
) -> InputTable:
    """Read the rows that ``rows_of`` gives for each file, as their CSV would be read."""
    budget = ReadBudget("", _MOST_ROWS)
    form = replace(form, delimiter=",", encoding="utf-8")

    def parse_all(texts: TextFiles) -> tuple[Table, Notes]:
        table, notes = texts.read_here(budget.emptied())
        del notes[MULTILINE]  # In a cell, a line break is no sign of a stray quote.
        return table, notes

    try:
        files = [_as_csv(file, rows_of(file), budget, request.is_ours) for file in listing.files]
        return read_text(listing._replace(files=files), request, form, parse_all)
    except NeedsSpark:
        raise InputError(f"{listing.roots[0].path} is too large; export it as CSV") from None
