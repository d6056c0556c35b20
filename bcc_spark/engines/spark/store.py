"""Where a run keeps its intermediate tables.

Writing and reading Parquet cuts the lineage, evaluates a source once, and, unlike a cache or a
local checkpoint, survives the loss of an executor.
"""

import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from threading import Thread
from typing import Any, NamedTuple, Protocol

import pyarrow as pa
from pyspark.sql import DataFrame, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from bcc_spark.core.dataflow.shard import REPORT, Packet
from bcc_spark.core.errors import InputError, refusing
from bcc_spark.core.job import Output
from bcc_spark.engines.spark import managed, tallies
from bcc_spark.engines.spark.hadoop import literal, locate
from bcc_spark.engines.spark.packets import AS_PARQUET, PACKETS, SPARK_PACKETS, as_batches
from bcc_spark.engines.spark.sql import is_connect, name_parts, quoted
from bcc_spark.io.files import manifest
from bcc_spark.io.files.manifest import (
    SHARED_FOLDER,
    DamagedWork,
    Manifest,
    open_checked,
)
from bcc_spark.io.files.paths import Path
from bcc_spark.io.files.privacy import close_to_readers
from bcc_spark.io.reading.source import TABLE, is_table
from bcc_spark.io.writing.parts import write_parts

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
    """Make a name that was never used, so that a killed run's tasks cannot write into a later
    one's.
    """
    return f"{re.sub('[^a-z0-9]+', '_', title)}_{uuid.uuid4().hex[:12]}"


class Staged(NamedTuple):
    """A frame of stored rows."""

    frame: DataFrame
    work_tables: tuple[str, ...]  #: Those that it reads.


class Store(Protocol):
    """A place for work tables."""

    spark: SparkSession

    def save(self, name: str, packets: DataFrame) -> list[bytes]:
        """Write packets, record what was written, and return the reports among them."""

    def upload(self, packets: Iterable[Packet]) -> Staged:
        """Bring packets from this process to the executors."""

    def read(self, name: str, schema: StructType) -> DataFrame: ...

    def reading(self, *names: str) -> AbstractContextManager[None]:
        """Wrap each job that reads these tables. After it, they must be as they were written."""

    def drop(self, name: str) -> None: ...

    def close(self) -> None:
        """Remove everything."""


def _observed(packets: DataFrame) -> tuple[DataFrame, Observation]:
    """Observe the ``rows`` that tasks write, wherever their files go, and the ``reports`` among
    them.

    They are gathered in the job's last stage, where Spark counts a retried task only once.
    """
    reports = f"concat_ws(' ', collect_list(IF(kind = '{REPORT}', hex(payload), NULL))) AS reports"
    observation = Observation()
    return packets.observe(observation, F.expr("count(1) AS rows"), F.expr(reports)), observation


def _awaited(observation: Observation) -> dict[str, Any]:
    """Wait for an observation, but not for ever.

    It comes as an event, which an overloaded driver drops.
    """
    observed = dict[str, Any]()
    waiter = Thread(target=lambda: observed.update(observation.get), daemon=True)
    waiter.start()
    waiter.join(_COUNT_PATIENCE_SECONDS)
    if not observed:
        raise OSError(
            "Spark did not report how many rows it wrote; raise "
            "spark.scheduler.listenerbus.eventqueue.capacity, and run again"
        )
    return observed


class FolderStore:
    """A ``Store`` in a folder that the driver and the executors share."""

    def __init__(self, spark: SparkSession, root: Path) -> None:
        self.spark, self.root = spark, root
        self.manifests: dict[str, Manifest] = {}
        with refusing(f"cannot use the work folder {root}", OSError):
            (root / "probe").write()

    def save(self, name: str, packets: DataFrame) -> list[bytes]:
        packets, observation = _observed(packets)
        packets.write.options(**WRITING, **AS_PARQUET).parquet((self.root / name).uri)
        written = _awaited(observation)
        self.adopt(name, manifest.record(self.root / name, written["rows"]))
        return list(map(bytes.fromhex, written["reports"].split()))

    def upload(self, packets: Iterable[Packet]) -> Staged:
        rows = pa.Table.from_batches(as_batches(packets), PACKETS)
        name = new_name("uploaded")
        write_parts(rows, self.root / name, Output())
        self.adopt(name, manifest.record(self.root / name, len(rows)))
        return Staged(self.read(name, SPARK_PACKETS), (name,))

    def adopt(self, name: str, files: Manifest) -> None:
        """Take a table into use whose files are there."""
        self.manifests[name] = files

    def files(self, name: str) -> list[Path]:
        return [self.root / name / file.name for file in self.manifests[name]]

    def read(self, name: str, schema: StructType) -> DataFrame:
        with self._naming_the_file([name]):
            reader = self.spark.read.options(**STRICT).schema(schema)
            frame = reader.parquet(literal(self.root / name))
        listed = {uri.rpartition("/")[2] for uri in frame.inputFiles()}
        if odd := listed ^ {file.name for file in self.manifests[name]}:
            self._check([name])
            raise DamagedWork.at(self.root / name / min(odd), "comes and goes")
        return frame

    def _check(self, names: Iterable[str]) -> None:
        for name in names:
            manifest.check(self.root / name, self.manifests[name])

    @contextmanager
    def _naming_the_file(self, names: Iterable[str]) -> Iterator[None]:
        """Turn Spark's errors about these tables into ones that name the damaged file."""
        try:
            yield
        except (InputError, DamagedWork):
            raise
        except Exception as error:
            self._check(names)
            text = str(error)
            named = re.search(rf"{self.root.name}/([\w./-]*\w)", text)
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

    def load(self, name: str) -> Iterator[pa.RecordBatch]:
        """Read a table into this process, past the JVM, whose heap is small by default."""
        with self.reading(name), tempfile.TemporaryDirectory() as folder:
            for number, part in enumerate(self.files(name)):
                path = part.local
                if path is None:
                    path = os.path.join(folder, str(number))
                    part.download(path)
                with open_checked(path, part) as file:
                    for group in range(file.num_row_groups):
                        yield from file.read_row_group(group).to_batches()


