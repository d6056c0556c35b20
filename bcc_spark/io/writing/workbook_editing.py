"""Writing into a user's workbook, so that all else in it stays as it was."""

import io
import re
import zipfile
from datetime import date, time, timedelta
from functools import partial
from typing import Any
from xml.sax.saxutils import escape

from bcc_spark.core.errors import printable
from bcc_spark.io.files.paths import Entry
from bcc_spark.io.reading import workbook
from bcc_spark.problem import ids

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
#: A cell with a formula, as openpyxl writes it: its place, its style, and the formula.
_FORMULA_CELL = re.compile(
    r'<c r="(\w+)"( s="\d+")?[^>]*>(<f[^>]*/>|<f[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)</c>'
)


def write_text(sheet: Any, row: int, column: int, text: str) -> None:
    """Put text into a cell, so that it is no number and no formula, now or when it is edited."""
    place = sheet.cell(row, column).coordinate
    for merged in [cells for cells in sheet.merged_cells.ranges if place in cells]:
        sheet.unmerge_cells(merged.coord)  # Each row has an answer of its own.
    cell = sheet.cell(row, column)
    cell.value = _NOT_IN_XML.sub(lambda match: printable(match[0]), text) or None
    cell.data_type, cell.number_format = "s", "@"


def _with_saved_value(values: Any, cell: re.Match[str]) -> str:
    """Put a formula's saved value back into the XML of its cell."""
    from openpyxl.utils.datetime import to_excel

    place, style, formula = cell.groups("")
    saved = values[place]
    if saved.value is None and saved.data_type == "n":
        return cell[0]
    if isinstance(saved.value, (date, time, timedelta)):
        serial = to_excel(saved.value, values.parent.epoch)  # type: ignore[no-untyped-call]
        kind = "n"
        text = str(serial)
    elif isinstance(saved.value, bool):
        kind = "b"
        text = str(int(saved.value))
    else:
        kind = saved.data_type if saved.data_type in ("n", "e") else "str"
        text = escape(ids.as_field(saved.value))
    return f'<c r="{place}"{style} t="{kind}">{formula}<v>{text}</v></c>'


def saved(book: Any, source: Entry | None) -> bytes:
    """Return the workbook as a file. Its formulas get back the values that they had in its
    ``source``.

    openpyxl drops those, and whatever is no spreadsheet would then read the cells as empty.
    """
    written = io.BytesIO()
    book.save(written)
    parts = zipfile.ZipFile(written)
    sheets = {sheet.path.lstrip("/"): sheet.title for sheet in book.worksheets}
    if source is None or not any(b"<f" in parts.read(name) for name in sheets):
        return written.getvalue()
    restored = io.BytesIO()
    with workbook.opened(source, data_only=True) as values, zipfile.ZipFile(restored, "w") as out:
        for part in parts.infolist():
            content = parts.read(part)
            if title := sheets.get(part.filename):
                restore = partial(_with_saved_value, values[title])
                content = _FORMULA_CELL.sub(restore, content.decode()).encode()
            out.writestr(part, content)
    return restored.getvalue()
