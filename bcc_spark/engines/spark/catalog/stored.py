"""Opening a result in the catalog."""

from collections.abc import Callable
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError
from bcc_spark.engine_protocol import Engine
from bcc_spark.engines.spark.catalog.tables import (
    RUN,
    SUMMARY_TABLE,
    as_fields,
    flat_name,
    newest,
    tables_named,
)
from bcc_spark.engines.spark.frames import stage_frame
from bcc_spark.engines.spark.reading import lakehouse
from bcc_spark.engines.spark.session import strictly
from bcc_spark.engines.spark.store import Store
from bcc_spark.problem.columns import Names
from bcc_spark.result.stored import StoredResult


def has_result(spark: SparkSession, text: str) -> bool:
    with suppress(InputError):  # Such as delta.`/a/path`, which may still be a table.
        return newest(tables_named(spark, text))[1] is not None
    return False


class InCatalog(StoredResult):
    """A result that is stored in a catalog."""

    def __init__(self, spark: SparkSession, text: str, store: Callable[[], Store]) -> None:
        self._store = store
        tables = tables_named(spark, text)
        self._tables, record = newest(tables)
        if record is None:
            raise InputError(
                f"{text} is no finished result: it has no {tables.name(SUMMARY_TABLE)}"
            )
        self._record = record
        super().__init__(text, record.summary)

    def frame(self, name: str) -> DataFrame:
        """Give a table as a frame, which fails if it is used after another run has replaced the
        table.
        """
        tables = self._tables
        run, rows, _ = self._record
        if name not in rows or not lakehouse.has_table(tables.spark, tables.name(name)):
            raise InputError(f"{self.place} is damaged: it lacks the table {name}")
        count = tables.count(name, run, rows[name])
        if count != rows[name]:
            raise InputError(
                f"{tables.name(name)} has {count:,} rows of the run {run}, not {rows[name]:,}; "
                "it was changed, or another run is replacing it"
            )
        replaced = F.raise_error(f"another run has replaced {self.place}; load it again")
        return (
            tables.read(name).where(F.when(F.col(RUN) == run, True).otherwise(replaced)).drop(RUN)
        )

    def _read(self, name: str, fields: Names, engine: Engine) -> Table:
        frame = as_fields(self.frame(flat_name(name)), fields)
        with strictly(self._tables.spark):
            return stage_frame(self._store(), name, frame)
