"""An INPUT argument: a file, a folder, a glob or a catalog table, read into the work folder."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from bcc_spark.errors import InputError, printable, quote
from bcc_spark.inputs.columns import PROBLEM, ROW
from bcc_spark.reading.delimited import splits as text
from bcc_spark.reading.delimited.survey import survey
from bcc_spark.reading.footer import read_footer
from bcc_spark.reading.forms import Form, recognise
from bcc_spark.reading.requests import Request
from bcc_spark.reading.sample import head, sample
from bcc_spark.spark.hadoop import Entry, HadoopPath, first_line
from bcc_spark.spark.intake import Rows, names_of, snapshot
from bcc_spark.spark.session import configured
from bcc_spark.spark.store import FolderStore, reader_for
from bcc_spark.storage.commit import WORK_SUFFIX

_TABLE = "table:"
_HEAD_BYTES = 4096
#: In folders with these, the files alone are not the table: some may have been deleted from it.
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/version-hint.text": "Iceberg"}
_UNREADABLE = re.compile(
    r"FAILED_READ_FILE|CANNOT_READ_FILE|not a Parquet file|Malformed ORC|Could not read footer|"
    r"error while reading file|ParquetDecodingException|Parquet column cannot be converted|"
    r"EOFException: Unexpected end|not a gzip file|incorrect header check|ChecksumException"
)
_UNREADABLE_TYPE = re.compile(r"Parquet type|UNSUPPORTED_TIME_TYPE")


def _has_table(spark: SparkSession, name: str) -> bool:
    try:
        return spark.catalog.tableExists(name)
    except AnalysisException:
        return False


def _matches(path: HadoopPath) -> list[Entry]:
    """A path that exists as written is no glob."""
    return [path.entry()] if path.exists() else path.glob()


def _files_of(root: Entry) -> list[Entry]:
    if not root.is_folder:
        if root.path.local and not os.path.isfile(root.path.local):
            raise InputError(f"{root.path} is a pipe or a device; save its content to a file")
        return [root]
    for name, kind in _LOGS.items():
        if (root.path / name).exists():
            raise InputError(f"{root.path} is a {kind} table; read it as {_TABLE}NAME")
    return list(root.path.files())


class Source:
    """``facts`` and ``warnings`` say what was detected."""

    def __init__(self, spark: SparkSession, given: str, form: Form) -> None:
        self._spark, self._form = spark, form
        self.roots: list[Entry] = []
        self.files: list[Entry] = []
        self.warnings: list[str] = []
        self._table = given.removeprefix(_TABLE)
        if not (form.format == "table" or given.startswith(_TABLE)):
            self._find(given)
        elif not _has_table(spark, self._table):
            raise InputError(f"the catalog has no table {quote(self._table)}")
        self.facts: dict[str, Any] = {"path": self._path if self.roots else _TABLE + self._table}

    def _find(self, given: str) -> None:
        try:
            path = HadoopPath(self._spark, given)
            self._path, roots = str(path), _matches(path)
            if not path.exists():
                hidden = rf"[._].*|.*{re.escape(WORK_SUFFIX)}"
                roots = [root for root in roots if not re.fullmatch(hidden, root.path.name)]
            self.roots, self.files = roots, [file for root in roots for file in _files_of(root)]
        except OSError as error:
            raise InputError(f"cannot read {printable(given)}: {error}") from None
        if roots and not self.files:
            raise InputError(f"{path} holds no files")
        is_name = re.fullmatch(r"[\w.]+", given)
        if not roots and not (is_name and _has_table(self._spark, given)):
            raise InputError(f"{path} does not exist, and matches no file or table")

    def uris(self) -> list[str]:
        """All that is read."""
        if self.roots:
            return [entry.path.uri for entry in (*self.roots, *self.files)]
        return [HadoopPath.decode(uri) for uri in self._spark.table(self._table).inputFiles()]

    def _format(self) -> str:
        if not self.roots:
            return "table"
        if self._form.format is not None:
            return "csv" if self._form.format == "tsv" else self._form.format
        heads = ((file, head(file, _HEAD_BYTES)[0]) for file in self.files)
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
            if hidden := [f.path for f in self.files if f.path.name.startswith((".", "_"))]:
                reason = f"Spark passes over {hidden[0].name}, by its first character; rename it"
            raise InputError(f"{self.facts['path']} is corrupt or unreadable: {reason}") from None

    def _frame(
        self, kind: str, json_schema: str | None = None, columns: StructType | None = None
    ) -> DataFrame:
        if kind == "table":
            return self._spark.table(self._table)
        files = [file for file in self.files if file.size or kind != "json"]
        reader = reader_for(self._spark, (file.path for file in files))
        base = self.roots[0].path.uri
        if len(self.roots) == 1 and all(
            re.fullmatch(r"(/[^/]+=[^/]*)+/[^/]+", file.path.uri[len(base) :]) for file in files
        ):
            reader = reader.option("basePath", base)
        if kind == "json":
            encoding = sample(files[0], self._form.encoding).encoding if files else "utf-8"
            if encoding != "utf-8":
                raise InputError(f"{files[0].path} is JSON in {encoding}; convert it to UTF-8")
            reader = reader.option("columnNameOfCorruptRecord", ROW)
            if json_schema:
                reader = reader.schema(f"{json_schema}, {ROW} string")
        if columns is not None:
            reader = reader.schema(columns)
        # Folder names such as id=007 are text too.
        as_text = {"spark.sql.sources.partitionColumnTypeInference.enabled": False}
        with configured(self._spark, as_text):
            frame = reader.load([file.path.literal for file in files], format=kind)
        if kind == "json" and ROW in frame.columns:
            if frame.columns == [ROW]:
                raise InputError(f"{self.facts['path']} has no line that is a JSON object")
            return frame.withColumn(PROBLEM, F.when(F.col(ROW).isNotNull(), "malformed JSON"))
        return frame

    def _typed(
        self, kind: str, request: Request, json_schema: str | None
    ) -> tuple[DataFrame, dict[str, str]]:
        """The frame of a format with typed columns, and the columns that are asked for."""
        try:
            frame = self._frame(kind, json_schema)
            return frame, request.among(names_of(frame))
        except (Py4JJavaError, PySparkException) as error:
            if kind != "parquet" or not _UNREADABLE_TYPE.search(str(error)):
                raise
        footer = read_footer(self._spark, self.files[0].path)
        frame = self._frame(kind, columns=footer.readable)
        chosen = request.among([*dict.fromkeys([*footer.names, *frame.columns])])
        for name in chosen.values():
            if name in footer.unreadable:
                raise InputError(
                    f"column {quote(name)} has the Parquet type {footer.unreadable[name]}, which "
                    "Spark cannot read; export it as text"
                )
        return frame, chosen

    def read(self, store: FolderStore, request: Request, json_schema: str | None = None) -> Rows:
        with self._blaming_the_files():
            kind = self._format()
            self.facts |= {"format": kind, "files": len(self.files)}
            if kind != "csv":
                return snapshot(store, *self._typed(kind, request, json_schema))
            found = survey(
                [file for file in self.files if file.size] or self.files[:1], request, self._form
            )
            staged, warnings = text.read(store, found)
            self.facts |= found.facts
            self.warnings += [*found.warnings, *warnings]
            return Rows(staged, found.names)
