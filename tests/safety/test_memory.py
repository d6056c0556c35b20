"""What people have decided lasts, and no overwrite destroys it or a good result."""

import os
import stat
from pathlib import Path

import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, load_local
from bcc_spark.engines.local import calls
from bcc_spark.io.files.commit import Destination
from scripts.in_memory import InShards
from tests.match.sets import ALL, TABLE
from tests.safety.conftest import BASE
from tests.support import decoded, labels

TABLE_FLAGS = "--id id --fields name,email,town"


def assert_remembered(result):
    cluster = load_local(result).nodes.set_index("id")["cluster_id"]
    assert "3" not in cluster and cluster["1"] != cluster["2"]
    assert "bob@" not in decoded(Path(result))


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_denials_and_verdicts_carry_over_from_previous(update, run, engine):
    update("--deny erase-3.csv --overrides apart.csv")
    start = f"cluster base.csv a {TABLE_FLAGS} --previous o --seed 5 --output-format csv"
    assert "1 rows left out" in run(f"{start} --engine {engine}").out
    Path("more.csv").write_text("id_l,id_r,match\n4,007,yes\n")
    run(f"cluster base.csv b {TABLE_FLAGS} --previous a --overrides more.csv --updatable")
    run(f"update b b --overwrite --add base.csv --engine {engine}")
    for result in "ab":
        assert_remembered(result)
    assert load_local("b").summary.clusters == 3


def test_unsure_takes_a_verdict_back_and_an_open_row_does_not(update, run):
    update("--overrides apart.csv")
    for said, clusters in {"": 5, "unsure": 4}.items():
        Path("v.csv").write_text(f"id_l,id_r,match,pair_key\n2,1,{said},\n")
        run(f"update o b{said} --overrides v.csv")
        run(f"cluster base.csv c{said} {TABLE_FLAGS} --previous o --overrides v.csv")
        assert {load_local(f"{name}{said}").summary.clusters for name in "bc"} == {clusters}


@pytest.mark.parametrize("flags", ["--deny erase-3.csv", "--overrides apart.csv"])
def test_an_overwrite_that_would_lose_them_is_refused(update, run, flags):
    run(BASE.replace(" o ", " other "))
    update(flags)
    before = Path("o/summary.json").read_text()
    assert "--previous o" in run(f"{BASE} --overwrite", 2).err
    assert "would lose" in run(f"{BASE} --overwrite --previous other", 2).err
    assert "would lose" in run("update other o --overwrite --whole", 2).err
    assert Path("o/summary.json").read_text() == before
    run(f"{BASE} --overwrite --previous o")


def test_the_same_file_of_overrides_may_be_edited_and_given_again(run):
    run(f"{BASE} --overrides apart.csv")
    Path("apart.csv").write_text("id_l,id_r,match\n3,4,no\n")
    run(f"{BASE} --overrides apart.csv --overwrite")
    assert load_local("o").summary.clusters == 4


def test_a_denial_holds_for_keys_and_for_the_right_side():
    contacts = pd.DataFrame({"id": [1, 2], "email": ["a@x.org", "b@x.org"]})
    first = cluster_local(contacts, id="id", keys="email", updatable=True)
    denied = bcc_spark.update(first, deny=contacts[["id"]][:1])
    again = cluster_local(contacts, id="id", keys="email", previous=denied)
    assert sorted(again.nodes["id"]) == ["2", "b@x.org"]

    pairs = pd.DataFrame({"user": [1, 2], "item": [2, 1]})
    denied = bcc_spark.update(cluster_local(pairs, updatable=True), deny=pairs[["item"]][:1])
    assert labels(cluster_local(pairs, previous=denied)).keys() == {("left", 2), ("right", 1)}
    with pytest.raises(InputError, match="--left user --right item"):
        cluster_local(pairs, "item", "user", previous=denied)


