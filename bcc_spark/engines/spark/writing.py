"""The tables of a result that is too large for the driver: executors write and read them."""

from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa

from bcc_spark.engines.spark.hadoop import literal
from bcc_spark.engines.spark.in_place import Attempts, groups_of
from bcc_spark.engines.spark.sql import column
from bcc_spark.engines.spark.store import STRICT, WRITING, Store
from bcc_spark.engines.spark.tables import SparkTable, narrowed
from bcc_spark.files.manifest import footer_of
from bcc_spark.files.paths import Path
from bcc_spark.job import Output
from bcc_spark.problem.columns import Names
from bcc_spark.results.parts import header_and_lines
from bcc_spark.results.write import renamed

_LINES = pa.schema([("value", pa.string())])


def _lines(output: Output, rows: pa.Table) -> pa.Table:
    return pa.table([header_and_lines(rows, output)[1]], _LINES.names)


def _under(header: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Each task writes one file."""
    for batch in batches:
        yield from (pa.record_batch([header], _LINES), batch) if header else (batch,)
        header = []


def write(table: SparkTable, folder: Path, output: Output) -> None:
    """It may leave no file at all if there are no rows."""
    with table.store.reading(*table.work_tables):
        if output.output_format != "parquet":
            header = header_and_lines(table.schema.empty_table(), output)[0]
            lines = table.through(partial(_lines, output), _LINES, partial(_under, header))
            lines.write.options(**WRITING, maxRecordsPerFile="0").text(folder.uri, "none")
            for part in folder.files():
                if not part.size:
                    part.path.delete()
                else:  # Spark would call it *.txt.
                    name = f"{part.path.name.removesuffix('.txt')}.{output.output_format}"
                    part.path.rename(folder / name)
        elif folder.local:
            files = Attempts(folder.local, narrowed(table.schema))
            files.accept(table.scan(lambda rows: files.write([rows])))
        else:
            table.frame().write.options(**WRITING).parquet(folder.uri)


def fits_the_driver(folder: Path, batch: int) -> bool:
    return bool(folder.local) and sum(footer_of(file).rows for file in folder.files()) <= batch


def read_parquet(store: Store, folder: Path, fields: Names) -> SparkTable:
    """Without a copy in the work folder."""
    frame = store.spark.read.options(**STRICT).parquet(literal(folder))
    groups = groups_of([str(file.path) for file in folder.files()]) if folder.local else None
    frame, changes = frame.select(*map(column, fields.values())), (partial(renamed, [*fields]),)
    rows = sum(footer_of(file).rows for file in folder.files())
    return SparkTable(store, frame, changes, groups=groups, rows=rows)
