"""Finding the rows about erased people in the files of answers that a result knows."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import Table, distinct_of, gather, with_columns
from bcc_spark.core.errors import InputError, printable
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import GROUPS
from bcc_spark.problem.group_verdicts import VerdictRows, have_groups, keys_of, members_of
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.verdicts import ends_as_text, pair_keys


def _with_groups(rows: pa.Table) -> pa.Table:
    """Keep of unchecked rows the ids, as text, and the groups. The answers do not matter here."""
    groups = {name: rows[name] for name in GROUPS if name in rows.column_names}
    return with_columns(ends_as_text(rows), groups | {"match": np.zeros(len(rows), bool)})


def _keys_about(erased: Array, raw: InputTable, one_table: bool) -> tuple[set[str], set[str]]:
    """Return the keys of all rows of a file, and of those that name one of these nodes."""
    rows = gather(raw.table, _with_groups)
    node_keys = Keys(0, one_table)
    is_erased = np.asarray(node_keys.among(erased, 0, rows).any(axis=0))
    has_group = have_groups(rows)
    verdicts = VerdictRows(one_table, "left_source" in raw.names).read(rows.filter(has_group))
    members = members_of(verdicts)
    gone = {*compress(members, find(erased, keys_of(members, node_keys)) >= 0)}
    is_erased[has_group] = [not gone.isdisjoint(verdict.nodes) for verdict in verdicts]
    keys = pair_keys(rows, one_table)
    return {*keys.to_pylist()}, {*keys.filter(is_erased).to_pylist()}


def find_erased(
    engine: Engine,
    erased: Sequence[tuple[int, Table]],
    read: Callable[[str], InputTable],
    one_table: bool,
    checker: Checker,
) -> None:
    """Note in the checker which rows of its files are about these nodes, or about earlier ones.

    ``read`` gives the rows of a file, with their true ids.
    """
    keys = Keys(0, one_table)
    hashes = [distinct_of(nodes, partial(keys.of_rows, side)) for side, nodes in erased]
    nodes = np.concatenate([np.empty(0, np.int64), *hashes])
    for path, earlier in sorted(checker.answer_files.items()):
        if not (len(nodes) or earlier):
            continue
        try:
            if not engine.exists(path):
                continue
            present, named = _keys_about(nodes, read(path), one_table)
        except (InputError, OSError):  # No fault of such a file may block an erasure.
            checker.warnings.append(
                f"{printable(path)} could not be read, and may hold erased people; look through it"
            )
            continue
        checker.answer_files[path] = held = sorted(named | (present & {*earlier}))
        if held:
            checker.warnings.append(
                f"{printable(path)} still holds erased people, in {len(held):,} rows. bcc-spark "
                "review and bcc-spark questions clear those when they next open it"
            )
