import datetime
import random

import pandas as pd
import pyarrow as pa
import pytest
from chispa import assert_df_equality
from pyspark.sql import functions as F

import bcc_spark
from bcc_spark import InputError, cluster_local
from bcc_spark.engines.spark.session import configured
from scripts.families import hubs, planted, uniform
from tests.reference import colliding_id, pivot_bicluster, xxhash64
from tests.support import (
    CASES,
    VARIANTS,
    biclique,
    data,
    digest,
    frame,
    in_shards,
    labels,
    mirror_from,
    random_pairs,
    read,
    sharded,
    vectors,
)

core, slow = pytest.mark.core, pytest.mark.slow


def assert_same(spark, result, local):
    """All tables and figures of a result equal those of ``cluster_local``."""
    for name in ("left", "right", "nodes", "clusters", "changes"):
        if (table := getattr(local, name)) is not None:
            rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
            on_spark = getattr(result, name)
            assert on_spark.columns == list(table.columns)
            on_spark = on_spark.toDF(*"abcdefg"[: len(on_spark.columns)])  # chispa trips over dots.
            assert_df_equality(
                on_spark, spark.createDataFrame(rows, on_spark.schema), ignore_row_order=True
            )
    varying = dict.fromkeys(
        ("rounds", "seconds", "options", "engine", "components", "largest_component")
    )
    assert vars(result.summary) | varying == vars(local.summary) | varying


