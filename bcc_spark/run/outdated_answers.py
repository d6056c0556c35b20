"""Answers about ids that now mean other records, as after a table was numbered anew.

A file of questions shows the fields of both records, so it can be held against today's.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import encode, find
from bcc_spark.core.dataflow.tables import gather
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.match.plan import type_fault
from bcc_spark.match.resemblance import shared_cosines
from bcc_spark.match.values import Cells, field_of, filled
from bcc_spark.problem import ids, linking
from bcc_spark.problem.casting import as_any_text
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import Names, is_passthrough, plain
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.records import Records
from bcc_spark.problem.verdicts import ends_as_text

#: A record still resembles what an answer shows from this cosine on, or with this share of links.
_LEAST_COSINE, _LEAST_LINKS = 0.3, 1 / 3
#: Our sheets are no longer. Of a longer file, so many rows decide about the whole.
_MOST_COMPARED = 100_000
_LINK_LINES = ("shared ", "own ")


def _shown_columns(answers: Names, mark: str) -> Names:
    """Find the field that has the values of each name that the answers show of one end."""
    shown = {name: field for field, name in answers.items() if is_passthrough(field)}
    return {name.removesuffix(mark): field for name, field in shown.items() if name.endswith(mark)}


def _spelt(values: pa.ChunkedArray, owner: Array, owners: int) -> pa.Array:
    """Join all values of each owner into one text."""
    return field_of([Cells(owner, as_any_text(values))], owners).of_nodes().cast(pa.string())


def _held_links(lines: Sequence[pa.ChunkedArray], node: Array, links: Cells) -> Array:
    """Compute the share of each answer's shown links that its node has, or NaN if it shows none."""
    text = pc.binary_join_element_wise(*(as_any_text(line).fill_null("") for line in lines), "; ")
    answer, shown = linking.flattened(pc.split_pattern(text, "; "))
    is_link = ~np.asarray(pc.match_substring_regex(shown, r"^(and [\d,]+ more)?$"))
    holder, held = filled([links])
    known = ids.hash_text(held, holder.astype(np.int64))
    is_held = find(known, ids.hash_text(shown, node[answer].astype(np.int64))) >= 0
    counts = [np.bincount(answer, mask, len(node)) for mask in (is_link & is_held, is_link)]
    return np.asarray(counts[0] / np.where(counts[1] > 0, counts[1], np.nan))


def _resemblance(
    answers: pa.Table, shown: Names, node: Array, records: Records, keys: Keys
) -> Array:
    """Measure how like today's record one end of each answer is, or NaN if that cannot be told.

    From 1 on they are the same. ``node`` has the key of each of those ends.
    """
    rows = gather(records.table, partial(keys.looked_up, node, records.side))
    present, owner = encode(rows["key"].to_numpy())
    today = find(present, node)
    if not len(present):
        return np.full(len(node), np.nan)
    answer = np.arange(len(node))
    fields = []
    measures = []
    for field, name in records.columns.items():
        if type_fault(rows[field].type):
            continue
        if name in shown:
            then = _spelt(answers[shown[name]], answer, len(answer))
            now = field_of([Cells(owner, rows[field])], len(present)).of_nodes().cast(pa.string())
            fields.append(pa.concat_arrays([then, now]))
        names = [line + plain(name) for line in _LINK_LINES]
        if lines := [answers[shown[line]] for line in names if line in shown]:
            measures.append(_held_links(lines, today, Cells(owner, rows[field])) / _LEAST_LINKS)
    if fields:
        measures.append(shared_cosines(fields, answer, len(answer) + today.clip(0)) / _LEAST_COSINE)
    best = np.fmax.reduce([np.full(len(node), np.nan), *measures])
    return np.where(today < 0, np.nan, best)


def without_outdated(raw: InputTable, records: Sequence[Records], one_table: bool) -> InputTable:
    """Keep the answers that are still about the records which they show, or refuse if most are
    not.
    """
    if not records or not any(map(is_passthrough, raw.names)):
        return raw
    answers = gather(raw.table, lambda rows: rows.slice(0, _MOST_COMPARED))[:_MOST_COMPARED]
    keys = Keys(0, one_table)
    pairs = ends_as_text(answers)
    least = np.full(len(answers), np.nan)
    for end, (mark, node) in enumerate(zip(("_l", "_r"), keys.of_ends(pairs))):
        shown = _shown_columns(raw.names, mark)
        tables = [table for table in records if one_table or table.side == end]
        measures = [_resemblance(answers, shown, node, table, keys) for table in tables]
        least = np.fmin(least, np.fmax.reduce([np.full(len(node), np.nan), *measures]))
    is_outdated = least < 1
    count = int(is_outdated.sum())
    if not count:
        return raw
    example = " with ".join(
        ids.name_of(end.to_pylist()[0]) for end in ids.ends(pairs.filter(is_outdated)[:1])
    )
    cause = (
        f"{count:,} rows, such as that about {example}, show other records than their ids have now"
    )
    if 2 * count > (~np.isnan(least)).sum():
        raise InputError(
            f"{cause}. If the table was numbered anew, ask new questions in a new file, or give "
            "the earlier result as --learn. If the rows still hold, delete their columns of fields"
        )
    outdated = keys.of_pairs(pairs)[is_outdated]
    table = raw.table.map(
        lambda rows: rows.filter(find(outdated, keys.of_pairs(ends_as_text(rows))) < 0)
    )
    return replace(raw, table=table, warnings=[*raw.warnings, f"{cause}, and were left out"])
