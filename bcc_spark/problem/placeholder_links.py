"""Placeholders among ids and keys link nothing, since all that they join are strangers.

A record whose id is a placeholder has no id, and is a bad row. A key that is one is empty. In
listed pairs, a placeholder loses its pairs and stays as a node of its own.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.core.errors import quote
from bcc_spark.core.jit import Array
from bcc_spark.core.options import Options
from bcc_spark.problem import ids, linking
from bcc_spark.problem.casting import is_list
from bcc_spark.problem.checks import InputTable, ValidRows, is_id_type, with_fault
from bcc_spark.problem.columns import SIDES, key_field
from bcc_spark.problem.placeholders import (
    LIMITS,
    SURE_PLACEHOLDERS,
    are_filler_keys,
    are_placeholders,
)

#: The neighbours from which an id links nothing: if it is surely a placeholder, and if it may be.
_NEIGHBOURS_OF_SURE, _NEIGHBOURS_OF_DOUBTFUL = 2, 8


def _marking_placeholder_ids(column: str, rows: pa.Table) -> pa.Table:
    is_placeholder = pc.is_in(rows["id"], pa.array(SURE_PLACEHOLDERS, rows["id"].type))
    fault = f"a placeholder in place of an id in column {quote(column)}"
    return with_fault(rows, np.asarray(is_placeholder), fault)


def without_placeholder_ids(records: InputTable) -> InputTable:
    """Mark the unchecked records whose id is a placeholder as bad rows."""
    if "id" not in records.names or records.table.schema.field("id").type not in ids.TEXT:
        return records
    marking = partial(_marking_placeholder_ids, records.names["id"])
    return replace(records, table=records.table.map(marking))


def _emptied(keys: pa.ChunkedArray) -> pa.ChunkedArray:
    """Replace each placeholder by null, in a column of keys or of lists of keys."""
    if is_list(keys.type):
        lengths = pc.list_value_length(keys).fill_null(0).to_numpy()
        items = _emptied(pc.list_flatten(keys)).combine_chunks()
        lists = pa.ListArray.from_arrays(np.append(0, lengths.cumsum()), items)
        return pa.chunked_array([lists]).cast(keys.type)
    if not is_id_type(keys.type) or keys.type in ids.BINARY:
        return keys
    text = linking.as_node_text(keys)
    is_filler = are_filler_keys(text)
    return pc.if_else(is_filler, pa.scalar(None, keys.type), keys) if is_filler.any() else keys


def without_placeholder_keys(rows: InputTable, options: Options) -> InputTable:
    """Empty the placeholders in the unchecked rows of ``--keys``."""
    if options.keys is None or options.takes_ids_as_written:
        return rows
    fields = [key_field(position) for position in range(len(options.keys))]

    def empty(chunk: pa.Table) -> pa.Table:
        return with_columns(chunk, {field: _emptied(chunk[field]) for field in fields})

    return replace(rows, table=rows.table.map(empty))


def _neighbours(end: str, least_score: float | None, pairs: pa.Table) -> dict[str, set[bytes]]:
    """Find some neighbours of each id at that end that may be a placeholder."""
    pairs = pairs.filter(are_placeholders(pairs[end]))
    if least_score is not None and "score" in pairs.column_names:
        pairs = pairs.filter(pc.field("score") > least_score)
    texts = ids.as_bytes(pairs[end])
    others = ids.as_bytes(pairs["right" if end == "left" else "left"])
    neighbours = {}
    for text in texts.unique():
        joined = others.filter(pc.equal(texts, text)).unique()
        neighbours[text.as_py().decode()] = {*joined[: _NEIGHBOURS_OF_DOUBTFUL + 1].to_pylist()}
    return neighbours


def _its_like(id: str) -> list[str]:
    """List the ids beside which this one is real: 0001 for 0000, 254 for 255, or ZA for NA."""
    if id in map(str, LIMITS[1:]):
        return [str(int(id) + step) for step in range(-50, 51) if step]
    if id == "-1":
        return ["-2"]
    if id == "NA":
        return [code for code in map("".join, product(ascii_uppercase, repeat=2)) if code != id]
    is_zeros = id.isdigit() and id.endswith("00")
    return [f"{id[:-1]}1"] if is_zeros else []


def _is_among(texts: Sequence[str], values: pa.ChunkedArray) -> Array:
    return ids.position_in(values, [text.encode() for text in texts]) >= 0


def _placeholders_at(ends: Sequence[str], pairs: Table, least_score: float | None) -> list[str]:
    """Find the placeholders among the ids at these ends that join enough nodes to do harm."""

    def occur(texts: list[str]) -> bool:
        return any(pairs.scan(lambda rows: any(_is_among(texts, rows[end]).any() for end in ends)))

    neighbours = defaultdict[str, set[bytes]](set)
    for end in ends:
        for chunk in pairs.scan(partial(_neighbours, end, least_score)):
            for id, others in chunk.items():
                neighbours[id] |= others - {id.encode()} if len(ends) > 1 else others
    placeholders = []
    for id, others in sorted(neighbours.items()):
        least = _NEIGHBOURS_OF_SURE if id in SURE_PLACEHOLDERS else _NEIGHBOURS_OF_DOUBTFUL
        if len(others) >= least and not (_its_like(id) and occur(_its_like(id))):
            placeholders.append(id)
    return placeholders


class Unlinked(NamedTuple):
    """Listed pairs, without those that have a placeholder at an end."""

    pairs: ValidRows
    nodes: list[tuple[int, Table]]  #: The ends of the pairs that were left out, by side.
    placeholders: list[str]


def without_placeholder_pairs(pairs: ValidRows, options: Options) -> Unlinked:
    """Leave out the pairs of each placeholder that would join strangers."""
    is_listed = options.keys is None and not options.is_matching
    if not (pairs.has_placeholders and is_listed) or options.takes_ids_as_written:
        return Unlinked(pairs, [], [])
    least_score = None if options.is_learned else options.threshold
    if options.one_table:
        left = right = _placeholders_at(SIDES, pairs.table, least_score)
    else:
        left, right = (_placeholders_at([end], pairs.table, least_score) for end in SIDES)
    if not (left or right):
        return Unlinked(pairs, [], [])

    def choose(has_placeholder: bool, rows: pa.Table) -> pa.Table:
        is_hit = _is_among(left, rows["left"]) | _is_among(right, rows["right"])
        return rows.filter(is_hit == has_placeholder)

    staying = pairs.table.map(partial(choose, False))
    dropped = pairs.table.map(partial(choose, True))
    nodes = [
        (0, dropped.map(lambda rows: ids.ends(rows)[0])),
        (0 if options.one_table else 1, dropped.map(lambda rows: ids.ends(rows)[1])),
    ]
    sample = pairs.sample._replace(rows=choose(False, pairs.sample.rows))
    pairs = replace(pairs, table=staying, count=staying.count(), sample=sample)
    return Unlinked(pairs, nodes, sorted({*left, *right}))
