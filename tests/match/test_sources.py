"""Several inputs as sources."""

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load_local, questions, update
from bcc_spark.core.errors import NeedsSpark
from scripts.in_memory import cluster_in_shards
from scripts.real_data import f1_of_nodes
from scripts.simulation import f1_of_matching
from tests.match.sets import ENTITIES, ONE, TABLE
from tests.support import decoded

NAMES = np.array(["crm", "shop", "support"])[np.arange(len(TABLE)) % 3]
NUMBERED = TABLE.assign(id=np.arange(len(TABLE)) // 3)
TRUTH = NUMBERED[["id"]].assign(source=NAMES, entity=ENTITIES["entity"], side="left")
CRM, SHOP, SUPPORT = (NUMBERED[name == NAMES] for name in np.unique(NAMES))
HALVES = CRM["name"].str.partition(" ")
SOURCES = {
    "crm": CRM.drop(columns="name")
    .assign(first=HALVES[0], last=HALVES[2])
    .rename(columns={"id": "crm_id"}),
    "shop": SHOP.rename(columns={"id": "customer_no", "name": "full_name"}),
    "support": SUPPORT,
}
OTHERS = ",".join(TABLE.columns.drop(["id", "name"]))
FLAGS = {"id": "crm_id,customer_no,id", "fields": f"name=first+last,name=full_name,{OTHERS}"}


def f1(result):
    return f1_of_nodes(result.nodes.astype({"id": int}).merge(TRUTH))


def test_three_files_give_the_whole_tables_result(command, tmp_path):
    for name, table in SOURCES.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    inputs, out = [tmp_path / f"{name}.csv" for name in SOURCES], tmp_path / "out"
    flags = [f"--{name}={value}" for name, value in FLAGS.items()]
    command("cluster", *inputs, out, *flags, "--updatable")
    result = load_local(out)
    assert f1(result) == pytest.approx(f1_of_matching(ONE), abs=0.01)
    assert set(result.merged.columns) == {"source", *TABLE.columns, "cluster_id", "size"}
    assert "crm" in command("explain", out, "5", "--source=crm").out
    command("report", out, tmp_path / "report.html")
    command("questions", out, tmp_path / "doubts.csv")
    command("questions", out, tmp_path / "audit.csv", "--audit")
    command("update", out, out, "--overwrite", f"--snapshot={inputs[1]}")
    assert load_local(out).changes.empty
    with pytest.raises(InputError, match="an input of its own"):
        cluster_local(tmp_path / "[cs][rh]*.csv", fields="all")


def test_answers_name_the_source():
    entity, answers = TRUTH.set_index(["source", "id"])["entity"], None
    for _ in range(5):
        asked = questions(SOURCES, **FLAGS, answers=answers)
        ends = (entity[[*zip(asked[f"source_{m}"], asked[f"id_{m}"])]].to_numpy() for m in "lr")
        answers = pd.concat([answers, asked.assign(match=np.equal(*ends))])
    assert f1(cluster_local(SOURCES, **FLAGS, learn=answers, overrides=answers)) > 0.93


def test_a_unique_source_and_a_preferred_one():
    rules = {"unique_sources": "crm", "prefer": "source:crm", "threshold": 0.5}
    records = cluster_local(SOURCES, **FLAGS, **rules).records
    of_crm = records[records["source"] == "crm"]
    assert of_crm["cluster_id"].is_unique and of_crm["keep"].all() and not records["keep"].all()


def test_shards_give_the_same_pairs():
    here, there = (
        cluster_local(SOURCES, **FLAGS),
        cluster_in_shards(SOURCES, **FLAGS, batch_edges=1000),
    )
    assert sorted(here.pairs.itertuples(False)) == sorted(there.pairs.itertuples(False))


def test_updates_and_erasure_by_source_and_id(tmp_path):
    out = tmp_path / "out"
    cluster_local(SOURCES | {"shop": SOURCES["shop"][:-5]}, **FLAGS, updatable=True, output=out)
    in_place = {"output": out, "overwrite": True, "engine": "local"}
    result = update(out, add={"shop": SOURCES["shop"][-5:]}, **in_place)
    assert f1(result) == pytest.approx(f1_of_matching(ONE), abs=0.02)
    with pytest.raises(InputError, match="source"):
        update(out, erase=pd.DataFrame({"id": [7]}), **in_place)
    update(out, deny=pd.DataFrame({"source": ["support"], "id": [7]}), **in_place)
    assert SUPPORT.set_index("id")["name"][7] not in decoded(out)
    nodes = cluster_local(SOURCES, **FLAGS, previous=out).nodes
    assert set(nodes["source"][nodes["id"] == 7]) == {"crm", "shop"}


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"id": "crm_id,id"}, "one for each of"),
        ({"id": "id"}, "the source 'crm'"),
        ({"fields": "name=first+surname,phone"}, "no source has 'first.surname'"),
        ({"prefer": "source:erp"}, "the sources are"),
        ({"unique_sources": "erp"}, "erp"),
    ],
)
def test_mistakes_are_named(more, cause):
    with pytest.raises(InputError, match=cause):
        cluster_local(SOURCES, **FLAGS | more)


def test_a_source_that_needs_spark_asks_for_it():
    with pytest.raises(NeedsSpark):
        cluster_local(SOURCES | {"support": "table:crm.support"}, **FLAGS)
