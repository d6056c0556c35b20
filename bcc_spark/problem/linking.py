"""``--keys``: rows of records or events, read as the pairs of one table with sources."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import min_by, run_starts
from bcc_spark.core.dataflow.making import regrouped
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.core.jit import Array
from bcc_spark.core.options import ColumnOptions
from bcc_spark.problem import checks, ids
from bcc_spark.problem.casting import is_list, usable_ids
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import PROBLEM, ROW, Names, key_field
from bcc_spark.problem.ids import BINARY
from bcc_spark.problem.keys import Keys

#: What overrides, labels and other further pairs call their columns.
PAIR_NAMES = {
    "left": "id_l",
    "right": "id_r",
    "left_source": "source_l",
    "right_source": "source_r",
}


class Values(NamedTuple):
    """The keys that are not empty, column by column."""

    row: Array
    source: Array  #: A position among the names of the sources.
    text: pa.Array


def pair_names(names: Names, options: ColumnOptions) -> Names:
    """Name the columns of the pairs that an input with these columns gives."""
    return names if options.keys is None else PAIR_NAMES


def as_node_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Write keys or ids as text, with null for an empty one."""
    return usable_ids(values).cast(pa.string())


def flattened(values: pa.ChunkedArray) -> tuple[Array, pa.ChunkedArray]:
    """Return the values of a column, also those inside lists, each with the number of its row."""
    if not is_list(values.type):
        return np.arange(len(values)), values
    lengths = pc.list_value_length(values).fill_null(0).to_numpy()
    return np.repeat(np.arange(len(values)), lengths), pc.list_flatten(values)


def values_of(fields: list[str], rows: pa.Table) -> Values:
    """Collect the keys in these fields that are not empty."""
    numbers, sources, texts = [], [], []
    for source, field in enumerate(fields):
        row, values = flattened(rows[field])
        text = as_node_text(values)
        if field != "id":
            is_blank = pc.utf8_is_space(text)
            if pc.any(is_blank).as_py():
                text = pc.if_else(is_blank, None, text)
        is_filled = text.is_valid().to_numpy()
        numbers.append(row[is_filled])
        sources.append(np.full(len(numbers[-1]), source, np.int32))
        texts += text.drop_null().chunks
    text = pa.concat_arrays([pa.array([], pa.string()), *texts])
    return Values(np.concatenate(numbers), np.concatenate(sources), text)


def _pairs(sources: list[str], values: Values, first: Array, second: Array) -> pa.Table:
    names = pa.array(sources)
    ends = {"left": first, "right": second}
    columns = {side: values.text.take(at) for side, at in ends.items()}
    return pa.table(
        columns | {f"{side}_source": names.take(values.source[at]) for side, at in ends.items()}
    )


def _is_good(names: Names, rows: pa.Table) -> Array:
    """Mark the usable rows. A key may be empty, but the record's own id and its score may not."""
    return ~checks.read_values(
        {field: names[field] for field in ("id", "score") if field in names}, rows
    )[1]


def good_rows(raw: InputTable) -> Table:
    names = raw.names
    return raw.table.map(lambda rows: rows.filter(_is_good(names, rows)).select([*names]))


def record_nodes(source: str, rows: pa.Table) -> pa.Table:
    """Make the nodes of records. Their source is the name of their column of ids."""
    return pa.table({"source": pa.repeat(source, len(rows)), "id": as_node_text(rows["id"])})


def _link(names: Names, sources: dict[str, str], rows: pa.Table) -> pa.Table:
    """Pair each row's first value with each other one, or with itself if there is none."""
    is_good = _is_good(names, rows)
    good = rows if is_good.all() else rows.filter(is_good)
    values = values_of([*sources], good)
    every = np.arange(len(values.row))
    first = min_by(values.row, every, len(good))[values.row]
    is_only = np.bincount(values.row, minlength=len(good))[values.row] == 1
    linked = np.flatnonzero((first != every) | is_only)
    pairs = _pairs([*sources.values()], values, first[linked], linked)
    if "score" in names:
        pairs = pairs.append_column("score", good["score"].take(values.row[linked]))
    # Bad rows pass on as they are, to be refused or skipped like any others.
    bad = checks.bad_rows(
        {f: names[f] for f in ("id", "score") if f in names}, rows.filter(~is_good)
    )
    bad = bad.rename_columns([PROBLEM, ROW])
    return pa.concat_tables([pairs, bad], promote_options="default")


