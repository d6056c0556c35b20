"""A ``Table`` on Spark: stored rows, and the Arrow functions to apply when they are read."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructType

from bcc_spark.core.dataflow.tables import (
    CHUNK_ROWS,
    ArrowTable,
    Finding,
    Table,
    gather,
    rows_within,
)
from bcc_spark.core.machine import lighten_tasks
from bcc_spark.engines.spark.packets import (
    BATCH_BYTES,
    PACKETS,
    ROWS,
    SPARK_PACKETS,
    packed,
    unpacked,
)
from bcc_spark.engines.spark.session import this_python
from bcc_spark.engines.spark.store import FolderStore, Store, new_name
from bcc_spark.io.reading.budget import most_bytes

Change = Callable[[pa.Table], pa.Table]
Serve = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]
_NARROW = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
_CHUNK_BYTES = 64 << 20
#: A client of Spark Connect may be a small machine.
_MOST_CLIENT_ROWS = 200_000


def narrowed(schema: pa.Schema) -> pa.Schema:
    return pa.schema((field.name, _NARROW.get(field.type, field.type)) for field in schema)


def spark_schema(schema: pa.Schema) -> StructType:
    return from_arrow_schema(narrowed(schema), prefer_timestamp_ntz=True)


def _arrow_schema(schema: StructType) -> pa.Schema:
    """Convert a schema. Recent PySpark must be told the time zone that earlier ones assume."""
    zone: dict[str, Any] = {"timezone": "UTC"}
    return to_arrow_schema(
        schema, **zone if "timezone" in signature(to_arrow_schema).parameters else {}
    )


def suits_spark(schema: pa.Schema) -> bool:
    """Tell whether Spark has exactly these types."""
    try:
        return bool(_arrow_schema(spark_schema(schema)).types == schema.types)
    except TypeError:
        return False


def schema_of(frame: DataFrame) -> pa.Schema:
    return narrowed(_arrow_schema(frame.schema))


def _chunks(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Gather a task's batches into chunks of the size that a scan works on."""
    held: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in batches:
        held.append(batch.cast(schema) if batch.schema != schema else batch)
        rows, size = rows + batch.num_rows, size + batch.nbytes
        if rows >= CHUNK_ROWS or size >= _CHUNK_BYTES:
            chunk = pa.Table.from_batches(held).combine_chunks()
            held = []
            rows = 0
            size = 0
            yield chunk
    if rows:
        yield pa.Table.from_batches(held).combine_chunks()


def _changed(changes: Sequence[Change], rows: pa.Table) -> pa.Table:
    for change in changes:
        rows = change(rows)
    return rows


