"""The packed job on a master and two workers, whose Python has nothing installed."""

import sys
from contextlib import ExitStack

import pandas as pd
import pytest

from bcc_spark import cluster_local
from scripts.families import planted
from tests.integration.tools import (
    JOB,
    SPARK_HOME,
    SUBMIT,
    free_port,
    is_listening,
    kill,
    run,
    started,
    wait_until,
)
from tests.support import labels, sharded, stored

pytestmark = pytest.mark.slow
#: Not even root can create a folder below a device.
UNWRITABLE = "/dev/null/home"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    run(sys.executable, "-m", "venv", "--without-pip", folder / "bare")
    url, launcher = f"spark://127.0.0.1:{port}", SPARK_HOME / "bin" / "spark-class"
    variables = {
        "SPARK_HOME": SPARK_HOME,
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
        "HOME": UNWRITABLE,
        "XDG_CACHE_HOME": UNWRITABLE,
    }
    with ExitStack() as stack:

        def start(name, kind, *flags):
            command = launcher, f"org.apache.spark.deploy.{kind}", "--host", "127.0.0.1"
            command += "--webui-port", free_port(), *flags
            return stack.enter_context(started(folder / f"{name}.log", *command, **variables))

        master = start("master", "master.Master", "--port", port)
        wait_until(lambda: is_listening(port), master)
        size = "--cores", 1, "--memory", "1g"
        workers = [start(n, "worker.Worker", *size, "--work-dir", folder / n, url) for n in "ab"]
        wait_until(lambda: master.log.read_text().count("Registering worker") == 2, master)
        yield url, workers, folder / "bare" / "bin" / "python"


def submit(url, python, *flags):
    pythons = f"spark.pyspark.python={python}", f"spark.pyspark.driver.python={sys.executable}"
    settings = [
        part for setting in (*pythons, "spark.ui.enabled=false") for part in ("--conf", setting)
    ]
    return SUBMIT, "--master", url, *settings, *flags, JOB


def test_the_packed_job_survives_a_killed_executor(cluster, shipped, tmp_path):
    url, workers, _ = cluster
    pairs, out = planted(40_000), tmp_path / "out"
    pairs.to_csv(source := tmp_path / "pairs.csv", index=False)
    run(sys.executable, "-m", "bcc_spark", "cluster", source, old := tmp_path / "old")
    command = *submit(url, "./environment/bin/python", *shipped), source, out
    flags = "--batch-edges", 15_000, "--max-degree", 12, "--previous", old, "--seed", 1
    pairs[:50].assign(match=False).to_csv(rules := tmp_path / "rules", index=False)
    with started(tmp_path / "log", *command, *flags, "--overrides", rules) as driver:
        wait_until(lambda: list(tmp_path.glob("*/checkpoint/*/link_clusters_*")), driver)
        # The script that became the worker may have left it a dead subshell.
        (executor,) = (child for child in workers[0].children() if child.name() == "java")
        kill(executor)
        assert driver.wait() == 0, driver.log.read_text()
    assert "exitStatus 137" in workers[0].log.read_text()
    options = {"batch_edges": 15_000, "max_degree": 12, "seed": 1, "overrides": pd.read_csv(rules)}
    expected = sharded(pairs.astype(str), previous=cluster_local(pairs.astype(str)), **options)
    assert labels(stored(out)) == labels(expected)


def test_executors_without_the_package_get_a_clear_error(cluster, tmp_path):
    url, _, bare = cluster
    (source := tmp_path / "pairs").write_text("1,2\n")
    with started(tmp_path / "log", *submit(url, bare), source, tmp_path / "out") as driver:
        assert driver.wait() == 2, driver.log.read_text()
    assert "scripts/package.py" in driver.log.read_text()
