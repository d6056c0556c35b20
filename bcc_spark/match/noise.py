"""Columns of noise: a UUID, a token or a timestamp that each row got when it was written.

Such a column differs in all near pairs, and so would hide every duplicate.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import distinct_sorted
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.hashing import random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.match.values import Cells, content_hashes, filled

_TIMESTAMP = r"^[\d./-]{8,10}[ T]\d\d?:\d\d:\d\d"
#: Sixteen characters or more without a space, which go from digit to letter at least twice.
_TOKEN, _LEAST_TOKEN = r"^\{?[\w-]*\d[a-zA-Z][\w-]*\d[a-zA-Z][\w-]*\}?$", 16
#: So many of a column's values have such a form, and so many are distinct.
_MOSTLY, _NEARLY_ALL = 0.7, 0.99
_SAMPLED_ROWS = 100_000
#: Rows with fewer other fields, such as a payee and an amount, are told apart by their time alone.
_LEAST_BESIDE_A_TIME = 3
#: So are those that recur: rows that are equal in all else, so many of them on average.
_SERIES = 3


def _forms(names: Sequence[str], share: float, rows: pa.Table) -> Array:
    """Count, for each column of a sample, its values, its tokens and its timestamps."""
    counts = []
    for name in names:
        values = rows[name]
        if share < 1:
            values = values.take(np.arange(0, len(values), round(1 / share)))
        text = filled([Cells(np.arange(len(values)), values)])[1]
        is_long = pc.greater_equal(pc.binary_length(text), _LEAST_TOKEN)
        long = text.filter(is_long).cast(pa.large_string())
        of_forms = (pc.sum(pc.match_substring_regex(long, form)) for form in (_TOKEN, _TIMESTAMP))
        is_filled = pc.greater(pc.binary_length(text), 0)
        counts.append([(count.as_py() or 0) for count in (pc.sum(is_filled), *of_forms)])
    return np.array(counts, np.int64).reshape(-1, 3)


def _repeats(tables: Sequence[Table], names: Sequence[list[str]], share: float) -> Array:
    """Count the rows that have each distinct content in these columns, for a sample of contents."""

    def sample(columns: list[str], rows: pa.Table) -> Array:
        named = rows.select(columns).rename_columns([*map(str, range(len(columns)))])
        hashes = content_hashes(named)
        is_filled = hashes != content_hashes(pa.table({"0": [""]}))[0]
        chosen = np.sort(hashes[is_filled & (random_fractions(hashes, 0) < share)])
        return np.array(np.unique(chosen, return_counts=True))

    by_chunk = [
        chunk
        for table, columns in zip(tables, names)
        for chunk in table.scan(partial(sample, columns))
    ]
    hashes, counts = np.concatenate(by_chunk, axis=1)
    return np.bincount(np.searchsorted(distinct_sorted(hashes), hashes), counts)


def noise_among(
    candidates: Mapping[str, list[list[str]]],
    named: Mapping[str, list[list[str]]],
    tables: Sequence[Table],
) -> list[str]:
    """Name the fields of ``--fields all`` that are noise. The user has ``named`` further ones."""
    share = min(1, _SAMPLED_ROWS / max(1, sum(table.count() for table in tables)))
    columns = [by_side[0][0] for by_side in candidates.values()]
    values, tokens, times = np.sum(tables[0].scan(partial(_forms, columns, share)), axis=0).T
    suspects = {}
    for at, (name, by_side) in enumerate(candidates.items()):
        if max(tokens[at], times[at]) > _MOSTLY * values[at]:
            repeats = _repeats(tables, by_side, share)
            if len(repeats) >= _NEARLY_ALL * repeats.sum():
                suspects[name] = times[at] > tokens[at]
    others = [by_side for name, by_side in {**named, **candidates}.items() if name not in suspects]
    if not others:
        return []
    if not any(suspects.values()):
        return [*suspects]
    by_side = [[name for field in others for name in field[side]] for side in range(len(tables))]
    repeats = _repeats(tables, by_side, share)
    recurs = repeats[repeats > 1].sum() >= _SERIES * max(1, (repeats > 1).sum())
    are_events = recurs or len(others) < _LEAST_BESIDE_A_TIME
    return [name for name, is_time in suspects.items() if not (is_time and are_events)]
