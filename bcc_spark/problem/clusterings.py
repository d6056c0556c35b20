"""A clustering that is given: an earlier result, or one to evaluate or explain."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import Table, gather, with_columns
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.hashing import SPARK_SEED
from bcc_spark.core.jit import Array
from bcc_spark.core.summary import Summary
from bcc_spark.problem import ids, requests
from bcc_spark.problem.casting import fits, floats_as_text
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import (
    CLUSTER_ID,
    CURRENT_ID,
    FORMER_ID,
    SIDES,
    Names,
    has,
    passthrough,
    plain,
)
from bcc_spark.problem.keys import Keys

Read = Callable[[Any, requests.Request], InputTable]


class InputClustering(NamedTuple):
    """A clustering as it was read, before it is checked."""

    #: One for each side; or one for all, which for two sides has the field ``side``.
    parts: list[InputTable]
    counts: Sequence[int] = ()  #: The rows that each should have, if that is known.
    summary: Summary | None = None  #: If it is a result of ours.
    retired: Callable[[], Table] | None = None  #: Reads that table, if it has any rows.


class NodeFrames(tuple[Any, ...]):
    """The frames of a result's nodes, with what else is known of that result."""

    summary: Summary
    retired: Any  #: That frame, if it has any rows.
    memory: Any  #: Its ``Memory``, unless it is frames alone.
    path: str | None = None  #: Where it is stored, if anywhere.

    @classmethod
    def of(cls, frames: Iterable[Any], summary: Summary, retired: Any, memory: Any) -> "NodeFrames":
        made = cls(frames)
        made.summary, made.retired, made.memory = summary, retired, memory
        return made


def _read_retired(frame: Any, read: Read) -> Table:
    names = [CLUSTER_ID, CURRENT_ID]
    columns = passthrough(names)
    table = read(frame, requests.exactly(columns)).table
    return table.map(lambda rows: pa.table([c.cast(pa.int64()) for c in rows.columns], names))


def are_swapped(left_columns: Sequence[str], right_columns: Sequence[str], pairs: Names) -> bool:
    """Tell whether a clustering calls left what the pairs call right, as the column names show."""
    left, right = (pairs[side] for side in SIDES)
    is_straight = has(left_columns, left) or has(right_columns, right)
    return has(left_columns, right) and has(right_columns, left) and not is_straight


def from_frames(frames: object, pairs: Names, one_table: bool, read: Read) -> InputClustering:
    """Read a clustering from a pair of frames (left, right), or from a single frame of all
    nodes.
    """
    if isinstance(frames, NodeFrames):
        retired = None if frames.retired is None else partial(_read_retired, frames.retired, read)
        clustering = from_frames([*frames], pairs, one_table, read)
        return clustering._replace(summary=frames.summary, retired=retired)
    if not isinstance(frames, (tuple, list)):
        more = [CLUSTER_ID] if one_table else ["side", CLUSTER_ID]
        return InputClustering([read(frames, requests.nodes(pairs, None, more))])
    if len(frames) != (1 if one_table else 2):
        raise wrong_shape(one_table)
    if one_table:
        return from_frames(frames[0], pairs, one_table, read)
    columns = (
        frame.schema.names if isinstance(frame, pa.Table) else getattr(frame, "columns", ())
        for frame in frames
    )
    left, right = ([str(name) for name in column] for column in columns)
    ordered = frames[::-1] if are_swapped(left, right, pairs) else frames
    return InputClustering(
        [read(ordered[side], requests.nodes(pairs, side, [CLUSTER_ID])) for side in (0, 1)]
    )


def wrong_shape(one_table: bool) -> InputError:
    """Make the error for a clustering that has one table where the run has two sides, or the
    reverse.
    """
    if one_table:
        return InputError("the clustering has two sides, but this run has one table (--one-table)")
    return InputError(
        "this run has two sides, so the clustering must be such a result, or a pair of frames "
        "(left, right); for a result of one table, say --one-table"
    )


