"""Questions about matched records, and what their answers teach."""

import json

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, questions
from scripts.customers import customers
from scripts.real_data import LabelledSet
from scripts.simulation import (
    f1_of_components,
    f1_of_matching,
    is_match,
    matched,
    simulated_answers,
)
from tests.match.sets import ALL, EACH_KIND, ENTITIES, LOG, ONE, TABLE, TWO, clusters, run


@EACH_KIND
def test_the_summary_says_that_there_were_no_answers_and_answers_improve_on_the_guess(dataset):
    assert "from no answers, so only what is sure is merged" in str(run(dataset))
    answers = simulated_answers(dataset)
    assert not run(dataset, learn=answers).summary.warnings
    assert f1_of_matching(dataset, learn=answers) >= max(
        0.93, f1_of_matching(dataset, threshold=0.5)
    )


def test_without_ids_answers_outlive_a_sort_and_a_file(tmp_path):
    rows = TABLE.drop(columns="id")
    made = cluster_local(rows, fields="all")
    asked = questions(rows, fields="all", count=50).assign(
        match=lambda rows: rows["name_l"] == rows["name_r"]
    )
    rows.sort_values("town").iloc[:, ::-1].to_csv(tmp_path / "sorted.csv", index=False)
    first, second = (
        cluster_local(source, fields="all", learn=asked)
        for source in (rows, tmp_path / "sorted.csv")
    )
    assert clusters(first) == clusters(second) and not second.summary.learned["answers"]["unknown"]
    assert [*made.records] == ["row_id", *rows, "cluster_id", "keep", "canonical_id"] and len(
        made.records
    ) == len(rows)


def test_fields_beside_links():
    names = LOG.entities.assign(name=TABLE["name"].unique()[LOG.entities["entity"] // 3])
    log = LOG.pairs.merge(names[["id", "name"]].rename(columns={"id": "account"}))
    both = LOG._replace(pairs=log, columns=LOG.columns | {"fields": "all"})
    assert f1_of_matching(both, learn=simulated_answers(both)) > 0.95


def test_questions_about_a_log_show_the_rarest_shared_links_first():
    row = questions(LOG.pairs, **LOG.columns).nlargest(1, "score").iloc[0]
    ours, theirs = (
        LOG.pairs["product"][LOG.pairs["account"] == row[end]] for end in ("id_l", "id_r")
    )
    shared = row["shared product_l"].split("; ")
    assert {*shared} == {*ours} & {*theirs} and {*row["own product_l"].split("; ")} - {""} == {
        *ours
    } - {*theirs}
    assert LOG.pairs["product"].value_counts()[shared].is_monotonic_increasing


def test_questions_find_matches_that_are_one_in_ten_thousand():
    rng = np.random.default_rng(0)
    words = pd.Series(TABLE["name"].str.split().explode().unique())
    table = pd.DataFrame(
        {name: words[rng.integers(len(words), size=9000)].to_numpy() for name in "abcd"}
    )
    again = table[:6].assign(d=table["d"][:6] + "x")
    table = pd.concat([table, again], ignore_index=True).reset_index(names="id")
    dataset = LabelledSet(table, table[["id"]].assign(entity=table["id"] % 9000), ALL)
    assert len(run(dataset).pairs) > 60_000
    answers = simulated_answers(dataset)
    assert is_match(dataset, answers).sum() >= 3 and f1_of_matching(dataset, learn=answers) > 0.9


def test_a_model_serves_a_new_table_with_the_same_fields(tmp_path):
    run(ONE, learn=simulated_answers(ONE), output=tmp_path / "out")
    assert (
        json.loads((tmp_path / "out" / "summary.json").read_text())["learned"]["model"]["version"]
        == 3
    )
    table, pairs, entities = customers(seed=1)
    new = LabelledSet(table, entities, ALL)
    assert f1_of_matching(new, learn=tmp_path / "out") > max(0.95, f1_of_matching(new))
    for message, call in {
        "learned from the fields 'address', 'name', 'phone'": lambda **given: run(
            new, fields="name,address,town", **given
        ),
        "learned from the fields": lambda **given: run(LOG, **given),
        "--against": lambda **given: run(TWO, **given),
        "learned from fields or links": lambda **given: cluster_local(
            pairs, score="score", **given
        ),
    }.items():
        with pytest.raises(InputError, match=message):
            call(learn=tmp_path / "out")


def test_a_log_with_few_links():
    """Each value of the table is a link, and there are only four to a record."""
    log = TABLE.melt("id", value_name="item").dropna().drop(columns="variable")
    dataset = LabelledSet(log, ENTITIES, {"id": "id", "links": "item"})
    guess = f1_of_matching(dataset, threshold=0.5)
    answered = f1_of_matching(dataset, learn=simulated_answers(dataset))
    assert answered > guess + 0.1 > 0.5
    assert answered > f1_of_components(dataset, matched(dataset)) - 0.1  # Those know all labels.


def test_one_yes_to_strangers_does_not_teach_the_model():
    answers = simulated_answers(ONE)
    stray = pd.DataFrame({"id_l": TABLE["id"][:1].tolist(), "id_r": TABLE["id"][-1:].tolist()})
    assert not is_match(ONE, stray).item()
    misled = run(ONE, learn=pd.concat([answers, stray.assign(match=True)]))
    assert clusters(misled) == clusters(run(ONE, learn=answers))
