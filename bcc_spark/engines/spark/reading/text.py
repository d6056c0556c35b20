"""Reading delimited text: on the driver if it is tiny, else on the executors, split by split.

The driver samples a few files, and those large enough to be split. Executors lay out the others.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa
from pyspark.accumulators import Accumulator, AccumulatorParam
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from bcc_spark.engines.spark.hadoop import encoded
from bcc_spark.engines.spark.reading import splits
from bcc_spark.engines.spark.reading.files import load, reader_for
from bcc_spark.engines.spark.reading.splits import Notes, Parser, note_encoding
from bcc_spark.engines.spark.session import configured, this_python
from bcc_spark.engines.spark.sql import union
from bcc_spark.engines.spark.store import FolderStore
from bcc_spark.engines.spark.tables import stage_input
from bcc_spark.errors import InputError
from bcc_spark.files.listing import FileList
from bcc_spark.files.paths import Entry, is_compressed
from bcc_spark.formats.decoding import can_split
from bcc_spark.formats.delimited.layouts import ESCAPED, Layouts
from bcc_spark.formats.delimited.parse import parse
from bcc_spark.formats.forms import MOST_LINE_BYTES, line_too_long
from bcc_spark.formats.sample import SAMPLE_BYTES, corrupt, few_of, sample
from bcc_spark.kernel.hashing import SPARK_SEED, hash_bytes
from bcc_spark.options import FormatOptions
from bcc_spark.problem.checks import Raw
from bcc_spark.problem.columns import PROBLEM, ROW
from bcc_spark.problem.requests import Request
from bcc_spark.problem.tables import ArrowTable, Table

_SPLIT_BYTES = 128 << 20
#: Hadoop passes over longer lines without a word, so the bytes that arrive are counted.
#: For a compressed file that count is not known, so there the parser refuses such a line.
_LINE_LIMIT = {"mapreduce.input.linerecordreader.line.maxlength": str(MOST_LINE_BYTES + 2)}
#: A byte-order mark does not arrive, and a last line without a break gains one.
_SLACK = 3


class _Merge(AccumulatorParam[Notes]):
    def zero(self, value: Notes) -> Notes:
        return {}

    def addInPlace(self, value1: Notes, value2: Notes) -> Notes:
        value1.update(value2)
        return value1


def _key(file: Entry) -> int:
    return hash_bytes(encoded(file.path).encode(), SPARK_SEED)


def _serve(
    parser: Parser, report: Accumulator[Notes], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    yield from parser.rows(batches, noted := Notes())
    report.add(noted)


def _check(file: Entry, notes: Counter[str]) -> None:
    for note in notes:
        if note.startswith(splits.REFUSAL):
            raise InputError(note.removeprefix(splits.REFUSAL).replace(splits.FILE, str(file.path)))
    if notes["damaged"]:
        raise corrupt(file.path, "its gzip stream is damaged or ends early")
    lacking = 0 if is_compressed(file.path) else file.size - notes["bytes"]
    if notes["too_long"] or lacking > MOST_LINE_BYTES:
        raise line_too_long(file.path)
    if abs(lacking) > _SLACK:
        raise InputError(f"{file.path} changed while it was read")


class _Reading:
    def __init__(
        self,
        store: FolderStore,
        listing: FileList,
        request: Request,
        form: FormatOptions,
        is_ours: bool,
    ) -> None:
        self._store, self._listing = store, listing
        self._files = {_key(file): file for file in listing.files if file.size} or {
            0: listing.files[0]
        }
        self.notes = {key: Counter[str]() for key in self._files}
        few = few_of(listing.files)
        self._samples = {
            key: sample(file, form.encoding) for key, file in self._files.items() if file in few
        }
        self.survey = Layouts.of(list(self._samples.values()), request, form, is_ours)
        self._schema = pa.schema((name, pa.string()) for name in (*self.survey.names, PROBLEM, ROW))
        markers = {file.path.sibling(ESCAPED).uri: file for file in self._files.values()}
        marked = {uri for uri, file in markers.items() if file.path.sibling(ESCAPED).exists()}
        self._escaped = {
            key for key, file in self._files.items() if file.path.sibling(ESCAPED).uri in marked
        }

        total, cores = (
            sum(file.size for file in listing.files),
            store.spark.sparkContext.defaultParallelism,
        )
        self._task_bytes = min(_SPLIT_BYTES, max(SAMPLE_BYTES, total // cores))
        self._layouts, self._separators, self._is_whole = {}, {}, False
        for key, file in self._files.items():
            if key in self._samples or file.size > self._task_bytes:
                seen = self._samples.get(key) or sample(file, form.encoding)
                is_only = len(self._files) == 1
                layout = (
                    self.survey.common
                    if is_only
                    else self.survey.layout(seen, file.path, self.notes[key])
                )
                self._layouts[key] = replace(layout, escaped=key in self._escaped)
                self._separators[key] = seen.separator
                self._is_whole |= seen.is_gzip or not can_split(seen.encoding)
                note_encoding(layout, self.notes[key])

    def table(self) -> Table:
        samples = self._samples
        is_tiny = len(samples) == len(self._files) and all(
            each.complete for each in samples.values()
        )
        if not is_tiny:
            return self._on_executors(self._is_whole)
        batches: list[pa.RecordBatch] = []
        for key, each in samples.items():
            batches += parse(self._layouts[key], [each.text], True, True, self.notes[key])
            if self.notes[key]["too_long"]:
                raise line_too_long(self._files[key].path)
        return ArrowTable(pa.Table.from_batches(batches, self._schema))

    def _frame(
        self, files: Sequence[Entry], separator: bytes, report: Accumulator[Notes]
    ) -> DataFrame:
        spark, limit = self._store.spark, {} if is_compressed(files[0].path) else _LINE_LIMIT
        reader = reader_for(spark, files).options(**limit, lineSep=separator.decode())
        lines = load(reader, self._listing, files, "text").select(
            F.xxhash64("_metadata.file_path"),
            "_metadata.file_block_start",
            F.expr(
                "_metadata.file_block_start + _metadata.file_block_length >= _metadata.file_size"
            ),
            F.col("value").cast("binary"),
        )
        serve = partial(
            _serve, Parser(self.survey, self._layouts, self._escaped, separator), report
        )
        with this_python(spark):
            return lines.toDF("file", "start", "last", "line").mapInArrow(
                serve, from_arrow_schema(self._schema)
            )

    def _on_executors(self, whole: bool) -> Table:
        """If ``whole``, no file is split."""
        report, groups = (
            self._store.spark.sparkContext.accumulator(Notes(), _Merge()),
            dict[tuple[bytes, bool], list[Entry]](),
        )
        for key, file in self._files.items():
            groups.setdefault(
                (self._separators.get(key, b"\n"), not is_compressed(file.path)), []
            ).append(file)
        room = max(self._task_bytes, *(file.size for file in self._files.values()))
        unsplit = {
            "spark.sql.files.maxPartitionBytes": room,
            "spark.sql.files.openCostInBytes": room // 64,
            "spark.sql.files.minPartitionNum": 1,
        }
        with configured(self._store.spark, unsplit if whole else {}):
            frames = (
                self._frame(files, separator, report) for (separator, _), files in groups.items()
            )
            table = stage_input(self._store, union(frames))
        if not whole and any(notes["unfinished"] for notes in report.value.values()):
            self._store.drop(str(table.name))  # A quoted line break lies where two splits meet.
            return self._on_executors(whole=True)
        for split, notes in report.value.items():
            if split.file not in self.notes:
                raise InputError(f"{self._listing.roots[0].path} changed while it was read")
            self.notes[split.file].update(notes)
        for key, file in self._files.items():
            _check(file, self.notes[key])
        return table

    def noted(self, prefix: str) -> list[str]:
        found = {note for notes in self.notes.values() for note in notes if note.startswith(prefix)}
        return sorted(note.removeprefix(prefix) for note in found)

    def warnings(self) -> Iterator[str]:
        yield from self.survey.lead.warnings
        if headless := [self._files[key] for key, notes in self.notes.items() if notes["headless"]]:
            yield f"{len(headless):,} files lack the others' header, such as {headless[0].path}"
        if likely := self.noted(splits.LIKELY):
            other = next((each for each in likely if each != "cp1252"), None)
            advice = (
                f"it looks like {other}, and if so, say --encoding {other}"
                if other
                else "see --encoding"
            )
            yield f"the text is not UTF-8, and was read as Windows-1252; {advice}"
        remarks = {
            "headers": "rows equal the header, and were read as data",
            "multiline": "rows have line breaks inside quotes",
        }
        for name, text in remarks.items():
            if count := sum(notes[name] for notes in self.notes.values()):
                yield f"{count:,} {text}"


def read(
    store: FolderStore, listing: FileList, request: Request, form: FormatOptions, is_ours: bool
) -> Raw:
    reading = _Reading(store, listing, request, form, is_ours)
    table, lead = reading.table(), reading.survey.lead
    if any(notes["letters"] for notes in reading.notes.values()):
        return read(store, listing, request, replace(form, header=False), is_ours)
    facts = {
        "delimiter": lead.delimiter,
        "encoding": ", ".join(reading.noted(splits.ENCODING)),
        "header": lead.header is not None,
        "skipped_lines": len(lead.titles),
    }
    return Raw(table, reading.survey.names, lead.header or (), facts, list(reading.warnings()))
