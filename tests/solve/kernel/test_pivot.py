import numpy as np
import pytest

from bcc_spark import cluster_local
from bcc_spark.core.hashing import hash_bytes, key_seed
from tests import reference
from tests.support import (
    cell_formation,
    count_pairs,
    digest,
    frame,
    labels,
    random_pairs,
    read,
    vectors,
)


def test_keys_are_those_of_the_contract():
    assert hash_bytes(b"alice", key_seed(0, "left")) == 2893585345226249578
    assert hash_bytes(b"alice", key_seed(0, "right")) == -4803548224752061878


@pytest.mark.parametrize("seed", [0, -1, 2**63 - 1, -(2**63)])
def test_keys_are_xxh64_at_every_length(seed):
    for length in range(100):
        text = ("ids, ünïcode " * 10)[:length]
        assert hash_bytes(text.encode(), key_seed(seed, "left")) == reference.xxhash64(
            seed, "left", text
        )


@pytest.mark.parametrize("vector", vectors())
def test_reference_vectors(vector):
    result = cluster_local(read(vector.file), effort="pivot", seed=vector.seed)
    assert (result.summary.cost, result.summary.clusters) == (vector.cost, vector.clusters)
    assert digest(labels(result)) == vector.sha256


def test_equals_the_papers_algorithm():
    for seed in range(300):
        pairs = random_pairs(seed, 25)[["left", "right"]]
        cluster_of = labels(cluster_local(pairs, effort="pivot", seed=seed))
        assert cluster_of == reference.pivot_bicluster(pairs.to_numpy().tolist(), seed)


def mean_cost(pairs, seeds=30):
    return np.mean(
        [cluster_local(pairs, effort="pivot", seed=s).summary.cost for s in range(seeds)]
    )


@pytest.mark.slow
def test_mean_cost_is_within_four_times_each_proved_optimum():
    proved = [(row, pairs) for row, pairs in cell_formation() if row.proved_optimal == "yes"]
    assert len(proved) == 18
    for row, pairs in proved:
        assert row.best_known <= mean_cost(pairs) <= 4 * row.best_known


def test_linear_on_the_appendix_graph_where_coin_flips_are_quadratic():
    flips = []
    for n in (10, 20, 40):  # All pairs but a perfect matching: one cluster costs n.
        edges = [(left, right) for left in range(n) for right in range(n) if left != right]
        assert mean_cost(frame(edges)) <= 4 * n
        flips.append(
            np.mean([count_pairs(frame(edges), reference.coin_flip(edges, s)) for s in range(20)])
        )
    assert flips[1] > 3.3 * flips[0] and flips[2] > 3.3 * flips[1]
    assert flips[2] > 40**2 / 3
