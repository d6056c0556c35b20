"""Ids in Arrow. A table of *nodes* has the column ``id``, after ``source`` if there are sources."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core import arrays
from bcc_spark.core.errors import quote
from bcc_spark.core.hashing import hash_decimals, hash_strings
from bcc_spark.core.jit import Array
from bcc_spark.problem.columns import FORMULA, SIDES

TEXT = (pa.string(), pa.large_string())
BINARY = (pa.binary(), pa.large_binary())
_LARGE = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}
_COMPARED_AT_ONCE = 1 << 16


def ends(pairs: pa.Table) -> list[pa.Table]:
    """Split pairs into two tables: the left and the right node of each row."""
    if "left_source" not in pairs.column_names:
        return [pa.table({"id": pairs[side]}) for side in SIDES]
    return [pa.table({"source": pairs[f"{side}_source"], "id": pairs[side]}) for side in SIDES]


def end_fields(pairs: pa.Table) -> list[str]:
    """Name the fields that hold the two nodes of each pair."""
    fields = ("left_source", "left", "right_source", "right")
    return [field for field in fields if field in pairs.column_names]


def with_only_ends(pairs: pa.Table, *more: str) -> pa.Table:
    """Keep the two nodes of each pair, and these further fields."""
    return pairs.select([*end_fields(pairs), *more])


def node_columns(rows: pa.Table) -> pa.Table:
    return rows.select([name for name in ("source", "id") if name in rows.column_names])


def as_bytes(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the bytes that Spark hashes for ``CAST(id AS STRING)``.

    Ids of different types are compared so.
    """
    return (ids if ids.type in BINARY else ids.cast(pa.large_string())).cast(pa.large_binary())


def as_text(id: Any) -> str:
    return id.decode(errors="backslashreplace") if isinstance(id, bytes) else str(id)


def as_field(value: Any) -> str:
    """Write any value of a record for people to read."""
    return "" if value is None else as_text(value)


def unescaped(values: pa.Array) -> pa.Array:
    """Restore text as it was before our CSV kept a spreadsheet from running it."""
    return pc.replace_substring_regex(values, f"^'({FORMULA})", r"\1")


def name_of(node: dict[str, Any]) -> str:
    """Quote a row of a table of nodes, for a message."""
    source = f" of {quote(as_text(node['source']))}" if "source" in node else ""
    return quote(as_text(node["id"])) + source


def label_of(row: dict[str, Any]) -> str:
    """Name a row of a table of nodes, for a page."""
    return ": ".join(as_text(row[name]) for name in ("source", "id") if name in row)


def hash_text(ids: pa.ChunkedArray, seeds: Array | int) -> Array:
    """Hash each id's text with XXH64."""
    if pa.types.is_signed_integer(ids.type) and not ids.null_count:
        return hash_decimals(ids.to_numpy(), seeds)
    hashes = np.empty(len(ids), np.int64)
    at = 0
    hashes[:] = seeds
    for chunk in as_bytes(ids).chunks:
        if len(chunk):
            _, offsets, data = chunk.buffers()
            starts = np.frombuffer(offsets, np.int64)[chunk.offset :][: len(chunk) + 1]
            part = hashes[at : at + len(chunk)]
            part[:] = hash_strings(np.frombuffer(data or b"", np.uint8), starts, part)
            at += len(chunk)
    return hashes


def widened(rows: pa.Table) -> pa.Table:
    """Give text 64-bit offsets, since ``take`` makes one array of a column, which may exceed 2
    GB.
    """
    return pa.table(
        [column.cast(_LARGE.get(column.type, column.type)) for column in rows.columns],
        rows.column_names,
    )


def _encode_by_hash(texts: pa.ChunkedArray) -> tuple[pa.Array, Array] | None:
    """Number distinct texts by their hashes.

    Return None if two different ones have the same hash.
    """
    codes = arrays.encode(hash_text(texts, 0))[1]
    is_first = np.diff(np.maximum.accumulate(codes), prepend=np.int32(-1)) > 0
    distinct = pa.concat_arrays(texts.filter(is_first).chunks)
    for start in range(0, len(texts), _COMPARED_AT_ONCE):
        some = slice(start, start + _COMPARED_AT_ONCE)
        if not texts[some].equals(pa.chunked_array([distinct.take(codes[some])])):
            return None
    return distinct, codes


def _encode(values: pa.ChunkedArray) -> tuple[pa.Array, Array]:
    """Number the distinct values in order of appearance.

    Our table of integers is several times as fast as Arrow's tables.
    """
    if pa.types.is_signed_integer(values.type):
        distinct, codes = arrays.encode(values.to_numpy())
        return pa.array(distinct).cast(values.type), codes
    if len(values) and values.type in TEXT + BINARY and (encoded := _encode_by_hash(values)):
        return encoded
    chunks = values.dictionary_encode().chunks
    indices = [np.empty(0, np.int32), *(chunk.indices.to_numpy() for chunk in chunks)]
    return chunks[-1].dictionary if chunks else pa.array([], values.type), np.concatenate(indices)


def distinct(parts: Sequence[pa.Table]) -> tuple[pa.Table, list[Array]]:
    """Return the distinct nodes of some tables, and for each table the position of each row's
    node.
    """
    nodes = pa.concat_tables(map(widened, parts))
    ids, codes = _encode(nodes["id"])
    unique = pa.table({"id": ids})
    if "source" in nodes.column_names:
        sources, source_codes = _encode(nodes["source"])
        both, codes = arrays.encode(source_codes.astype(np.int64) << 32 | codes)
        unique = pa.table({"source": sources.take(both >> 32), "id": ids.take(both & 0xFFFFFFFF)})
    return unique, np.split(codes, np.cumsum([len(part) for part in parts[:-1]], dtype=np.int64))


def position_in(values: pa.ChunkedArray, known: Sequence[bytes]) -> Array:
    """Find each value's position among ``known`` as text, or -1."""
    indices = pc.index_in(as_bytes(values), value_set=pa.array(known, pa.large_binary()))
    positions: Array = indices.fill_null(-1).to_numpy()
    return positions
