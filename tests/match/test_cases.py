"""The small raw tables, alone and with their rows added to a large one."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from bcc_spark import cluster_local, questions
from scripts.customers import customers, purchases
from tests.support import ROOT

BOTH_SIZES = pytest.mark.parametrize("is_large", [False, True], ids=["alone", "in a large table"])


@cache
def others():
    rows = customers(400).records.rename(columns={"town": "city", "address": "street"})
    rows[["first", "last"]] = rows["name"].str.split(n=1, expand=True)
    return rows


def case(name, is_large):
    case_rows = pd.read_csv(
        ROOT / "tests" / "cases" / f"raw-{name}.csv", dtype=str, na_filter=False
    )
    rows = case_rows.drop(columns="entity")
    table = pd.concat([rows, others().reindex(columns=rows.columns)]) if is_large else rows
    return table, case_rows.set_index("id")["entity"]


def entities_by_cluster(table, entity, **options):
    nodes = cluster_local(table, id="id", fields="all", **options).nodes.set_index("id")
    return entity.groupby(nodes["cluster_id"]).agg(lambda entities: sorted({*entities})).tolist()


@BOTH_SIZES
def test_blanks_placeholders_and_a_town_are_no_evidence(is_large):
    groups = entities_by_cluster(*case("blanks", is_large))
    assert all(len(group) == 1 for group in groups)
    assert groups.count(["null"]) == groups.count(["vell"]) == 1


@BOTH_SIZES
@pytest.mark.parametrize("name", ["copies", "scripts"])
def test_each_entity_is_one_cluster_by_the_best_guess(name, is_large):
    table, entity = case(name, is_large)
    groups = entities_by_cluster(table, entity, threshold=0.5)
    assert all(len(group) == 1 for group in groups)
    assert all(groups.count([name]) == 1 for name in {*entity})


@BOTH_SIZES
@pytest.mark.parametrize("name", ["people", "numbers"])
def test_thirty_answers_part_relatives_and_other_models(name, is_large):
    (small, entity), answers = case(name, False), None
    for _ in range(3):
        asked = questions(small, id="id", fields="all", answers=answers, count=10)
        asked["match"] = asked["id_l"].map(entity) == asked["id_r"].map(entity)
        answers = pd.concat([answers, asked])
    groups = entities_by_cluster(case(name, is_large)[0], entity, learn=answers)
    assert all(len(group) == 1 for group in groups) and len(groups) <= entity.nunique() + 2


def test_spellings_count_as_equal_and_swapped_names_as_alike():
    pairs = cluster_local(case("people", False)[0], id="id", fields="all").pairs
    score = {frozenset(row[:2]): row[2] for row in pairs.to_numpy()}
    assert score[frozenset(["r9", "r11"])] > 0.99
    assert min(score[frozenset(both)] for both in (["r1", "r2"], ["r12", "r13"])) > 0.8


@BOTH_SIZES
def test_hits_and_a_crawler_join_nobody(is_large):
    log = pd.read_csv(ROOT / "tests" / "cases" / "raw-interactions.csv").drop(columns="entity")
    accounts = log["account"].unique()
    if is_large:
        more = purchases(600)[0].set_axis(log.columns, axis=1)
        hits = more.drop_duplicates("account").assign(
            item=lambda rows: np.resize(["hit1", "hit2"], len(rows))
        )
        log = pd.concat([log, more, hits, more.assign(account="crawler")])
    result = cluster_local(log, id="account", links="item")
    together = (
        result.nodes[result.nodes["id"].isin(accounts)].groupby("cluster_id")["id"].agg(frozenset)
    )
    likeliest = {frozenset(["u1", "u2"]), frozenset(["u8", "u9"])}
    assert {group for group in together if len(group) > 1} == (likeliest if is_large else set())
    pairs = result.pairs[result.pairs["id_l"].isin(accounts)].nlargest(2, "probability")
    assert {*map(frozenset, zip(pairs["id_l"], pairs["id_r"]))} == likeliest
