"""A log beside the table of its nodes: ``--links`` with ``--records``.

The table has the fields, and the log the links. The result has the table's rows, and keeps the log.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import encode, min_by, sum_by
from bcc_spark.core.dataflow.joins import NODE, column, looked_up, reduced, where
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import Table, gather, joined, parts_of, with_columns
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.jit import NONE, Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.tables import as_named, node_keys
from bcc_spark.problem import ids
from bcc_spark.problem.casting import converted, in_types, text_type
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import Names, has, is_passthrough, locate, passthrough
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.records import Records

#: Of the ids of a log: how many rows have each.
ROWS = "rows"


def only_links(log: InputTable, links: Sequence[str]) -> InputTable:
    """Keep the ids of a log, and these columns."""
    columns = [name for field, name in log.names.items() if is_passthrough(field)]
    wanted = [locate(columns, name) for name in links]
    names = {"id": log.names["id"]} | passthrough(wanted)
    given = log.names

    def chosen(rows: pa.Table) -> pa.Table:
        return pa.table([rows["id"], *as_named(given, rows).select(wanted).columns], [*names])

    return replace(log, table=log.table.map(chosen), names=names)


def _keyed(rows: pa.Table) -> pa.Table:
    key = node_keys(1).of_rows(0, rows)
    return pa.table({NODE: key, "id": rows["id"], ROWS: np.ones(len(rows), np.int64)})


def _counted(rows: pa.Table) -> pa.Table:
    keys, code = encode(column(rows, NODE))
    first = min_by(code, np.arange(len(rows)), len(keys))
    return with_columns(rows.take(first), {ROWS: sum_by(code, column(rows, ROWS), len(keys))})


def distinct_ids(runner: Runner, rows: Table) -> Table:
    """List each id once: its ``NODE`` key, the ``id``, and its number of ``ROWS``."""
    return reduced(runner, rows.map(_keyed), NODE, _counted)


def _blank(schema: pa.Schema, id_field: str | None, nodes: pa.Table) -> pa.Table:
    """Make rows that have only an id. ``id_field`` is where that comes along as a column."""
    columns = {field.name: pa.nulls(len(nodes), field.type) for field in schema}
    for name in filter(None, ("id", id_field)):
        columns[name] = converted(nodes["id"], schema.field(name).type)
    return pa.table(columns)


def _id_field(records: InputTable) -> str:
    columns = {name: field for field, name in records.names.items() if is_passthrough(field)}
    return columns[records.names["id"]]


def _with_one_type(records: InputTable, log: InputTable) -> tuple[InputTable, InputTable]:
    kinds = [table.table.schema.field("id").type for table in (records, log)]
    is_alike = kinds[0] == kinds[1] == records.table.schema.field(_id_field(records)).type
    if is_alike:
        return records, log
    kind = pa.int64() if all(map(pa.types.is_signed_integer, kinds)) else text_type(*kinds)
    of_records = pa.schema({"id": kind, _id_field(records): kind})
    return (
        replace(records, table=records.table.map(partial(in_types, of_records))),
        replace(log, table=log.table.map(partial(in_types, pa.schema({"id": kind})))),
    )


def completed(
    engine: Engine, records: InputTable, log: InputTable, warnings: list[str]
) -> tuple[InputTable, InputTable]:
    """Give the ids of both one type, and a blank record to each id that only the log has."""
    for field, name in log.names.items():
        if is_passthrough(field) and has([*records.names.values()], name):
            raise InputError(f"--records has a column {quote(name)}, as the log does; rename one")
    records, log = _with_one_type(records, log)
    with closing(engine.runner([*parts_of(records.table), *parts_of(log.table)])) as runner:
        used = distinct_ids(runner, log.table)
        known = distinct_ids(runner, records.table).map(lambda rows: rows.select([NODE, ROWS]))
        lacking = where(
            looked_up(runner, used, known, NODE), lambda rows: column(rows, ROWS) == NONE
        )
    if not (count := lacking.count()):
        return records, log
    example = min(map(ids.as_text, gather(lacking, lambda rows: rows[:1])["id"].to_pylist()))
    fault = f"{count:,} ids of the log, such as {quote(example)}, are not in --records"
    if count == used.count():
        raise InputError(f"{fault}, and none is. Check its column {quote(records.names['id'])}")
    warnings.append(f"{fault}. They get records with empty fields")
    blanks = lacking.map(partial(_blank, records.table.schema, _id_field(records)))
    return replace(records, table=engine.united(parts_of(joined([records.table, blanks])))), log


def with_all_nodes(engine: Engine, log: InputTable, records: InputTable) -> InputTable:
    """Add to a log a row without links for each record, so that both have the same nodes."""
    unlinked = records.table.map(partial(_blank, log.table.schema, None))
    return replace(log, table=engine.united([*parts_of(log.table), *parts_of(unlinked)]))


def _after(records: Names, log: Names) -> Names:
    """Give each pass-through field of a log the field that it has after those of the records."""
    before = sum(map(is_passthrough, records))
    return {field: f"_{before + at}" for at, field in enumerate(filter(is_passthrough, log))}


def stacked(rows: pa.Table, names: Names, links: pa.Table, log: Names) -> tuple[pa.Table, Names]:
    """Put rows of a log below rows of records, as one table with the columns of both."""
    moved = _after(names, log)
    links = pa.table({"id": links["id"], **{new: links[old] for old, new in moved.items()}})
    if links["id"].type != rows["id"].type:  # A result in CSV has its ids as text.
        links = with_columns(links, {"id": converted(links["id"], rows["id"].type)})
    both = pa.concat_tables([rows, links], promote_options="default")
    return both, names | {new: log[old] for old, new in moved.items()}


def rows_of(
    records: Records, log: InputTable | None, keys: Keys, wanted: Array
) -> tuple[pa.Table, Names]:
    """Fetch all that was matched of the nodes with these keys, and the names of its columns."""
    choose = partial(keys.touching, wanted, records.side)
    rows = gather(records.table, choose)
    if log is None:
        return rows, records.names
    return stacked(rows, records.names, gather(log.table, choose), log.names)
