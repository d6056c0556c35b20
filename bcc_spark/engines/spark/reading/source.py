"""The shared reader, with Spark's executors for what the driver cannot take, and for tables."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, NeedsSpark, quote
from bcc_spark.core.job import FormatOptions
from bcc_spark.engines.spark.frames import names_of, snapshot
from bcc_spark.engines.spark.hadoop import decoded, first_line, literal, locate
from bcc_spark.engines.spark.reading import lakehouse, text
from bcc_spark.engines.spark.reading.files import load, reader_for, reading_files
from bcc_spark.engines.spark.sql import SPARK_ERRORS, column
from bcc_spark.engines.spark.store import Store
from bcc_spark.io.files.listing import SINK_LOG
from bcc_spark.io.files.paths import Path
from bcc_spark.io.reading.budget import ReadBudget
from bcc_spark.io.reading.delimited.files import TextFiles
from bcc_spark.io.reading.delimited.parse import Notes
from bcc_spark.io.reading.json_records import MALFORMED, head_of
from bcc_spark.io.reading.source import TABLE, Source
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import PROBLEM, ROW
from bcc_spark.problem.limits import too_deep
from bcc_spark.problem.requests import Request

_UNREADABLE = re.compile(
    r"FAILED_READ_FILE|CANNOT_READ_FILE|not a Parquet file|Malformed ORC|Could not read footer|"
    r"error while reading file|ParquetDecodingException|Parquet column cannot be converted|"
    r"EOFException: Unexpected end|not a gzip file|incorrect header check|ChecksumException|"
    r"Malformed records are detected|MALFORMED_RECORD"
)
_UNLIKE_SPARK = re.compile(r"Parquet type|UNSUPPORTED_TIME_TYPE|CANNOT_MERGE|[Ff]ailed (to )?merg")


def input_paths(frame: DataFrame) -> list[Path]:
    """Make a stand-in for the files that a frame reads, in each of their folders."""
    folders = {decoded(uri).rpartition("/")[0] for uri in frame.inputFiles()}
    return [locate(frame.sparkSession, f"{folder}/_") for folder in folders]


class SparkSource(Source):
    """A ``Source`` that gives to executors what the driver cannot read."""

    def __init__(
        self, spark: SparkSession, store: Callable[[], Store], given: str, format: str | None
    ) -> None:
        self._spark = spark
        self._store = store
        self._table = given.removeprefix(TABLE)
        super().__init__(partial(locate, spark), given, format)

    def _find_table(self, name: str) -> None:
        if not lakehouse.has_table(self._spark, name):
            raise InputError(f"the catalog has no table {quote(name)}")

    def _may_be_table(self, name: str) -> bool:
        return bool(re.fullmatch(r"[\w.]+", name)) and lakehouse.has_table(self._spark, name)

    def _committed(self, sink: Path) -> set[str]:
        if literal(sink) != sink.uri:
            raise InputError(
                f"Spark cannot read the {SINK_LOG} of {sink}, whose name is like a glob"
            )
        return set(map(decoded, self._spark.read.text(sink.uri).inputFiles()))

    def paths(self) -> list[Path]:
        return super().paths() or input_paths(lakehouse.by_name(self._spark, self._table))

    @contextmanager
    def _on_executors(self) -> Iterator[None]:
        """Read on executors. An error that the files cause then names them."""
        try:
            with reading_files(self._spark):
                yield
        except RecursionError:  # In PySpark, on a schema that Spark has found past our sample.
            raise too_deep(self.path) from None
        except SPARK_ERRORS as error:
            if _UNLIKE_SPARK.search(str(error)):
                raise InputError(
                    f"Spark cannot read {self.path}: {first_line(error)} Write all parts with the "
                    "same types, UUIDs and times of day as text, and timestamps in microseconds"
                ) from None
            causes = [line for line in str(error).splitlines() if _UNREADABLE.search(line)]
            if not causes and not isinstance(error, AnalysisException):
                raise
            noise = r".*executor \w+\): |(\w+\.)+\w+Exception: |^: "
            reason = re.sub(noise, "", (causes or [first_line(error)])[0])
            if codec := re.search(r"(\w+)Codec was not found", str(error)):
                reason = f"Spark lacks the codec {codec[1]}; write it with snappy or zstd"
            names = (file.path.name for file in self._listing.files)
            if hidden := [name for name in names if name.startswith((".", "_"))]:
                reason = f"Spark passes over {hidden[0]}, by its first character; rename it"
            raise InputError(f"{self.path} is corrupt or unreadable: {reason}") from None

    def _parse_text(self, files: TextFiles, budget: ReadBudget) -> tuple[Table, Notes]:
        with suppress(NeedsSpark):  # Tiny text stays here even if the batch is smaller still.
            return super()._parse_text(files, ReadBudget(self.path) if files.is_tiny else budget)
        with self._on_executors():
            return text.read(self._store(), files)

    def _read_records(
        self, kind: str, request: Request, form: FormatOptions, budget: ReadBudget
    ) -> InputTable:
        with suppress(NeedsSpark):
            return super()._read_records(kind, request, form, budget)
        with self._on_executors():
            frame = self._frame(kind, request, form)
            offered = names_of(frame)
            names = request.among(offered)
            return InputTable(snapshot(self._store(), frame, names), names, offered)

    def _frame(self, kind: str, request: Request, form: FormatOptions) -> DataFrame:
        spark, listing = self._spark, self._listing
        if kind == "table":
            lakehouse.refresh_unless_cached(spark, self._table)
            return lakehouse.by_name(spark, self._table)
        if kind in ("delta", "iceberg"):
            return lakehouse.by_path(spark, listing.roots[0].path.uri, kind)
        if kind == "json":
            return self._json(request, form.encoding)
        # Without merging, Spark would cut the numbers of later parts to the width of the first.
        reader = reader_for(spark, listing.files).option("mergeSchema", kind == "parquet")
        return load(reader, listing, listing.files, kind)

    def _json(self, request: Request, encoding: str | None) -> DataFrame:
        files = self._listing.filled
        head, is_document = head_of(files[0], encoding)
        if not head.encoding.startswith("utf-8"):
            raise InputError(f"Spark reads JSON only in UTF-8; convert {self.path} to that")
        reader = reader_for(self._spark, files).option("columnNameOfCorruptRecord", ROW)
        if request.is_ours:
            fields = [StructField(name, StringType()) for name in [*request.names, ROW]]
            reader = reader.schema(StructType(fields))
        if is_document:
            reader = reader.options(multiLine=True, mode="FAILFAST")
        frame = load(reader, self._listing, files, "json")
        if frame.columns == [ROW]:
            raise InputError(f"{self.path} has no line that is a JSON object")
        with suppress(ValueError):  # Spark sorts the keys, which would swap user and item.
            keys = json.JSONDecoder().raw_decode(head.text, head.text.index("{"))[0]
            ordered = [*(key for key in keys if key in frame.columns), *frame.columns]
            frame = frame.select(*map(column, dict.fromkeys(ordered)))
        if ROW in frame.columns:
            return frame.withColumn(PROBLEM, F.when(F.col(ROW).isNotNull(), MALFORMED))
        return frame
