"""Who may read a result and its work files: never more people than could read the earlier one."""

import stat
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import and_
from typing import NamedTuple

from bcc_spark.io.files.paths import Access, Path, is_hidden

#: The rights of the group and of all others, each with its right to write.
_CLASSES = {stat.S_IRWXG: stat.S_IWGRP, stat.S_IRWXO: stat.S_IWOTH}


def _give(path: Path, access: Access) -> None:
    """Set a path's access. The owner keeps the right to replace it."""
    least = stat.S_IRWXU if path.entry().is_folder else stat.S_IRUSR | stat.S_IWUSR
    access = access._replace(mode=access.mode | least)
    if path.access() != access:
        path.set_access(access)


def close_to_readers(folder: Path, like: Path | None = None) -> None:
    """Make a work folder, and leave it open only to those who may write ``like``, or the folder.

    Executors may run as another user, but then they need to write as well.
    """
    folder.make_folder()
    with suppress(OSError):  # Some file systems have no modes.
        present = folder.access()
        access = like.access()._replace(owner=present.owner) if like else present
        closed = sum(rights for rights, to_write in _CLASSES.items() if not access.mode & to_write)
        _give(folder, access._replace(mode=access.mode & ~closed))


def _narrowest(accesses: Sequence[Access]) -> Access:
    """Return the access that all of these allow."""
    mode = reduce(and_, (access.mode for access in accesses))
    if len({(access.group, access.acl) for access in accesses}) > 1:
        return accesses[0]._replace(mode=mode & ~stat.S_IRWXG, acl=None)
    return accesses[0]._replace(mode=mode)


class _TableAccess(NamedTuple):
    """Who may use the folder of a table, and who may use its files."""

    folder: Access
    files: Access

    @classmethod
    def of(cls, table: Path) -> "_TableAccess | None":
        first = next(table.files(), None)
        return None if first is None else cls(table.access(), first.path.access())


def _give_below(folder: Path, access: _TableAccess) -> None:
    _give(folder, access.folder)
    for entry in folder.children():
        if entry.is_folder:
            _give_below(entry.path, access)
        else:
            _give(entry.path, access.files)


class Privacy:
    """The modes and groups of an earlier result, for the one that follows it."""

    def __init__(self, earlier: Path, summary: str) -> None:
        """Read them from the earlier result.

        Its file ``summary`` has the mode for all loose files.
        """
        self.folder = earlier.access()
        self.files = (earlier / summary).access() if (earlier / summary).exists() else None
        tables = (
            [entry.path for entry in earlier.children() if entry.is_folder] if self.files else []
        )
        accesses = {
            table.name: _TableAccess.of(table) for table in tables if not is_hidden(table.name)
        }
        self._tables = {name: access for name, access in accesses.items() if access}

    def _of_table(self, name: str) -> _TableAccess | None:
        """Return the access for a table.

        A new one is as private as the most private of the others.
        """
        if name in self._tables or not self._tables:
            return self._tables.get(name)
        return _TableAccess(*map(_narrowest, zip(*self._tables.values())))

    def give_to_tables(self, draft: Path) -> None:
        for entry in draft.children():
            access = self._of_table(entry.path.name) if entry.is_folder else None
            if access and access != _TableAccess.of(entry.path):
                _give_below(entry.path, access)

    def give_to_top(self, result: Path) -> None:
        """Give them to the folder itself, and to the files that belong to no table."""
        _give(result, self.folder)
        for entry in result.children():
            if self.files and not entry.is_folder:
                _give(entry.path, self.files)
