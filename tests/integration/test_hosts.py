"""A standalone master with HDFS, and two workers: three hosts, each with disks of its own."""

import shutil
import sys
from contextlib import ExitStack, contextmanager

import pytest

from scripts.families import planted
from tests.integration.hosts import Network
from tests.integration.tools import JOB, SPARK_HOME, SUBMIT, jars, wait_until
from tests.support import ROOT, labels, sharded, stored

pytestmark = pytest.mark.slow
HDFS = "hdfs://master:8020"
#: So that a lost host is given up in seconds, and not minutes.
SETTINGS = {
    "spark.network.timeout": "25s",
    "spark.network.timeoutInterval": "5s",
    "spark.executor.heartbeatInterval": "3s",
    "spark.shuffle.io.maxRetries": 0,
    "spark.shuffle.io.connectionCreationTimeout": "5s",
    "spark.locality.wait": 0,
    "spark.default.parallelism": 2,
    "spark.hadoop.dfs.replication": 1,
    "spark.pyspark.python": sys.executable,
    "spark.ui.enabled": "false",
}
PAIRS = planted(3000)


class Cluster:
    """The master and the worker ``early`` share ``mounted``. Only the master sees ``unmounted``."""

    def __init__(self, network, folder, stack):
        self.network, self.folder = network, folder
        self.mounted, self.unmounted, self._scratch = (
            folder / n for n in ("mounted", "unmounted", "scratch")
        )
        for place in (self.mounted, self.unmounted, self._scratch):
            place.mkdir()
        path = ":".join([*jars("minicluster"), f"{SPARK_HOME}/jars/*"])
        java = "java", "-Xmx512m", "-cp", path, ROOT / "tests" / "integration" / "Hdfs.java"
        hdfs = stack.enter_context(
            network.on("master", folder / "hdfs.log", *java, self.unmounted, "master")
        )
        self._master = stack.enter_context(self._daemon("master", "master.Master"))
        wait_until((self.unmounted / "ready").exists, hdfs, 120)
        stack.enter_context(self.worker("early"))

    def _daemon(self, host, kind, *flags, private=()):
        command = SPARK_HOME / "bin" / "spark-class", f"org.apache.spark.deploy.{kind}"
        variables = {
            "SPARK_HOME": SPARK_HOME,
            "SPARK_SCALA_VERSION": "2.13",
            "SPARK_LOCAL_DIRS": self._scratch,
            "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
        }
        log = self.folder / f"{host}.log"
        return self.network.on(
            host, log, *command, "--host", host, *flags, private=private, **variables
        )

    @contextmanager
    def worker(self, host):
        shutil.rmtree(self.folder / host, ignore_errors=True)
        private = self._scratch, self.unmounted, *[self.mounted] * (host != "early")
        flags = (
            "--cores",
            1,
            "--memory",
            "1g",
            "--work-dir",
            self.folder / host,
            "spark://master:7077",
        )
        with self._daemon(host, "worker.Worker", *flags, private=private) as process:
            wait_until(lambda: "Successfully registered" in process.log.read_text(), process, 120)
            yield process

    def submit(self, *arguments):
        settings = (f"--conf={name}={value}" for name, value in SETTINGS.items())
        command = SUBMIT, "--master", "spark://master:7077", *settings, JOB, *arguments
        return self.network.on("master", self.folder / "job.log", *command)

    def shell(self, *arguments):
        java = "java", "-cp", f"{SPARK_HOME}/jars/*:{self.folder}", "org.apache.hadoop.fs.FsShell"
        (self.folder / "core-site.xml").write_text("<configuration/>")
        with self.network.on("master", self.folder / "shell.log", *java, *arguments) as process:
            assert process.wait(120) == 0, process.log.read_text()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    with Network(folder, ["master", "early", "late"]) as network, ExitStack() as stack:
        PAIRS.to_parquet(folder / "pairs")
        yield Cluster(network, folder, stack)


def test_an_output_that_only_the_driver_sees(cluster):
    with cluster.submit(
        cluster.folder / "pairs", cluster.unmounted / "out", "--work-dir", HDFS + "/w"
    ) as job:
        assert job.wait(300) == 2
    assert f"the executors cannot see {cluster.unmounted}" in job.log.read_text()
    assert not list(cluster.unmounted.glob("out*"))


@contextmanager
def held_until_it_has_an_executor(cluster, job, host):
    """The job's Python stands still meanwhile, so it cannot end before the host has joined."""
    driver = next(child for child in job.children() if child.name().startswith("python"))
    driver.suspend()
    with cluster.worker(host) as worker:

        def has_joined():
            logs = (cluster.folder / host).glob("*/*/stderr")
            return any("Successfully registered with driver" in log.read_text() for log in logs)

        wait_until(has_joined, worker, 120)
        driver.resume()
        yield


def test_a_late_worker_with_its_own_disk_at_the_same_path(cluster):
    out = cluster.mounted / "out"
    with cluster.submit(
        cluster.folder / "pairs", out, "--batch-edges", 800, "--output-format", "csv"
    ) as job:
        wait_until(lambda: list(cluster.mounted.glob("*/checkpoint/*/input_*")), job)
        with held_until_it_has_an_executor(cluster, job, "late"):
            status = job.wait(600)
    if status:
        assert "that the driver and all executors share" in job.log.read_text()
        assert not out.exists()
    else:  # Spark happened to retry each of its tasks on the other worker.
        assert labels(stored(out)) == labels(sharded(PAIRS, batch_edges=800))


def test_on_hdfs_one_worker_joins_late_and_the_other_is_cut_off(cluster):
    cluster.shell("-put", cluster.folder / "pairs", f"{HDFS}/pairs")
    flags = "--batch-edges", 1600, "--max-degree", 12
    with cluster.submit(f"{HDFS}/pairs", f"{HDFS}/out", *flags) as job:
        wait_until(lambda: "pivot: round 1" in job.log.read_text(), job)
        with held_until_it_has_an_executor(cluster, job, "late"):
            wait_until(lambda: "refine: sweep" in job.log.read_text(), job)
            cluster.network.cut_off("early")
            assert job.wait(600) == 0, job.log.read_text()[-5000:]
    assert "Lost executor" in job.log.read_text()
    cluster.shell("-get", f"{HDFS}/out", cluster.unmounted / "fetched")
    expected = sharded(PAIRS, batch_edges=1600, max_degree=12)
    assert labels(stored(cluster.unmounted / "fetched")) == labels(expected)
