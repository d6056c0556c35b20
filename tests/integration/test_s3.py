"""Hadoop's S3A connector against moto."""

import sys
from contextlib import closing

import pytest

from bcc_spark import cluster_local
from scripts.families import planted
from tests.integration.tools import jars, kill, run, started, wait_until
from tests.support import labels, stored

pytestmark = pytest.mark.slow


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    from tests.integration.object_store import ObjectStore

    with closing(ObjectStore()) as store:
        yield store


def test_overwriting_a_rival_and_a_kill_in_mid_commit(store, tmp_path):
    settings = store.spark_settings() | {"spark.driver.extraClassPath": ":".join(jars("s3a"))}
    lines = (f"{name} {value}\n" for name, value in settings.items())
    (tmp_path / "spark-defaults.conf").write_text("".join(lines))
    variables, pairs = {"SPARK_CONF_DIR": tmp_path}, planted(3000)
    store.client.put_object(Bucket="bucket", Key="pairs", Body=pairs.to_parquet())
    start = sys.executable, "-m", "bcc_spark", "cluster", "s3a://bucket/pairs", "s3a://bucket/out"
    run(*start, **variables)
    first = stored(store.download("out/", tmp_path / "first"))
    assert labels(first) == labels(cluster_local(pairs))
    print(store.requests, "requests for one batch")

    def is_late_in_the_commit(method, path):
        return method == "PUT" and path.startswith("/bucket/out/right/")

    command = *start, "--overwrite", "--effort", "pivot", "--batch-edges", 1200
    with (
        store.holding(is_late_in_the_commit) as reached,
        started(tmp_path / "log", *command, **variables) as driver,
    ):
        wait_until(reached.is_set, driver)
        with started(tmp_path / "rival", *command, **variables) as rival:
            assert rival.wait() == 2 and "another run is writing" in rival.log.read_text()
        kill(driver)
    assert store.keys("out/left/") and not store.keys("out/right/")
    assert not [key for key in store.keys("") if key.endswith("_SUCCESS")]

    with started(tmp_path / "log", *command, **variables) as driver:
        assert driver.wait() == 0, driver.log.read_text()
    assert "resumed after" in driver.log.read_text()
    second = stored(store.download("out/", tmp_path / "second"))
    assert labels(second) == labels(cluster_local(pairs, effort="pivot"))
    assert store.keys("out/_SUCCESS") and not store.keys("out.bcc-work")
