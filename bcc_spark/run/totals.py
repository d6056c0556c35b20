"""A row of totals, as a spreadsheet or a report puts below its records, is no record."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import Table, gather
from bcc_spark.core.errors import listing
from bcc_spark.core.jit import Array
from bcc_spark.match.values import content_hashes
from bcc_spark.problem import ids
from bcc_spark.problem.casting import as_any_text
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import is_passthrough
from bcc_spark.problem.ordering import POINT, Order

_LABEL = (
    r"(?i)^\s*(?:(?:grand|sub)[ -]?)?"
    r"(?:totals?|totale|totaal|sum|summe|suma|somme|gesamt|gesamtsumme|итого|合計|合计)\s*:?\s*$"
)
#: Where more rows have such a label, it is an ordinary value.
_MOST_TOTALS = 100


def _text_fields(rows: pa.Table) -> list[str]:
    fields = filter(is_passthrough, rows.column_names)
    return [field for field in fields if rows[field].type in ids.TEXT]


def _labelled(rows: pa.Table) -> Array:
    """Find the positions of the rows that have such a label, and no other letter."""
    positions = np.arange(len(rows))
    has_label = np.zeros(len(rows), bool)
    for field in _text_fields(rows):
        text = rows[field] if len(positions) == len(rows) else rows[field].take(positions)
        is_label = np.asarray(pc.match_substring_regex(text, _LABEL).fill_null(False))
        has_letter = np.asarray(pc.match_substring_regex(text, r"\pL").fill_null(False))
        stays = is_label | ~has_letter
        positions, has_label = positions[stays], (has_label | is_label)[stays]
    return positions[has_label]


def _numbers(values: pa.ChunkedArray) -> Array:
    """Read a column as numbers, with 0 for any other value."""
    return np.asarray(Order("number", POINT).keys(as_any_text(values)).fill_null(0))


def _adds_up(row: pa.Table, records: Table) -> bool:
    """Tell whether one of the numbers of this row is the sum of all the others in its column."""
    numbers = {field: _numbers(row[field])[0] for field in filter(is_passthrough, row.column_names)}
    fields = [field for field, number in numbers.items() if number]
    sums = np.sum(records.scan(lambda rows: [_numbers(rows[f]).sum() for f in fields]), axis=0)
    return any(np.isclose(total, 2 * numbers[field]) for field, total in zip(fields, sums))


def _is_total(row: pa.Table, records: Table) -> bool:
    """Tell whether a labelled row is one. A firm may be called Total, but then it has an id."""
    if "id" in row.column_names:
        id = as_any_text(row["id"]).fill_null("")
        if pc.match_substring_regex(id, _LABEL + r"|^\s*$")[0].as_py():
            return True
    return _adds_up(row, records)


def without_totals(records: InputTable) -> InputTable:
    """Leave any row of totals out of unchecked records. A warning names each."""
    labelled = gather(records.table, lambda rows: rows.take(_labelled(rows)[: _MOST_TOTALS + 1]))
    if len(labelled) > _MOST_TOTALS:
        return records
    rows = (labelled.slice(number, 1) for number in range(len(labelled)))
    if not (totals := [row for row in rows if _is_total(row, records.table)]):
        return records
    hashes = content_hashes(pa.concat_tables(totals))

    def others(chunk: pa.Table) -> pa.Table:
        positions = _labelled(chunk)
        stays = np.ones(len(chunk), bool)
        stays[positions] = find(hashes, content_hashes(chunk.take(positions))) < 0
        return chunk.filter(stays)

    columns = [*filter(is_passthrough, records.names)]
    lines = sorted(
        ",".join(ids.as_field(row[column][0].as_py()) for column in columns) for row in totals
    )
    warning = f"a row of totals is no record, and was left out: {listing(lines, 3)}"
    return replace(records, table=records.table.map(others), warnings=[*records.warnings, warning])
