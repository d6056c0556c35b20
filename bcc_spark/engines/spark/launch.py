"""A Spark session for a call that brings none: the submitter's, or a quiet local one."""

import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from typing import IO, Any

import pyspark
from py4j.protocol import Py4JError
from pyspark.java_gateway import launch_gateway
from pyspark.sql import SparkSession

from bcc_spark.core.machine import core_count, memory_bytes
from bcc_spark.core.spark_defaults import is_submitted, named_master
from bcc_spark.engines.spark.sql import is_connect

_JAVA = (17, 21, 25) if int(pyspark.__version__.partition(".")[0]) >= 4 else (8, 11, 17)
_ADVICE = (
    "Install Java 17 (apt install openjdk-17-jre-headless, dnf install java-17-openjdk-headless "
    "or brew install openjdk@17), and put it on PATH or point JAVA_HOME at it."
)


_JVM_FLAGS = "-XX:+IgnoreUnrecognizedVMOptions -XX:+UseParallelGC -XX:+UseTransparentHugePages"
if sys.platform == "linux":  # Hadoop starts a chmod process for each local file that it writes.
    _JVM_FLAGS += " -Djdk.lang.Process.launchMechanism=VFORK"
_ASSUMED_MEMORY = 6 << 30
#: Set this logger to DEBUG to see Spark's own messages.
_spark_log = logging.getLogger("bcc_spark.spark")
_SETTINGS = {
    "spark.ui.showConsoleProgress": "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
}


class LaunchError(OSError):
    """Spark cannot start on this machine."""


def _java() -> str:
    home = os.environ.get("JAVA_HOME")
    if java := shutil.which("java", path=os.path.join(home, "bin") if home else None):
        return java
    where = f"JAVA_HOME ({home}) has no bin/java" if home else "there is no java on PATH"
    raise LaunchError(f"Spark needs Java, but {where}. {_ADVICE}")


def _diagnose(log: str) -> LaunchError:
    """Explain why Spark did not start.

    Asking Java for its version takes time, so this happens only after a failure.
    """
    said = subprocess.run([_java(), "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(?:1\.)?(\d+)', said)
    if not version or int(version[1]) not in _JAVA or "jdk.incubator" in log.rpartition("Error")[2]:
        java = f"Java {version[1]} at {_java()}" if version else _java()
        return LaunchError(f"{java} cannot run Spark {pyspark.__version__}. {_ADVICE}")
    lines = [line for line in log.splitlines() if not line.startswith("\t")]
    return LaunchError("\n".join(["Spark did not start:", *lines[-10:]]))


def driver_environment() -> dict[str, str]:
    """Return the variables for the driver's JVM.

    Those already set win, as does spark-defaults.conf.
    """
    memory = max(1024, (memory_bytes() or _ASSUMED_MEMORY) // 3 >> 20)
    defaults = {"SPARK_DRIVER_MEMORY": f"{memory}m", "SPARK_SUBMIT_OPTS": _JVM_FLAGS}
    if _is_local():  # A cluster's executors must reach the driver, and have their own Python.
        defaults |= {"SPARK_LOCAL_IP": "127.0.0.1"}
        defaults |= dict.fromkeys(("PYSPARK_PYTHON", "PYSPARK_DRIVER_PYTHON"), sys.executable)
    return {name: os.environ.get(name, value) for name, value in defaults.items()}


def _is_local() -> bool:
    return (named_master() or "local").startswith("local")


def local_settings() -> dict[str, str]:
    """Return the settings of a session that runs on this machine alone."""
    return {
        "spark.ui.enabled": "false",
        "spark.sql.ui.explainMode": "simple",  # Plans are described even when there is no UI.
        "spark.sql.shuffle.partitions": str(4 * core_count()),
    }


class _LaunchOptions(dict[str, Any]):
    """Options for ``Popen``. PySpark puts our own environment in, and this adds the JVM's to it.

    Changing our own would end the process if another thread were in ``getenv`` just then.
    """

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value | driver_environment() if name == "env" else value)


def _launch_jvm(meanwhile: Callable[[], None], log: IO[bytes] | None) -> None:
    """Start the JVM, and run ``meanwhile`` while it starts.

    ``meanwhile`` has ended when this returns, since making a session calls ``setenv``.
    """
    if pyspark.SparkContext._gateway:
        return
    helper = threading.Thread(target=meanwhile)
    helper.start()
    try:
        gateway = launch_gateway(popen_kwargs=_LaunchOptions(stdout=log, stderr=log))  # type: ignore[no-untyped-call]
    finally:
        helper.join()
    pyspark.SparkContext._ensure_initialized(gateway=gateway)


def _start(settings: dict[str, str]) -> SparkSession:
    pyspark.SparkContext._ensure_initialized()  # Only with a JVM does SparkConf show what is set.
    conf = pyspark.SparkConf()
    if not conf.get("spark.master", "local").startswith("local") and "spark.log.level" in settings:
        settings = settings | {"spark.log.level": "WARN"}
    for name, value in settings.items():
        conf.setIfMissing(name, value)
    if conf.get("spark.app.name") in (None, "pyspark-shell"):
        conf.setAppName("bcc-spark")
    return SparkSession.builder.config(conf=conf).getOrCreate()


def _start_own(
    settings: dict[str, str], verbose: bool, meanwhile: Callable[[], None]
) -> SparkSession:
    """Start a session that nobody submitted."""
    _java()
    with tempfile.TemporaryFile() as log:
        try:
            # A cluster's messages say why a job waits for executors.
            _launch_jvm(meanwhile, log if _is_local() and not verbose else None)
            spark = _start(settings | local_settings() if _is_local() else settings)
        except (RuntimeError, Py4JError) as error:
            log.seek(0)
            raise _diagnose(f"{log.read().decode(errors='replace')}\n{error}") from None
    named = spark.conf.get("spark.pyspark.python", None)
    if python := driver_environment().get("PYSPARK_PYTHON", named):
        spark.sparkContext.pythonExec = python
    return spark


def session(meanwhile: Callable[[], None] = lambda: None) -> SparkSession:
    """Return the active session, or a new one that stays open.

    ``meanwhile`` runs while that starts.
    """
    running = SparkSession.getActiveSession() or SparkSession._instantiatedSession
    if running and (is_connect(running) or running.sparkContext._jsc is not None):
        return running
    if "SPARK_REMOTE" in os.environ:
        return SparkSession.builder.getOrCreate()
    settings = dict(_SETTINGS)
    is_verbose = _spark_log.level == logging.DEBUG
    if not is_submitted() and sys.platform == "win32" and "HADOOP_HOME" not in os.environ:
        raise LaunchError(
            "on Windows, Spark cannot write files without Hadoop's winutils.exe; point HADOOP_HOME "
            "at it, work in WSL, or say --engine local, which needs no Spark"
        )
    if not is_verbose:
        settings["spark.log.level"] = "FATAL"
        for name in ("py4j", "DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            logging.getLogger(name).disabled = True
    return _start(settings) if is_submitted() else _start_own(settings, is_verbose, meanwhile)
