"""The sharded algorithms in memory, where many seeds are affordable."""

import pandas as pd
import pytest

from bcc_spark import cluster_local
from bcc_spark.solve.shards import blocks
from scripts.families import FAMILIES, chains, planted
from tests.reference import pivot_bicluster
from tests.support import (
    VARIANTS,
    count_pairs,
    data,
    in_shards,
    labels,
    optimum,
    random_pairs,
    read,
)


@pytest.mark.parametrize("plan", ["auto", "broadcast"])
@pytest.mark.parametrize("batch", [1, 4, 15])
@pytest.mark.slow
def test_rounds_equal_the_papers_algorithm(plan, batch):
    for seed in range(15 if batch == 1 else 40):
        pairs = random_pairs(seed, 12 if batch == 1 else 25)[["left", "right"]]
        cluster_of, _ = in_shards(
            pairs, order=seed, effort="pivot", seed=seed, batch_edges=batch, plan=plan
        )
        assert cluster_of == pivot_bicluster(pairs.to_numpy().tolist(), seed)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_few_rounds_far_above_a_batch(family):
    pairs = FAMILIES[family](30_000)
    cluster_of, summary = in_shards(pairs, effort="pivot", batch_edges=len(pairs) // 40)
    assert cluster_of == labels(cluster_local(pairs, effort="pivot"))
    assert summary.rounds <= 25


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.slow
def test_cost_and_bound_are_right_in_any_order(variant):
    for seed in range(8):
        pairs, effort = random_pairs(seed, 7), ("pivot", "normal")[seed % 2]
        options = {"batch_edges": 5, "certify": True, "effort": effort, **variant}
        cluster_of, summary = in_shards(pairs, **options)
        assert summary.cost == pytest.approx(count_pairs(pairs, cluster_of, **variant))
        assert summary.lower_bound - 1e-9 <= optimum(pairs, **variant)
        pivoted = cluster_local(pairs, "left", "right", effort="pivot", **variant).summary.cost
        assert summary.cost <= summary.pivot_cost == pivoted
        assert in_shards(pairs, order=1, **options)[0] == cluster_of


@pytest.mark.parametrize("name", ["planted", "groceries.csv", "lastfm-2k/user_artists.dat"])
@pytest.mark.slow
def test_refinement_is_about_as_good_as_in_one_batch(name):
    pairs = planted(100_000) if name == "planted" else read(name)
    _, summary = in_shards(pairs, batch_edges=len(pairs) // 20)
    assert summary.cost <= 1.005 * cluster_local(pairs).summary.cost


@pytest.mark.slow
def test_overrides_leave_large_clusters_standing():
    pairs = FAMILIES["power-law"](10_000)
    overrides = pairs.sample(40, random_state=0).assign(match=[True, False] * 20)
    whole, options = cluster_local(pairs, overrides=overrides), {"batch_edges": len(pairs) // 20}
    afresh = in_shards(pairs, overrides=overrides, **options)[1]
    assert afresh.cost <= 1.01 * whole.summary.cost
    again = in_shards(pairs, previous=whole, overrides=overrides, **options)[1]
    assert again.cost <= whole.summary.cost


def test_a_giant_component_above_a_batch_gets_a_tight_bound():
    _, summary = in_shards(planted(50_000), batch_edges=5000, certify=True)
    assert summary.lower_bound <= summary.cost <= 1.03 * summary.lower_bound


@pytest.mark.parametrize(("name", "best"), [("dblp-acm", 290), ("abt-buy", 315)])
def test_linkage_optima_are_proved_above_a_batch(name, best):
    pairs = pd.read_csv(data(f"linkage/{name}.pairs.csv")).query("score > 0.5")
    _, summary = in_shards(pairs, score="none", batch_edges=1000, certify=True)
    assert summary.cost == summary.lower_bound == best


@pytest.mark.slow
def test_a_sparse_random_graph_loses_little_in_batches():
    pairs = FAMILIES["uniform-3"](60_000)
    _, summary = in_shards(pairs, batch_edges=len(pairs) // 20)
    assert summary.cost <= 1.008 * cluster_local(pairs).summary.cost


@pytest.fixture
def searched(monkeypatch):
    """The pairs of each block that is searched."""
    pairs, real = [], blocks.refine

    def refine(graph, *more):
        pairs.append(len(graph.neighbour) // 2)
        return real(graph, *more)

    monkeypatch.setattr(blocks, "refine", refine)
    return pairs


def test_only_components_with_a_pair_below_the_threshold_are_searched(searched):
    pairs = chains(20_000).assign(score=0.9)
    shortcuts = pairs.merge(pairs, left_on="right", right_on="left")[:20]
    against = pd.DataFrame({"left": shortcuts.left_x, "right": shortcuts.right_y, "score": 0.0})
    pairs = pd.concat([pairs, against])
    options = {"one_table": True, "score": "score", "missing": "ignore"}
    _, summary = in_shards(pairs, batch_edges=2000, **options)
    assert summary.cost == cluster_local(pairs, **options).summary.cost > 0
    assert 0 < sum(searched) < len(pairs) // 20


@pytest.mark.parametrize("noise", [0, 30])
def test_flawless_clusters_are_not_searched(searched, noise):
    whole = [(3 * n + a, 3 * n + b) for n in range(1000) for a in range(3) for b in range(3)]
    pairs = pd.DataFrame(whole + [(9 * n, 9 * n + 3) for n in range(noise)])
    _, summary = in_shards(pairs.set_axis(["left", "right"], axis=1), batch_edges=1000)
    assert summary.cost == noise and sum(searched) <= 2 * 19 * noise  # In two passes.
