"""Starting and watching real processes."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pyspark
import pytest

from tests.support import ROOT, SHORT_LIVED_JVM

SPARK_HOME = Path(pyspark.__file__).parent
SUBMIT = Path(sys.executable).with_name("spark-submit")
JOB = ROOT / "jobs" / "cluster.py"
DELTA = (
    "--conf=spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension",
    "--conf=spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "--conf=spark.databricks.delta.snapshotPartitions=1",
)


def need(thing, what):
    """Skip where something is not installed, except in CI."""
    if not thing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}; see .ci/run")
    return thing


def environment(**more):
    """Without what would lead a process to this checkout or to this test's Spark."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHONPATH", "PYSPARK_"))}
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    kept |= {"PATH": path, "JAVA_TOOL_OPTIONS": SHORT_LIVED_JVM}
    return kept | {name: str(value) for name, value in more.items()}


def run(*command, cwd=None, **variables):
    ended = subprocess.run(
        [*map(str, command)],
        cwd=cwd,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert ended.returncode == 0, ended.stdout[-5000:] + ended.stderr[-5000:]
    return ended.stdout


def jars(name):
    need(shutil.which("mvn"), "Maven")
    return run(sys.executable, "-m", "scripts.jars", name, cwd=ROOT).strip().split(",")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, process, seconds=900):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert process.poll() is None, process.log.read_text()[-5000:]
        assert time.monotonic() < deadline, process.log.read_text()[-5000:]
        time.sleep(0.01)
    return outcome


def kill(process):
    """SIGKILL a process that a test started, and its descendants."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


@contextmanager
def started(log, *command, **variables):
    import psutil

    with log.open("w") as file:
        streams = {"stdout": file, "stderr": file, "stdin": subprocess.DEVNULL}
        process = psutil.Popen(
            [*map(str, command)], env=environment(**variables), cwd=log.parent, **streams
        )
    process.log = log
    try:
        yield process
    finally:
        if process.poll() is None:
            kill(process)
