"""What form a file has: as the flags say, or as its first bytes do."""

import codecs
import re
from dataclasses import dataclass

from bcc_spark.errors import InputError, listing, quote

FORMATS = ("csv", "tsv", "parquet", "orc", "json", "table")
OUTPUT_FORMATS = ("parquet", "csv", "json")
#: As a delimiter: any run of spaces and tabs.
SPACES = " "
MOST_LINE_BYTES = 4 << 20

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": SPACES, "spaces": SPACES}
_EXPORT = "export it as CSV or Parquet"
_UNPACK = "unpack it, or compress it with gzip"
_UNREAD = {
    rb"PK\x03\x04(?s:.*)(\[Content_Types\]|xl/)": f"an Excel workbook (xlsx); {_EXPORT}",
    rb"PK\x03\x04(?s:.*)opendocument": f"an OpenDocument spreadsheet (ods); {_EXPORT}",
    rb"PK\x03\x04": f"a zip archive (or an xlsx workbook); unpack it, or {_EXPORT}",
    rb"\xd0\xcf\x11\xe0": f"an Excel workbook (xls); {_EXPORT}",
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
    rb'\s*(\[\s*\{\s*"|\[\s*\[|\{\s*\n\s*")': "a JSON document; convert it to JSON Lines",
}


@dataclass(frozen=True)
class Form:
    """The flags that override detection."""

    format: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        if self.format not in (None, *FORMATS):
            raise InputError(f"format must be one of {listing(FORMATS)}, not {quote(self.format)}")
        given = "\t" if self.delimiter is None and self.format == "tsv" else self.delimiter
        if given is not None:
            if not given or set(given) & set('"\r\n'):
                raise InputError(f"{quote(given)} cannot be a delimiter")
            object.__setattr__(self, "delimiter", _DELIMITERS.get(given, given))
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
            except LookupError:
                raise InputError(f"unknown encoding {quote(self.encoding)}") from None


def recognise(head: bytes, name: object) -> str:
    """The format of a file that begins so, once decompressed. ``csv`` is any delimited text."""
    if re.match(rb"PAR1[\x00-\x08\x15\x19]", head):
        return "parquet"
    if re.match(rb"ORC(?s:.{0,200})[\x00-\x08]", head):
        return "orc"
    for pattern, form in _UNREAD.items():
        if re.match(pattern, head.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"{name} is {form}")
    return "json" if re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"', head) else "csv"


def line_too_long(name: object) -> InputError:
    return InputError(f"{name} has a line above the limit of {MOST_LINE_BYTES:,} bytes")
