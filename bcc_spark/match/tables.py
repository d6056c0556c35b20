"""The tables to match, as nodes with values."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.hashing import SPARK_SEED, hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.match.kernel.bags import Bags
from bcc_spark.match.plan import Columns, Plan
from bcc_spark.match.records import (
    GROUP,
    KEY,
    NODE,
    RECORD,
    SIDE,
    Distinct,
    as_binary,
    links_column,
    text_column,
)
from bcc_spark.match.spelling import Calendar, calendar_of
from bcc_spark.match.values import Cells, distinct_values, field_of, filled, links_of
from bcc_spark.problem import ids
from bcc_spark.problem.casting import is_list
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import SIDES, Names, is_passthrough
from bcc_spark.problem.keys import Keys

_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)


#: The calendar of a whole column, by its side and its name.
Calendars = Callable[[int, str], Calendar]


class Sides(NamedTuple):
    """One table, or two; or all rows of some of their nodes. Nodes are numbered through both."""

    rows: Sequence[pa.Table]  #: With the columns as their user calls them.
    ids: list[pa.Table]  #: The distinct nodes of each.
    node: list[Array]  #: For each row.
    calendars: Calendars | None = None  #: None for whole tables.

    @classmethod
    def of(
        cls, rows: Sequence[pa.Table], names: Sequence[Names], calendars: Calendars | None = None
    ) -> "Sides":
        """From rows with the field ``id``, and pass-through fields that have these names."""
        nodes, codes = zip(*(ids.distinct([each.select(["id"])]) for each in rows))
        nodes = tuple(each.cast(own.select(["id"]).schema) for each, own in zip(nodes, rows))
        numbers = [code + first for (code,), first in zip(codes, (0, len(nodes[0])))]
        return cls([*map(as_named, names, rows)], [*nodes], numbers, calendars)

    def keys(self) -> Array:
        keys = node_keys(len(self.ids))
        return np.concatenate([keys.natural(*each) for each in enumerate(self.ids)])

    def cells(self, columns: list[list[str]]) -> list[Cells]:
        return [
            Cells(node, rows[name], self.calendars and partial(self.calendars, side, name))
            for side, (rows, node, names) in enumerate(zip(self.rows, self.node, columns))
            for name in names
        ]


def node_keys(sides: int) -> Keys:
    """Matching does not depend on the seed."""
    return Keys(0, one_table=sides == 1)


def as_named(names: Names, rows: pa.Table) -> pa.Table:
    """The pass-through fields, under their names."""
    fields = [*filter(is_passthrough, rows.column_names)]
    return rows.select(fields).rename_columns([names[each] for each in fields])


def used_columns(records: InputTable, plan: Plan, side: int) -> InputTable:
    """One table with only its ids and the columns that the plan compares."""
    used = plan.columns(side)
    names = {field: name for field, name in records.names.items() if field == "id" or name in used}
    return InputTable(records.table.map(methodcaller("select", [*names])), names)


def calendar_in(values: pa.ChunkedArray) -> Calendar:
    return calendar_of(distinct_values(filled([Cells(np.arange(len(values)), values)])[1])[0])


def scanning(tables: Sequence[Table], names: Sequence[Names]) -> Calendars:
    """A column is scanned only if one of its dates needs that."""

    @cache
    def calendar(side: int, name: str) -> Calendar:
        own = names[side]
        found = tables[side].scan(lambda rows: calendar_in(as_named(own, rows)[name]))
        return Calendar.united(found)

    return calendar


def _row_hashes(name: str, values: pa.ChunkedArray) -> Array:
    """An empty value counts for nothing, however the input writes it."""
    row, text = filled([Cells(np.arange(len(values)), values)])
    seed = ids.hash_text(pa.chunked_array([[name]]), SPARK_SEED)[0]
    hashes, is_empty = np.zeros(len(values), np.int64), ids.position_in(text, [b""]) == 0
    np.add.at(hashes, row, ids.hash_text(text, seed) * ~is_empty)
    return hashes


def content_hashes(rows: pa.Table) -> Array:
    """Of each row's values, whatever the order of the columns."""
    hashes = np.zeros(len(rows), np.int64)
    for name, values in zip(rows.column_names, rows.columns):
        if not pa.types.is_nested(values.type.value_type if is_list(values.type) else values.type):
            hashes += _row_hashes(name, values)
    return hash_longs(hashes, SPARK_SEED)


def times_as_arrow_writes_them(rows: pa.Table) -> pa.Table:
    """The rows with each timestamp as text that has all the digits of its unit, and its zone."""
    times = [field.name for field in rows.schema if pa.types.is_timestamp(field.type)]
    return with_columns(rows, {name: rows[name].cast(pa.string()) for name in times})


def content_ids(rows: pa.Table) -> pa.ChunkedArray:
    """For rows without ids."""
    digits = _HEX[content_hashes(rows)[:, None] >> 4 * np.arange(16) & 15]
    # With a letter before it, no spreadsheet takes it for a number.
    text = np.insert(digits, 0, ord("r"), axis=1).view("S17").ravel()
    return pa.chunked_array([pa.array(text, pa.binary()).cast(pa.string())])


def _groups(sides: Sides, within: Columns) -> Array:
    groups = np.zeros(sum(map(len, sides.ids)), np.int64)
    for name, columns in within.items():
        for node, values, _ in sides.cells(columns):
            own, hashes = np.zeros_like(groups), _row_hashes(name, values)
            own[node] = hashes
            if len(torn := node[own[node] != hashes]):
                known = [id for each in sides.ids for id in each["id"].to_pylist()]
                first = min(ids.as_text(known[at]) for at in torn)
                raise InputError(
                    f"the rows of the id {quote(first)} differ in {quote(name)}, but are one node; "
                    "give each an id of its own"
                )
            groups += own
    return groups


def _link_hashes(links: Bags) -> Array:
    return np.diff(np.append(0, hash_longs(links.token, SPARK_SEED).cumsum())[links.start])


def _id_columns(sides: Sides) -> dict[str, pa.ChunkedArray]:
    """Two sides may have ids of two types, so each has a column, which is null for the other."""
    named = (each.rename_columns([side]) for side, each in zip(SIDES, sides.ids))
    both = pa.concat_tables(named, promote_options="default")
    return dict(zip(both.column_names, both.columns))


def records_of(sides: Sides, plan: Plan, cores: Cores) -> Distinct:
    count = sum(sizes := [*map(len, sides.ids)])
    fields = cores.map(lambda own: field_of(sides.cells(own), count), plan.fields.values())
    links = [links_of(name, sides.cells(own), count) for name, own in plan.links.items()]
    columns = (
        {SIDE: np.repeat(np.arange(len(sizes), dtype=np.int8), sizes)} if len(sizes) > 1 else {}
    )
    columns |= {GROUP: _groups(sides, plan.within)} if plan.within else {}
    key = sum(columns.values(), np.zeros(count, np.int64))
    for hashes in (*(each.hashes() for each in fields), *map(_link_hashes, links)):
        key = hash_longs(hashes + key, SPARK_SEED)
    columns |= {text_column(at): each.of_nodes() for at, each in enumerate(fields)}
    columns |= {links_column(at): as_binary(own.token, own.start) for at, own in enumerate(links)}
    members = pa.table({RECORD: key, NODE: sides.keys(), **_id_columns(sides)})
    return Distinct(pa.table({KEY: key, **columns}), members).united()
