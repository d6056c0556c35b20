"""Ids that a spreadsheet has changed: it drops leading zeros, and rounds long numbers."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, quote
from bcc_spark.problem import ids

_MOST_IDS = 100_000
_NUMERIC = r"^[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?$"


def _numeric_ids(rows: pa.Table) -> pa.Array:
    columns = (
        ids.as_bytes(rows[name]) for name in ("id", "left", "right") if name in rows.column_names
    )
    texts = pa.chunked_array(
        [chunk for column in columns for chunk in column.chunks], pa.large_binary()
    )
    return texts.filter(pc.match_substring_regex(texts, _NUMERIC)).unique().cast(pa.string())


def _value(texts: pa.Array) -> pa.Array:
    """Read numbers as a spreadsheet keeps them, to about 15 digits."""
    return pc.replace_substring(texts, ",", ".").cast(pa.float64())


def _alike(values: pa.Array, rows: pa.Table) -> list[str]:
    texts = _numeric_ids(rows)
    return list(texts.filter(pc.is_in(_value(texts), values))[:_MOST_IDS].to_pylist())


def twins_of(given: Table, known: Sequence[Table]) -> dict[str, list[str]]:
    """Find, for each id of ``given`` that is a number, the ``known`` ids that are that number."""
    chunks = given.scan(lambda rows: _numeric_ids(rows).sort()[:_MOST_IDS].to_pylist())
    texts = pa.array(sorted({text for chunk in chunks for text in chunk})[:_MOST_IDS], pa.string())
    if not len(texts):
        return {}
    look = partial(_alike, _value(texts))
    twins = defaultdict(list)
    alike = sorted({text for table in known for chunk in table.scan(look) for text in chunk})
    for value, text in zip(_value(pa.array(alike, pa.string())).to_pylist(), alike):
        twins[value].append(text)
    return {text: twins[value] for text, value in zip(texts.to_pylist(), _value(texts).to_pylist())}


def example_of_mangling(given: Table, known: Sequence[Table]) -> str | None:
    """Describe an id of ``given`` that is not ``known``, beside one that is the same number."""
    for text, twins in twins_of(given, known).items():
        if twins and text not in twins:
            return f"{quote(text)} may be {quote(twins[-1])}"
        if not twins and re.search(r"E\+\d\d$", text):
            return f"{quote(text)} is a rounded number"
    return None


def refuse_mangled_ids(given: Table, known: Sequence[Table], count: int) -> None:
    """Refuse a truth with so many unknown ids, if a spreadsheet seems to have changed them."""
    if example := example_of_mangling(given, known):
        raise InputError(
            f"{count:,} of the checked ids {'is' if count == 1 else 'are'} not in the input, and "
            f"{example}. A spreadsheet changes such ids, so import the id columns as text; or, if "
            "they are other ids, say --exact-ids"
        )
