"""Reading one table that is to be matched, so that each of its rows has an id."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.core.options import Options
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.tables import as_named, content_ids
from bcc_spark.problem.checks import InputTable, ValidRows
from bcc_spark.problem.columns import Names, has, is_passthrough, passthrough
from bcc_spark.problem.requests import Request
from bcc_spark.run.assembly import as_records

#: Gives the good rows of an input, and skips or refuses the others.
Check = Callable[[InputTable], ValidRows]
_MADE_ID = "row_id"


def _with_made_ids(names: Names, fields: Sequence[str], rows: pa.Table) -> pa.Table:
    named = as_named(names, rows)
    made = content_ids(named)
    return with_columns(pa.table([made, *named.columns], fields), {"id": made})


def _with_ids(records: InputTable) -> InputTable:
    """Give rows ids, as their first column. So the result and the answers can name a row."""
    columns = as_named(records.names, records.table.schema.empty_table()).column_names
    name = _MADE_ID
    while has(columns, name):
        name += "_"
    names = passthrough([name, *columns])
    table = records.table.map(partial(_with_made_ids, records.names, [*names]))
    return replace(records, table=table, names={"id": name} | names)


def read_records(
    engine: Engine, given: Any, request: Request, options: Options, check: Check
) -> InputTable:
    """Read the good rows of one table, each with an id."""
    raw = engine.read(given, request)
    if not raw.offered and not raw.table.count():
        raise InputError(
            f"{raw.facts.get('path', 'the table')} is empty: it has no header and no rows"
        )
    names = {
        field: name for field, name in raw.names.items() if field == "id" or is_passthrough(field)
    }
    good = check(as_records(replace(raw, names=names), options))
    records = InputTable(good.table, good.names, raw.offered, raw.facts)
    if "id" in records.names:
        return records
    made = _with_ids(records)
    return replace(made, table=engine.staged(made.table))
