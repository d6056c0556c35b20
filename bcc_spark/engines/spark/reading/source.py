"""An INPUT argument: a file, a folder, a glob or a table, read into the work folder."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from bcc_spark.engines.spark.hadoop import decoded, first_line, literal, locate
from bcc_spark.engines.spark.reading import lakehouse, parquet, plain_parquet, records, text
from bcc_spark.engines.spark.reading.files import load, reader_for, reading_files
from bcc_spark.engines.spark.store import FolderStore
from bcc_spark.engines.spark.tables import names_of, snapshot
from bcc_spark.errors import InputError, printable, quote
from bcc_spark.files.listing import SINK_LOG, FileList, list_files
from bcc_spark.files.paths import Path
from bcc_spark.formats.forms import recognise
from bcc_spark.formats.sample import few_of, head
from bcc_spark.options import FormatOptions
from bcc_spark.problem.checks import Raw
from bcc_spark.problem.requests import Request

_TABLE = "table:"
_HEAD_BYTES = 4096
_UNREADABLE = re.compile(
    r"FAILED_READ_FILE|CANNOT_READ_FILE|not a Parquet file|Malformed ORC|Could not read footer|"
    r"error while reading file|ParquetDecodingException|Parquet column cannot be converted|"
    r"EOFException: Unexpected end|not a gzip file|incorrect header check|ChecksumException|"
    r"Malformed records are detected|MALFORMED_RECORD"
)


def input_paths(frame: DataFrame) -> list[Path]:
    """A stand-in for the files that a frame reads, in each of their folders."""
    folders = {decoded(uri).rpartition("/")[0] for uri in frame.inputFiles()}
    return [locate(frame.sparkSession, f"{folder}/_") for folder in folders]


class Source:
    def __init__(self, spark: SparkSession, given: str, format: str | None = None) -> None:
        self._spark, self._listing = spark, FileList([], [])
        self._table = given.removeprefix(_TABLE)
        self.path = _TABLE + self._table
        if not (format == "table" or given.startswith(_TABLE)):
            self._find(given)
        elif not lakehouse.has_table(spark, self._table):
            raise InputError(f"the catalog has no table {quote(self._table)}")

    def _find(self, given: str) -> None:
        try:
            path = locate(self._spark, given)
            self._listing = list_files(path, self._committed)
        except OSError as error:
            raise InputError(f"cannot read {printable(given)}: {error}") from None
        if self._listing.roots:
            self.path = str(path)
        elif not (re.fullmatch(r"[\w.]+", given) and lakehouse.has_table(self._spark, given)):
            raise InputError(f"{path} does not exist, and matches no file or table")

    def _committed(self, sink: Path) -> set[str]:
        if literal(sink) != sink.uri:
            raise InputError(
                f"Spark cannot read the {SINK_LOG} of {sink}, whose name is like a glob"
            )
        return set(map(decoded, self._spark.read.text(sink.uri).inputFiles()))

    def paths(self) -> list[Path]:
        """All that is read."""
        if self._listing.roots:
            return [entry.path for entry in (*self._listing.roots, *self._listing.files)]
        return input_paths(lakehouse.by_name(self._spark, self._table))

    def _format(self, form: FormatOptions) -> str:
        if not self._listing.roots:
            return "table"
        if known := self._listing.table_format or form.format:
            return "csv" if known == "tsv" else known
        heads = ((file, head(file, _HEAD_BYTES)[0]) for file in few_of(self._listing.files))
        found = {recognise(data, file.path): file.path for file, data in heads if data.strip()}
        if len(found) > 1:
            examples = " and ".join(f"{kind} ({path})" for kind, path in found.items())
            raise InputError(f"the input mixes {examples}; choose the files with a glob")
        return next(iter(found), "csv")

    @contextmanager
    def _blaming_the_files(self) -> Iterator[None]:
        try:
            yield
        except (Py4JJavaError, PySparkException) as error:
            found = [line for line in str(error).splitlines() if _UNREADABLE.search(line)]
            if not found and not isinstance(error, AnalysisException):
                raise
            reason = re.sub(
                r".*executor \w+\): |(\w+\.)+\w+Exception: |^: ",
                "",
                (found or [first_line(error)])[0],
            )
            if codec := re.search(r"(\w+)Codec was not found", str(error)):
                reason = f"Spark lacks the codec {codec[1]}; write it with snappy or zstd"
            if hidden := [
                f.path for f in self._listing.files if f.path.name.startswith((".", "_"))
            ]:
                reason = f"Spark passes over {hidden[0].name}, by its first character; rename it"
            raise InputError(f"{self.path} is corrupt or unreadable: {reason}") from None

    def _frame(self, kind: str, form: FormatOptions, known: list[str]) -> DataFrame:
        spark, listing = self._spark, self._listing
        if kind == "table":
            return lakehouse.by_name(spark, self._table)
        if kind in ("delta", "iceberg"):
            return lakehouse.by_path(spark, listing.roots[0].path.uri, kind)
        if kind == "json":
            return records.read(spark, listing, form.encoding, known)
        return load(reader_for(spark, listing.files), listing, listing.files, kind)

    def read(
        self, store: FolderStore, request: Request, form: FormatOptions, is_ours: bool = False
    ) -> Raw:
        """``is_ours`` is for the tables of a result, of which nothing is to be guessed."""
        raw = self._read(store, request, form, is_ours)
        return replace(raw, warnings=[*self._listing.warnings, *raw.warnings])

    def _read(
        self, store: FolderStore, request: Request, form: FormatOptions, is_ours: bool
    ) -> Raw:
        with self._blaming_the_files(), reading_files(self._spark):
            kind = self._format(form)
            facts: dict[str, Any] = {
                "path": self.path,
                "format": kind,
                "files": len(self._listing.files),
            }
            if kind == "csv":
                raw = text.read(store, self._listing, request, form, is_ours)
                return replace(raw, facts={**facts, **raw.facts})
            if kind == "parquet":
                frame, names, offered = parquet.read(self._spark, self._listing, request)
                if table := plain_parquet.copy(store, self._listing, frame, names):
                    return Raw(table, names, offered, facts)
            else:
                frame = self._frame(kind, form, request.names if is_ours else [])
                names = request.among(offered := names_of(frame))
            return Raw(snapshot(store, frame, names), names, offered, facts)
