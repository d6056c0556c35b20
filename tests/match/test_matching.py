"""Matched results: their rules, their cost and their storage, on both engines."""

import numpy as np
import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, evaluate, load_local
from scripts.simulation import (
    f1_of_matching,
    simulated_answers,
)
from tests.match.sets import ALL, EACH_KIND, TABLE, TWO, clusters, run, variants


@EACH_KIND
@pytest.mark.parametrize("form", ["parquet", "csv", "json"])
def test_a_stored_result_explains_itself(dataset, form, tmp_path):
    made = run(dataset, output=tmp_path / "out", output_format=form, margins=True)
    stored = load_local(tmp_path / "out")
    assert [*stored.pairs] == ["id_l", "id_r", "score", "probability"]
    assert stored.pairs.equals(made.pairs) and clusters(stored) == clusters(made)
    best = made.pairs.nlargest(1, "probability").iloc[0]
    (told,) = stored.explain(best["id_l"])
    assert [told] == made.explain(best["id_l"]) and "for: " in str(stored.explain(told.id))
    for pair in told.inside.pairs:
        assert sum(pair.fields.values()) == pytest.approx(pair.score, abs=1e-3)
    assert told.inside.pairs and "Matched" in stored.report()
    assert clusters(
        run(dataset, output=tmp_path / "out", overwrite=True, previous=tmp_path / "out")
    ) == clusters(made)


@EACH_KIND
def test_the_cost_is_that_on_the_listed_pairs(dataset):
    result = run(dataset, certify=True, learn=(answers := simulated_answers(dataset)))
    shape = {"one_table": result.left is None, "missing": 0.4, "score": "probability"}
    sides = (result.nodes,) if result.left is None else (result.left, result.right)
    listed = evaluate(result.pairs, sides, "id_l", "id_r", **shape)
    again = evaluate(
        dataset.pairs, result, learn=answers, entities=dataset.entities, **dataset.columns
    )
    assert result.summary.lower_bound <= result.summary.cost == listed.cost == again.cost
    assert again.f1 == pytest.approx(f1_of_matching(dataset, learn=answers))
    assert clusters(result) == clusters(run(dataset, learn=answers))


def test_a_large_entity_is_joined_as_a_whole_and_explained():
    table = pd.concat([TABLE[["name"]], variants(60)])
    result = cluster_local(table, fields="all", threshold=0.5)
    rows = result.records[result.records["name"].str.startswith("Harlow")]
    assert rows["cluster_id"].nunique() == 1
    assert "compared as wholes" in str(result.explain(rows["row_id"].iloc[0]))


@pytest.mark.parametrize("seed", range(6))
def test_rules_hold_among_copies_and_wholes(seed):
    rng = np.random.default_rng(seed)
    names = [*TABLE["name"][:60], *variants(20)["name"], *["Quenby Tiles and Stone"] * 25]
    table = pd.DataFrame({"name": names}).reset_index(names="id")
    first, second = rng.choice(range(55, 105), (2, 8), replace=False)
    overrides = pd.DataFrame({"id_l": first, "id_r": second, "match": np.arange(8) < 3})
    most = [None, 4, 12][seed % 3]
    result = cluster_local(
        table, **ALL, overrides=overrides, max_size=most, certify=seed > 2, seed=seed
    )
    cluster_of = pd.Series(clusters(result))
    assert (
        (cluster_of[first].to_numpy() == cluster_of[second].to_numpy()) == overrides["match"]
    ).all()
    assert result.summary.largest_cluster == most if most else result.summary.largest_cluster > 15


@pytest.mark.parametrize("unique", [None, "left", "both"])
def test_copies_in_two_tables(unique):
    left, right = (
        pd.DataFrame(
            {"name": [*TABLE["name"].unique()[:40], *["Quenby Tiles and Stone"] * n]}
        ).reset_index(names="id")
        for n in (30, 20)
    )
    result = cluster_local(left, **ALL, against=right, unique=unique)
    rows = result.clusters[
        result.clusters["cluster_id"].isin(result.right["cluster_id"][result.right["id"] >= 40])
    ]
    wanted = [[30, 20]] if unique is None else [[1, 1]] * 20
    assert rows[["left_size", "right_size"]].to_numpy().tolist() == wanted


def test_within_parts_tenants():
    table = pd.concat([TABLE.assign(tenant=1), TABLE.assign(tenant=2, id="d" + TABLE["id"])])
    result = cluster_local(table, **ALL, within="tenant")
    assert (result.pairs["id_l"].str[0] == result.pairs["id_r"].str[0]).all()
    assert result.records.groupby("cluster_id")["tenant"].nunique().max() == 1
    assert result.summary.clusters < 500 and "tenant" not in result.summary.matching["fields"]
    across = pd.DataFrame({"id_l": ["c1"], "id_r": ["dc1"], "match": [True]})
    with pytest.raises(InputError, match="contradict within"):
        cluster_local(table, **ALL, within="tenant", overrides=across)
    with pytest.raises(InputError, match="'c1' differ in 'tenant'"):
        cluster_local(table.assign(id=[*TABLE["id"]] * 2), **ALL, within="tenant")


def test_a_folder_of_the_users_called_pairs_is_not_replaced(tmp_path):
    cluster_local(pairs := TABLE[["id", "town"]], output=tmp_path / "out")
    (tmp_path / "out" / "pairs").mkdir()
    with pytest.raises(InputError, match="also holds 'pairs'"):
        cluster_local(pairs, output=tmp_path / "out", overwrite=True)


@pytest.mark.core
def test_executors_give_the_same_rows(spark, spark_steps, tmp_path):
    answers = simulated_answers(TWO)
    left, right = (
        spark.createDataFrame(table.astype(object)) for table in (TWO.pairs, TWO.columns["against"])
    )
    options = {"against": right, "learn": answers, "batch_edges": 12 * len(TWO.pairs)}
    with bcc_spark.cluster(left, **ALL, **options, output=tmp_path / "out") as result:
        assert "compare" in spark_steps
        local = run(TWO, learn=answers)
        assert {*map(tuple, result.pairs.collect())} == {*local.pairs.itertuples(False, None)}
        nodes = result.left.collect() + result.right.collect()
        assert dict(row[:2] for row in nodes) == clusters(local)
        assert result.explain("c1") == local.explain("c1")
