"""Sharded steps on DataFrames: shuffle packets by shard, sort, ``mapInArrow``, store."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bcc_spark.kernel.jit import Array
from bcc_spark.progress import Progress
from bcc_spark.shards import packets
from bcc_spark.shards.engine import Plan, Saved, Stored
from bcc_spark.shards.mail import Box, Kind, Step, combine
from bcc_spark.spark.checkpoint import PACKETS, Checkpoint
from bcc_spark.spark.sql import union
from bcc_spark.spark.store import FolderStore, Store, is_connect, new_name

_SENT = "shard int, kind string, payload binary"
#: Keys are random, so compression would only cost time.
_PARQUET = {
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.block.size": str(32 << 20),
    "parquet.column.statistics.enabled": "false",
}
_ROWS_PER_TASK = 2_500_000


def _slots(tasks: int) -> list[int]:
    """For each partition, an integer that Spark's Murmur3 partitioning sends there.

    Hashing a few shards would load the tasks unevenly. The result does not depend on this.
    """
    value = np.arange(40 * tasks, dtype=np.uint32) * np.uint32(0xCC9E2D51)
    value = (value << 15 | value >> 17) * np.uint32(0x1B873593) ^ np.uint32(42)
    value = ((value << 13 | value >> 19) * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        value = (value ^ value >> shift) * np.uint32(factor)
    slots: list[int] = np.unique(value.view(np.int32) % tasks, return_index=True)[1].tolist()
    return slots


class SparkEngine:
    def __init__(
        self, store: Store, shards: int, rows: int, journal: Checkpoint | None, progress: Progress
    ) -> None:
        self.shards, self._store, self._journal, self._progress = shards, store, journal, progress
        self._live: set[str] = set()
        spark = store.spark
        most = str(spark.conf.get("spark.sql.shuffle.partitions"))
        most_tasks = int(most) if most.isdigit() else shards
        cores = 2 + rows // 250_000 if is_connect(spark) else spark.sparkContext.defaultParallelism
        tasks = cores * -(-max(1, rows) // (cores * _ROWS_PER_TASK))
        self._slots = _slots(min(tasks, most_tasks))

    def post(self, frame: DataFrame, send: Callable[[Box, list[Array]], None]) -> DataFrame:
        """Packets from the rows of a frame."""
        return frame.mapInArrow(partial(packets.from_rows, send, self.shards), _SENT)

    def rows(self, inputs: Sequence[Plan], kind: Kind) -> DataFrame:
        """Rows of longs from stored records."""
        schema = ", ".join(f"{field} long" for field in kind.fields.split())
        frame = union([self._evaluate(each) for each in inputs])
        return frame.mapInArrow(partial(packets.to_rows, kind), schema)

    def apply(self, step: Step, inputs: Sequence[DataFrame], merged: bool = False) -> DataFrame:
        mail = union(inputs)
        if merged:
            mail = mail.withColumn("shard", F.lit(0)).repartition(1)
        else:
            slots, tasks = ",".join(map(str, self._slots)), len(self._slots)
            mail = mail.repartition(tasks, F.expr(f"array({slots})[shard % {tasks}]"))
        ordered = mail.sortWithinPartitions("shard", "kind")
        return ordered.mapInArrow(partial(packets.serve, step, self.shards), _SENT)

    def _evaluate(self, plan: Plan) -> DataFrame:
        if isinstance(plan, Stored):
            return self._read(plan.name, [kind.name for kind in plan.kinds])
        return self.apply(plan.step, [self._evaluate(each) for each in plan.inputs], plan.merged)

    def _read(self, name: str, kinds: list[str]) -> DataFrame:
        return self._store.read(name, PACKETS).where(f"kind IN ({str(kinds)[1:-1]})")

    def save(self, title: str, plan: Plan | Callable[[], Plan]) -> Saved:
        return self.save_frame(title, lambda: self._evaluate(plan() if callable(plan) else plan))

    def save_frame(self, title: str, build: Callable[[], DataFrame]) -> Saved:
        saved = self._journal.replay() if self._journal else None
        if saved is None:
            self._progress.describe(title)
            self._store.write(name := new_name(title), build(), ["kind"], _PARQUET)
            saved = Saved(name, Counter(combine(map(json.loads, self._reports(name)))))
            if self._journal:
                self._journal.record(saved)
        self._live.add(saved.name)
        return saved

    def _reports(self, name: str) -> list[bytes]:
        store, counts = self._store, f"{name}/kind={packets.COUNTS}"
        if isinstance(store, FolderStore) and store.root.local:  # Saves a Spark job.
            exists = (store.root / counts).exists()
            return store.load(counts, ["payload"])["payload"].to_pylist() if exists else []
        return [row.payload for row in self._read(name, [packets.COUNTS]).collect()]

    def fetch(self, plan: Plan, kind: Kind) -> Array:
        rows = self._evaluate(plan).where(F.col("kind") == kind.name).select("payload").collect()
        return packets.from_payloads(kind, [row.payload for row in rows])

    def drop(self, *saved: Saved) -> None:
        self._drop({each.name for each in saved})

    def release(self) -> None:
        """Drop all that is left, unless a journal keeps it for a resumed run."""
        if self._journal is None:
            self._drop(self._live)

    def _drop(self, names: set[str]) -> None:
        if names and self._journal:
            self._journal.forget(names)
        for name in names:
            self._store.drop(name)
        self._live = self._live - names
