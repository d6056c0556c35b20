"""Finding the rows about erased people in the files of answers that a result knows."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bcc_spark.core.dataflow.tables import Table, distinct_of, gather
from bcc_spark.core.errors import InputError, printable
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.verdicts import ends_as_text, pair_keys


def _keys_about(erased: Array, raw: InputTable, one_table: bool) -> tuple[set[str], set[str]]:
    """Return the keys of all rows of a file, and of those that name one of these nodes."""
    pairs = gather(raw.table, ends_as_text)
    keys = pair_keys(pairs, one_table)
    is_erased = Keys(0, one_table).among(erased, 0, pairs).any(axis=0)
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
