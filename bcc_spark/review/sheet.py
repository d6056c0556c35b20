"""The file of answers: CSV or a workbook, which a spreadsheet may save in its own way."""

import os
import shutil
from collections.abc import Collection, Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import pandas as pd
import pyarrow as pa

from bcc_spark.core.errors import InputError, refusing
from bcc_spark.io.files.local import LocalPath, is_local
from bcc_spark.io.reading import workbook
from bcc_spark.io.reading.answer_sheets import read_grid
from bcc_spark.io.reading.forms import recognise
from bcc_spark.io.writing.lines import as_bytes, csv_lines
from bcc_spark.io.writing.workbook_editing import saved, write_text
from bcc_spark.problem.columns import ANSWER_NUMBER, ANSWERED_BY, SAME_MEANS
from bcc_spark.problem.ids import as_field, unescaped

Row = dict[str, str]

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"  #: Without it, Excel takes UTF-8 for a code page.
_COLUMN_WIDTH = 22


class Sheet:
    """The rows of a file of answers as text, with any columns that people have added."""

    def __init__(self, path: str) -> None:
        if not is_local(path):
            raise InputError(f"the answers must be a file on this machine, not {path}")
        self.path = LocalPath(path).resolved()
        self.rows: list[Row] = []
        self._names: list[str] = []
        self._is_workbook = path.lower().endswith(".xlsx")
        #: In a workbook, the numbers of the header's row and of each other's.
        self._places: list[int] | None = None
        self._stamp: tuple[int, int] | None = None
        self.refresh()

    def refresh(self) -> bool:
        """Read the file again, if another program has changed it. Returns whether one has."""
        stamp = self._look()
        if stamp == self._stamp:
            return False
        if stamp and self.path.entry().size:
            with refusing(f"cannot add answers to {self.path}", InputError, OSError):
                self._read()
        else:
            self.rows, self._names, self._places = [], [], None
        self._stamp = stamp
        return True

    @property
    def answered(self) -> list[Row]:
        return [row for row in self.rows if row["match"].strip()]

    def _look(self) -> tuple[int, int] | None:
        return self.path.entry()[2:] if self.path.exists() else None

    def _read(self) -> None:
        kind = recognise(self.path.read(4096), self.path)
        if kind not in ("csv", "xlsx"):
            raise InputError("it is no CSV file or workbook")
        self._is_workbook = kind == "xlsx"
        if not (grid := read_grid(self.path.entry(), self._is_workbook)):
            raise InputError("it has no column 'match'")
        self._names, *rows = (
            unescaped(pa.array(row)).to_pylist() for row in (grid.header, *grid.rows)
        )
        self.rows = [dict(zip(self._names, row)) for row in rows]
        self._places = grid.places

    def frame(self, rows: list[Row] | None = None) -> pd.DataFrame | None:
        """Make a frame of these rows, or of all; None if there are none."""
        rows = self.rows if rows is None else rows
        return pd.DataFrame(rows, columns=self._names).fillna("") if rows else None

    def begin(self, names: list[str]) -> None:
        """Save a header alone."""
        self._names = names
        self.save([])

    def with_more(self, rows: Iterable[Mapping[str, Any]]) -> list[Row]:
        return [*self.rows, *({name: as_field(v) for name, v in row.items()} for row in rows)]

    def add(self, rows: Iterable[Mapping[str, Any]]) -> None:
        self.save(self.with_more(rows))

    def answer_number(self, row: Row) -> int:
        """Return the place of a row's answer among those that were given on the page; or 0."""
        number = row.get(ANSWER_NUMBER, "").strip()
        return int(number) if number.isdecimal() else 0

    def next_number(self) -> str:
        return str(1 + max(map(self.answer_number, self.rows), default=0))

    def set_cells(self, position: int, cells: Row) -> None:
        """Save these cells of one row."""
        rows = [*self.rows]
        rows[position] = rows[position] | cells
        self.save(rows)

    def set_answer(self, position: int, answer: str) -> None:
        """Save a person's answer. An empty one gets a number too, as one that was taken back."""
        of_a_model = {name: "" for name in (ANSWERED_BY, SAME_MEANS) if name in self._names}
        self.set_cells(position, {"match": answer, ANSWER_NUMBER: self.next_number(), **of_a_model})

    def clear(self, positions: Collection[int]) -> None:
        """Take these rows out of the file. In a workbook their cells become empty."""
        if self._places is None:
            self.save([row for position, row in enumerate(self.rows) if position not in positions])
            return
        empty = dict.fromkeys(self._names, "")
        self.save([empty if at in positions else row for at, row in enumerate(self.rows)])
        self._read()

    def save(self, rows: list[Row]) -> None:
        """Put these rows on disk. A crash leaves the old file or the new one."""
        if self._look() != self._stamp:
            raise InputError(f"{self.path} has just been changed by another program; try again")
        names = list(dict.fromkeys([*self._names, *(name for row in rows for name in row)]))
        places = [*(self._places or [1])]
        places += range(places[-1] + 1, places[-1] + len(rows) + 2 - len(places))
        content = (
            self._as_workbook(names, rows, places) if self._is_workbook else _as_csv(names, rows)
        )
        draft = self.path.sibling(f".{self.path.name}.{os.getpid()}")
        with refusing(f"cannot write {self.path}", OSError):
            draft.write(content)
            if self._stamp:
                shutil.copymode(str(self.path), str(draft))
            with open(str(draft), "ab") as file:
                os.fsync(file.fileno())
            os.replace(str(draft), str(self.path))
        self.rows, self._names, self._places, self._stamp = rows, names, places, self._look()

    def _as_workbook(self, names: list[str], rows: list[Row], places: list[int]) -> bytes:
        """Write only the cells that change, so that formats, comments and other sheets stay."""
        from openpyxl import Workbook

        is_new = self._places is None
        before = [] if is_new else [dict(zip(self._names, self._names)), *self.rows]
        with nullcontext(Workbook()) if is_new else workbook.opened(self.path.entry()) as book:
            sheet = workbook.first_sheet(book)
            for number, (place, row) in enumerate(zip(places, [dict(zip(names, names)), *rows])):
                old = before[number] if number < len(before) else {}
                for column, name in enumerate(names, start=1):
                    if name in row and row[name] != old.get(name):
                        write_text(sheet, place, column, row[name])
            if is_new:
                sheet.freeze_panes, sheet.sheet_format.defaultColWidth = "A2", _COLUMN_WIDTH
            return saved(book, None if is_new else self.path.entry())


def _as_csv(names: list[str], rows: list[Row]) -> bytes:
    cells = pa.table([[name, *(row.get(name, "") for row in rows)] for name in names], names)
    return _BYTE_ORDER_MARK + as_bytes(csv_lines(cells, is_exact=False))
