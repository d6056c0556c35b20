import json

import pytest

from bcc_spark import load_local
from scripts.simulation import f1_of_result, simulated_answers
from tests.integration.nights import PASSED, Nights
from tests.match.sets import ONE, TABLE, run
from tests.reference import xxhash64
from tests.support import biclique, frame, labels, stored

pytestmark = pytest.mark.slow


def test_nightly_runs(tmp_path):
    results = tmp_path / "results"
    limits = {"max_largest_cluster": 10, "max_moved_share": 0.2}
    paths = {"input": f"{tmp_path}/{{date}}.csv", "results": str(results)}
    nights = Nights(tmp_path, paths | limits)

    def night(day, edges=None):
        date = f"2026-03-0{day}"
        if edges is not None:
            frame(edges).to_csv(tmp_path / f"{date}.csv", index=False)
        return nights.run(date), results / date

    states, first = night(1, biclique("abc", "xyz"))
    assert states == PASSED
    # The node that gave the cluster its id leaves, so only --previous can keep that id.
    old = labels(stored(first))
    stay = [id for id in "abc" if xxhash64(0, "left", id) != old["left", id]]
    states, second = night(2, biclique(stay, "xyz"))
    assert states == PASSED
    assert labels(stored(second)).items() < old.items()

    states, _ = night(3)  # There is no input.
    assert (states["cluster"], states["run"]) == ("failed", "failed")
    refused = PASSED | {"check": "failed", "run": "failed"}
    assert night(3, [])[0]["cluster"] == "failed"  # It has only a header.
    assert night(4, biclique("abcdefgh", "xyz"))[0] == refused
    states, again = night(4, biclique("abc", "xyz"))
    assert states == PASSED
    assert stored(again).summary["options"]["previous"] == str(second)
    assert labels(stored(again)) == old


def test_nightly_updates(tmp_path):
    paths = {"input": f"{tmp_path}/all.csv", "add": f"{tmp_path}/{{date}}.csv"}
    flags = {"flags": ["--repeats", "sum"], "whole_every_days": 1000}
    nights = Nights(tmp_path, paths | flags | {"results": str(results := tmp_path / "results")})
    for name in ("all", "2026-03-02", "2026-03-03"):  # Each day brings the same rows again.
        frame(biclique("ab", "xy")).to_csv(tmp_path / f"{name}.csv", index=False)

    assert nights.run("2026-03-01") == PASSED
    for _ in range(2):  # The second of March is missed, and the third is repeated.
        assert nights.run("2026-03-03") == PASSED
        summary = json.loads((results / "2026-03-03" / "summary.json").read_text())
        assert (summary["input"]["rows"], summary["update"]["whole_because"]) == (12, None)


def test_from_each_days_raw_rows(tmp_path):
    first = run(ONE, learn=simulated_answers(ONE), output=tmp_path / "model")
    paths = {"input": f"{tmp_path}/all.csv", "add": f"{tmp_path}/{{finished_day}}.csv"}
    flags = {"flags": ["--id=id", "--fields=all", f"--learn={tmp_path}/model"]}
    nights = Nights(tmp_path, paths | flags | {"results": str(tmp_path / "results")})
    TABLE[:-9].to_csv(tmp_path / "all.csv", index=False)
    TABLE[-12:].to_csv(tmp_path / "2026-03-02.csv", index=False)

    assert nights.run("2026-03-02") == nights.run("2026-03-03") == PASSED
    result = load_local(tmp_path / "results" / "2026-03-03")
    assert len(result.records) == len(TABLE) and result.summary.update["whole_because"] is None
    assert f1_of_result(ONE, result) > f1_of_result(ONE, first) - 0.02


def test_a_run_by_hand_for_a_past_date_reads_that_day(tmp_path):
    paths = {"input": f"{tmp_path}/{{finished_day}}.csv", "results": f"file://{tmp_path}/results"}
    planned = Nights(tmp_path, paths).plan_by_hand("2026-03-05")
    assert planned["arguments"][0] == f"{tmp_path}/2026-03-04.csv"
