"""Small pieces of Spark SQL that several modules need."""

import re
from collections.abc import Iterable
from functools import reduce

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType

from bcc_spark.core.errors import InputError, quote

SPARK_ERRORS = (PySparkException, Py4JJavaError)
_PART = r"`(?:[^`]|``)+`|\w+"


def is_connect(spark: SparkSession) -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


def name_parts(name: str) -> list[str]:
    """Split a name in the catalog, such as ``main.crm.people``, into its parts."""
    if not re.fullmatch(rf"({_PART})(\.({_PART}))*", name):
        raise InputError(
            f"{quote(name)} is no name in a catalog; write it as in main.crm.people, with "
            "backticks around a part that has more than letters, digits and underscores"
        )
    parts = re.findall(_PART, name)
    return [part[1:-1].replace("``", "`") if part[0] == "`" else part for part in parts]


def quoted(parts: Iterable[str]) -> str:
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def column(name: str) -> Column:
    """Return the column of exactly this name, also if it has dots or backticks."""
    return F.col(quoted([name]))


def union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.unionByName(second), frames)


def as_bytes(frame: DataFrame, name: str) -> Column:
    """Return an id as it is hashed and compared: its text, in UTF-8."""
    is_binary = isinstance(frame.schema[name].dataType, BinaryType)
    return column(name) if is_binary else column(name).cast("string").cast("binary")
