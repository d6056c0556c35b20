"""Excel workbooks (xlsx): the first sheet, as the text that a person sees in its cells."""

import datetime
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from typing import Any

import pyarrow.compute as pc

from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.job import FormatOptions
from bcc_spark.io.files.listing import FileList
from bcc_spark.io.files.paths import Entry
from bcc_spark.io.reading.converted import read_cells
from bcc_spark.io.reading.delimited.files import ABOUT_THE_DELIMITER
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import SIDES, key_field
from bcc_spark.problem.limits import check_width
from bcc_spark.problem.requests import Request

#: A workbook's text is held whole, and a small file may unpack to any size.
_MOST_UNPACKED_BYTES = 1 << 30
#: A spreadsheet keeps fifteen digits of a number.
_ROUNDED_FROM = 10**15
_DAMAGE = (
    OSError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    SyntaxError,
    LookupError,
    ValueError,
    TypeError,
)


@contextmanager
def opened(file: Entry, is_ours: bool = False, **how: bool) -> Iterator[Any]:
    """Open a workbook. Any fault of the file that shows meanwhile names it."""
    import openpyxl  # It takes long to load, and is seldom needed.

    try:
        content = io.BytesIO(file.path.read())
        unpacked = sum(part.file_size for part in zipfile.ZipFile(content).infolist())
        if unpacked > _MOST_UNPACKED_BYTES and not is_ours:
            raise InputError(
                f"{file.path} unpacks to more than the limit of {_MOST_UNPACKED_BYTES:,} bytes; "
                "export it as CSV"
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            with closing(openpyxl.load_workbook(content, **how)) as book:
                yield book
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{file.path} is no whole Excel workbook (xlsx): {error}") from None


def first_sheet(book: Any) -> Any:
    """Find the first sheet that is not hidden."""
    return min(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")


def _number_text(value: float, number_format: str) -> str:
    if value != int(value):
        return repr(value)
    if abs(value) >= _ROUNDED_FROM and (isinstance(value, float) or value % 10 == 0):
        return f"{value:.14E}"  # As the spreadsheet shows it, and not as digits that it made up.
    # The format 00000 is how people keep the zeros of a postcode.
    return str(int(value)).zfill(len(number_format) if re.fullmatch("0+", number_format) else 0)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):  # Excel writes a return, and other control characters, as _x000D_.
        return re.sub(
            "_x(00[01][0-9A-F]|005F|FFF[EF])_", lambda match: chr(int(match[1], 16)), value
        )
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, (int, float)):
        return _number_text(value, cell.number_format or "")
    is_day = isinstance(value, datetime.datetime) and value.time() == datetime.time()
    return str(value.date() if is_day else value)


def _refuse_unsaved_formulas(file: Entry, blank: set[tuple[int, int]]) -> None:
    """Refuse a formula that a program wrote without its value. Such a cell only looks empty."""
    with opened(file, read_only=True) as book:
        sheet = first_sheet(book)
        sheet.reset_dimensions()
        for cell in chain.from_iterable(sheet.iter_rows()):
            if cell.data_type == "f" and (cell.row, cell.column) in blank:
                raise InputError(
                    f"cell {cell.coordinate} of {file.path} has a formula, but no saved value. "
                    "Open the workbook in a spreadsheet and save it, or export it as CSV"
                )


def rows_of(
    file: Entry, is_ours: bool = False, needs: Callable[[str], bool] = lambda name: True
) -> Iterator[list[str]]:
    """Yield every row, without the empty cells at its end. Formulas give their saved values.

    A formula without one is refused, if ``needs`` says so of any text above it.
    """
    blank = set[tuple[int, int]]()
    needed = set[int]()
    with opened(file, is_ours, read_only=True, data_only=True) as book:
        sheet = first_sheet(book)
        sheet.reset_dimensions()  # Some programs state them wrongly.
        for row in sheet.iter_rows():
            cells = [*map(_text, row)]
            for column, (cell, text) in enumerate(zip(row, cells), start=1):
                if column not in needed and needs(text):
                    needed.add(column)
                # A formula whose saved value is empty text has another type than "n".
                if not text and column in needed and cell.data_type == "n" and hasattr(cell, "row"):
                    blank.add((cell.row, column))
            while cells and not cells[-1]:
                cells.pop()
            check_width(len(cells))
            yield cells
    if blank and not is_ours:
        _refuse_unsaved_formulas(file, blank)


def _refuse_rounded_ids(raw: InputTable) -> None:
    rows = raw.table.load()
    for field in raw.names.keys() & {"id", *SIDES, *map(key_field, range(len(raw.names)))}:
        if pc.any(pc.match_substring_regex(rows[field], r"^-?\d\.\d{14}E\+\d+$")).as_py():
            raise InputError(
                f"column {quote(raw.names[field])} has numbers of more than 15 digits, which the "
                "spreadsheet has rounded; import the ids again, as text"
            )


def read(listing: FileList, request: Request, form: FormatOptions) -> InputTable:
    """Read the first sheet of each workbook."""
    try:
        raw = read_cells(listing, partial(rows_of, is_ours=request.is_ours), request, form)
    except InputError as error:
        with opened(listing.files[0], read_only=True) as book:
            hint = (
                ". Of a workbook, only the first sheet is read" if len(book.worksheets) > 1 else ""
            )
        raise InputError(str(error).removesuffix(ABOUT_THE_DELIMITER) + hint) from None
    if not request.is_ours:
        _refuse_rounded_ids(raw)
    return raw
