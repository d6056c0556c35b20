"""Paths on any of Hadoop's file systems, through the driver's JVM."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession


def first_line(error: Exception) -> str:
    """What a JVM error says, without its stack."""
    text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
    return re.sub(r"^(\w+\.)+\w+: ", "", text.strip().partition("\n")[0])


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except (Py4JJavaError, PySparkException) as error:
        raise OSError(first_line(error)) from None


def java_class(jvm: Any, name: str) -> Any:
    """In one call: py4j would search the class path for each part of a dotted attribute."""
    return getattr(jvm, f"org.apache.{name}")


class Entry(NamedTuple):
    path: "HadoopPath"
    is_folder: bool
    size: int
    modified: int


class HadoopPath:
    """A fully qualified path. Failures are ``OSError``."""

    def __init__(self, spark: SparkSession, text: str) -> None:
        self._jvm = spark._jvm
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        self._new_path = java_class(self._jvm, "hadoop.fs.Path")
        with _as_os_error():
            path = self._new_path(text)
            self._fs = path.getFileSystem(self._conf)
            self._path = self._fs.makeQualified(path)
        self.uri: str = self._path.toString()
        if self.local is not None:
            self._fs = self._fs.getRaw()  # No .crc files beside the few that people read.

    def _at(self, path: Any) -> "HadoopPath":
        other = copy.copy(self)
        other._path, other.uri = path, path.toString()
        return other

    def __truediv__(self, name: str) -> "HadoopPath":
        return self._at(self._new_path(f"{self.uri}/{name}"))

    def __str__(self) -> str:
        return self.local or self.uri

    def sibling(self, name: str) -> "HadoopPath":
        return self._at(self._new_path(f"{self.uri.rpartition('/')[0]}/{name}"))

    @property
    def name(self) -> str:
        return self.uri.rpartition("/")[2]

    @property
    def local(self) -> str | None:
        """The path on this machine, if it is one."""
        return re.sub("^file:(//[^/]*)?", "", self.uri) if self.uri.startswith("file:") else None

    @property
    def literal(self) -> str:
        """For Spark's readers, which take every path for a glob."""
        return re.sub(r"([\\\[\]{}*?])", r"\\\1", self.uri)

    @property
    def encoded(self) -> str:
        """As Spark reports the file that a row came from."""
        return str(self._new_path(self.uri).toUri().toString())

    @staticmethod
    def decode(encoded: str) -> str:
        return re.sub("^file:///", "file:/", unquote(encoded))

    def _entry(self, status: Any) -> Entry:
        path = self._at(status.getPath())
        return Entry(path, status.isDirectory(), status.getLen(), status.getModificationTime())

    @_as_os_error()
    def exists(self) -> bool:
        return bool(self._fs.exists(self._path))

    @_as_os_error()
    def entry(self) -> Entry:
        return self._entry(self._fs.getFileStatus(self._path))

    @_as_os_error()
    def children(self) -> list[Entry]:
        statuses = self._fs.listStatus(self._path) if self.exists() else []
        return sorted(map(self._entry, statuses), key=lambda entry: entry.path.uri)

    @_as_os_error()
    def glob(self) -> list[Entry]:
        return [self._entry(status) for status in self._fs.globStatus(self._path) or []]

    def files(self) -> Iterator[Entry]:
        """The files at or below this path, without those that Spark takes for hidden."""
        for entry in self.children():
            name = entry.path.name
            if entry.path.uri == self.uri or not re.match(r"\.|_[^=]*$", name):
                yield from entry.path.files() if entry.is_folder else [entry]

    @_as_os_error()
    def codec(self) -> Any:
        """The decompressor that Spark will pick by the file's name, or None."""
        factory = java_class(self._jvm, "hadoop.io.compress.CompressionCodecFactory")(self._conf)
        return factory.getCodec(self._path)

    @contextmanager
    def _open(self, decompress: bool) -> Iterator[Any]:
        with _as_os_error():
            stream, codec = self._fs.open(self._path), self.codec() if decompress else None
            try:
                yield codec.createInputStream(stream) if codec else stream
            finally:
                stream.close()

    def read(self, limit: int = 2**30, start: int = 0, decompress: bool = False) -> bytes:
        with self._open(decompress) as stream:
            if start:
                stream.seek(start)
            bounded = java_class(self._jvm, "commons.io.input.BoundedInputStream")(stream, limit)
            return bytes(java_class(self._jvm, "commons.io.IOUtils").toByteArray(bounded))

    def decompressed_size(self) -> int:
        with self._open(decompress=True) as stream:
            return int(java_class(self._jvm, "commons.io.IOUtils").consume(stream))

    @_as_os_error()
    def write(self, text: str = "") -> None:
        stream = self._fs.create(self._path, True)
        try:
            stream.write(bytearray(text.encode()))
        finally:
            stream.close()

    @_as_os_error()
    def make_folder(self) -> None:
        if not self._fs.mkdirs(self._path):
            raise OSError(f"cannot create the folder {self}")

    @_as_os_error()
    def rename(self, target: "HadoopPath") -> None:
        if target.exists() or not self._fs.rename(self._path, target._path):
            raise OSError(f"cannot rename {self} to {target}")

    @_as_os_error()
    def delete(self) -> None:
        if not self._fs.delete(self._path, True) and self.exists():
            raise OSError(f"cannot delete {self}")

    def delete_if_empty(self) -> None:
        try:
            with _as_os_error():
                self._fs.delete(self._path, False)
        except OSError:
            pass

    @_as_os_error()
    def delete_at_exit(self, wanted: bool) -> None:
        (self._fs.deleteOnExit if wanted else self._fs.cancelDeleteOnExit)(self._path)

    @_as_os_error()
    def download(self, target: str) -> None:
        self._fs.copyToLocalFile(False, self._path, self._new_path(f"file:{target}"), True)

    @_as_os_error()
    def upload(self, source: str) -> None:
        self._fs.copyFromLocalFile(self._new_path(f"file:{source}"), self._path)

    def shares_file_system(self, other: "HadoopPath") -> bool:
        return bool(self._fs.getUri().equals(other._fs.getUri()))
