from concurrent.futures import ThreadPoolExecutor

import highspy
import pandas as pd
import pytest

from bcc_spark import cluster_local
from bcc_spark.solve.kernel import exact
from scripts.families import hubs, planted
from tests.support import (
    VARIANTS,
    cell_formation,
    count_pairs,
    data,
    labels,
    optimum,
    random_pairs,
    read,
)


@pytest.mark.parametrize("cells", [0, exact.MOST_CELLS], ids=["packing", "solver"])
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_bound_never_exceeds_the_optimum(variant, cells, monkeypatch):
    monkeypatch.setattr(exact, "MOST_CELLS", cells)
    for seed in range(20):
        pairs, effort = random_pairs(seed, 7), ("pivot", "normal")[seed % 2]
        result = cluster_local(pairs, "left", "right", certify=True, effort=effort, **variant)
        summary, best = result.summary, optimum(pairs, **variant)
        assert summary.lower_bound <= best + 1e-9
        assert summary.cost == pytest.approx(count_pairs(pairs, labels(result), **variant))
        if cells:
            assert summary.lower_bound == summary.cost == pytest.approx(best)
            assert (summary.gap, summary.proved_share) == (0, 1)


@pytest.mark.parametrize(("name", "best"), [("dblp-acm", 290), ("abt-buy", 315)])
def test_linkage_optima_are_proved(name, best):
    pairs = pd.read_csv(data(f"linkage/{name}.pairs.csv")).query("score > 0.5")
    summary = cluster_local(pairs, "left", "right", score="none", certify=True).summary
    assert summary.cost == summary.lower_bound == best


@pytest.mark.slow
def test_cell_formation_bounds():
    for row, pairs in cell_formation():
        summary = cluster_local(pairs, certify=True).summary
        listed = 0 if pd.isna(row.bad_square_lp) else row.bad_square_lp
        assert listed - 1e-3 <= summary.lower_bound <= row.best_known, row.instance
        if row.proved_optimal == "yes":
            assert summary.cost == summary.lower_bound, row.instance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "best"),
    [
        ("groceries.csv", 32834),
        ("lastfm-2k/user_artists.dat", 71565),
        ("ml-latest-small/ratings.csv", 86093),
    ],
)
def test_dense_graphs_get_a_valid_bound(file, best):
    assert 0 < cluster_local(read(file), certify=True).summary.lower_bound <= best


def test_a_sparse_giant_component_gets_a_tight_bound():
    summary = cluster_local(planted(50_000), certify=True).summary
    assert summary.proved_share < 0.9
    assert summary.lower_bound <= summary.cost <= 1.03 * summary.lower_bound


def test_hubs_get_a_bound():
    summary = cluster_local(hubs(50_000), certify=True).summary
    assert 0 < summary.lower_bound <= summary.cost


def test_highs_may_have_been_used_before_and_may_be_used_after():
    def use_highs():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False), highs.setOptionValue("threads", 3)
        highs.addVar(0, 1)
        return highs.run()

    def session():
        assert use_highs() == highspy.HighsStatus.kOk
        gaps = {
            cluster_local(random_pairs(seed, 9)[["left", "right"]], certify=True).summary.gap
            for seed in range(30)
        }
        return gaps, use_highs()

    with ThreadPoolExecutor(1) as own_thread:
        assert own_thread.submit(session).result() == ({0}, highspy.HighsStatus.kOk)
