"""The algorithms above one batch without Spark, for tests and benchmarks of quality."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from bcc_spark import LocalResult
from bcc_spark.api.arguments import job_of
from bcc_spark.core.dataflow.plans import MemoryRunner, Runner
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.job import Job
from bcc_spark.engines.local import calls as in_process
from bcc_spark.engines.local.engine import Local
from bcc_spark.problem.checks import Checker
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.interface import Solver
from bcc_spark.solve.shards.solver import Sharded, layout, shards_for


class InShards(Local):
    def __init__(self, job: Job, runner: type[MemoryRunner] = MemoryRunner) -> None:
        super().__init__(job)
        self._runner = runner

    def solver(self, problem: Problem, checker: Checker) -> Solver:
        shards, block_pairs = layout(problem)
        return Sharded(problem, self._runner(shards), block_pairs, self.progress)

    def runner_for_matching(
        self, tables: Sequence[Table], need: int, fingerprint: Callable[[], str]
    ) -> Runner:
        return self._runner(shards_for(need, self.job.options.batch_edges)[0])

    def runner(self, tables: Iterable[Table]) -> Runner:
        return self._runner(3)


def cluster_in_shards(
    pairs: pd.DataFrame, runner: type[MemoryRunner] = MemoryRunner, **arguments: Any
) -> LocalResult:
    """The rows that ``cluster`` gives for input above its ``batch_edges``."""
    job = job_of(arguments, pairs=pairs, engine="local")
    return in_process.cluster(job, InShards(job, runner))
