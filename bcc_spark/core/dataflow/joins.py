"""Grouping, joining and connecting tables of 64-bit keys, in this process or on executors.

Each chunk is reduced before it travels, and each shard asks for a key once. So a key that very many
rows share overloads no task. ``NONE`` stands for no value.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import (
    components,
    distinct_sorted,
    encode,
    encode_pairs,
    find,
    min_by,
    sum_by,
)
from bcc_spark.core.dataflow.making import make_table
from bcc_spark.core.dataflow.plans import Plan, Posted, Run, Runner
from bcc_spark.core.dataflow.shard import Shard
from bcc_spark.core.dataflow.tables import ArrowTable, Table, parts_of, with_columns
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import NONE, Array

#: The columns of links, and of what ``connected`` returns.
FIRST, SECOND, NODE, COMPONENT = "first", "second", "node", "component"
_ROWS, _REFERENCE = "rows to join", "reference"


class _Question(NamedTuple):
    key: Array


class _Answer(NamedTuple):
    key: Array
    sources: Array  #: The other columns of the reference.


def column(rows: pa.Table, name: str) -> Array:
    """Read a column without nulls as an array."""
    return np.asarray(rows[name].to_numpy())


def _home(shard: Shard, keys: Array) -> Array:
    return shard.home(hash_longs(keys, 0))


def _send(name: str, field: str, shard: Shard, rows: pa.Table) -> None:
    shard.send_table(name, rows, to=_home(shard, column(rows, field)))


def posted(name: str, field: str, table: Table) -> list[Plan]:
    """Send a table under a name, so that all rows with one value of the field meet."""
    return [Posted(part, partial(_send, name, field)) for part in parts_of(table)]


def by_key(
    runner: Runner, table: Table, field: str, change: Callable[[pa.Table], pa.Table]
) -> Table:
    """Change a table, with all rows of one key in the same chunk."""
    if isinstance(table, ArrowTable):
        return ArrowTable(change(table.rows))
    schema = table.schema
    rows = posted(_ROWS, field, table)
    return make_table(
        runner, "group", lambda shard: change(shard.receive_table(_ROWS, schema)), *rows
    )


def reduced(
    runner: Runner, table: Table, field: str, combine: Callable[[pa.Table], pa.Table]
) -> Table:
    """Combine the rows of each key. ``combine`` must also take rows that it has made."""
    return by_key(
        runner, table if isinstance(table, ArrowTable) else table.map(combine), field, combine
    )


def _aggregated(aggregate: Callable[[Array, Array, int], Array], rows: pa.Table) -> pa.Table:
    keys, code = encode(column(rows, rows.column_names[0]))
    totals = (aggregate(code, column(rows, name), len(keys)) for name in rows.column_names[1:])
    return pa.table([keys, *totals], rows.column_names)


def least_of_each(runner: Runner, table: Table) -> Table:
    """Make one row for each key in the first column, with the least value of each other column."""
    return reduced(runner, table, table.schema.names[0], partial(_aggregated, min_by))


def sum_of_each(runner: Runner, table: Table) -> Table:
    """Make one row for each key in the first column, with the sum of each other column."""
    return reduced(runner, table, table.schema.names[0], partial(_aggregated, sum_by))


def _values_of(reference: pa.Table, keys: Array) -> Array:
    row = find(column(reference, reference.column_names[0]), keys)
    values = np.empty((len(keys), reference.num_columns - 1), np.int64, order="F")
    for at, name in enumerate(reference.column_names[1:]):
        values[:, at] = np.append(column(reference, name), NONE)[row]
    return values


def _keys_in(rows: pa.Table, fields: Sequence[str]) -> Array:
    return np.concatenate([column(rows, field) for field in fields])


def _with_values(
    rows: pa.Table, fields: Sequence[str], names: Sequence[str], values: Array
) -> pa.Table:
    for field, of_field in zip(fields, np.split(values, len(fields))):
        prefix = f"{field} " if len(fields) > 1 else ""
        rows = with_columns(rows, {prefix + name: of_field[:, at] for at, name in enumerate(names)})
    return rows


def _ask(schema: pa.Schema, fields: Sequence[str], shard: Shard) -> None:
    shard.forward(_ROWS)
    keys, code = encode(_keys_in(shard.receive_table(_ROWS, schema), fields))
    shard.ask(_Question(keys), to=_home(shard, keys), asker=code)


def _answer(schema: pa.Schema, shard: Shard) -> None:
    shard.forward(_ROWS)
    keys = shard.receive(_Question).key
    shard.reply(_Question, _Answer(keys, _values_of(shard.receive_table(_REFERENCE, schema), keys)))


def _answered(
    schema: pa.Schema, fields: Sequence[str], names: Sequence[str], shard: Shard
) -> pa.Table:
    values = shard.answers(_Answer, len(names)).sources
    return _with_values(shard.receive_table(_ROWS, schema), fields, names, values)


def looked_up(runner: Runner, table: Table, reference: Table, *fields: str) -> Table:
    """Add to each row what the reference has for the key in each of these fields.

    The reference has each key once, in its first column. With several fields, the name of a new
    column begins with its field's and a space. The table's first column must spread its rows.
    """
    key, *names = reference.schema.names
    if isinstance(table, ArrowTable) and isinstance(reference, ArrowTable):
        values = _values_of(reference.rows, _keys_in(table.rows, fields))
        return ArrowTable(_with_values(table.rows, fields, names, values))
    schema = table.schema
    asked = Run(partial(_ask, schema, fields), *posted(_ROWS, schema.names[0], table))
    answered = Run(partial(_answer, reference.schema), asked, *posted(_REFERENCE, key, reference))
    return make_table(runner, "join", partial(_answered, schema, fields, names), answered)


def _request(schema: pa.Schema, fields: Sequence[str], shard: Shard) -> None:
    shard.forward(_ROWS)
    keys = distinct_sorted(_keys_in(shard.receive_table(_ROWS, schema), fields))
    shard.send(_Question(keys), to=_home(shard, keys))


def _supply(schema: pa.Schema, shard: Shard) -> None:
    shard.forward(_ROWS)
    reference = shard.receive_table(_REFERENCE, schema)
    row = find(column(reference, schema.names[0]), shard.receive(_Question).key)
    askers = shard.senders(_Question)[row >= 0]
    shard.send_table(_REFERENCE, reference.take(row[row >= 0]), to=askers)


def with_referenced(
    runner: Runner,
    table: Table,
    reference: Table,
    fields: Sequence[str],
    combine: Callable[[pa.Table, pa.Table], pa.Table],
) -> Table:
    """Combine each chunk of a table with the rows of a reference that these fields name.

    The first columns are as for ``looked_up``, but the reference's others may have any type.
    """
    if isinstance(table, ArrowTable) and isinstance(reference, ArrowTable):
        return ArrowTable(combine(table.rows, reference.rows))
    ours, theirs = table.schema, reference.schema
    asked = Run(partial(_request, ours, fields), *posted(_ROWS, ours.names[0], table))
    supplied = Run(partial(_supply, theirs), asked, *posted(_REFERENCE, theirs.names[0], reference))

    def combined(shard: Shard) -> pa.Table:
        return combine(shard.receive_table(_ROWS, ours), shard.receive_table(_REFERENCE, theirs))

    return make_table(runner, "join rows", combined, supplied)


def _components(links: pa.Table) -> pa.Table:
    nodes, code = encode(_keys_in(links, (FIRST, SECOND)))
    root = components(len(nodes), *np.split(code, 2))
    return pa.table({NODE: nodes, COMPONENT: nodes[root]})


def _offers(salt: int, links: pa.Table) -> pa.Table:
    """Let each link offer both its ends the new name of the one that comes first by chance."""
    ends = _keys_in(links, (FIRST, SECOND))
    first_name = hash_longs(ends, salt).reshape(2, -1).min(axis=0)
    return pa.table({NODE: ends, "name": np.tile(first_name, 2)})


def _between_names(links: pa.Table) -> pa.Table:
    first, second = np.sort([column(links, f"{end} name") for end in (FIRST, SECOND)], axis=0)
    rows = encode_pairs(first, second)[0]
    rows = rows[first[rows] != second[rows]]
    return pa.table({FIRST: first[rows], SECOND: second[rows]})


def _final_name(rows: pa.Table) -> pa.Table:
    component = column(rows, COMPONENT)
    final = np.where(component == NONE, column(rows, "name"), component)
    return pa.table({NODE: rows[NODE], COMPONENT: final})


def connected(runner: Runner, links: Table, most: int, salt: int = 1) -> Table:
    """Give each node of some links a number that only its connected component has.

    While the links are more than ``most``, each node takes the name of the first among itself and
    its neighbours in a random order, which ends a good share of them.
    """
    if isinstance(links, ArrowTable) or links.count() <= most:
        return ArrowTable(_components(links.load()))
    names = least_of_each(runner, links.map(partial(_offers, salt)))
    contracted = looked_up(runner, links, names, FIRST, SECOND).map(_between_names)
    of_names = connected(runner, contracted, most, salt + 1)
    return looked_up(runner, names, of_names, "name").map(_final_name)


def where(table: Table, is_wanted: Callable[[pa.Table], Array]) -> Table:
    """Keep the rows that a mask chooses."""
    return table.map(lambda rows: rows.filter(is_wanted(rows)))


def selected(table: Table, *names: str) -> Table:
    """Keep these columns, in this order."""
    return table.map(lambda rows: rows.select([*names]))
