"""An INPUT argument that names files. This reader serves both engines.

It raises ``NeedsSpark`` for what one process cannot take. The Spark engine then has its executors
read it.
"""

from dataclasses import replace

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, NeedsSpark, printable, refusing
from bcc_spark.core.job import FormatOptions
from bcc_spark.io.files.listing import FileList, list_files
from bcc_spark.io.files.paths import Locate, Path
from bcc_spark.io.reading import columnar, json_records, workbook
from bcc_spark.io.reading.answer_sheets import Grid, has_keys, read_grid
from bcc_spark.io.reading.budget import ReadBudget
from bcc_spark.io.reading.converted import read_cells
from bcc_spark.io.reading.delimited.files import TextFiles, read_text
from bcc_spark.io.reading.delimited.parse import Notes
from bcc_spark.io.reading.forms import recognise
from bcc_spark.io.reading.text import encoding_of, first_bytes
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import PAIR_KEY
from bcc_spark.problem.requests import Request

TABLE = "table:"
_HEAD_BYTES = 4096
_MOST_SHEET_BYTES = 64 << 20


def is_table(given: object) -> bool:
    """Tell whether it is a name in Spark's catalog."""
    return isinstance(given, str) and given.startswith(TABLE)


class Source:
    """The files of one input, listed once."""

    def __init__(self, locate: Locate, given: str, format: str | None = None) -> None:
        self._listing = FileList([], [])
        self.path = TABLE + given.removeprefix(TABLE)
        if format == "table" or given.startswith(TABLE):
            self._find_table(given.removeprefix(TABLE))
            return
        with refusing(f"cannot read {printable(given)}", OSError):
            path = locate(given)
            self._listing = list_files(path, self._committed)
        if self._listing.roots:
            self.path = str(path)
        elif not self._may_be_table(given):
            raise InputError(f"{path} does not exist, and matches no file or table")

    def _find_table(self, name: str) -> None:
        raise NeedsSpark(f"{printable(self.path)} is in Spark's catalog")

    def _may_be_table(self, name: str) -> bool:
        """Tell whether a name without ``table:``, which matches no file, is in the catalog."""
        return False

    def _committed(self, sink: Path) -> set[str]:
        raise NeedsSpark(f"only Spark reads the log of the streaming sink {sink}")

    def paths(self) -> list[Path]:
        """List all that is read."""
        return [entry.path for entry in (*self._listing.roots, *self._listing.files)]

    def files(self) -> list[Path]:
        return [entry.path for entry in self._listing.files]

    def _format(self, form: FormatOptions) -> str:
        if not self._listing.roots:
            return "table"
        if known := self._listing.table_format or form.format:
            return "csv" if known == "tsv" else known
        heads = ((file, first_bytes(file)[:_HEAD_BYTES]) for file in self._listing.few)
        file_by_format = {
            recognise(data, file.path): file.path for file, data in heads if data.strip()
        }
        if len(file_by_format) > 1:
            examples = " and ".join(f"{kind} ({path})" for kind, path in file_by_format.items())
            raise InputError(f"the input mixes {examples}; choose the files with a glob")
        return next(iter(file_by_format), "csv")

    def read(self, request: Request, form: FormatOptions, most_rows: float) -> InputTable:
        """Read the requested columns, unless there are more than ``most_rows``."""
        kind = self._format(form)
        budget = ReadBudget(self.path, most_rows)
        form = self._own_form(kind, request, form)
        if grid := self._answer_sheet(kind, request):
            rows = [grid.header, *grid.rows]
            raw = read_cells(self._listing, lambda _: rows, request, replace(form, header=True))
        elif kind == "xlsx":
            raw = workbook.read(self._listing, request, form)
        elif kind == "csv":
            raw = read_text(
                self._listing, request, form, lambda f: self._parse_text(f, budget.emptied())
            )
        else:
            raw = self._read_records(kind, request, form, budget)
        facts = {"path": self.path, "format": kind, "files": len(self._listing.files)}
        return replace(raw, facts={**facts, **raw.facts})

    def _own_form(self, kind: str, request: Request, form: FormatOptions) -> FormatOptions:
        """Choose a further input's encoding.

        It has that of ``--encoding``, unless it is plainly Unicode.
        """
        if request.by_user or request.is_ours or not form.encoding or kind not in ("csv", "json"):
            return form
        head = first_bytes(self._listing.filled[0])
        is_wide = form.encoding.startswith("utf")
        is_unicode = encoding_of(head).startswith("utf") and (is_wide or not head.isascii())
        return replace(form, encoding=None) if is_unicode else form

    def _answer_sheet(self, kind: str, request: Request) -> Grid | None:
        """Read the input as a sheet, if verdicts are wanted and ``questions`` or ``review`` began
        it.
        """
        files = self._listing.files
        if "match" not in request.fields or len(files) != 1 or files[0].size > _MOST_SHEET_BYTES:
            return None
        if kind == "xlsx" or (kind == "csv" and files[0].path.local and has_keys(files[0])):
            grid = read_grid(files[0], is_workbook=kind == "xlsx")
            return grid if grid and PAIR_KEY in grid.header else None
        return None

    def _parse_text(self, files: TextFiles, budget: ReadBudget) -> tuple[Table, Notes]:
        if not files.is_tiny:
            self._need_local_files()
        return files.read_here(budget)

    def _read_records(
        self, kind: str, request: Request, form: FormatOptions, budget: ReadBudget
    ) -> InputTable:
        if kind in ("table", "delta", "iceberg"):
            raise NeedsSpark(f"{self.path} is a {kind.title()} table")
        self._need_local_files()
        if kind == "json":
            return json_records.read(self._listing, request, form.encoding, budget)
        return columnar.read(self._listing, kind, request, budget)

    def _need_local_files(self) -> None:
        if self._listing.roots[0].path.local is None:
            raise NeedsSpark(f"{self.path} is not on this machine")
