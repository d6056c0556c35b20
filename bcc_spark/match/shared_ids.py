"""Rows with one id are one node. That is refused where those rows are plainly strangers.

It happens when two exports both count from 1, when a spreadsheet has rounded long ids, and when
the column is no id at all.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from operator import methodcaller

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import distinct_sorted, encode_pairs, find
from bcc_spark.core.dataflow.making import regrouped
from bcc_spark.core.dataflow.tables import (
    Table,
    distinct_of,
    first_of_each,
    gather,
    joined,
    occurring,
    parts_of,
    top,
)
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.plan import Plan
from bcc_spark.match.resemblance import shared_cosines
from bcc_spark.match.tables import as_named, used_columns
from bcc_spark.match.values import Cells, content_hashes, field_of
from bcc_spark.problem import ids
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import Names
from bcc_spark.problem.placeholders import PLACEHOLDERS
from bcc_spark.problem.twins import about_twins, odd_ids

#: So many ids are examined, and so many rows of each.
_MOST_IDS, _MOST_ROWS = 1000, 6
#: Rows of one record have a cosine that is at least so much above that of strangers.
_MARGIN = 0.15
#: Fewer pairs of rows with different ids may be duplicates as well as strangers.
_LEAST_STRANGERS = 10
#: A few records may have been rewritten from end to end. So many at once have not; nor have two,
#: if the new ids are simply counted from the start.
_LEAST_REPLACED, _LEAST_IF_COUNTED = 20, 2
_ID_HASH = "id hash"


def _id_hashes(rows: pa.Table) -> Array:
    return ids.hash_text(
        rows["id"], ids.hash_text(rows["source"], 0) if "source" in rows.column_names else 0
    )


def _repeated(hashes: pa.Table) -> pa.Table:
    ordered = np.sort(hashes[_ID_HASH].to_numpy())
    return pa.table({_ID_HASH: distinct_sorted(ordered[1:][ordered[1:] == ordered[:-1]])})


def _repeated_ids(engine: Engine, table: Table) -> Array:
    """Return the hashes of some ids that have several rows."""
    hashes = table.map(lambda rows: pa.table({_ID_HASH: _id_hashes(rows)}))
    with closing(engine.runner([hashes])) as runner:
        repeated = regrouped(runner, "repeated ids", hashes, _ID_HASH, _repeated)
        return np.asarray(top(repeated, methodcaller("sort_by", _ID_HASH), _MOST_IDS)[_ID_HASH])


def _first_rows(rows: pa.Table) -> pa.Table:
    """Return a few different rows of each id, by id. The choice does not depend on their order."""
    content = content_hashes(rows)
    different = encode_pairs(_id_hashes(rows), content)[0]
    rows = rows.take(different)
    content = content[different]
    return rows.take(first_of_each(_id_hashes(rows), content, _MOST_ROWS))


def _rows_of(table: Table, id_hashes: Array) -> pa.Table:
    def choose(rows: pa.Table) -> pa.Table:
        return _first_rows(rows.filter(find(id_hashes, _id_hashes(rows)) >= 0))

    return _first_rows(gather(table, choose))


def _are_strangers(rows: pa.Table, names: Names, fields: Sequence[list[str]]) -> Array:
    """Judge each row and the next: 1 if they share an id, and no more than strangers do.

    It is 0 if they are more alike, and NaN if they have different ids or no field in common.
    """
    named = as_named(names, rows)
    number = np.arange(len(rows))
    texts = [
        field_of([Cells(number, named[column]) for column in columns], len(rows)).of_nodes()
        for columns in fields
    ]
    id_hash = _id_hashes(rows)
    is_same_id = id_hash[:-1] == id_hash[1:]
    cosine = shared_cosines(texts, number[:-1], number[1:])
    of_strangers = cosine[~is_same_id & ~np.isnan(cosine)]
    by_chance = np.median(of_strangers) if len(of_strangers) >= _LEAST_STRANGERS else 0
    return np.where(is_same_id & ~np.isnan(cosine), cosine < by_chance + _MARGIN, np.nan)


def _id_of_strangers(rows: pa.Table, verdict: Array, least: int = 1) -> str | None:
    """Return an id whose rows are strangers, if that is typical and holds of at least so many
    pairs.
    """
    if np.nansum(verdict) < least or np.nanmean(verdict) <= 0.5:
        return None
    return ids.as_text(rows["id"][int(np.nanargmax(verdict))].as_py())


def _fields_of(plan: Plan, side: int) -> list[list[str]]:
    return [columns[side] for columns in plan.fields.values()]


def check_ids(engine: Engine, records: InputTable, plan: Plan, side: int) -> None:
    """Refuse a table whose ids are near twins, were rounded, or are shared by strangers."""
    table = used_columns(records, plan, side).table
    column = quote(records.names["id"])
    odd = set[str]().union(*table.scan(lambda rows: odd_ids(rows["id"])))
    for doubt in about_twins(odd, [table], f"in column {column}"):
        raise InputError(f"{doubt}. To take all ids as they are, say --exact-ids")
    if plan.links:  # A log has many rows for each id.
        return
    repeated = _repeated_ids(engine, engine.united(parts_of(table)))
    if not len(repeated):
        return
    # One placeholder among many good ids is not typical, so each is judged by itself.
    doubtful = ids.hash_text(pa.chunked_array([["0", *PLACEHOLDERS]]), 0)
    rows = _rows_of(table, np.append(repeated, doubtful))
    of_all = _are_strangers(rows, records.names, _fields_of(plan, side))
    id_hash = _id_hashes(rows)[1:]
    present = np.intersect1d(doubtful, id_hash)
    of_each_doubtful = [np.where(id_hash == placeholder, of_all, np.nan) for placeholder in present]
    for verdict in (of_all, *of_each_doubtful):
        if id := _id_of_strangers(rows, verdict):
            raise InputError(
                f"rows that share an id in column {column}, such as {quote(id)}, are no more "
                "alike than strangers, but would become one record. Give each record an id of "
                "its own, or leave out --id. If the rows are a log, name its items with --links; "
                "if they do belong together, say --exact-ids"
            )


def _counts_from_the_start(rows: Table) -> bool:
    """Tell whether the ids of these rows are 1, 2, 3 and so on, or begin with 0."""
    count = min(rows.count(), _LEAST_REPLACED)
    first_ids = ids.hash_text(pa.chunked_array([np.arange(count + 1)]), 0)
    is_there = find(occurring(first_ids, rows, _id_hashes), first_ids) >= 0
    return bool(is_there[1:].all() or is_there[:-1].all())


def check_replacements(old: InputTable, new: Table, plan: Plan, side: int) -> None:
    """Refuse an update's rows if they would typically replace strangers, and so lose those."""
    if plan.links:
        return
    known = occurring(distinct_of(new, _id_hashes), old.table, _id_hashes)[:_MOST_IDS]
    both = used_columns(replace(old, table=joined([old.table, new])), plan, side)
    if len(known) < _LEAST_IF_COUNTED:
        return
    rows = _rows_of(both.table, known)
    least = _LEAST_IF_COUNTED if _counts_from_the_start(new) else _LEAST_REPLACED
    verdict = _are_strangers(rows, old.names, _fields_of(plan, side))
    if id := _id_of_strangers(rows, verdict, least):
        raise InputError(
            f"new rows such as that of {quote(id)} are no more like the records with their ids "
            "than strangers are, but would replace them. Give the new rows ids of their own; or, "
            "if the old records are to go, list their ids in --remove too"
        )
