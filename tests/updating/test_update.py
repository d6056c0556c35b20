"""``update`` as its users meet it."""

import json

import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, evaluate, load_local, update
from scripts.customers import customers
from scripts.families import planted, random_like
from scripts.real_data import LabelledSet
from scripts.simulation import f1, simulated_answers
from tests.support import biclique, decoded, frame, groups, labels, stored

PAIRS = frame([*biclique(["ann", "bob"], ["tea", "jam"]), *biclique(["cy", "di"], ["oil", "rye"])])
PEOPLE = pd.DataFrame(
    {
        "n": [1, 2, 3],
        "user": ["u1", "u1", "u2"],
        "mail": ["a@x", "secret@x", "c@x"],
        "age": [7, 8, 9],
    }
)


@pytest.mark.parametrize("form", ["parquet", "csv", "json"])
def test_nothing_is_left_of_an_erased_id(on_each_engine, csv, tmp_path, form):
    run, out = on_each_engine, tmp_path / "out"
    pairs = csv("pairs", PAIRS.replace("ann", "secret").to_csv(index=False))
    records = "--left-records", csv("people", "left,age\nsecret,30\nbob,40\n")
    verdicts = "--overrides", csv("verdicts", "left,right,match\nsecret,oil,no\n")
    run("cluster", pairs, out, "--updatable", "--output-format", form, *records, *verdicts)
    assert "secret" in decoded(out)
    erase, add = csv("erase", "left\nsecret\n"), csv("add", "left,right\nsecret,rye\ned,rye\n")
    run("update", out, out, "--overwrite", "--erase", erase, "--add", add)
    assert "secret" not in decoded(out)
    assert load_local(out).left_records["left"].tolist() == ["bob"]
    pairs.unlink()
    assert "'rye'" in run("explain", out, "ed").out


def test_a_retried_update_changes_nothing(command, csv, tmp_path):
    flags = "--repeats", "sum", "--threshold", "1.5", "--updatable"
    command("cluster", csv("pairs", "user,item\na,x\na,x\nb,y\n"), out := tmp_path / "out", *flags)
    again = "update", out, out, "--overwrite", "--add", csv("monday", "user,item\nb,x\nb,y\n")
    assert "warning" not in command(*again).err
    first = stored(out)
    assert "this very update" in command(*again).err
    assert stored(out).summary | {"warnings": []} == first.summary and len(first.changes)
    pd.testing.assert_frame_equal(stored(out).changes, first.changes)
    command(*again[:-1], csv("tuesday", "user,item\nb,x\nb,y\n"))
    assert stored(out).summary["edges"] == first.summary["edges"] + 1


def test_ids_match_as_text_in_any_format(csv, tmp_path):
    first = cluster_local(frame([(1, 7), (2, 8)]), updatable=True)
    second = update(first, add=csv("a.csv", "right,left\n7,3\n"))
    assert second.left["left"].dtype == "int64" and second.summary.clusters == 2
    third = update(second, add=csv("b.jsonl", '{"left": "003", "right": 7}\n'), exact_ids=True)
    assert {*third.left["left"]} == {"1", "2", "3", "003"} and not third.summary.moved_nodes
    unnamed = cluster_local(csv("c.csv", "5,1,7\n5,2,8\n"), "2", "3", updatable=True)
    for number in (3, 4):
        unnamed = update(unnamed, add=csv(f"{number}.csv", f"5,{number},7\n"))
    assert (unnamed.summary.nodes, unnamed.summary.clusters) == (6, 2)


def test_distances_are_replaced_by_removing_and_adding():
    pairs = frame(["ab", "cd"]).assign(d=[0.1, 0.2])
    first = cluster_local(pairs, distance="d", threshold=0.3, one_table=True, updatable=True)
    second = update(first, remove=frame(["ba"]), add=pairs[:1].assign(d=0.9))
    assert (second.summary.clusters, second.summary.cost) == (3, 0)
    assert second.explain("c")[0].inside.pairs[0].distance == 0.2


