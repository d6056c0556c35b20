"""Steps on Spark. A step is a shuffle of packets by shard, and then ``applyInPandas``.

The graph stays out of those shuffles. Where tasks can, they read their part of it in place.
Elsewhere it is partitioned once and kept on the executors' disks, and ``cogroup`` brings each
step's packets to it. If an executor is lost, Spark rebuilds its part from the stored copy.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bcc_spark.inputs.tables import ArrowTable, Table
from bcc_spark.machine import return_freed_memory, reuse_freed_memory
from bcc_spark.progress import Progress
from bcc_spark.shards.engine import Plan, Posted, Run, Saved, Stored
from bcc_spark.shards.shard import (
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
from bcc_spark.spark.checkpoint import SAVED, Checkpoint
from bcc_spark.spark.in_place import Attempts, PacketIndex, folder_of, row_groups
from bcc_spark.spark.sql import union
from bcc_spark.spark.store import Store, is_connect, new_name
from bcc_spark.spark.tables import SparkTable, put, unpacked

_PACKETS = pa.schema(zip(Packet._fields, (pa.int32(), pa.string(), pa.int64(), pa.binary())))
_SAVED = _PACKETS.append(pa.field(REPORT, pa.binary()))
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


def _serve(
    step: Step, shards: int, indexes: Sequence[PacketIndex], *frames: pd.DataFrame
) -> pd.DataFrame:
    reuse_freed_memory()
    pa.default_memory_pool().release_unused()
    packets = [
        Packet(*row)
        for frame in frames
        for row in zip(*(frame[name].tolist() for name in Packet._fields))
    ]
    sent = run_step(step, packets[0].shard, shards, packets, [index.read for index in indexes])
    if sum(len(packet.payload) for packet in sent) >= _LARGE_OUTPUT:
        return_freed_memory()
    return pd.DataFrame(sent, columns=Packet._fields)


class SparkEngine:
    """An ``Engine``."""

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
        spark = store.spark
        most = str(spark.conf.get("spark.sql.shuffle.partitions"))
        cores = 2 + rows // 250_000 if is_connect(spark) else spark.sparkContext.defaultParallelism
        tasks = cores * -(-max(1, rows) // (cores * _ROWS_PER_TASK))
        self._tasks = min(tasks, shards, int(most) if most.isdigit() else shards)
        # From Spark 4.1, shards are dealt out evenly. Before, they are hashed, which is less even.
        self._by_id = tuple(map(int, spark.version.split(".")[:2])) >= (4, 1) and hasattr(
            spark.range(0), "repartitionById"
        )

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
            return put(self._store, "posted", ArrowTable(post(plan.table.load()))).frame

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
        serve: Any = partial(_serve, plan.step, self.shards, indexes)
        schema = from_arrow_schema(_PACKETS)
        groups = self._partitioned(union(moving)).groupBy("shard")
        if not resident:  # Spark goes by the number of a function's arguments.
            return groups.applyInPandas(lambda packets: serve(packets), schema)
        both = self._kept(resident).groupBy("shard").cogroup(groups)
        return both.applyInPandas(lambda own, packets: serve(own, packets), schema)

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
        if self._checkpoint and (saved := self._checkpoint.replay()):
            return saved
        self._progress.describe(title)
        name, work = new_name(title), plan() if callable(plan) else plan
        if (folder := folder_of(self._store, name)) and isinstance(work, Run):
            saved = Saved.of(name, self._save_in_place(folder, work))
        else:
            saved = Saved.of(name, self._save_through_spark(name, work))
        if self._checkpoint:
            self._checkpoint.record(saved)
        return saved

    def _save_in_place(self, folder: str, plan: Run) -> list[bytes]:
        """This and the next return the reports."""
        files = Attempts(folder, _SAVED, compression="none", write_statistics=["kind"])
        writing = Run(partial(_write_in_place, plan.step, files), *plan.inputs)
        packets = sorted(self._evaluate(writing).collect())
        files.accept([each.payload.decode() for each in packets if each.kind == _FILE])
        return [bytes(each.payload) for each in packets if each.kind == REPORT]

    def _save_through_spark(self, name: str, plan: Plan) -> list[bytes]:
        # Reports get a column of their own, so that the driver can read them alone.
        reports = F.when(F.col("kind") == REPORT, F.col("payload"))
        self._store.write(name, self._evaluate(plan).withColumn(REPORT, reports), _PARQUET)
        rows = self._store.read(name, SAVED).select(REPORT).dropna().collect()
        return [bytes(row[0]) for row in rows]

    def fetch(self, plan: Plan, kind: type[Records]) -> Records:
        packets = self._evaluate(plan).where(F.col("kind") == name_of(kind)).collect()
        return unpack(kind, [bytes(each.payload) for each in sorted(packets)])

    def table(self, parts: Sequence[Stored], schema: pa.Schema) -> Table:
        payloads = union(map(self._evaluate, parts)).select("payload")
        groups = None
        if len(indexes := list(filter(None, map(self._index, parts)))) == len(parts):
            groups = [group for index in indexes for group in index.distinct_groups]
        return SparkTable(self._store, payloads, (partial(unpacked, schema),), groups=groups)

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
