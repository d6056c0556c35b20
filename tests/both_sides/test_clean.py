"""``clean``: two ordinary results and their log."""

import json
from functools import cache

import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, clean, load_local, update
from bcc_spark.engines.local import calls
from scripts.real_data import LabelledSet
from scripts.shop import shop
from scripts.simulation import f1_of_result, simulated_answers
from tests.support import ROOT, decoded

SHOP = shop()
RECORDS = {"left_records": SHOP.users, "right_records": SHOP.items}
USERS, ITEMS = (
    LabelledSet(SHOP.log, entities, {"id": id, "links": links, "records": rows, "fields": "all"})
    for entities, id, links, rows in (
        (SHOP.user_entities, "user", "item", SHOP.users),
        (SHOP.item_entities, "item", "user", SHOP.items),
    )
)


@cache
def answers():
    return {"left_learn": simulated_answers(USERS), "right_learn": simulated_answers(ITEMS)}


def cleaned(log=SHOP.log, **more):
    return clean(log, "user", "item", **RECORDS | more)


def check_log(result, given=SHOP.log):
    """The log is the given one, in the terms of both results."""
    wanted = given.assign(given_user=given["user"], given_item=given["item"])
    for name, side in (("user", result.left), ("item", result.right)):
        wanted[name] = given[name].map(side.nodes.set_index("id")["canonical_id"])
    assert list(result.log.columns) == list(wanted.columns)
    assert sorted(result.log.to_numpy().tolist()) == sorted(wanted.to_numpy().tolist())


def reopened(out):
    left, right = (load_local(out / side) for side in ("left", "right"))
    return bcc_spark.CleanResult([left, right], lambda: pd.read_parquet(out / "log"), None)


def accounts_of_one(result):
    nodes = result.left.nodes
    twice = nodes[nodes.duplicated("cluster_id", keep=False)].sort_values("cluster_id")
    people = twice.groupby("cluster_id")["id"].agg(list)
    return next(ids for ids in people if min(map(len, ids)) > 3)  # No other id begins like these.


def test_the_example_is_the_generators():
    for name in ("users", "items", "log"):
        written = (ROOT / "examples" / "shop" / f"{name}.csv").read_text()
        assert written == getattr(SHOP, name).to_csv(index=False, lineterminator="\n")


def test_with_answers_both_sides_are_found():
    result = cleaned(**answers())
    assert f1_of_result(USERS, result.left) > 0.9 and f1_of_result(ITEMS, result.right) > 0.9
    assert set(result.log["user"]) <= set(result.left.merged["user"])
    assert [turn["side"] for turn in result.summary.passes][:3] == ["left", "right", "left"]
    check_log(result)


def test_without_answers_no_strangers_are_merged():
    result = cleaned()
    for side, dataset in ((result.left, USERS), (result.right, ITEMS)):
        entities = side.nodes.merge(dataset.entities).groupby("cluster_id")["entity"].nunique()
        assert entities.max() == 1 and len(entities) < len(side.nodes)


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_each_side_is_an_ordinary_result(command, tmp_path, form):
    shop_folder, out = ROOT / "examples" / "shop", tmp_path / "out"
    flags = "--left=user", "--right=item", f"--left-records={shop_folder}/users.csv"
    printed = command("clean", shop_folder / "log.csv", out, *flags, f"--output-format={form}").out
    assert f"{out}/left/merged" in printed and f"{out}/log" in printed
    assert {path.name for path in tmp_path.iterdir()} == {"out"}
    assert "u1" in command("explain", out / "left", "u1", "u2").out
    assert "i1" in command("explain", out / "right", "i1").out
    command("report", out / "right", tmp_path / "report.html")
    command("questions", out / "left", tmp_path / "audit.csv", "--audit")
    assert "shared item_l" in (tmp_path / "audit.csv").read_text()
    with pytest.raises(InputError, match="holds two results"):
        load_local(out)
    with pytest.raises(InputError, match="belongs to the clean log"):
        bcc_spark.cluster_local(SHOP.users, fields="all", output=out / "left", overwrite=True)


def test_numbers_stay_numbers_unless_a_canonical_id_is_none():
    log = pd.DataFrame({"user": [1, 2, 3], "item": [7, 8, 9]})
    users = pd.DataFrame({"id": ["1", "2", "3"], "name": ["Ann Lee", "Bo Chen", "Ann Lee"]})
    assert clean(log, left_records=users).log["user"].dtype == "int64"
    many = pd.DataFrame({"id": [f"x{number}" for number in range(20)], "name": "Bo Chen"})
    result = clean(log, left_records=pd.concat([users, many]))
    assert result.log["user"][1] == result.left.nodes.set_index("id")["canonical_id"]["2"]


