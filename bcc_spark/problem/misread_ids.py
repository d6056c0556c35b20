"""Ids that a list names and a result lacks: are they simply absent, or was the list miswritten?"""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table, gather
from bcc_spark.core.errors import quote
from bcc_spark.problem import ids, linking
from bcc_spark.problem.casting import as_any_text
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import is_passthrough
from bcc_spark.problem.twins import misspelt

#: So many absent ids are examined.
MOST_EXAMINED = 10_000
#: A shorter value may stand in another column by chance.
_LEAST_CHARACTERS = 4


def _shapes(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Reduce each value to its shape: one ``a`` for a run of letters, and a ``9`` for each
    digit.
    """
    letters = pc.replace_substring_regex(ids.as_bytes(values), r"[A-Za-z]+", "a")
    return pc.replace_substring_regex(letters, r"[0-9]", "9")


def _of_unknown_shape(absent: pa.ChunkedArray, known: Sequence[Table]) -> pa.ChunkedArray:
    """Keep the absent ids that are written unlike every known id."""
    shapes = _shapes(absent)

    def occurring_shapes(rows: pa.Table) -> pa.Table:
        seen = _shapes(rows["id"]).unique()
        return pa.table({"shape": seen.filter(pc.is_in(seen, shapes))})

    usual = pa.concat_tables(gather(table, occurring_shapes) for table in known)["shape"]
    return absent.filter(pc.invert(pc.is_in(shapes, usual)))


def _values_among(wanted: pa.ChunkedArray, fields: Sequence[str], rows: pa.Table) -> pa.Table:
    """Find the values in these fields that are wanted in any letter case, each with its field."""
    parts = [pa.schema({"field": pa.string(), "id": pa.string()}).empty_table()]
    for field in fields:
        text = as_any_text(linking.flattened(rows[field])[1])
        hits = text.filter(pc.is_in(pc.utf8_lower(text), pc.utf8_lower(wanted))).unique()
        parts.append(pa.table({"field": pa.repeat(field, len(hits)), "id": hits}))
    return pa.concat_tables(parts)


def _of_another_column(
    absent: pa.ChunkedArray, known: Sequence[Table], records: Sequence[InputTable]
) -> str | None:
    """Describe an absent id that is a value of another column, and is written unlike all ids."""
    long_ones = absent.filter(pc.greater_equal(pc.utf8_length(absent), _LEAST_CHARACTERS))
    for raw in records if len(long_ones) else ():
        hits = gather(
            raw.table, partial(_values_among, long_ones, [*filter(is_passthrough, raw.names)])
        )
        hits = hits.sort_by([("id", "ascending"), ("field", "ascending")])
        if len(hits) and len(strays := _of_unknown_shape(hits["id"], known)):
            field = hits["field"][pc.index(hits["id"], strays[0]).as_py()].as_py()
            return f"{quote(strays[0])} is no id, but a value of column {quote(raw.names[field])}"
    return None


def _has_at_sign(rows: pa.Table) -> bool:
    return bool(pc.any(pc.match_substring(ids.as_bytes(rows["id"]), "@")).as_py())


def sign_of_misreading(
    absent: pa.Table, known: Sequence[Table], records: Sequence[InputTable] = ()
) -> str | None:
    """Give an example that shows these nodes to be absent only because of how they are written.

    ``known`` has the nodes that exist, and ``records`` their other columns.
    """
    try:
        text = absent["id"].slice(0, MOST_EXAMINED).cast(pa.string())
    except pa.ArrowInvalid:  # Binary ids have only one spelling.
        return None
    if twins := misspelt(text, known, any_case=True):
        return twins
    if "source" in absent.column_names:
        sources = [table.map(lambda rows: pa.table({"id": rows["source"]})) for table in known]
        if twins := misspelt(as_any_text(absent["source"]), sources, any_case=True):
            return twins
    emails = text.filter(pc.match_substring(text, "@"))
    if len(emails) and not any(any(table.scan(_has_at_sign)) for table in known):
        return f"{quote(pc.min(emails))} is an email address, and no id is one"
    return _of_another_column(text, known, records)
