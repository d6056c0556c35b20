"""Each folder here has what one release wrote and offered. Never edit one; add the next."""

import inspect
import json
import re
import runpy
import shutil
from contextlib import nullcontext
from dataclasses import asdict
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import pytest

import bcc_spark
from bcc_spark.cli.parser import parse
from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.problem.checks import InputTable
from tests.support import labels, stored

FOLDERS = [Path(__file__).parent / name for name in ("0c381fa", "8dd8f10", "ffabaa5", "f510a9f")]
FIRST, SECOND, THIRD, _ = FOLDERS
RELEASES = pytest.mark.parametrize("release", FOLDERS, ids=attrgetter("name"))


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
            elif parameter == "count":  # The docs give a default for each kind of question.
                assert now[parameter].default is None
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
        cluster_of = labels(loaded)
    assert cluster_of.keys() == labels(stored(SECOND / f"{shape}-parquet")).keys()
    told = command("explain", old, "=8" if version == 2 else "=SUM(A1)", "--input", pairs)
    assert "not the input" not in told.err
    command("questions", old, audit := tmp_path / "audit.csv", "--audit", "--input", pairs)
    assert "0 answers" in command("evaluate", old, "--labels", audit, "--input", pairs).out

    named = "left", "right", "score", "threshold", "left_source", "right_source"
    flags = [f"--{name.replace('_', '-')}={options[name]}" for name in named if options[name]]
    flags += ["--on-bad-rows=skip", *["--unique-sources=all"] * (version == 2)]
    assert (
        json.loads(command("evaluate", pairs, old, *flags, "--json").out)["cost"] == summary["cost"]
    )
    command("cluster", pairs, old, *flags, "--previous", old, "--seed", 9, "--overwrite")
    assert (labels(new := stored(old)), new.summary["format_version"]) == (cluster_of, version)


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
        cluster_of = labels(loaded)
    assert cluster_of.keys() == labels(stored(FIRST / "parquet")).keys()

    scored = json.loads(command("evaluate", pairs, old, *flags, "--json").out)
    assert (scored["cost"], scored["unlisted_nodes"]) == (summary["cost"], 0)
    told = command("explain", old, "Teapot, steel", "--input", pairs)
    assert str(cluster_of["left", "Teapot, steel"]) in told.out and "not the input" not in told.err
    command("report", old, tmp_path / "page.html", "--input", pairs)
    assert "Teapot, steel" in (tmp_path / "page.html").read_text()

    command("cluster", pairs, old, *flags, "--previous", old, "--seed", 9, "--overwrite")
    assert labels(new := stored(old)) == cluster_of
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


@pytest.fixture
def third(tmp_path, monkeypatch):
    """Work in a copy of the third release's folder."""
    monkeypatch.chdir(shutil.copytree(THIRD, tmp_path / "third"))
    return SimpleNamespace(**runpy.run_path("program.py"))


def test_the_program_of_the_third_release(third, command):
    for name in ("overrides", "keys", "learned"):
        shutil.rmtree(name)
    Path("answers.csv").unlink()
    third.without_spark(command)
    for name in ("overrides", "keys"):
        assert labels(stored(Path(name))) == labels(stored(THIRD / name))


@pytest.mark.slow
def test_the_program_of_the_third_release_on_spark(spark, db, third):
    third.on_spark(spark, db)


@pytest.mark.parametrize("name", ["overrides", "keys", "learned"])
def test_results_of_the_third_release_open(opener, third, tmp_path, name):
    command, load = opener
    old = Path(name).resolve()
    summary = json.loads((old / "summary.json").read_text())
    with load(old) as loaded:
        assert summary.items() <= asdict(loaded.summary).items()
        assert len(cluster_of := labels(loaded)) == summary["nodes"]
        for table, about in summary["records"].items():
            assert rows(getattr(loaded, table)) == about["rows"]
        assert "Largest clusters" in loaded.report()
    command("update", old, tmp_path / "again", "--whole")
    again = bcc_spark.load_local(tmp_path / "again")
    assert (labels(again), again.summary.cost) == (cluster_of, summary["cost"])


def test_kept_tables_of_the_third_release_take_updates(third):
    bob = pd.DataFrame({"user": "bob", "item": ["oil", "rye"], "p": 9.0})
    cluster_of = labels(bcc_spark.update(bcc_spark.load_local("overrides"), add=bob))
    assert cluster_of["left", "bob"] != cluster_of["right", "oil"], "its override was lost"

    new = pd.DataFrame({"rid": ["r6"], "email": [None], "phone": ["5550103"], "visits": ["7"]})
    result = bcc_spark.update(bcc_spark.load_local("keys"), add=new)
    assert sorted(result.records.query("keep")["rid"]) == ["r2", "r4", "r6"]


def test_the_model_and_answers_of_the_third_release(third, command):
    old = bcc_spark.load_local("learned")
    for learn in ("learned", "answers.csv"):
        new = bcc_spark.cluster_local(third.PAIRS, learn=learn, **third.CUSTOMERS)
        for key in ("model", "answers", "scores_of_edges"):
            assert new.summary.learned[key] == old.summary.learned[key]
    before = pd.read_csv("answers.csv", dtype=str)
    command("questions", third.PAIRS, "answers.csv", "--one-table", "--score=score", "--count=3")
    after = pd.read_csv("answers.csv", dtype=str)
    pd.testing.assert_frame_equal(after[:-3][before.columns], before)
    assert not after.duplicated(["left", "right"]).any()


@pytest.mark.slow
def test_the_third_releases_result_in_a_catalog(spark, db, third):
    for folder in Path("catalog").iterdir():
        spark.read.parquet(str(folder.resolve())).write.saveAsTable(f"{db}.{folder.name}")
    with bcc_spark.load(name := f"table:{db}.orders") as old:
        before = labels(old)
        assert len(before) == old.summary.nodes == 11 and old.explain("flo")[0].inside.count == 2
    erase = pd.DataFrame({"user": ["flo"]})
    with bcc_spark.update(name, erase=erase, output=name, overwrite=True) as new:
        assert labels(new).items() == before.items() - {(("left", "flo"), before["left", "flo"])}


def test_a_retry_of_the_third_releases_last_update_is_known(third):
    """Its digest has the path of the added file, which was the one in the summary's folder."""
    old = bcc_spark.load_local("overrides")
    folder = Path(json.loads(Path("keys/summary.json").read_text())["input"]["path"]).parent
    pairs = pd.read_csv("more-orders.csv")
    names = dict(zip(("left", "right", "score"), pairs))
    table = ArrowTable(pa.table([*map(pairs.get, pairs)], [*names]))
    add = InputTable(table, names, facts={"path": str(folder / "more-orders.csv")})
    assert "very update" in bcc_spark.update(old, add=add).summary.warnings[0]


def test_the_third_releases_answers_as_labels_and_overrides(third, command):
    flags = "--one-table", "--score=score"
    assert (
        "biased" in command("evaluate", third.PAIRS, "learned", "--labels=answers.csv", *flags).err
    )
    assert not command("cluster", third.PAIRS, "out", "--overrides=answers.csv", *flags).err
