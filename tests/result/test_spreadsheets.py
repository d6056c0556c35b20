"""A result as CSV or xlsx, for people who open it in a spreadsheet."""

import codecs
import datetime

import openpyxl
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load_local, update
from bcc_spark.io.writing import parts
from bcc_spark.result import write
from tests.support import labels

TEXTS = [
    "Zoë",
    "007",
    "+15550100",
    "=1+1",
    " a ",
    "<r>&amp;</r>",
    "l\r\nb\x1b",
    "_x000D_",
    "1e5",
    "TRUE",
]
TABLE = pd.DataFrame({"id": TEXTS, "mail": TEXTS, "n": range(10), "long": 10**17 + 1, "share": 0.1})
KEYS = {"id": "id", "keys": "mail", "merge": "first"}


def test_a_workbook_keeps_every_value_and_takes_updates(tmp_path):
    stored = {"output": tmp_path / "out", "overwrite": True}
    table = TABLE.assign(day=datetime.date(2024, 2, 3), empty=None)
    made = cluster_local(table, **KEYS, **stored, output_format="xlsx", updatable=True)
    (file,) = (tmp_path / "out" / "merged").iterdir()
    header, *rows = openpyxl.load_workbook(file).active.rows
    assert [cell.value for cell in header] == [*table, "cluster_id", "size"]
    assert {"".join(cell.data_type for cell in row) for row in rows} == {"ssnsnsnsn"}

    loaded = load_local(tmp_path / "out")
    assert labels(loaded) == labels(made) and loaded.records["keep"].all()
    back = loaded.merged.sort_values("n")[[*TABLE]]
    assert back.to_numpy().tolist() == TABLE.astype(str).to_numpy().tolist()
    assert update(loaded, add=table[:1].assign(id="new"), **stored).summary.clusters == 10
    assert cluster_local(table, **KEYS, previous=tmp_path / "out", seed=1).summary.moved_nodes == 0


def test_what_a_sheet_cannot_hold_is_refused(tmp_path, monkeypatch):
    stored = {"output": tmp_path / "out", "output_format": "xlsx"}
    with pytest.raises(InputError, match="'note' has a value of 40,000 characters"):
        cluster_local(TABLE.assign(note="x" * 40_000), **KEYS, **stored)
    monkeypatch.setattr(write, "SHEET_ROWS", 9)
    with pytest.raises(InputError, match="10 rows of records are too many for xlsx"):
        cluster_local(TABLE, **KEYS, **stored)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "flags",
    [
        ["--output-format=csv"],
        ["--output-format=csv", "--exact-csv"],
        pytest.param(["--output-format=csv", "--batch-edges", 9], marks=pytest.mark.slow),
        pytest.param(["--output-format=xlsx", "--batch-edges", 9], marks=pytest.mark.slow),
    ],
)
def test_a_small_table_is_one_file(command, tmp_path, monkeypatch, flags):
    monkeypatch.setattr(parts, "_ROWS_PER_FILE", 3)
    TABLE.to_parquet(source := tmp_path / "in")
    named = (f"--{name}={value}" for name, value in KEYS.items())
    command("cluster", source, out := tmp_path / "out", *named, *flags)
    tables = [entry for entry in out.iterdir() if entry.is_dir() and entry.name != "kept"]
    assert [len([*table.glob("part*")]) for table in tables] == [1] * 4
    (file,) = (out / "merged").glob("part*")
    needs_mark = "--output-format=csv" in flags and "--exact-csv" not in flags
    assert file.read_bytes().startswith(codecs.BOM_UTF8) == needs_mark
    assert sorted(load_local(out).merged["id"]) == sorted(TEXTS)
