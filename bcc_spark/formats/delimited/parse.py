"""A split of a text file to rows of the wanted columns, with the bad rows marked."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.formats.decoding import GZIP, INVALID, gunzip, to_utf8
from bcc_spark.formats.delimited.tokenizer import (
    BROKEN,
    MULTILINE,
    UNDECODED,
    Records,
    binary_array,
    tokenize,
)
from bcc_spark.formats.forms import MOST_LINE_BYTES
from bcc_spark.problem.columns import PROBLEM, ROW

#: What a spreadsheet would run. Our CSV output puts one more apostrophe before it.
FORMULA = r"'*(\s*[=+\-@]|[\t\r])"
#: With these delimiters, Hive and databases write ``\N`` for null.
_DUMPS = ("\x01", "\t")


@dataclass(frozen=True)
class Layout:
    """How to read one file."""

    encoding: str
    delimiter: str
    skip: int
    least: int
    most: int
    positions: dict[str, int]
    header: list[str] | None
    decimal_comma: bool
    escaped: bool  #: Whether formulas have an apostrophe before them.
    backslash: bool  #: See ``tokenize``.
    is_ours: bool  #: Then no other way of writing is considered.
    #: A header of single letters, which is data after all if one of them occurs as an id.
    letters: list[str]
    likely: str | None  #: See ``FileHead``.


def _values(layout: Layout, records: Records, field: str, is_bad: np.ndarray) -> pa.Array:
    at = pa.array(records.first + layout.positions[field], mask=is_bad)
    values = records.fields.take(at).cast(pa.string())
    if layout.delimiter in _DUMPS:
        values = pc.if_else(pc.equal(values, r"\N"), None, values)
    if field == "score":
        return pc.replace_substring(values, ",", ".") if layout.decimal_comma else values
    return pc.replace_substring_regex(values, f"^'({FORMULA})", r"\1") if layout.escaped else values


def _faults(layout: Layout, records: Records) -> dict[str, np.ndarray]:
    advice = (
        f"try --encoding {layout.likely}"
        if layout.likely not in (None, layout.encoding)
        else "see --encoding"
    )
    return {
        f"bytes that are invalid in {layout.encoding} ({advice})": records.flags & UNDECODED > 0,
        "an unclosed or misplaced quote": records.flags & BROKEN > 0,
        f"fewer than {layout.least} fields (ragged)": records.width < layout.least,
        f"more than {layout.most} fields (ragged)": records.filled > layout.most,
    }


def _records(layout: Layout, text: bytes, final: bool) -> Records:
    """The first quote after a backslash may come long after the sample, and only then tell."""

    def misfits(records: Records) -> int:
        faulty = np.any(list(_faults(layout, records).values()), axis=0)
        return int(faulty.sum()) + text.count(b"\n", records.consumed)

    records = tokenize(text, layout.delimiter, final, layout.backslash)
    if not (layout.backslash or layout.is_ours) and b'\\"' in text and misfits(records):
        other = tokenize(text, layout.delimiter, final, backslash=True)
        return (
            other
            if misfits(other) < misfits(records) and other.consumed >= records.consumed
            else records
        )
    return records


def _batch(layout: Layout, text: bytes, records: Records, notes: Counter[str]) -> pa.RecordBatch:
    faults = _faults(layout, records)
    fault = np.select(list(faults.values()), range(len(faults)), -1)
    is_bad = fault >= 0
    columns = {field: _values(layout, records, field, is_bad) for field in layout.positions}
    shown, is_header = is_bad.copy(), np.full(len(fault), layout.header is not None)
    for field, values in columns.items():
        shown |= pc.equal(values, "").fill_null(True).to_numpy(zero_copy_only=False)
        if layout.letters and pc.any(pc.is_in(values, pa.array(layout.letters))).as_py():
            notes["letters"] += 1
        if layout.header is not None:
            name = layout.header[layout.positions[field]]
            is_header &= pc.equal(values, name).fill_null(False).to_numpy(zero_copy_only=False)
    notes.update(headers=int(is_header.sum()), multiline=int((records.flags & MULTILINE > 0).sum()))

    spans = np.append(np.column_stack([records.start, records.end]).ravel(), len(text))
    lines = binary_array(np.frombuffer(text, np.uint8), spans)
    lines = lines.take(pa.array(2 * np.arange(len(fault)), mask=~shown))
    columns[PROBLEM] = pa.array(list(faults)).take(pa.array(fault, mask=~is_bad))
    columns[ROW] = pc.replace_substring(lines, INVALID, "\ufffd".encode()).cast(pa.string())
    return pa.record_batch(columns)


def parse(
    layout: Layout, texts: Iterable[bytes], first: bool, last: bool, notes: Counter[str]
) -> Iterator[pa.RecordBatch]:
    """Rows from decoded text, which may be the ``first`` and the ``last`` split of its file.

    ``notes`` gets ``unfinished`` if the next split does not begin with a record, ``too_long``
    for such a line, ``letters`` if those occur, and the numbers of ``headers`` and of
    ``multiline`` records among the rows.
    """
    pending, skip = b"", layout.skip * first
    for piece in chain(texts, [None]):
        if piece is not None:
            pending, skip = pending + piece[skip:], max(0, skip - len(piece))
        final = piece is None and last
        end = len(pending) if final else max(pending.rfind(b"\n"), pending.rfind(b"\r")) + 1
        records = _records(layout, pending[:end], final)
        if max(len(pending) - end, (records.end - records.start).max(initial=0)) > MOST_LINE_BYTES:
            notes["too_long"] = 1
            return
        if len(records.first):
            yield _batch(layout, pending, records, notes)
        pending = pending[records.consumed :]
    notes["unfinished"] = int(bool(pending or skip) and not last)


def rejoined(lines: Iterable[pa.Array], separator: bytes, notes: Counter[str]) -> Iterator[bytes]:
    """The bytes that Spark's text reader cut into these lines. ``notes`` gets their number."""
    for part in lines:
        ended = pc.binary_join_element_wise(part.cast(pa.binary()), b"", separator)
        chunk = ended.buffers()[2].to_pybytes()[: pc.sum(pc.binary_length(ended)).as_py()]
        notes["bytes"] += len(chunk)
        yield chunk


def _without_added_break(chunks: Iterator[bytes], width: int) -> Iterator[bytes]:
    """In wide encodings, a separator after the last line is only right if it ends a character."""
    held, size = b"", 0
    for chunk in chunks:
        yield held
        held, size = chunk, size + len(chunk)
    yield held[:-1] if size % width == 1 else held


def parse_bytes(
    layout: Layout, chunks: Iterator[bytes], first: bool, last: bool, notes: Counter[str]
) -> Iterator[pa.RecordBatch]:
    """``parse`` for ``rejoined`` bytes. ``notes`` gets ``damaged`` for a broken gzip stream."""
    head = next(chunks)
    chunks = chain([head], chunks)
    if first and head.startswith(GZIP):
        chunks = gunzip(chunks)
    elif (width := len("\n".encode(layout.encoding))) > 1:
        chunks = _without_added_break(chunks, width)
    try:
        yield from parse(layout, to_utf8(chunks, layout.encoding, first), first, last, notes)
    except (zlib.error, EOFError):
        notes["damaged"] = 1
