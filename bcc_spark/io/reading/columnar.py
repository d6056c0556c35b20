"""Parquet and ORC files on this machine, read by Arrow a row group at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.errors import InputError
from bcc_spark.core.machine import Cores
from bcc_spark.io.files.listing import FileList
from bcc_spark.io.files.paths import Entry
from bcc_spark.io.reading.budget import ReadBudget
from bcc_spark.io.reading.columns import no_rows, select, united, with_partition
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import path_in
from bcc_spark.problem.limits import is_about_depth, too_deep
from bcc_spark.problem.requests import Request


class _Opened(NamedTuple):
    """What a file's footer says, and how to read a group of its rows. No file stays open."""

    schema: pa.Schema
    rows: int
    groups: int
    read: Callable[[int, list[str]], pa.Table]


def _parquet(path: str) -> _Opened:
    def read(group: int, columns: list[str]) -> pa.Table:
        with pq.ParquetFile(path, metadata=footer, page_checksum_verification=True) as file:
            return file.read_row_group(group, columns, use_threads=footer.num_row_groups == 1)

    with pq.ParquetFile(path) as file:
        footer = file.metadata
        return _Opened(file.schema_arrow, footer.num_rows, footer.num_row_groups, read)


def _orc(path: str) -> _Opened:
    from pyarrow.orc import ORCFile  # It is seldom needed, and some builds of Arrow lack it.

    def read(stripe: int, columns: list[str]) -> pa.Table:
        return pa.Table.from_batches([ORCFile(path).read_stripe(stripe, columns)])

    file = ORCFile(path)
    return _Opened(file.schema, file.nrows, file.nstripes, read)


@contextmanager
def _blaming(file: Entry) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        if is_about_depth(error):
            raise too_deep(str(file.path)) from None
        raise InputError(f"{file.path} is corrupt or unreadable: {str(error).strip()}") from None


def _all_names(schemas: Sequence[pa.Schema]) -> list[str]:
    first = schemas[0].names  # A name that it has twice stays so, and is refused if it is wanted.
    known = {*first}
    return [*first, *{n: n for schema in schemas[1:] for n in schema.names if n not in known}]


def read(listing: FileList, kind: str, request: Request, budget: ReadBudget) -> InputTable:
    """Read the wanted columns of all files, on all cores."""

    def open_file(file: Entry) -> _Opened:
        with _blaming(file):
            return (_parquet if kind == "parquet" else _orc)(str(file.path))

    files = listing.filled
    opened = Cores().map(open_file, files)
    partitions = listing.partitions()
    budget.expect(rows=sum(content.rows for content in opened))
    offered = _all_names([content.schema for content in opened])
    offered += [name for name in partitions.get(files[0].path.uri, {}) if name not in offered]
    names = request.among(offered)

    def read_group(task: tuple[Entry, _Opened, int]) -> pa.Table:
        file, content, group = task
        present = {*content.schema.names}
        paths = (path_in(present, name) for name in names.values())
        wanted = [*dict.fromkeys(path[0] for path in paths if path)]
        with _blaming(file):
            rows = no_rows(content.schema)
            rows = content.read(group, wanted or rows.column_names[:1]) if content.rows else rows
        return budget.take(select(with_partition(rows, partitions.get(file.path.uri, {})), names))

    tasks = [
        (f, content, n) for f, content in zip(files, opened) for n in range(max(1, content.groups))
    ]
    return InputTable(ArrowTable(united(Cores().map(read_group, tasks))), names, offered)
