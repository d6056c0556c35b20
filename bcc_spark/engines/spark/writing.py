"""The tables of a result that is too large for the driver: executors write and read them.

Arrow makes and parses each Parquet file, and the JVM only carries it, as one value.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from bcc_spark.core.dataflow.tables import rows_within
from bcc_spark.core.job import Output
from bcc_spark.engines.spark.hadoop import decoded, literal
from bcc_spark.engines.spark.sql import column
from bcc_spark.engines.spark.store import STRICT, WRITING, Store
from bcc_spark.engines.spark.tables import SparkTable, narrowed, suits_spark
from bcc_spark.io.files.manifest import ARROW_WRITING, footer_of, open_checked
from bcc_spark.io.files.paths import Entry, Path, for_each
from bcc_spark.io.writing.parts import PLAIN, ForSheets, header_of, lines_of
from bcc_spark.problem.columns import Names

_LINES = pa.schema([("value", pa.string())])
#: Before compression. A task holds a few copies of a file, so a larger one is read row by row.
_FILE_BYTES, _MOST_FILE_BYTES = 16 << 20, 24 << 20
#: Spark's only writer of plain bytes is that of text, which ends each value with a separator.
#: Every Parquet file ends with these bytes, so they serve as that.
_MAGIC = "PAR1"


def _lines(output: Output, rows: pa.Table) -> pa.Table:
    return pa.table([lines_of(rows, output)], _LINES.names)


def _under(header: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Put the header above a task's lines, which become one file."""
    for batch in batches:
        yield from (pa.record_batch([header], _LINES), batch) if header else (batch,)
        header = []


def _files(rows: pa.Table) -> pa.Table:
    rows = rows.cast(narrowed(rows.schema)).combine_chunks()
    contents = []
    for batch in rows.to_batches(rows_within(_FILE_BYTES, rows)):
        content = pa.BufferOutputStream()
        pq.write_table(pa.table(batch), content, **ARROW_WRITING)
        contents.append(content.getvalue().to_pybytes()[: -len(_MAGIC)])
    return pa.table([pa.array(contents, pa.binary()).view(pa.string())], schema=_LINES)


def _name(suffix: str, part: Entry) -> None:
    """Give a part its suffix. Spark calls it ``*.txt``."""
    if part.size:
        part.path.rename(part.path.sibling(f"{part.path.name.removesuffix('.txt')}.{suffix}"))
    else:
        part.path.delete()


def write(table: SparkTable, folder: Path, output: Output, for_sheets: ForSheets = PLAIN) -> None:
    """Write a table on executors. It may leave no file at all if there are no rows."""
    if output.output_format == "parquet":
        values = table.through(_files, _LINES)
        form = {"maxRecordsPerFile": "1", "lineSep": _MAGIC}
    else:
        header = header_of(table.schema.names, output, for_sheets)
        table = replace(table, source=table.source.coalesce(1)) if for_sheets.is_one_file else table
        values = table.through(partial(_lines, output), _LINES, partial(_under, header))
        form = {"maxRecordsPerFile": "0"}
    with table.store.reading(*table.work_tables):
        values.write.options(**WRITING, **form).text(folder.uri, "none")
    for_each(partial(_name, output.output_format), folder.files())


def _parsed(fields: Names, files: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in files:
        for path, content in zip(batch["path"].to_pylist(), batch["content"]):
            with open_checked(pa.BufferReader(content.as_buffer()), decoded(path)) as file:
                rows = file.read([*fields.values()], use_threads=False)
            yield from rows.select([*fields.values()]).rename_columns([*fields]).to_batches()


def fits_the_driver(folder: Path, batch: int) -> bool:
    """Tell whether a folder of Parquet is on this machine, and within one batch."""
    return bool(folder.local) and sum(footer_of(file).rows for file in folder.files()) <= batch


def read_parquet(store: Store, folder: Path, fields: Names) -> SparkTable:
    """Read a table of a result on executors, without a copy in the work folder."""
    files = list(folder.files())
    footers = for_each(footer_of, files)
    reader = store.spark.read.options(**STRICT)
    given = pa.schema(
        (field, footer.schema.field(name).type)
        for footer in footers[:1]
        for field, name in fields.items()
    )
    if files and max(file.size for file in files) <= _MOST_FILE_BYTES and suits_spark(given):
        contents = reader.load(literal(folder), format="binaryFile").select("path", "content")
        table = SparkTable(store, contents, given, partial(_parsed, fields))
    else:
        frame = reader.parquet(literal(folder)).select(*map(column, fields.values()))
        table = SparkTable.of(store, frame.toDF(*fields))
    return replace(table, given_rows=sum(footer.rows for footer in footers))