def test_previous_carries_ids_models_verdicts_and_denials(tmp_path):
    out = tmp_path / "out"
    first = cleaned(**answers(), output=out)
    person = accounts_of_one(first)
    in_place = {"output": out / "left", "overwrite": True, "engine": "local"}
    update(out / "left", deny=pd.DataFrame({"user": person[:1]}), **in_place)
    staying = SHOP.log[~SHOP.log["user"].isin(person)]
    check_log(reopened(out), staying)
    assert not any(id in decoded(out) for id in person)

    verdict = pd.DataFrame({"id_l": ["u1"], "id_r": ["u2"], "match": [True]})
    update(out / "left", overrides=verdict, **in_place)
    check_log(reopened(out), staying)
    with pytest.raises(
        InputError, match="denied ids and 1 verdicts that the new result would lose"
    ):
        cleaned(output=out, overwrite=True)

    again = cleaned(previous=out, output=out, overwrite=True)
    check_log(again, staying)
    assert not any(id in decoded(tmp_path) for id in person)
    assert again.summary.denied_rows == len(SHOP.log) - len(staying)
    assert again.left.nodes.set_index("id")["cluster_id"][["u1", "u2"]].nunique() == 1
    assert again.right.summary.learned["model"] == first.right.summary.learned["model"]
    assert again.right.summary.moved_share < 0.05


def test_previous_in_memory_and_with_swapped_sides():
    first = cleaned()
    assert cleaned(previous=first).left.summary.moved_nodes == 0
    with pytest.raises(InputError, match="the left side of --previous is 'user'"):
        clean(SHOP.log, "item", "user", previous=first)


def test_a_run_that_broke_off_resumes_and_leaves_the_old_output_whole(tmp_path, monkeypatch):
    out, made, cluster = tmp_path / "out", [], calls.cluster

    def failing(job):
        made.append(job.options.id)
        if len(made) == 3:
            raise OSError("the disk is gone")
        return cluster(job)

    clean(SHOP.log[:99], "user", "item", output=out)
    wanted = cleaned(**answers())
    monkeypatch.setattr(calls, "cluster", failing)
    with pytest.raises(OSError, match="disk is gone"):
        cleaned(**answers(), output=out, overwrite=True)
    assert json.loads((out / "summary.json").read_text())["rows"] == 99
    assert cleaned(**answers(), output=out, overwrite=True).log.equals(wanted.log)
    assert len(made) == len(wanted.summary.passes) + 1
    assert {path.name for path in tmp_path.iterdir()} == {"out"}


def test_one_function_answers_for_both_sides(tmp_path):
    entity = pd.concat([SHOP.user_entities, SHOP.item_entities]).set_index("id")["entity"]
    asked = []

    def judge(one, other):
        side = "user" if "user" in one else "item"
        asked.append(one[side])
        return bool(entity[one[side]] == entity[other[side]])

    result = cleaned(ask=judge, output=tmp_path / "out")
    assert f1_of_result(USERS, result.left) > 0.9 and f1_of_result(ITEMS, result.right) > 0.9
    assert (tmp_path / "out.right.answers.csv").exists() and len(asked) == 200


def test_bad_rows_and_foreign_files(tmp_path, caplog):
    log, out = pd.concat([SHOP.log, pd.DataFrame({"user": ["u1"]})]), tmp_path / "out"
    with pytest.raises(InputError, match="null or empty id in column 'item'"):
        cleaned(log, output=out)
    check_log(cleaned(log, output=out, on_bad_rows="skip"))
    assert len(pd.read_parquet(out / "bad_rows")) == 1
    assert "null or empty id in column 'item'" in caplog.text
    (out / "log" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="also holds 'log/notes.txt'"):
        cleaned(output=out, overwrite=True)


@pytest.mark.slow
def test_on_spark_above_one_batch(spark, tmp_path):
    """The batch is so small that the rewritten ids are joined to the log, and not sent."""
    small = shop(people=60)
    given = {"left_records": small.users, "output": tmp_path / "out", "batch_edges": 400}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bcc_spark.both_sides.log._MOST_SENT", 0)
        patch.setattr("bcc_spark.both_sides.passes._MOST_PASSES", 2)
        with clean(spark.createDataFrame(small.log), "user", "item", **given) as result:
            assert result.log.count() == len(small.log) and result.left.summary.engine == "spark"
    stored = reopened(tmp_path / "out")
    check_log(stored, small.log)
    assert stored.log["user"].nunique() < small.log["user"].nunique()
