"""JSON: one record on each line, or one array of records."""

import json
import re
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from bcc_spark.engines.spark.reading.files import load, reader_for
from bcc_spark.engines.spark.sql import column
from bcc_spark.errors import InputError
from bcc_spark.files.listing import FileList
from bcc_spark.formats.decoding import encoding_of, to_utf8
from bcc_spark.formats.sample import SAMPLE_BYTES, head, sample
from bcc_spark.problem.columns import PROBLEM, ROW


def _first_keys(text: str) -> list[str]:
    with suppress(ValueError):
        return list(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
    return []


def _in_file_order(frame: DataFrame, keys: list[str]) -> DataFrame:
    """Spark sorts the keys, which would swap the sides of a file of ``user`` and ``item``."""
    ordered = [*(key for key in keys if key in frame.columns), *frame.columns]
    return frame.select(*map(column, dict.fromkeys(ordered))) if keys else frame


def _utf16_lines(spark: SparkSession, listing: FileList, encoding: str) -> DataFrame:
    """Spark's JSON reader would take the byte-order mark for part of the first record."""
    charset, files = encoding.upper().replace("-16-", "-16"), listing.files
    lines = load(
        reader_for(spark, files).options(encoding=charset, lineSep="\n"), listing, files, "text"
    )
    text = lines.select(
        F.regexp_replace(F.decode(F.col("value").cast("binary"), charset), "^\ufeff", "")
    )
    strings = getattr(text._jdf, "as")(spark._jvm.org.apache.spark.sql.Encoders.STRING())  # type: ignore[union-attr]
    reader = spark._jsparkSession.read().option("columnNameOfCorruptRecord", ROW)
    return DataFrame(reader.json(strings), spark)


def read(spark: SparkSession, listing: FileList, given: str | None, known: list[str]) -> DataFrame:
    """``known`` are the columns of a table that we wrote, which are then read as text."""
    files = [file for file in listing.files if file.size] or listing.files
    data = head(files[0], SAMPLE_BYTES)[0]
    encoding = encoding_of(data, given)
    text = b"".join(to_utf8([data], encoding, complete=False)).decode(errors="replace")
    if not encoding.startswith(("utf-8", "utf-16", "ascii")):
        raise InputError(
            f"{files[0].path} is JSON, but not in UTF-8 or UTF-16; convert it to UTF-8"
        )
    if re.match(r'\s*\{\s*"[^"]*":\s*\{\s*"\d+":', text):
        raise InputError(
            f"{files[0].path} holds columns, not records; in pandas, write it with "
            'to_json(orient="records")'
        )
    reader = reader_for(spark, files).option("columnNameOfCorruptRecord", ROW)
    if known:
        reader = reader.schema(
            StructType([StructField(name, StringType()) for name in [*known, ROW]])
        )
    if re.match(r"\s*(\[|\{\s*\n)", text):
        frame = load(reader.options(multiLine=True, mode="FAILFAST"), listing, files, "json")
    elif encoding.startswith("utf-16"):
        frame = _utf16_lines(spark, listing, encoding)
    else:
        sample(files[0], given)  # Refuses an overlong line.
        frame = load(reader, listing, files, "json")
    if frame.columns == [ROW]:
        raise InputError(f"{listing.roots[0].path} has no line that is a JSON object")
    frame = _in_file_order(frame, _first_keys(text))
    if ROW in frame.columns:
        return frame.withColumn(PROBLEM, F.when(F.col(ROW).isNotNull(), "malformed JSON"))
    return frame
