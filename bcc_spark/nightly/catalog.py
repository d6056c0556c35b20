"""Dated results in a catalog: ``table:NAME`` has those of 1 March 2026 as ``NAME_20260301``."""

import re
from datetime import date, datetime

from bcc_spark.engines.spark.catalog.tables import SUMMARY_TABLE, ResultTables, newest, tables_named
from bcc_spark.engines.spark.launch import session
from bcc_spark.nightly.dates import Dates

_MARK = "accepted"


class InCatalog(Dates):
    """The ``Dates`` whose tables begin with one name."""

    def __init__(self, results: str) -> None:
        self._spark = session()
        self._all = tables_named(self._spark, results)

    def _tables(self, day: date) -> ResultTables:
        return ResultTables(self._spark, [*self._all.database, f"{self._all.stem}_{day:%Y%m%d}"])

    def place(self, day: date) -> str:
        return f"table:{self._all.name(f'{day:%Y%m%d}')}"

    def all(self) -> list[date]:
        days = {dated[1] for name in self._all.present() if (dated := re.match(r"(\d{8})_", name))}
        return sorted(datetime.strptime(day, "%Y%m%d").date() for day in days)

    def summary(self, day: date) -> bytes | None:
        record = newest(self._tables(day))[1]
        return record.summary.encode() if record else None

    def read_mark(self, day: date) -> str | None:
        tables = self._tables(day)
        rows = tables.read(_MARK).collect() if _MARK in tables.present() else []
        return rows[0][0] if rows else None

    def write_mark(self, day: date, mark: str | None) -> None:
        tables = self._tables(day)
        tables.drop(_MARK)
        if mark is not None:
            tables.write(_MARK, self._spark.createDataFrame([(mark,)], "digest string"))

    def remove(self, day: date) -> None:
        """Drop the tables that the summary lists, and any drafts. Others of like names stay."""
        tables = self._tables(day)
        self.write_mark(day, None)
        for run, names in tables.drafts().items():
            tables.draft(run).drop(*names)
        tables.remove_unlisted_drafts()
        if record := tables.record():
            tables.drop(*record.rows)
            tables.drop(SUMMARY_TABLE)
