"""The engine on Spark. What fits one batch is solved on the driver, and the rest in shards."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, cast

import pyarrow as pa
from pyspark.sql import SparkSession

from bcc_spark.core.arguments import BATCH_EDGES
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import ArrowTable, Table, parts_of
from bcc_spark.core.errors import InputError
from bcc_spark.core.job import Job, Output
from bcc_spark.core.spark_defaults import is_graph, is_sparks
from bcc_spark.engines.local.engine import Local
from bcc_spark.engines.spark import graphframes, writing
from bcc_spark.engines.spark.catalog.stored import InCatalog, has_result
from bcc_spark.engines.spark.frames import as_frame, names_of, on_spark, snapshot
from bcc_spark.engines.spark.hadoop import locate
from bcc_spark.engines.spark.reading.source import SparkSource, input_paths
from bcc_spark.engines.spark.runner import SparkRunner, read_through
from bcc_spark.engines.spark.session import borrowed
from bcc_spark.engines.spark.sql import is_connect, union
from bcc_spark.engines.spark.store import FolderStore, Store, temporary_store
from bcc_spark.engines.spark.tables import SparkTable, narrowed, stage
from bcc_spark.io.files.checkpoint import Checkpoint
from bcc_spark.io.files.commit import Destination
from bcc_spark.io.files.paths import Path
from bcc_spark.io.reading.source import Source, is_table
from bcc_spark.io.writing.parts import ForSheets, write_parts
from bcc_spark.problem import requests
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import Names
from bcc_spark.problem.fingerprint import digest
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.requests import Request
from bcc_spark.result.stored import StoredResult
from bcc_spark.result.write import check_writable
from bcc_spark.run.assembly import like_pairs
from bcc_spark.solve.interface import Solver
from bcc_spark.solve.shards.solver import Sharded, layout, shards_for


def _are_here(tables: Iterable[Table]) -> bool:
    return all(isinstance(table, ArrowTable) for table in tables)


class OnSpark(Local):
    """An ``Engine`` that gives to executors whatever outgrows one batch."""

    name = "spark"

    def __init__(self, spark: SparkSession, job: Job) -> None:
        super().__init__(job)
        self.spark = spark
        self._checkpoint: Checkpoint | None = None
        #: Refuses, before the work, a problem whose result could not be stored in the catalog.
        self.check_storable: Callable[[Problem], None] = lambda problem: None

    def turn_to(self, job: Job) -> None:
        if is_graph(job.pairs):
            job = replace(job, options=graphframes.graph_options(job.pairs, job.options))
        super().turn_to(job)

    @cached_property
    def store(self) -> Store:
        """The place for work tables: a destination's, or a temporary one made when first needed."""
        return temporary_store(self.spark, self.job.work_dir)

    def close(self) -> None:
        """Remove the temporary work files."""
        if store := vars(self).pop("store", None):
            store.close()

    @contextmanager
    def working(self, destination: Destination | None = None) -> Iterator[None]:
        with ExitStack() as stack:
            if destination:
                self.store = store = FolderStore(self.spark, destination.work)
                stack.callback(vars(self).pop, "store")  # The destination decides what stays.
                self._checkpoint = Checkpoint(store.root, partial(read_through, store))
                destination.draft.make_folder()
            drafts = [destination.draft] if destination else []
            self.progress = stack.enter_context(borrowed(self.store, *drafts))
            yield

    def _need_files(self) -> None:
        if is_connect(self.spark):
            raise InputError(
                "a path needs Spark's own file systems, which Spark Connect hides; "
                "use table:NAME, or DataFrames"
            )

    def locate(self, text: str) -> Path:
        self._need_files()
        return locate(self.spark, text)

    def batch_for(self, stored: StoredResult) -> float:
        return math.inf

    def _new_source(self, given: str, format: str | None) -> Source:
        if not (is_table(given) or format == "table"):
            self._need_files()
        return SparkSource(self.spark, lambda: self.store, given, format)

    def stored(self, text: str) -> StoredResult:
        if is_table(text):
            return InCatalog(self.spark, text, lambda: self.store)
        return super().stored(text)

    def is_result(self, text: str) -> bool:
        return has_result(self.spark, text) if is_table(text) else super().is_result(text)

    def files_read(self, given: Any, format: str | None = None) -> list[Path]:
        if is_connect(self.spark):
            return []
        if is_sparks(given):
            with suppress(AttributeError):
                return input_paths(graphframes.edges_of(given))
        return super().files_read(given, format)

    def read(self, given: Any, request: Request, /) -> InputTable:
        if isinstance(given, InputTable) and isinstance(table := given.table, SparkTable):
            # Its own store may be closed.
            return given if table.store is self.store else replace(given, table=self.staged(table))
        if not is_sparks(given):
            return super().read(given, request)
        frame = graphframes.edges_of(given)
        offered = names_of(frame)
        names = request.among(offered)
        return InputTable(snapshot(self.store, frame, names), names, offered)

    def more_nodes(self, problem: Problem, checker: Checker) -> Problem:
        """Add a GraphFrame's vertices that have no edge.

        With two sides, they count as left nodes.
        """
        if not is_graph(self.job.pairs):
            return problem
        if problem.extra_nodes:
            raise InputError(
                "a GraphFrame lists its nodes as vertices, not as left_nodes, right_nodes or nodes"
            )
        check = partial(checker.check, where="the vertices")
        request = requests.exactly({"id": "id"})
        vertices = as_frame(self.store, check(self.read(self.job.pairs.vertices, request)).table)
        pairs = as_frame(self.store, problem.pairs.table)
        isolated = graphframes.isolated_vertices(pairs, vertices, problem.options.one_table)
        table = like_pairs(problem, 0, check(self.read(isolated, request)).table, "the vertices")
        return replace(problem, extra_nodes=[(0, table)])

    def united(self, tables: Sequence[Table]) -> Table:
        if _are_here(tables) or len(tables) == 1:
            return super().united(tables)
        parts = [on_spark(self.store, table) for table in tables]
        schemas = [table.schema for table in tables]
        schema = pa.unify_schemas(list(map(narrowed, schemas)), promote_options="permissive")
        with self.store.reading(*(name for part in parts for name in part.work_tables)):
            return stage(
                self.store, "united", union(part.packets(schema) for part in parts), schema
            )

    def solver(self, problem: Problem, checker: Checker) -> Solver:
        self.check_storable(problem)
        if self._checkpoint:
            self._checkpoint.begin(digest([asdict(problem.options), checker.fingerprints]))
        fits = _are_here(problem.tables()) and problem.pairs.count <= problem.options.batch_edges
        if fits:
            return super().solver(problem, checker)
        check_writable(problem, self.job.output)
        shards, block_pairs = layout(problem)
        rows = shards * block_pairs
        runner = SparkRunner(self.store, shards, rows, self._checkpoint, self.progress)
        return Sharded(problem, runner, block_pairs, self.progress)

    def runner(self, tables: Iterable[Table]) -> Runner:
        given = list(tables)
        if _are_here(given):
            return super().runner(given)
        rows = sum(table.count() for table in given)
        return SparkRunner(self.store, shards_for(rows, BATCH_EDGES)[0], rows, None, self.progress)

    def runner_for_matching(
        self, tables: Sequence[Table], need: int, fingerprint: Callable[[], str]
    ) -> Runner | None:
        if _are_here(tables) and need <= self.job.options.batch_edges:
            return None
        if self._checkpoint:
            self._checkpoint.begin(fingerprint())
        shards = shards_for(need, self.job.options.batch_edges)[0]
        return SparkRunner(self.store, shards, need, self._checkpoint, self.progress)

    def staged(self, table: Table) -> Table:
        if not isinstance(table, SparkTable):
            return table
        with table.store.reading(*table.work_tables):
            return stage(self.store, "staged", table.packets(table.schema), table.schema)

    def write(self, table: Table, folder: Path, output: Output, for_sheets: ForSheets) -> None:
        """Write a table. Executors write their parts, and the driver adds its own."""
        if output.output_format == "xlsx":
            return super().write(table, folder, output, for_sheets)
        table = self.united(parts_of(table)) if for_sheets.is_one_file else table
        here = [part for part in parts_of(table) if isinstance(part, ArrowTable)]
        if there := [part for part in parts_of(table) if not isinstance(part, ArrowTable)]:
            writing.write(cast(SparkTable, self.united(there)), folder, output, for_sheets)
        rows = pa.concat_tables([table.schema.empty_table(), *(part.rows for part in here)])
        if len(rows) or not there or not any(folder.files()):
            write_parts(rows, folder, output, for_sheets, len(folder.names()) if there else 0)

    def read_back(self, folder: Path, format: str, fields: Names) -> Table:
        batch = self.job.options.batch_edges
        if format == "parquet" and not writing.fits_the_driver(folder, batch):
            return writing.read_parquet(self.store, folder, fields)
        return self._read_ours(folder, format, fields, batch).table