def sources_of(names: Names, options: ColumnOptions) -> dict[str, str]:
    """Name the source of each field that holds nodes: the given name, or else that of the
    column.
    """
    of_ids = {"id": names["id"]} if "id" in names else {}
    named = (key.name or names[key_field(at)] for at, key in enumerate(options.key_columns))
    return of_ids | {key_field(at): name for at, name in enumerate(named)}


def check_keys(raw: InputTable, fields: list[str]) -> None:
    """Refuse a column of keys whose type cannot hold any."""

    def flat(field: str, rows: pa.Table) -> pa.Table:
        values = rows[field] if field == "id" else flattened(rows[field])[1]
        return pa.table({field: values})

    for field in fields:
        kind = flat(field, raw.table.schema.empty_table()).schema[0].type
        if kind in BINARY or not (kind == pa.null() or checks.is_id_type(kind)):
            raise checks.unusable_type(raw.names[field], kind, "text, whole numbers or dates")
        if pa.types.is_floating(kind):
            named = {field: raw.names[field]}
            checks.refuse(raw.table.map(partial(flat, field)).scan(partial(checks.refusal, named)))


def as_pairs(raw: InputTable, options: ColumnOptions) -> InputTable:
    """Turn the rows of ``--keys`` into pairs."""
    sources = sources_of(raw.names, options)
    check_keys(raw, [*sources])
    names = PAIR_NAMES | ({"score": raw.names["score"]} if "score" in raw.names else {})
    return replace(raw, table=raw.table.map(partial(_link, raw.names, sources)), names=names)


def key_sources(raw: InputTable, options: ColumnOptions) -> list[str]:
    """List the sources of the keys.

    That of the records is left out, since a cluster is meant to have many of those.
    """
    sources = sources_of(raw.names, options)
    return list(dict.fromkeys(name for field, name in sources.items() if field != "id"))


def _claims(names: Names, sources: dict[str, str], unique: list[str], rows: pa.Table) -> pa.Table:
    rows = rows.filter(_is_good(names, rows))
    values = values_of([*sources], rows)
    ranks = np.array(
        [-1, *(unique.index(n) if n in unique else -1 for n in [*sources.values()][1:])]
    )
    chosen = np.flatnonzero(ranks[values.source] >= 0)
    # Every good row has an id, and the ids come first.
    pairs = _pairs([*sources.values()], values, values.row[chosen], chosen)
    return pairs.append_column("rank", [ranks[values.source[chosen]]])


def unique_values(raw: InputTable, options: ColumnOptions, unique: list[str]) -> Table:
    """Pair each record with its values of unique sources, and add each source's ``rank``."""
    return raw.table.map(partial(_claims, raw.names, sources_of(raw.names, options), unique))


def _with_record(keys: Keys, rows: pa.Table) -> pa.Table:
    return with_columns(rows, {"record": keys.natural(0, ids.ends(rows)[0])})


def _first_value_of_each(rows: pa.Table) -> pa.Table:
    """Keep one pair for each record.

    If it has several rows, or a list of values, the least value counts.
    """
    rows = rows.sort_by([(name, "ascending") for name in ("record", "rank", "right")])
    return rows.filter(run_starts(rows["record"].to_numpy())).drop_columns(["rank", "record"])


def one_tie_per_record(runner: Runner, values: Table, keys: Keys) -> Table:
    """Choose the value to which each record is tied, among the pairs of ``unique_values``.

    It is the record's own value of the first of the unique sources that it has.
    """
    return regrouped(
        runner, "ties", values.map(partial(_with_record, keys)), "record", _first_value_of_each
    )
