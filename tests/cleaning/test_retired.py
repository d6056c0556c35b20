"""Every cluster id that was ever given out can be followed."""

import numpy as np
import pandas as pd
import pytest

from bcc_spark import cluster_local, load_local, update
from bcc_spark.engines.local import calls
from scripts.in_memory import InShards
from tests.support import CASES, labels

SCORED = {"score": "score", "one_table": True, "updatable": True}


def leads(result):
    return {old: None if pd.isna(new) else new for old, new in result.retired.itertuples(False)}


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_an_id_that_ended_on_the_first_night_outlasts_the_second(tmp_path, form):
    stored = {"output": tmp_path / "out", "overwrite": True}
    result = cluster_local(CASES / "history-0.csv", **SCORED, **stored, output_format=form)
    first = labels(result)
    assert leads(result) == {}
    for night in (1, 2, 2):  # The last is a retry.
        result = update(result, add=CASES / f"history-{night}.csv", **stored)
        assert leads(load_local(tmp_path / "out")) == {first["node", "a1"]: first["node", "b1"]}

    rest = pd.read_csv(CASES / "history-2.csv")
    for previous in (result, tmp_path / "out"):
        anew = cluster_local(rest, **SCORED, previous=previous)
        assert leads(anew) == {first["node", "a1"]: None, first["node", "b1"]: None}


@pytest.mark.parametrize("engine", [calls.Local, InShards])
def test_after_thirty_updates(engine, monkeypatch):
    rng = np.random.default_rng(0)

    def near(count):
        left = rng.integers(60, size=count)
        return pd.DataFrame({"l": left, "r": left + rng.integers(1, 3, count), "score": 0.9})

    result = cluster_local(near(25), **SCORED, missing="ignore")
    monkeypatch.setattr(calls, "Local", engine)
    expected, comebacks = {}, 0
    for _ in range(30):
        erase = result.nodes[["id"]].sort_values("id").sample(2, random_state=rng)
        before, result = result, update(result, add=near(3), remove=near(6), erase=erase)
        current = {*result.clusters["cluster_id"]}
        ended = result.changes[result.changes["size"] == 0]
        went = {
            c: None if pd.isna(r) else r for c, r in zip(ended["cluster_id"], ended["related_id"])
        }
        assert went.keys() == {*before.clusters["cluster_id"]} - current
        comebacks += len(expected.keys() & current)
        expected = {old: went.get(new, new) for old, new in expected.items() if old not in current}
        expected |= went
        assert leads(result) == expected
        assert {*expected.values()} - {None} <= current
    assert comebacks and None in expected.values() and len({*expected.values()}) > 2
