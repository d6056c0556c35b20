"""The engine that starts no JVM. Spark's builds on it, and adds executors for what it cannot do."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any, cast

import pandas as pd
import pyarrow as pa

from bcc_spark.core.arguments import BATCH_EDGES
from bcc_spark.core.dataflow.plans import MemoryRunner, Runner
from bcc_spark.core.dataflow.tables import ArrowTable, Table
from bcc_spark.core.errors import InputError, NeedsSpark, printable
from bcc_spark.core.job import FormatOptions, Job, Output
from bcc_spark.core.options import Options
from bcc_spark.core.progress import Progress
from bcc_spark.core.spark_defaults import has_catalog, is_sparks
from bcc_spark.core.summary import learned_of
from bcc_spark.io.files.commit import SUMMARY, Destination
from bcc_spark.io.files.local import LocalPath, is_local
from bcc_spark.io.files.paths import Path
from bcc_spark.io.reading.source import TABLE, Source
from bcc_spark.io.reading.streams import read_stream
from bcc_spark.io.writing.parts import ForSheets, write_parts
from bcc_spark.problem import requests
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.clusterings import InputClustering, NodeFrames, from_frames
from bcc_spark.problem.columns import BESIDE_CLUSTER_ID, Names, node_tables
from bcc_spark.problem.frames import read_frame
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.requests import Request
from bcc_spark.result.stored import InFolder, StoredResult
from bcc_spark.result.write import check_writable
from bcc_spark.run.memory.memory import Memory
from bcc_spark.solve.batch.solver import OneBatch
from bcc_spark.solve.interface import Solver


def own_format(format: str) -> FormatOptions:
    """Say how the files of our own results are written."""
    return FormatOptions(format=format, delimiter=",", encoding="utf-8", header=True)


class _LocalSource(Source):
    def _may_be_table(self, name: str) -> bool:
        if re.fullmatch(r"[\w.]+", name) and has_catalog():
            raise NeedsSpark(f"{name} is no file, but may be a table in Spark's catalog")
        return False


class Local:
    """An ``Engine`` that keeps every table in this process."""

    name = "local"

    def __init__(self, job: Job) -> None:
        self.progress = Progress()
        self._sources = dict[tuple[str, str | None], Source]()
        self.turn_to(job)

    def turn_to(self, job: Job) -> None:
        """Take on another job, whose options were known only from a stored result."""
        self.job = job
        self._checker = Checker(job.options.on_bad_rows, job.options.batch_edges)

    def close(self) -> None:
        """Remove the temporary work files. This engine has none."""

    def locate(self, text: str) -> Path:
        if text.startswith(TABLE):
            raise NeedsSpark(f"{printable(text)} is in Spark's catalog")
        if not is_local(text):
            raise NeedsSpark(f"{printable(text)} is not on this machine")
        return LocalPath(text)

    def batch_for(self, stored: StoredResult) -> float:
        """Return the most rows of that result to take.

        Where Spark may take over, only its own batch.
        """
        its_batch = stored.options.batch_edges
        return its_batch if self.job.engine == "auto" else max(its_batch, BATCH_EDGES)

    def _new_source(self, given: str, format: str | None) -> Source:
        return _LocalSource(self.locate, given, format)

    def source(self, given: str, format: str | None = None) -> Source:
        """Open an input's files.

        Each input is listed once, so that what is read is what was checked.
        """
        if (given, format) not in self._sources:
            self._sources[given, format] = self._new_source(given, format)
        return self._sources[given, format]

    def forget_listings(self) -> None:
        """Forget which files the inputs have, since a later call may find others."""
        self._sources.clear()

    def files_read(self, given: Any, format: str | None = None) -> list[Path]:
        if isinstance(given, dict):
            return [path for table in given.values() for path in self.files_read(table, format)]
        return self.source(given, format).paths() if isinstance(given, str) else []

    def files_of(self, given: str) -> list[str]:
        return [file.uri for file in self.source(given).files()]

    def exists(self, given: str) -> bool:
        try:
            self.source(given)
        except NeedsSpark:
            raise
        except InputError:
            return False
        return True

    @contextmanager
    def working(self, destination: Destination | None = None) -> Iterator[None]:
        """Surround a call's work. This engine needs nothing there."""
        yield

    def checker(self, options: Options) -> Checker:
        is_stored = self.job.destination is not None
        self._checker = Checker(options.on_bad_rows, options.batch_edges, fingerprinted=is_stored)
        return self._checker

    def read(self, given: Any, request: Request, /) -> InputTable:
        if is_sparks(given):
            raise NeedsSpark("a table is Spark's")
        if isinstance(given, InputTable):
            return given
        if isinstance(given, pd.DataFrame):
            return read_frame(given, request)
        if not isinstance(given, str):
            is_replacing = given is self.job.pairs and self.job.output.overwrite
            return read_stream(given, request, is_replacing)
        form = self.job.form
        if not request.by_user:
            form = FormatOptions(encoding=form.encoding, header=request.header)
        elif form.header is None:
            form = replace(form, header=request.header)
        return self.source(given, form.format).read(request, form, self._checker.rows_left)

    def _read_ours(self, folder: Path, format: str, fields: Names, most_rows: float) -> InputTable:
        source = self._new_source(folder.uri, None)
        raw = source.read(requests.exactly(fields), own_format(format), most_rows)
        return replace(raw, warnings=())

    def read_back(self, folder: Path, format: str, fields: Names) -> Table:
        return self._read_ours(folder, format, fields, math.inf).table

    def write(self, table: Table, folder: Path, output: Output, for_sheets: ForSheets) -> None:
        write_parts(table.load(), folder, output, for_sheets)

    def stored(self, text: str) -> StoredResult:
        return InFolder(self.locate, text)

    def is_result(self, text: str) -> bool:
        return (self.locate(text) / SUMMARY).exists()

    def clustering(self, given: Any, pairs: Names, one_table: bool) -> InputClustering:
        """Read a clustering: a result, a folder with its tables of nodes, or one table of all
        nodes.
        """
        if isinstance(given, str) and self.is_result(given):
            return self._stored_clustering(self.stored(given), pairs, one_table)
        if isinstance(given, str) and not given.startswith(TABLE):
            folders = [self.locate(given) / name for name in node_tables(one_table)]
            if all(folder.exists() for folder in folders):
                given = [folder.uri for folder in folders]
        return from_frames(given, pairs, one_table, self.read)

    def memory_of(self, given: Any) -> Memory | None:
        if isinstance(given, NodeFrames):
            return cast(Memory | None, given.memory)
        is_result = isinstance(given, str) and self.is_result(given)
        return self.stored(given).memory(self) if is_result else None

    def learned_by(self, given: Any) -> dict[str, Any] | None:
        is_result = isinstance(given, str) and self.is_result(given)
        return learned_of(self.stored(given).summary) if is_result else None

    def _stored_clustering(
        self, stored: StoredResult, pairs: Names, one_table: bool
    ) -> InputClustering:
        names = stored.node_tables(pairs, one_table)
        room = (
            self._checker.rows_left
            if sum(map(stored.rows, names)) <= self._checker.rows_left
            else 0
        )
        parts = []
        for name in names:
            fields = {f: c for f, c in stored.columns[name].items() if f not in BESIDE_CLUSTER_ID}
            if isinstance(stored, InFolder):
                parts.append(self._read_ours(stored.folder_of(name), stored.format, fields, room))
            else:
                table = stored.table(name, self).map(methodcaller("select", [*fields]))
                parts.append(InputTable(table, fields))
        retired = partial(stored.table, "retired", self) if stored.summary.retired else None
        return InputClustering(parts, list(map(stored.rows, names)), stored.summary, retired)

    def solver(self, problem: Problem, checker: Checker) -> Solver:
        check_writable(problem, self.job.output)
        return OneBatch(problem)

    def runner(self, tables: Iterable[Table]) -> Runner:
        return MemoryRunner(1)

    def runner_for_matching(
        self, tables: Sequence[Table], need: int, fingerprint: Callable[[], str]
    ) -> Runner | None:
        if self.job.engine == "auto" and need > (batch := self.job.options.batch_edges):
            raise NeedsSpark(
                f"matching these rows outgrows one batch ({batch:,} pairs; see --batch-edges)"
            )
        return None

    def staged(self, table: Table) -> Table:
        return table

    def united(self, tables: Sequence[Table]) -> Table:
        if len(tables) == 1:
            return tables[0]
        return ArrowTable(pa.concat_tables(table.load() for table in tables))

    def more_nodes(self, problem: Problem, checker: Checker) -> Problem:
        return problem
