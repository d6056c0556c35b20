"""The path protocol. Every operation on files goes through it, and none needs to know of Spark."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from bcc_spark.core.machine import Answer, Cores

_REQUESTS_AT_ONCE = 16


def is_hidden(name: str) -> bool:
    """Tell whether Spark passes over a file or folder of this name."""
    return bool(re.match(r"\.|_[^=]*$", name))


class BadChecksum(OSError):
    """The file system itself has found a file damaged."""


class Entry(NamedTuple):
    """A file or a folder, as a listing shows it."""

    path: "Path"
    is_folder: bool
    size: int
    modified: int  #: In milliseconds.


class Access(NamedTuple):
    """Who may use a file or a folder."""

    mode: int
    owner: int | str
    group: int | str
    acl: bytes | None = None  #: On Linux, if it has one. The mode's group bits are then its mask.


class Path(ABC):
    """A fully qualified path. It fails with ``OSError``, and ``FileNotFoundError`` if absent."""

    #: As Hadoop writes it, without percent signs for special characters: ``file:/tmp/a b``.
    uri: str

    @abstractmethod
    def at(self, uri: str) -> "Path":
        """Make another path on the same file system."""

    @property
    def local(self) -> str | None:
        """The path on this machine, if it is one."""
        return None

    def __truediv__(self, name: str) -> "Path":
        return self.at(f"{self.uri.removesuffix('/')}/{name}")

    def __str__(self) -> str:
        return self.local or self.uri

    @property
    def name(self) -> str:
        return self.uri.rpartition("/")[2]

    def sibling(self, name: str) -> "Path":
        return self.at(f"{self.uri.rpartition('/')[0]}/{name}")

    @property
    def file_system(self) -> str:
        """The scheme, with the host, the bucket or Windows' share if there is one."""
        return re.match(r"[^/]*(////[^/]+/[^/]+|//[^/]*)?", self.uri)[0]  # type: ignore[index]

    def parents(self) -> Iterator["Path"]:
        """Up to the root of the file system, or its bucket."""
        root = self.file_system
        uri = self.uri.removesuffix("/")
        while len(uri) > len(root):
            uri = uri.rpartition("/")[0]
            yield self.at(uri if uri != root else f"{root}/")

    def holds(self, uri: str) -> bool:
        """Tell whether that is this path, or lies below it."""
        return f"{uri}/".startswith(f"{self.uri.rstrip('/')}/")

    def files(self) -> Iterator[Entry]:
        """Yield the files at or below this path, without hidden ones."""
        for entry in self.children():
            if entry.path.uri == self.uri or not is_hidden(entry.path.name):
                yield from entry.path.files() if entry.is_folder else [entry]

    def names(self) -> list[str]:
        """List the names of its children; none if it is absent."""
        try:
            return [entry.path.name for entry in self.children()]
        except FileNotFoundError:
            return []

    def resolved(self) -> "Path":
        """Follow the symbolic links in it."""
        return self

    def is_mount_point(self) -> bool:
        return False

    def exchange(self, other: "Path") -> bool:
        """Swap two folders in one atomic step. False if the file system cannot."""
        return False

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def entry(self) -> Entry: ...

    @abstractmethod
    def access(self) -> Access: ...

    @abstractmethod
    def set_access(self, access: Access) -> None:
        """Give it that mode, owner and group.

        Where we may not give it the group, no group gets any right.
        """

    @abstractmethod
    def children(self) -> list[Entry]:
        """List its entries by name. A file is its own only child."""

    @abstractmethod
    def glob(self) -> list[Entry]:
        """Return what this path matches as a pattern of Hadoop's: ``*``, ``?``, ``[a-c]``,
        ``{a,b}``.
        """

    @abstractmethod
    def read(self, limit: int = 2**30, start: int = 0) -> bytes: ...

    @abstractmethod
    def read_decompressed(self, limit: int) -> bytes:
        """Return the beginning of a file that ``is_compressed``."""

    @abstractmethod
    def write(self, data: bytes = b"") -> None:
        """Create or replace the file, and create the folders above it."""

    @abstractmethod
    def make_folder(self) -> None: ...

    @abstractmethod
    def rename(self, target: "Path") -> None:
        """Move it to a ``target`` that is absent. An object store copies, file by file."""

    @abstractmethod
    def delete(self) -> None:
        """Delete it, with all that is below it. It may be absent."""

    @abstractmethod
    def delete_if_empty(self) -> None: ...

    @abstractmethod
    def delete_at_exit(self, wanted: bool) -> None: ...

    @abstractmethod
    def download(self, target: str) -> None:
        """Copy the file to a path on this machine."""

    @abstractmethod
    def upload(self, source: str) -> None: ...


def is_compressed(path: Path) -> bool:
    """Tell whether Hadoop decompresses this file. It goes by the name alone."""
    return path.name.endswith((".gz", ".bz2", ".deflate", ".snappy", ".lz4", ".zst"))


#: Finds the path that a user's text means. Each runner has its own.
Locate = Callable[[str], Path]


def for_each(action: Callable[[Entry], Answer], files: Iterable[Entry]) -> list[Answer]:
    """Do something to several files at a time, since a remote file system is slow to answer."""
    entries = list(files)
    return Cores(min(_REQUESTS_AT_ONCE, 1 + len(entries) // 16)).map(action, entries)
