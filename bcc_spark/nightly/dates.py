"""The dated results, in a folder or in a catalog, and the marks of those that were accepted."""

import hashlib
import re
from abc import ABC, abstractmethod
from datetime import date

from bcc_spark.both_sides.folder import CleanDestination, summary_in
from bcc_spark.engines.local.engine import Local
from bcc_spark.io.files.commit import SUCCESS, SUMMARY, WORK_SUFFIX, Destination
from bcc_spark.io.files.paths import Path
from bcc_spark.io.reading.source import is_table

ACCEPTED = "_accepted"


class Dates(ABC):
    """All results of one DAG. A mark is the digest of a summary, so a new result has none."""

    @abstractmethod
    def place(self, day: date) -> str:
        """Name the output of a date."""

    @abstractmethod
    def all(self) -> list[date]:
        """List in order the dates of which anything is left, finished or not."""

    @abstractmethod
    def summary(self, day: date) -> bytes | None:
        """Read a date's summary, if its result is finished."""

    @abstractmethod
    def read_mark(self, day: date) -> str | None: ...

    @abstractmethod
    def write_mark(self, day: date, mark: str | None) -> None: ...

    @abstractmethod
    def remove(self, day: date) -> None: ...

    def _digest(self, day: date) -> str | None:
        text = self.summary(day)
        return hashlib.sha256(text).hexdigest() if text else None

    def is_accepted(self, day: date) -> bool:
        mark = self.read_mark(day)
        return mark is not None and mark == self._digest(day)

    def accept(self, day: date) -> None:
        self.write_mark(day, self._digest(day))

    def last_good(self, before: date) -> date | None:
        earlier = (day for day in reversed(self.all()) if day < before)
        return next(filter(self.is_accepted, earlier), None)


class _InFolder(Dates):
    def __init__(self, root: Path) -> None:
        self._root = root

    def place(self, day: date) -> str:
        return (self._root / str(day)).uri

    def all(self) -> list[date]:
        names = {name.removesuffix(WORK_SUFFIX) for name in self._root.names()}
        return sorted(date.fromisoformat(n) for n in names if re.fullmatch(r"\d{4}-\d\d-\d\d", n))

    def summary(self, day: date) -> bytes | None:
        folder = self._root / str(day)
        return (folder / SUMMARY).read() if (folder / SUCCESS).exists() else None

    def read_mark(self, day: date) -> str | None:
        file = self._root / ACCEPTED / str(day)
        return file.read().decode() if file.exists() else None

    def write_mark(self, day: date, mark: str | None) -> None:
        file = self._root / ACCEPTED / str(day)
        if mark is None:
            file.delete()
        else:
            file.write(mark.encode())

    def remove(self, day: date) -> None:
        """Delete a result and its work files, unless somebody has put other files into it."""
        folder = self._root / str(day)
        kind = Destination if folder.exists() and not summary_in(folder) else CleanDestination
        destination = kind(folder, None, overwrite=True)
        with destination.claimed():
            self.write_mark(day, None)
            if folder.exists():  # In one step, so that a kill leaves no part of it in place.
                destination.work.make_folder()
                folder.rename(destination.work / "removed")
            destination.discard_work()


def dates_of(engine: Local, results: str) -> Dates:
    """Open the results at a path, or those whose tables begin as in ``table:NAME``."""
    if not is_table(results):
        return _InFolder(engine.locate(results))
    from bcc_spark.nightly.catalog import InCatalog  # Only that needs PySpark.

    return InCatalog(results)
