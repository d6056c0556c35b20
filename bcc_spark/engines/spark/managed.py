"""Making, refreshing and dropping our own tables, in whichever format the catalog has."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from bcc_spark.engines.spark.hadoop import decoded, locate
from bcc_spark.engines.spark.sql import SPARK_ERRORS, is_connect, quoted
from bcc_spark.io.files.paths import Path

#: Delta takes these characters in a column's name only if the table maps its columns.
_NEEDS_MAPPING = re.compile(r"[ ,;{}()\n\t=]")


def all_names(kind: T.DataType) -> Iterator[str]:
    """Yield the names of a schema's columns, and of the fields of their structs."""
    if isinstance(kind, T.StructType):
        for field in kind:
            yield field.name
            yield from all_names(field.dataType)
    elif isinstance(kind, T.ArrayType):
        yield from all_names(kind.elementType)
    elif isinstance(kind, T.MapType):
        yield from (*all_names(kind.keyType), *all_names(kind.valueType))


def create(name: str, frame: DataFrame, options: Mapping[str, str] | None = None) -> None:
    writer = frame.write.options(**options or {})
    if any(map(_NEEDS_MAPPING.search, all_names(frame.schema))):
        writer = writer.option("delta.columnMapping.mode", "name")  # Other formats ignore it.
    writer.saveAsTable(name)


def _is_iceberg(spark: SparkSession, name: str) -> bool:
    with suppress(*SPARK_ERRORS):
        described = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
        return any((row[0], str(row[1]).lower()) == ("Provider", "iceberg") for row in described)
    return False


def drop(spark: SparkSession, name: str) -> None:
    """Drop a table with its files, which may hold erased ids.

    Without ``PURGE``, Iceberg leaves them and Hive moves them to its trash. But Unity Catalog has
    no such word, and other catalogs refuse it. So over Connect only Iceberg is asked to purge.
    """
    if not is_connect(spark) or _is_iceberg(spark, name):
        with suppress(*SPARK_ERRORS):
            spark.sql(f"DROP TABLE IF EXISTS {name} PURGE")
            return
    spark.sql(f"DROP TABLE IF EXISTS {name}")


def refresh(spark: SparkSession, name: str) -> None:
    """Make a session forget the files of a Parquet table, which another may have replaced."""
    with suppress(*SPARK_ERRORS):  # Serverless compute forbids it, and its tables need none.
        spark.catalog.refreshTable(name)


def folder_of(spark: SparkSession, database: Sequence[str]) -> Path | None:
    """Find where a database keeps its tables, if it has such a folder and we can reach that."""
    if not is_connect(spark):
        with suppress(*SPARK_ERRORS, OSError):
            name = quoted(database or [spark.catalog.currentDatabase()])
            if uri := spark.catalog.getDatabase(name).locationUri:
                return locate(spark, decoded(uri))
    return None
