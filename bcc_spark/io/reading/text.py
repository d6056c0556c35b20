"""From a file to its text: decompressed, decoded, and in blocks of whole lines."""

import bz2
import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple, cast

import chardet

from bcc_spark.core.errors import InputError, NeedsSpark, refusing
from bcc_spark.io.files.paths import Entry, is_compressed

HEAD_BYTES = 256 << 10
MOST_LINE_LENGTH = 4 << 20
#: Stands in the text for bytes that are invalid in the encoding. Unicode keeps it for such uses.
INVALID = "\ufdd0"
_BLOCK_LENGTH = 1 << 20
GZIP = b"\x1f\x8b"
#: Unicode, and the code pages in which Windows saves text.
_ENCODINGS = (
    "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 "
    "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp932 cp949 gb18030 big5"
).split()

codecs.register_error(__name__, lambda error: (INVALID, cast(UnicodeDecodeError, error).end))


def encoding_of(data: bytes) -> str:
    """Detect the encoding of a file that begins so."""
    name = chardet.detect(data, max_bytes=HEAD_BYTES, include_encodings=_ENCODINGS)["encoding"]
    return "utf-8" if name in (None, "ascii") else codecs.lookup(str(name)).name


def reading(name: object, *more: type[Exception]) -> AbstractContextManager[None]:
    """Turn an error of a file, or of its compression, into a refusal that names it."""
    return refusing(
        f"{name} is corrupt or unreadable", OSError, EOFError, zlib.error, UnicodeError, *more
    )


class _Chunks(io.RawIOBase):
    """Chunks of bytes, as a file that can be read."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._current = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._current.readinto(buffer):
            return count
        self._current = io.BytesIO(next(self._chunks, b""))
        return self._current.readinto(buffer)


def as_stream(chunks: Iterator[bytes]) -> IO[bytes]:
    """Open these bytes as a file. If they are gzip, it gives what they hold."""
    stream = io.BufferedReader(_Chunks(chunks))
    return cast(IO[bytes], gzip.open(stream) if stream.peek(2).startswith(GZIP) else stream)


def _chunks(file: Entry) -> Iterator[bytes]:
    for start in range(0, file.size, HEAD_BYTES):
        size = min(HEAD_BYTES, file.size - start)
        chunk = file.path.read(size, start)
        if len(chunk) < size:
            raise InputError(f"{file.path} changed while it was read")
        yield chunk


def open_bytes(file: Entry) -> IO[bytes]:
    """Open a file on any file system, decompressed."""
    if file.path.name.endswith(".bz2"):
        return bz2.open(as_stream(_chunks(file)))
    if is_compressed(file.path) and not file.path.name.endswith(".gz"):
        raise NeedsSpark(f"only Hadoop decompresses {file.path}")
    return as_stream(_chunks(file))


def first_bytes(file: Entry) -> bytes:
    """Read ``HEAD_BYTES`` of a file's content, and the rest of that line."""
    with reading(file.path):
        try:
            stream = open_bytes(file)
        except NeedsSpark:
            stream = io.BytesIO(file.path.read_decompressed(HEAD_BYTES + MOST_LINE_LENGTH))
        return stream.read(HEAD_BYTES) + stream.readline(MOST_LINE_LENGTH)


def end_of_lines(text: str) -> int:
    """Find where the last whole line ends."""
    return max(text.rfind("\n"), text.rfind("\r")) + 1


def blocks(stream: IO[bytes], encoding: str, name: object) -> Iterator[str]:
    """Decode a stream, in blocks of whole lines."""
    text = io.TextIOWrapper(stream, encoding, errors=__name__, newline="")
    with reading(name):
        while block := text.read(_BLOCK_LENGTH):
            rest_of_line = text.readline(MOST_LINE_LENGTH + 1)
            if len(block) - end_of_lines(block) + len(rest_of_line) > MOST_LINE_LENGTH:
                raise InputError(f"{name} has a line above the limit of 4 MiB")
            yield block.removeprefix("\ufeff") + rest_of_line


class Head(NamedTuple):
    """The beginning of a text file."""

    text: str
    encoding: str
    is_whole: bool  #: The file has no more than this.

    @classmethod
    def of(cls, data: bytes, encoding: str | None, name: object) -> "Head":
        """Decode what ``first_bytes`` has read. Without an ``encoding``, it is detected."""
        encoding = encoding or encoding_of(data)
        text = next(blocks(io.BytesIO(data), encoding, name), "")
        if len(re.findall(f"[\0\2-\10\16-\32{INVALID}]", text[:4096])) > 64 + len(text[:4096]) / 32:
            raise InputError(f"{name} is not text in {encoding}; see --encoding and --format")
        is_whole = len(data) < HEAD_BYTES
        return cls(text if is_whole else text[: end_of_lines(text)], encoding, is_whole)
