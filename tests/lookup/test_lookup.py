"""``lookup``, in Python and as a command."""

import io

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load, load_local, update
from scripts.benchmark_result import agreement, without_some
from scripts.simulation import simulated_answers
from tests.match.sets import EACH_KIND, TABLE, TWO, run
from tests.support import ROOT, frame

ALL = {"id": "id", "fields": "all", "threshold": 0.5}
LUHUSI = {"name": "LUHUSI  pefiba", "address": "4 Harbour St", "phone": "555-453-1690"}
STRANGER = {"name": "Quentin Zygmunt", "address": "1 Nowhere", "town": "Oz", "phone": "1"}


@pytest.fixture(scope="module")
def result():
    return cluster_local(TABLE, **ALL, updatable=True)


def cluster_of(result, id):
    return result.nodes.set_index("id")["cluster_id"][id]


@EACH_KIND
def test_it_names_the_cluster_that_an_update_chooses(dataset):
    rest, rows = without_some(dataset, 20)
    result = run(rest, learn=simulated_answers(rest), updatable=True)
    assert agreement(result, rows, dataset.columns["id"]) >= 0.95 and len(result.lookup(rows))


def test_rows_are_counted_from_0_and_each_is_taken_alone(result):
    matches = result.lookup([STRANGER, LUHUSI, {}, STRANGER, LUHUSI])
    assert list(matches) == ["row", "cluster_id", "canonical_id", "probability"]
    assert matches["row"].tolist() == [1, 4] and {*matches["cluster_id"]} == {
        cluster_of(result, "c1")
    }
    assert {*matches["canonical_id"]} == {result.nodes.set_index("id")["canonical_id"]["c1"]}
    assert matches.drop(columns="row")[:1].equals(result.lookup(LUHUSI).drop(columns="row"))
    assert list(result.lookup(TABLE[:0])) == list(result.lookup(STRANGER)) == list(matches)


def test_a_record_finds_its_own_cluster_and_the_best_comes_first(result):
    matches = result.lookup(TABLE.assign(name=TABLE["name"] + "x"))
    assert matches.groupby("row")["probability"].is_monotonic_decreasing.all()
    copies = result.lookup(TABLE)
    assert copies["cluster_id"].tolist() == cluster_of(result, TABLE["id"]).tolist()


def test_a_result_that_is_not_updatable_gives_the_same(result, tmp_path):
    rows = TABLE[:50].assign(phone=None)
    plain = cluster_local(TABLE, **ALL, output=tmp_path / "out", output_format="csv")
    assert load_local(plain.path).lookup(rows).equals(result.lookup(rows))


def test_rules_hold():
    table = TABLE.assign(tax=TABLE["id"].map({"c1": "T1", "c2": "T2"}))
    trusting = cluster_local(
        table, id="id", fields="name,address,town,phone", trust="tax", threshold=0.5
    )
    matches = trusting.lookup([STRANGER | {"tax": "t2"}, LUHUSI | {"tax": "T9"}, LUHUSI])
    assert matches["row"].tolist() == [0, 2] and matches["probability"][0] == 1
    assert matches["cluster_id"].tolist() == cluster_of(trusting, ["c2", "c1"]).tolist()

    within = cluster_local(TABLE, **ALL, within="town")
    assert within.lookup([LUHUSI | {"town": town} for town in ("Oz", "Peyofield")])[
        "row"
    ].tolist() == [1]
    with pytest.raises(InputError, match="'town', for --within"):
        within.lookup(LUHUSI)
    full = cluster_local(TABLE, **ALL, max_size=2)
    sizes = full.nodes["cluster_id"].value_counts()
    assert (sizes[full.lookup(TABLE)["cluster_id"]] == 1).all()


def test_two_tables_look_in_the_other_and_keep_it_one_to_one():
    result = run(TWO, unique="left")
    matches = result.lookup(TWO.columns["against"])
    assert len(matches) and not {*matches["cluster_id"]} & {*result.left["cluster_id"]}
    assert {*matches["canonical_id"]} <= {*result.right["id"]}


