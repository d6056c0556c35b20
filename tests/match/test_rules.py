"""``same_if``, ``apart_if`` and ``trust``."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, load_local, questions, update
from scripts.in_memory import cluster_in_shards
from scripts.scenarios import TRUSTED, with_trusted_id
from scripts.simulation import f1_of_matching
from tests.match.sets import ONE, TABLE, TWO, clusters, run

PEOPLE = pd.DataFrame(
    [
        ("a", "Anna Vell", "12 Oak Street", "anna@x.example", "1970"),
        ("b", "A. Quenby", "3 Mill Lane", " Anna@X.example", ""),
        ("c", "John Miller", "7 Pine Road", "n/a", "1950"),
        ("d", "John Miller", "7 Pine Road", "N/A", "1981"),
        ("e", "John Miller", "7 Pine Road", "", ""),
        ("f", "Olga Petrova", "301 Lake Drive", "n/a", "1950"),
    ],
    columns=["id", "name", "street", "email", "born"],
)
NAMES = {"id": "id", "fields": "name,street", "threshold": 0.5}
RULES = {"same_if": "email", "apart_if": "born"}
EACH_SIZE = pytest.mark.parametrize("cluster", [cluster_local, cluster_in_shards])


def ruled(seed, table=TABLE):
    """Values at random, so that the rules go against the fields, and against each other."""
    rng = np.random.default_rng(seed)

    def values(count, share):
        text = pd.Series(rng.integers(1, count, size=len(table)), table.index).astype(str)
        return text.where(rng.random(len(table)) < share)

    return table.assign(email=values(150, 0.3), born=values(4, 0.3))


def assert_rules_hold(rows, result):
    rows = rows.assign(cluster=rows["id"].map(clusters(result)))
    assert rows["cluster"].notna().all() and rows.groupby("cluster")["born"].nunique().max() == 1
    by_email = rows.groupby("email").agg({"born": "nunique", "cluster": "nunique"})
    assert (by_email["cluster"][by_email["born"] <= 1] == 1).all()
    assert result.summary.rule_contradictions == (by_email["born"] > 1).sum()


def test_equal_values_join_different_ones_part_and_blanks_do_neither():
    home = clusters(cluster_local(PEOPLE, **NAMES, **RULES))
    assert home["a"] == home["b"] and home["c"] != home["d"]
    assert home["e"] in (home["c"], home["d"]) and len({*home.values()}) == 4


def test_apart_wins_and_the_summary_counts_it():
    rows = PEOPLE.assign(born=PEOPLE["born"].mask(PEOPLE["id"] == "b", "1999"))
    result = cluster_local(rows, **NAMES, **RULES)
    assert clusters(result)["a"] != clusters(result)["b"]
    assert result.summary.rule_contradictions == 1 and "1 contradictions" in str(result)


@EACH_SIZE
@pytest.mark.parametrize("has_two_tables", [False, True])
def test_random_rules_hold(cluster, has_two_tables):
    rows = ruled(int(has_two_tables))
    first, against = (rows[::2], rows[1::2]) if has_two_tables else (rows, None)
    options = {"id": "id", "fields": "name,address,phone", "against": against}
    result = cluster(first, **options, **RULES, batch_edges=3000)
    assert_rules_hold(rows, result)
    born = rows.groupby(rows["id"].map(clusters(result)))["born"].first()
    ours, theirs = (result.possible[f"cluster_id_{end}"].map(born) for end in "lr")
    assert not (ours.notna() & theirs.notna() & (ours != theirs)).any()


def test_rules_hold_for_new_changed_and_removed_rows(tmp_path):
    rows, out = ruled(2), tmp_path / "out"
    cluster_local(rows[:250], id="id", fields="name,address", **RULES, updatable=True, output=out)
    again = {"output": out, "overwrite": True, "engine": "local"}
    assert_rules_hold(rows, update(out, add=rows[250:], **again))
    changed = ruled(3)[:40]
    rows = pd.concat([changed, rows[40:-20]])
    update(out, add=changed, remove=TABLE[["id"]][-20:], **again)
    assert_rules_hold(rows, load_local(out))


@EACH_SIZE
def test_a_value_that_many_share_is_no_list_of_pairs(cluster):
    rows = pd.DataFrame({"id": np.arange(9000), "name": "x", "firm": "Acme"})
    rows = pd.concat([rows.astype(str), TABLE[["id", "name"]].assign(firm="Acme")])
    result = cluster(rows, id="id", fields="name", same_if="firm", batch_edges=40_000)
    assert result.summary.clusters == 1 and len(result.pairs) < 2 * len(rows)


def test_a_no_parts_equal_values_and_a_yes_cannot_join_different_ones():
    verdicts = pd.DataFrame({"id_l": ["a", "c"], "id_r": ["b", "d"], "match": [False, True]})
    result = cluster_local(PEOPLE, **NAMES, **RULES, overrides=verdicts)
    home = clusters(result)
    assert home["a"] != home["b"] and home["c"] != home["d"]
    assert "set aside" in result.summary.warnings[0]


def test_rules_with_other_limits():
    assert (
        len({*clusters(cluster_local(PEOPLE, **NAMES, same_if="email", within="street")).values()})
        == 4
    )
    with pytest.raises(InputError, match="max_size is too small"):
        cluster_local(PEOPLE, **NAMES, same_if="email", max_size=1)
    result = run(with_trusted_id(TWO, 0.5), unique="both")
    assert result.clusters[["left_size", "right_size"]].max().tolist() == [1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (NAMES | {"same_if": "mail"}, "'mail'"),
        ({"left": "id", "right": "name", "trust": "email"}, "trust goes with fields"),
        (NAMES | {"id": "name", "apart_if": "born", "exact_ids": True}, "several values of 'born'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        cluster_local(PEOPLE, **options)


@pytest.mark.parametrize("dataset", [ONE, TWO], ids=["one", "two"])
def test_a_trusted_id_teaches_and_is_not_compared(dataset):
    trusted = with_trusted_id(dataset, 0.4)
    result = run(trusted)
    assert TRUSTED not in result.summary.matching["fields"]
    assert "pairs that --trust decides" in str(result)
    assert f1_of_matching(trusted) > max(0.9, f1_of_matching(dataset) - 0.01)


def test_nobody_is_asked_what_a_rule_decides():
    rows = ruled(4)
    asked = questions(rows, id="id", fields="name,address,phone", **RULES, count=200)
    assert len(asked) == 200
    assert not (
        (asked["born_l"] != asked["born_r"]) & (asked[["born_l", "born_r"]] != "").all(axis=1)
    ).any()


def test_explain_names_the_rules(tmp_path):
    cluster_local(PEOPLE, **NAMES, **RULES, output=tmp_path / "out")
    result = load_local(tmp_path / "out")
    assert "They have the same 'email' (--same-if)" in str(result.explain("a", other="b"))
    assert "Their clusters differ in 'born' (--apart-if)" in str(result.explain("c", other="d"))
    (joined,) = result.explain("b")
    assert not joined.moves and "its 'email' (--same-if)" in str(joined.rules)
    assert "which has another 'born' (--apart-if)" in str(result.explain("c"))


def test_in_shards_a_copy_stays_with_its_group():
    rows, fields = ruled(5)[:340], "name,address,phone"
    assert_rules_hold(
        rows, cluster_in_shards(rows, id="id", fields=fields, batch_edges=2500, **RULES)
    )


@pytest.mark.slow
def test_rules_on_spark_above_one_batch_and_in_an_update(spark, db, spark_steps):
    rows = ruled(5)
    options = {"id": "id", "fields": "name,address,phone", "updatable": True, "batch_edges": 2500}
    wanted = cluster_in_shards(rows[:340], **options, **RULES)
    with bcc_spark.cluster(rows[:340], **options, **RULES, output=f"table:{db}.r") as result:
        assert "obey rules" in spark_steps
        assert dict(result.nodes.drop("canonical_id").collect()) == clusters(wanted)
        assert sorted(result.possible.collect()) == sorted(wanted.possible.itertuples(False))
    with bcc_spark.update(f"table:{db}.r", add=rows[340:]) as result:
        nodes = result.nodes.toPandas()
        assert_rules_hold(rows, SimpleNamespace(nodes=nodes, left=None, summary=result.summary))
        assert result.explain("c1")[0].id == "c1"
