"""``--deny``: ids that are erased, and that no later update may add. Only their hashes are kept."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.base.errors import InputError
from bcc_spark.base.options import Options
from bcc_spark.dataflow.tables import ArrowTable, Table, distinct_of, with_columns
from bcc_spark.kernel.arrays import distinct_sorted, find
from bcc_spark.kernel.jit import Array
from bcc_spark.problem import linking
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import RECORD_TABLES, Names
from bcc_spark.problem.keys import Keys
from bcc_spark.tasks.updating.reading import MOST_ROWS, Delta

#: Part of the kept format. With the result's own seed, a hash might be a cluster's id.
_SALT = 0x64656E696564


def without_rows(bad_rows: Table) -> Table:
    """A bad row may hold a denied id in any place."""
    return bad_rows.map(lambda rows: with_columns(rows, {"row": pa.nulls(len(rows), pa.string())}))


@dataclass(frozen=True)
class Denial:
    options: Options
    hashes: Array

    @classmethod
    def of(cls, options: Options, kept: InputTable | None) -> "Denial":
        return cls(options, kept.table.load()["hash"].to_numpy() if kept else np.empty(0, np.int64))

    @property
    def _keys(self) -> Keys:
        return Keys(self.options.seed ^ _SALT, self.options.one_table)

    @property
    def table(self) -> Table | None:
        return ArrowTable(pa.table({"hash": self.hashes})) if len(self.hashes) else None

    def extended(self, delta: Delta) -> tuple["Denial", Delta]:
        """Also returns the delta with only new ids on its list, which may be given every night."""
        sides = delta.deny.sides.items()
        new = {side: own.map(partial(self._allowed, side, {})) for side, own in sides}
        hashes = (distinct_of(own, partial(self._keys.of_rows, side)) for side, own in new.items())
        denial = replace(self, hashes=distinct_sorted(np.concatenate([self.hashes, *hashes])))
        if len(denial.hashes) > MOST_ROWS:
            raise InputError(f"a result can deny at most {MOST_ROWS:,} ids; --erase the others")
        deny = replace(delta.deny, sides=new)
        if deny.first_line is not None and not len(self._allowed(min(new), {}, deny.first_line)):
            deny = replace(deny, first_line=None)
        return denial, replace(delta, deny=deny)

    def _allowed(self, side: int, sources: Names, rows: pa.Table) -> pa.Table:
        """Of nodes or pairs; or of keyed records, whose ids and keys have these sources."""
        if not sources:
            return rows.filter(~self._keys.among(self.hashes, side, rows).any(axis=0))
        values = linking.values_of([*sources], rows)
        nodes = {"source": pa.array([*sources.values()]).take(values.source), "id": values.text}
        is_denied = find(self.hashes, self._keys.natural(0, pa.table(nodes))) >= 0
        return rows.filter(np.bincount(values.row[is_denied], minlength=len(rows)) == 0)

    def screened(self, delta: Delta) -> tuple[Delta, int]:
        """Without the new rows that have a denied id; and how many those were."""
        if not len(self.hashes):
            return delta, 0
        dropped = []

        def allowed(raw: InputTable, side: int = 0, is_keyed: bool = False) -> InputTable:
            sources = linking.sources_of(raw.names, self.options) if is_keyed else {}
            table = raw.table.map(partial(self._allowed, side, sources))
            dropped.append(raw.table.count() - table.count())
            return replace(raw, table=table)

        side_of = dict(zip(RECORD_TABLES, (0, 0, 1)))
        delta = replace(
            delta,
            add=[allowed(raw, is_keyed=self.options.has_keyed_records) for raw in delta.add],
            records={name: allowed(raw, side_of[name]) for name, raw in delta.records.items()},
            overrides=delta.overrides and allowed(delta.overrides),
        )
        return delta, sum(dropped)
