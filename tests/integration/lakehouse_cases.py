"""Run by test_with_jars.py, on the Spark version that both table formats support."""

import pytest

import bcc_spark
from bcc_spark.engines.spark.session import configured
from tests.support import biclique, groups, labels

EDGES = [*biclique("ab", "xy"), *biclique("cd", "uv"), ("deleted", "x")]


@pytest.fixture(scope="module", params=["delta", "iceberg"])
def table(spark, request, tmp_path_factory):
    """Its name and its folder. One row is deleted from the table, but not from its files."""
    kind, folder = request.param, tmp_path_factory.mktemp("tables")
    spark.createDataFrame(EDGES, "user string, item string").createOrReplaceTempView("given")
    if kind == "delta":
        name, place = "pairs", f"LOCATION '{(folder := folder / 'pairs')}'"
    else:
        spark.conf.set("spark.sql.catalog.ice", "org.apache.iceberg.spark.SparkCatalog")
        spark.conf.set("spark.sql.catalog.ice.type", "hadoop")
        spark.conf.set("spark.sql.catalog.ice.warehouse", str(folder))
        name, place, folder = "ice.db.pairs", "", folder / "db" / "pairs"
    spark.sql(
        f"CREATE TABLE {name} USING {kind} PARTITIONED BY (item) {place} AS FROM given SELECT *"
    )
    spark.sql(f"DELETE FROM {name} WHERE user = 'deleted'")
    return name, folder


def test_by_name_and_by_path(table):
    name, folder = table
    for given in (f"table:{name}", folder):
        with bcc_spark.cluster(given) as result:
            cluster_of = {id: cluster for (_, id), cluster in labels(result).items()}
            assert groups(cluster_of) == {frozenset("abxy"), frozenset("cduv")}


def test_raw_files_are_refused(table):
    _, folder = table
    (partition,) = folder.rglob("item=x")
    for given in (partition, partition / "*.parquet", partition.parent / "item=*", folder.parent):
        with pytest.raises(bcc_spark.InputError, match="include deleted rows"):
            bcc_spark.cluster(given)


def test_a_result_in_the_same_catalog(spark, table):
    name, _ = table
    for previous in (None, f"table:{name}"):  # Once there is a result, the name means that.
        given = {"previous": previous, "overwrite": True, "batch_edges": 5, "effort": "pivot"}
        with bcc_spark.cluster(f"table:{name}", output=f"table:{name}", **given) as result:
            assert result.left.count() == 4 and not result.summary.moved_nodes


def test_columns_with_spaces_in_delta_tables(spark):
    records = spark.sql("SELECT 'a' AS `the id`, 'k' AS key, named_struct('x y', 1) AS `a (b)`")
    options = {"id": "the id", "keys": "key", "output": "table:spaced", "overwrite": True}
    with configured(spark, {"spark.sql.sources.default": "delta"}):
        for _ in range(2):
            with bcc_spark.cluster(records, **options) as result:
                assert result.records.drop("cluster_id", "keep").collect() == records.collect()
    assert spark.sql("DESCRIBE DETAIL spaced_records").first().format == "delta"