def _side_names(rows: pa.Table) -> pa.ChunkedArray:
    return pc.utf8_lower(rows["side"].cast(pa.string()))


def _of_side(side: str, rows: pa.Table) -> pa.Table:
    return rows.filter(pc.equal(_side_names(rows), side)).drop_columns("side")


def _by_side(table: Table) -> list[Table]:
    """Split a table with the column ``side`` into one for each side."""
    if "side" not in table.schema.names:
        return [table]
    by_chunk = table.scan(lambda rows: _side_names(rows).unique()[:3].to_pylist())
    if other := sorted({plain(name) for chunk in by_chunk for name in chunk} - {*SIDES}):
        raise InputError(f"side must be 'left' or 'right', not {quote(other[0])}")
    return [table.map(partial(_of_side, side)) for side in SIDES]


def _numbered(field: str, are_longs: bool, keeps_ids: bool, rows: pa.Table) -> pa.Table:
    """Turn the labels in a field into 64-bit integers."""
    values = rows[field]
    if are_longs:
        return with_columns(rows, {field: values.cast(pa.int64())})
    rows = with_columns(rows, {FORMER_ID: values.cast(pa.string())}) if keeps_ids else rows
    return with_columns(rows, {field: ids.hash_text(values, SPARK_SEED)})


def as_group_rows(nodes: pa.Table) -> pa.Table:
    """Bring a result's rows into the form that ``check_groups`` gives without ``keeps_ids``."""
    rows = ids.node_columns(nodes).append_column(CLUSTER_ID, nodes[CLUSTER_ID])
    return _numbered(CLUSTER_ID, False, False, rows)


def _without_floats(raw: InputTable, field: str) -> InputTable:
    """Turn labels that are floats into text.

    Each reader would write them in its own way, so it is done only here.
    """
    if not pa.types.is_floating(raw.table.schema.field(field).type):
        return raw
    table = raw.table.map(lambda rows: with_columns(rows, {field: floats_as_text(rows[field])}))
    return replace(raw, table=table)


def check_groups(
    given: InputClustering,
    where: str,
    checker: Checker,
    field: str = CLUSTER_ID,
    keeps_ids: bool = True,
) -> list[Table]:
    """Check a clustering, and return each side's nodes with a 64-bit hash of ``field``.

    With ``keeps_ids`` it is the very number; or, unless all are integers, ``FORMER_ID`` has it.
    """
    parts = (_without_floats(raw, field) for raw in given.parts)
    checked = [checker.check(raw, where, is_strict=field == CLUSTER_ID) for raw in parts]
    for part, wanted in zip(checked, given.counts):
        if part.count != wanted:
            raise InputError(f"{where} is damaged: a table has {part.count:,} rows, not {wanted:,}")
    sides = [side for part in checked for side in _by_side(part.table)]
    for table in sides:
        count, example = table.repeated([n for n in ("source", "id") if n in table.schema.names])
        if count:
            raise InputError(
                f"{where} lists {count:,} ids more than once, such as {quote(ids.as_text(example))}"
            )
    look = partial(fits, pa.field(CLUSTER_ID, pa.int64()))  # ``099`` would come back as ``99``.
    are_longs = keeps_ids and all(chunk for table in sides for chunk in table.scan(look))
    return [table.map(partial(_numbered, field, are_longs, keeps_ids)) for table in sides]


def clusters_of(sides: Sequence[Table], keys: Keys, wanted: Array) -> tuple[Array, Array]:
    """Look up the cluster of each of these nodes, and whether the clustering has it at all."""
    by_side = [
        gather(rows, partial(keys.looked_up, wanted, side)) for side, rows in enumerate(sides)
    ]
    known = pa.concat_tables(rows.select(["key", CLUSTER_ID]) for rows in by_side)
    row = find(known["key"].to_numpy(), wanted)
    return np.append(known[CLUSTER_ID].to_numpy(), 0)[row], row >= 0
