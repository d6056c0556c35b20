"""A node's *marks*: its value for each rule that parts, in columns of their own.

Nodes whose marks differ in a column may not share a cluster. ``NONE`` goes with any.
"""

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.joins import column, least_of_each
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.jit import NONE, Array

_MARK = "mark_"
#: Has a bit for each mark of which some rows have two values.
CLASHES = "clashes"


def mark_columns(marks: Array) -> dict[str, Array]:
    """Name the columns of some rows of marks."""
    return {f"{_MARK}{at}": values for at, values in enumerate(marks.T)}


def marks_in(rows: pa.Table, prefix: str = "") -> Array:
    """Read the marks, or those whose columns have this prefix, as a row for each row."""
    columns = [column(rows, name) for name in rows.column_names if name.startswith(prefix + _MARK)]
    return np.array(columns, np.int64).reshape(len(columns), len(rows)).T


def clash(ours: Array, theirs: Array) -> Array:
    """Tell, for each row of marks, whether it differs from the other's in some column."""
    return np.asarray(((ours != theirs) & (ours != NONE) & (theirs != NONE)).any(axis=1))


def _with_complements(key: str, rows: pa.Table) -> pa.Table:
    """Add the complement of each mark, whose least is that of the greatest mark."""
    marks = marks_in(rows)
    both = np.hstack([marks, np.where(marks == NONE, NONE, ~marks)])
    return pa.table({key: rows[key], **mark_columns(both)})


def _with_clashes(key: str, rows: pa.Table) -> pa.Table:
    least, complement = np.split(marks_in(rows), 2, axis=1)
    differs = (least != NONE) & (least != ~complement)
    bits = differs.astype(np.int64) << np.arange(least.shape[1])
    return pa.table({key: rows[key], CLASHES: bits.sum(axis=1), **mark_columns(least)})


def marks_of_each(runner: Runner, table: Table, key: str) -> Table:
    """Make a row for each value of a column, with its ``CLASHES`` and its least marks."""
    least = least_of_each(runner, table.map(lambda rows: _with_complements(key, rows)))
    return least.map(lambda rows: _with_clashes(key, rows))
