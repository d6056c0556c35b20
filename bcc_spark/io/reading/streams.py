"""Any table that offers the Arrow stream interface: Arrow's own, Polars', DuckDB's and others."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.errors import InputError
from bcc_spark.io.reading.columns import no_rows, select, united
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.limits import is_about_depth, too_deep
from bcc_spark.problem.requests import Request

#: A reader that has been read looks just like one that never had rows.
_used_up: WeakSet[Any] = WeakSet()
_REMEDY = "A reader gives its rows only once; make a new one, or give a table (read_all)"
_EMPTY = "the table has no rows; if it comes from an Arrow reader, that may have been read before"


def is_reader(given: object) -> bool:
    """Tell whether it is a stream that can be read only once."""
    return isinstance(given, pa.RecordBatchReader)


@contextmanager
def _opened(given: Any) -> Iterator[pa.RecordBatchReader]:
    if is_reader(given) and given in _used_up:
        raise InputError(f"an earlier call has read that Arrow reader. {_REMEDY}")
    try:
        reader = pa.RecordBatchReader.from_stream(given)
    except pa.ArrowInvalid as error:
        raise too_deep("the table") if is_about_depth(error) else error from None
    with reader:
        if is_reader(given):
            _used_up.add(given)
        yield reader


def as_table(reader: pa.RecordBatchReader) -> pa.Table:
    """Read all of a reader, for an input that a call may need more than once."""
    with _opened(reader) as opened:
        return opened.read_all()


def read_stream(given: Any, request: Request, replaces_a_result: bool = False) -> InputTable:
    """Read the requested columns, a batch at a time."""
    if not hasattr(given, "__arrow_c_stream__"):
        kind = f"{type(given).__module__.partition('.')[0]}.{type(given).__name__}"
        advice = "; call its collect() first" if kind == "polars.LazyFrame" else ""
        raise InputError(
            f"expected a path, or a table of pandas, Polars, DuckDB or Arrow, not a {kind}{advice}"
        )
    with _opened(given) as reader:
        offered = reader.schema.names
        names = request.among(offered)
        parts = [select(no_rows(reader.schema), names, is_signed=False)]
        parts += (select(pa.table(batch), names, is_signed=False) for batch in reader)
    rows = united(parts)
    if len(rows):
        return InputTable(ArrowTable(rows), names, offered)
    if is_reader(given) and replaces_a_result:
        raise InputError(f"that Arrow reader has no rows, so no result is replaced. {_REMEDY}")
    return InputTable(ArrowTable(rows), names, offered, warnings=[_EMPTY])
