"""What format a file has, by its first bytes."""

import codecs
import re

from bcc_spark.core.errors import InputError, quote

_EXPORT = "export it as CSV or Parquet"
_UNPACK = "unpack it, or compress it with gzip"
_UNREAD = {
    rb"PK\x03\x04(?s:.*)opendocument": "an OpenDocument spreadsheet (ods); save it as xlsx or CSV",
    rb"PK\x03\x04": f"a zip archive; unpack it, or {_EXPORT}",
    rb"\xd0\xcf\x11\xe0": "an old or locked Excel workbook (xls); save it as an unlocked xlsx",
    rb"(?s:.{257})ustar(\x00| {2})": "a tar archive; unpack it",
    rb"BZh\d1AY&SY": f"compressed with bzip2; name it *.bz2, or {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"7z\xbc\xaf": "a 7z archive; unpack it",
    rb"Obj\x01": f"an Avro file; register it as a catalog table, or {_EXPORT}",
    rb"ARROW1\x00": f"an Arrow (Feather) file; {_EXPORT}",
    rb"SQLite format 3\x00": f"an SQLite database; {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle; {_EXPORT}",
    rb"%PDF-\d": f"a PDF document; {_EXPORT}",
    rb"%%MatrixMarket": "a Matrix Market file; remove its banner and its line of sizes",
    rb"(?i)\s*<(\?xml|!doctype|html>)": f"an XML or HTML document; {_EXPORT}",
    rb"\s*\[\s*\[": "a JSON array of arrays; write records with names, or CSV",
}


def recognise(head: bytes, name: object) -> str:
    """Name the format of a file whose content begins so. ``csv`` is any delimited text."""
    if re.match(rb"PAR1[\x00-\x08\x15\x19]", head):
        return "parquet"
    if re.match(rb"ORC(?s:.{0,200})[\x00-\x08]", head):
        return "orc"
    if head.startswith(b"PK\x03\x04") and (
        re.search(rb"\[Content_Types\]|xl/", head) or str(name).lower().endswith(".xlsx")
    ):
        return "xlsx"
    for pattern, form in _UNREAD.items():
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"{name} is {form}")
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # Enough for ASCII's marks.
    if re.match(rb'\s*(//|/\*|#|--|```)[^{]{0,999}^\s*\[?\s*\{\s*"', text, re.MULTILINE):
        comment = quote(text.strip().splitlines()[0].decode(errors="replace"))
        raise InputError(f"{name} is JSON after the comment {comment}; remove that line")
    return "json" if re.match(rb'\s*(\[\s*)?\{\s*"', text) else "csv"
