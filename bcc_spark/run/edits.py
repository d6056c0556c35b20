"""The rows of ``changes`` about clusters that kept their members, but have another clean row.

Every result with a table ``merged`` remembers a hash of each clean row for this.
"""

from collections.abc import Sequence
from contextlib import closing

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.joins import column, looked_up, selected, sum_of_each, where
from bcc_spark.core.dataflow.tables import Table, joined, parts_of
from bcc_spark.core.jit import NONE
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem.columns import CLUSTER_ID, SIZE
from bcc_spark.problem.row_hashes import exact_hashes
from bcc_spark.solve.lasting_ids import CHANGES_SCHEMA

EDITED = "edited"
_HASH, _EARLIER, _LISTED = "hash", "earlier", "listed"


def _hashed(merged: pa.Table) -> pa.Table:
    return pa.table(
        {CLUSTER_ID: merged[CLUSTER_ID], _HASH: exact_hashes(merged), SIZE: merged[SIZE]}
    )


def clean_rows_of(engine: Engine, merged: Sequence[Table]) -> Table:
    """Hash each cluster's row of ``merged``; with two tables, both of its rows."""
    hashes = joined([table.map(_hashed) for table in merged])
    if len(merged) == 1:
        return hashes
    with closing(engine.runner(parts_of(hashes))) as runner:
        return sum_of_each(runner, hashes)


def _is_edited(rows: pa.Table) -> np.ndarray:
    earlier = column(rows, _EARLIER)
    return np.asarray(
        (earlier != column(rows, _HASH)) & (earlier != NONE) & (column(rows, _LISTED) == NONE)
    )


def _as_changes(rows: pa.Table) -> pa.Table:
    count = len(rows)
    zeros = np.zeros(count, np.int64)
    columns = [rows[CLUSTER_ID], pa.repeat(EDITED, count), pa.nulls(count, pa.int64())]
    return pa.table([*columns, rows[SIZE], rows[SIZE], zeros, zeros], schema=CHANGES_SCHEMA)


def edits_of(engine: Engine, now: Table, earlier: Table, changes: Table) -> Table:
    """List the clusters whose clean row differs, unless ``changes`` has them already."""
    before = selected(earlier, CLUSTER_ID, _HASH).map(
        lambda rows: rows.rename_columns([CLUSTER_ID, _EARLIER])
    )
    listed = changes.map(lambda rows: pa.table({CLUSTER_ID: rows[CLUSTER_ID], _LISTED: rows[SIZE]}))
    with closing(engine.runner([*parts_of(now), *parts_of(before), *parts_of(listed)])) as runner:
        for reference in (before, listed):
            now = looked_up(runner, now, reference, CLUSTER_ID)
    return where(now, _is_edited).map(_as_changes)
