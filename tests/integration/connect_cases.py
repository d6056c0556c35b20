"""Run by test_connect.py, in a process that has no classic session to fall back on."""

import os
import sys

import pandas as pd
import pytest
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame
from pyspark.sql.connect.readwriter import DataFrameWriter

import bcc_spark
from bcc_spark.cli.main import main
from bcc_spark.solve.shards.mirrors import choice
from scripts.customers import customers
from scripts.families import hubs, planted
from tests.support import labels, sharded

PAIRS = planted(300)
#: All that Databricks' serverless compute lets a client read or set.
OPEN_SETTINGS = {
    "spark.databricks.execution.timeout",
    "spark.sql.ansi.enabled",
    "spark.sql.files.maxPartitionBytes",
    "spark.sql.legacy.timeParserPolicy",
    "spark.sql.session.timeZone",
    "spark.sql.shuffle.partitions",
}


@pytest.fixture(scope="module")
def spark():
    session = SparkSession.builder.getOrCreate()
    session.sql("CREATE DATABASE crm")
    session.createDataFrame(PAIRS).write.saveAsTable("crm.pairs")
    return session


@pytest.fixture(autouse=True)
def limits(spark, monkeypatch):
    """Those of Databricks' serverless and shared compute. Connect itself has no RDD or JVM."""

    def forbid(owner, name, unless=lambda *_: False):
        real = getattr(owner, name, None)

        def checked(self, *arguments, **more):
            assert unless(*arguments), f"{name}{arguments} is forbidden there"
            return real(self, *arguments, **more)

        monkeypatch.setattr(owner, name, checked, raising=False)

    for name in ("cache", "persist", "unpersist", "checkpoint", "localCheckpoint"):
        forbid(DataFrame, name)
    for name in ("createGlobalTempView", "createOrReplaceGlobalTempView"):
        forbid(DataFrame, name)
    for name in ("format", "save", "bucketBy"):  # Managed tables have the catalog's format.
        forbid(DataFrameWriter, name)
    for name in ("set", "unset"):
        forbid(RuntimeConf, name, unless=lambda key, *_: key in OPEN_SETTINGS)
    for name in ("cacheTable", "uncacheTable", "clearCache", "refreshTable", "refreshByPath"):
        forbid(type(spark.catalog), name)
    words = ("CACHE", "REFRESH", "LOCATION", "USING", "SET ", "PURGE")
    forbid(type(spark), "sql", unless=lambda query: not any(word in query for word in words))
    real_get = RuntimeConf.get

    def get(self, key, *default):
        if key.startswith("spark.sql.files.") and key not in OPEN_SETTINGS:
            raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] {key}")
        # PySpark asks for some settings of its own, which Databricks' client does without.
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("bcc_spark")
        assert key in OPEN_SETTINGS or not is_ours, f"{key} is hidden there"
        return real_get(self, key, *default)

    monkeypatch.setattr(RuntimeConf, "get", get)
    yield
    assert {database.name for database in spark.catalog.listDatabases()} == {"crm", "default"}
    assert not [table for table in spark.sql("SHOW TABLES IN crm").collect() if "work" in table[1]]


def test_from_a_table_to_tables_and_on(spark, capsys):
    first = bcc_spark.cluster_local(PAIRS)
    assert main(["cluster", "table:crm.pairs", "table:crm.people"]) == 0, capsys.readouterr().err
    about = dict(row[:2] for row in spark.sql("DESCRIBE EXTENDED crm.people_left").collect())
    assert about["Provider"] == os.environ["TABLE_FORMAT"]
    with bcc_spark.load("table:crm.people") as stored:
        assert labels(stored) == labels(first)
        assert stored.explain(PAIRS["left"][0], side="left")

    options = {"effort": "pivot", "seed": 1, "updatable": True}
    expected = bcc_spark.cluster_local(PAIRS, previous=first, **options)
    again = {"output": "table:crm.people", "overwrite": True}
    with bcc_spark.cluster("table:crm.pairs", previous="table:crm.people", **again, **options) as r:
        assert labels(r) == labels(expected)

    more = pd.DataFrame({"left": [10**6], "right": [0]})
    with bcc_spark.update("table:crm.people", add=spark.createDataFrame(more), **again) as result:
        assert labels(result) == labels(bcc_spark.update(expected, add=more))
    assert main(["cluster", "pairs.csv", "table:crm.other"]) == 2
    assert "table:NAME" in capsys.readouterr().err


def test_above_a_batch(spark, monkeypatch):
    monkeypatch.setattr(choice, "_LEAST_ROWS", 100)
    pairs, options = hubs(300), {"effort": "pivot", "work_dir": "table:crm"}
    with bcc_spark.cluster(spark.createDataFrame(pairs), batch_edges=400, **options) as result:
        assert labels(result) == labels(bcc_spark.cluster_local(pairs, effort="pivot"))


def test_dataframes_at_the_default_effort(spark):
    source, local = spark.table("crm.pairs"), bcc_spark.cluster_local(PAIRS, certify=True)
    with bcc_spark.cluster(source, certify=True) as result:
        assert labels(result) == labels(local)
        assert result.summary.lower_bound == local.summary.lower_bound
        assert bcc_spark.evaluate(source, result).cost == local.summary.cost
        with bcc_spark.cluster(source, batch_edges=100, previous=result) as later:
            assert labels(later) == labels(sharded(PAIRS, batch_edges=100, previous=local))


def test_matching_above_a_batch(spark):
    table, options = customers(40).records, {"id": "id", "fields": "all"}
    source = spark.createDataFrame(table.astype(object))
    with bcc_spark.cluster(source, batch_edges=800, **options) as result:
        local = bcc_spark.cluster_local(table, **options)
        assert sorted(result.pairs.collect()) == sorted(local.pairs.itertuples(False))
        assert result.summary.clusters == local.summary.clusters
        audit = bcc_spark.questions(result, audit=True).assign(match=True)
        assert bcc_spark.evaluate(result, labels=audit).precision == 1
