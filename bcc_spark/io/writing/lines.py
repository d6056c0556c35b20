"""Rows as lines of CSV or JSON, for the driver and for executors alike."""

import json
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.problem.columns import FORMULA, NUMBER
from bcc_spark.problem.ids import BINARY, TEXT


def _is_formula(values: pa.ChunkedArray) -> pa.ChunkedArray:
    is_number = pc.match_substring_regex(values, NUMBER)
    return pc.and_not(pc.match_substring_regex(values, f"^{FORMULA}"), is_number)


def count_formulas(rows: pa.Table) -> int:
    """Count the values that a spreadsheet would run."""
    return sum(pc.sum(_is_formula(c)).as_py() or 0 for c in rows.columns if c.type in TEXT)


def is_ascii(rows: pa.Table) -> bool:
    """Tell whether all text in these rows is ASCII."""
    texts = (as_text(c) for c in rows.columns if c.type in TEXT or pa.types.is_nested(c.type))
    return all(pc.all(pc.string_is_ascii(text), min_count=0).as_py() for text in texts)


def joined(*parts: object, between: str = "") -> pa.ChunkedArray:
    """Concatenate columns and texts, row by row."""
    large = (
        pa.scalar(p, pa.large_string()) if isinstance(p, str) else p for p in (*parts, between)
    )
    return pc.binary_join_element_wise(*large)


def has_text(kind: pa.DataType) -> bool:
    """Tell whether CSV and JSON can hold such values. A list or a struct is written as JSON."""
    if pa.types.is_list(kind) or pa.types.is_struct(kind):
        return all(has_text(kind.field(at).type) for at in range(kind.num_fields))
    return not (pa.types.is_nested(kind) or kind in BINARY)


def _nested_json(values: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_struct(values.type):
        text = json_lines(pa.table(values.flatten(), [field.name for field in values.type]))
    else:
        ends = np.append(0, pc.list_value_length(values).fill_null(0).to_numpy().cumsum())
        items = pa.LargeListArray.from_arrays(
            ends, _json_value(pc.list_flatten(values)).combine_chunks()
        )
        text = joined("[", pc.binary_join(items, pa.scalar(",", pa.large_string())), "]")
    return pc.if_else(values.is_valid(), text, None)


def as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Write each value as text. A list or a struct becomes JSON."""
    if pa.types.is_nested(values.type):
        return _nested_json(values)
    text = values.cast(pa.large_string())
    # Readers guess a column's type, so a whole double keeps its point.
    is_double = pa.types.is_floating(values.type)
    return pc.replace_substring_regex(text, r"^-?\d+$", r"\0.0") if is_double else text


def _csv_value(values: pa.ChunkedArray, is_exact: bool) -> pa.ChunkedArray:
    text = as_text(values).fill_null("")
    if values.type in TEXT and not is_exact:
        text = pc.if_else(_is_formula(text), joined("'", text), text)
    return joined('"', pc.replace_substring(text, '"', '""'), '"')


def csv_lines(rows: pa.Table, is_exact: bool) -> pa.ChunkedArray:
    """Write rows by RFC 4180. Every value is quoted, so that spaces around an id are part of it."""
    return joined(*(_csv_value(column, is_exact) for column in rows.columns), between=",")


def csv_header(names: list[str], is_exact: bool) -> str:
    """Write the names of the columns as a line of CSV."""
    return ",".join(_csv_value(pa.chunked_array([names], pa.string()), is_exact).to_pylist())


def _json_value(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Write each value of a column as JSON."""
    text = as_text(values)
    kind = values.type
    if pa.types.is_floating(kind):
        return pc.if_else(pc.is_finite(values), text, None).fill_null("null")
    if (
        pa.types.is_integer(kind)
        or pa.types.is_decimal(kind)
        or pa.types.is_nested(kind)
        or kind == pa.bool_()
    ):
        return text.fill_null("null")
    special = ["\\", '"']
    if pc.any(pc.match_substring_regex(text, r"[\x00-\x1f]")).as_py():
        special += map(chr, range(32))
    text = reduce(lambda t, c: pc.replace_substring(t, c, json.dumps(c)[1:-1]), special, text)
    return joined('"', text, '"').fill_null("null")


def json_lines(rows: pa.Table) -> pa.ChunkedArray:
    """Write each row as a JSON object."""
    keys = (f"{json.dumps(name, ensure_ascii=False)}:" for name in rows.column_names)
    members = (joined(key, _json_value(column)) for key, column in zip(keys, rows.columns))
    return joined("{", joined(*members, between=","), "}")


def as_bytes(lines: pa.ChunkedArray) -> bytes:
    """Join lines into the bytes of a file."""
    ended = joined(lines, "\n").combine_chunks()
    return bytes(ended.buffers()[2] or b"")[: pc.sum(pc.binary_length(ended)).as_py() or 0]
