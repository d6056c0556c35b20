"""Where a run keeps its intermediate tables.

Writing and reading Parquet cuts the lineage, evaluates a source once, and, unlike a cache or a
local checkpoint, survives the loss of an executor.
"""

import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from threading import Thread
from typing import NamedTuple, Protocol

import pyarrow as pa
from pyspark.sql import DataFrame, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from bcc_spark.engines.spark.hadoop import literal, locate
from bcc_spark.errors import InputError
from bcc_spark.files import manifest
from bcc_spark.files.manifest import (
    SHARED_FOLDER,
    DamagedWork,
    Manifest,
    open_checked,
)
from bcc_spark.files.paths import Path
from bcc_spark.job import Output
from bcc_spark.results.parts import write_parts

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
#: How Spark and Arrow say that bytes are wrong, as against an error that may pass.
_CORRUPT = re.compile(
    r"ChecksumException|CRC checksum verification failed|Required field .* was not found|"
    r"don't know what type|Couldn't deserialize thrift"
)
_ABSENT = re.compile(r"FileNotFound|FILE_NOT_EXIST|No such file|Mkdirs failed")
_COUNT_PATIENCE_SECONDS = 120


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

    def write(self, name: str, frame: DataFrame, options: Mapping[str, str]) -> None:
        """Also records what was written."""

    def read(self, name: str, schema: StructType) -> DataFrame: ...

    def rows(self, name: str) -> int:
        """As its writer counted them."""

    def reading(self, *names: str) -> AbstractContextManager[None]:
        """Around each job that reads these tables. After it, they must be as they were written."""

    def drop(self, name: str) -> None: ...

    def close(self) -> None:
        """Remove everything."""


def counted_write(frame: DataFrame, write: Callable[[DataFrame], None]) -> int:
    """The rows that the tasks wrote, wherever their files went.

    They are counted in the job's last stage, where Spark counts a retried task only once.
    """
    observation, counts = Observation(), list[int]()
    write(frame.observe(observation, F.count(F.lit(1)).alias("rows")))
    # The count comes as an event, which an overloaded driver drops. Waiting must end then.
    waiter = Thread(target=lambda: counts.append(observation.get["rows"]), daemon=True)
    waiter.start()
    waiter.join(_COUNT_PATIENCE_SECONDS)
    if not counts:
        raise OSError(
            "Spark did not report how many rows it wrote; raise "
            "spark.scheduler.listenerbus.eventqueue.capacity, and run again"
        )
    return counts[0]


def stage(store: Store, title: str, frame: DataFrame) -> Staged:
    name = new_name(title)
    store.write(name, frame, {})
    return Staged(name, store.read(name, frame.schema))


