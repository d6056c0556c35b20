"""Small files of the kinds that people bring, each with its right answer."""

import json

import pytest

from tests.support import CASES, groups, labels, stored


@pytest.fixture
def run(command, tmp_path):
    """Clusters a case. The result also has its ``warnings`` as one text, and its ``groups``."""

    def cluster(name, flags="", status=0):
        start = "cluster", CASES / name, tmp_path / "out", "--overwrite"
        told = command(*start, *flags.split(), status=status)
        if status:
            return told.err
        result = stored(tmp_path / "out")
        result.warnings = " ".join(result.summary["warnings"])
        result.groups = {
            " ".join(sorted(str(id) for _, id in group)) for group in groups(labels(result))
        }
        return result

    return cluster


@pytest.mark.core
def test_one_table(run):
    assert "--one-table" in run("one-table.csv", status=2)
    assert len(run("one-table.csv", "--no-one-table").left) == 5
    result = run("one-table.csv", "--one-table")
    assert (result.groups, result.summary["cost"], result.warnings) == ({"a b c", "x y z"}, 1, "")


def test_three_sources(run, command, tmp_path):
    flags = "--left id_l --right id_r --score p"
    assert "--left-source source_l" in run("three-sources.csv", flags, status=2)
    assert "--left-source" in run("three-sources.csv", f"{flags} --one-table", status=2)
    flags += " --left-source source_l --right-source source_r"
    result = run("three-sources.csv", flags)
    assert groups(labels(result)) == {
        frozenset({("crm", "1"), ("shop", "2"), ("web", "3")}),
        frozenset({("crm", "2"), ("shop", "1"), ("web", "1")}),
    }
    assert (result.summary["cost"], result.warnings) == (0, "")
    told = json.loads(command("explain", tmp_path / "out", 1, "--json").out)
    assert [entry["source"] for entry in told] == ["crm", "shop", "web"]
    again = run("three-sources.csv", f"{flags} --previous {tmp_path / 'out'} --output-format csv")
    assert again.summary["moved_nodes"] == 0
    command("report", tmp_path / "out", tmp_path / "page.html")
    assert "shop" in (tmp_path / "page.html").read_text()


def test_match_weights(run):
    assert "--missing" in run("match-weight.csv", "--score weight --threshold 0", status=2)
    result = run("match-weight.csv", "--score weight --threshold 0 --missing -1")
    assert (len(result.groups), result.summary["cost"], result.warnings) == (2, 0.6, "")


def test_exact_matches(run):
    told = run("exact-matches.csv", "--score p --threshold 1").warnings
    assert "3 pairs equal the threshold and none is above it" in told


def test_placeholder(run):
    unlinked = run("placeholder.csv")
    assert "'undefined'" in unlinked.warnings and "undefined" in unlinked.groups
    result = run("placeholder.csv", "--exact-ids --max-degree 10")
    assert result.groups == unlinked.groups
    joined = sorted(group.split() for group in result.groups if " " in group)
    assert [group[1:] for group in joined] == [["u1"], ["u2"], ["u3"], ["u4"]]
    assert (result.summary["capped_nodes"], result.warnings) == (1, "")
    assert result.summary["largest_capped"][0]["id"] == "undefined"


def test_visits(run):
    result = run("visits.csv", "--repeats sum --threshold 2")
    assert result.groups == {"ann laptop phone", "bob tablet"}


def test_one_to_one(run):
    assert run("one-to-one.csv", "--score p --unique both").groups == {"a y", "b x", "c z", "d"}


def test_reviewed(run, command, tmp_path):
    result = run("reviewed.pairs.csv", f"--score p --overrides {CASES / 'reviewed.overrides.csv'}")
    assert {"a x y", "b"} <= result.groups
    assert labels(result)["left", "d"] == labels(result)["right", "z"]
    assert "an override keeps it apart" in command("explain", tmp_path / "out", "b").out


def test_partial_truth(run, command, tmp_path):
    run("partial-truth.pairs.csv")
    start = "evaluate", CASES / "partial-truth.pairs.csv", tmp_path / "out"
    checked = CASES / "partial-truth.labels.csv"
    assert "--labels" in command(*start, "--truth", checked, status=2).err
    scored = json.loads(command(*start, "--labels", checked, "--json").out)
    assert (scored["precision"], scored["recall"], scored["labelled_pairs"]) == (1, 1, 3)


def test_tune_ends_with_the_best_flags(command):
    flags = "--score", "p", "--labels", CASES / "reviewed.overrides.csv"
    printed = command("tune", CASES / "reviewed.pairs.csv", *flags).out
    assert printed.splitlines()[-1].startswith("Best: --threshold") and "cc_f1" in printed


def test_written_by_spark(run):
    ids = run("spark-written.csv").left["product"]
    assert {*ids} == {'TV 32", black', 'Monitor 27"', "C:\\temp"}


def test_written_by_hive(run, command, tmp_path):
    assert (
        "null or empty id" in command("cluster", CASES / "hive-text", tmp_path / "o", status=2).err
    )
    result = run("hive-text", "--on-bad-rows skip")
    assert (result.summary["bad_rows"], result.summary["input"]["delimiter"]) == (2, "\x01")
    assert "\\N" not in " ".join(result.groups)


def test_float_ids(run):
    assert "'1001' and '1001.0'" in run("float-ids.csv", status=2)
    assert len(run("float-ids.csv", "--exact-ids").left) == 4


def test_short_header(run):
    result = run("short-header.csv")
    assert (result.left.columns[0], result.right.columns[0], result.warnings) == ("l", "r", "")


@pytest.mark.core
def test_json_in_three_forms(run):
    first = run("key-order.jsonl")
    assert (first.left.columns[0], first.right.columns[0]) == ("user", "item")
    for name in ("records.json", "windows.jsonl"):
        assert labels(run(name)) == labels(first)


def test_an_empty_file(run, tmp_path):
    (tmp_path / "empty").touch()
    result = run(tmp_path / "empty")
    assert not result.groups and "no pairs" in result.warnings
