"""Inputs that list few of their pairs, or none: each with its right answer, run in every way."""

import json

import pandas as pd
import pytest

from bcc_spark.engines.local import calls
from scripts.in_memory import InShards
from tests.support import CASES, Shuffling, groups, labels, stored

SPLINK = "--one-table --score match_probability"


@pytest.fixture(
    params=["local", "spark", "shards", pytest.param("spark in batches", marks=pytest.mark.slow)]
)
def run(request, command, tmp_path, monkeypatch):
    """Clusters a case. The result also has its ``warnings`` as one text, and its ``groups``."""
    if request.param == "shards":

        def in_shards(job):
            engine = InShards(job, Shuffling)
            monkeypatch.setattr("scripts.in_memory.layout", lambda problem: (3, 6))
            return engine

        monkeypatch.setattr(calls, "Local", in_shards)
    way = {"spark": ["--engine", "spark"], "spark in batches": ["--batch-edges", 3]}.get(
        request.param, []
    )
    monkeypatch.setattr("bcc_spark.solve.shards.solver._MOST_SMALL_SHARDS", 3)

    def cluster(name, flags="", status=0):
        out = tmp_path / "out"
        told = command(
            "cluster", CASES / name, out, "--overwrite", *flags.split(), *way, status=status
        )
        if status:
            return told.err
        result = stored(out)
        result.warnings = " ".join(result.summary["warnings"])
        result.groups = {
            " ".join(sorted(str(id) for _, id in group)) for group in groups(labels(result))
        }
        return result

    return cluster


@pytest.mark.parametrize(
    ("name", "flags", "sizes"),
    [
        ("chains.csv", "", [12] * 3),
        ("stars.csv", "", [12] * 3),
        ("nearest.csv", "--score similarity", [20] * 2),
    ],
)
def test_missing_auto(run, name, flags, sizes):
    result = run(name, f"--one-table {flags}")
    assert (result.clusters["size"].tolist(), result.warnings) == (sizes, "")
    assert 0.49 < result.summary["options"]["missing"] <= 0.5
    assert len(run(name, f"--one-table {flags} --missing apart").clusters) > len(sizes)


def test_contacts(run):
    result = run("contacts.csv", "--id contact --keys email,phone,loyalty_card --prefer updated")
    assert result.groups == {
        "555-0101 L-17 ann@example.org c1 c2 c3 c4",
        "555-0102 L-18 bob@example.org c5 c6",
        "c7",
    }
    assert [*result.records.columns] == [*pd.read_csv(CASES / "contacts.csv"), "cluster_id", "keep"]
    assert (sorted(result.records.query("keep")["contact"]), result.warnings) == (
        ["c2", "c6", "c7"],
        "",
    )


def test_lists(run):
    assert "--keys" in run("lists.jsonl", status=2)
    result = run("lists.jsonl", "--id order --keys parcels")
    assert result.groups == {"o1 o2 o3 p1 p2 p3", "o4 p9", "o5"}


def test_events(run):
    result = run("events.csv", "--keys user,device --unique-sources user")
    assert (result.groups, result.warnings) == (
        {"ann kiosk laptop-a phone-a", "bob phone-b", "tablet-x"},
        "",
    )


def test_distances(run):
    assert "--distance" in run("lsh.csv", "--one-table --score distCol --threshold 0.3", status=2)
    flags = "--one-table --distance distCol --threshold 0.3"
    for result in (
        run("lsh.csv", flags),
        run("lsh.jsonl", f"{flags} --left datasetA.id --right datasetB.id"),
    ):
        assert (result.groups, result.warnings) == ({"1 2 3", "4 5"}, "")


def test_splinks_clusters_as_previous(run):
    result = run("predictions.csv", f"{SPLINK} --previous {CASES / 'splink-clusters.csv'}")
    cluster_of = {id: cluster for (_, id), cluster in labels(result).items()}
    assert dict(result.former_ids.to_numpy().tolist()) == {
        "099": cluster_of["101"],
        "102": cluster_of["103"],
    }
    assert (result.groups, result.summary["moved_nodes"]) == ({"099 100 101", "102 103"}, 0)


def test_inputs_that_are_refused_or_warned_of(run):
    assert "--left 1 --right 2" in run("features.csv", status=2)
    assert "the comment '// exported 2025-04-25'" in run("commented.jsonl", status=2)
    assert "4294967295" in run("sentinel.csv").groups
    assert "spaces or invisible characters" in run("padded.jsonl", status=2)
    assert len(run("padded.jsonl", "--exact-ids").left) == 3


def test_checked_pairs_from_splink_and_spreadsheets(on_each_engine, tmp_path):
    pairs, flags = CASES / "predictions.csv", SPLINK.split()
    on_each_engine("cluster", pairs, tmp_path / "out", *flags)
    start = "evaluate", pairs, tmp_path / "out", *flags
    scored = json.loads(on_each_engine(*start, "--labels", CASES / "clerical.csv", "--json").out)
    assert (scored["precision"], scored["recall"]) == (1, 1)
    assert "--labels" in on_each_engine(*start, "--truth", CASES / "clerical.csv", status=2).err
    told = on_each_engine(*start, "--truth", CASES / "lost-zeros.csv", status=2).err
    assert "1 of the checked ids is not in the input, and '99' may be '099'" in told


@pytest.mark.parametrize("form", ["parquet", "csv", "json"])
def test_explain_and_report_show_the_records(on_each_engine, tmp_path, form):
    flags = (
        "--id=contact",
        "--keys=email,phone",
        "--unique-sources=email",
        f"--output-format={form}",
    )
    on_each_engine("cluster", CASES / "contacts.csv", out := tmp_path / "out", *flags)
    told = on_each_engine("explain", out, "c1")
    assert "updated '2025-01-04'" in told.out and "stays with its own 'ann@example.org'" in told.out
    assert "phone '555-0101'" in on_each_engine("explain", out, "555-0101").out and not told.err
    on_each_engine("report", out, tmp_path / "page.html")
    assert "2025-05-09" in (tmp_path / "page.html").read_text()
