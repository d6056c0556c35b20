"""Each folder here has what one release wrote and offered. Never edit one; add the next."""

import inspect
import json
import re
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest

import bcc_spark
from bcc_spark.cli.parser import parse
from tests.support import labels, stored

FIRST = Path(__file__).parent / "0c381fa"
SURFACE = json.loads((FIRST / "surface.json").read_text())


@pytest.mark.parametrize("name", SURFACE["functions"])
def test_signatures(name):
    now = inspect.signature(getattr(bcc_spark, name)).parameters
    for position, (parameter, kind, default) in enumerate(SURFACE["functions"][name]):
        assert now[parameter].kind.name == kind
        assert kind == "KEYWORD_ONLY" or list(now)[position] == parameter
        if default and parameter != "batch_edges":  # Its default follows the kernel's memory.
            assert repr(now[parameter].default) == default


def test_names_and_attributes():
    assert {*SURFACE["names"]} <= {*bcc_spark.__all__}
    for name, attributes in SURFACE["classes"].items():
        kind = getattr(bcc_spark, name)
        known = {*dir(kind), *(n for base in kind.__mro__ for n in inspect.get_annotations(base))}
        assert {*attributes} <= known, name


@pytest.mark.parametrize("name", SURFACE["commands"])
def test_flags(name, capsys):
    with pytest.raises(SystemExit):
        parse([name, "--help"])
    offered = re.findall(r"[\w-]+", capsys.readouterr().out)
    for flag, choices in SURFACE["commands"][name].items():
        assert flag in offered
        for choice in choices:
            assert choice in vars(parse([name, "first", "second", flag, choice])).values()


@pytest.mark.parametrize("form", ["parquet", pytest.param("csv", marks=pytest.mark.core), "json"])
def test_stored_results_open(command, tmp_path, form):
    old, pairs = shutil.copytree(FIRST / form, tmp_path / "old"), FIRST / "products.csv"
    summary = json.loads((old / "summary.json").read_text())
    flags = [f"--{name}={summary['options'][name]}" for name in ("score", "threshold")]
    flags.append("--on-bad-rows=skip")
    with bcc_spark.load(old, input=pairs) as loaded:
        assert summary.items() <= asdict(loaded.summary).items()
        assert (loaded.clusters.count(), loaded.bad_rows.count()) == (summary["clusters"], 1)
        assert (loaded.changes is None) == (summary["changes"] is None)
        found = labels(loaded)
    assert found.keys() == labels(stored(FIRST / "parquet")).keys()

    scored = json.loads(command("evaluate", pairs, old, *flags, "--json").out)
    assert (scored["cost"], scored["unlisted_nodes"]) == (summary["cost"], 0)
    told = command("explain", old, "Teapot, steel", "--input", pairs)
    assert str(found["left", "Teapot, steel"]) in told.out and "not the input" not in told.err
    command("report", old, tmp_path / "page.html", "--input", pairs)
    assert "Teapot, steel" in (tmp_path / "page.html").read_text()

    command("cluster", pairs, old, *flags, "--previous", old, "--seed", 9, "--overwrite")
    assert labels(new := stored(old)) == found
    assert (summary.keys() <= new.summary.keys(), new.summary["format_version"]) == (True, 1)


def test_a_result_whose_json_keys_were_sorted(command, tmp_path):
    """There ``item`` was the left side. Now it is ``user``, the first key."""
    old, pairs = FIRST / "sorted-keys", FIRST / "purchases.jsonl"
    command("cluster", pairs, tmp_path / "new", "--previous", old)
    new = stored(tmp_path / "new")
    assert (new.left.columns[0], new.summary["moved_nodes"]) == ("user", 0)
    assert {*new.left["cluster_id"]} == {*stored(old).left["cluster_id"]}
    told = command("explain", old, "tea", "--input", pairs, "--json")
    (node,) = json.loads(told.out)
    assert (node["side"], node["inside"]["count"], "warning" in told.err) == ("left", 2, False)
    command("report", old, tmp_path / "page.html", "--input", pairs)
    assert json.loads(command("evaluate", pairs, old, "--json").out)["cost"] == 0