@slow
@pytest.mark.parametrize(
    "vector", [vector for vector in vectors() if not vector.id or vector.id.endswith("-0")]
)
def test_reference_vectors_in_one_round_and_in_several(spark, vector):
    pairs = read(vector.file)
    for batch in (len(pairs), len(pairs) // 3):
        source = spark.createDataFrame(pairs)
        with bcc_spark.cluster(source, effort="pivot", batch_edges=batch) as result:
            assert (digest(labels(result)), result.summary.cost) == (vector.sha256, vector.cost)
            assert (result.summary.rounds > 1) == (batch < len(pairs))


@pytest.mark.parametrize(
    ("batch", "plan", "partitions", "adaptive", "ansi"),
    [
        (1, "broadcast", 1, True, False),
        pytest.param(9, "broadcast", 64, False, True, marks=slow),
        pytest.param(3, "auto", 7, True, True, marks=core),
        (1000, "auto", 64, False, False),
    ],
)
@pytest.mark.slow
def test_rounds_equal_the_papers_algorithm(spark, batch, plan, partitions, adaptive, ansi):
    pairs = (
        planted(40, seed=batch, noise=0.3) if batch > 1 else random_pairs(4, 7)[["left", "right"]]
    )
    settings = {
        "spark.sql.shuffle.partitions": partitions,
        "spark.sql.adaptive.enabled": adaptive,
        "spark.sql.ansi.enabled": ansi,
    }
    source = spark.createDataFrame(pairs.sample(frac=1, random_state=0)).repartition(partitions)
    options = {"effort": "pivot", "seed": batch}
    with (
        configured(spark, settings),
        bcc_spark.cluster(source, batch_edges=batch, plan=plan, **options) as result,
    ):
        assert labels(result) == pivot_bicluster(pairs.to_numpy().tolist(), batch)
        assert_same(spark, result, cluster_local(pairs, **options))


@slow
@core
def test_refinement_and_proof_above_a_batch_are_those_in_memory(spark):
    pairs = planted(1500).assign(score=lambda rows: (rows.left * 7 + rows.right) % 10 / 16 + 0.4)
    options = {"score": "score", "batch_edges": 400, "certify": True}
    wanted, summary = in_shards(pairs, **options)
    with bcc_spark.cluster(spark.createDataFrame(pairs).repartition(7), **options) as result:
        assert labels(result) == wanted
        assert (result.summary.cost, result.summary.lower_bound) == (
            summary.cost,
            summary.lower_bound,
        )


@slow
def test_kicks_at_a_hub_are_those_in_memory(spark, caplog):
    noise = uniform(600, degree=4)
    pairs = pd.concat([noise, frame([(left, -7) for left in range(220)])], ignore_index=True)
    wanted, summary = in_shards(pairs, batch_edges=450)
    with (
        caplog.at_level("INFO", "bcc_spark"),
        bcc_spark.cluster(spark.createDataFrame(pairs), batch_edges=450) as result,
    ):
        assert (labels(result), result.summary.cost) == (wanted, summary.cost)
    assert "kick, at a node with 220 edges" in caplog.text


@slow
@pytest.mark.parametrize("one_table", [pytest.param(False, marks=core), True])
def test_mirrored_nodes_are_as_in_memory(spark, monkeypatch, one_table):
    mirror_from(monkeypatch, rows=100)
    pairs, options = hubs(300), {"batch_edges": 400, "margins": True, "one_table": one_table}
    if one_table:
        options |= {"effort": "pivot", "max_degree": 200}
    with bcc_spark.cluster(spark.createDataFrame(pairs).repartition(5), **options) as result:
        assert_same(spark, result, sharded(pairs, **options))


@slow
@core
def test_one_table_under_rules_above_a_batch_is_that_in_memory(spark):
    pairs = planted(600).assign(left_source=lambda rows: rows.left % 3, right_source=3)
    overrides = pairs[:20].assign(match=[True, *[False] * 19])
    options = {name: name for name in pairs} | {"unique_sources": ["0", "1"], "margins": True}
    expected = sharded(pairs, batch_edges=250, overrides=overrides, max_degree=9, **options)
    source, rules = map(spark.createDataFrame, (pairs, overrides))
    with bcc_spark.cluster(
        source, batch_edges=250, overrides=rules, max_degree=9, **options
    ) as result:
        assert_same(spark, result, expected)
        assert (
            bcc_spark.tune(source, batch_edges=250, left="left", right="right").attrs["rows"] <= 250
        )


@core
@pytest.mark.slow
def test_a_work_folder_that_tasks_cannot_open(spark, tmp_path):
    """As on HDFS, the graph then reaches the tasks through Spark's cache."""
    mount = {"fs.viewfs.mounttable.test.link./work": tmp_path.as_uri()}
    pairs, options = planted(200), {"effort": "pivot", "batch_edges": 150}
    with (
        configured(spark, mount),
        bcc_spark.cluster(
            spark.createDataFrame(pairs), work_dir="viewfs://test/work", **options
        ) as result,
    ):
        assert_same(spark, result, cluster_local(pairs, effort="pivot"))
        assert list(tmp_path.iterdir()) and not spark.sparkContext._jsc.getPersistentRDDs()


@pytest.mark.parametrize("variant", VARIANTS[2:7:2], ids=str)
def test_one_batch_equals_cluster_local_and_evaluates_alike(spark, variant):
    pairs, options = random_pairs(3, 20), {"left": "left", "right": "right", **variant}
    source, truth = spark.createDataFrame(pairs), pairs[["left", "right"]][::2]
    local = cluster_local(pairs, certify=True, **options)
    with bcc_spark.cluster(source, certify=True, **options) as result:
        assert_same(spark, result, local)
        scored = bcc_spark.evaluate(source, result, truth=spark.createDataFrame(truth), **options)
    assert scored == bcc_spark.evaluate(pairs, local, truth=truth, **options)


@pytest.mark.slow
def test_linkage_optimum_is_proved(spark):
    pairs = pd.read_csv(data("linkage/abt-buy.pairs.csv")).query("score > 0.5")
    edges = spark.createDataFrame(pairs.drop(columns="score"))
    with bcc_spark.cluster(edges, "left", "right", certify=True) as result:
        assert result.summary.cost == result.summary.lower_bound == 315


@core
@pytest.mark.parametrize("batch", [100, pytest.param(6, marks=slow)])
def test_awkward_ids_collisions_lone_nodes_and_previous(spark, batch):
    twin = colliding_id(xxhash64(0, "left", "7"), "left")
    edges = [("7", 7), ("7", 7), ("007", 2**63 - 1), ("😀é", -(2**63)), (twin, 0), (twin, 1)]
    pairs = pd.DataFrame(edges + biclique("ab", [2, 3]), columns=["a.b", "c `d`"])
    extra_nodes = pd.DataFrame({"id": ["lone", "7"]})
    old = cluster_local(pd.DataFrame(biclique(["a", "007", "z"], [2, 9]), columns=pairs.columns))
    options = {"effort": "pivot", "left_nodes": extra_nodes, "previous": old}
    local = cluster_local(pairs, **options)
    options["left_nodes"] = spark.createDataFrame(extra_nodes)
    options["previous"] = [spark.createDataFrame(side) for side in (old.left, old.right)]
    with bcc_spark.cluster(spark.createDataFrame(pairs), batch_edges=batch, **options) as result:
        assert_same(spark, result, local)
        assert (result.summary.clusters, result.summary.cost) == (6, 0)


@pytest.mark.parametrize(
    ("rows", "schema"),
    [
        ([], "l string, r long"),
        ([(7, 7)], "l int, r tinyint"),
        ([(datetime.date(2026, 1, 2), b"\xff\0")], "l date, r binary"),
    ],
)
def test_tiny_inputs_keep_their_types(spark, rows, schema):
    source = spark.createDataFrame(rows, schema)
    with bcc_spark.cluster(source) as result:
        assert [result.left.dtypes[0], result.right.dtypes[0]] == source.dtypes
        assert [row[0] for row in result.left.collect()] == [row[0] for row in rows]
        assert result.clusters.count() == result.summary.clusters == len(rows)


@pytest.mark.slow
def test_a_random_source_is_evaluated_once(spark):
    calls = spark.sparkContext.accumulator(0)

    def draw(_):
        calls.add(1)
        return random.SystemRandom().randrange(20)

    source = spark.range(30).select(F.udf(draw, "long").asNondeterministic()("id").alias("l"), "id")
    with bcc_spark.cluster(source, effort="pivot", batch_edges=20) as result:
        assert (result.summary.cost, result.right.count(), calls.value) == (0, 30, 30)


@core
def test_leaves_nothing_behind(spark, tmp_path):
    def settings():
        return dict(spark.sql("SET").collect())

    before = settings()
    with bcc_spark.cluster(CASES / "visits.csv", batch_edges=5, effort="pivot", work_dir=tmp_path):
        assert settings() == before
    with bcc_spark.cluster(spark.createDataFrame(frame([(1, 2)])), work_dir=tmp_path):
        assert list(tmp_path.iterdir())
    with pytest.raises(
        InputError, match="1 row with a null, NaN, .* column 's', such as 'a,b,nan'"
    ):
        source = spark.createDataFrame([("a", "b", float("nan"))], "l string, r string, s double")
        bcc_spark.cluster(source, score="s", work_dir=tmp_path)
    assert not list(tmp_path.iterdir())
    assert not spark.sparkContext._jsc.getPersistentRDDs()
    assert spark.sparkContext.getLocalProperty("spark.job.description") is None
    assert settings() == before


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["id", "id AS cluster_id"], "cannot be called"),
        (["id", "id + 0.5D AS r"], "holds 0.5"),
        (["id", "now() AS r"], "has type timestamp"),
    ],
)
def test_unusable_columns(spark, columns, message):
    with pytest.raises(InputError, match=message):
        bcc_spark.cluster(spark.range(1).selectExpr(*columns))


@pytest.mark.parametrize("batch", [1000, pytest.param(8, marks=pytest.mark.slow)])
def test_it_takes_the_tables_that_the_local_engine_takes(spark, batch):
    pairs = pd.DataFrame(
        [(f"u{n // 2}", n // 4 * 2 + n % 2) for n in range(24)], columns=["u", "i"]
    )
    wanted = labels(bcc_spark.cluster_local(pairs))
    for given in (pairs, pa.table(pairs), pa.table(pairs).to_reader()):
        with bcc_spark.cluster(given, batch_edges=batch) as result:
            assert isinstance(result, bcc_spark.Result) and labels(result) == wanted
