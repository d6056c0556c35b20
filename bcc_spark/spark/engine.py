"""Steps on Spark. A step is a shuffle of packets by shard, and then ``applyInPandas``.

The graph stays out of those shuffles. Where tasks can, they read their part of it in place.
Elsewhere it is partitioned once and kept on the executors' disks, and ``cogroup`` brings each
step's packets to it. If an executor is lost, Spark rebuilds its part from the stored copy.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bcc_spark.inputs.tables import ArrowTable, Table
from bcc_spark.machine import reuse_freed_memory
from bcc_spark.progress import Progress
from bcc_spark.shards.engine import Plan, Posted, Saved, Stored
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
from bcc_spark.spark.in_place import PacketIndex, row_groups
from bcc_spark.spark.sql import union
from bcc_spark.spark.store import FolderStore, Store, is_connect, new_name
from bcc_spark.spark.tables import SparkTable, put, unpacked

_PACKETS = pa.schema(zip(Packet._fields, (pa.int32(), pa.string(), pa.int64(), pa.binary())))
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


def _post(send: Callable[[Shard, pa.Table], None], shards: int, rows: pa.Table) -> pa.Table:
    columns = list(zip(*post_rows(send, shards, rows)))
    return (
        pa.table(list(map(list, columns)), schema=_PACKETS) if columns else _PACKETS.empty_table()
    )


def _serve(
    step: Step, shards: int, kept: PacketIndex | None, *frames: pd.DataFrame
) -> pd.DataFrame:
    reuse_freed_memory()
    packets = [
        Packet(*row)
        for frame in frames
        for row in zip(*(frame[name].tolist() for name in Packet._fields))
    ]
    number = packets[0].shard
    packets += kept.read(number) if kept else ()
    return pd.DataFrame(run_step(step, number, shards, packets), columns=Packet._fields)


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

        resident = next((e for e in plan.inputs if isinstance(e, Stored) and e.is_resident), None)
        moving = [self._evaluate(each) for each in plan.inputs if each is not resident]
        index = resident and self._index(resident)
        serve: Any = partial(_serve, plan.step, self.shards, index)
        schema = from_arrow_schema(_PACKETS)
        if resident and (index or not moving):
            moving.append(self._wake_up_calls())
        groups = self._partitioned(union(moving)).groupBy("shard")
        if index or not resident:  # Spark goes by the number of a function's arguments.
            return groups.applyInPandas(lambda packets: serve(packets), schema)
        both = self._kept(resident).groupBy("shard").cogroup(groups)
        return both.applyInPandas(lambda own, packets: serve(own, packets), schema)

    def _wake_up_calls(self) -> DataFrame:
        """An empty packet for each shard, so that the step runs there even if it has no other."""
        fields = "int(id) AS shard", "'' AS kind", "0L AS `order`", "X'' AS payload"
        return self._store.spark.range(0, self.shards, 1, 1).selectExpr(*fields)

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
        packets = self._evaluate(plan() if callable(plan) else plan)
        # Reports get a column of their own, so that the driver can read them alone.
        packets = packets.withColumn(REPORT, F.when(F.col("kind") == REPORT, F.col("payload")))
        self._store.write(name := new_name(title), packets, _PARQUET)
        saved = Saved.of(name, self._reports(name))
        if self._checkpoint:
            self._checkpoint.record(saved)
        return saved

    def _reports(self, name: str) -> list[bytes]:
        store = self._store
        if isinstance(store, FolderStore) and store.root.local:  # Saves a Spark job.
            reports: list[bytes] = store.load(name, [REPORT])[REPORT].drop_null().to_pylist()
            return reports
        rows = store.read(name, SAVED).select(REPORT).dropna().collect()
        return [bytes(row[0]) for row in rows]

    def fetch(self, plan: Plan, kind: type[Records]) -> Records:
        packets = self._evaluate(plan).where(F.col("kind") == name_of(kind)).collect()
        return unpack(kind, [bytes(each.payload) for each in sorted(packets)])

    def table(self, parts: Sequence[Stored], schema: pa.Schema) -> Table:
        payloads = union(map(self._evaluate, parts)).select("payload")
        return SparkTable(self._store, payloads, (partial(unpacked, schema),))

    def drop(self, *saved: Saved) -> None:
        names = {each.name for each in saved}
        if self._checkpoint:
            self._checkpoint.forget(names)
        for name in names:
            self._store.drop(name)

    def close(self) -> None:
        while self._resident:
            self._resident.popitem()[1].unpersist()
