"""A ``Table`` on Spark: stored rows, and the Arrow functions to apply when they are read."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from bcc_spark.engines.spark.in_place import Attempts, RowGroup, folder_of, row_groups
from bcc_spark.engines.spark.session import this_python
from bcc_spark.engines.spark.store import FolderStore, Staged, Store, new_name, stage
from bcc_spark.errors import InputError
from bcc_spark.formats.room import most_bytes
from bcc_spark.machine import return_freed_memory
from bcc_spark.problem.checks import unusable_type
from bcc_spark.problem.columns import (
    CLUSTER_ID,
    KEEP,
    PROBLEM,
    ROW,
    Names,
    is_carried,
    key_field,
    no_field,
    path_in,
)
from bcc_spark.problem.tables import CHUNK_ROWS, ArrowTable, Found, Table, gather
from bcc_spark.shards.runtime.shard import unpack_table

Change = Callable[[pa.Table], pa.Table]
Serve = Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]
_TEXT = (T.StringType, T.CharType, T.VarcharType, T.NullType)
_IDS = (T.IntegralType, T.DateType, T.BinaryType, T.FloatType, T.DoubleType)
_NARROW = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
_CHUNK_BYTES = 64 << 20
_BATCH_BYTES = 4 << 20
#: A client of Spark Connect may be a small machine.
_MOST_CLIENT_ROWS = 200_000
#: The input is read back once or twice, so compressing it would cost more than it saves. The size
#: of its files then also says whether it fits the driver.
_UNPACKED = {
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.block.size": str(16 << 20),
}
_GROUPS_PER_TASK = 8


def narrowed(schema: pa.Schema) -> pa.Schema:
    return pa.schema((each.name, _NARROW.get(each.type, each.type)) for each in schema)


def _chunks(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in batches:
        held.append(batch)
        rows, size = rows + batch.num_rows, size + batch.nbytes
        if rows >= CHUNK_ROWS or size >= _CHUNK_BYTES:
            yield pa.Table.from_batches(held).cast(schema).combine_chunks()
            held, rows, size = [], 0, 0
    if rows:
        yield pa.Table.from_batches(held).cast(schema).combine_chunks()


def _changed(changes: Sequence[Change], rows: pa.Table) -> pa.Table:
    for change in changes:
        rows = change(rows)
    return rows


def _serve(
    given: pa.Schema, changes: Sequence[Change], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    return_freed_memory()  # Steps may have left this worker a large heap, which Arrow cannot use.
    for chunk in _chunks(given, batches):
        if len(rows := _changed(changes, chunk)):
            room = max(1, _BATCH_BYTES * len(rows) // max(1, rows.nbytes))
            yield from rows.cast(narrowed(rows.schema)).to_batches(room)


def _serve_in_place(
    groups: Sequence[RowGroup], columns: list[str], serve: Serve, numbers: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    own = (groups[number] for batch in numbers for number in batch["id"].to_pylist())
    return serve(batch for group in own for batch in group.batches(columns))


def _pickled(look: Callable[[pa.Table], Any], rows: pa.Table) -> pa.Table:
    return pa.table({"found": pa.array([pickle.dumps(look(rows))], pa.binary())})


@dataclass(frozen=True, eq=False)
class SparkTable:
    store: Store
    source: DataFrame
    changes: tuple[Change, ...] = ()
    name: str | None = None  #: That of ``source`` in the store, if it is there as it is.
    groups: Sequence[RowGroup] | None = None  #: Where ``source`` can be read in place.
    work_tables: tuple[str, ...] = ()  #: All in the store that ``source`` reads.
    rows: int | None = None  #: Their number, if that is known without reading them.

    @property
    def _given(self) -> pa.Schema:
        return pa.schema((each.name, each.type) for each in to_arrow_schema(self.source.schema))

    @property
    def schema(self) -> pa.Schema:
        return _changed(self.changes, self._given.empty_table()).schema

    def through(self, change: Change, schema: pa.Schema, then: Serve = iter) -> DataFrame:
        """A frame of what ``change`` makes of each chunk, and ``then`` of each task's batches."""
        spark, source = self.store.spark, self.source
        serve: Serve = partial(_serve, self._given, (*self.changes, change))
        if groups := self.groups:
            tasks = max(spark.sparkContext.defaultParallelism, len(groups) // _GROUPS_PER_TASK)
            source = spark.range(0, len(groups), 1, min(tasks, len(groups)))
            serve = partial(_serve_in_place, groups, self.source.columns, serve)
        with this_python(spark):
            return source.mapInArrow(
                lambda rows: then(serve(rows)), from_arrow_schema(narrowed(schema))
            )

    def frame(self) -> DataFrame:
        return self.through(lambda rows: rows, self.schema) if self.changes else self.source

    def count(self) -> int:
        if self.rows is not None:
            return self.rows
        if self.changes:
            return sum(self.scan(len))
        if self.name:
            return self.store.rows(self.name)
        with self.store.reading(*self.work_tables):
            return self.frame().count()

    def scan(self, look: Callable[[pa.Table], Found]) -> list[Found]:
        frame = self.through(partial(_pickled, look), pa.schema([("found", pa.binary())]))
        with self.store.reading(*self.work_tables):
            found = frame.collect()
        return [pickle.loads(row.found) for row in found] or [look(self.schema.empty_table())]

    def map(self, change: Change) -> "SparkTable":
        return replace(self, changes=(*self.changes, change), rows=None)

    def load(self) -> pa.Table:
        if self.name and isinstance(self.store, FolderStore):
            return _changed(self.changes, self.store.load(self.name).cast(self._given))
        return gather(self, lambda rows: rows)

    def nearby(self, most_rows: int) -> Table:
        if self.name and isinstance(self.store, FolderStore):
            fits = self.store.size(self.name) <= most_bytes(most_rows)
        else:
            fits, most_rows = True, min(most_rows, _MOST_CLIENT_ROWS)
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


def unpacked(schema: pa.Schema, packets: pa.Table) -> pa.Table:
    """The rows in a column ``payload`` of serialised batches."""
    return unpack_table(packets["payload"].to_pylist(), schema)


def put(store: Store, title: str, table: Table, names: Sequence[str] | None = None) -> Staged:
    """Store a table, with its columns under these names."""
    names = names or table.schema.names
    if isinstance(table, ArrowTable):
        rows, schema = table.rows, narrowed(table.schema)
        if isinstance(store, FolderStore):
            renamed = pa.schema(zip(names, schema.types))
            return store.put(title, rows.rename_columns(names), from_arrow_schema(renamed))
        room = max(1, _BATCH_BYTES * len(rows) // max(1, rows.nbytes))
        payloads = [(each.serialize().to_pybytes(),) for each in rows.to_batches(room)]
        packets = store.spark.createDataFrame(payloads, "payload binary")
        table = SparkTable(store, packets, (partial(unpacked, rows.schema),))
    assert isinstance(table, SparkTable)
    if table.changes and (folder := folder_of(store, name := new_name(title))):
        files = Attempts(folder, renamed := pa.schema(zip(names, narrowed(table.schema).types)))
        assert isinstance(store, FolderStore)
        store.adopt(name, files.accept(table.scan(lambda rows: files.write([rows]))))
        return Staged(name, store.read(name, from_arrow_schema(renamed)))
    with store.reading(*table.work_tables):
        return stage(store, title, table.frame().toDF(*names))


def as_frame(store: Store, table: Table) -> DataFrame:
    return table.frame() if isinstance(table, SparkTable) else put(store, "rows", table).frame


def stage_input(store: Store, frame: DataFrame) -> SparkTable:
    store.write(name := new_name("input"), frame, _UNPACKED)
    frame, groups = store.read(name, frame.schema), row_groups(store, name)
    return SparkTable(store, frame, name=name, groups=groups, work_tables=(name,))


def names_of(frame: object) -> list[str]:
    if not type(frame).__module__.startswith("pyspark.sql"):
        raise InputError(f"expected a Spark DataFrame or a path, not a {type(frame).__name__}")
    return [name for name in frame.columns if name not in (PROBLEM, ROW)]  # type: ignore[attr-defined]


def _typed(field: str, name: str, value: Column, kind: T.DataType) -> Column:
    if is_carried(field) or (field.startswith(key_field(0)[:-1]) and isinstance(kind, T.ArrayType)):
        return value.cast("string") if isinstance(kind, _TEXT) else value
    if field == "score":
        return value.cast(
            "double" if isinstance(kind, (T.NumericType, T.BooleanType)) else "string"
        )
    if isinstance(kind, _TEXT) or field == "match":
        return value.cast("string")
    if field in (CLUSTER_ID, "entity") and not isinstance(kind, T.IntegralType):
        return value.cast("string")
    if (
        isinstance(kind, _IDS)
        or field == KEEP
        or (isinstance(kind, T.DecimalType) and kind.scale == 0)
    ):
        return value
    raise unusable_type(name, kind.simpleString())


def snapshot(store: Store, frame: DataFrame, names: Names) -> SparkTable:
    """Evaluate the named columns of a frame, once."""
    given = frame.columns
    # By position, because Spark itself cannot tell "ID" from "id".
    renamed, typed = frame.toDF(*(f"_{at}" for at in range(len(given)))), []
    for field, name in (names | {mark: mark for mark in (PROBLEM, ROW) if mark in given}).items():
        head, *rest = path = path_in(given, name) or [name]
        value, kind = F.col(f"_{given.index(head)}"), frame.schema[given.index(head)].dataType
        for depth, inner in enumerate(rest, start=1):
            if inner not in (known := kind.names if isinstance(kind, T.StructType) else []):
                raise no_field(path[:depth], inner, known)
            value, kind = value[inner], kind[inner].dataType  # type: ignore[index]
        typed.append(_typed(field, name, value, kind).alias(field))
    return stage_input(store, renamed.select(*typed))