class TableStore:
    """A ``Store`` of tables in the default format, for Spark Connect, which hides all files.

    They lie in the database that ``work_dir`` names as ``table:DATABASE``, or else in a new one.
    """

    def __init__(self, spark: SparkSession, work_dir: str | None) -> None:
        self.spark = spark
        self._rows = dict[str, int | None]()
        self._is_ours = not is_table(work_dir)
        self._can_observe = not spark.version.startswith("3.")
        if work_dir and not self._is_ours:
            self._database = quoted(name_parts(work_dir.removeprefix(TABLE)))
            return
        self._database = new_name("bcc spark")
        folder = f"{work_dir}/{self._database}".replace("\\", "\\\\").replace("'", "\\'")
        location = f" LOCATION '{folder}'" if work_dir else ""
        spark.sql(f"CREATE DATABASE {self._database}{location}")

    def _full_name(self, name: str) -> str:
        return f"{self._database}.bcc_work_{name}"

    def _write(self, name: str, frame: DataFrame, options: Mapping[str, str]) -> None:
        self._rows[name] = None  # From here on, there may be something to drop.
        managed.create(self._full_name(name), frame, options)

    def write(self, name: str, frame: DataFrame, rows: int) -> None:
        self._write(name, frame, {})
        self._rows[name] = rows
        self._check([name])

    def save(self, name: str, packets: DataFrame) -> list[bytes]:
        """Write packets.

        Not every server and format can observe that, and then the tasks write their counts.
        """
        if self._can_observe:
            observed, observation = _observed(packets)
            self._write(name, observed, AS_PARQUET)
            if written := observation.get:
                self._rows[name] = written["rows"]
                self._check([name])
                return list(map(bytes.fromhex, written["reports"].split()))
            self._can_observe = False
            self.drop(name)
        self._write(name, tallies.with_tallies(packets), AS_PARQUET)
        notes = self._table(name).where(F.col("kind").isin(REPORT, tallies.TALLY)).collect()
        self._rows[name] = tallies.rows_written(self._full_name(name), notes)
        self._check([name])
        return [bytes(note.payload) for note in notes if note.kind == REPORT]

    def upload(self, packets: Iterable[Packet]) -> Staged:
        return Staged(self.spark.createDataFrame(list(packets), SPARK_PACKETS), ())

    def _table(self, name: str) -> DataFrame:
        return self.spark.read.options(**STRICT).table(self._full_name(name))

    def read(self, name: str, schema: StructType) -> DataFrame:
        return self._table(name)

    def _check(self, names: Iterable[str]) -> None:
        for name in names:
            count = self._table(name).count()
            written = self._rows[name] or 0
            if count != written:
                raise manifest.unseen_rows(self._full_name(name), written, count)

    @contextmanager
    def reading(self, *names: str) -> Iterator[None]:
        yield
        self._check(names)

    def drop(self, name: str) -> None:
        managed.drop(self.spark, self._full_name(name))
        self._rows.pop(name, None)

    def close(self) -> None:
        for name in list(self._rows):
            self.drop(name)
        if self._is_ours:
            self.spark.sql(f"DROP DATABASE IF EXISTS {self._database} CASCADE")


def is_local(spark: SparkSession) -> bool:
    return bool(re.fullmatch(r"local(\[.*\])?", str(spark.sparkContext.master)))


def temporary_store(spark: SparkSession, work_dir: str | None) -> Store:
    return (TableStore if is_connect(spark) else temporary_folder)(spark, work_dir)


def temporary_folder(spark: SparkSession, work_dir: str | None) -> FolderStore:
    """Make a store for one call, in the first place that all executors should reach."""
    if is_table(work_dir):
        raise InputError("only Spark Connect keeps its work in tables; give a folder as work_dir")
    fallback = f"file:{tempfile.gettempdir()}"
    if not is_local(spark):
        fallback = str(spark.conf.get("spark.sql.warehouse.dir"))
    parent = work_dir or spark.sparkContext.getCheckpointDir() or fallback
    with refusing(f"cannot use the work folder {parent}", OSError):
        root = locate(spark, parent) / new_name("bcc spark")
        close_to_readers(root)
    store = FolderStore(spark, root)
    root.delete_at_exit(True)
    return store
