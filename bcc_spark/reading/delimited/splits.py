"""Reading delimited text on the executors, split by split where the form allows."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np
import pyarrow as pa
from pyspark.accumulators import Accumulator, AccumulatorParam
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from bcc_spark.errors import InputError
from bcc_spark.inputs.columns import PROBLEM, ROW
from bcc_spark.kernel.hashing import SPARK_SEED, hash_bytes
from bcc_spark.reading.decoding import can_split
from bcc_spark.reading.delimited.parse import Layout, parse, parse_lines
from bcc_spark.reading.delimited.survey import Survey, TextFile
from bcc_spark.reading.forms import MOST_LINE_BYTES, line_too_long
from bcc_spark.reading.sample import corrupt
from bcc_spark.spark.session import configured
from bcc_spark.spark.sql import union
from bcc_spark.spark.store import FolderStore, Staged, reader_for, stage

#: What each split, a file's key and an offset, noted. A retried task notes the same again.
Notes = dict[tuple[int, int], Counter[str]]

_UNSPLIT = {"spark.sql.files.maxPartitionBytes": 2**46, "spark.sql.files.openCostInBytes": 2**46}
#: Hadoop passes over longer lines without a word, so the bytes that arrive are counted.
_LINE_LIMIT = {"mapreduce.input.linerecordreader.line.maxlength": str(MOST_LINE_BYTES + 2)}
#: A byte-order mark does not arrive, and a last line without a break gains one.
_SLACK = 3


class _Merge(AccumulatorParam[Notes]):
    def zero(self, value: Notes) -> Notes:
        return {}

    def addInPlace(self, value1: Notes, value2: Notes) -> Notes:
        value1.update(value2)
        return value1


def _key(file: TextFile) -> int:
    return hash_bytes(file.entry.path.encoded.encode(), SPARK_SEED)


def _stretches(
    batches: Iterable[pa.RecordBatch],
) -> Iterator[tuple[tuple[int, int, bool], pa.Array]]:
    for batch in batches:
        key, start, last = (column.to_numpy(zero_copy_only=False) for column in batch.columns[:3])
        cuts = [0, *(np.flatnonzero(np.diff(key) | np.diff(start)) + 1), len(key)]
        for at, end in zip(cuts, cuts[1:] if len(key) else []):
            yield (int(key[at]), int(start[at]), bool(last[at])), batch["line"][at:end]


def _serve(
    layouts: dict[int, Layout],
    separator: bytes,
    report: Accumulator[Notes],
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    for (key, start, last), parts in groupby(_stretches(batches), lambda stretch: stretch[0]):
        notes, lines = Counter[str](), (lines for _, lines in parts)
        yield from parse_lines(layouts[key], lines, separator, start == 0, last, notes)
        report.add({(key, start): notes})


def _frame(
    spark: SparkSession, files: Sequence[TextFile], schema: StructType, report: Accumulator[Notes]
) -> DataFrame:
    separator = files[0].sample.separator
    paths = [file.entry.path for file in files]
    reader = reader_for(spark, paths).options(**_LINE_LIMIT, lineSep=separator.decode())
    lines = reader.text([path.literal for path in paths]).select(
        F.xxhash64("_metadata.file_path"),
        "_metadata.file_block_start",
        F.expr("_metadata.file_block_start + _metadata.file_block_length >= _metadata.file_size"),
        F.col("value").cast("binary"),
    )
    serve = partial(_serve, {_key(file): file.layout for file in files}, separator, report)
    return lines.toDF("file", "start", "last", "line").mapInArrow(serve, schema)


def _check(file: TextFile, notes: Counter[str]) -> None:
    path, size = file.entry.path, file.entry.size
    if notes["damaged"]:
        raise corrupt(file.entry, "its gzip stream is damaged or ends early")
    if notes["too_long"]:
        raise line_too_long(path)
    if abs(notes["bytes"] - size) > _SLACK and (path.codec() or file.sample.is_gzip):
        trailer = int.from_bytes(path.read(4, start=max(0, size - 4)), "little")
        matches = file.sample.is_gzip and (trailer - notes["bytes"] + 1) % 2**32 <= _SLACK + 1
        size = notes["bytes"] if matches else path.decompressed_size()
    if size - notes["bytes"] > MOST_LINE_BYTES:
        raise line_too_long(path)
    if abs(notes["bytes"] - size) > _SLACK:
        raise InputError(f"{path} changed while it was read")


def _on_executors(
    store: FolderStore, files: Sequence[TextFile], schema: StructType, whole: bool
) -> tuple[Staged, Counter[str]]:
    report = store.spark.sparkContext.accumulator(Notes(), _Merge())
    separators = sorted({file.sample.separator for file in files})
    groups = ([file for file in files if file.sample.separator == each] for each in separators)
    with configured(store.spark, _UNSPLIT if whole else {}):
        frames = [_frame(store.spark, group, schema, report) for group in groups]
        staged = stage(store, "input", union(frames))
    by_file = {_key(file): Counter[str]() for file in files}
    for (key, _), notes in report.value.items():
        by_file[key].update(notes)
    total = sum(by_file.values(), Counter())
    if total["unfinished"] and not whole:  # A quoted line break lies where two splits meet.
        store.drop(staged.name)
        return _on_executors(store, files, schema, whole=True)
    for file in files:
        _check(file, by_file[_key(file)])
    return staged, total


def read(store: FolderStore, survey: Survey) -> tuple[Staged, list[str]]:
    """The stored rows, and warnings."""
    names, files, notes = [*survey.names, PROBLEM, ROW], survey.files, Counter[str]()
    schema = StructType([StructField(name, StringType()) for name in names])
    if all(file.sample.complete for file in files):  # Nothing is left for Spark to read.
        parts = (parse(file.layout, [file.sample.text], True, True, notes) for file in files)
        batches = [batch for part in parts for batch in part]
        if notes["too_long"]:
            raise line_too_long("the input")
        empty = pa.schema([(name, pa.string()) for name in names])
        staged = store.put("input", pa.Table.from_batches(batches, empty), schema)
    else:
        whole = any(file.sample.is_gzip or not can_split(file.layout.encoding) for file in files)
        staged, notes = _on_executors(store, files, schema, whole)
    remarks = {
        "headers": "rows equal the header, and were read as data",
        "multiline": "rows have line breaks inside quotes",
    }
    return staged, [f"{notes[name]:,} {text}" for name, text in remarks.items() if notes[name]]
