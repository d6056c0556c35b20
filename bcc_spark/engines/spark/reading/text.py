"""Delimited text on executors. Spark reads and splits the files, and Arrow parses each split.

Spark's own CSV reader would replace invalid bytes silently, and give other rows than the driver's.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.accumulators import Accumulator, AccumulatorParam
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError
from bcc_spark.core.hashing import SPARK_SEED, hash_bytes
from bcc_spark.engines.spark.hadoop import encoded
from bcc_spark.engines.spark.packets import SPARK_PACKETS, packed
from bcc_spark.engines.spark.reading.files import load, reader_for
from bcc_spark.engines.spark.session import batching_rows, configured, this_python
from bcc_spark.engines.spark.store import Store
from bcc_spark.engines.spark.tables import narrowed, stage
from bcc_spark.io.files.paths import is_compressed
from bcc_spark.io.reading.delimited.files import Lead, TextFiles
from bcc_spark.io.reading.delimited.parse import UNFINISHED, Layout, Notes, parse
from bcc_spark.io.reading.text import GZIP, HEAD_BYTES, Head, as_stream, blocks, reading

_SPLIT_BYTES = 128 << 20
#: The hash of a file's path, where the split starts, and whether it is the file's last.
Split = tuple[int, int, bool]
#: What was noticed in each split, or why it is refused. A retried task reports the same again.
Reports = dict[Split, Notes | str]


class _Merge(AccumulatorParam[Reports]):
    def zero(self, value: Reports) -> Reports:
        return {}

    def addInPlace(self, value1: Reports, value2: Reports) -> Reports:
        value1.update(value2)
        return value1


def _chunks(batches: Iterable[pa.RecordBatch], line_end: bytes) -> Iterator[tuple[Split, bytes]]:
    """Join Spark's lines into the bytes that they were cut from."""
    for batch in filter(len, batches):
        file, start, is_last = (np.asarray(column) for column in batch.columns[:3])
        cuts = [0, *(np.flatnonzero(np.diff(file) | np.diff(start)) + 1), len(file)]
        for first, end in pairwise(cuts):
            lines = pa.ListArray.from_arrays([0, end - first], batch["line"][first:end])
            joined = pc.binary_join(lines.cast(pa.list_(pa.binary())), line_end)[0].as_py()
            yield (int(file[first]), int(start[first]), bool(is_last[first])), joined + line_end


@dataclass(frozen=True)
class _SplitParser:
    """What each executor needs to parse its splits. Files are known by the hash of their path."""

    lead: Lead
    names: dict[int, str]
    layouts: dict[int, Layout]  #: Those of the files that the driver has looked at.
    escaped: set[int]
    schema: pa.Schema
    line_end: bytes  #: Empty if each row is a whole file.
    reports: Accumulator[Reports]

    def _tables(self, split: Split, chunks: Iterator[bytes], notes: Notes) -> Iterator[pa.Table]:
        file, start, is_last = split
        if file not in self.names:
            raise InputError("the input changed while it was read")
        name = self.names[file]
        stream = as_stream(chunks)
        if not (layout := self.layouts.get(file)):
            if start or not is_last:
                notes[UNFINISHED] += 1
                return
            with reading(name):
                data = stream.read(HEAD_BYTES)
            layout = self.lead.layout_of(Head.of(data, self.lead.form.encoding, name), name, notes)
            layout = replace(layout, is_escaped=file in self.escaped)
            stream = as_stream(chain([data], stream))
        layout = replace(layout, start=0) if start else layout
        yield from parse(layout, blocks(stream, layout.encoding, name), notes, is_last)

    def _batches(self, lines: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for split, chunks in groupby(_chunks(lines, self.line_end), lambda chunk: chunk[0]):
            notes = Notes()
            try:
                for rows in self._tables(split, (data for _, data in chunks), notes):
                    yield from rows.to_batches()
            except InputError as error:
                self.reports.add({split: str(error)})
            else:
                self.reports.add({split: notes} if notes.total() else {})

    def __call__(self, lines: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return packed(self.schema, self._batches(lines))


def _lines(store: Store, text: TextFiles, as_lines: bool) -> DataFrame:
    """Read the files as lines, or each as one value, with the split of each row."""
    reader = reader_for(store.spark, text.files).option("lineSep", "\n")
    rows = load(reader, text.listing, text.files, "text" if as_lines else "binaryFile")
    end = F.col("_metadata.file_block_start") + F.col("_metadata.file_block_length")
    return rows.select(
        F.xxhash64("_metadata.file_path").alias("file"),
        F.col("_metadata.file_block_start").alias("start"),
        (end >= F.col("_metadata.file_size")).alias("last"),
        F.col("value" if as_lines else "content").cast("binary").alias("line"),
    )


def read(store: Store, text: TextFiles, may_split: bool = True) -> tuple[Table, Notes]:
    """Parse all files into a work table."""
    spark = store.spark
    notes = Notes()
    files = {hash_bytes(encoded(file.path).encode(), SPARK_SEED): file for file in text.files}
    sizes = [file.size for file in text.files]
    task_bytes = min(
        _SPLIT_BYTES, max(HEAD_BYTES, sum(sizes) // spark.sparkContext.defaultParallelism)
    )
    layouts, as_lines = {}, True
    for key, file in files.items():
        if file.path.uri in text.heads or file.size > task_bytes:
            head = text.head_of(file)
            layouts[key] = text.layout_of(file, head, notes)
            is_unnamed_gzip = file.path.read(2) == GZIP and not is_compressed(file.path)
            as_lines &= not (is_unnamed_gzip or head.encoding.startswith(("utf-16", "utf-32")))
            may_split &= "\n" in head.text
    room = max(task_bytes, *sizes)
    unsplit = {"maxPartitionBytes": room, "openCostInBytes": room // 64, "minPartitionNum": 1}
    settings = {} if may_split else {f"spark.sql.files.{k}": v for k, v in unsplit.items()}
    task = _SplitParser(
        lead=text.lead,
        names={key: str(file.path) for key, file in files.items()},
        layouts=layouts,
        escaped={key for key, file in files.items() if text.is_escaped(file)},
        schema=narrowed(text.schema),
        line_end=b"\n" if as_lines else b"",
        reports=spark.sparkContext.accumulator(Reports(), _Merge()),
    )
    with configured(spark, settings), batching_rows(spark), this_python(spark):
        packets = _lines(store, text, as_lines).mapInArrow(task, SPARK_PACKETS)
        table = stage(store, "input", packets, task.schema)
    for _, report in sorted(task.reports.value.items()):
        if isinstance(report, str):
            raise InputError(report)
        notes += report
    if notes[UNFINISHED] and may_split:  # A quoted line break lies where two splits meet.
        store.drop(str(table.name))
        return read(store, text, may_split=False)
    return table, notes
