"""Verdicts on pairs: answers, overrides and labels. Any of them may be a sheet of our questions.

A spreadsheet drops the zeros of an id, rounds it, or makes it a date. So each row of such a sheet
also has its pair's *key*: a hash of the two nodes, in letters.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from operator import methodcaller

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, with_columns
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids, requests
from bcc_spark.problem.casting import as_any_text, as_id_text
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import (
    ANSWER_NUMBER,
    ANSWERED_BY,
    AUDIT_KEY,
    PAIR_KEY,
    PROBLEM,
    SIDES,
    UNANSWERED,
    WITHDRAWN,
    Names,
    has,
    is_passthrough,
    plain,
)
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.mangled import twins_of

#: Without vowels, a key is no word. Answers files hold keys, so none of this may change.
LETTERS, _LENGTH = b"bcdfghjkmnpqrstv", 14
KEY_PATTERN = f"[{LETTERS.decode()}]{{{_LENGTH}}}"
_KEYS, _MOST_TWINS = (PAIR_KEY, AUDIT_KEY), 20
_SHIFTS = 4 * np.arange(_LENGTH)


def pair_hashes(rows: pa.Table, one_table: bool) -> Array:
    """Hash each pair, alike under every seed, so that answers outlast the seed."""
    return Keys(0, one_table).of_pairs(rows)


def pair_keys(rows: pa.Table, one_table: bool) -> pa.Array:
    """Give each pair its key, as a file of answers has it."""
    return letters_of(pair_hashes(rows, one_table))


def letters_of(hashes: Array) -> pa.Array:
    """Return the keys of the pairs with these hashes."""
    digits = hashes[:, None] >> _SHIFTS & 15
    letters = np.frombuffer(LETTERS, np.uint8)[digits]
    return pa.array(letters.view(f"S{_LENGTH}").ravel(), pa.binary()).cast(pa.string())


def with_keys_among(pairs: Table, keys: Sequence[str], one_table: bool) -> pa.Table:
    """Find one row for each of these keys that the pairs have, and add the column ``PAIR_KEY``."""
    valid = [key for key in keys if re.fullmatch(KEY_PATTERN, key)]
    digits = np.array(
        [[LETTERS.index(letter) for letter in key.encode()] for key in valid], np.int64
    )
    wanted = (digits.reshape(-1, _LENGTH) << _SHIFTS).sum(axis=1)

    def choose(rows: pa.Table) -> pa.Table:
        position = find(wanted, pair_hashes(rows, one_table) & 16**_LENGTH - 1)
        at = np.flatnonzero(position >= 0)
        return rows.take(at[np.unique(position[at], return_index=True)[1]])

    rows = choose(gather(pairs, choose))
    return rows.append_column(PAIR_KEY, pair_keys(rows, one_table))


def _is_sheet(raw: InputTable, pairs: Names) -> bool:
    """Tell whether these are our questions.

    Those of release 0.3, and frames from ``questions``, have a score but no key.
    """
    after_score = raw.offered[len(requests.ends(pairs)) + 1 :]
    return (
        any(name in raw.names for name in (*_KEYS, ANSWER_NUMBER))
        or has(raw.offered, pairs.get("score", "count"))
        or [*map(plain, after_score[:1])] == ["match"]
    )


def _open_as_unsure(rows: pa.Table) -> pa.Table:
    """Mark the rows without an answer: as unanswered, or as withdrawn if they once had one."""
    said = rows["match"].cast(pa.string())
    is_open = pc.equal(pc.utf8_trim_whitespace(said), "").fill_null(True)
    if PROBLEM in rows.column_names:  # A malformed row has no values, but may have an answer.
        is_open = pc.and_(is_open, rows[PROBLEM].is_null())
    said = pc.if_else(is_open, UNANSWERED, said)
    if ANSWER_NUMBER in rows.column_names:
        had_answer = pc.not_equal(as_id_text(rows[ANSWER_NUMBER]), "").fill_null(False)
        said = pc.if_else(pc.and_(is_open, had_answer), WITHDRAWN, said)
    return with_columns(rows, {"match": said})


def _unescaped(fields: list[str], rows: pa.Table) -> pa.Table:
    return with_columns(rows, {field: ids.unescaped(rows[field]) for field in fields})


def _written(fields: list[str], rows: pa.Table) -> pa.Table:
    """Return the ids and the key of each row, as text."""
    columns = {field: as_id_text(rows[field]).fill_null("") for field in [*fields, PAIR_KEY]}
    return pa.table(columns | {PAIR_KEY: pc.utf8_lower(pc.utf8_trim_whitespace(columns[PAIR_KEY]))})


def _changed_keys(fields: list[str], one_table: bool, rows: pa.Table) -> list[str]:
    """List the keys of the rows whose ids are no longer those that the key was made from."""
    written = _written(fields, rows)
    keys = written[PAIR_KEY].filter(pc.not_equal(written[PAIR_KEY], pair_keys(written, one_table)))
    return [*filter(None, keys.to_pylist())]


def _written_under(keys: pa.Array | pa.ChunkedArray, sheet: Table, fields: list[str]) -> pa.Table:
    written = sheet.map(partial(_written, fields))
    return gather(written, lambda rows: rows.filter(pc.is_in(rows[PAIR_KEY], keys)))


def _refuse_copied_keys(sheet: Table, fields: list[str], keys: pa.ChunkedArray) -> None:
    """Refuse a row that somebody has copied with its key, to write another pair into it."""
    rows = _written_under(keys, sheet, fields)
    distinct = rows.group_by(rows.column_names).aggregate([])
    count, example = ArrowTable(distinct).repeated([PAIR_KEY])
    if count:
        raise InputError(
            f"rows with different ids have the {PAIR_KEY} {quote(example)}. If you added one of "
            f"them, empty its {PAIR_KEY}"
        )


def _restored(fields: list[str], true: pa.Table, rows: pa.Table) -> pa.Table:
    """Put the true ids back into the rows whose key ``true`` has."""
    at = pc.index_in(_written(fields, rows)[PAIR_KEY], true[PAIR_KEY])
    for field in fields:
        true_ids = as_id_text(true[field]).take(at)
        rows = with_columns(
            rows, {field: pc.coalesce(true_ids, as_id_text(rows[field]).cast(true_ids.type))}
        )
    return rows


def _with_twins(sheet: Table, fields: list[str], keys: list[str], pairs: Table) -> Table:
    """List what the rows with these keys may have said: each id, or one that is the same number."""
    rows = _written_under(pa.array(keys, pa.string()), sheet, fields)
    twins = twins_of(ArrowTable(rows), [pairs])
    spellings = [
        row | dict(zip(SIDES, ends))
        for row in rows.select(fields).to_pylist()
        for ends in product(
            *([row[side], *twins.get(row[side], [])[:_MOST_TWINS]] for side in SIDES)
        )
    ]
    return ArrowTable(pa.Table.from_pylist(spellings, rows.select(fields).schema))


def _with_true_ids(sheet: Table, fields: list[str], pairs: Table, one_table: bool) -> Table:
    """Restore changed ids by their keys.

    A question about a result may be about two nodes with no listed pair.
    """
    changed = [
        key for chunk in sheet.scan(partial(_changed_keys, fields, one_table)) for key in chunk
    ]
    for is_listed in (True, False):
        if not changed:
            break
        among = pairs if is_listed else _with_twins(sheet, fields, changed, pairs)
        true = with_keys_among(among, changed, one_table)
        if len(true):
            _refuse_copied_keys(sheet, fields, true[PAIR_KEY])
            sheet = sheet.map(partial(_restored, fields, true))
        changed = sorted({*changed} - {*true[PAIR_KEY].to_pylist()})
    return sheet


def as_meant(
    raw: InputTable, names: Names, one_table: bool, pairs: Table | None, are_answers: bool = False
) -> InputTable:
    """Repair verdicts that were read by ``requests.verdicts``, for ``pairs`` with these names.

    In a sheet of our questions, ids become what we wrote, and a row without an answer ``unsure``.
    Answers always count as such a sheet.
    """
    if not (are_answers or _is_sheet(raw, names)):
        return raw
    fields = [*requests.ends(names)]
    table = raw.table.map(_open_as_unsure)
    if raw.facts.get("format") in ("csv", "xlsx"):
        table = table.map(partial(_unescaped, fields))
    if PAIR_KEY in raw.names and pairs:
        table = _with_true_ids(table, fields, pairs, one_table)
    return replace(raw, table=table)


def bare(raw: InputTable) -> InputTable:
    """Keep only the pairs of verdicts, and ``match``."""
    ours = (*_KEYS, ANSWER_NUMBER, ANSWERED_BY)
    further = [field for field in raw.names if field in ours or is_passthrough(field)]
    names = {field: name for field, name in raw.names.items() if field not in further}
    return replace(raw, table=raw.table.map(methodcaller("drop_columns", further)), names=names)


def ends_as_text(rows: pa.Table) -> pa.Table:
    """Take the pair of each row as text. The rows need not have been checked."""
    ends = ids.end_fields(rows)
    return pa.table({field: as_id_text(rows[field]).fill_null("") for field in ends})


def withdrawn(raw: InputTable) -> pa.Table:
    """Find the pairs whose earlier verdict these overrides take back: by ``unsure``, or by Undo."""

    def choose(rows: pa.Table) -> pa.Table:
        said = pc.utf8_lower(pc.utf8_trim_whitespace(as_any_text(rows["match"])))
        return ends_as_text(rows.filter(pc.equal(said, WITHDRAWN)))

    return gather(raw.table, choose)
