"""What the command writes, replaces, resumes and leaves alone."""

import csv
import io
import json
import os
import subprocess

import pandas as pd
import pyarrow as pa
import pytest

from bcc_spark import cluster_local, load_local
from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.engines.local.engine import Local
from bcc_spark.engines.spark.session import configured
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


@pytest.mark.parametrize("kind", ["parquet", pytest.param("csv", marks=pytest.mark.core), "json"])
@pytest.mark.parametrize(
    "batch",
    [[], pytest.param(["--batch-edges", 11], marks=pytest.mark.slow)],
    ids=["driver", "executors"],
)
def test_awkward_ids_come_back_from_every_format(command, tmp_path, kind, batch):
    pairs, old, new = tmp_path / "pairs", tmp_path / "old", tmp_path / "new"
    pd.DataFrame({"a.b": AWKWARD, "r": range(len(AWKWARD))}).to_parquet(pairs)
    first = command("cluster", pairs, old, "--output-format", kind, *batch)
    assert "\x1b" not in first.out + first.err
    if kind == "csv":
        assert "3 ids that a spreadsheet" in first.err
        with io.StringIO(
            b"".join(p.read_bytes() for p in old.glob("left/*.csv")).decode(), newline=""
        ) as file:
            assert {row[0] for row in csv.reader(file)} == {
                "a.b",
                "'=1+1",
                "''=x",
                "-5",
                "'@a",
                *AWKWARD[4:],
            }
    command("cluster", pairs, new, "--previous", old, "--seed", 9, *batch)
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
    before, real = contents(result), Local.write

    def lossy(engine, table, *rest):
        rows = table.load()
        real(engine, ArrowTable(pa.concat_tables([rows[1:], rows[-1:]])), *rest)

    monkeypatch.setattr(Local, "write", lossy)
    assert "exactly once" in command("cluster", SOUTHERN_WOMEN, result, "--overwrite", status=1).err
    assert contents(result) == before


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting needs root")
def test_an_output_that_is_a_mount_point(command, tmp_path):
    (out := tmp_path / "out dir").mkdir(), (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "--bind", disk, out]).returncode:
        pytest.skip("this machine allows no mounts")
    try:
        command("cluster", SOUTHERN_WOMEN, out)
        command("cluster", SOUTHERN_WOMEN, out, "--overwrite", "--previous", out, "--seed", 1)
    finally:
        subprocess.run(["umount", out], check=True)
    assert stored(disk).summary["options"]["seed"] == 1
    assert (disk / "_SUCCESS").exists() and not list(tmp_path.rglob("*.bcc-work"))


def test_hadoops_raw_local_file_system(spark, command, tmp_path):
    raw = {"fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem"}
    with configured(spark, raw | {"fs.file.impl.disable.cache": True}):
        command("cluster", SOUTHERN_WOMEN, tmp_path / "out", "--engine", "spark")
    assert stored(tmp_path / "out").summary["edges"] == 89


def test_a_name_or_a_field_that_a_spreadsheet_would_run_is_escaped_too(on_each_engine, tmp_path):
    pairs, records, out = (tmp_path / name for name in ("pairs", "records", "out"))
    pairs.write_text("=1+1,item\nann,tea\n")
    records.write_text("=1+1,@phone\nann,+1 312 555 0100\n")
    flags = "--left", "=1+1", "--left-records", records, "--output-format", "csv"
    assert "1 ids and 3 fields that" in on_each_engine("cluster", pairs, out, *flags).err
    (part,) = (out / "left_records").glob("*.csv")
    assert part.read_text().startswith('"\'=1+1","\'@phone"')
    loaded = load_local(out).left_records
    assert loaded.iloc[0, :2].to_dict() == {"=1+1": "ann", "@phone": "+1 312 555 0100"}
    assert cluster_local(pairs, "=1+1", previous=out, seed=1).summary.moved_nodes == 0


def test_a_notebook_shows_the_summary_and_keeps_text_as_text():
    pairs = pd.DataFrame({"<b>user": ["a", "b", None], "item": ["x", "x", "y"]})
    result = cluster_local(pairs, on_bad_rows="skip")
    page = result._repr_html_()
    assert "<table" in page and "lusters" in page
    assert "&lt;b&gt;user" in page and "<b>user" not in page
