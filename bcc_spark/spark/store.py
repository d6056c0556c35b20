"""Where a run keeps its intermediate tables.

Writing and reading Parquet cuts the lineage, evaluates a source once, and, unlike a cache or a
local checkpoint, survives the loss of an executor.
"""

import os
import re
import tempfile
import uuid
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from bcc_spark.errors import InputError
from bcc_spark.machine import Cores
from bcc_spark.spark.hadoop import HadoopPath

#: Only a committed result may carry ``_SUCCESS``. Nothing reads a folder before its job has ended,
#: so tasks may move their files straight into it, which saves an object store a copy of each.
WRITING = {
    "mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
    "mapreduce.fileoutputcommitter.algorithm.version": "2",
}
#: Whatever the session says, a reader must not pass over damage.
STRICT = {
    "ignoreCorruptFiles": "false",
    "ignoreMissingFiles": "false",
    "parquet.page.verify-checksum.enabled": "true",
}
#: Ends the name of the folder in which a run works, beside its output.
WORK_SUFFIX = ".bcc-work"
_ROWS_PER_FILE, _BYTES_PER_FILE = 2_000_000, 64 << 20


def new_name(title: str) -> str:
    """Never used before, so that the tasks of a killed run cannot write into a later one's."""
    return f"{re.sub('[^a-z0-9]+', '_', title)}_{uuid.uuid4().hex[:12]}"


def is_connect(spark: SparkSession) -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


class Staged(NamedTuple):
    name: str
    frame: DataFrame


class Store(Protocol):
    spark: SparkSession

    def write(self, name: str, frame: DataFrame, options: Mapping[str, str]) -> None: ...

    def read(self, name: str, schema: StructType) -> DataFrame: ...

    def drop(self, name: str) -> None: ...

    def close(self) -> None:
        """Remove everything."""


def stage(store: Store, title: str, frame: DataFrame) -> Staged:
    name = new_name(title)
    store.write(name, frame, {})
    return Staged(name, store.read(name, frame.schema))


class FolderStore:
    def __init__(self, spark: SparkSession, root: HadoopPath) -> None:
        self.spark, self.root = spark, root
        try:
            (root / "probe").write()
        except OSError as error:
            raise InputError(f"cannot use the work folder {root}: {error}") from None

    def write(self, name: str, frame: DataFrame, options: Mapping[str, str]) -> None:
        frame.write.options(**WRITING, **options).parquet((self.root / name).uri)

    def read(self, name: str, schema: StructType) -> DataFrame:
        return self.spark.read.options(**STRICT).schema(schema).parquet((self.root / name).literal)

    def drop(self, name: str) -> None:
        (self.root / name).delete()

    def close(self) -> None:
        self.root.delete()
        self.root.delete_at_exit(False)

    def size(self, name: str) -> int:
        return sum(file.size for file in (self.root / name).files())

    def load(self, name: str, columns: list[str] | None = None) -> pa.Table:
        """Read a table into this process, past the JVM, whose heap is small by default."""
        tables = []
        with tempfile.TemporaryDirectory() as folder:
            for number, entry in enumerate((self.root / name).files()):
                if (path := entry.path.local) is None:
                    entry.path.download(path := os.path.join(folder, str(number)))
                with pq.ParquetFile(path) as file:
                    tables.append(file.read(columns).replace_schema_metadata())
        return pa.concat_tables(tables, promote_options="default")

    def put(self, title: str, table: pa.Table, schema: StructType) -> Staged:
        """The reverse of ``load``."""
        name = new_name(title)
        (self.root / name).make_folder()
        with tempfile.TemporaryDirectory() as folder:

            def write(start: int) -> None:
                part = self.root / name / f"part-{start // room:05}.snappy.parquet"
                path = part.local or os.path.join(folder, part.name)
                pq.write_table(
                    table.slice(start, room), path, use_dictionary=False, store_schema=False
                )
                if part.local is None:
                    part.upload(path)
                    os.remove(path)

            room = max(1, min(_ROWS_PER_FILE, _BYTES_PER_FILE * len(table) // max(1, table.nbytes)))
            Cores().map(write, range(0, max(1, len(table)), room))
        return Staged(name, self.read(name, schema))


class TableStore:
    """For Spark Connect, whose clients reach no file system: a scratch database."""

    def __init__(self, spark: SparkSession, work_dir: str | None) -> None:
        self.spark, self._database = spark, new_name("bcc spark")
        folder = f"{work_dir}/{self._database}".replace("\\", "\\\\").replace("'", "\\'")
        location = f" LOCATION '{folder}'" if work_dir else ""
        spark.sql(f"CREATE DATABASE {self._database}{location}")

    def write(self, name: str, frame: DataFrame, options: Mapping[str, str]) -> None:
        frame.write.format("parquet").options(**options).saveAsTable(f"{self._database}.{name}")

    def read(self, name: str, schema: StructType) -> DataFrame:
        return self.spark.table(f"{self._database}.{name}")

    def drop(self, name: str) -> None:
        self.spark.sql(f"DROP TABLE IF EXISTS {self._database}.{name} PURGE")

    def close(self) -> None:
        self.spark.sql(f"DROP DATABASE IF EXISTS {self._database} CASCADE")


def is_local(spark: SparkSession) -> bool:
    return bool(re.fullmatch(r"local(\[.*\])?", str(spark.sparkContext.master)))


def temporary_store(spark: SparkSession, work_dir: str | None) -> Store:
    return (TableStore if is_connect(spark) else temporary_folder)(spark, work_dir)


def temporary_folder(spark: SparkSession, work_dir: str | None) -> FolderStore:
    """A store of its own for one call, in the first place that all executors should reach."""
    fallback = f"file:{tempfile.gettempdir()}"
    if not is_local(spark):
        fallback = str(spark.conf.get("spark.sql.warehouse.dir"))
    parent = work_dir or spark.sparkContext.getCheckpointDir() or fallback
    try:
        root = HadoopPath(spark, parent) / new_name("bcc spark")
    except OSError as error:
        raise InputError(f"cannot use the work folder {parent}: {error}") from None
    store = FolderStore(spark, root)
    root.delete_at_exit(True)
    return store
