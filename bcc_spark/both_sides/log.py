"""A log whose two columns of ids are rewritten, each by the clusters of its side."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.joins import NODE, column, where, with_referenced
from bcc_spark.core.dataflow.tables import NamedTable, Table, parts_of, with_columns
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import ids, requests
from bcc_spark.problem.casting import as_id_text, converted, fits, text_type
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import CANONICAL_ID, SIDES, Names, is_passthrough, making_room

#: The fields with the ids as they were given. Those of ``SIDES`` have them as they are now.
GIVEN = tuple(f"given_{side}" for side in SIDES)
#: So many rewritten ids are sent to every task. More are joined to the log.
_MOST_SENT = 2_000_000
_SPREAD, _HAS_MOVED = "spread", "has_moved"


def key_of(values: pa.ChunkedArray) -> Array:
    """Hash ids by their text, so that their type does not matter."""
    return ids.hash_text(values, 0)


def _duplicates(nodes: pa.Table) -> pa.Table:
    """List the nodes that stand for another, each by its key and with that one's id."""
    key = key_of(nodes["id"])
    renamed = pa.table({NODE: key, "id": nodes[CANONICAL_ID]})
    return renamed.filter(key != key_of(nodes[CANONICAL_ID]))


def _rewritten(side: int, kind: pa.DataType, rows: pa.Table, duplicates: pa.Table) -> pa.Table:
    given = converted(rows[GIVEN[side]], kind)
    at = find(column(duplicates, NODE), key_of(given))
    canonical = converted(duplicates["id"], kind).take(pa.array(at, mask=at < 0))
    now = pc.coalesce(canonical, given)
    has_moved = key_of(now) != key_of(rows[SIDES[side]])
    return with_columns(rows, {SIDES[side]: now, _HAS_MOVED: has_moved})


def _with_keys(side: int, rows: pa.Table) -> pa.Table:
    keys = [key_of(rows[field]) for field in GIVEN]
    return with_columns(rows, {NODE: keys[side]}).add_column(0, _SPREAD, [hash_pairs(*keys)])


def _as_given(others: Sequence[str], rows: pa.Table) -> pa.Table:
    ends = {field: rows[side] for fields in (SIDES, GIVEN) for field, side in zip(fields, SIDES)}
    return pa.table(ends | {field: rows[field] for field in others})


@dataclass(frozen=True)
class Log:
    """The good rows of a log, with the fields ``SIDES`` and ``GIVEN`` and its other columns."""

    table: Table
    names: Names  #: For each field its column, in the order in which they are written.

    @classmethod
    def of(cls, table: Table, names: Names) -> "Log":
        """Take checked pairs, whose pass-through fields are all columns of the input."""
        side_of = {names[side]: side for side in SIDES}
        columns = {side_of.get(name, f): name for f, name in names.items() if is_passthrough(f)}
        columns |= {side: names[side] for side in SIDES}
        given = {field: f"given_{names[side]}" for field, side in zip(GIVEN, SIDES)}
        others = [*filter(is_passthrough, columns)]
        return cls(table.map(partial(_as_given, others)), making_room(columns, given))

    def only(self, side: int, is_wanted: Callable[[pa.ChunkedArray], Array]) -> "Log":
        """Keep the rows whose given id on that side is wanted."""
        return replace(self, table=where(self.table, lambda rows: is_wanted(rows[GIVEN[side]])))

    def of_side(self, side: int) -> InputTable:
        """Give the log as one side is matched by it: its own ids, and the other's as they are
        now.
        """
        id_column, link_column = (self.names[SIDES[at]] for at in (side, 1 - side))
        names = {"id": id_column, "_0": id_column, "_1": link_column}
        fields = [GIVEN[side], GIVEN[side], SIDES[1 - side]]
        table = self.table.map(lambda rows: pa.table([*map(rows.column, fields)], [*names]))
        return InputTable(table, names, [id_column, link_column])

    def named(self) -> NamedTable:
        fields = [*self.names]
        table = self.table.map(lambda rows: rows.select(fields))
        return NamedTable(table, self.names, table.count())

    def _type_for(self, side: int, duplicates: Table) -> pa.DataType:
        """Choose the type of a rewritten column. The log's stays, if every new id fits it."""
        field = pa.field("id", self.table.schema.field(GIVEN[side]).type)
        if all(duplicates.scan(partial(fits, field))):
            return field.type
        return text_type(field.type, as_id_text(duplicates.schema.empty_table()["id"]).type)

    def rewritten(self, engine: Engine, side: int, nodes: Table, batch: int) -> tuple["Log", int]:
        """Put each node's canonical id in its place. Counts the rows in which that is news."""
        most = min(_MOST_SENT, batch)
        duplicates = nodes.map(_duplicates).collect_if_within(most)
        duplicates = engine.read(InputTable(duplicates, {}), requests.exactly({})).table
        rewrite = partial(_rewritten, side, self._type_for(side, duplicates))
        if duplicates.count() <= most:
            table = self.table.map(partial(rewrite, duplicates=duplicates.load()))
        else:
            keyed = self.table.map(partial(_with_keys, side))
            with closing(engine.runner([*parts_of(keyed), duplicates])) as runner:
                table = with_referenced(runner, keyed, duplicates, [NODE], rewrite)
        moved = sum(table.scan(lambda rows: int(np.sum(column(rows, _HAS_MOVED)))))
        fields = self.table.schema.names
        return replace(self, table=table.map(lambda rows: rows.select(fields))), moved
