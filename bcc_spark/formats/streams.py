"""Any table that offers the Arrow stream interface: Arrow's own, Polars', DuckDB's and others."""

from typing import Any

import pyarrow as pa

from bcc_spark.errors import InputError
from bcc_spark.formats.columns import select, united
from bcc_spark.problem.checks import Raw
from bcc_spark.problem.requests import Request
from bcc_spark.problem.tables import ArrowTable


def read_stream(given: Any, request: Request) -> Raw:
    if not hasattr(given, "__arrow_c_stream__"):
        kind = f"{type(given).__module__.partition('.')[0]}.{type(given).__name__}"
        advice = "; call its collect() first" if kind == "polars.LazyFrame" else ""
        raise InputError(
            f"expected a path, or a table of pandas, Polars, DuckDB or Arrow, not a {kind}{advice}"
        )
    with pa.RecordBatchReader.from_stream(given) as reader:
        names = request.among(offered := reader.schema.names)
        parts = [select(reader.schema.empty_table(), names, is_signed=False)]
        parts += (select(pa.table(batch), names, is_signed=False) for batch in reader)
    return Raw(ArrowTable(united(parts)), names, offered)
