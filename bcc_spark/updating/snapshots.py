"""``--snapshot``: the new, changed and missing rows follow from all rows as they are now.

Both tables are reduced to a hash for each node, and only the keys of those that differ come to
this process.
"""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.joins import NODE, column, sum_of_each, where
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, joined, parts_of
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import ids
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.row_hashes import exact_hashes
from bcc_spark.run.sources import rows_of_source
from bcc_spark.updating.lists import Removal
from bcc_spark.updating.merging import alike
from bcc_spark.updating.reading import MOST_ROWS, Delta, Snapshot

_KEYS = Keys(0, one_table=True)
#: Of each node: its rows in the result and in the snapshot, and the difference of their hashes.
_BEFORE, _NOW, _CHANGE = "before", "now", "change"


class _Difference(NamedTuple):
    rows: InputTable  #: Of the nodes that are new or have changed.
    changed: pa.Table  #: Those of them that the result has.
    missing: pa.Table


def _tallied(is_now: bool, rows: pa.Table) -> pa.Table:
    hashes = exact_hashes(rows)
    return pa.table(
        {
            NODE: _KEYS.of_rows(0, rows),
            _BEFORE: np.full(len(rows), int(not is_now)),
            _NOW: np.full(len(rows), int(is_now)),
            _CHANGE: hashes if is_now else -hashes,
        }
    )


def _nodes(table: Table, keys: Array) -> pa.Table:
    rows = gather(
        table, lambda rows: ids.distinct([ids.node_columns(_KEYS.touching(keys, 0, rows))])[0]
    )
    return ids.distinct([rows])[0]


def _check_is_complete(snapshot: Snapshot, nodes: Table) -> None:
    """Refuse a snapshot that lacks most ids, as one does whose export broke off."""

    def count(rows: pa.Table) -> list[int]:
        was_there = column(rows, _BEFORE) > 0
        return [was_there.sum(), (was_there & (column(rows, _NOW) == 0)).sum()]

    earlier, missing = np.sum(nodes.scan(count), axis=0)
    if 2 * missing > earlier:
        whose = f" of the source {quote(snapshot.source)}" if snapshot.source else ""
        raise InputError(
            f"the snapshot{whose} lacks {missing:,} of the {earlier:,} ids that the result has. If "
            "they are all to go, say --whole"
        )


def _difference(
    engine: Engine, kept: InputTable, snapshot: Snapshot, may_shrink: bool
) -> _Difference:
    old, (new,) = alike(kept, [snapshot.rows], "--snapshot")
    before = rows_of_source(snapshot.source, old.table) if snapshot.source else old.table
    tallies = joined([before.map(partial(_tallied, False)), new.table.map(partial(_tallied, True))])
    with closing(engine.runner(parts_of(tallies))) as runner:
        nodes = sum_of_each(runner, tallies)
    if not may_shrink:
        _check_is_complete(snapshot, nodes)
    differing = where(nodes, lambda rows: column(rows, _CHANGE) != 0)
    if (count := differing.count()) > MOST_ROWS:
        raise InputError(
            f"the snapshot differs in {count:,} ids, and one update takes at most {MOST_ROWS:,}; "
            "cluster it with --previous"
        )
    rows = differing.load()
    key, was_there, is_there = column(rows, NODE), column(rows, _BEFORE) > 0, column(rows, _NOW) > 0
    added = new.table.map(partial(_KEYS.touching, key[is_there], 0))
    return _Difference(
        rows=replace(new, table=engine.staged(added)),
        changed=_nodes(before, key[was_there & is_there]),
        missing=_nodes(before, key[~is_there]),
    )


def _as_text(tables: list[pa.Table]) -> Table:
    """Put lists of nodes together, whose ids may differ in type."""
    as_bytes = (
        pa.table([*map(ids.as_bytes, nodes.columns)], nodes.column_names) for nodes in tables
    )
    return ArrowTable(pa.concat_tables(as_bytes))


def with_differences(
    engine: Engine, delta: Delta, kept: Mapping[str, InputTable], may_shrink: bool
) -> Delta:
    """Replace a delta's snapshots by the rows to add, and the nodes whose earlier rows go."""
    if not delta.snapshots:
        return delta
    sources = [snapshot.source for snapshot in delta.snapshots]
    if len({*sources}) < len(sources):
        raise InputError("give only one snapshot of the input, or one of each source")
    rows, changed, missing = zip(
        *(
            _difference(engine, kept[delta.add_to], snapshot, may_shrink)
            for snapshot in delta.snapshots
        )
    )
    gone = _as_text([*missing])
    # The records beside a log stay, though their links go.
    is_beside_records = delta.add_to != "records"
    return replace(
        delta,
        add=[*rows],
        remove=Removal({0: gone}) if gone.count() and not is_beside_records else Removal(),
        outdated=_as_text([*changed, *missing]) if is_beside_records else _as_text([*changed]),
        snapshots=(),
    )
