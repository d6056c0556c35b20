"""Every shape, cost and rule against brute force, in one batch and in shards."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

from bcc_spark import InputError, cluster_local, evaluate
from scripts.families import planted
from tests.model import SOURCES, Model, random_problem
from tests.support import biclique, data, frame, labels, sharded

WAYS = pytest.mark.parametrize(
    "run", [cluster_local, partial(sharded, batch_edges=4)], ids=["batch", "shards"]
)


@WAYS
@pytest.mark.parametrize("first", range(3))
def test_rules_hold_and_bounds_are_below_the_optimum(run, first):
    refused = cost = least = 0
    for seed in range(first, 150 if run is cluster_local else 60, 3):
        pairs, options = random_problem(seed)
        model = Model(pairs, **options)
        if (best := model.optimum()) is None:
            with pytest.raises(InputError, match="contradict"):
                run(pairs, **options)
            refused += 1
            continue
        result = run(pairs, certify=seed % 2 == 0, **options)
        cluster_of, summary = labels(result), result.summary
        assert model.obeys(cluster_of), seed
        assert summary.cost == pytest.approx(model.cost(cluster_of), abs=1e-6), seed
        if seed % 2 == 0:
            assert summary.lower_bound <= best + 1e-6, seed
            if run is cluster_local:
                assert summary.cost == pytest.approx(best, abs=1e-6), seed
        cost, least = cost + summary.cost, least + best
    assert refused
    assert cost <= 1.25 * least  # A block of four pairs sees little at a time.


@pytest.mark.parametrize(
    "run", [cluster_local, partial(sharded, batch_edges=12)], ids=["batch", "shards"]
)
@pytest.mark.slow
def test_rules_hold_after_a_result_that_broke_them(run):
    checked = 0
    for seed in range(60):
        pairs, options = random_problem(seed, nodes=24)
        earlier = cluster_local(pairs, **random_problem(seed, nodes=24, rules=False)[1])
        try:
            result = run(pairs, previous=earlier, **options)
        except InputError as error:
            assert "contradict" in str(error)
            continue
        model = Model(pairs, **options)
        assert model.obeys(labels(result)), seed
        assert evaluate(pairs, result, **options).cost == result.summary.cost, seed
        assert not evaluate(pairs, result, **options).broken_rules, seed
        broken = evaluate(pairs, earlier, **options).broken_rules
        assert bool(broken) != model.obeys(labels(earlier)), seed
        checked += 1
    assert checked > 25


@WAYS
@pytest.mark.slow
def test_margins_are_those_of_explain_and_of_a_recount(run):
    for seed in range(45):
        pairs, options = random_problem(seed)
        model = Model(pairs, **options)
        if "overrides" in options and model.optimum() is None:
            continue
        result = run(pairs, margins=True, **options)
        cluster_of = labels(result)
        tables = [result.nodes] if model.one_table else [result.left, result.right]
        for (kind, id), margin in zip(cluster_of, pd.concat(table["margin"] for table in tables)):
            where = {"source": kind} if "left_source" in options else {}
            (told,) = result.explain(id, **where if model.one_table else {"side": kind})
            assert told.margin == (None if np.isnan(margin) else margin), seed
            assert told.margin == pytest.approx(model.margin(cluster_of, (kind, id)), abs=1e-6), (
                seed
            )


def _weight(pairs, result, threshold):
    """The sum of ``score - threshold`` over the links."""
    return (pairs["score"] - threshold).clip(0).sum() - result.summary.cost / 2


def _best_matching(pairs, threshold):
    table = (pairs.pivot_table("score", "left", "right", "max") - threshold).fillna(0).clip(0)
    return table.to_numpy()[linear_sum_assignment(table.to_numpy(), maximize=True)].sum()


def test_one_to_one_is_a_maximum_weight_matching():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        pairs = frame(rng.integers(5 + 3 * seed, size=(10 * seed + 5, 2))).drop_duplicates()
        pairs["score"] = rng.integers(1, 4 if seed % 2 else 1000, len(pairs)) / 4
        result = cluster_local(pairs, score="score", threshold=0.5, unique="both")
        assert _weight(pairs, result, 0.5) == pytest.approx(_best_matching(pairs, 0.5))


@pytest.mark.parametrize(("name", "threshold"), [("abt-buy", 0.3), ("dblp-acm", 0.5)])
def test_one_to_one_on_the_linkage_sets(name, threshold):
    pairs = pd.read_csv(data(f"linkage/{name}.pairs.csv"))
    pairs.columns, options = ["left", "right", "score"], {"threshold": threshold, "unique": "both"}
    best, run = _best_matching(pairs, threshold), partial(sharded, batch_edges=len(pairs) // 20)
    for way, share in ((cluster_local, 1 - 1e-9), (run, 0.999)):
        assert _weight(pairs, way(pairs, score="score", **options), threshold) >= share * best


def test_unique_sources_beat_the_greedy_merge():
    pairs, truth = (pd.read_csv(data(f"dedupe/places.{kind}.csv")) for kind in ("pairs", "truth"))
    options = dict(zip([*SOURCES, "left", "right"], ["source_l", "source_r", "id_l", "id_r"]))
    result = cluster_local(pairs, score="similarity", unique_sources="all", **options)
    assert result.summary.cost < 534.2
    assert evaluate(pairs, result, score="similarity", entities=truth, **options).f1 >= 0.98


def test_rules_hold_in_clusters_that_are_too_large_for_a_block():
    pairs = pd.concat([frame(biclique(range(-30, 0), range(-30, 0))), planted(600)])
    overrides = frame([(-1, -1), (-2, 5), (-3, -3)]).assign(match=[False, True, True])
    cluster_of = labels(sharded(pairs, batch_edges=100, overrides=overrides))
    assert cluster_of["left", -1] != cluster_of["right", -1]
    assert cluster_of["left", -2] == cluster_of["right", 5]
    assert cluster_of["left", -3] == cluster_of["right", -3]


def test_a_contradiction_is_shown_by_its_shortest_chain():
    chain = [*zip("abcd", "bcde"), ("a", "x"), ("x", "e"), ("a", "e")]
    overrides = frame(chain).assign(match=["yes"] * 6 + ["no"])
    with pytest.raises(InputError, match="'a' .* 'x' .* 'e'") as refusal:
        cluster_local(frame(chain), one_table=True, overrides=overrides)
    assert "'c'" not in str(refusal.value)


def test_overrides_that_cannot_be_used(monkeypatch):
    pairs, overrides = frame([("a", "x")]), frame([("a", "x"), ("q", "x")]).assign(match=0)
    result = cluster_local(pairs, overrides=overrides)
    assert result.summary.clusters == 2 and "'q'" in result.summary.warnings[0]
    assert "override" in str(result.explain("a"))
    with pytest.raises(InputError, match="cannot obey overrides"):
        cluster_local(pairs, overrides=overrides, effort="pivot")
    with pytest.raises(InputError, match="other than true, false"):
        cluster_local(pairs, overrides=overrides.assign(match="maybe"))
    monkeypatch.setattr("bcc_spark.run.memory.verdicts.MOST_OVERRIDES", 1)
    with pytest.raises(InputError, match="2 overrides; the limit is 1"):
        cluster_local(pairs, overrides=overrides)
