"""Each folder here has what one release wrote and offered. Never edit one; add the next."""

import inspect
import json
import re
import shutil
from contextlib import nullcontext
from dataclasses import asdict
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest

import bcc_spark
from bcc_spark.cli.parser import parse
from tests.support import labels, stored

FIRST, SECOND = (Path(__file__).parent / commit for commit in ("0c381fa", "8dd8f10"))
RELEASES = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda folder: folder.name)


@pytest.fixture(params=["local", "spark"])
def opener(request, command):
    """The command and ``load`` of one engine."""

    def run(*arguments):
        return command(*arguments, "--engine", request.param)

    if request.param == "local":
        return run, lambda *given, **more: nullcontext(bcc_spark.load_local(*given, **more))
    request.getfixturevalue("spark")
    return run, bcc_spark.load


def rows(frame):
    return len(frame) if isinstance(frame, pd.DataFrame) else frame.count()


def surface(release):
    return json.loads((release / "surface.json").read_text())


@RELEASES
def test_signatures(release):
    for name, parameters in surface(release)["functions"].items():
        now = inspect.signature(attrgetter(name)(bcc_spark)).parameters
        for position, (parameter, kind, default) in enumerate(parameters):
            assert now[parameter].kind.name == kind
            assert kind == "KEYWORD_ONLY" or list(now)[position] == parameter
            if (release, parameter) == (FIRST, "batch_edges"):
                # The second release raised it. What fitted one batch must go on doing so.
                assert now[parameter].default >= int(default)
            elif default:
                assert repr(now[parameter].default) == default, (name, parameter)


@RELEASES
def test_names_and_attributes(release):
    assert {*surface(release)["names"]} <= {*bcc_spark.__all__}
    for name, attributes in surface(release)["classes"].items():
        kind = getattr(bcc_spark, name)
        known = {*dir(kind), *(n for base in kind.__mro__ for n in inspect.get_annotations(base))}
        assert {*attributes} <= known, name


@RELEASES
def test_flags(release, capsys):
    for name, flags in surface(release)["commands"].items():
        with pytest.raises(SystemExit):
            parse([name, "--help"])
        offered = re.findall(r"[\w-]+", capsys.readouterr().out)
        start = [name, "first"] if name == "tune" else [name, "first", "second"]
        for flag, choices in flags.items():
            assert flag in offered
            for choice in choices:
                assert choice in vars(parse([*start, flag, choice])).values()


@pytest.mark.parametrize("form", ["parquet", "csv", "json"])
@pytest.mark.parametrize(("shape", "version"), [("sides", 1), ("table", 2)])
def test_results_of_the_second_release_open(opener, tmp_path, shape, version, form):
    command, load = opener
    old = shutil.copytree(SECOND / f"{shape}-{form}", tmp_path / "old")
    summary = json.loads((old / "summary.json").read_text())
    pairs, options = SECOND / Path(summary["input"]["path"]).name, summary["options"]
    with load(old, input=pairs) as loaded:
        assert summary.items() <= asdict(loaded.summary).items()
        assert (rows(loaded.clusters), rows(loaded.bad_rows)) == (summary["clusters"], 1)
        assert (loaded.changes is None) == (form == "parquet")
        found = labels(loaded)
    assert found.keys() == labels(stored(SECOND / f"{shape}-parquet")).keys()
    told = command("explain", old, "=8" if version == 2 else "=SUM(A1)", "--input", pairs)
    assert "not the input" not in told.err

    named = "left", "right", "score", "threshold", "left_source", "right_source"
    flags = [f"--{name.replace('_', '-')}={options[name]}" for name in named if options[name]]
    flags += ["--on-bad-rows=skip", *["--unique-sources=all"] * (version == 2)]
    assert (
        json.loads(command("evaluate", pairs, old, *flags, "--json").out)["cost"] == summary["cost"]
    )
    command("cluster", pairs, old, *flags, "--previous", old, "--seed", 9, "--overwrite")
    assert (labels(new := stored(old)), new.summary["format_version"]) == (found, version)


@pytest.mark.parametrize("form", ["parquet", pytest.param("csv", marks=pytest.mark.core), "json"])
def test_results_of_the_first_release_open(opener, tmp_path, form):
    command, load = opener
    old, pairs = shutil.copytree(FIRST / form, tmp_path / "old"), FIRST / "products.csv"
    summary = json.loads((old / "summary.json").read_text())
    flags = [f"--{name}={summary['options'][name]}" for name in ("score", "threshold")]
    flags.append("--on-bad-rows=skip")
    with load(old, input=pairs) as loaded:
        assert summary.items() <= asdict(loaded.summary).items()
        assert (rows(loaded.clusters), rows(loaded.bad_rows)) == (summary["clusters"], 1)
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
