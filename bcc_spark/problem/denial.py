"""Denied ids, which no later run may add again. Only their hashes are kept."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import distinct_sorted, find
from bcc_spark.core.dataflow.tables import ArrowTable, Table, distinct_of, with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.core.options import Options
from bcc_spark.problem import linking
from bcc_spark.problem.casting import usable_ids
from bcc_spark.problem.checks import InputTable, check_types
from bcc_spark.problem.columns import SIDES, Names, key_field
from bcc_spark.problem.keys import Keys

#: Part of the kept format. With the result's own seed, a hash might be a cluster's id.
_SALT = 0x64656E696564
#: Each task gets all the hashes.
MOST_DENIED = 5_000_000


def without_rows(bad_rows: Table) -> Table:
    """Blank the text of bad rows, which may hold a denied id in any place."""
    return bad_rows.map(lambda rows: with_columns(rows, {"row": pa.nulls(len(rows), pa.string())}))


def without_data(warning: str) -> str:
    """Take the quoted values out of a warning, as it is stored once an id was erased or denied.

    The log has the whole text.
    """
    return re.sub(r"(?<!\w)'.*'", "'...'", warning, flags=re.DOTALL)


@dataclass(frozen=True)
class Denial:
    """The ids that a run must leave out. It is false if there are none."""

    options: Options
    seed: int  #: That of the result which first denied an id, whatever later ones have.
    hashes: Array

    @classmethod
    def of_nobody(cls, options: Options) -> "Denial":
        return cls(options, options.seed, np.empty(0, np.int64))

    def __bool__(self) -> bool:
        return len(self.hashes) > 0

    @property
    def keys(self) -> Keys:
        """The keys that its hashes are."""
        return Keys(self.seed ^ _SALT, self.options.one_table)

    @property
    def table(self) -> Table:
        return ArrowTable(pa.table({"hash": self.hashes}))

    def hashes_of(self, side: int, nodes: pa.Table) -> Array:
        return self.keys.of_rows(side, nodes)

    def extended(self, nodes: Iterable[tuple[int, Table]]) -> "Denial":
        """Return a denial of these nodes as well. Each table comes with its side."""
        more = (distinct_of(table, partial(self.hashes_of, side)) for side, table in nodes)
        hashes = distinct_sorted(np.concatenate([self.hashes, *more]))
        if len(hashes) > MOST_DENIED:
            raise InputError(f"a result can deny at most {MOST_DENIED:,} ids; --erase the others")
        return replace(self, hashes=hashes)

    def allowed(self, side: int, rows: pa.Table) -> pa.Table:
        """Keep the nodes of that side, or the pairs, that have no denied id."""
        named = [name for name in ("id", *SIDES) if name in rows.column_names]
        usable = with_columns(rows, {name: usable_ids(rows[name]) for name in named})
        return rows.filter(~self.keys.among(self.hashes, side, usable).any(axis=0))

    def _with_allowed_keys(self, sources: Names, rows: pa.Table) -> pa.Table:
        """Keep the rows of ``--keys`` in which neither the id nor any key is denied."""
        values = linking.values_of([*sources], rows)
        nodes = {"source": pa.array([*sources.values()]).take(values.source), "id": values.text}
        is_denied = find(self.hashes, self.keys.natural(0, pa.table(nodes))) >= 0
        return rows.filter(np.bincount(values.row[is_denied], minlength=len(rows)) == 0)

    def screened(self, raw: InputTable, side: int) -> tuple[InputTable, int]:
        """Drop the rows that have a denied id from an input, and count them."""
        if key_field(0) in raw.names:
            sources = linking.sources_of(raw.names, self.options)
            linking.check_keys(raw, [*sources])
            table = raw.table.map(partial(self._with_allowed_keys, sources))
        else:
            check_types(raw)
            table = raw.table.map(partial(self.allowed, side))
        return replace(raw, table=table), raw.table.count() - table.count()
