"""Small pieces of Spark SQL that several modules need."""

from collections.abc import Iterable
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType


def column(name: str) -> Column:
    """The column of exactly this name, also if it has dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")


def union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.unionByName(second), frames)


def as_bytes(frame: DataFrame, name: str) -> Column:
    """An id as it is hashed and compared: its text, in UTF-8."""
    is_binary = isinstance(frame.schema[name].dataType, BinaryType)
    return column(name) if is_binary else column(name).cast("string").cast("binary")
