"""Steps on Spark. A step is a shuffle of packets by shard, and then Python on each.

The graph stays out of those shuffles. Where tasks can, they read their part of it in place.
Elsewhere it is partitioned once and kept on the executors' disks, and ``cogroup`` brings each
step's packets to it. If an executor is lost, Spark rebuilds its part from the stored copy.
"""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bcc_spark.engines.spark.in_place import Attempts, PacketIndex, folder_of, row_groups
from bcc_spark.engines.spark.session import configured
from bcc_spark.engines.spark.sql import union
from bcc_spark.engines.spark.store import FolderStore, Store, is_connect, new_name
from bcc_spark.engines.spark.tables import SparkTable, put, unpacked
from bcc_spark.files.checkpoint import Checkpoint, FinishedStep
from bcc_spark.files.manifest import Manifest
from bcc_spark.machine import return_freed_memory, reuse_freed_memory
from bcc_spark.problem.tables import ArrowTable, Table
from bcc_spark.progress import Progress
from bcc_spark.shards.runtime.plans import Plan, Posted, Run, Saved, Stored
from bcc_spark.shards.runtime.shard import (
    REPORT,
    Packet,
    Records,
    Shard,
    Step,
    name_of,
    post_rows,
    run_step,
    unpack,
)

_PACKETS = pa.schema(zip(Packet._fields, (pa.int32(), pa.string(), pa.int64(), pa.binary())))
#: The columns of a saved output: a ``Packet``, and its payload again if it is a report.
_SAVED = _PACKETS.append(pa.field(REPORT, pa.binary()))
SAVED = from_arrow_schema(_SAVED)
_PACKETS_PER_GROUP = 128
_FILE = "file"
#: Keys are random, so compression would only cost time. Row groups bound what a reader holds.
_PARQUET = {
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.block.size": str(8 << 20),
    "parquet.page.size.row.check.min": "8",
    "parquet.page.size.row.check.max": "64",
    "parquet.column.statistics.enabled#payload": "false",
}
_ROWS_PER_TASK = 10_000_000
#: Spark copies an output several times, in Arrow's pool, which cannot use what arrays have freed.
#: From this many bytes on, that matters more than the time it takes to get fresh pages.
_LARGE_OUTPUT = 32 << 20
#: Spark 3 cuts Arrow batches by rows alone, and 10,000 packets would not fit one.
_SMALL_BATCHES = {"spark.sql.execution.arrow.maxRecordsPerBatch": 500}
_Serve = Callable[[list[Packet]], list[Packet]]


def _as_table(packets: Sequence[Packet]) -> pa.Table:
    columns = list(map(list, zip(*packets)))
    return pa.table(columns, schema=_PACKETS) if columns else _PACKETS.empty_table()


def _post(send: Callable[[Shard, pa.Table], None], shards: int, rows: pa.Table) -> pa.Table:
    return _as_table(list(post_rows(send, shards, rows)))


def _row_groups(packets: list[Packet]) -> Iterator[pa.Table]:
    """Each has one kind, so that a reader of that kind need pass over nothing."""
    for _, same in groupby(sorted(packets, key=lambda each: each.kind), lambda each: each.kind):
        rows = _as_table(list(same))
        rows = rows.append_column(REPORT, pa.nulls(len(rows), pa.binary()))
        for start in range(0, len(rows), _PACKETS_PER_GROUP):
            yield rows.slice(start, _PACKETS_PER_GROUP)


def _write_in_place(step: Step, files: Attempts, shard: Shard) -> None:
    """Only the reports and the name of the file go back to Spark."""
    step(shard)
    name = files.write(_row_groups(shard.sent))
    shard.sent = [packet for packet in shard.sent if packet.kind == REPORT]
    shard.sent.append(Packet(shard.number, _FILE, 0, name.encode()))


def _run(
    step: Step, shards: int, indexes: Sequence[PacketIndex], packets: list[Packet]
) -> list[Packet]:
    reuse_freed_memory()
    pa.default_memory_pool().release_unused()
    sent = run_step(step, packets[0].shard, shards, packets, [index.read for index in indexes])
    if sum(len(packet.payload) for packet in sent) >= _LARGE_OUTPUT:
        return_freed_memory()
    return sent


