"""``cluster`` and ``load``: a session and a work folder around the pipeline."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import pandas as pd

from bcc_spark.engines import storing
from bcc_spark.engines.choice import is_sparks
from bcc_spark.engines.local import calls as local
from bcc_spark.engines.spark import graphframes
from bcc_spark.engines.spark.engine import OnSpark
from bcc_spark.engines.spark.launch import session
from bcc_spark.engines.spark.results import InStore, InWorkFolder
from bcc_spark.engines.spark.frames import names_of
from bcc_spark.errors import InputError
from bcc_spark.job import Job
from bcc_spark.kept import INPUT, Previous
from bcc_spark.result import Result
from bcc_spark.results.stored import InFolder


def _warm_up() -> None:
    """Numba takes seconds to load its kernels, and so does the JVM to start."""
    local.cluster(Job(pd.DataFrame([(n, (n + step) % 9) for n in range(9) for step in range(3)])))


def _engine(job: Job) -> OnSpark:
    if isinstance(job.inputs.previous, Previous):
        return OnSpark(job.inputs.previous.tables[INPUT].sparkSession, job)
    if not is_sparks(job.pairs):
        return OnSpark(session(meanwhile=_warm_up), job)
    names_of(frame := job.pairs.edges if graphframes.is_graph(job.pairs) else job.pairs)
    return OnSpark(frame.sparkSession, job)


@contextmanager
def scratch(job: Job) -> Iterator[OnSpark]:
    """An engine whose work files last only this long."""
    with closing(_engine(job)) as engine, engine.working():
        yield engine


def cluster(job: Job) -> Result:
    if not (job.change or isinstance(job.pairs, str) or is_sparks(job.pairs)):
        raise InputError(
            f"expected a Spark DataFrame or a path, not a {type(job.pairs).__name__}; "
            "cluster_local takes a table of pandas, Polars, DuckDB or Arrow"
        )
    engine = _engine(job)
    if job.destination is not None:
        _, path = storing.run_and_commit(engine, job.destination)
        pairs = None if isinstance(job.pairs, str) else job.pairs
        return _opened(engine, path, pairs, job.inputs.overrides)
    with ExitStack() as on_failure:  # Else the work folder stays until the result is closed.
        on_failure.callback(engine.close)
        tables = InWorkFolder(engine)
        with engine.working():
            summary = storing.run(engine, tables.take)
        on_failure.pop_all()
    return Result(summary, tables)


def _opened(finder: OnSpark, path: str, pairs: Any, overrides: Any = None) -> Result:
    stored = InFolder(finder.locate, path)
    engine = OnSpark(finder.spark, storing.job_of(stored, pairs, finder.job.work_dir, overrides))
    return Result(stored.summary, InStore(engine, stored), str(stored.folder))


def load(path: str, pairs: Any, work_dir: str | None) -> Result:
    return _opened(OnSpark(session(), Job(None, work_dir=work_dir)), path, pairs)
