"""Paths on any of Hadoop's file systems, through the driver's JVM."""

import copy
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any
from urllib.parse import quote, unquote

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from bcc_spark.io.files.local import LocalPath
from bcc_spark.io.files.paths import Access, BadChecksum, Entry, Path

_ERRORS = {"java.io.FileNotFoundException": FileNotFoundError, "ChecksumException": BadChecksum}


def first_line(error: Exception) -> str:
    """Return what a JVM error says, without its stack."""
    text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
    return re.sub(r"^(\w+\.)+\w+: ", "", text.strip().partition("\n")[0])


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except (Py4JError, PySparkException) as error:
        said = str(error).partition("\tat ")[0]
        kind = next((kind for name, kind in _ERRORS.items() if name in said), OSError)
        raise kind(first_line(error)) from None


def java_class(jvm: Any, name: str) -> Any:
    """Find a class in one call. py4j would search the class path for each part of its name."""
    return getattr(jvm, f"org.apache.{name}")


def locate(spark: SparkSession, text: str) -> Path:
    """Find the path that Spark takes this text for.

    Files on this machine need no JVM after that.
    """
    # Hadoop would take the first part of //data/pairs for a host, which a disk does not have.
    if text.startswith("//") and HadoopPath(spark, "/").uri.startswith("file:"):
        text = LocalPath(text).uri
    path = HadoopPath(spark, LocalPath(text).uri if text.startswith("file://") else text)
    return _SparksLocalPath(path.uri, path) if path.uri.startswith("file:") else path


def literal(path: Path) -> str:
    """Escape a path for Spark's readers, which take every path for a glob."""
    return re.sub(r"([\\\[\]{}*?])", r"\\\1", path.uri)


def encoded(path: Path) -> str:
    """Write a path as Spark reports the file of a row. Java leaves letters beyond ASCII alone."""
    return re.sub(r"[\x00-\x9f\s]+", lambda run: quote(run[0], "/:@&=+$,;!*'()"), path.uri)


def decoded(uri: str) -> str:
    """Read a path as Spark has reported it."""
    return re.sub("^file:///", "file:/", unquote(uri))


class _SparksLocalPath(LocalPath):
    """A local path that can turn to Hadoop, which alone reads its Snappy and LZ4 files."""

    def __init__(self, text: str, hadoop: "HadoopPath") -> None:
        super().__init__(text)
        self._hadoop = hadoop

    def at(self, uri: str) -> LocalPath:
        return _SparksLocalPath(uri, self._hadoop)

    def read_decompressed(self, limit: int) -> bytes:
        return self._hadoop.at(self.uri).read_decompressed(limit)


class HadoopPath(Path):
    """A ``Path`` on one of Hadoop's file systems."""

    def __init__(self, spark: SparkSession, text: str) -> None:
        self._jvm = spark._jvm
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        self._new_path = java_class(self._jvm, "hadoop.fs.Path")
        with _as_os_error():
            path = self._new_path(text)
            self._fs = path.getFileSystem(self._conf)
            self.uri = self._fs.makeQualified(path).toString()

    @cached_property
    def _path(self) -> Any:
        """The JVM's path.

        It is made on demand, since each call counts when there are thousands of files.
        """
        return self._new_path(self.uri)

    def at(self, uri: str) -> "HadoopPath":
        other = copy.copy(self)
        other.uri = uri
        vars(other).pop("_path", None)
        return other

    def _entry(self, status: Any) -> Entry:
        path = self.at(status.getPath().toString())
        return Entry(path, status.isDirectory(), status.getLen(), status.getModificationTime())

    @_as_os_error()
    def exists(self) -> bool:
        return bool(self._fs.exists(self._path))

    @_as_os_error()
    def entry(self) -> Entry:
        return self._entry(self._fs.getFileStatus(self._path))

    @_as_os_error()
    def access(self) -> Access:
        status = self._fs.getFileStatus(self._path)
        return Access(status.getPermission().toShort(), status.getOwner(), status.getGroup())

    @_as_os_error()
    def set_access(self, access: Access) -> None:
        mode = access.mode
        if access.group != self.access().group:
            try:
                with _as_os_error():
                    self._fs.setOwner(self._path, None, access.group)
            except OSError:
                mode &= ~stat.S_IRWXG
        permission = java_class(self._jvm, "hadoop.fs.permission.FsPermission")
        self._fs.setPermission(self._path, permission(f"{mode & 0o1777:o}".zfill(3)))

    @_as_os_error()
    def children(self) -> list[Entry]:
        entries = map(self._entry, self._fs.listStatus(self._path))
        return sorted(entries, key=lambda entry: entry.path.uri)

    @_as_os_error()
    def glob(self) -> list[Entry]:
        return [self._entry(status) for status in self._fs.globStatus(self._path) or []]

    def _read(self, stream: Any, limit: int, start: int = 0) -> bytes:
        try:
            if start:
                stream.seek(start)
            bounded = java_class(self._jvm, "commons.io.input.BoundedInputStream")(stream, limit)
            return bytes(java_class(self._jvm, "commons.io.IOUtils").toByteArray(bounded))
        finally:
            stream.close()

    @_as_os_error()
    def read(self, limit: int = 2**30, start: int = 0) -> bytes:
        return self._read(self._fs.open(self._path), limit, start)

    @_as_os_error()
    def read_decompressed(self, limit: int) -> bytes:
        codecs = java_class(self._jvm, "hadoop.io.compress.CompressionCodecFactory")(self._conf)
        stream = self._fs.open(self._path)
        return self._read(codecs.getCodec(self._path).createInputStream(stream), limit)

    @_as_os_error()
    def write(self, data: bytes = b"") -> None:
        stream = self._fs.create(self._path, True)
        try:
            stream.write(bytearray(data))
        finally:
            stream.close()

    @_as_os_error()
    def make_folder(self) -> None:
        if not self._fs.mkdirs(self._path):
            raise OSError(f"cannot create the folder {self}")

    @_as_os_error()
    def rename(self, target: Path) -> None:
        if target.exists() or not self._fs.rename(self._path, self._new_path(target.uri)):
            raise OSError(f"cannot rename {self} to {target}")

    @_as_os_error()
    def delete(self) -> None:
        if not self._fs.delete(self._path, True) and self.exists():
            raise OSError(f"cannot delete {self}")

    def delete_if_empty(self) -> None:
        with suppress(OSError), _as_os_error():
            self._fs.delete(self._path, False)

    @_as_os_error()
    def delete_at_exit(self, wanted: bool) -> None:
        (self._fs.deleteOnExit if wanted else self._fs.cancelDeleteOnExit)(self._path)

    @_as_os_error()
    def download(self, target: str) -> None:
        self._fs.copyToLocalFile(False, self._path, self._new_path(LocalPath(target).uri), True)

    @_as_os_error()
    def upload(self, source: str) -> None:
        self._fs.copyFromLocalFile(self._new_path(LocalPath(source).uri), self._path)
