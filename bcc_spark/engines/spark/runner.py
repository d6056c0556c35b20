"""Steps on Spark. A step is a shuffle of packets by shard, and then Python on each.

The graph stays out of those shuffles. It is partitioned once and kept by the executors, and
``cogroup`` brings each step's packets to the kinds that the step needs. If an executor is lost,
Spark rebuilds its part from the stored copy.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import cast

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bcc_spark.core.dataflow.plans import Plan, Posted, Saved, Stored
from bcc_spark.core.dataflow.shard import (
    Packet,
    Records,
    Shard,
    Step,
    name_of,
    post_rows,
    run_step,
    unpack,
)
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.machine import lighten_tasks
from bcc_spark.core.progress import Progress
from bcc_spark.engines.spark.packets import PACKETS, SPARK_PACKETS, as_batch, as_batches
from bcc_spark.engines.spark.session import configured, is_at_least
from bcc_spark.engines.spark.sql import is_connect, union
from bcc_spark.engines.spark.store import FolderStore, Store, new_name
from bcc_spark.engines.spark.tables import SparkTable
from bcc_spark.io.files.checkpoint import Checkpoint, FinishedStep
from bcc_spark.io.files.manifest import Manifest

_ROWS_PER_TASK = 10_000_000
_STEP_SETTINGS = {
    # Steps fix their own partitions and have few rows. So adapting a plan and compiling code for it
    # gain nothing, and take time at each step.
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    # No plan runs twice. Spark before 4.1 keeps its shuffles until it next collects garbage.
    "spark.sql.classic.shuffleDependency.fileCleanup.enabled": "true",
}
_Serve = Callable[[list[Packet]], list[Packet]]


def _post(send: Callable[[Shard, pa.Table], None], shards: int, rows: pa.Table) -> pa.Table:
    return pa.Table.from_batches(as_batches(post_rows(send, shards, rows)), PACKETS)


def _run(step: Step, shards: int, packets: list[Packet]) -> list[Packet]:
    lighten_tasks()
    return run_step(step, packets[0].shard, shards, packets)


def _serve_stream(run: _Serve, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Run a step on a stream of packets in order of their shard. No batch need hold all of one."""
    packets = (Packet(*row) for batch in batches for row in zip(*batch.to_pydict().values()))
    last = -1
    for shard, of_shard in groupby(packets, lambda packet: packet.shard):
        if shard <= last:
            raise RuntimeError("Spark did not keep the packets in order of their shard")
        last = shard
        yield from as_batches(run(list(of_shard)))


def _serve_groups(run: _Serve, *frames: pd.DataFrame) -> pd.DataFrame:
    """Run a step on the packets of one shard, as ``cogroup`` hands them over."""
    columns = ([frame[name].tolist() for name in Packet._fields] for frame in frames)
    sent = run([Packet(*row) for column in columns for row in zip(*column)])
    return cast(pd.DataFrame, as_batch(sent).to_pandas(types_mapper=pd.ArrowDtype))


def _work_tables(plan: Plan) -> set[str]:
    """Name the work tables that a plan reads."""
    if isinstance(plan, Stored):
        return {plan.name}
    if isinstance(plan, Posted):
        return {*plan.table.work_tables} if isinstance(plan.table, SparkTable) else set()
    return set[str]().union(*map(_work_tables, plan.inputs))


def _of_kinds(packets: DataFrame, kinds: Sequence[str]) -> DataFrame:
    return packets.where(f"kind IN ({', '.join(map(repr, kinds))})")  # They are names of ours.


def read_through(store: FolderStore, name: str, files: Manifest) -> None:
    """Take an inherited output into use. Reading it checks the checksum of every page."""
    store.adopt(name, files)
    with store.reading(name):
        store.read(name, SPARK_PACKETS).agg(F.bit_xor(F.xxhash64(*PACKETS.names))).collect()


