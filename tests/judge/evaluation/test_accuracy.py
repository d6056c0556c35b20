import itertools
import json
from statistics import fmean

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, evaluate, tune
from scripts.customers import customers
from scripts.real_data import LabelledSet, dedupe
from scripts.simulation import is_match, simulated_answers
from tests.support import DATA, data, frame


def _random_partitions(seed):
    rng = np.random.default_rng(seed)
    cluster, entity = rng.integers(8, size=(2, 30))
    nodes = pd.DataFrame({"id": range(30), "cluster_id": cluster, "entity": entity})
    return frame((n, n) for n in range(30)), nodes


@pytest.mark.parametrize("listed", [8, 3], ids=["all", "sample"])
def test_entities_against_a_recount(listed):
    for seed in range(10):
        pairs, nodes = _random_partitions(seed)
        known = nodes[nodes["entity"] < listed]
        claimed = true = right = 0
        for one, other in itertools.combinations(nodes.itertuples(), 2):
            share = ((one.entity < listed) + (other.entity < listed)) / 2
            claimed += share * (one.cluster_id == other.cluster_id)
            true += share * (one.entity == other.entity)
            right += share * (one[2:] == other[2:])
        scored = evaluate(
            pairs, nodes.iloc[:, :2], one_table=True, entities=known[["id", "entity"]]
        )
        assert (scored.precision, scored.recall) == pytest.approx((right / claimed, right / true))
        shared = known.groupby(["cluster_id", "entity"])["id"].transform("size")
        for figure, column in (("precision", "cluster_id"), ("recall", "entity")):
            sizes = nodes.groupby(column)["id"].transform("size")[known.index]
            assert getattr(scored, f"bcubed_{figure}") == pytest.approx(fmean(shared / sizes))


def test_entities_of_two_sides_count_only_pairs_across():
    pairs = frame(["ax", "bx", "cy"])
    entities = pd.DataFrame({"side": ["left"] * 3 + ["right"] * 2, "id": [*"abcxy"]})
    scored = evaluate(pairs, cluster_local(pairs), entities=entities.assign(entity=[1, 2, 2, 1, 2]))
    assert (scored.precision, scored.recall) == (2 / 3, 2 / 3)
    with pytest.raises(InputError, match="side"):
        evaluate(pairs, cluster_local(pairs), entities=entities[["id"]].assign(entity=1))


def test_labels_count_only_their_pairs_in_either_order():
    pairs = frame(["ab", "cd", "ef"])
    checked = frame(["ba", "cd", "ae", "af"]).assign(match=["yes", "no", "yes", "no"])
    scored = evaluate(pairs, cluster_local(pairs, one_table=True), one_table=True, labels=checked)
    assert (scored.precision, scored.recall, scored.labelled_pairs) == (0.5, 0.5, 4)


def test_tune_without_labels_gives_sizes():
    table = tune(frame(["ax", "bx", "by"]).assign(p=[0.9, 0.4, 0.7]), score="p")
    assert table["f1"].isna().all() and (table["missing"] <= table["threshold"]).all()
    assert {2, 4} <= {*table["components_largest"]}


@pytest.mark.parametrize(
    ("name", "missing", "least"), [("historical-50k", 0.48, 0.858), ("places", 0, 0.97)]
)
def test_real_accuracy(name, missing, least):
    data("dedupe")
    pairs, entities, columns = dedupe(DATA, name)
    result = cluster_local(pairs, missing=missing, **columns)
    assert not result.summary.warnings
    assert evaluate(pairs, result, entities=entities, **columns).f1 >= least


def test_a_tenth_of_the_entities_is_enough_to_tune():
    data("dedupe")
    pairs, entities, columns = dedupe(DATA, "places")
    whole = tune(pairs, entities=entities, **columns).set_index(["threshold", "missing"])["f1"]
    picked = tune(pairs, entities=entities[entities["entity"] % 10 == 0], **columns).iloc[0]
    assert whole[picked["threshold"], picked["missing"]] >= whole.max() - 0.01


def test_duplicates_within_one_side_are_said_not_to_be_measured(command, csv, tmp_path):
    command("cluster", pairs := csv("pairs", "user,item\na,x\nb,y\n"), out := tmp_path / "out")
    entities = "--entities", csv("entities", "side,id,entity\nleft,a,1\nleft,b,1\n")
    judged = command("evaluate", pairs, out, *entities, "--json")
    scored = json.loads(judged.out)
    assert (scored["recall"], scored["f1"], scored["bcubed_recall"]) == (None, None, 0.5)
    assert "not measured" in judged.err and "--one-table" in judged.err
    tuned = command("tune", pairs, *entities)
    assert "Best" not in tuned.out and tuned.err.count("not measured") == 1
    assert "Best" not in command("tune", pairs, "--truth", csv("truth", "user,item\na,y\n")).out


def test_labels_that_taught_the_model_are_said_to_be_biased(caplog, tmp_path):
    dataset = LabelledSet(*customers(60)[1:], {"one_table": True, "score": "score"})
    answers, options = simulated_answers(dataset), dataset.columns
    result = cluster_local(dataset.pairs, learn=answers, **options)
    cluster_local(dataset.pairs, learn=result, output=tmp_path / "later", **options)
    others = dataset.pairs.drop(columns="score").sample(100, random_state=0)
    others["match"] = is_match(dataset, others)

    def warns(clustering, labels):
        caplog.clear()
        evaluate(dataset.pairs, clustering, labels=labels, **options)
        return "biased" in caplog.text

    assert warns(result, answers) and warns(tmp_path / "later", answers[30:])
    assert not warns(cluster_local(dataset.pairs, **options), answers)
    taught = {*map(frozenset, answers[["left", "right"]].to_numpy())}
    assert not warns(
        result, others[[frozenset(row[:2]) not in taught for row in others.to_numpy()]]
    )
