"""Which engine a call runs on."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

from bcc_spark.core.errors import NeedsSpark
from bcc_spark.core.job import Job
from bcc_spark.core.progress import log
from bcc_spark.core.spark_defaults import is_sparks, names_a_spark
from bcc_spark.engine_protocol import Engine
from bcc_spark.engines.local import calls as local
from bcc_spark.engines.local.engine import Local
from bcc_spark.result.result import LocalResult, Result

Answer = TypeVar("Answer")


class Calls(Protocol):
    """The module ``calls`` of either engine."""

    def cluster(self, job: Job) -> Result | LocalResult: ...

    def load(self, path: str, job: Job) -> Result | LocalResult: ...

    def engine_of(self, job: Job) -> Local: ...

    def scratch(self, job: Job) -> AbstractContextManager[Local]: ...


def _reason_for_spark(given: list[Any]) -> str | None:
    tables: list[Any] = []
    for argument in given:
        tables += argument if isinstance(argument, (tuple, list)) else [argument]
    if any(map(is_sparks, tables)):
        return "a table is Spark's"
    return names_a_spark() if any(isinstance(table, str) for table in tables) else None


def on_engine(job: Job, call: Callable[[Calls], Answer], *more: Any) -> Answer:
    """Make a call on the job's engine.

    Under ``auto``, Spark takes what the local engine cannot. ``more`` are further inputs.
    """
    if job.engine == "local":
        return call(local)
    if job.engine == "auto":
        if not (reason := _reason_for_spark([*job.tables, *more])):
            try:
                return call(local)
            except NeedsSpark as error:  # It comes while reading, before any other work.
                reason = error.reason
        log.info("using Spark, because %s", reason)
    from bcc_spark.engines.spark import calls as spark  # Only now is PySpark imported.

    return call(spark)


def run_task(job: Job, task: Callable[[Engine, Job], Answer], *more: Any) -> Answer:
    """Run a task that leaves no files behind."""

    def call(calls: Calls) -> Answer:
        with calls.scratch(job) as engine:
            return task(engine, engine.job)

    return on_engine(job, call, *more)
