"""Borrowing the caller's Spark session for a run, and leaving it as it was."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import pyarrow as pa
from pyspark.errors import PythonException
from pyspark.sql import SparkSession

from bcc_spark.errors import InputError
from bcc_spark.progress import Progress
from bcc_spark.spark.store import FolderStore, Store, is_local

_DESCRIPTION = "spark.job.description"


def _check_executors(store: FolderStore) -> None:
    """Fail now, and clearly, if executors lack the package or cannot see the work folder."""
    probe = (store.root / "probe").local

    def look(_: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        import bcc_spark.shards.solve  # noqa: F401

        yield pa.record_batch({"seen": [probe is None or os.path.exists(probe)]})

    tasks = store.spark.sparkContext.defaultParallelism
    try:
        answers = store.spark.range(tasks, numPartitions=tasks).mapInArrow(look, "seen boolean")
        seen = all(row.seen for row in answers.collect())
    except PythonException as error:
        missing = [line for line in str(error).splitlines() if "No module named" in line]
        if not missing:
            raise
        raise InputError(
            f"the executors' Python lacks a package ({missing[0].strip()}); submit the job with "
            "--py-files and --archives from scripts/package.py"
        ) from None
    if not seen:
        raise InputError(f"the executors cannot see {store.root}; use a shared file system")


@contextmanager
def configured(spark: SparkSession, settings: Mapping[str, int]) -> Iterator[None]:
    """Change settings for a while. Only for the command, whose session no one else uses."""
    before = {name: str(spark.conf.get(name)) for name in settings}
    try:
        for name, value in settings.items():
            spark.conf.set(name, value)
        yield
    finally:
        for name, text in before.items():
            spark.conf.set(name, text)


@contextmanager
def borrowed(store: Store) -> Iterator[Progress]:
    """Name the run's jobs in the Spark UI, and give local workers this Python."""
    if not isinstance(store, FolderStore):
        yield Progress()
        return
    context, local = store.spark.sparkContext, is_local(store.spark)
    description, python = context.getLocalProperty(_DESCRIPTION), context.pythonExec
    if local and "PYSPARK_PYTHON" not in os.environ:
        context.pythonExec = sys.executable
    try:
        progress = Progress(lambda text: context.setJobDescription(f"bcc-spark: {text}"))
        if not local:
            progress.describe("check the executors")
            _check_executors(store)
        yield progress
    finally:
        context.pythonExec = python
        context.setLocalProperty(_DESCRIPTION, description)  # type: ignore[arg-type]
