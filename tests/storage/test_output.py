"""What the command writes, replaces, resumes and leaves alone."""

import csv
import json
import shutil

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local
from bcc_spark.spark.checkpoint import Checkpoint
from bcc_spark.spark.hadoop import HadoopPath
from bcc_spark.storage import lease, write
from bcc_spark.storage.commit import Destination
from scripts.families import planted
from tests.support import SOUTHERN_WOMEN, labels, stored

AWKWARD = [
    "=1+1",
    "'=x",
    "-5",
    "@a",
    " a ",
    'q"\\',
    "l\r\nb",
    "\x1b[2J",
    "#1",
    "007",
    "null",
    "a,b",
]


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def fail(*_):
    raise OSError("disk full")


@pytest.mark.parametrize("kind", ["parquet", pytest.param("csv", marks=pytest.mark.core), "json"])
def test_awkward_ids_come_back_from_every_format(command, tmp_path, kind):
    pairs, old, new = tmp_path / "pairs", tmp_path / "old", tmp_path / "new"
    pd.DataFrame({"a.b": AWKWARD, "r": range(len(AWKWARD))}).to_parquet(pairs)
    first = command("cluster", pairs, old, "--output-format", kind)
    assert "\x1b" not in first.out + first.err
    if kind == "csv":
        assert "3 ids that a spreadsheet" in first.err
        with next((old / "left").glob("*.csv")).open(newline="") as file:
            assert {row[0] for row in csv.reader(file)} == {
                "a.b",
                "'=1+1",
                "''=x",
                "-5",
                "'@a",
                *AWKWARD[4:],
            }
    command("cluster", pairs, new, "--previous", old, "--seed", 9)
    result = stored(new)
    assert labels(result) == labels(cluster_local(pd.read_parquet(pairs)))
    assert (len(result.changes), result.summary["moved_nodes"]) == (0, 0)
    assert {path.name for path in tmp_path.iterdir()} == {"pairs", "old", "new"}


def test_exact_csv_and_skipped_rows(command, tmp_path):
    (tmp_path / "in").write_text("user,item\n=1,x\nragged\n")
    flags = "--output-format", "csv", "--exact-csv", "--on-bad-rows", "skip"
    command("cluster", tmp_path / "in", out := tmp_path / "out", *flags)
    assert pd.read_csv(next((out / "left").glob("*.csv")))["user"].tolist() == ["=1"]
    assert pd.read_csv(next((out / "bad_rows").glob("*.csv")))["row"].tolist() == ["ragged"]
    assert json.loads((out / "summary.json").read_text())["bad_rows"] == 1


@pytest.fixture
def result(command, tmp_path):
    command("cluster", SOUTHERN_WOMEN, tmp_path / "out")
    return tmp_path / "out"


def test_only_our_own_results_are_replaced(command, result, tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "summary.json").write_text("{}")
    (tmp_path / "link").symlink_to(result)
    (result / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for arguments, message in [
        ((SOUTHERN_WOMEN, result), "exists"),
        ((SOUTHERN_WOMEN, tmp_path / "other", "--overwrite"), "not a result of bcc-spark"),
        ((SOUTHERN_WOMEN, result / "notes.txt", "--overwrite"), "not a result of bcc-spark"),
        ((SOUTHERN_WOMEN, result, "--overwrite"), "also holds 'notes.txt'"),
        ((tmp_path / "link" / "left", result, "--overwrite"), "holds the input"),
        ((result / "left", result / "left" / "x"), "inside the input"),
        ((SOUTHERN_WOMEN, tmp_path / "x", "--work-dir", result / "notes.txt"), "work folder"),
        ((SOUTHERN_WOMEN, tmp_path / "x", "--previous", tmp_path / "other"), "no finished result"),
    ]:
        assert message in command("cluster", *arguments, status=2).err
    assert contents(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == 3
    (result / "notes.txt").unlink()
    command("cluster", SOUTHERN_WOMEN, result, "--overwrite", "--previous", result, "--seed", 1)
    assert stored(result).summary["options"]["seed"] == 1


def test_a_result_that_lacks_a_node_is_not_committed(command, result, monkeypatch):
    before, real = contents(result), write._write

    def lossy(store, table, target, *rest):
        real(store, table, target, *rest)
        part = next(iter(target.files())).path.local
        pd.read_parquet(part)[1:].to_parquet(part, index=False)

    monkeypatch.setattr(write, "_write", lossy)
    assert "exactly once" in command("cluster", SOUTHERN_WOMEN, result, "--overwrite", status=1).err
    assert contents(result) == before


def test_a_commit_cut_short_at_any_step_is_undone(spark, result, tmp_path, monkeypatch):
    before, steps = contents(result), []

    def watched(real):
        def step(*arguments):
            real(*arguments)
            shutil.copytree(tmp_path, copy := tmp_path.with_name(f"{tmp_path.name}-{len(steps)}"))
            steps.append(copy)

        return step

    destination = Destination(spark, str(result), None)
    with destination.claimed(overwrite=True), monkeypatch.context() as patch:
        (destination.draft / "summary.json").write("new")
        for name in ("rename", "delete"):
            patch.setattr(HadoopPath, name, watched(getattr(HadoopPath, name)))
        destination.commit()
    assert len(steps) == 3
    for copy in steps:
        assert not (copy / "out" / "_SUCCESS").exists()
        shutil.rmtree(copy / "out.bcc-work" / "lease")
        with Destination(spark, str(copy / "out"), None).claimed(overwrite=True):
            assert contents(copy / "out") == before


def test_one_run_at_a_time(spark, tmp_path, monkeypatch):
    first, second, third = (Destination(spark, str(tmp_path / "out"), None) for _ in range(3))
    with first.claimed(overwrite=False) as store:
        with pytest.raises(InputError, match="another run"), second.claimed(overwrite=False):
            pass
        assert (store.root / "probe").exists()
        monkeypatch.setattr(lease, "PATIENCE_SECONDS", 0)
        with third.claimed(overwrite=False), pytest.raises(OSError, match="took over"):
            first.commit()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_resuming(command, tmp_path, monkeypatch):
    pairs, work, saved = planted(300), tmp_path / "work", tmp_path / "saved"
    pairs.to_parquet(source := tmp_path / "pairs")
    arguments = "cluster", source, tmp_path / "out", "--overwrite", "--work-dir", work
    arguments += "--effort", "pivot", "--batch-edges", 200
    real = Checkpoint.record
    with monkeypatch.context() as patch:
        patch.setattr(
            Checkpoint, "record", lambda j, s: (fail if "labels" in s.name else real)(j, s)
        )
        command(*arguments, status=1)
    shutil.copytree(work, saved)

    def again(notice, seed=0):
        assert notice in command(*arguments, "--seed", seed).err
        assert labels(stored(tmp_path / "out")) == labels(
            cluster_local(pairs, effort="pivot", seed=seed)
        )
        assert not list(work.iterdir())
        shutil.copytree(saved, work, dirs_exist_ok=True)

    again("resumed after")
    again("options changed", seed=1)
    victim = max(work.glob("*/key_pairs*/*.parquet"), key=lambda path: path.stat().st_size)
    data = victim.read_bytes()
    victim.write_bytes(data[:200] + bytes([data[200] ^ 1]) + data[201:])
    shutil.copystat(saved / victim.relative_to(work), victim)
    again("damaged")