def test_new_records_replace_those_of_their_id():
    people = pd.DataFrame({"left": ["ann", "bob", "cy"], "age": [30, 40, 50]})
    first = cluster_local(PAIRS, left_records=people, prefer="age", updatable=True)
    second = update(first, left_records=pd.DataFrame({"age": [45, 1], "left": ["ann", "ed"]}))
    kept = second.left_records.query("keep").set_index("left")["age"]
    assert kept.to_dict() == {"ann": 45, "cy": 50, "ed": 1} and len(second.left_records) == 4
    with pytest.raises(InputError, match="must have the columns"):
        update(first, left_records=people.assign(town="x"))


@pytest.mark.parametrize("id", [None, "n"])
def test_keys_give_the_clusters_of_a_fresh_run(csv, tmp_path, id):
    options = {"keys": ["user", "mail"], "id": id, "unique_sources": ["user"], "updatable": True}
    cluster_local(PEOPLE, output=(out := tmp_path / "out"), **options)
    add = csv("add.csv", "n,user,mail,age\n4,u2,d@x,\n5,,c@x,3\n")
    result = update(load_local(out), add=add)
    fresh = cluster_local(pd.concat([PEOPLE, pd.read_csv(add)]), **options)
    assert groups(labels(result)) == groups(labels(fresh))
    assert (
        result.summary.cost == fresh.summary.cost and result.summary.update["whole_because"] is None
    )
    assert id is None or sorted(result.records["n"]) == [1, 2, 3, 4, 5]


def test_a_key_is_erased_with_the_records_that_hold_it(tmp_path):
    first = cluster_local(PEOPLE, keys=["user", "mail"], id="n", updatable=True)
    erase = pd.DataFrame({"source": ["mail", "n"], "id": ["secret@x", "2"]})
    with pytest.raises(InputError, match="'2' hold a key"):
        update(first, erase=erase[:1])
    result = update(first, erase=erase, output=tmp_path / "out")
    assert (
        "secret" not in decoded(tmp_path / "out")
        and result.summary.nodes == first.summary.nodes - 2
    )
    mended = update(first, remove=PEOPLE[1:2], add=PEOPLE[1:2].assign(mail="b@x"), erase=erase[:1])
    assert sorted(mended.records["mail"]) == ["a@x", "b@x", "c@x"]


def test_a_learned_model_serves_the_new_pairs():
    dataset = LabelledSet(*customers(60)[1:], {"one_table": True, "score": "score"})
    old = LabelledSet(dataset.pairs[200:], *dataset[1:])
    first = cluster_local(old.pairs, learn=simulated_answers(old), updatable=True, **old.columns)
    result = update(first, add=dataset.pairs[:200])
    assert result.summary.cost == evaluate(dataset.pairs, result, learn=first, **old.columns).cost
    assert f1(dataset, result) > 0.88
    last = update(result, remove=dataset.pairs[:1])
    assert last.summary.update["searched_nodes"] < last.summary.nodes / 2
    assert last.summary.cost == evaluate(dataset.pairs[1:], last, learn=first, **old.columns).cost


def test_a_replaced_record_that_keeps_its_scored_pairs_is_warned_of():
    records, pairs, _ = customers(20)
    first = cluster_local(pairs, one_table=True, score="score", records=records, updatable=True)
    (warning,) = update(first, records=records[:2].assign(name="Another")).summary.warnings
    assert warning.startswith("2 records") and "--remove" in warning
    assert not update(first, records=records[:2]).summary.warnings


def test_a_small_change_is_about_as_good_as_a_fresh_run():
    pairs = planted(30_000)
    add, first = random_like(pairs, 30), cluster_local(pairs, updatable=True)
    result, both = update(first, add=add), pd.concat([pairs, add])
    assert result.summary.update["searched_nodes"] < result.summary.nodes / 4
    assert (
        evaluate(both, result).cost
        == result.summary.cost
        <= 1.002 * cluster_local(both).summary.cost
    )


def test_the_rows_of_the_pivot_phase_stay_the_papers():
    add, options = frame([("ann", "oil"), ("ann", "rye")]), {"effort": "pivot"}
    result = update(cluster_local(PAIRS, updatable=True, **options), add=add)
    assert groups(labels(result)) == groups(
        labels(cluster_local(pd.concat([PAIRS, add]), **options))
    )


