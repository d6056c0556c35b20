"""The command's Spark session: the submitter's, or a quiet local one sized to the machine."""

import importlib
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import pyspark
from py4j.protocol import Py4JError
from pyspark.sql import SparkSession

from bcc_spark.errors import InputError

_JAVA = (17, 21, 25) if int(pyspark.__version__.partition(".")[0]) >= 4 else (8, 11, 17)
_ADVICE = (
    "Install Java 17 (apt install openjdk-17-jre-headless, dnf install java-17-openjdk-headless "
    "or brew install openjdk@17), and put it on PATH or point JAVA_HOME at it."
)


_JVM_FLAGS = "-XX:+IgnoreUnrecognizedVMOptions -XX:+UseParallelGC -XX:+UseTransparentHugePages"
if sys.platform == "linux":  # Hadoop starts a chmod process for each local file that it writes.
    _JVM_FLAGS += " -Djdk.lang.Process.launchMechanism=VFORK"
_SETTINGS = {
    "spark.ui.showConsoleProgress": "false",
    # A retried task sends the same records in other packets, which Spark 4.1 and later would
    # take for a changed result.
    "spark.sql.shuffle.orderIndependentChecksum.enabled": "false",
    "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch": "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
}


class LaunchError(RuntimeError):
    """Spark cannot start on this machine."""


def _java() -> str:
    home = os.environ.get("JAVA_HOME")
    if java := shutil.which("java", path=os.path.join(home, "bin") if home else None):
        return java
    where = f"JAVA_HOME ({home}) has no bin/java" if home else "there is no java on PATH"
    raise LaunchError(f"Spark needs Java, but {where}. {_ADVICE}")


def _diagnose(log: str) -> LaunchError:
    """Asking Java for its version takes time, so this happens only after a failure."""
    said = subprocess.run([_java(), "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(?:1\.)?(\d+)', said)
    if not version or int(version[1]) not in _JAVA or "jdk.incubator" in log.rpartition("Error")[2]:
        found = f"Java {version[1]} at {_java()}" if version else _java()
        return LaunchError(f"{found} cannot run Spark {pyspark.__version__}. {_ADVICE}")
    lines = [line for line in log.splitlines() if not line.startswith("\t")]
    return LaunchError("\n".join(["Spark did not start:", *lines[-10:]]))


def _memory() -> int:
    """The bytes that this process may use, also in a container."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def local_environment() -> dict[str, str]:
    """Variables for a local JVM. Those already set win, as does spark-defaults.conf."""
    defaults = {
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_DRIVER_MEMORY": f"{max(1024, _memory() // 3 >> 20)}m",
        "SPARK_SUBMIT_OPTS": _JVM_FLAGS,
        "PYSPARK_PYTHON": sys.executable,
        "PYSPARK_DRIVER_PYTHON": sys.executable,
    }
    return {name: os.environ.get(name, value) for name, value in defaults.items()}


def local_settings() -> dict[str, str]:
    return {
        "spark.ui.enabled": "false",
        "spark.sql.ui.explainMode": "simple",  # Plans are described even when there is no UI.
        "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    }


@contextmanager
def _redirected(file: IO[bytes]) -> Iterator[None]:
    """A process started meanwhile writes to ``file`` for as long as it lives."""
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(file.fileno(), stream)
        yield
    finally:
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)


def _start(settings: dict[str, str]) -> SparkSession:
    pyspark.SparkContext._ensure_initialized()  # Only with a JVM does SparkConf show what is set.
    conf = pyspark.SparkConf()
    for name, value in settings.items():
        conf.setIfMissing(name, value)
    if conf.get("spark.app.name") in (None, "pyspark-shell"):
        conf.setAppName("bcc-spark")
    return SparkSession.builder.config(conf=conf).getOrCreate()


def _start_local(settings: dict[str, str], verbose: bool) -> SparkSession:
    _java()
    os.environ.update(local_environment())
    with tempfile.TemporaryFile() as log:
        try:
            with ExitStack() if verbose else _redirected(log):
                return _start(settings | local_settings())
        except (RuntimeError, Py4JError) as error:
            log.seek(0)
            raise _diagnose(f"{log.read().decode(errors='replace')}\n{error}") from None


def _warm_up() -> None:
    """Numba takes a second to load its first kernel. The JVM takes longer to start."""
    importlib.import_module("bcc_spark.kernel.hashing").key_seed(0, "left")
    importlib.import_module("bcc_spark.cli.commands")


@contextmanager
def spark_session(verbose: bool) -> Iterator[SparkSession]:
    if "SPARK_REMOTE" in os.environ:
        raise InputError("the command cannot use Spark Connect; unset SPARK_REMOTE, or use the API")
    if running := SparkSession.getActiveSession():
        yield running
        return
    settings = dict(_SETTINGS)
    if not verbose:
        settings["spark.log.level"] = "FATAL"
        for name in ("py4j", "DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            logging.getLogger(name).disabled = True
    importlib.import_module("pandas")  # Two threads importing it at once can deadlock.
    (warming := threading.Thread(target=_warm_up)).start()
    try:
        is_submitted = "PYSPARK_GATEWAY_PORT" in os.environ
        spark = _start(settings) if is_submitted else _start_local(settings, verbose)
    finally:
        warming.join()
    try:
        yield spark
    finally:
        with suppress(Py4JError, OSError):
            spark.stop()
