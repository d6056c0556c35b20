"""The tables of one result, or of one draft of it."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bcc_spark.core.errors import InputError
from bcc_spark.engines.spark import managed
from bcc_spark.engines.spark.hadoop import first_line
from bcc_spark.engines.spark.reading import lakehouse
from bcc_spark.engines.spark.sql import SPARK_ERRORS, column, name_parts, quoted
from bcc_spark.io.files import manifest
from bcc_spark.io.files.paths import Entry
from bcc_spark.io.reading.source import TABLE
from bcc_spark.problem.columns import Names

RUN, SUMMARY_TABLE = "bcc_run", "summary"
#: How the name of a draft's table goes on after the stem: its run, and the table.
_DRAFT = r"_([0-9a-f]{16})_(\w+)"
_FOLDER_IN_THE_WAY = re.compile("LOCATION_ALREADY_EXISTS|NON_EMPTY_LOCATION|DELTA_PATH_EXISTS")
Finding = TypeVar("Finding")


class SummaryRow(NamedTuple):
    """The one row of a summary."""

    run: str
    rows: dict[str, int]
    summary: str


class ResultTables:
    """The tables whose names begin with one stem."""

    def __init__(self, spark: SparkSession, parts: list[str]) -> None:
        self.spark, self.database, self.stem = spark, parts[:-1], parts[-1]

    def name(self, table: str) -> str:
        return quoted([*self.database, f"{self.stem}_{table}"])

    def draft(self, run: str) -> "ResultTables":
        return ResultTables(self.spark, [*self.database, f"{self.stem}__{run}"])

    def present(self) -> set[str]:
        """List the tables that exist, by their names after the stem."""
        place = f" IN {quoted(self.database)}" if self.database else ""
        start = f"{self.stem}_"
        try:
            listed = self.spark.sql(f"SHOW TABLES{place}").collect()
        except AnalysisException as error:
            raise InputError(
                f"cannot list the tables{place.lower()}: {first_line(error)}"
            ) from None
        names = (table.tableName.lower() for table in listed if not table.isTemporary)
        return {name[len(start) :] for name in names if name.startswith(start.lower())}

    def drafts(self) -> dict[str, set[str]]:
        """List the draft tables of each run that has left some."""
        by_run = dict[str, set[str]]()
        for name in sorted(self.present()):
            if match := re.fullmatch(_DRAFT, name):
                by_run.setdefault(match[1], set()).add(match[2])
        return by_run

    def _freshly(self, read: Callable[[], Finding], is_right: Callable[[Finding], bool]) -> Finding:
        """Read something, and if it is not right, read it again after a refresh.

        Another session may have replaced the tables, whose files this one must then forget.
        """
        with suppress(*SPARK_ERRORS):
            first = read()
            if is_right(first):
                return first
        for table in self.present():
            managed.refresh(self.spark, self.name(table))
        return read()

    def record(self) -> SummaryRow | None:
        """Read the summary, if there is a whole one."""
        if not lakehouse.has_table(self.spark, self.name(SUMMARY_TABLE)):
            return None
        if not {RUN, "table_rows", "summary"} <= {*self.read(SUMMARY_TABLE).columns}:
            return None
        rows = self._freshly(
            lambda: (
                self.read(SUMMARY_TABLE).select(RUN, "table_rows", "summary").limit(2).collect()
            ),
            lambda rows: len(rows) == 1,
        )
        return SummaryRow(*rows[0]) if len(rows) == 1 else None

    def read(self, table: str) -> DataFrame:
        return lakehouse.by_name(self.spark, self.name(table))

    def count(self, table: str, run: str, expected: int) -> int:
        return self._freshly(
            lambda: self.read(table).where(F.col(RUN) == run).count(), expected.__eq__
        )

    def write(self, table: str, frame: DataFrame) -> None:
        """Replace a table.

        One whose columns stay the same also keeps its grants and its history.
        """
        name = self.name(table)
        if lakehouse.has_table(self.spark, name):
            if self.read(table).dtypes == frame.dtypes:
                frame.write.insertInto(name, overwrite=True)
                return
            self.drop(table)
        try:
            managed.create(name, frame)
        except SPARK_ERRORS as error:
            if not _FOLDER_IN_THE_WAY.search(str(error)):
                raise
            self._remove_folder(table, first_line(error))
            managed.create(name, frame)

    def _remove_folder(self, table: str, complaint: str) -> None:
        """Delete a folder that a kill has left.

        Spark writes a table's files first, and lists it afterwards.
        """
        database = managed.folder_of(self.spark, self.database)
        folder = database and database / f"{self.stem}_{table}".lower()
        if not (folder and folder.exists() and all(map(_is_ours, folder.files()))):
            raise InputError(
                f"a folder is in the way of {self.name(table)}. If a killed run left it, delete "
                f"it; else choose another output. Spark says: {complaint}"
            )
        folder.delete()

    def remove_unlisted_drafts(self) -> None:
        """Delete the folders of drafts that no table lists.

        They are in nobody's way, but hold ids.
        """
        database = managed.folder_of(self.spark, self.database)
        stem = self.stem.lower()
        with suppress(OSError):  # A user need not have the right to list it.
            for name in database.names() if database else ():
                is_draft = re.fullmatch(f"{re.escape(stem)}_{_DRAFT}", name)
                if database and is_draft and name[len(stem) + 1 :] not in self.present():
                    (database / name).delete()

    def drop(self, *tables: str) -> None:
        for table in sorted(tables, key=lambda table: table != SUMMARY_TABLE):
            managed.drop(self.spark, self.name(table))


def _is_ours(file: Entry) -> bool:
    """Tell whether it is part of a table of some result, or such a file that was cut short."""
    if not re.fullmatch(r"part-.*\.parquet", file.path.name):
        return False
    try:
        return RUN in manifest.footer_of(file).schema.names
    except manifest.DamagedWork:
        return True


def tables_named(spark: SparkSession, text: str) -> ResultTables:
    return ResultTables(spark, name_parts(text.removeprefix(TABLE)))


def newest(tables: ResultTables) -> tuple[ResultTables, SummaryRow | None]:
    """Find the newest whole result.

    While a committed draft is there, the tables in place may be of two runs.
    """
    for run, names in tables.drafts().items():
        if SUMMARY_TABLE in names and (record := tables.draft(run).record()):
            return tables.draft(run), record
    return tables, tables.record()


def flat_name(name: str) -> str:
    """Name a kept table in a catalog, which has no folders."""
    return name.replace("/", "_")


def as_fields(frame: DataFrame, fields: Names) -> DataFrame:
    return frame.select(*map(column, fields.values())).toDF(*fields)
