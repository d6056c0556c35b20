from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from bcc_spark import cluster_local, questions
from bcc_spark.core.dataflow.plans import MemoryRunner
from bcc_spark.core.job import Job
from bcc_spark.engines.local.engine import Local
from bcc_spark.judge.audit.blocks import cut_blocks
from bcc_spark.judge.audit.sample import Sampler, allocated
from bcc_spark.judge.audit.strata import INSIDE, Stratum
from scripts.customers import customers
from tests.support import Shuffling, labels, random_pairs


def population(pairs, result):
    """The pairs inside clusters, and those between two clusters that a listed pair joins."""
    cluster_of = labels(result)
    sides = ("node", "node") if result.left is None else ("left", "right")
    listed = {frozenset(zip(sides, ends)) for ends in zip(pairs["left"], pairs["right"])}
    inside = {
        frozenset([one, other])
        for one, other in combinations(cluster_of, 2)
        if cluster_of[one] == cluster_of[other] and (result.left is None or one[0] != other[0])
    }
    joined = {frozenset(map(cluster_of.get, pair)) for pair in listed - inside if len(pair) == 2}
    cut = {
        frozenset([one, other])
        for one, other in combinations(cluster_of, 2)
        if {cluster_of[one], cluster_of[other]} in joined
        and (result.left is None or one[0] != other[0])
    }
    return inside, cut, sides


@pytest.mark.parametrize("one_table", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_large_count_draws_every_pair_once(seed, one_table):
    pairs = random_pairs(seed)
    result = cluster_local(pairs, score="score", one_table=one_table, missing=0.4, seed=seed)
    inside, cut, sides = population(pairs, result)
    drawn = questions(result, audit=True, count=1000, seed=seed)
    drawn_pairs = [frozenset(zip(sides, ends)) for ends in zip(drawn["left"], drawn["right"])]
    assert Counter(drawn_pairs) == Counter(inside | cut) and (drawn["weight"] == 1).all()
    is_inside = [Stratum.of_key(key).number == INSIDE for key in drawn["audit_key"]]
    assert is_inside == [pair in inside for pair in drawn_pairs]
    in_shards = (
        cut_blocks(Shuffling(5), result._clustered)
        .load()
        .sort_by([("first", "ascending"), ("second", "ascending")])
    )
    whole = (
        cut_blocks(MemoryRunner(1), result._clustered)
        .load()
        .sort_by([("first", "ascending"), ("second", "ascending")])
    )
    assert in_shards == whole and sum(whole["pairs"].to_pylist()) == len(cut)


@pytest.mark.parametrize("one_table", [False, True])
def test_each_pair_inside_is_as_likely_as_any_other_listed_or_not(one_table):
    stars = [(f"hub{size}", f"n{size}-{n}") for size in (1, 2, 4, 7) for n in range(size)]
    chain = [("x1", "y1"), ("x2", "y1"), ("x2", "y2"), ("x3", "y2")]
    pairs = pd.DataFrame(stars + chain, columns=["left", "right"])
    result = cluster_local(pairs, one_table=one_table, missing="ignore")
    sampler, inside = Sampler(Local(Job(None)), result._clustered), population(pairs, result)[0]
    drawn = (sampler.first({INSIDE: 6}, seed).to_pylist() for seed in range(400))
    counts = Counter(frozenset([row["left"], row["right"]]) for rows in drawn for row in rows)
    expected = 400 * 6 / len(inside)
    assert len(counts) == len(inside) > len(pairs)
    assert np.abs(np.array([*counts.values()]) - expected).max() < 4 * expected**0.5


def test_weights_sum_to_the_pairs_and_likely_matches_are_drawn_more_often():
    pairs = customers(400).pairs
    result = cluster_local(pairs, one_table=True, score="score", threshold=0.7)
    inside, cut, _ = population(pairs, result)
    drawn = questions(result, audit=True)
    assert len(drawn) == 200 and "score" not in drawn
    assert drawn["weight"].sum() == pytest.approx(len(inside) + len(cut), abs=0.1)
    assert drawn.equals(questions(result, audit=True))
    assert not drawn.equals(questions(result, audit=True, seed=1))

    number = drawn["audit_key"].map(lambda key: Stratum.of_key(key).number)
    assert (number == INSIDE).sum() == 120 and 22 < (number[:50] == INSIDE).sum() < 38
    both_ways = pd.concat([pairs, pairs.rename(columns={"left": "right", "right": "left"})])
    cluster = result.nodes.set_index("id")["cluster_id"]
    of_clusters = {end: lambda rows, end=end: rows[end].map(cluster) for end in ("left", "right")}
    best = both_ways.assign(**of_clusters).groupby(["left", "right"])["score"].max().reset_index()
    by_stratum = drawn.assign(number=number, **of_clusters).query("number != @INSIDE").merge(best)
    means = by_stratum.groupby("number")[["score", "weight"]].mean()
    assert len(means) > 1 and means["score"].is_monotonic_decreasing
    assert means["weight"].iloc[0] < means["weight"].iloc[-1]


def test_each_stratum_gets_a_row_and_none_more_than_it_has():
    sizes = {0: 30, 1: 10**9, 2: 2, 3: 10**9}
    assert allocated(sizes, {}, 4) == dict.fromkeys(sizes, 1)
    counts = allocated(sizes, {}, 200)
    assert (counts[0], counts[2], counts.total()) == (30, 2, 200) and counts[3] > counts[1]
    assert allocated({0: 3}, {0: 2}, 50) == {0: 3}


def test_a_key_holds_its_stratum_in_letters():
    stratum = Stratum(16**10 - 1, 4, 5, 10**18, 77)
    assert stratum.key.isalpha() and Stratum.of_key(f" {stratum.key.upper()}") == stratum
    assert Stratum.of_key("skpmvbvgrbcdf") == Stratum(0xD7A8F0F4C0, 1, 2, 3)
    assert Stratum.of_key("") is Stratum.of_key("my own row") is None
