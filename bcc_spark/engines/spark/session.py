"""Borrowing the caller's Spark session for a run, and leaving it as it was."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager

import pyarrow as pa
from pyspark.errors import PythonException
from pyspark.sql import SparkSession

from bcc_spark.engines.spark.store import FolderStore, Store, is_connect, is_local
from bcc_spark.errors import InputError
from bcc_spark.files.manifest import SHARED_FOLDER
from bcc_spark.files.paths import Path
from bcc_spark.progress import Progress

_DESCRIPTION = "spark.job.description"


def _check_executors(spark: SparkSession, folders: Sequence[Path]) -> None:
    """Fail now, and clearly, if executors lack the package or cannot see one of the folders.

    One that joins later is not asked. Its files go missing, which the manifests show.
    """
    mounted = [folder.local for folder in folders if folder.local]

    def look(_: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        import bcc_spark.shards.solver  # noqa: F401

        yield pa.record_batch({"unseen": [next((f for f in mounted if not os.path.exists(f)), "")]})

    tasks = spark.sparkContext.defaultParallelism
    try:
        answers = spark.range(tasks, numPartitions=tasks).mapInArrow(look, "unseen string")
        unseen = max(row.unseen for row in answers.collect())
    except PythonException as error:
        missing = [line for line in str(error).splitlines() if "No module named" in line]
        if not missing:
            raise
        raise InputError(
            f"the executors' Python lacks a package ({missing[0].strip()}); submit the job with "
            "--py-files and --archives from scripts/package.py"
        ) from None
    if unseen:
        raise InputError(f"the executors cannot see {unseen}; {SHARED_FOLDER}")


@contextmanager
def configured(spark: SparkSession, settings: Mapping[str, object]) -> Iterator[None]:
    """Change settings for a while, where Spark has no option of the reader for them."""
    before = {name: spark.conf.get(name, None) for name in settings}
    try:
        for name, value in settings.items():
            spark.conf.set(name, str(value))
        yield
    finally:
        for name, text in before.items():
            if text is None:
                spark.conf.unset(name)
            else:
                spark.conf.set(name, text)


def strictly(spark: SparkSession) -> AbstractContextManager[None]:
    """A view takes no options of a reader, so the session itself must not pass over damage."""
    names = (f"spark.sql.files.ignore{what}Files" for what in ("Corrupt", "Missing"))
    lax = [name for name in names if str(spark.conf.get(name, "false")).lower() == "true"]
    return configured(spark, dict.fromkeys(lax, "false"))


@contextmanager
def this_python(spark: SparkSession) -> Iterator[None]:
    """Local workers of functions defined meanwhile get this Python, unless one is set."""
    if is_connect(spark) or not is_local(spark) or "PYSPARK_PYTHON" in os.environ:
        yield
        return
    context = spark.sparkContext
    python, context.pythonExec = context.pythonExec, sys.executable
    try:
        yield
    finally:
        context.pythonExec = python


def _check_java(spark: SparkSession) -> None:
    version = str(spark._jvm.System.getProperty("java.specification.version"))  # type: ignore[union-attr]
    if spark.version.startswith("3.") and int(version.partition(".")[0]) > 17:
        raise OSError(
            f"Spark {spark.version} cannot pass Arrow data to Python on Java {version}; "
            "use Java 17, or Spark 4"
        )


@contextmanager
def borrowed(store: Store, *more_folders: Path) -> Iterator[Progress]:
    """Check that the session can do the work, and name the run's jobs in the Spark UI."""
    if not isinstance(store, FolderStore):
        yield Progress()
        return
    _check_java(store.spark)
    context = store.spark.sparkContext
    description = context.getLocalProperty(_DESCRIPTION)
    try:
        progress = Progress(lambda text: context.setJobDescription(f"bcc-spark: {text}"))
        with this_python(store.spark):
            if not is_local(store.spark):
                progress.describe("check the executors")
                _check_executors(store.spark, [store.root, *more_folders])
            yield progress
    finally:
        context.setLocalProperty(_DESCRIPTION, description)  # type: ignore[arg-type]
