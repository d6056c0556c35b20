"""Paths on any of Hadoop's file systems, through the driver's JVM."""

import copy
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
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


def is_hidden(name: str) -> bool:
    """Whether Spark passes over a file or folder of this name."""
    return bool(re.match(r"\.|_[^=]*$", name))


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
            self.uri: str = self._fs.makeQualified(path).toString()
        self._codecs: dict[str, Any] = {}
        if self.local is not None:
            self._fs = self._fs.getRaw()  # No .crc files beside the few that people read.

    @cached_property
    def _path(self) -> Any:
        """Made on demand, since each call into the JVM counts when there are thousands of files."""
        return self._new_path(self.uri)

    def _at(self, uri: str) -> "HadoopPath":
        other = copy.copy(self)
        other.uri = uri
        vars(other).pop("_path", None)
        return other

    def __truediv__(self, name: str) -> "HadoopPath":
        return self._at(f"{self.uri.removesuffix('/')}/{name}")

    def __str__(self) -> str:
        return self.local or self.uri

    def sibling(self, name: str) -> "HadoopPath":
        return self._at(f"{self.uri.rpartition('/')[0]}/{name}")

    def parents(self) -> Iterator["HadoopPath"]:
        """Up to the root of the file system, or its bucket."""
        root, uri = re.match(r"[^/]*(//[^/]*)?", self.uri)[0], self.uri.removesuffix("/")  # type: ignore[index]
        while len(uri) > len(root):
            uri = uri.rpartition("/")[0]
            yield self._at(uri if uri != root else f"{root}/")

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
        is_plain = re.fullmatch(r"[\w\-./:=]*", self.uri, re.ASCII)
        return self.uri if is_plain else str(self._path.toUri().toString())

    @staticmethod
    def decode(encoded: str) -> str:
        return re.sub("^file:///", "file:/", unquote(encoded))

    def _entry(self, status: Any) -> Entry:
        path = self._at(status.getPath().toString())
        return Entry(path, status.isDirectory(), status.getLen(), status.getModificationTime())

    @_as_os_error()
    def exists(self) -> bool:
        return bool(self._fs.exists(self._path))

    @_as_os_error()
    def entry(self) -> Entry:
        return self._entry(self._fs.getFileStatus(self._path))

    @_as_os_error()
    def children(self) -> list[Entry]:
        if self.local and os.path.isdir(self.local):
            entries = list(self._local_children(self.local))
        else:
            entries = list(
                map(self._entry, self._fs.listStatus(self._path) if self.exists() else [])
            )
        return sorted(entries, key=lambda entry: entry.path.uri)

    def _local_children(self, folder: str) -> Iterator[Entry]:
        for each in os.scandir(folder):
            with suppress(FileNotFoundError):  # A broken link, or a file that has just gone.
                status = each.stat()
                yield Entry(
                    self / each.name, each.is_dir(), status.st_size, status.st_mtime_ns // 10**6
                )

    @_as_os_error()
    def glob(self) -> list[Entry]:
        return [self._entry(status) for status in self._fs.globStatus(self._path) or []]

    def files(self) -> Iterator[Entry]:
        """The files at or below this path, without those that Spark takes for hidden."""
        for entry in self.children():
            if entry.path.uri == self.uri or not is_hidden(entry.path.name):
                yield from entry.path.files() if entry.is_folder else [entry]

    @_as_os_error()
    def codec(self) -> Any:
        """The decompressor that Spark will pick by the file's name, or None."""
        if (suffix := os.path.splitext(self.name)[1]) not in self._codecs:
            factory = java_class(self._jvm, "hadoop.io.compress.CompressionCodecFactory")(
                self._conf
            )
            self._codecs[suffix] = factory.getCodec(self._path)
        return self._codecs[suffix]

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