class FolderStore:
    def __init__(self, spark: SparkSession, root: Path) -> None:
        self.spark, self.root = spark, root
        self.manifests: dict[str, Manifest] = {}
        try:
            (root / "probe").write()
        except OSError as error:
            raise InputError(f"cannot use the work folder {root}: {error}") from None

    def write(self, name: str, frame: DataFrame, options: Mapping[str, str]) -> None:
        uri = (self.root / name).uri
        rows = counted_write(
            frame, lambda rows: rows.write.options(**WRITING, **options).parquet(uri)
        )
        self.adopt(name, manifest.record(self.root / name, rows))

    def adopt(self, name: str, files: Manifest) -> None:
        """Take a table into use whose files are there."""
        self.manifests[name] = files

    def files(self, name: str) -> list[Path]:
        return [self.root / name / file.name for file in self.manifests[name]]

    def read(self, name: str, schema: StructType) -> DataFrame:
        with self._naming_the_file([name]):
            reader = self.spark.read.options(**STRICT).schema(schema)
            frame = reader.parquet(literal(self.root / name))
        found = {uri.rpartition("/")[2] for uri in frame.inputFiles()}
        if odd := found ^ {file.name for file in self.manifests[name]}:
            self._check([name])
            raise DamagedWork.at(self.root / name / min(odd), "comes and goes")
        return frame

    def rows(self, name: str) -> int:
        return sum(file.rows for file in self.manifests[name])

    def _check(self, names: Iterable[str]) -> None:
        for name in names:
            manifest.check(self.root / name, self.manifests[name])

    @contextmanager
    def _naming_the_file(self, names: Iterable[str]) -> Iterator[None]:
        try:
            yield
        except (InputError, DamagedWork):
            raise
        except Exception as error:
            self._check(names)
            named = re.search(rf"{self.root.name}/([\w./-]*\w)", text := str(error))
            if named and _CORRUPT.search(text):
                raise DamagedWork.at(self.root / named[1], "fails its checksum") from None
            if named and _ABSENT.search(text):
                raise OSError(
                    f"an executor cannot reach {self.root / named[1]}, so nothing was committed; "
                    f"{SHARED_FOLDER}, and run again"
                ) from None
            raise

    @contextmanager
    def reading(self, *names: str) -> Iterator[None]:
        with self._naming_the_file(names):
            yield
        self._check(names)

    def drop(self, name: str) -> None:
        self.manifests.pop(name, None)
        (self.root / name).delete()

    def close(self) -> None:
        self.root.delete()
        self.root.delete_at_exit(False)

    def size(self, name: str) -> int:
        return sum(file.size for file in self.manifests[name])

    def load(self, name: str, columns: list[str] | None = None) -> pa.Table:
        """Read a table into this process, past the JVM, whose heap is small by default."""
        tables = []
        with self.reading(name), tempfile.TemporaryDirectory() as folder:
            for number, part in enumerate(self.files(name)):
                if (path := part.local) is None:
                    part.download(path := os.path.join(folder, str(number)))
                with open_checked(path, part) as file:
                    tables.append(file.read(columns).replace_schema_metadata())
        return pa.concat_tables(tables, promote_options="default")

    def put(self, title: str, table: pa.Table, schema: StructType) -> Staged:
        """The reverse of ``load``."""
        name = new_name(title)
        write_parts(table, self.root / name, Output())
        self.adopt(name, manifest.record(self.root / name, len(table)))
        return Staged(name, self.read(name, schema))


class TableStore:
    """For Spark Connect, whose clients reach no file system: a scratch database."""

    def __init__(self, spark: SparkSession, work_dir: str | None) -> None:
        self.spark, self._database = spark, new_name("bcc spark")
        self._rows: dict[str, int] = {}
        folder = f"{work_dir}/{self._database}".replace("\\", "\\\\").replace("'", "\\'")
        location = f" LOCATION '{folder}'" if work_dir else ""
        spark.sql(f"CREATE DATABASE {self._database}{location}")

    def write(self, name: str, frame: DataFrame, options: Mapping[str, str]) -> None:
        def save(rows: DataFrame) -> None:
            rows.write.format("parquet").options(**options).saveAsTable(f"{self._database}.{name}")

        if self.spark.version.startswith("3."):  # Its clients cannot observe a write.
            save(frame)
            self._rows[name] = self._table(name).count()
        else:
            self._rows[name] = counted_write(frame, save)
            self._check([name])

    def _table(self, name: str) -> DataFrame:
        return self.spark.read.options(**STRICT).table(f"{self._database}.{name}")

    def read(self, name: str, schema: StructType) -> DataFrame:
        return self._table(name)

    def rows(self, name: str) -> int:
        return self._rows[name]

    def _check(self, names: Iterable[str]) -> None:
        for name in names:
            if (found := self._table(name).count()) != self._rows[name]:
                raise manifest.unseen_rows(f"{self._database}.{name}", self._rows[name], found)

    @contextmanager
    def reading(self, *names: str) -> Iterator[None]:
        yield
        self._check(names)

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
        root = locate(spark, parent) / new_name("bcc spark")
    except OSError as error:
        raise InputError(f"cannot use the work folder {parent}: {error}") from None
    store = FolderStore(spark, root)
    root.delete_at_exit(True)
    return store
