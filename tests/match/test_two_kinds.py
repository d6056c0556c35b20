"""Fields and links as separate evidence, also with the records beside a log."""

import re

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load_local, update
from scripts.graphs import only_fields, only_links
from scripts.in_memory import cluster_in_shards
from scripts.real_data import LabelledSet
from scripts.shop import shop
from scripts.simulation import f1_of_matching, simulated_answers
from tests.match.sets import clusters, run
from tests.support import decoded

SHOP = shop(seed=1)
COLUMNS = {"id": "user", "links": "item", "records": SHOP.users, "fields": "all"}
BOTH = LabelledSet(SHOP.log, SHOP.user_entities, COLUMNS)


def f1_with_answers(dataset):
    return f1_of_matching(dataset, learn=simulated_answers(dataset))


def test_together_they_find_more_than_either():
    alone = max(f1_with_answers(only(BOTH)) for only in (only_fields, only_links))
    assert f1_with_answers(BOTH) > alone + 0.02


def test_records_beside_a_log_count_as_if_joined_to_it():
    joined = SHOP.log.drop(columns="day").merge(SHOP.users)
    one_table = cluster_local(joined, id="user", links="item", fields="all")
    assert clusters(one_table) == clusters(run(BOTH))


def test_explain_weighs_each_kind_by_itself():
    about_strangers = str(run(BOTH).explain("u1", other="u2"))
    assert re.search("against: .*name", about_strangers)


def test_shards_give_the_same_pairs():
    here, there = run(BOTH), cluster_in_shards(SHOP.log, **COLUMNS, batch_edges=1000)
    assert sorted(here.pairs.itertuples(False)) == sorted(there.pairs.itertuples(False))


def test_ids_that_only_one_table_has():
    result = run(BOTH._replace(pairs=SHOP.log[SHOP.log["user"] != "u1"]), records=SHOP.users[:-3])
    assert set(result.nodes["id"]) == set(SHOP.users["user"])
    assert "3 ids of the log" in result.summary.warnings[0]
    with pytest.raises(InputError, match="and none is"):
        run(BOTH, records=SHOP.users.assign(user="x" + SHOP.users["user"]))


def test_updates_of_the_log_and_of_the_records(tmp_path):
    out, is_late = tmp_path / "out", SHOP.log["user"] == "u200"
    early = BOTH._replace(pairs=SHOP.log[~is_late])
    run(early, records=SHOP.users[SHOP.users["user"] != "u200"], updatable=True, output=out)
    in_place = {"output": out, "overwrite": True, "engine": "local"}
    late = {"add": SHOP.log[is_late], "records": SHOP.users[SHOP.users["user"] == "u200"]}
    result = update(out, **late, **in_place)
    assert sorted(result.pairs.itertuples(False)) == sorted(run(BOTH).pairs.itertuples(False))
    assert "item" in str(load_local(out).explain("u200", other="u1"))
    update(out, erase=pd.DataFrame({"user": ["u200"]}), **in_place)
    assert "u200" not in decoded(out)