def _serve(
    given: pa.Schema, changes: Sequence[Change], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    lighten_tasks()
    for chunk in _chunks(given, batches):
        rows = _changed(changes, chunk)
        if len(rows):
            rows = rows.cast(narrowed(rows.schema))
            yield from rows.to_batches(rows_within(BATCH_BYTES, rows))


def _pickled(look: Callable[[pa.Table], Any], rows: pa.Table) -> pa.Table:
    return pa.table({"finding": pa.array([pickle.dumps(look(rows))], pa.binary())})


@dataclass(frozen=True, eq=False)
class SparkTable:
    """A ``Table`` whose rows executors hold."""

    store: Store
    source: DataFrame
    given: pa.Schema  #: Of the rows in ``source``.
    #: Turns ``source`` into those rows, if it holds them in opaque values.
    decode: Serve | None = None
    changes: tuple[Change, ...] = ()
    name: str | None = None  #: That of ``source`` in the store, if it was staged.
    work_tables: tuple[str, ...] = ()  #: All in the store that ``source`` reads.
    given_rows: int | None = None  #: The number in ``source``, if that is known without a job.

    @classmethod
    def of(cls, store: Store, frame: DataFrame, *work_tables: str) -> "SparkTable":
        return cls(store, frame, schema_of(frame), work_tables=work_tables)

    @classmethod
    def of_packets(
        cls, store: Store, packets: DataFrame, schema: pa.Schema, *work_tables: str
    ) -> "SparkTable":
        payloads = packets.select("payload")
        return cls(store, payloads, schema, partial(unpacked, schema), work_tables=work_tables)

    @property
    def schema(self) -> pa.Schema:
        return _changed(self.changes, self.given.empty_table()).schema

    def through(self, change: Change, schema: pa.Schema, then: Serve = iter) -> DataFrame:
        """Make a frame of what ``change`` makes of each chunk, and ``then`` of each task's
        batches.
        """
        decode = self.decode or iter
        serve = partial(_serve, self.given, (*self.changes, change))
        with this_python(self.store.spark):
            return self.source.mapInArrow(
                lambda rows: then(serve(decode(rows))), spark_schema(schema)
            )

    def frame(self) -> DataFrame:
        is_plain = not (self.changes or self.decode)
        return self.source if is_plain else self.through(lambda rows: rows, self.schema)

    def packets(self, schema: pa.Schema) -> DataFrame:
        """Pack the rows in that schema, for ``stage``."""
        return self.through(
            lambda rows: rows.select(schema.names), PACKETS, partial(packed, schema)
        )

    def count(self) -> int:
        if self.given_rows is not None and not self.changes:
            return self.given_rows
        if self.changes or self.decode:
            return sum(self.scan(len))
        with self.store.reading(*self.work_tables):
            return self.source.count()

    def _findings(self, look: Callable[[pa.Table], Any]) -> DataFrame:
        return self.through(partial(_pickled, look), pa.schema([("finding", pa.binary())]))

    def scan(self, look: Callable[[pa.Table], Finding]) -> list[Finding]:
        frame = self._findings(look)
        with self.store.reading(*self.work_tables):
            findings = frame.collect()
        return [pickle.loads(row.finding) for row in findings] or [look(self.schema.empty_table())]

    def map(self, change: Change) -> "SparkTable":
        return replace(self, changes=(*self.changes, change))

    def _staged_chunks(self, store: FolderStore, name: str) -> Iterator[pa.Table]:
        packets = (batch.filter(pc.field("kind") == ROWS) for batch in store.load(name))
        return _chunks(self.given, unpacked(self.given, packets))

    def load(self) -> pa.Table:
        if self.name and isinstance(self.store, FolderStore):
            chunks = [*self._staged_chunks(self.store, self.name)] or [self.given.empty_table()]
            return _changed(self.changes, pa.concat_tables(chunks))
        return gather(self, lambda rows: rows)

    def in_turn(self) -> Iterator[pa.Table]:
        if self.name and isinstance(self.store, FolderStore):
            chunks = self._staged_chunks(self.store, self.name)
            yield from (_changed(self.changes, rows) for rows in chunks)
            return
        frame = self._findings(lambda rows: rows)
        with self.store.reading(*self.work_tables):
            yield from (pickle.loads(row.finding) for row in frame.toLocalIterator())

    def collect_if_within(self, most_rows: int) -> Table:
        if self.name and isinstance(self.store, FolderStore):
            fits = self.store.size(self.name) <= most_bytes(most_rows)
        else:
            fits = True
            most_rows = min(most_rows, _MOST_CLIENT_ROWS)
        return (
            ArrowTable(self.load())
            if fits and replace(self, changes=()).count() <= most_rows
            else self
        )

    def repeated(self, columns: Sequence[str]) -> tuple[int, Any]:
        twice = self.frame().groupBy(*columns).count().where("count > 1")
        with self.store.reading(*self.work_tables):
            count, example = twice.agg(F.count("*"), F.min(columns[-1])).collect()[0]
        return count, bytes(example) if isinstance(example, bytearray) else example


def stage(store: Store, title: str, packets: DataFrame, schema: pa.Schema) -> SparkTable:
    """Evaluate a frame of ``packed`` rows, once."""
    name = new_name(title)
    rows = sum(map(int, store.save(name, packets)))
    stored = store.read(name, SPARK_PACKETS).where(F.col("kind") == ROWS)
    return replace(SparkTable.of_packets(store, stored, schema, name), name=name, given_rows=rows)
