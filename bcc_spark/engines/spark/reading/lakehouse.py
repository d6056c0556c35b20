"""Catalog, Delta and Iceberg tables, which Spark reads if the session has their jars."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from bcc_spark.core.errors import InputError, quote
from bcc_spark.engines.spark import managed
from bcc_spark.engines.spark.sql import SPARK_ERRORS, is_connect
from bcc_spark.engines.spark.store import STRICT

_ADVICE = {
    "delta": (
        "--packages io.delta:delta-spark_SCALA:VERSION "
        "--conf spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension "
        "--conf spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog"
    ),
    "iceberg": "--packages org.apache.iceberg:iceberg-spark-runtime-SPARK_SCALA:VERSION",
}
_NOT_SET_UP = re.compile(
    r"DATA_SOURCE_NOT_FOUND|ClassNotFoundException|Cannot find catalog plugin|DELTA_CONFIGURE_SPARK"
)


@contextmanager
def _naming_the_jars(spark: SparkSession, table: str) -> Iterator[None]:
    try:
        yield
    except SPARK_ERRORS as error:
        lines = [line.lower() for line in str(error).splitlines() if _NOT_SET_UP.search(line)]
        if not (kind := next((kind for kind in _ADVICE if kind in "".join(lines)), None)):
            raise
        scala = "2.12" if spark.version.startswith("3.") else "2.13"
        release = ".".join(spark.version.split(".")[:2])
        advice = _ADVICE[kind].replace("SCALA", scala).replace("SPARK_", f"{release}_")
        raise InputError(
            f"{table} is a {kind.title()} table, which this Spark session is not set up for. "
            f"Run spark-submit with {advice}, in a version made for Spark {release}"
        ) from None


def has_table(spark: SparkSession, name: str) -> bool:
    """Tell whether the catalog knows this name."""
    try:
        with _naming_the_jars(spark, quote(name)):
            return spark.catalog.tableExists(name)
    except AnalysisException:
        return False


def _is_cached(spark: SparkSession, name: str) -> bool:
    try:
        return spark.catalog.isCached(name)
    except SPARK_ERRORS:
        return False


def refresh_unless_cached(spark: SparkSession, name: str) -> None:
    """Forget what Spark knows of a table's files.

    But a caller who has cached it means those rows.
    """
    if not is_connect(spark) and not _is_cached(spark, name):
        managed.refresh(spark, name)


def by_name(spark: SparkSession, name: str) -> DataFrame:
    """Read a table of the catalog."""
    with _naming_the_jars(spark, quote(name)):
        frame = spark.read.options(**STRICT).table(name)
    # Spark 3 would remember our options for the caller's own reads of the table.
    if not is_connect(spark) and spark.version.startswith("3."):
        refresh_unless_cached(spark, name)
    return frame


def by_path(spark: SparkSession, uri: str, kind: str) -> DataFrame:
    """Read a Delta or Iceberg table from its folder."""
    try:
        with _naming_the_jars(spark, uri):
            return spark.read.format(kind).load(uri)
    except SPARK_ERRORS as error:
        if kind == "iceberg" and re.search("NoSuchTable|TABLE_OR_VIEW_NOT_FOUND", str(error)):
            raise InputError(
                f"only its catalog knows the Iceberg table {uri}; read it as table:NAME"
            ) from None
        raise
