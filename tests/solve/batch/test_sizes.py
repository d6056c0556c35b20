"""Code that only large input reaches, run on small input with its size limits lowered."""

from functools import partial

import pytest

from bcc_spark import InputError, cluster_local
from scripts.families import cliques, planted
from tests.model import Model, random_problem
from tests.support import labels, sharded

SLICES = {
    "problem.keys.CHUNK_ROWS": 7,
    "core.dataflow.tables.CHUNK_ROWS": 7,
    "solve.kernel.refine._CHUNK_ENTRIES": 6,
    "solve.shards.graph._ENTRIES_AT_ONCE": 5,
    "core.dataflow.shard._PACKET_WORDS": 32,
    "core.dataflow.shard._WORDS_AT_ONCE": 64,
}
CLASSES = {
    "solve.kernel.narrow.WIDTH": 1,
    "solve.kernel.refine.SIZE_CLASSES": (4, 10, 25),
    "solve.shards.parts._LEAST_HUB_EDGES": 3,
    "solve.shards.refine.SIZE_CLASSES": (4, 10, 25),
}
WAYS = pytest.mark.parametrize(
    "run", [cluster_local, partial(sharded, batch_edges=25)], ids=["batch", "shards"]
)


def lower(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(f"bcc_spark.{name}", value)


def solved(run, seeds):
    for seed in seeds:
        pairs, options = random_problem(seed, nodes=30, rules=seed % 2 == 1)
        try:
            yield Model(pairs, **options), run(pairs, **options)
        except InputError as error:
            assert "contradict" in str(error)


@WAYS
@pytest.mark.slow
def test_the_size_of_slices_changes_no_row(run, monkeypatch):
    expected = [labels(result) for _, result in solved(run, range(20))]
    lower(monkeypatch, SLICES)
    assert [labels(result) for _, result in solved(run, range(20))] == expected


@WAYS
@pytest.mark.slow
def test_the_search_for_large_components_obeys_the_rules(run, monkeypatch):
    lower(monkeypatch, SLICES | CLASSES)
    for model, result in solved(run, range(30)):
        assert model.obeys(cluster_of := labels(result))
        assert result.summary.cost == pytest.approx(model.cost(cluster_of), abs=1e-6)


def test_large_components_get_the_same_rows_on_any_number_of_cores(monkeypatch):
    """Above the last size class, the cores share each sweep."""
    lower(
        monkeypatch,
        {"solve.kernel.refine.SIZE_CLASSES": (4, 10, 25), "solve.kernel.refine._CHUNK_ENTRIES": 50},
    )
    for pairs, one_table in ((planted(5000, noise=0.4), False), (cliques(5000, noise=0.4), True)):
        results = []
        for cores in "1", "2", "7":
            monkeypatch.setenv("NUMBA_NUM_THREADS", cores)
            results.append(labels(cluster_local(pairs, one_table=one_table)))
        assert results[0] == results[1] == results[2]
