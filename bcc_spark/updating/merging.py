"""Kept rows and new rows, brought to the same columns and types."""

from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.errors import InputError, listing, quote
from bcc_spark.problem import ids
from bcc_spark.problem.checks import Raw
from bcc_spark.problem.columns import is_carried, plain


def _cast(values: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    if values.type in ids.TEXT and kind not in ids.TEXT:
        values = pc.if_else(pc.equal(values, ""), None, values)
    if kind in ids.BINARY:
        values = ids.as_bytes(values)
    return values.cast(kind)


def _fits(field: pa.Field, rows: pa.Table) -> bool:
    """An id must keep its text: ``007`` is not 7."""
    try:
        cast = _cast(values := rows[field.name], field.type)
        if is_carried(field.name) or pa.types.is_nested(field.type):
            return True
        return bool(ids.as_bytes(cast).equals(ids.as_bytes(_cast(values, values.type))))
    except pa.ArrowException:
        return False


def _in_types(schema: pa.Schema, rows: pa.Table) -> pa.Table:
    return pa.table([_cast(rows[each.name], each.type) for each in schema], schema.names)


def _in_fields_of(kept: Raw, new: Raw, where: str) -> Raw:
    """Columns that only come along are matched by name."""
    old, own = (
        {plain(name): field for field, name in each.names.items() if is_carried(field)}
        for each in (kept, new)
    )
    if old.keys() != own.keys():
        raise InputError(f"{where} must have the columns {listing(old)}, not {listing(own)}")
    fields, moved = kept.table.schema.names, {old[name]: own[name] for name in old}
    sources = [moved.get(field, field) for field in fields]
    return Raw(new.table.map(lambda rows: rows.select(sources).rename_columns(fields)), kept.names)


def _common_type(field: pa.Field, new: Raw, where: str) -> pa.DataType:
    kind = new.table.schema.field(field.name).type
    if kind == field.type or all(new.table.scan(partial(_fits, field))):
        return field.type
    if field.type == pa.null() or field.name in ("score", "match"):
        return kind
    if pa.types.is_nested(kind) or pa.types.is_nested(field.type):
        raise InputError(
            f"column {quote(new.names[field.name])} of {where} has type {kind}, but the result has "
            f"kept it as {field.type}"
        )
    return pa.binary() if {kind, field.type} & {*ids.BINARY} else pa.string()


def alike(kept: Raw, news: list[Raw], where: str) -> tuple[Raw, list[Raw]]:
    """In the kept types where all new values fit them; else as text, as which ids are matched."""
    news, schema = [_in_fields_of(kept, each, where) for each in news], kept.table.schema
    for new in news:
        schema = pa.schema((field.name, _common_type(field, new, where)) for field in schema)

    def converted(raw: Raw) -> Raw:
        is_right = raw.table.schema.types == schema.types
        return raw if is_right else replace(raw, table=raw.table.map(partial(_in_types, schema)))

    return converted(kept), [*map(converted, news)]
