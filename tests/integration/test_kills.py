import sys

import pytest

from bcc_spark import cluster_local
from scripts.families import planted
from tests.integration.tools import kill, run, started, wait_until
from tests.support import labels, sharded, stored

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
