"""Real HDFS and YARN, on loopback."""

import re
import shlex
import shutil
import sys

import pytest

from bcc_spark import cluster_local
from scripts.families import planted
from tests.integration.nights import PASSED, Nights
from tests.integration.tools import SPARK_HOME, kill, run, started, wait_until
from tests.support import ROOT, biclique, frame, labels, stored

pytestmark = pytest.mark.slow
#: The sizes in conf/spark.properties are for a real cluster.
SMALL = {
    **{f"spark.{role}.memory": "1g" for role in ("driver", "executor")},
    **{f"spark.{role}.memoryOverhead": "1g" for role in ("driver", "executor")},
    **{f"spark.{role}.cores": 1 for role in ("driver", "executor")},
    "spark.executor.instances": 2,
}
#: The job cannot start without these, so they show that the cluster's defaults are kept.
DEFAULTS = f"""
spark.yarn.jars local:{SPARK_HOME}/jars/*
spark.ui.enabled false
spark.yarn.appMasterEnv.SPARK_LOCAL_IP 127.0.0.1
spark.executorEnv.SPARK_LOCAL_IP 127.0.0.1
"""
THROUGH_THE_API = """
import logging, bcc_spark
logging.basicConfig(level=logging.INFO)
bcc_spark.cluster("/kill/pairs", output="/kill/out", effort="pivot", batch_edges=500).close()
"""


def put(hadoop, pairs, tmp_path, folder):
    pairs.to_parquet(local := tmp_path / "pairs")
    hadoop.shell("-mkdir", "-p", folder)
    hadoop.shell("-put", local, folder)


def fetched(hadoop, path, tmp_path):
    hadoop.shell("-get", path, local := tmp_path / "fetched")
    assert (local / "_SUCCESS").exists()
    return stored(local)


@pytest.fixture
def submit(hadoop, shipped, tmp_path):
    """Runs the command of the docs, and returns its exit status and its log."""
    page = (ROOT / "docs" / "deployment.md").read_text().replace("\\\n", "")
    (documented,) = re.findall(r"^ +(spark-submit --master yarn .*) INPUT OUTPUT$", page, re.M)
    for name in ("conf", "jobs"):
        shutil.copytree(ROOT / name, tmp_path / name)
    (tmp_path / "dist").symlink_to(shipped[1].rpartition("/")[0])
    (tmp_path / "conf" / "spark-defaults.conf").write_text(DEFAULTS)
    program, *flags = shlex.split(documented)
    command = program, *(f"--conf={name}={value}" for name, value in SMALL.items()), *flags
    variables = hadoop.variables | {"SPARK_CONF_DIR": tmp_path / "conf"}

    def submit(*arguments):
        with started(tmp_path / "log", *command, *arguments, **variables) as client:
            return client.wait(900), client.log.read_text()

    return submit


def test_the_documented_command_on_yarn(hadoop, submit, tmp_path):
    pairs = planted(3000).astype(str)
    pairs.loc[:1, "right"] = "7", "7.0"
    put(hadoop, pairs, tmp_path, "/yarn")
    status, log = submit("/yarn/pairs", "/yarn/out", "--effort", "pivot", "--batch-edges", 1200)
    assert status == 0, log[-5000:]
    result = fetched(hadoop, "/yarn/out", tmp_path)
    assert labels(result) == labels(cluster_local(pairs, effort="pivot"))
    assert result.summary["rounds"] > 1

    # In cluster mode the job's own output is in a container's log, so the report must have it.
    report = sys.executable, "-m", "bcc_spark", "report", "/yarn/out", f"file:{tmp_path}/page.html"
    run(*report, **hadoop.variables)
    page = (tmp_path / "page.html").read_text()
    assert "differ only by a decimal point" in page and f"{result.summary['cost']:,}" in page


def test_a_failed_job_shows_as_failed(submit):
    status, log = submit("/absent", "/never")
    assert status != 0 and "finished with failed status" in log
    assert "exited with status 2" in log


def test_a_killed_call_of_the_api_resumes_on_hdfs(hadoop, tmp_path):
    """Its master is local, where it would stall but for ``session._without_locality``."""
    put(hadoop, pairs := planted(3000), tmp_path, "/kill")
    command = sys.executable, "-c", THROUGH_THE_API
    with started(tmp_path / "log", *command, **hadoop.variables) as driver:
        wait_until(lambda: "round 2" in driver.log.read_text(), driver)
        kill(driver)
    files = hadoop.shell("-ls", "-R", "/kill")
    assert "journal" in files and "_SUCCESS" not in files

    with started(tmp_path / "log", *command, **hadoop.variables) as driver:
        assert driver.wait(300) == 0, driver.log.read_text()
    assert "resumed after" in driver.log.read_text()
    expected = cluster_local(pairs, effort="pivot")
    assert labels(fetched(hadoop, "/kill/out", tmp_path)) == labels(expected)
    assert "bcc-work" not in hadoop.shell("-ls", "/kill")


def test_the_dag_with_one_table_and_results_on_hdfs(hadoop, tmp_path):
    """The path of the results has no scheme, so it is on HDFS for Spark."""
    settings = {"input": f"file:{tmp_path}/{{finished_day}}.csv", "results": "/nightly"}
    nights = Nights(tmp_path, settings | {"flags": ["--one-table"]}, **hadoop.variables)
    for day in (1, 2):
        frame(biclique("abc", "abc")).to_csv(tmp_path / f"2026-03-0{day}.csv", index=False)
        assert nights.run(f"2026-03-0{day + 1}") == PASSED
    summary = fetched(hadoop, "/nightly/2026-03-03", tmp_path).summary
    assert re.fullmatch(r"hdfs://.*/nightly/2026-03-02", summary["options"]["previous"])
    assert (summary["nodes"], summary["moved_nodes"]) == (3, 0)
