"""From the caller's DataFrames to tables, and back."""

from contextlib import nullcontext
from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError
from bcc_spark.core.job import Output
from bcc_spark.engines.spark import writing
from bcc_spark.engines.spark.packets import ROWS, SPARK_PACKETS, packed, packets_of
from bcc_spark.engines.spark.session import batching_rows, this_python
from bcc_spark.engines.spark.store import FolderStore, Staged, Store, TableStore, new_name
from bcc_spark.engines.spark.tables import SparkTable, narrowed, schema_of, spark_schema, stage
from bcc_spark.io.files import manifest
from bcc_spark.io.writing.parts import write_parts
from bcc_spark.problem.checks import unusable_type
from bcc_spark.problem.columns import (
    KEEP,
    PROBLEM,
    ROW,
    Names,
    cast_for,
    is_passthrough,
    key_field,
    no_field,
    path_in,
)
from bcc_spark.problem.limits import check_nesting

_TEXT = (T.StringType, T.CharType, T.VarcharType, T.NullType)
_NUMBERS = (T.IntegralType, T.FloatType, T.DoubleType)
_IDS = (*_NUMBERS, T.DateType, T.BinaryType)


def put(store: Store, title: str, table: Table, rows: int) -> Staged:
    """Store a table of so many rows, not as packets but as a caller would read it."""
    name = new_name(title)
    if isinstance(store, FolderStore):
        if isinstance(table, SparkTable):
            writing.write(table, store.root / name, Output())
        else:
            write_parts(table.load(), store.root / name, Output())
        store.adopt(name, manifest.record(store.root / name, rows))
    else:
        assert isinstance(store, TableStore)
        table = on_spark(store, table)
        with store.reading(*table.work_tables):
            store.write(name, table.frame(), rows)
    return Staged(store.read(name, spark_schema(table.schema)), (name,))


def on_spark(store: Store, table: Table) -> SparkTable:
    """Upload a table, unless executors have it already."""
    if isinstance(table, SparkTable):
        return table
    schema = narrowed(table.schema)
    rows = table.load().cast(schema)
    packets = store.upload(packet for packet in packets_of([rows]) if packet.kind == ROWS)
    return SparkTable.of_packets(store, packets.frame, schema, *packets.work_tables)


def stage_frame(store: Store, title: str, frame: DataFrame) -> SparkTable:
    """Evaluate a frame whose columns are named by their fields, once."""
    schema = schema_of(frame)
    with this_python(store.spark):
        packets = frame.mapInArrow(partial(packed, schema), SPARK_PACKETS)
    with nullcontext() if any(map(is_passthrough, schema.names)) else batching_rows(store.spark):
        return stage(store, title, packets, schema)


def as_frame(store: Store, table: Table) -> DataFrame:
    """Give any table as a DataFrame."""
    return (
        table.frame()
        if isinstance(table, SparkTable)
        else put(store, "rows", table, table.count()).frame
    )


def names_of(frame: object) -> list[str]:
    """List the columns of a caller's DataFrame."""
    if not type(frame).__module__.startswith("pyspark.sql"):
        raise InputError(f"expected a Spark DataFrame or a path, not a {type(frame).__name__}")
    return [name for name in frame.columns if name not in (PROBLEM, ROW)]  # type: ignore[attr-defined]


def _typed(field: str, name: str, value: Column, kind: T.DataType) -> Column:
    """Cast a column in the JVM, since Python could not take every type that Spark has."""
    holds_number = isinstance(kind, (T.DecimalType, T.BooleanType))
    if cast := cast_for(field, isinstance(kind, _NUMBERS), holds_number):
        return value.cast(cast)
    if isinstance(kind, _TEXT):
        return value.cast("string")
    is_id = isinstance(kind, _IDS) or (isinstance(kind, T.DecimalType) and kind.scale == 0)
    is_list_of_keys = field.startswith(key_field(0)[:-1]) and isinstance(kind, T.ArrayType)
    if is_id or is_list_of_keys or is_passthrough(field) or field == KEEP:
        return value
    raise unusable_type(name, kind.simpleString())


def snapshot(store: Store, frame: DataFrame, names: Names) -> SparkTable:
    """Evaluate the named columns of a frame, once."""
    given = frame.columns
    # By position, because Spark itself cannot tell "ID" from "id".
    numbered = frame.toDF(*(f"_{at}" for at in range(len(given))))
    typed = []
    for field, name in (names | {mark: mark for mark in (PROBLEM, ROW) if mark in given}).items():
        path = path_in(given, name) or [name]
        head, *rest = path
        value = F.col(f"_{given.index(head)}")
        kind = frame.schema[given.index(head)].dataType
        for depth, inner in enumerate(rest, start=1):
            known = kind.names if isinstance(kind, T.StructType) else []
            if inner not in known:
                raise no_field(path[:depth], inner, known)
            value, kind = value[inner], kind[inner].dataType  # type: ignore[index]
        typed.append(_typed(field, name, value, kind).alias(field))
    chosen = numbered.select(*typed)
    for name, column in zip(names.values(), schema_of(chosen)):
        check_nesting(name, column.type)
    return stage_frame(store, "input", chosen)
