"""Strangers are not fused, and input whose meaning is in doubt is refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, load_local
from scripts.in_memory import cluster_in_shards
from scripts.real_data import LabelledSet
from scripts.simulation import simulated_answers
from tests.match.sets import ALL, ENTITIES, TABLE
from tests.support import frame

FIELDS = "--id id --fields all"


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_a_placeholder_is_an_empty_id(run, engine):
    start = f"cluster placeholder-id.csv o --id id --engine {engine}"
    for way in ("--fields all", "--links town", "--keys name"):
        assert "12 rows with a placeholder" in run(f"{start} {way}", 2).err
    run(f"{start} --fields all --on-bad-rows skip")
    result = load_local("o")
    assert len(result.records) == 2 and "NULL,Luhusi Pefiba,Peyofieeld" in {*result.bad_rows["row"]}


def test_ids_that_strangers_share_are_refused(run):
    assert "rounded" in run(f"cluster rounded-ids.csv o {FIELDS}", 2).err
    said = run(f"cluster same-id.csv o {FIELDS}", 2).err
    assert all(way in said for way in ("leave out --id", "--links", "--exact-ids"))
    run(f"cluster same-id.csv o {FIELDS} --exact-ids")
    assert load_local("o").summary.nodes == 4


@pytest.mark.parametrize("cluster", [cluster_local, cluster_in_shards])
def test_only_strangers_make_a_shared_id_wrong(cluster):
    by_entity = TABLE.assign(id=ENTITIES.set_index("id")["entity"][TABLE["id"]].to_numpy())
    assert cluster(by_entity, **ALL).summary.nodes == by_entity["id"].nunique()
    two_exports = TABLE.assign(id=np.arange(len(TABLE)) % 200)
    one_sentinel = by_entity.assign(id=by_entity["id"].where(np.arange(len(TABLE)) > 20, -1))
    for table in (two_exports, one_sentinel):
        with pytest.raises(InputError, match="no more alike than strangers"):
            cluster(table, **ALL)


def test_a_second_export_that_counts_from_one_replaces_nobody(run):
    rows = pd.read_csv("same-id.csv")
    first = cluster_local(rows[:3], **ALL, updatable=True)
    with pytest.raises(InputError, match="would replace them"):
        bcc_spark.update(first, add=rows[3:5])
    replaced = bcc_spark.update(first, add=rows[3:5], remove=rows[3:5][["id"]])
    assert sorted(replaced.records["name"]) == ["Cy Young", "Yan Wu", "Zoe Quist"]


def test_copies_that_single_nobody_out_stay_apart_unless_answers_join_them():
    table = TABLE.assign(first=np.resize(["William", "Thomas", "John"], len(TABLE)))
    sparse = pd.DataFrame({"id": [f"s{n}" for n in range(60)], "first": table["first"][:60]})
    table = pd.concat([table, sparse, TABLE[:1].assign(id="copy", first="William")])
    answers = simulated_answers(LabelledSet(table, pd.concat([ENTITIES, sparse[["id"]]]), ALL))
    answers = answers[~answers["id_l"].str.startswith("s")]
    joining = pd.DataFrame(
        {"id_l": sparse["id"][:12], "id_r": [*sparse["id"][3:15]], "match": True}
    )

    def entities(learn):
        cluster = cluster_local(table, **ALL, learn=learn).nodes.set_index("id")["cluster_id"]
        assert cluster["copy"] == cluster["c1"]
        return cluster[sparse["id"]].nunique()

    assert entities(None) == entities(answers) == 60
    assert entities(pd.concat([answers[joining.columns], joining])) <= 3


@pytest.mark.parametrize("value", ["N/A", " none", "#REF!", "000-000-0000", "9999999999", "-1"])
def test_a_placeholder_among_keys_links_nothing(run, value):
    Path("keys.csv").write_text(Path("keys-na.csv").read_text().replace("N/A", value))
    run("cluster keys.csv o --id id --keys email,phone --updatable")
    Path("more.csv").write_text(f"id,email,phone\n98,a@x.org,{value}\n99,b@x.org,{value}\n")
    run("update o o --overwrite --add more.csv")
    result = load_local("o")
    assert result.summary.clusters == len(result.records) == 42
    assert value.strip() in {*result.records["phone"]}


def test_lists_of_keys_and_serial_numbers():
    rows = pd.DataFrame({"id": [*"abcd"], "cards": [["N/A", "x"], ["N/A"], None, ["x"]]})
    rows["device"] = [1, 1234567, 1234567, 2]
    assert cluster_local(rows, id="id", keys="cards,device").summary.clusters == 2


@pytest.mark.parametrize("one_table", [False, True])
@pytest.mark.parametrize("cluster", [cluster_local, cluster_in_shards])
def test_a_placeholder_in_pairs_links_nothing(cluster, one_table):
    pairs = frame([("ann", "undefined"), ("bob", "undefined"), ("bob", "x")])
    result = cluster(pairs, one_table=one_table, missing="ignore")
    assert (result.summary.nodes, result.summary.clusters) == (4, 3)
    assert (
        cluster(pairs, one_table=one_table, missing="ignore", exact_ids=True).summary.clusters == 1
    )


def test_a_placeholder_that_an_update_makes_busy_loses_its_pairs():
    first = cluster_local(frame([("ann", "null"), ("cy", "x")]), missing="ignore", updatable=True)
    result = bcc_spark.update(first, add=frame([("bob", "null")]))
    assert (result.summary.clusters, result.summary.placeholders) == (4, ["null"])
    assert result.explain("ann")[0].inside.count == 0


def test_namibia_is_a_country_among_countries():
    pairs = frame([*((f"u{n}", "NA") for n in range(9)), ("ann", "ZA")])
    assert not cluster_local(pairs).summary.placeholders
    assert cluster_local(pairs[:-1]).summary.placeholders == ["NA"]


@pytest.mark.parametrize("name", ["chains", "topk"])
def test_thin_lists_give_the_true_clusters_by_default(run, name):
    run(f"cluster {name}.csv o --one-table --score score")
    nodes = load_local("o").nodes
    true = nodes["id"].str.partition("n")[0]
    assert (
        nodes["cluster_id"].nunique()
        == true.nunique()
        == nodes.groupby([true, "cluster_id"]).ngroups
    )


def test_scores_whose_meaning_is_in_doubt_are_refused(run):
    assert "--threshold" in run("cluster pairs-percent.csv o --one-table --score score", 2).err
    run("cluster pairs-percent.csv o --one-table --score score --threshold 50")
    assert load_local("o").summary.clusters == 3

    start = "cluster pairs-noscore.csv new --left id_l --right id_r"
    assert "--score none" in run(f"{start} --one-table", 2).err
    assert "--no-one-table" in run(f"{start} --score score", 2).err
    assert "none can pass 50" in run(f"{start} --one-table --score score --threshold 50", 2).err
    Path("far.csv").write_text("a_id,b_id,distance\n1,2,0.1\n")
    assert "--distance" in run("cluster far.csv new --score distance", 2).err
    assert "--distance distance" in run("cluster far.csv new --left a_id --right b_id", 2).err
    assert "--no-one-table" in run("questions pairs-noscore.csv q.csv --score score", 2).err
    run(f"{start} --no-one-table --score none")


def test_scores_in_per_cent_are_not_added_to_shares(run):
    run("cluster pairs-noscore.csv o --one-table --score score --updatable")
    assert "one scale" in run("update o new --add pairs-percent.csv", 2).err


def test_raw_rows_get_the_checks_of_pairs():
    with pytest.raises(InputError, match="'1' and '1.0'"):
        cluster_local(pd.DataFrame({"id": ["1", "1.0"], "name": ["Ann", "Ann"]}), **ALL)