def test_the_pivot_phase_takes_no_overrides():
    with pytest.raises(InputError, match="overrides"):
        update(
            cluster_local(PAIRS, updatable=True, effort="pivot"), overrides=PAIRS.assign(match=True)
        )


def test_likely_mistakes_are_named(command, csv, tmp_path):
    pairs, out = csv("pairs", PAIRS.to_csv(index=False)), tmp_path / "out"
    command("cluster", pairs, out)
    in_place = "update", out, out, "--overwrite"
    assert "--updatable" in command(*in_place, "--add", pairs, status=2).err
    command("cluster", pairs, out, "--overwrite", "--updatable")
    assert "needs --add" in command(*in_place, status=2).err
    assert (
        "'left' or 'right'" in command(*in_place, "--erase", csv("e", "who\nann\n"), status=2).err
    )
    assert "not in the result" in command(*in_place, "--erase", csv("e", "right\nann\n")).err
    assert "were not there" in command(*in_place, "--remove", csv("r", "left,right\nann,oil\n")).err
    next((out / "kept" / "input").iterdir()).unlink()
    command(*in_place, "--whole", status=2)


def test_an_update_in_place_starts_from_a_result_that_a_kill_left_aside(command, csv, tmp_path):
    """As a file system without an atomic exchange may leave it."""
    cluster_local(PAIRS, updatable=True, output=(out := tmp_path / "out"))
    (commit := tmp_path / "out.bcc-work" / "commits" / "run-1").mkdir(parents=True)
    (out / "_SUCCESS").rename(commit / "retiring").write_text("_SUCCESS")
    out.rename(commit / "replaced")
    days = csv("busy", "left,right\ned,tea\n"), csv("quiet", ""), csv("bare", "left,right\n")
    command("update", out, out, "--overwrite", *(f"--add={day}" for day in days))
    assert stored(out).summary["input"]["rows"] == len(PAIRS) + 1


def test_a_later_version_of_the_kept_format_is_refused(tmp_path):
    cluster_local(PAIRS, updatable=True, output=(out := tmp_path / "out"))
    summary = json.loads((out / "summary.json").read_text())
    summary["kept"]["version"] += 1
    (out / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match="upgrade"):
        update(load_local(out), add=PAIRS)


@pytest.mark.core
@pytest.mark.slow
def test_spark_above_one_batch_gives_the_local_engines_rows(spark, tmp_path):
    pairs, out = planted(5000), tmp_path / "out"
    cluster_local(pairs, updatable=True, batch_edges=1500, output=out)
    change = {"add": random_like(pairs, 5), "remove": pairs[:2], "erase": pairs[["right"]][2:3]}
    here = update(load_local(out), **change)
    with update(out, **change, output=out, overwrite=True) as result:
        assert labels(result) == labels(here) and result.summary.kept == here.summary.kept
        assert result.summary.update["whole_because"] is None
    assert labels(load_local(out)) == labels(here)


@pytest.mark.slow
@pytest.mark.core
def test_spark_with_a_change_above_one_batch(spark, tmp_path):
    pairs = planted(5000)
    options = {"updatable": True, "batch_edges": 1500, "output_format": "csv"}
    cluster_local(pairs[2000:], output=(out := tmp_path / "out"), **options)
    with update(out, add=spark.createDataFrame(pairs[:2000]), output=tmp_path / "new") as result:
        assert "outgrows" in result.summary.update["whole_because"]
    with update(
        tmp_path / "new", add=(add := random_like(pairs, 3)), output=out, overwrite=True
    ) as last:
        assert last.summary.cost == evaluate(pd.concat([pairs, add]), load_local(out)).cost


@pytest.mark.slow
def test_a_result_in_sparks_work_folder_outlives_the_previous(spark):
    with bcc_spark.cluster(spark.createDataFrame(PAIRS), updatable=True) as first:
        second = update(first, add=spark.createDataFrame(frame([("ed", "tea"), ("ed", "jam")])))
    with second:
        assert second.explain("ed")[0].inside.count == 2 and second.changes.count() == 1
