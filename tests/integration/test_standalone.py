"""The packed job on a master and two workers, whose Python has nothing installed."""

import sys
from contextlib import ExitStack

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
from tests.support import labels, stored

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
    settings = [part for each in (*pythons, "spark.ui.enabled=false") for part in ("--conf", each)]
    return SUBMIT, "--master", url, *settings, *flags, JOB


def test_the_packed_job_survives_a_killed_executor(cluster, shipped, tmp_path):
    url, workers, _ = cluster
    pairs, out = planted(40_000), tmp_path / "out"
    pairs.to_csv(source := tmp_path / "pairs.csv", index=False)
    command = *submit(url, "./environment/bin/python", *shipped), source, out
    with started(tmp_path / "log", *command, "--effort", "pivot", "--batch-edges", 8000) as driver:
        wait_until(lambda: list(tmp_path.glob("*/checkpoint/pivot_round_2_*")), driver)
        (executor,) = workers[0].children()
        kill(executor)
        assert driver.wait() == 0, driver.log.read_text()
    assert "exitStatus 137" in workers[0].log.read_text()
    assert stored(out).summary["rounds"] > 2
    assert labels(stored(out)) == labels(cluster_local(pairs.astype(str), effort="pivot"))


def test_executors_without_the_package_get_a_clear_error(cluster, tmp_path):
    url, _, bare = cluster
    (source := tmp_path / "pairs").write_text("1,2\n")
    with started(tmp_path / "log", *submit(url, bare), source, tmp_path / "out") as driver:
        assert driver.wait() == 2, driver.log.read_text()
    assert "scripts/package.py" in driver.log.read_text()
