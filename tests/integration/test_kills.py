import sys

import pytest

from bcc_spark import cluster_local, load_local
from scripts.families import planted
from scripts.simulation import simulated_answers
from tests.integration.tools import SPARK_HOME, kill, run, started, wait_until
from tests.match.sets import ONE, TABLE, clusters
from tests.support import ROOT, labels, sharded, stored

pytestmark = pytest.mark.slow


def test_a_driver_killed_in_a_block_pass_and_in_the_final_write(tmp_path):
    pairs, out, work = planted(5000), tmp_path / "out", tmp_path / "out.bcc-work"
    pairs.to_parquet(source := tmp_path / "pairs")
    start = sys.executable, "-m", "bcc_spark", "cluster", source, out, "--overwrite"
    run(*start)
    old = labels(stored(out))
    # CSV is written by Spark tasks that can be cut short.
    command = *start, "--batch-edges", 1500, "--output-format", "csv"
    command += "--unique", "left", "--previous", out, "--seed", 1
    expected = sharded(
        pairs, batch_edges=1500, unique="left", previous=cluster_local(pairs), seed=1
    )

    for pattern in ("checkpoint/*/search_blocks_*", "commits/*/draft/right"):
        with started(tmp_path / "log", *command) as driver:
            wait_until(lambda pattern=pattern: list(work.glob(pattern)), driver)
            kill(driver)
        assert list(tmp_path.rglob("_SUCCESS")) == [out / "_SUCCESS"]
        assert labels(stored(out)) == old
    assert "resumed after" in driver.log.read_text()

    with started(tmp_path / "log", *command) as driver:
        assert driver.wait() == 0, driver.log.read_text()
    assert "resumed after" in driver.log.read_text()
    assert labels(stored(out)) == labels(expected)
    assert not work.exists()


def test_spark_submit_resumes_after_matching_also_with_other_answers(tmp_path):
    TABLE.to_parquet(source := tmp_path / "rows", index=False)
    (answers := simulated_answers(ONE)).to_csv(tmp_path / "answers.csv", index=False)
    command = (
        SPARK_HOME / "bin" / "spark-submit",
        "--master",
        "local[2]",
        ROOT / "jobs" / "cluster.py",
    )
    command += source, tmp_path / "out", "--id=id", "--fields=all", "--batch-edges=3000"
    command += "--learn", tmp_path / "answers.csv"
    with started(tmp_path / "log", *command) as driver:
        wait_until(lambda: list(tmp_path.glob("out.bcc-work/checkpoint/*/pivot*")), driver)
        kill(driver)
    answers[:60].to_csv(tmp_path / "answers.csv", index=False)
    with started(tmp_path / "log", *command) as driver:
        assert driver.wait() == 0, driver.log.read_text()
    assert "only the matching was resumed" in driver.log.read_text()
    wanted = cluster_local(TABLE, **ONE.columns, learn=answers[:60])
    assert clusters(load_local(tmp_path / "out")) == clusters(wanted)