def modes(folder):
    paths = [Path(folder), *Path(folder).rglob("*")]
    return {(p.is_dir(), stat.S_IMODE(p.stat().st_mode), p.stat().st_gid) for p in paths}


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_a_result_keeps_its_mode_and_group(update, run, engine):
    group = 4242 if os.geteuid() == 0 else os.getgroups()[-1]
    for path in (Path("o"), *Path("o").rglob("*")):
        os.chown(path, -1, group)
        path.chmod(0o750 if path.is_dir() else 0o640)
    private = modes("o")
    update(f"--erase erase-3.csv --engine {engine}")
    run(f"update o next --whole --engine {engine}")
    run(f"cluster base.csv fresh {TABLE_FLAGS} --previous o --engine {engine}")
    assert modes("o") == modes("next") == modes("fresh") == private


def test_work_folders_are_closed_to_readers(run, monkeypatch, spark):
    seen, commit = [], Destination.commit

    def look(destination):
        folders = [Path("o.bcc-work"), *Path("work").iterdir()]
        seen.extend(stat.S_IMODE(folder.stat().st_mode) for folder in folders)
        commit(destination)

    monkeypatch.setattr(Destination, "commit", look)
    run(f"{BASE} --work-dir work")
    with bcc_spark.cluster(Path("log-int.csv").resolve(), work_dir=Path("work").resolve()):
        seen.extend(stat.S_IMODE(folder.stat().st_mode) for folder in Path("work").iterdir())
    assert seen == [0o700] * 3


@pytest.mark.parametrize("name", ["merged/notes.txt", "merged/part-00000.xlsx", "kept/records/a/b"])
def test_a_users_file_inside_a_table_is_not_deleted(update, run, name):
    (file := Path("o", name)).parent.mkdir(exist_ok=True)
    file.write_text("mine")
    assert name.removesuffix("/b") in run(f"{BASE} --overwrite", 2).err
    assert "move that away" in update("--whole", 2).err and file.read_text() == "mine"


def test_an_export_without_rows_ends_no_good_result(update, run):
    for flags in ("o --overwrite", "new --previous o"):
        assert "no rows" in run(f"cluster tonight-header-only.csv {flags} {TABLE_FLAGS}", 2).err
    Path("empty.csv").touch()
    for flags in (TABLE_FLAGS, "--fields all"):
        assert "empty.csv is empty" in run(f"cluster empty.csv o --overwrite {flags}", 2).err
    run("cluster log-int.csv pairs")
    assert "no rows" in run("cluster empty.csv pairs --overwrite", 2).err
    assert len(load_local("o").records) == 5


def test_only_the_new_rows_do_not_replace_their_previous_result(tmp_path):
    cluster_local(TABLE[:50], **ALL, output=(out := tmp_path / "out"))
    with pytest.raises(InputError, match="50 of the 50 nodes .* would lose them"):
        cluster_local(TABLE[50:60], **ALL, previous=out, output=out, overwrite=True)


@pytest.mark.parametrize("way", ["memory", "parquet", "xlsx", "shards"])
def test_the_kept_record_stays_kept(tmp_path, monkeypatch, way):
    if way == "shards":
        monkeypatch.setattr(calls, "Local", InShards)
    stored = (
        {"output": tmp_path / "out", "output_format": way} if way in ("parquet", "xlsx") else {}
    )
    people = TABLE.drop_duplicates("name")[:80]
    first = cluster_local(people, **ALL, threshold=0.5, updatable=True, **stored)
    mistyped = people.assign(id="new" + people["id"], name=people["name"] + "x")
    previous = load_local(stored["output"]) if stored else first
    updated = bcc_spark.update(previous, add=mistyped)
    afresh = cluster_local(pd.concat([people, mistyped]), **ALL, threshold=0.5, previous=previous)
    for result in (updated, afresh):
        old = result.records[~result.records["id"].str.startswith("new")]
        joined = result.merged.query("size > 1")
        assert len(joined) > 40 and not old["canonical_id"].str.startswith("new").any()
