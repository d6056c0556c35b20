"""Kept rows and new rows, brought to the same columns and types."""

from dataclasses import replace
from functools import partial

import pyarrow as pa

from bcc_spark.core.errors import InputError, listing, quote
from bcc_spark.problem import ids
from bcc_spark.problem.casting import fits, in_types, is_list, text_type
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import distinct_names, is_passthrough


def _passthrough_fields(raw: InputTable) -> dict[str, str]:
    """Map the columns that only come along to their fields.

    Names match in any case, unless two differ only so.
    """
    columns = {field: name for field, name in raw.names.items() if is_passthrough(field)}
    return dict(zip(distinct_names([*columns.values()]), columns))


def has_same_columns(kept: InputTable, new: InputTable) -> bool:
    return _passthrough_fields(kept).keys() == _passthrough_fields(new).keys()


def in_fields_of(kept: InputTable, new: InputTable) -> InputTable:
    """Put the columns of new rows into the order of the kept ones."""
    old = _passthrough_fields(kept)
    given = _passthrough_fields(new)
    fields = kept.table.schema.names
    moved = {old[name]: given[name] for name in old}
    sources = [moved.get(field, field) for field in fields]
    return InputTable(
        new.table.map(lambda rows: rows.select(sources).rename_columns(fields)), kept.names
    )


def _common_type(field: pa.Field, new: InputTable, where: str) -> pa.DataType:
    """Choose the type in which a column's kept and new values both fit."""
    kind = new.table.schema.field(field.name).type
    if kind == field.type or all(new.table.scan(partial(fits, field))):
        return field.type
    if field.type == pa.null() or field.name in ("score", "match"):
        return kind
    if all(
        is_list(either) and not pa.types.is_nested(either.value_type)
        for either in (kind, field.type)
    ):
        return pa.list_(pa.string())
    if pa.types.is_nested(kind) or pa.types.is_nested(field.type):
        raise InputError(
            f"column {quote(new.names[field.name])} of {where} has type {kind}, but the result has "
            f"kept it as {field.type}"
        )
    if kind in ids.BINARY and is_passthrough(field.name):
        raise InputError(
            f"column {quote(new.names[field.name])} of {where} holds bytes that are no "
            f"{field.type}, as which the result has kept it. Convert it first"
        )
    return text_type(kind, field.type)


def alike(
    kept: InputTable, news: list[InputTable], where: str
) -> tuple[InputTable, list[InputTable]]:
    """Bring kept and new rows to the kept types where all new values fit them, and else to text."""
    for new in news:
        if not has_same_columns(kept, new):
            old, given = (listing(_passthrough_fields(rows)) for rows in (kept, new))
            raise InputError(f"{where} must have the columns {old}, not {given}")
    news = [in_fields_of(kept, new) for new in news]
    schema = kept.table.schema
    for new in news:
        schema = pa.schema((field.name, _common_type(field, new, where)) for field in schema)

    def retyped(raw: InputTable) -> InputTable:
        is_right = raw.table.schema.types == schema.types
        return raw if is_right else replace(raw, table=raw.table.map(partial(in_types, schema)))

    return retyped(kept), [*map(retyped, news)]
