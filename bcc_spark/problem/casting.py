"""Bringing columns to one type. Ids of different types are the same if their text is.

Arrow has many ways to hold text, bytes and lists. The package works with one of each.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.problem import ids
from bcc_spark.problem.columns import is_passthrough
from bcc_spark.problem.ids import BINARY, TEXT

_PLAIN = {
    **dict.fromkeys((pa.large_string(), pa.string_view(), pa.null()), pa.string()),
    **dict.fromkeys((pa.large_binary(), pa.binary_view()), pa.binary()),
    pa.date64(): pa.date32(),
    pa.float16(): pa.float32(),
}
#: Text that a floating-point number would not give back: zeros or a plus before it, or many digits.
_NO_AMOUNT = r"^\s*(\+|-?0\d|-?\d{16})"


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, (pa.ListType, pa.LargeListType, pa.FixedSizeListType))


def _plain(kind: pa.DataType, keeps_dictionaries: bool) -> pa.DataType:
    """Return the one type that the package uses for this kind, at every level of a nested type."""
    if pa.types.is_dictionary(kind):
        values = _plain(kind.value_type, keeps_dictionaries)
        return pa.dictionary(kind.index_type, values) if keeps_dictionaries else values
    if is_list(kind):
        return pa.list_(_plain(kind.value_type, keeps_dictionaries))
    if pa.types.is_struct(kind):
        return pa.struct((field.name, _plain(field.type, keeps_dictionaries)) for field in kind)
    if pa.types.is_map(kind):
        return pa.map_(
            *(_plain(inner, keeps_dictionaries) for inner in (kind.key_type, kind.item_type))
        )
    return pa.binary() if pa.types.is_fixed_size_binary(kind) else _PLAIN.get(kind, kind)


def in_plain_type(values: pa.ChunkedArray) -> pa.ChunkedArray:
    # In two steps, since Arrow cannot unpack a dictionary of Polars' kind of text.
    for keeps_dictionaries in (True, False):
        values = values.cast(_plain(values.type, keeps_dictionaries))
    return values


def usable_ids(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Replace unusable ids by null.

    Floats that are not whole become null too, and are refused later.
    """
    if values.type in TEXT + BINARY and pc.min(pc.binary_length(values)).as_py() == 0:
        return pc.if_else(pc.equal(pc.binary_length(values), 0), None, values)
    if pa.types.is_floating(values.type):
        numbers = values.to_numpy()
        exact = np.abs(numbers) <= 2 ** (np.finfo(numbers.dtype).nmant + 1)
        is_whole = exact & (numbers == np.rint(numbers))
        whole = np.where(is_whole, numbers, 0).astype(np.int64)
        return pa.chunked_array([pa.array(whole, mask=~is_whole)])
    return values


def floats_as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Write floats as text.

    Whole ones become integers, which is what they were before an empty cell made them floats.
    """
    text = pc.coalesce(usable_ids(values).cast(pa.string()), values.cast(pa.string()))
    return pc.if_else(pc.is_nan(values), None, text)


def text_type(*kinds: pa.DataType) -> pa.DataType:
    """Return the type in which ids of these types are compared."""
    return pa.binary() if {*kinds} & {*ids.BINARY} else pa.string()


def converted(values: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """Cast values, by way of text where Arrow has no direct cast, or one that writes a value
    differently.
    """
    if values.type in ids.TEXT and kind not in ids.TEXT:
        values = pc.if_else(pc.equal(values, ""), None, values)
    if pa.types.is_floating(values.type) and kind in ids.TEXT:
        values = floats_as_text(values)
    if kind in ids.BINARY:
        values = ids.as_bytes(values)
    elif values.type in ids.BINARY or (
        pa.types.is_integer(values.type) and pa.types.is_decimal(kind)
    ):
        values = values.cast(pa.string())
    return values.cast(kind)


def as_id_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return converted(values, text_type(values.type))


def as_any_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cast any values to text, for a message."""
    try:
        return values.cast(pa.string())
    except pa.ArrowException:  # A list, say. It is then a bad value like any other.
        return pc.if_else(values.is_valid(), f"({values.type})", pa.scalar(None, pa.string()))


def in_types(schema: pa.Schema, rows: pa.Table) -> pa.Table:
    """Cast rows to the types of a schema. Columns that the schema lacks stay as they are."""
    unlike = (field for field in schema if rows[field.name].type != field.type)
    return with_columns(
        rows, {field.name: converted(rows[field.name], field.type) for field in unlike}
    )


def _keeps_its_text(values: pa.ChunkedArray, kind: pa.DataType) -> bool:
    """Tell whether values read the same after a cast to that type and back."""
    text = as_id_text(values)
    return bool(
        converted(converted(values, kind), text.type).fill_null("").equals(text.fill_null(""))
    )


def _family(kind: pa.DataType) -> str:
    """Name the family of a type. Types of one family hold the same kind of thing."""
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "moment"
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return "number" if is_number else re.sub(r"\W.*|\d+", "", str(kind))


def _loses_nothing(values: pa.ChunkedArray, kind: pa.DataType, is_id: bool) -> bool:
    """Tell whether values can take that type unharmed.

    ``01234`` is not 1234, in an id or a postcode. But an amount of ``1.50`` is 1.5.
    """
    cast = converted(values, kind)
    if is_list(kind) and is_list(values.type):
        return _loses_nothing(pc.list_flatten(values), kind.value_type, is_id)
    if pa.types.is_struct(kind) and pa.types.is_struct(values.type):
        return all(
            kind.get_field_index(inner.name) >= 0
            and _loses_nothing(inner_values, kind.field(inner.name).type, is_id)
            for inner, inner_values in zip(values.type, values.flatten())
        )
    if pa.types.is_nested(kind) or values.null_count == len(values):
        return True
    if is_id or (values.type in ids.TEXT and pa.types.is_integer(kind)):
        return _keeps_its_text(values, kind)
    are_typed = values.type not in ids.TEXT + ids.BINARY and kind not in ids.TEXT
    if are_typed and _family(values.type) != _family(kind):
        return False  # Arrow would make 20250101 a moment in 1970.
    if values.type not in ids.TEXT:
        return kind in ids.TEXT or pc.all(pc.equal(cast.cast(values.type), values)).as_py()
    is_amount = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return not (is_amount and pc.any(pc.match_substring_regex(values, _NO_AMOUNT)).as_py())


def fits(field: pa.Field, rows: pa.Table) -> bool:
    """Tell whether that field of the rows can take this type, and keep all its values."""
    values = rows[field.name]
    is_id = not is_passthrough(field.name) and field.name != "score"
    try:
        return values.type == field.type or _loses_nothing(values, field.type, is_id)
    except pa.ArrowException:
        return False
