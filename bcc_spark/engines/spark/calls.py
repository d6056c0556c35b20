"""``cluster`` and ``load``: a session and a work folder around the pipeline."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial

import pandas as pd
import pyspark
from pyspark.sql import SparkSession

from bcc_spark.core.errors import InputError
from bcc_spark.core.job import Job
from bcc_spark.core.spark_defaults import is_sparks, running_session
from bcc_spark.engines import storing
from bcc_spark.engines.local import calls as local
from bcc_spark.engines.spark import graphframes
from bcc_spark.engines.spark.catalog.commit import CatalogDestination, check_lasting, database_of
from bcc_spark.engines.spark.engine import OnSpark
from bcc_spark.engines.spark.frames import names_of
from bcc_spark.engines.spark.launch import session
from bcc_spark.engines.spark.results import SparkFrames
from bcc_spark.engines.spark.sql import is_connect
from bcc_spark.engines.spark.tables import SparkTable
from bcc_spark.io.reading.source import is_table
from bcc_spark.result.contents import Contents
from bcc_spark.result.result import Result
from bcc_spark.result.write import write_tables
from bcc_spark.run.kept import Previous


def _warm_up() -> None:
    """Load the kernels, which takes seconds, while the JVM starts."""
    local.cluster(Job(pd.DataFrame([(n, (n + step) % 9) for n in range(9) for step in range(3)])))


def _check_python() -> None:
    """Refuse a Spark that fails on this Python. spark-submit brings its own PySpark, whichever is
    installed here.
    """
    if sys.version_info >= (3, 14) and pyspark.__version__.startswith("3."):
        raise InputError(
            f"Spark {pyspark.__version__} cannot send functions to its executors under Python 3.14 "
            "or later. Use Python 3.13, or Spark 4.1"
        )


def engine_of(job: Job) -> OnSpark:
    """Make the engine for a job, on the session of its frames if it has any."""
    _check_python()
    previous = job.inputs.previous
    if isinstance(previous, Previous) and previous.tables:
        table = previous.tables["clusters"].table
        return OnSpark(table.store.spark if isinstance(table, SparkTable) else session(), job)
    if not is_sparks(job.pairs):
        return OnSpark(session(meanwhile=_warm_up), job)
    frame = graphframes.edges_of(job.pairs)
    names_of(frame)
    return OnSpark(frame.sparkSession, job)


@contextmanager
def scratch(job: Job) -> Iterator[OnSpark]:
    """Give an engine whose work files last only this long."""
    with closing(engine_of(job)) as engine, engine.working():
        yield engine


def _commit_to_catalog(engine: OnSpark, name: str) -> None:
    spark, job = engine.spark, engine.job
    if job.output.output_format != "parquet":
        raise InputError(f"{name} gets the session's table format; leave out --output-format")
    destination = CatalogDestination(
        engine, spark, lambda: engine.store, name, job.output.overwrite
    )
    if is_connect(spark) and not job.work_dir:  # The caller may have no right to make a database.
        engine.job = replace(job, work_dir=database_of(spark, name))
    engine.check_storable = destination.check_columns
    with closing(destination), closing(engine), engine.working():
        write_draft = partial(write_tables, draft=destination, output_format="parquet")
        destination.commit(storing.run_to_store(engine, write_draft))


def cluster(job: Job) -> Result:
    """Run a job, and commit its result if it has a destination."""
    had_session = is_sparks(job.pairs) or running_session()
    engine = engine_of(job)
    path = job.destination
    if path is not None:
        if not is_table(path):
            _, path = storing.run_and_commit(engine, path)
        else:
            if not had_session:
                check_lasting(engine.spark, path)
            _commit_to_catalog(engine, path)
        # Frames cannot be found again by the summary.
        pairs = None if isinstance(job.pairs, str) else job.pairs
        return _opened(engine.spark, path, replace(engine.job, pairs=pairs))
    with ExitStack() as on_failure:  # Else the work folder stays until the result is closed.
        on_failure.callback(engine.close)
        back_end = SparkFrames(engine)
        contents = []
        with engine.working():
            summary = storing.run(
                engine, lambda outcome: contents.append(Contents.of_run(back_end, outcome))
            )
        on_failure.pop_all()
    return Result(contents[0], summary)


def _opened(spark: SparkSession, path: str, job: Job) -> Result:
    engine = OnSpark(spark, job)
    stored = engine.stored(path)
    engine.turn_to(storing.job_of(stored, job))
    contents = SparkFrames(engine).contents_of(stored)
    return Result(contents, stored.summary, stored.place)


def load(path: str, job: Job) -> Result:
    """Open a stored result."""
    return _opened(session(), path, job)
