"""Rows that may be in this process or on a cluster. Code written against ``Table`` serves both."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import distinct_sorted, find, slices
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores

Found = TypeVar("Found")
CHUNK_ROWS, _LEAST_CHUNK_ROWS = 1_000_000, 200_000


class Table(Protocol):
    @property
    def schema(self) -> pa.Schema: ...

    def count(self) -> int: ...

    def scan(self, look: Callable[[pa.Table], Found]) -> list[Found]:
        """What ``look`` finds in each chunk of the rows. The driver gets it, so keep it small."""

    def map(self, change: Callable[[pa.Table], pa.Table]) -> "Table":
        """Change each chunk. ``change`` must give the same columns for a chunk without rows."""

    def load(self) -> pa.Table: ...

    def collect_if_within(self, most_rows: int) -> "Table":
        """The same rows, in this process if there are that few."""

    def repeated(self, columns: Sequence[str]) -> tuple[int, Any]:
        """How many values of these columns occur more than once, and the last column of one."""


@dataclass(frozen=True, eq=False)
class ArrowTable:
    rows: pa.Table

    @property
    def schema(self) -> pa.Schema:
        return self.rows.schema

    def count(self) -> int:
        return len(self.rows)

    def scan(self, look: Callable[[pa.Table], Found]) -> list[Found]:
        cores, rows = Cores(), len(self.rows)
        size = min(CHUNK_ROWS, max(_LEAST_CHUNK_ROWS, -(-rows // cores.count)))
        return cores.map(lambda own: look(self.rows[own]), slices(rows, size))

    def map(self, change: Callable[[pa.Table], pa.Table]) -> "ArrowTable":
        return ArrowTable(pa.concat_tables(self.scan(change)))

    def load(self) -> pa.Table:
        return self.rows

    def collect_if_within(self, most_rows: int) -> "ArrowTable":
        return self

    def repeated(self, columns: Sequence[str]) -> tuple[int, Any]:
        counted = self.rows.group_by(columns).aggregate([([], "count_all")])
        twice = counted.filter(pc.field("count_all") > 1)
        return len(twice), pc.min(twice[columns[-1]]).as_py()


@dataclass(frozen=True, eq=False)
class Parts:
    """Tables with the same columns, as one. Each stays where it is, until ``Engine.united``."""

    parts: Sequence[Table]

    @property
    def schema(self) -> pa.Schema:
        return self.parts[0].schema

    def count(self) -> int:
        return sum(part.count() for part in self.parts)

    def scan(self, look: Callable[[pa.Table], Found]) -> list[Found]:
        return [found for part in self.parts for found in part.scan(look)]

    def map(self, change: Callable[[pa.Table], pa.Table]) -> "Parts":
        return Parts([part.map(change) for part in self.parts])

    def load(self) -> pa.Table:
        return pa.concat_tables(part.load() for part in self.parts)

    def collect_if_within(self, most_rows: int) -> "Parts":
        return self

    def repeated(self, columns: Sequence[str]) -> tuple[int, Any]:
        raise TypeError("parts must be united first")


class NamedTable(NamedTuple):
    """One of a result."""

    table: Table
    names: dict[str, str]  #: For each field, the column that users see.
    rows: int  #: How many it must have.

    def renamed(self) -> Table:
        return self.table.map(methodcaller("rename_columns", [*self.names.values()]))


def parts_of(table: Table) -> Sequence[Table]:
    return table.parts if isinstance(table, Parts) else [table]


def joined(tables: Sequence[Table]) -> Table:
    """One after another, without a copy."""
    if len(parts := [part for table in tables for part in parts_of(table)]) == 1:
        return parts[0]
    are_here = all(isinstance(part, ArrowTable) for part in parts)
    return ArrowTable(Parts(parts).load()) if are_here else Parts(parts)


def gather(table: Table, choose: Callable[[pa.Table], pa.Table]) -> pa.Table:
    """The few rows that ``choose`` takes from each chunk."""

    def packed(rows: pa.Table) -> pa.Table:  # A slice would drag its whole chunk along.
        chosen = choose(rows)
        return (
            chosen.take(pa.array(range(len(chosen)), pa.int64())) if len(chosen) < 1000 else chosen
        )

    return pa.concat_tables([choose(table.schema.empty_table()), *table.scan(packed)])


def top(table: Table, rank: Callable[[pa.Table], pa.Table], count: int) -> pa.Table:
    """The first rows, as ``rank`` filters and sorts them."""
    return rank(gather(table, lambda rows: rank(rows).slice(0, count))).slice(0, count)


def first_of_each(group: Array, order: Array, most: Array | int) -> Array:
    """The positions of the first so many of each group, by group and order. A rank for ``top``."""
    rows = np.lexsort([order, group])
    place = np.arange(len(rows)) - np.searchsorted(group[rows], group[rows])
    return np.asarray(rows[place < np.broadcast_to(most, len(rows))[rows]])


def distinct_of(table: Table | None, of: Callable[[pa.Table], Array]) -> Array:
    """The numbers that ``of`` finds in the chunks, each once and in order."""
    found = table.scan(lambda rows: distinct_sorted(of(rows))) if table else []
    return distinct_sorted(np.concatenate([np.empty(0, np.int64), *found]))


def occurring(wanted: Array, table: Table, of: Callable[[pa.Table], Array]) -> Array:
    """The same, but only those that are ``wanted``, so that no more reach the driver."""
    return distinct_of(table, lambda rows: (own := of(rows))[find(wanted, own) >= 0])


def rows_with(field: str, wanted: Array, rows: pa.Table) -> pa.Table:
    """Those whose number in that field is wanted."""
    return rows.filter(find(wanted, rows[field].to_numpy()) >= 0)


def with_columns(rows: pa.Table, columns: Mapping[str, Any]) -> pa.Table:
    """Each takes the place of the column of its name, or comes last. It may be NumPy's."""
    return pa.table({**dict(zip(rows.column_names, rows.columns)), **columns})


def rows_within(size: int, rows: pa.Table) -> int:
    """How many of these rows take about so many bytes."""
    return int(max(1, size * len(rows) // max(1, rows.nbytes)))
