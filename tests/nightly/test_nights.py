"""The steps that the DAG submits, here without Airflow."""

import json
from datetime import date, timedelta

import pandas as pd
import pytest

import bcc_spark
from bcc_spark import load_local
from bcc_spark.cli.nights import main
from scripts.shop import shop
from tests.match.sets import TABLE
from tests.support import decoded

SHOP = shop(people=60)
ERASED = TABLE.iloc[203]


@pytest.fixture
def night(tmp_path, capsys):
    """Runs and checks a day of March. Returns the error, if there is one."""
    (tmp_path / "erase").mkdir()

    def run(day, **settings):
        settings = {"results": str(tmp_path / "results")} | settings
        dates = [str(date(2026, 3, day) - timedelta(ago)) for ago in (0, 1)]
        capsys.readouterr()
        failed = any(main([step, json.dumps(settings), *dates]) for step in ("run", "check"))
        return capsys.readouterr().err if failed else None

    return run


def dates(tmp_path):
    return sorted(path.name[-2:] for path in (tmp_path / "results").glob("2026*"))


@pytest.mark.parametrize("snapshot", [True, False])
def test_sources_with_an_erasure_and_a_source_that_fails(night, tmp_path, snapshot):
    settings = {
        "input": [f"{tmp_path}/crm.csv", f"shop={tmp_path}/export.csv"],
        "flags": ["--id=id", "--fields=all"],
        "snapshot": snapshot,
        "erase": f"{tmp_path}/erase/{{finished_day}}.csv",
    }
    TABLE[:300].to_csv(tmp_path / "crm.csv", index=False)
    TABLE[300:].to_csv(tmp_path / "export.csv", index=False)
    assert night(1, **settings) is None
    copy = load_local(tmp_path / "results" / "2026-03-01").merged
    (tmp_path / "erase" / "2026-03-01.csv").write_text(f"source,id\ncrm,{ERASED['id']}\n")
    TABLE[300:310].to_csv(tmp_path / "export.csv", index=False)
    assert "shop" in night(2, **settings)
    (tmp_path / "export.csv").unlink()
    assert "export.csv" in night(3, **settings)
    TABLE[300:].to_csv(tmp_path / "export.csv", index=False)
    assert night(4, **settings) is None
    assert "01" not in dates(tmp_path) and ERASED["name"] not in decoded(tmp_path / "results")
    today = load_local(tmp_path / "results" / "2026-03-04")
    assert set(copy["cluster_id"]) - set(today.merged["cluster_id"]) <= set(
        today.changes["cluster_id"]
    )

    (tmp_path / "erase" / "2026-03-01.csv").unlink()
    assert "would bring back" in night(1, **settings)
    assert night(4, **settings) is None and night(5, **settings) is None
    assert dates(tmp_path)[-2:] == ["04", "05"]
    assert ERASED["name"] not in decoded(tmp_path / "results")


@pytest.mark.parametrize("first_list", ["2026-03-01", "2026-03-02"])
def test_clean_with_an_erasure(night, tmp_path, first_list):
    for name in ("users", "log"):
        getattr(SHOP, name).to_csv(tmp_path / f"{name}.csv", index=False)
    settings = {
        "job": "clean",
        "input": f"{tmp_path}/log.csv",
        "flags": ["--left=user", "--right=item", f"--left-records={tmp_path}/users.csv"],
        "left_erase": f"{tmp_path}/erase/{{date}}.csv",
    }
    (tmp_path / "erase" / f"{first_list}.csv").write_text("user\nu55\n")
    assert night(1, **settings) is None and night(2, **settings) is None
    assert "u55" not in decoded(tmp_path / "results")
    assert len(pd.read_parquet(tmp_path / "results" / "2026-03-02" / "log")) > len(SHOP.log) - 30


def test_an_input_with_only_a_header_is_passed_over(night, tmp_path):
    for day, rows in ((1, "ann,tea\n"), (2, ""), (3, "ann,tea\n")):
        (tmp_path / "pairs.csv").write_text(f"user,item\n{rows}")
        assert bool(night(day, input=f"{tmp_path}/pairs.csv")) == (not rows)
    previous = load_local(tmp_path / "results" / "2026-03-03").summary.options["previous"]
    assert previous.endswith("2026-03-01")


def test_old_dates_go_unless_they_hold_other_files(night, tmp_path):
    (tmp_path / "pairs.csv").write_text("user,item\nann,tea\n")
    settings = {"input": f"{tmp_path}/pairs.csv", "keep_days": 2}
    assert not any(night(day, **settings) for day in (1, 2, 3)) and dates(tmp_path) == ["02", "03"]
    (tmp_path / "results" / "2026-03-02" / "notes.txt").write_text("mine")
    assert "notes.txt" in night(4, **settings) and dates(tmp_path) == ["02", "03", "04"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"snapshots": True}, "unknown keys 'snapshots'"),
        ({"add": "new.csv"}, "a day would count twice"),
        ({"job": "clean", "erase": "x"}, "left_erase"),
        ({"keep_days": 0}, "keep_days must be"),
        ({"erase": "/no/such/{date}.csv"}, "lists to erase"),
    ],
)
def test_mistakes_are_named(night, settings, cause):
    assert cause in night(1, input="rows.csv", **settings)


@pytest.mark.slow
def test_results_in_a_catalog(night, tmp_path, spark, db):
    (tmp_path / "pairs.csv").write_text("user,item\nann,tea\n")
    settings = {"input": f"{tmp_path}/pairs.csv", "results": f"table:{db}.r", "keep_days": 1}
    assert night(1, **settings) is None and night(2, **settings) is None
    assert all(table.name.startswith("r_20260302_") for table in spark.catalog.listTables(db))
    with bcc_spark.load(f"table:{db}.r_20260302") as result:
        assert result.summary.moved_nodes == 0
