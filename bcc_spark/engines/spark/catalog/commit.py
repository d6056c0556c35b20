"""Writing a draft to the catalog, and putting it in place."""

import re
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bcc_spark.core.dataflow.tables import Table, parts_of
from bcc_spark.core.errors import InputError, listing, quote
from bcc_spark.core.summary import Summary
from bcc_spark.engine_protocol import Engine
from bcc_spark.engines.spark import managed
from bcc_spark.engines.spark.catalog.tables import (
    RUN,
    SUMMARY_TABLE,
    SummaryRow,
    as_fields,
    flat_name,
    newest,
    tables_named,
)
from bcc_spark.engines.spark.frames import on_spark
from bcc_spark.engines.spark.hadoop import first_line
from bcc_spark.engines.spark.sql import SPARK_ERRORS, is_connect, quoted
from bcc_spark.engines.spark.store import Store
from bcc_spark.engines.spark.tables import SparkTable, spark_schema
from bcc_spark.io.files import manifest
from bcc_spark.io.files.commit import TABLES
from bcc_spark.io.reading.source import TABLE
from bcc_spark.problem.columns import SIDES, Names
from bcc_spark.problem.problem import Problem
from bcc_spark.result import write

_SUMMARY_COLUMNS = f"{RUN} string, table_rows map<string, bigint>, summary string"


def database_of(spark: SparkSession, text: str) -> str:
    return TABLE + quoted(tables_named(spark, text).database or [spark.catalog.currentDatabase()])


def check_lasting(spark: SparkSession, text: str) -> None:
    """Refuse a catalog that ends with its session, if that was started for this call."""
    if is_connect(spark) or spark.conf.get("spark.sql.catalogImplementation") != "in-memory":
        return
    first = (tables_named(spark, text).database or [""])[0]
    catalog = first if spark.conf.get(f"spark.sql.catalog.{first}", None) else None
    if (catalog or spark.catalog.currentCatalog()) == "spark_catalog":
        raise InputError(
            f"{text} would be forgotten with this session, whose catalog is in memory. Name "
            "another catalog, set spark.sql.catalogImplementation to hive, or write to a folder"
        )


def _check_no_run_column(names: Iterable[str]) -> None:
    if RUN in map(str.lower, names):
        raise InputError(f"a table of the result has its own column {quote(RUN)}; rename yours")


class CatalogDestination:
    """One run's claim on a name, and its ``Draft``."""

    def __init__(
        self,
        engine: Engine,
        spark: SparkSession,
        store: Callable[[], Store],
        text: str,
        overwrite: bool,
    ) -> None:
        self._engine, self._store = engine, store
        self._text = text
        self._tables = tables_named(spark, text)
        self._run = uuid.uuid4().hex[:16]
        self._rows = dict[str, int]()
        self._draft = self._tables.draft(self._run)
        for run, names in self._tables.drafts().items():
            if record := self._tables.draft(run).record():
                self._publish(record)
            self._tables.draft(run).drop(*names)  # If that run still lives, this makes it fail.
        self._tables.remove_unlisted_drafts()
        self._replaced = self._tables.record()
        if self._replaced and not overwrite:
            raise InputError(f"{text} exists; choose another output, or say --overwrite")
        self._check_ours({SUMMARY_TABLE, *TABLES})

    def _check_ours(self, names: set[str]) -> None:
        ours = {SUMMARY_TABLE, *self._replaced.rows} if self._replaced else set()
        if foreign := sorted(self._tables.present() & names - ours):
            raise InputError(
                f"{listing([f'{self._tables.stem}_{name}' for name in foreign])} would be part of "
                f"{self._text}, but is not of that result; choose another output"
            )

    def check_columns(self, problem: Problem) -> None:
        """Refuse columns that the catalog would, before the work.

        Each has its own rules for names, so unusual ones are tried.
        """
        tables = [{self._id_name(problem, side): pa.string()} for side in problem.sides]
        for records in problem.records:
            kinds = records.table.schema
            tables.append(
                {name: kinds.field(field).type for field, name in records.columns.items()}
            )
        for columns in tables:
            _check_no_run_column(columns)
            schema = spark_schema(pa.schema(columns))
            odd = [
                name for name in managed.all_names(schema) if not re.fullmatch(r"\w+", name, re.A)
            ]
            if odd or len({*map(str.lower, columns)}) < len(columns):
                try:
                    self._draft.write("probe", self._tables.spark.createDataFrame([], schema))
                except SPARK_ERRORS as error:
                    raise InputError(
                        f"the catalog refuses a table with the columns {listing(odd or columns)}. "
                        f"Rename them, or write to a folder. It says: {first_line(error)}"
                    ) from None
                self._draft.drop("probe")

    @staticmethod
    def _id_name(problem: Problem, side: int) -> str:
        return "id" if problem.options.one_table else problem.pairs.names[SIDES[side]]

    def write(self, name: str, table: Table, rows: int) -> None:
        _check_no_run_column(table.schema.names)
        whole = on_spark(self._store(), self._engine.united(parts_of(table)))
        name = flat_name(name)
        self._rows[name] = rows
        with whole.store.reading(*whole.work_tables):
            self._draft.write(name, whole.frame().withColumn(RUN, F.lit(self._run)))
        count = self._draft.count(name, self._run, rows)
        if count != rows:
            raise manifest.unseen_rows(self._draft.name(name), rows, count)

    def read_back(self, name: str, fields: Names) -> Table:
        return SparkTable.of(self._store(), as_fields(self._draft.read(name), fields))

    def commit(self, summary: Summary) -> None:
        """Commit the draft by writing its summary, and put it in place."""
        if newest(self._tables)[1] != self._replaced or self._draft.present() != {*self._rows}:
            raise OSError(f"another run has taken over {self._text}, so nothing was committed")
        self._check_ours({*self._rows})
        record = SummaryRow(self._run, self._rows, write.summary_text(summary))
        self._draft.write(SUMMARY_TABLE, self._as_frame(record))
        self._publish(record)
        self._draft.drop(SUMMARY_TABLE, *self._rows)

    def _as_frame(self, record: SummaryRow) -> DataFrame:
        return self._tables.spark.createDataFrame([tuple(record)], _SUMMARY_COLUMNS).coalesce(1)

    def _publish(self, record: SummaryRow) -> None:
        """Copy a committed draft's tables into place, the summary last."""
        tables = self._tables
        old = self._tables.record()
        if old == record:
            return
        for name, rows in record.rows.items():
            tables.write(name, tables.draft(record.run).read(name))
            count = tables.count(name, record.run, rows)
            if count != rows:
                raise OSError(
                    f"{tables.name(name)} has {count:,} of the {rows:,} rows copied to it. "
                    "The draft stays, and the next run puts it in place"
                )
        tables.drop(*(old.rows.keys() - record.rows.keys() if old else ()))
        tables.write(SUMMARY_TABLE, self._as_frame(record))

    def close(self) -> None:
        """Remove a draft that was not committed."""
        with suppress(PySparkException, OSError, InputError):  # The next run does what is left.
            if not self._draft.record():
                self._draft.drop(*self._draft.present())
