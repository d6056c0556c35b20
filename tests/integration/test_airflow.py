import json

import pytest

from bcc_spark import load_local
from tests.integration.nights import PASSED, Nights
from tests.match.sets import TABLE
from tests.reference import xxhash64
from tests.support import biclique, decoded, frame, labels, stored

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

    refused = PASSED | {"check": "failed", "run": "failed"}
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


def test_a_snapshot_an_erasure_and_a_missing_source(tmp_path):
    results, gone = tmp_path / "results", TABLE.iloc[203]
    settings = {
        "input": [f"{tmp_path}/{{date}}/crm.csv", f"{tmp_path}/{{date}}/shop.csv"],
        "flags": ["--id=id", "--fields=all"],
        "snapshot": True,
        "erase": f"{tmp_path}/erase/{{date}}.csv",
        "results": str(results),
    }
    for folder in ("erase", "2026-03-01", "2026-03-02", "2026-03-03"):
        (tmp_path / folder).mkdir()
    for day, rows in ((1, 340), (2, 357), (3, None)):
        TABLE[:300].to_csv(tmp_path / f"2026-03-0{day}" / "crm.csv", index=False)
        if rows:
            TABLE[300:rows].to_csv(tmp_path / f"2026-03-0{day}" / "shop.csv", index=False)
    (tmp_path / "erase" / "2026-03-02.csv").write_text(f"source,id\ncrm,{gone['id']}\n")

    nights = Nights(tmp_path, settings)
    assert nights.run("2026-03-01") == nights.run("2026-03-02") == PASSED
    assert nights.run("2026-03-03")["cluster"] == "failed"
    result = load_local(results / "2026-03-02")
    assert result.summary.update["added_rows"] == 17
    assert gone["name"] not in decoded(results)


def test_a_run_by_hand_for_a_past_date_reads_that_day(tmp_path):
    paths = {"input": f"{tmp_path}/{{finished_day}}.csv", "results": f"file://{tmp_path}/results"}
    planned = Nights(tmp_path, paths).plan_by_hand("2026-03-05")
    assert (planned["date"], planned["finished_day"]) == ("2026-03-05", "2026-03-04")
