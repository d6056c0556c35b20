"""What release f510a9f stored opens whole, and a program that follows its docs still runs."""

import json
import os
import runpy
import shutil
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, load_local
from tests.support import labels

FOURTH = Path(__file__).parent / "f510a9f"
MATCHED = ["parquet", "csv", "json", "xlsx"]
STORED = [*MATCHED, "two", "log", "no-ids", "once", "null-ids", "null-keys", "null-pairs"]
TABLE = "customers.records.csv"
ALL = {"id": "id", "fields": "all"}


@pytest.fixture
def fourth(tmp_path, monkeypatch):
    """Work in a copy of that release's folder."""
    monkeypatch.chdir(shutil.copytree(FOURTH, tmp_path / "fourth"))
    return SimpleNamespace(**runpy.run_path("program.py"))


def test_the_program(fourth, command):
    for name in STORED:
        shutil.rmtree(name)
    for name in ("answers.csv", "audit.csv"):
        Path(name).unlink()
    fourth.without_spark(command)


@pytest.mark.slow
def test_the_program_on_spark(spark, db, fourth):
    fourth.on_spark(db)


@pytest.mark.parametrize("name", STORED)
def test_results_open_whole(fourth, name):
    summary, old = json.loads(Path(name, "summary.json").read_text()), load_local(name)
    assert summary.items() <= asdict(old.summary).items()
    assert (len(labels(old)), len(old.clusters)) == (summary["nodes"], summary["clusters"])
    for table, about in summary["records"].items():
        assert len(getattr(old, table)) == about["rows"]
    assert "Largest clusters" in old.report()
    if summary["kept"]:
        again = bcc_spark.update(old, whole=True)
        assert labels(again).keys() == labels(old).keys()
        assert name.startswith("null") or labels(again) == labels(old)


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MATCHED)
def test_their_memory_lasts_through_updates_and_full_runs(fourth, command, name, engine):
    (first, second), denied, _ = fourth.cast()
    old = load_local(name)
    table, name, updated, afresh = map(os.path.abspath, (TABLE, name, "updated", "afresh"))
    command("update", name, updated, "--add", table, "--engine", engine)
    flags = *fourth.TABLE, "--learn", name, "--updatable", "--engine", engine
    command("cluster", table, afresh, *flags, "--previous", name, "--seed", 3)
    assert "would lose" in command("cluster", table, name, *flags, "--overwrite", status=2).err
    for new in map(load_local, ("updated", "afresh")):
        cluster = new.nodes.set_index("id")["cluster_id"]
        assert denied not in cluster and cluster[first] != cluster[second]
        assert {*old.merged["id"]} <= {*new.merged["id"]}
        assert {*old.retired["cluster_id"]} <= {*new.retired["cluster_id"], *cluster}
        assert new.summary.learned["model"] == old.summary.learned["model"]


def test_the_answers_teach_the_same_clusters(fourth):
    new = cluster_local(TABLE, **ALL, learn="answers.csv")
    assert new.summary.learned["answers"] == load_local("parquet").summary.learned["answers"]
    by_the_old_model = cluster_local(TABLE, **ALL, learn="parquet")
    assert new.nodes.equals(by_the_old_model.nodes)


def test_the_audit_gives_its_figures_and_says_what_they_count(fourth, command):
    told = command("evaluate", "parquet", "--labels", "audit.csv", "--json")
    for name, figure in json.loads(Path("audit.json").read_text()).items():
        assert json.loads(told.out)[name] == pytest.approx(figure)
    assert "listed or clustered" in command("evaluate", "parquet", "--labels", "audit.csv").out


def test_verdicts_that_were_not_kept_come_from_their_file(fourth):
    (first, second), _, _ = fourth.cast()
    summary = json.loads((file := Path("once/summary.json")).read_text())
    summary["options"]["overrides"] = str(Path("verdicts.csv").resolve())
    file.write_text(json.dumps(summary))
    new = labels(cluster_local(TABLE, **ALL, learn="once", previous="once"))
    assert new["node", first] != new["node", second]
    Path("verdicts.csv").unlink()
    with pytest.raises(InputError, match="their file is gone"):
        cluster_local(TABLE, **ALL, previous="once")


def test_a_row_that_was_denied_by_its_earlier_row_id_stays_out(fourth):
    old = load_local("no-ids")
    new = cluster_local(fourth.visits(), fields="all", previous=old)
    assert sorted(new.records["name"]) == sorted(old.records["name"])


@pytest.mark.slow
def test_the_result_in_a_catalog(spark, db, fourth):
    (first, second), denied, _ = fourth.cast()
    for folder in Path("catalog").iterdir():
        spark.read.parquet(str(folder.resolve())).write.saveAsTable(f"{db}.{folder.name}")
    name = f"table:{db}.customers"
    with bcc_spark.load(name) as old:
        assert old.merged.count() == old.summary.clusters
    options = ALL | {"learn": name, "previous": name, "output": name, "overwrite": True}
    for _ in range(2):  # The first of these is no longer updatable.
        with bcc_spark.cluster(os.path.abspath(TABLE), **options) as new:
            cluster = labels(new)
        assert ("node", denied) not in cluster and cluster["node", first] != cluster["node", second]