class SparkRunner:
    """The ``Runner`` that runs steps on executors."""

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
        self._resident: dict[str, DataFrame] = {}
        self._posted: list[str] = []  #: The driver's rows for the job at hand, as work tables.
        spark = store.spark
        self._is_remote = is_connect(store.spark)
        most = str(spark.conf.get("spark.sql.shuffle.partitions"))
        cores = 2 + rows // 250_000 if self._is_remote else spark.sparkContext.defaultParallelism
        tasks = cores * -(-max(1, rows) // (cores * _ROWS_PER_TASK))
        self._tasks = min(tasks, shards, int(most) if most.isdigit() else shards)
        # From Spark 4.1, shards are dealt out evenly. Before, they are hashed, which is less even.
        self._by_id = is_at_least(spark, 4, 1) and hasattr(spark.range(0), "repartitionById")

    @contextmanager
    def _running(self, plan: Plan) -> Iterator[None]:
        with (
            configured(self._store.spark, {} if self._is_remote else _STEP_SETTINGS),
            self._store.reading(*_work_tables(plan)),
        ):
            yield
        with self._store.reading(*self._posted):
            self._posted = []

    def _by_shard(self, packets: DataFrame) -> DataFrame:
        deal = packets.repartitionById if self._by_id else packets.repartition
        return deal(self._tasks, "shard")

    def _evaluate(self, plan: Plan) -> DataFrame:
        """Turn a plan into the DataFrame of the packets that it sends."""
        if isinstance(plan, Stored):
            return _of_kinds(self._store.read(plan.name, SPARK_PACKETS), plan.kinds)
        if isinstance(plan, Posted):
            if isinstance(plan.table, SparkTable):
                return plan.table.through(partial(_post, plan.send, self.shards), PACKETS)
            posted = self._store.upload(post_rows(plan.send, self.shards, plan.table.load()))
            self._posted += posted.work_tables
            return posted.frame

        run = partial(_run, plan.step, self.shards)
        moving = []
        resident = None
        for source in plan.inputs:
            if isinstance(source, Stored) and source.resident:
                resident = self._cached(source)
            else:
                moving.append(self._evaluate(source))
        if resident and moving:
            both = resident.groupBy("shard").cogroup(self._by_shard(union(moving)).groupBy("shard"))
            # Spark goes by the number of a function's arguments.
            return both.applyInPandas(
                lambda kept, sent: _serve_groups(run, kept, sent), SPARK_PACKETS
            )
        # A stream, since such a step may get a whole batch, which no Arrow group could hold.
        in_order = (resident or self._by_shard(union(moving))).sortWithinPartitions("shard")
        return in_order.mapInArrow(partial(_serve_stream, run), SPARK_PACKETS)

    def _cached(self, stored: Stored) -> DataFrame:
        """Give stored packets from the executors' cache, already dealt out by shard."""
        if self._is_remote:  # Many Connect servers forbid caching, so there each plan reads it.
            return self._by_shard(self._evaluate(stored))
        if stored.name not in self._resident:
            packets = _of_kinds(self._store.read(stored.name, SPARK_PACKETS), stored.resident)
            # In this order each cached batch has one kind, and a step passes over the others.
            in_order = self._by_shard(packets).sortWithinPartitions("shard", "kind")
            self._resident[stored.name] = in_order.persist(StorageLevel.MEMORY_AND_DISK_DESER)
        return _of_kinds(self._resident[stored.name], stored.kinds)

    def save(self, title: str, plan: Plan | Callable[[], Plan]) -> Saved:
        if self._checkpoint and (finished := self._checkpoint.replay()):
            return Saved(*finished)
        self._progress.describe(title)
        name = new_name(title)
        work = plan() if callable(plan) else plan
        with self._running(work):
            saved = Saved.of(name, self._store.save(name, self._evaluate(work)))
        if self._checkpoint:
            assert isinstance(self._store, FolderStore)
            self._checkpoint.record(FinishedStep(name, saved.reported), self._store.manifests[name])
        return saved

    def fetch(self, plan: Plan, kind: type[Records]) -> Records:
        with self._running(plan):
            packets = _of_kinds(self._evaluate(plan), [name_of(kind)]).collect()
        return unpack(kind, [bytes(packet.payload) for packet in sorted(packets)])

    def table(self, parts: Sequence[Stored], schema: pa.Schema, rows: int | None = None) -> Table:
        packets = union(map(self._evaluate, parts))
        names = {part.name for part in parts}
        return replace(SparkTable.of_packets(self._store, packets, schema, *names), given_rows=rows)

    def drop(self, *saved: Saved) -> None:
        names = {step.name for step in saved}
        if self._checkpoint:
            self._checkpoint.forget(names)
        for name in names:
            self._store.drop(name)

    def close(self) -> None:
        while self._resident:
            self._resident.popitem()[1].unpersist()
