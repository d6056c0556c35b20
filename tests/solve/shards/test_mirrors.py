"""Mirrored nodes, on small input: the limit is lowered from a million rows to a few."""

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local
from bcc_spark.core.dataflow.shard import run_step
from bcc_spark.solve.kernel.building import RIGHT
from bcc_spark.solve.shards.mirrors.choice import choose_mirrored
from scripts.families import hubs, planted
from tests.model import Model, random_problem
from tests.reference import colliding_id, pivot_bicluster, xxhash64
from tests.support import (
    biclique,
    frame,
    in_shards,
    labels,
    mirror_from,
    random_pairs,
    sharded,
)


@pytest.mark.parametrize("plan", ["auto", "broadcast"])
@pytest.mark.slow
def test_the_pivot_phase_is_the_papers(plan, monkeypatch):
    for seed in range(30):
        mirror_from(monkeypatch, rows=(2, 4, 7)[seed % 3])
        pairs = random_pairs(seed, 20)[["left", "right"]]
        options = {"seed": seed, "batch_edges": (5, 15)[seed % 2], "plan": plan}
        cluster_of, _ = in_shards(pairs, order=seed, effort="pivot", **options)
        assert cluster_of == pivot_bicluster(pairs.to_numpy().tolist(), seed), seed


@pytest.mark.slow
def test_every_table_of_the_pivot_phase_is_that_of_one_batch(monkeypatch):
    mirror_from(monkeypatch, rows=5)
    for seed in range(45):
        pairs, options = random_problem(seed, nodes=16, rules=False)
        options |= {"effort": "pivot", "margins": True, "max_degree": (None, 4)[seed % 2]}
        whole, spread = cluster_local(pairs, **options), sharded(pairs, batch_edges=8, **options)
        for name in ("left", "right", "nodes", "clusters"):
            if (expected := getattr(whole, name)) is not None:
                tables = (
                    table.sort_values(list(table)[:2], ignore_index=True)
                    for table in (getattr(spread, name), expected)
                )
                pd.testing.assert_frame_equal(*tables)
        for name in ("cost", "edges", "cut_edges", "capped_nodes"):
            assert getattr(spread.summary, name) == getattr(whole.summary, name), seed


@pytest.mark.slow
def test_rules_costs_bounds_and_margins_are_those_of_brute_force(monkeypatch):
    for seed in range(60):
        mirror_from(monkeypatch, rows=(3, 5)[seed % 2])
        pairs, options = random_problem(seed)
        model = Model(pairs, **options)
        options |= {"batch_edges": 4 if seed % 5 else len(pairs) - 1}
        if (optimum := model.optimum()) is None:
            with pytest.raises(InputError, match="contradict"):
                sharded(pairs, **options)
            continue
        result = sharded(pairs, certify=True, margins=True, **options)
        cluster_of = labels(result)
        assert model.obeys(cluster_of), seed
        assert result.summary.cost == pytest.approx(model.cost(cluster_of), abs=1e-6), seed
        assert result.summary.lower_bound <= optimum + 1e-6, seed
        tables = [result.nodes] if model.one_table else [result.left, result.right]
        for node, margin in zip(cluster_of, pd.concat(table["margin"] for table in tables)):
            told = None if np.isnan(margin) else margin
            assert told == pytest.approx(model.margin(cluster_of, node), abs=1e-6), seed


def test_a_key_that_collides_with_a_mirrored_one(monkeypatch):
    mirror_from(monkeypatch, rows=5)
    for side in ("left", "right"):
        twin = colliding_id(xxhash64(0, "right", "hub"), side)
        pairs = frame(
            [*biclique("abcdefg", ["hub"]), ("a", twin) if side == "right" else (twin, "x")]
        )
        expected = labels(cluster_local(pairs, effort="pivot"))
        assert in_shards(pairs, effort="pivot", batch_edges=3)[0] == expected


def _with_hubs(shape, count=6000):
    """A planted graph, and hubs with neighbours of their own."""
    leaves, rng = np.arange(count) + 10**6, np.random.default_rng(0)
    audiences = {
        "overlapping": [leaves, leaves + count * 6 // 10],
        "alike": [leaves[rng.random(count) < 0.9] for _ in range(3)],
    }[shape]
    stars = [
        pd.DataFrame({"left": audience, "right": -2 - hub})
        for hub, audience in enumerate(audiences)
    ]
    return pd.concat([planted(count), *stars])


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("shape", ["overlapping", "alike"])
@pytest.mark.slow
def test_refinement_is_about_as_good_as_in_one_batch(shape, side, monkeypatch):
    mirror_from(monkeypatch, rows=1000)
    pairs = _with_hubs(shape)
    if side == "left":
        pairs = pd.DataFrame({"left": pairs["right"], "right": pairs["left"]})
    cost = sharded(pairs, batch_edges=3000).summary.cost
    assert cost <= 1.005 * cluster_local(pairs).summary.cost


@pytest.mark.parametrize("one_table", [False, True])
@pytest.mark.slow
def test_no_step_receives_a_hubs_pairs(one_table, monkeypatch):
    def largest_inbox(pairs):
        sizes = []

        def weighed(step, number, count, packets):
            sizes.append(sum(len(packet.payload) for packet in packets))
            return run_step(step, number, count, packets)

        monkeypatch.setattr("bcc_spark.core.dataflow.plans.run_step", weighed)
        sharded(pairs, batch_edges=4000, one_table=one_table, certify=True, margins=True)
        return max(sizes)

    pairs = hubs(20_000)
    unmirrored = largest_inbox(pairs)
    mirror_from(monkeypatch, rows=2000)
    assert largest_inbox(pairs) < 0.6 * unmirrored


def test_the_count_of_rows_decides_which_nodes_are_mirrored(monkeypatch):
    chosen = []

    def recorded(problem):
        chosen.append(mirrored := choose_mirrored(problem))
        return mirrored

    mirror_from(monkeypatch, rows=500)
    monkeypatch.setattr("bcc_spark.solve.shards.loading.choose_mirrored", recorded)
    pairs = frame([*biclique(range(500), [7]), *biclique([-5], range(1000, 1499))])
    for order in range(5):
        sharded(pairs, order, effort="pivot", batch_edges=400)
    assert [nodes.side.tolist() for nodes in chosen] == [[RIGHT]] * 5
