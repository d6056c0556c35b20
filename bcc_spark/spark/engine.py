"""Steps on Spark. A step is a shuffle of packets by shard, and then ``applyInPandas``.

The graph is partitioned once and kept on the executors' disks. ``cogroup`` brings each step's
packets to it, so that it does not move again. If an executor is lost, Spark rebuilds its part from
the stored copy.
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
from bcc_spark.spark.sql import union
from bcc_spark.spark.store import FolderStore, Store, is_connect, new_name
from bcc_spark.spark.tables import SparkTable, put, unpacked

_PACKETS = pa.schema(zip(Packet._fields, (pa.int32(), pa.string(), pa.int64(), pa.binary())))
#: Keys are random, so compression would only cost time. Row groups bound what a reader holds.
_PARQUET = {
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.block.size": str(32 << 20),
    "parquet.page.size.row.check.min": "8",
    "parquet.page.size.row.check.max": "64",
    "parquet.column.statistics.enabled#payload": "false",
}
_ROWS_PER_TASK = 2_500_000


def _post(send: Callable[[Shard, pa.Table], None], shards: int, rows: pa.Table) -> pa.Table:
    columns = list(zip(*post_rows(send, shards, rows)))
    return (
        pa.table(list(map(list, columns)), schema=_PACKETS) if columns else _PACKETS.empty_table()
    )


def _serve(step: Step, shards: int, *frames: pd.DataFrame) -> pd.DataFrame:
    packets = [
        Packet(*row)
        for frame in frames
        for row in zip(*(frame[name].tolist() for name in Packet._fields))
    ]
    sent = run_step(step, packets[0].shard, shards, packets)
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
        self.shards, self._store, self._checkpoint, self._progress = (
            shards,
            store,
            checkpoint,
            progress,
        )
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

        resident = [each for each in plan.inputs if isinstance(each, Stored) and each.is_resident]
        moving = [self._evaluate(each) for each in plan.inputs if each not in resident]
        groups = [self._kept(each).groupBy("shard") for each in resident]
        groups += [self._partitioned(union(moving)).groupBy("shard")] if moving else []
        serve: Any = partial(_serve, plan.step, self.shards)
        schema = from_arrow_schema(_PACKETS)
        if len(groups) == 1:  # Spark goes by the number of a function's arguments.
            return groups[0].applyInPandas(lambda packets: serve(packets), schema)
        return (
            groups[0]
            .cogroup(groups[1])
            .applyInPandas(lambda own, packets: serve(own, packets), schema)
        )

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