def test_rows_may_have_the_columns_of_any_source():
    first, last = TABLE["name"].str.partition(" ")[[0, 2]].T.to_numpy()
    shop = TABLE.assign(first=first, last=last).drop(columns="name")[1::2]
    fields = "name=first+last,name,address,phone"
    result = cluster_local(
        {"crm": TABLE[::2], "shop": shop}, id="id", fields=fields, unique_sources="crm"
    )
    as_in_the_shop = {
        "first": "Luhusi",
        "last": "Pefiba",
        "address": "4 Harbour St",
        "phone": "555 453 1690",
    }
    matches = result.lookup(as_in_the_shop)
    assert len(matches) and matches.equals(
        result.lookup(LUHUSI | {"name": "Luhusi Pefiba", "phone": "555 453 1690"})
    )
    assert "canonical_source" in matches
    of_crm = result.nodes.query("source == 'crm'")["cluster_id"]
    assert not {*result.lookup({"crm": pd.DataFrame([LUHUSI])})["cluster_id"]} & {*of_crm}


def test_fields_or_links_suffice_beside_a_log():
    log, users = (
        pd.read_csv(ROOT / "examples" / "shop" / f"{name}.csv") for name in ("log", "users")
    )
    result = cluster_local(
        log, id="user", links="item", records=users, fields="all", updatable=True
    )
    user = log["user"].value_counts().index[0]
    record = users[users.iloc[:, 0] == user].iloc[:, 1:]
    for rows in (record, log.query("user == @user")[["user", "item"]].assign(user="new")):
        assert result.lookup(rows)["cluster_id"][0] == cluster_of(result, user)


def test_refusals(result, tmp_path):
    with pytest.raises(InputError, match=r"lack 'name'.*have 'nmae'"):
        result.lookup({"nmae": "Luhusi", "address": "", "town": "", "phone": ""})
    with pytest.raises(InputError, match="--fields or --links"):
        cluster_local(frame([("a", "x")])).lookup(LUHUSI)
    out = update(result, whole=True, output=tmp_path / "out").path
    loaded = load_local(out)
    update(out, remove=TABLE[["id"]][:1], output=out, overwrite=True, engine="local")
    with pytest.raises(InputError, match="has been replaced"):
        loaded.lookup(LUHUSI)


def test_the_command_prints_csv_and_changes_nothing(command, csv, tmp_path):
    out = tmp_path / "out"
    result = cluster_local(TABLE, **ALL, updatable=True, output=out)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*") if path.is_file()}
    rows = csv(
        "new.csv", "Name;Phone;Address\nNobody;1;x\nLuhusi Pefiba;555 453 1690;4 Harbour St\n"
    )
    matches = pd.read_csv(io.StringIO(command("lookup", out, rows).out))
    assert matches[["row", "cluster_id"]].to_numpy().tolist() == [[1, cluster_of(result, "c1")]]
    assert (
        before == {path: path.stat().st_mtime_ns for path in before}
        and len([*tmp_path.iterdir()]) == 2
    )


@pytest.mark.slow
def test_on_spark_above_one_batch(spark, tmp_path, monkeypatch):
    from bcc_spark.engines.spark import writing

    monkeypatch.setattr(writing, "fits_the_driver", lambda *_: False)
    local = cluster_local(TABLE, **ALL, updatable=True, batch_edges=340, output=tmp_path / "out")
    rows = pd.concat(
        [pd.DataFrame([LUHUSI, STRANGER] * 175), TABLE[:20]], ignore_index=True
    ).fillna("")
    for number, part in enumerate((rows[:30], rows[30:])):  # Spark would read the larger first.
        (tmp_path / "rows").mkdir(exist_ok=True)
        part.to_parquet(tmp_path / "rows" / f"part-{number}.parquet", index=False)
    with load(local.path) as result:
        for given in (spark.createDataFrame(rows), tmp_path / "rows"):
            matches = result.lookup(given).toPandas().sort_values("row", ignore_index=True)
            pd.testing.assert_frame_equal(matches, local.lookup(rows), check_dtype=False)
