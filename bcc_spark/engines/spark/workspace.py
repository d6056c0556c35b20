"""The ``Workspace`` on Spark. What fits one batch is solved on the driver; the rest in shards."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
from pyspark.sql import SparkSession

from bcc_spark.batch.solver import OneBatch
from bcc_spark.engines.spark import graphframes
from bcc_spark.engines.spark.reading import lakehouse
from bcc_spark.engines.spark.reading.source import Source
from bcc_spark.engines.spark.runner import SparkRunner
from bcc_spark.engines.spark.session import strictly
from bcc_spark.engines.spark.store import FolderStore, Store, is_connect
from bcc_spark.engines.spark.tables import as_frame, names_of, snapshot
from bcc_spark.errors import InputError
from bcc_spark.files.checkpoint import Checkpoint
from bcc_spark.options import BATCH_EDGES, FormatOptions, Options, Output
from bcc_spark.problem import requests
from bcc_spark.problem.checks import Checker, Raw
from bcc_spark.problem.clusterings import Given, from_frames
from bcc_spark.problem.columns import Names
from bcc_spark.problem.fingerprint import digest
from bcc_spark.problem.frames import read_frame
from bcc_spark.problem.problem import Problem, like_pairs
from bcc_spark.problem.requests import Request
from bcc_spark.problem.tables import ArrowTable, Table
from bcc_spark.progress import Progress
from bcc_spark.results.stored import StoredResult, read_clustering
from bcc_spark.results.write import check_writable
from bcc_spark.shards.runtime.plans import MemoryRunner, Runner
from bcc_spark.shards.solver import Sharded, layout, shards_for
from bcc_spark.solving.interface import Solver


@dataclass(frozen=True, eq=False)
class Call:
    """The pairs as they were given, and where to work."""

    pairs: Any
    form: FormatOptions
    work_dir: str | None

    @property
    def is_graph(self) -> bool:
        return graphframes.is_graph(self.pairs)

    def adapt(self, options: Options) -> Options:
        return graphframes.graph_options(self.pairs, options) if self.is_graph else options


def need_files(spark: SparkSession, what: str) -> None:
    if is_connect(spark):
        raise InputError(
            f"{what} needs Spark's own file systems, which Spark Connect hides; use DataFrames"
        )


class OnSpark:
    def __init__(
        self,
        store: Store,
        call: Call,
        progress: Progress,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.store, self.progress = store, progress
        self._call, self._checkpoint = call, checkpoint
        #: Paths that have been listed already.
        self.sources: dict[str, Source] = {}
        self.output = Output()

    def checker(self, options: Options) -> Checker:
        return Checker(
            options.on_bad_rows, options.batch_edges, fingerprinted=self._checkpoint is not None
        )

    def read(self, given: Any, request: Request, /) -> Raw:
        spark, form = self.store.spark, self._call.form
        if isinstance(given, pd.DataFrame):
            return read_frame(given, request)
        if isinstance(given, str) and not (is_connect(spark) and given.startswith("table:")):
            need_files(spark, "a path")
            assert isinstance(self.store, FolderStore)
            form = form if request.by_user else FormatOptions(encoding=form.encoding)
            source = self.sources.get(given) or Source(spark, given, form.format)
            return source.read(self.store, request, form)
        frame = given.edges if graphframes.is_graph(given) else given
        if isinstance(given, str):
            with strictly(spark):
                return self.read(lakehouse.by_name(spark, given.removeprefix("table:")), request)
        names = request.among(offered := names_of(frame))
        return Raw(snapshot(self.store, frame, names), names, offered)

    def more_nodes(self, problem: Problem, checker: Checker) -> Problem:
        """Vertices without edges. With two sides, they count as left nodes."""
        if not self._call.is_graph:
            return problem
        if problem.lone:
            raise InputError(
                "a GraphFrame lists its nodes as vertices, not as left_nodes, right_nodes or nodes"
            )
        check = partial(checker.check, where="the vertices")
        request = requests.exactly({"id": "id"})
        vertices = check(self.read(self._call.pairs.vertices, request)).table
        pairs, vertices_frame = (
            as_frame(self.store, each) for each in (problem.pairs.table, vertices)
        )
        lone = graphframes.lone_vertices(pairs, vertices_frame, problem.options.one_table)
        table = like_pairs(problem, 0, check(self.read(lone, request)).table, "the vertices")
        return replace(problem, lone=[(0, table)])

    def clustering(
        self, given: Any, pairs: Names, one_table: bool, is_previous: bool = False
    ) -> Given:
        if not isinstance(given, str) or is_connect(self.store.spark):
            return from_frames(given, pairs, one_table, self)
        assert isinstance(self.store, FolderStore)
        if is_previous:
            return StoredResult(self.store.spark, given).clustering(self.store, pairs, one_table)
        return read_clustering(self.store, given, pairs, one_table)

    def solver(self, problem: Problem, checker: Checker) -> Solver:
        check_writable(problem, self.output)
        if self._checkpoint:
            self._checkpoint.begin(digest([asdict(problem.options), checker.fingerprints]))
        if _are_here(problem.tables()) and problem.pairs.count <= problem.options.batch_edges:
            return OneBatch(problem)
        shards, block_pairs = layout(problem)
        runner = SparkRunner(
            self.store, shards, shards * block_pairs, self._checkpoint, self.progress
        )
        return Sharded(problem, runner, block_pairs, self.progress)

    def runner(self, tables: Iterable[Table]) -> Runner:
        if _are_here(given := list(tables)):
            return MemoryRunner(1)
        rows = sum(table.count() for table in given)
        return SparkRunner(self.store, shards_for(rows, BATCH_EDGES)[0], rows, None, self.progress)


def _are_here(tables: Iterable[Table]) -> bool:
    return all(isinstance(table, ArrowTable) for table in tables)
