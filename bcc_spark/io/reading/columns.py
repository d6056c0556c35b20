"""The wanted columns of Arrow rows, in the types that the checks expect."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.problem.casting import as_any_text, in_plain_type
from bcc_spark.problem.columns import PROBLEM, ROW, Names, cast_for, path_in
from bcc_spark.problem.frames import inner
from bcc_spark.problem.limits import check_nesting

#: Spark has no unsigned integers, and reads them as these.
_SIGNED = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
}
_HEX = np.array([list(f"{byte:02x}".encode()) for byte in range(256)], np.uint8)


def _uuid_text(values: pa.Array) -> pa.Array:
    data = np.frombuffer(values.buffers()[1] or b"", np.uint8)[16 * values.offset :]
    digits = _HEX[data[: 16 * len(values)]].reshape(-1, 32)
    text = np.ascontiguousarray(np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1))
    fixed = pa.Array.from_buffers(pa.binary(36), len(values), [None, pa.py_buffer(text)])
    return pc.if_else(values.is_valid(), fixed.cast(pa.binary()).cast(pa.string()), None)


def plain_type(values: pa.ChunkedArray, is_signed: bool = True) -> pa.ChunkedArray:
    """Give a column a plain type, with UUIDs as text and unsigned integers as Spark reads them."""
    if values.type == pa.uuid():
        return pa.chunked_array([_uuid_text(chunk.storage) for chunk in values.chunks], pa.string())
    values = in_plain_type(values)
    return values.cast(_SIGNED.get(values.type, values.type)) if is_signed else values


def no_rows(schema: pa.Schema) -> pa.Table:
    """Make an empty table. ``schema.empty_table()`` fails for some nested types."""
    return pa.Table.from_batches([], schema)


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _typed(field: str, values: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = values.type
    cast = cast_for(field, _is_number(kind), pa.types.is_decimal(kind) or kind == pa.bool_())
    if cast == "double":
        return values.cast(pa.float64(), safe=False)
    return as_any_text(values) if cast == "string" else values


def _column(rows: pa.Table, offered: Collection[str], name: str) -> pa.ChunkedArray:
    if not (path := path_in(offered, name)):
        return pa.chunked_array([pa.nulls(len(rows))])
    return inner(rows[path[0]], path)


def select(rows: pa.Table, names: Names, is_signed: bool = True) -> pa.Table:
    """Take each wanted column under the name of its field. One that this part lacks is null."""
    offered = {*rows.column_names}

    def typed(field: str, name: str) -> pa.ChunkedArray:
        values = _column(rows, offered, name)
        check_nesting(name, values.type)
        return values if values.type == pa.null() else _typed(field, plain_type(values, is_signed))

    marks = {name: rows[name] for name in (PROBLEM, ROW) if name in offered}
    return pa.table({field: typed(field, name) for field, name in names.items()} | marks)


def _common_type(kinds: Sequence[pa.DataType]) -> pa.DataType:
    """Choose one type for all parts. Numbers widen, and other ids that differ become text."""
    distinct = {*kinds} - {pa.null()}
    if distinct and all(map(pa.types.is_list, distinct)):
        return pa.list_(_common_type([kind.value_type for kind in distinct]))
    if len(distinct) > 1 and all(map(pa.types.is_struct, distinct)):
        with suppress(pa.ArrowException):
            schemas = [pa.schema(kind) for kind in kinds if kind in distinct]
            return pa.struct(pa.unify_schemas(schemas, promote_options="permissive"))
    if len(distinct) == 1:
        return distinct.pop()
    if distinct and all(map(pa.types.is_signed_integer, distinct)):
        return max(distinct, key=lambda kind: kind.bit_width)
    return pa.float64() if distinct and all(map(_is_number, distinct)) else pa.string()


def united(parts: Sequence[pa.Table]) -> pa.Table:
    """Return one table of parts that came from ``select``."""
    names = dict.fromkeys(name for part in parts for name in part.column_names)
    columns = {}
    offered = [{*part.column_names} for part in parts]
    for name in names:
        pieces = [
            _column(part, columns_of_part, name) for part, columns_of_part in zip(parts, offered)
        ]
        kind = _common_type([piece.type for piece in pieces])
        alike = (
            as_any_text(p) if kind == pa.string() else p.cast(kind, safe=False) for p in pieces
        )
        columns[name] = pa.chunked_array([c for piece in alike for c in piece.chunks], kind)
    return pa.table(columns)


def with_partition(rows: pa.Table, values: dict[str, str | None]) -> pa.Table:
    """Add the columns that folders such as ``day=7`` give."""
    columns = {name: pa.repeat(pa.scalar(v, pa.string()), len(rows)) for name, v in values.items()}
    return with_columns(rows, columns) if columns else rows
