from itertools import product
from statistics import median

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bcc_spark import cluster_local, evaluate
from bcc_spark.api.arguments import job_of
from bcc_spark.core import machine
from bcc_spark.core.arrays import encode, order_of_hashes
from bcc_spark.core.hashing import hash_decimals
from bcc_spark.core.machine import ONE_CORE
from bcc_spark.engines.local.engine import Local
from bcc_spark.problem.ids import hash_text
from bcc_spark.run import pipeline
from bcc_spark.solve.batch.graph import build
from bcc_spark.solve.kernel.proved import proved_optimal
from scripts.families import FAMILIES, planted, uniform
from tests.model import random_problem
from tests.support import (
    VARIANTS,
    biclique,
    cell_formation,
    count_pairs,
    data,
    frame,
    labels,
    optimum,
    random_pairs,
    read,
)


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_cost_is_the_pair_by_pair_count_and_never_above_the_pivots(variant):
    for seed in range(25):
        pairs = random_pairs(seed, 14)
        for effort in ("pivot", "normal", "best")[: 3 if seed < 3 else 2]:
            result = cluster_local(pairs, "left", "right", effort=effort, seed=seed, **variant)
            cost = result.summary.cost
            assert cost == pytest.approx(count_pairs(pairs, labels(result), **variant))
            assert cost <= result.summary.pivot_cost
            assert evaluate(pairs, result, "left", "right", **variant).cost == cost
            one_sided = result.clusters.query("left_size == 0 or right_size == 0")
            assert (one_sided.left_size + one_sided.right_size == 1).all()


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.parametrize("one_table", [False, True])
def test_normal_never_costs_more_than_connected_components(variant, one_table):
    for seed in range(12):
        pairs, options = random_pairs(seed, 150), variant | {"one_table": one_table}
        pairs = pairs if variant["score"] == "score" else pairs[["left", "right"]]
        edges = pairs[pairs.get("score", pairs["left"] * 0 + 1) > variant.get("threshold", 0.5)]
        rights = edges["right"] + (0 if one_table else 150)
        links = coo_array((np.ones(len(edges)), (edges["left"], rights)), shape=(300, 300))
        label = connected_components(links, directed=False)[1].reshape(2, 150)
        fused = [pd.DataFrame({"id": range(150), "cluster_id": cluster}) for cluster in label]
        most = evaluate(pairs, fused[0] if one_table else fused, **options).cost
        assert cluster_local(pairs, **options).summary.cost <= most, seed


def test_a_long_path_is_one_cluster_if_unlisted_pairs_are_free():
    assert cluster_local(FAMILIES["path"](2000), missing="ignore").summary.cost == 0


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_narrow_components_are_solved_exactly(variant):
    for seed in range(20):
        pairs = random_pairs(seed, 6)
        cost = cluster_local(pairs, "left", "right", **variant).summary.cost
        assert cost == pytest.approx(optimum(pairs, **variant))


@pytest.mark.parametrize("size", [5, 9])
def test_one_edge_does_not_fuse_two_bicliques(size):
    first, second = range(size), range(size, 2 * size)
    pairs = frame([*biclique(first, first), *biclique(second, second), (0, size)])
    for seed in range(100):
        summary = cluster_local(pairs, seed=seed).summary
        assert (summary.clusters, summary.cost) == (2, 1)


def test_result_depends_on_neither_cores_nor_row_order(monkeypatch):
    pairs, results = planted(120_000, noise=0.2), []
    for cores in (1, 2, 5):
        monkeypatch.setattr(machine, "core_count", lambda cores=cores: cores)
        results.append(labels(cluster_local(pairs.sample(frac=1, random_state=cores))))
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("effort", ["pivot", "normal"])
@pytest.mark.parametrize("size", [30, 3000, 30_000])
def test_a_disjoint_block_changes_no_row(effort, size):
    pairs = planted(20_000)
    before = labels(cluster_local(pairs, effort=effort))
    after = labels(cluster_local(pd.concat([uniform(size) + 10**6, pairs]), effort=effort))
    assert before.items() <= after.items()


@pytest.mark.parametrize(
    ("file", "leidenalg"),
    [
        ("groceries.csv", 33533),
        ("lastfm-2k/user_artists.dat", 72639),
        ("ml-latest-small/ratings.csv", 87283),
    ],
)
def test_normal_beats_leidenalg(file, leidenalg):
    pairs = read(file)
    assert median(cluster_local(pairs, seed=seed).summary.cost for seed in range(5)) <= leidenalg


@pytest.mark.slow
def test_normal_is_near_the_best_known_cell_formations():
    costs = [
        median(cluster_local(p, seed=s).summary.cost for s in range(5)) for _, p in cell_formation()
    ]
    assert sum(costs) <= 1916 * 1.015


@pytest.mark.slow
def test_best_reaches_the_best_known_cell_formations():
    for row, pairs in cell_formation():
        assert cluster_local(pairs, effort="best").summary.cost <= row.best_known, row.instance


@pytest.mark.parametrize(("name", "least"), [("dblp-acm", 0.77), ("abt-buy", 0.56)])
def test_f1_with_scores(name, least):
    pairs, truth = (pd.read_csv(data(f"linkage/{name}.{kind}.csv")) for kind in ("pairs", "truth"))
    result = cluster_local(pairs, score="score")
    assert evaluate(pairs, result, score="score", truth=truth).f1 >= least


def test_nodes_without_an_edge_may_fill_several_chunks():
    ids = np.arange(300_000)
    pairs = pd.DataFrame({"left": ids, "right": ids, "score": np.where(ids < 5, 0.9, 0.1)})
    summary = cluster_local(pairs, score="score").summary
    assert (summary.cost, summary.clusters) == (0, 2 * len(ids) - 5)


@pytest.mark.parametrize("seed", range(1, 120, 3))
def test_a_quick_proof_holds_only_at_an_optimum(seed):
    pairs, options = random_problem(seed, nodes=6, rules=False)
    job = job_of(options, pairs=pairs, engine="local")
    graph = build(pipeline.read(Local(job), job).problem, ONE_CORE).graph
    labellings = [
        np.array(choice, np.int32) for choice in product(*(range(n + 1) for n in range(graph.size)))
    ]
    least, whole = min(map(graph.loss, labellings)), np.zeros(graph.size, np.int32)
    assert {
        graph.loss(labelling)
        for labelling in labellings
        if proved_optimal(graph, whole, labelling)[0]
    } <= {least}


def test_short_cuts_on_arrays_equal_the_plain_way():
    rng = np.random.default_rng(0)
    values = np.append(
        rng.integers(-(2**63), 2**63, 500) >> rng.integers(64, size=500), [-(2**63), 0]
    )
    assert (values[order_of_hashes(values)] == np.sort(values)).all()
    texts = pa.chunked_array([values]).cast(pa.string())
    assert (hash_decimals(values, 7) == hash_text(texts, 7)).all()
    for numbers in (values, values % 50 - 20, values[:0]):
        assert [list(part) for part in encode(numbers)] == [
            list(p) for p in pd.factorize(numbers)[::-1]
        ]
