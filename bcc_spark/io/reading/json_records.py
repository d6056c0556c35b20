"""JSON: one record on each line, or one array of records.

Python's reader finds the columns and their types. Arrow's then reads all lines that fit those.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.json

from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.errors import InputError
from bcc_spark.io.files.listing import FileList
from bcc_spark.io.files.paths import Entry
from bcc_spark.io.reading.budget import ReadBudget
from bcc_spark.io.reading.columns import select, united, with_partition
from bcc_spark.io.reading.text import INVALID, Head, blocks, first_bytes, open_bytes, reading
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import PROBLEM, ROW
from bcc_spark.problem.limits import MOST_LEVELS, check_width, too_deep
from bcc_spark.problem.requests import Request

MALFORMED = "malformed JSON"
#: A table that we wrote may have so many more columns than an input.
_ADDED_COLUMNS = 10


def head_of(file: Entry, encoding: str | None) -> tuple[Head, bool]:
    """Read a file's head, and tell whether it is one document over many lines."""
    head = Head.of(first_bytes(file), encoding, file.path)
    if re.match(r'\s*\{\s*"[^"]*":\s*\{\s*"\d+":', head.text):
        raise InputError(
            f"{file.path} holds columns, not records; in pandas, write it with "
            'to_json(orient="records")'
        )
    return head, bool(re.match(r"\s*(\[|\{\s*\n)", head.text))


def _array(values: list[Any], level: int = -1) -> pa.Array:
    """Make one column. Values of several kinds, or numbers above 64 bits, become their text."""
    kinds = {*map(type, values)} - {type(None)}
    if level >= MOST_LEVELS and kinds & {dict, list}:
        raise too_deep("the input")
    is_null = pa.array([value is None for value in values], pa.bool_())
    if kinds == {dict} and (keys := dict.fromkeys(key for value in values for key in value or ())):
        check_width(len(keys) - _ADDED_COLUMNS)
        fields = [_array([(value or {}).get(key) for value in values], level + 1) for key in keys]
        return pa.StructArray.from_arrays(fields, [*keys], mask=is_null)
    if kinds == {list}:
        ends = pa.array([0, *accumulate(len(value or ()) for value in values)], pa.int32())
        items = _array([item for value in values for item in value or ()], level + 1)
        return pa.ListArray.from_arrays(ends, items, mask=is_null)
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        return pa.array(values)
    texts = (v if v is None or isinstance(v, str) else json.dumps(v) for v in values)
    return pa.array([text and text.encode(errors="replace") for text in texts], pa.string())


def _table(records: list[Any]) -> pa.Table:
    return pa.Table.from_struct_array(_array(records)) if any(records) else pa.table({})


def _record(line: str) -> dict[str, Any]:
    with suppress(ValueError):
        record = json.loads(line)
        if isinstance(record, dict) and INVALID not in line:
            return record
    return {PROBLEM: MALFORMED, ROW: line}


def _tables(file: Entry, encoding: str | None, budget: ReadBudget) -> Iterator[pa.Table]:
    """Read one file, a block of lines at a time."""
    head, is_document = head_of(file, encoding)
    if is_document:
        budget.expect(size=file.size)
        document = json.loads(open_bytes(file).read().decode(head.encoding).lstrip("\ufeff"))
        records = document if isinstance(document, list) else [document]
        if not all(isinstance(record, dict) for record in records):
            raise ValueError("its array holds values that are no records")
        yield _table(records)
        return
    types: dict[str, pa.DataType] = {}
    for text in blocks(open_bytes(file), head.encoding, file.path):
        known = pyarrow.json.ParseOptions(
            explicit_schema=pa.schema(types), unexpected_field_behavior="error"
        )
        rows = None
        with suppress(pa.ArrowException):
            if types and INVALID not in text:
                rows = pyarrow.json.read_json(pa.BufferReader(text.encode()), parse_options=known)
        if rows is None:
            rows = _table([_record(line) for line in re.split("[\r\n]", text) if line.strip()])
            types |= {
                c.name: c.type for c in rows.schema if c.type != pa.null() or c.name not in types
            }
        yield rows


def read(
    listing: FileList, request: Request, encoding: str | None, budget: ReadBudget
) -> InputTable:
    """Read JSON files. The columns are in the order in which their keys first appear."""
    parts = []
    partitions = listing.partitions()
    offered = dict.fromkeys(request.names if request.is_ours else ())
    names = None
    for file in listing.filled:
        try:
            with reading(file.path, ValueError):
                for rows in _tables(file, encoding, budget):
                    rows = with_partition(rows, partitions.get(file.path.uri, {}))
                    offered |= dict.fromkeys(
                        n for n in rows.column_names if n not in (PROBLEM, ROW)
                    )
                    request.check_width(len(offered))
                    with suppress(InputError):  # A key may first appear in a later block.
                        if not (names or request.passes_all_through):
                            names = request.among([*offered])
                    parts.append((budget.take(select(rows, names) if names else rows), bool(names)))
        except RecursionError:
            raise too_deep(str(file.path)) from None
    if not offered:
        raise InputError(f"{listing.roots[0].path} has no line that is a JSON object")
    names = request.among([*offered])
    chosen = [rows if is_selected else select(rows, names) for rows, is_selected in parts]
    rows = united(chosen or [select(pa.table({}), names)])
    return InputTable(ArrowTable(rows), names, [*offered])
