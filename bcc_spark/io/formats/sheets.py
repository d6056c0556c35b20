"""Rows as an Excel workbook (xlsx), in which every value stays exactly what it is.

Arrow makes the sheet's XML a column at a time. A library would take a Python call for each cell.
"""

import zipfile

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.base.errors import InputError, quote
from bcc_spark.dataflow.tables import rows_within
from bcc_spark.io.formats.encoding import as_bytes, as_text, joined

#: Below its header.
SHEET_ROWS = 2**20 - 1
_CELL_CHARACTERS, _BYTES_AT_ONCE = 32_767, 4 << 20
#: The XML around a value takes up to so many bytes, and a byte of the value up to seven.
_CELL_BYTES = 100
_FORMATS = "http://schemas.openxmlformats.org"
_MAIN = f"{_FORMATS}/spreadsheetml/2006/main"
_RELATED = f"{_FORMATS}/officeDocument/2006/relationships"
_SHEET = "worksheets/sheet1.xml"
_CONTENT = "application/vnd.openxmlformats-officedocument.spreadsheetml"


def _relations(targets: dict[str, str]) -> str:
    listed = "".join(
        f'<Relationship Id="{kind}" Type="{_RELATED}/{kind}" Target="{target}"/>'
        for kind, target in targets.items()
    )
    return f'<Relationships xmlns="{_FORMATS}/package/2006/relationships">{listed}</Relationships>'


#: All but the sheet. Style 1 is that of text, which then stays text when somebody edits it.
_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_FORMATS}/package/2006/content-types"><Default '
    'Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    f'<Override PartName="/xl/workbook.xml" ContentType="{_CONTENT}.sheet.main+xml"/>'
    f'<Override PartName="/xl/{_SHEET}" ContentType="{_CONTENT}.worksheet+xml"/>'
    f'<Override PartName="/xl/styles.xml" ContentType="{_CONTENT}.styles+xml"/></Types>',
    "_rels/.rels": _relations({"officeDocument": "xl/workbook.xml"}),
    "xl/_rels/workbook.xml.rels": _relations({"worksheet": _SHEET, "styles": "styles.xml"}),
    "xl/workbook.xml": f'<workbook xmlns="{_MAIN}" xmlns:r="{_RELATED}"><sheets>'
    '<sheet name="Sheet1" sheetId="1" r:id="worksheet"/></sheets></workbook>',
    "xl/styles.xml": f'<styleSheet xmlns="{_MAIN}"><fonts><font><sz val="11"/></font></fonts>'
    '<fills><fill><patternFill patternType="none"/></fill></fills><borders><border/></borders>'
    '<cellStyleXfs><xf/></cellStyleXfs><cellXfs><xf numFmtId="0"/>'
    '<xf numFmtId="49" applyNumberFormat="1"/></cellXfs><cellStyles>'
    '<cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>',
}
_TOP = (
    f'<worksheet xmlns="{_MAIN}"><sheetViews><sheetView workbookViewId="0">'
    '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/></sheetView>'
    '</sheetViews><sheetFormatPr defaultColWidth="22" defaultRowHeight="15"/><sheetData>'
)
#: XML cannot hold these, and its readers would turn a return into a line feed.
_NOT_IN_XML = [chr(code) for code in (*range(9), *range(11, 32), 0xFFFE, 0xFFFF)]


def _text_cells(text: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.replace_substring_regex(text, "_(x[0-9A-Fa-f]{4})", r"_x005F_\1")
    swaps = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    if pc.any(pc.match_substring_regex(text, r"[\x00-\x08\x0b-\x1f\x{fffe}\x{ffff}]")).as_py():
        swaps |= {each: f"_x{ord(each):04X}_" for each in _NOT_IN_XML}
    for old, new in swaps.items():
        text = pc.replace_substring(text, old, new)
    return joined('<c t="inlineStr" s="1"><is><t xml:space="preserve">', text, "</t></is></c>")


def _fits_cells(values: pa.ChunkedArray) -> bool:
    """Whether they are all numbers that a spreadsheet keeps. It has fifteen digits."""
    kind = values.type
    if pa.types.is_floating(kind):
        is_small = pc.and_(pc.is_finite(values), pc.less(pc.abs(values), 1e15))
    elif pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        is_small = pc.less_equal(pc.count_substring_regex(as_text(values), r"\d"), 15)
    else:
        return False
    return bool(pc.all(is_small, min_count=0).as_py())


def _cells(name: str, values: pa.ChunkedArray, are_numbers: bool) -> pa.ChunkedArray:
    if values.type == pa.bool_():
        return joined('<c t="b"><v>', as_text(values.cast(pa.int8())), "</v></c>").fill_null("<c/>")
    text = as_text(values)
    if (longest := pc.max(pc.utf8_length(text)).as_py() or 0) > _CELL_CHARACTERS:
        raise InputError(
            f"column {quote(name)} has a value of {longest:,} characters, and a spreadsheet's cell "
            f"holds {_CELL_CHARACTERS:,}; choose another --output-format"
        )
    return (joined("<c><v>", text, "</v></c>") if are_numbers else _text_cells(text)).fill_null(
        "<c/>"
    )


def _lines(rows: pa.Table, are_numbers: list[bool]) -> bytes:
    cells = map(_cells, rows.column_names, rows.columns, are_numbers)
    return as_bytes(joined("<row>", *cells, "</row>"))


def write_workbook(rows: pa.Table, path: str) -> None:
    """The same rows give the same bytes."""
    names, are_numbers = rows.column_names, [*map(_fits_cells, rows.columns)]
    at_once = rows_within(_BYTES_AT_ONCE, rows)

    def part(name: str) -> zipfile.ZipInfo:
        (info := zipfile.ZipInfo(name)).compress_type = zipfile.ZIP_DEFLATED
        return info

    with zipfile.ZipFile(path, "w") as book:
        for name, content in _PARTS.items():
            book.writestr(part(name), content)
        # Not every spreadsheet opens zip64, so only a sheet that may need it has it.
        most_bytes = 7 * rows.nbytes + _CELL_BYTES * (len(rows) + 1) * len(names)
        with book.open(
            part(f"xl/{_SHEET}"), "w", force_zip64=most_bytes > zipfile.ZIP64_LIMIT
        ) as sheet:
            header = pa.table([[name] for name in names], names)
            sheet.write(_TOP.encode() + _lines(header, [False] * len(names)))
            for start in range(0, len(rows), at_once):
                sheet.write(_lines(rows.slice(start, at_once), are_numbers))
            sheet.write(b"</sheetData></worksheet>")