def _serve_stream(run: _Serve, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The packets come in order of their shard. No batch need hold all of one."""
    packets = (Packet(*row) for batch in batches for row in zip(*batch.to_pydict().values()))
    last = -1
    for shard, own in groupby(packets, lambda packet: packet.shard):
        if shard <= last:
            raise RuntimeError("Spark did not keep the packets in order of their shard")
        last, sent = shard, run(list(own))
        for start in range(0, len(sent), _PACKETS_PER_GROUP):
            yield from _as_table(sent[start : start + _PACKETS_PER_GROUP]).to_batches()


def _serve_groups(run: _Serve, *frames: pd.DataFrame) -> pd.DataFrame:
    columns = ([frame[name].tolist() for name in Packet._fields] for frame in frames)
    sent = run([Packet(*row) for each in columns for row in zip(*each)])
    return pd.DataFrame(sent, columns=Packet._fields)


def _work_tables(plan: Plan) -> set[str]:
    if isinstance(plan, Stored):
        return {plan.name}
    if isinstance(plan, Posted):
        return {*plan.table.work_tables} if isinstance(plan.table, SparkTable) else set()
    return set[str]().union(*map(_work_tables, plan.inputs))


def read_through(store: FolderStore, name: str, files: Manifest) -> None:
    """Take an inherited output into use. Reading it checks the checksum of every page."""
    store.adopt(name, files)
    with store.reading(name):
        store.read(name, SAVED).agg(F.bit_xor(F.xxhash64(*SAVED.names))).collect()


class SparkRunner:
    """A ``Runner``."""

    def __init__(
        self,
        store: Store,
        shards: int,
        rows: int,
        checkpoint: Checkpoint | None,
        progress: Progress,
    ) -> None:
        self.shards, self._store = shards, store
        self._checkpoint, self._progress = checkpoint, progress
        self._indexes: dict[Stored, PacketIndex | None] = {}
        self._resident: dict[str, DataFrame] = {}
        self._posted: list[str] = []  #: The driver's rows for the job at hand, as work tables.
        spark = store.spark
        most = str(spark.conf.get("spark.sql.shuffle.partitions"))
        cores = 2 + rows // 250_000 if is_connect(spark) else spark.sparkContext.defaultParallelism
        tasks = cores * -(-max(1, rows) // (cores * _ROWS_PER_TASK))
        self._tasks = min(tasks, shards, int(most) if most.isdigit() else shards)
        # From Spark 4.1, shards are dealt out evenly. Before, they are hashed, which is less even.
        is_recent = tuple(map(int, spark.version.split(".")[:2])) >= (4, 1)
        self._by_id = is_recent and hasattr(spark.range(0), "repartitionById")
        self._settings = {} if is_recent else _SMALL_BATCHES

    @contextmanager
    def _running(self, plan: Plan) -> Iterator[None]:
        with (
            configured(self._store.spark, self._settings),
            self._store.reading(*_work_tables(plan)),
        ):
            yield
        with self._store.reading(*self._posted):
            self._posted = []

    def _partitioned(self, packets: DataFrame) -> DataFrame:
        if self._by_id:
            return packets.repartitionById(self._tasks, "shard")
        return packets.repartition(self._tasks, "shard")

    def _evaluate(self, plan: Plan) -> DataFrame:
        if isinstance(plan, Stored):
            saved = self._store.read(plan.name, SAVED)
            return saved.where(F.col("kind").isin(*plan.kinds)).select(*Packet._fields)
        if isinstance(plan, Posted):
            post = partial(_post, plan.send, self.shards)
            if isinstance(plan.table, SparkTable):
                return plan.table.through(post, _PACKETS)
            posted = put(self._store, "posted", ArrowTable(post(plan.table.load())))
            self._posted.append(posted.name)
            return posted.frame

        indexes, moving, resident = [], [], None
        for each in plan.inputs:
            if isinstance(each, Stored) and (index := self._index(each)) and index.is_partitioned:
                indexes.append(index)
            elif isinstance(each, Stored) and each.is_resident:
                resident = each
            else:
                moving.append(self._evaluate(each))
        if indexes:
            moving.append(self._wake_up_calls({n for index in indexes for n in index.shards}))
        elif not moving:
            moving.append(self._wake_up_calls(range(self.shards)))
        run, schema = partial(_run, plan.step, self.shards, indexes), from_arrow_schema(_PACKETS)
        packets = self._partitioned(union(moving))
        if not resident:  # Only such a step gets a whole batch, which no Arrow group could hold.
            in_order = packets.sortWithinPartitions("shard")
            return in_order.mapInArrow(partial(_serve_stream, run), schema)
        both = self._kept(resident).groupBy("shard").cogroup(packets.groupBy("shard"))
        # Spark goes by the number of a function's arguments.
        return both.applyInPandas(lambda own, sent: _serve_groups(run, own, sent), schema)

    def _wake_up_calls(self, shards: Collection[int]) -> DataFrame:
        """An empty packet for each shard, so that the step runs there even if it has no other."""
        fields = "int(id) AS shard", "'' AS kind", "0L AS `order`", "X'' AS payload"
        calls = self._store.spark.range(0, self.shards, 1, 1)
        if len(shards) < self.shards:
            calls = calls.where(f"id IN ({', '.join(map(str, [-1, *shards]))})")
        return calls.selectExpr(*fields)

    def _index(self, stored: Stored) -> PacketIndex | None:
        if stored not in self._indexes:
            groups = row_groups(self._store, stored.name)
            self._indexes[stored] = None if groups is None else PacketIndex(groups, stored.kinds)
        return self._indexes[stored]

    def _kept(self, stored: Stored) -> DataFrame:
        if stored.name not in self._resident:
            kept = self._partitioned(self._evaluate(stored)).persist(StorageLevel.DISK_ONLY)
            self._resident[stored.name] = kept
        return self._resident[stored.name]

    def save(self, title: str, plan: Plan | Callable[[], Plan]) -> Saved:
        if self._checkpoint and (finished := self._checkpoint.replay()):
            return Saved(*finished)
        self._progress.describe(title)
        name, work = new_name(title), plan() if callable(plan) else plan
        with self._running(work):
            if (folder := folder_of(self._store, name)) and isinstance(work, Run):
                saved = Saved.of(name, self._save_in_place(folder, work))
            else:
                saved = Saved.of(name, self._save_through_spark(name, work))
        if self._checkpoint:
            assert isinstance(self._store, FolderStore)
            self._checkpoint.record(FinishedStep(name, saved.reported), self._store.manifests[name])
        return saved

    def _save_in_place(self, folder: str, plan: Run) -> list[bytes]:
        """This and the next return the reports."""
        files = Attempts(folder, _SAVED, compression="none", write_statistics=["kind"])
        writing = Run(partial(_write_in_place, plan.step, files), *plan.inputs)
        packets = sorted(self._evaluate(writing).collect())
        receipts = [each.payload.decode() for each in packets if each.kind == _FILE]
        assert isinstance(self._store, FolderStore)
        self._store.adopt(os.path.basename(folder), files.accept(receipts))
        return [bytes(each.payload) for each in packets if each.kind == REPORT]

    def _save_through_spark(self, name: str, plan: Plan) -> list[bytes]:
        # Reports get a column of their own, so that the driver can read them alone.
        reports = F.when(F.col("kind") == REPORT, F.col("payload"))
        self._store.write(name, self._evaluate(plan).withColumn(REPORT, reports), _PARQUET)
        rows = self._store.read(name, SAVED).select(REPORT).dropna().collect()
        return [bytes(row[0]) for row in rows]

    def fetch(self, plan: Plan, kind: type[Records]) -> Records:
        with self._running(plan):
            packets = self._evaluate(plan).where(F.col("kind") == name_of(kind)).collect()
        return unpack(kind, [bytes(each.payload) for each in sorted(packets)])

    def table(self, parts: Sequence[Stored], schema: pa.Schema) -> Table:
        names, groups = tuple({part.name for part in parts}), None
        with self._store.reading(*names):
            payloads = union(map(self._evaluate, parts)).select("payload")
            if len(indexes := list(filter(None, map(self._index, parts)))) == len(parts):
                groups = [group for index in indexes for group in index.distinct_groups]
        changes = (partial(unpacked, schema),)
        return SparkTable(self._store, payloads, changes, groups=groups, work_tables=names)

    def drop(self, *saved: Saved) -> None:
        names = {each.name for each in saved}
        if self._checkpoint:
            self._checkpoint.forget(names)
        self._indexes = {k: index for k, index in self._indexes.items() if k.name not in names}
        for name in names:
            self._store.drop(name)

    def close(self) -> None:
        while self._resident:
            self._resident.popitem()[1].unpersist()
