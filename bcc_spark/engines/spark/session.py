"""Borrowing the caller's Spark session for a run, and leaving it as it was."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from threading import Lock
from typing import Any

import pyarrow as pa
from pyspark import SparkConf
from pyspark.errors import PySparkException, PythonException
from pyspark.sql import SparkSession

from bcc_spark.core.errors import InputError
from bcc_spark.core.progress import Progress
from bcc_spark.engines.spark.packets import BATCH_BYTES
from bcc_spark.engines.spark.sql import is_connect
from bcc_spark.engines.spark.store import FolderStore, Store, is_local
from bcc_spark.io.files.manifest import SHARED_FOLDER
from bcc_spark.io.files.paths import Path

_DESCRIPTION = "spark.job.description"
#: For each changed setting, its own value and then ours. Calls in several threads need not end in
#: the order in which they began.
_values, _lock = dict[tuple[int, str], list[str | None]](), Lock()


def _check_executors(spark: SparkSession, folders: Sequence[Path]) -> None:
    """Fail now, and clearly, if executors lack the package or cannot see one of the folders.

    One that joins later is not asked. Its files go missing, which the manifests show.
    """
    mounted = [folder.local for folder in folders if folder.local]

    def look(_: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        import bcc_spark.solve.shards.solver  # noqa: F401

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


def is_at_least(spark: SparkSession, *version: int) -> bool:
    return tuple(map(int, spark.version.split(".")[:2])) >= version


def _apply(settings: Any, name: str, text: str | None) -> None:
    if text is not None:
        settings.set(name, text)
    elif isinstance(settings, SparkConf):
        settings._jconf.remove(name)  # type: ignore[union-attr]
    else:
        settings.unset(name)


@contextmanager
def _changed(owner: object, settings: Any, name: str, text: str) -> Iterator[None]:
    """Change one setting for a while.

    ``settings`` are those of a session or of a context, their ``owner``.
    """
    with _lock:
        values = _values.setdefault((id(owner), name), [settings.get(name, None)])
        _apply(settings, name, text)
        values.append(text)
    try:
        yield
    finally:
        with _lock:
            del values[max(at for at, value in enumerate(values) if value == text)]
            if len(values) == 1:
                del _values[id(owner), name]
            _apply(settings, name, values[-1])


@contextmanager
def configured(spark: SparkSession, settings: Mapping[str, object]) -> Iterator[None]:
    """Change settings for a while, where Spark has no option of a reader or a query for them."""
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(_changed(spark, spark.conf, name, str(value)))
        yield


def strictly(spark: SparkSession) -> AbstractContextManager[None]:
    """Make the session itself refuse damaged files, since a view takes no options of a reader."""
    names = (f"spark.sql.files.ignore{what}Files" for what in ("Corrupt", "Missing"))
    lax = []
    with suppress(PySparkException):  # A server that hides them does not let them be set either.
        lax = [name for name in names if str(spark.conf.get(name, "false")).lower() == "true"]
    return configured(spark, dict.fromkeys(lax, "false"))


@contextmanager
def this_python(spark: SparkSession) -> Iterator[None]:
    """Give local workers of functions defined meanwhile this Python, unless one is set."""
    if is_connect(spark) or not is_local(spark) or "PYSPARK_PYTHON" in os.environ:
        yield
        return
    context = spark.sparkContext
    python, context.pythonExec = context.pythonExec, sys.executable
    try:
        yield
    finally:
        context.pythonExec = python


def _without_locality(spark: SparkSession) -> AbstractContextManager[None]:
    """Keep a local master from waiting for a better place for a task, which it may do for ever.

    Take a stage that reads both a cached table and files on HDFS. The tasks of the files hold out
    for their data nodes. On a cluster they are asked again each second, but locally only when
    another task ends. So if the others end within ``spark.locality.wait``, they never start.
    """
    context, name = spark.sparkContext, "spark.locality.wait"
    return _changed(context, context._conf, name, "0") if is_local(spark) else nullcontext()


def _check_java(spark: SparkSession) -> None:
    version = str(spark._jvm.System.getProperty("java.specification.version"))  # type: ignore[union-attr]
    if spark.version.startswith("3.") and int(version.partition(".")[0]) > 17:
        raise OSError(
            f"Spark {spark.version} cannot pass Arrow data to Python on Java {version}; "
            "use Java 17, or Spark 4"
        )


def _small_batches(spark: SparkSession) -> dict[str, int]:
    """Limit the size of Arrow's batches.

    Spark 3 cuts them by rows alone, and 10,000 packets would not fit one.
    """
    if is_at_least(spark, 4):
        return {"spark.sql.execution.arrow.maxBytesPerBatch": BATCH_BYTES}
    return {"spark.sql.execution.arrow.maxRecordsPerBatch": 500}


def batching_rows(spark: SparkSession) -> AbstractContextManager[None]:
    """Limit Arrow's batches by rows, for narrow ones.

    Given a limit in bytes, Spark would measure the batch after each row.
    """
    limits = {"maxRecordsPerBatch": 10_000, "maxBytesPerBatch": 2**31 - 1}
    settings = {f"spark.sql.execution.arrow.{name}": most for name, most in limits.items()}
    return configured(spark, {} if is_connect(spark) else settings)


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
        with (
            this_python(store.spark),
            _without_locality(store.spark),
            configured(store.spark, _small_batches(store.spark)),
        ):
            if not is_local(store.spark):
                progress.describe("check the executors")
                _check_executors(store.spark, [store.root, *more_folders])
            yield progress
    finally:
        context.setLocalProperty(_DESCRIPTION, description)  # type: ignore[arg-type]
