import sys

import pytest

from tests.integration.tools import SPARK_HOME, free_port, is_listening, run, started, wait_until
from tests.support import ROOT

pytestmark = pytest.mark.slow
#: In a process of its own, where there is no classic session to fall back on.
CLIENT = """
import sys, bcc_spark
from pyspark.sql import SparkSession
from bcc_spark.shards.mirrors import choice
from scripts.families import hubs, planted
from tests.support import labels

spark, pairs = SparkSession.builder.remote(sys.argv[1]).getOrCreate(), planted(300)
source, local = spark.createDataFrame(pairs), bcc_spark.cluster_local(pairs, certify=True)
with bcc_spark.cluster(source, certify=True) as result:
    assert labels(result) == labels(local)
    assert result.summary.lower_bound == local.summary.lower_bound
    assert bcc_spark.evaluate(source, result).cost == local.summary.cost
    with bcc_spark.cluster(source, effort="pivot", batch_edges=100, previous=result) as later:
        expected = bcc_spark.cluster_local(pairs, effort="pivot", previous=local)
        assert labels(later) == labels(expected)

choice._LEAST_ROWS, pairs = 100, hubs(300)
with bcc_spark.cluster(spark.createDataFrame(pairs), effort="pivot", batch_edges=400) as result:
    assert labels(result) == labels(bcc_spark.cluster_local(pairs, effort="pivot"))
print([database.name for database in spark.catalog.listDatabases()])
"""


def test_the_api_over_spark_connect(tmp_path):
    port = free_port()
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.sql.shuffle.partitions": 2,
        "spark.ui.enabled": "false",
    }
    command = [
        SPARK_HOME / "bin" / "spark-submit",
        *(f"--conf={k}={v}" for k, v in settings.items()),
    ]
    command += [
        "--class",
        "org.apache.spark.sql.connect.service.SparkConnectServer",
        "spark-internal",
    ]
    with started(
        tmp_path / "log", *command, PYSPARK_PYTHON=sys.executable, SPARK_HOME=SPARK_HOME
    ) as server:
        wait_until(lambda: is_listening(port), server)
        assert (
            run(sys.executable, "-c", CLIENT, f"sc://127.0.0.1:{port}", cwd=ROOT) == "['default']\n"
        )
    assert not list(tmp_path.rglob("*.parquet"))
