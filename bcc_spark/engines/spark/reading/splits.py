"""What an executor does with the lines that Spark's text reader gives it."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.errors import InputError
from bcc_spark.formats.decoding import GZIP
from bcc_spark.formats.delimited.layouts import Layouts
from bcc_spark.formats.delimited.parse import Layout, parse, parse_bytes, rejoined
from bcc_spark.formats.forms import MOST_LINE_BYTES, recognise
from bcc_spark.formats.sample import SAMPLE_BYTES, sample_of, unzipped

#: An executor knows a file only by a hash. In a refusal, the driver puts its name in place of this.
FILE = "<file>"
#: Notes with these prefixes carry a text.
REFUSAL, ENCODING, LIKELY = "refusal:", "encoding:", "likely:"
_PLAIN_BYTES = 1 << 20


class Split(NamedTuple):
    file: int  #: The hash of its path.
    start: int
    is_last: bool


#: What was noted of each split. A retried task notes the same again.
Notes = dict[Split, Counter[str]]


def note_encoding(layout: Layout, notes: Counter[str]) -> None:
    notes[ENCODING + layout.encoding] = 1
    if layout.likely:
        notes[LIKELY + layout.likely] = 1


def _splits(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Split, pa.Array]]:
    for batch in batches:
        file, start, last = (column.to_numpy(zero_copy_only=False) for column in batch.columns[:3])
        cuts = [0, *(np.flatnonzero(np.diff(file) | np.diff(start)) + 1), len(file)]
        for at, end in pairwise(cuts if len(file) else []):
            yield Split(int(file[at]), int(start[at]), bool(last[at])), batch["line"][at:end]


@dataclass(frozen=True)
class Parser:
    survey: Layouts
    layouts: dict[int, Layout]  #: Of the files that the driver has looked at.
    escaped: set[int]  #: The files beside an ``ESCAPED``.
    separator: bytes

    def rows(self, batches: Iterable[pa.RecordBatch], noted: Notes) -> Iterator[pa.RecordBatch]:
        plain = bytearray()  # The rows of small files, to be parsed together.
        for split, parts in groupby(_splits(batches), lambda each: each[0]):
            notes = noted[split] = Counter[str]()
            chunks = rejoined((lines for _, lines in parts), self.separator, notes)
            if layout := self.layouts.get(split.file):
                yield from parse_bytes(layout, chunks, split.start == 0, split.is_last, notes)
            elif split.start or not split.is_last:
                notes["unfinished"] = 1
            else:
                yield from self._unseen(split.file in self.escaped, chunks, plain, notes)
            if len(plain) > _PLAIN_BYTES:
                yield from self._flush(plain, notes)
        if plain:
            yield from self._flush(plain, notes)

    def _flush(self, plain: bytearray, notes: Counter[str]) -> Iterator[pa.RecordBatch]:
        yield from parse(replace(self.survey.common, skip=0), [bytes(plain)], True, True, notes)
        plain.clear()

    def _unseen(
        self, is_escaped: bool, chunks: Iterator[bytes], plain: bytearray, notes: Counter[str]
    ) -> Iterator[pa.RecordBatch]:
        """A whole file, of which the driver knows only the name."""
        head, complete = b"", True
        for chunk in chunks:
            if len(head := head + chunk) > SAMPLE_BYTES:
                complete = False
                break
        if complete and not is_escaped and (rows := self.survey.plain_rows(head)) is not None:
            plain += rows
            return
        try:
            layout = self._layout(head, complete, notes)
        except InputError as error:
            notes[f"{REFUSAL}{error}"] = 1
        except (zlib.error, EOFError):
            notes["damaged"] = 1
        else:
            yield from parse_bytes(
                replace(layout, escaped=is_escaped), chain([head], chunks), True, True, notes
            )

    def _layout(self, head: bytes, complete: bool, notes: Counter[str]) -> Layout:
        if head.startswith(GZIP):
            head = unzipped(head, MOST_LINE_BYTES, complete)
            complete = complete and len(head) <= MOST_LINE_BYTES
        form = self.survey.form
        if not form.format and head.strip() and (kind := recognise(head[:4096], FILE)) != "csv":
            raise InputError(
                f"the input mixes csv and {kind} ({FILE}); choose the files with a glob"
            )
        layout = self.survey.layout(sample_of(head, complete, form.encoding, FILE), FILE, notes)
        note_encoding(layout, notes)
        return layout
