"""``bcc-spark questions``, with a file that a spreadsheet has saved in its own way."""

import json
import shlex

import pandas as pd
import pytest

from scripts.customers import customers
from scripts.real_data import Dedupe
from scripts.simulation import is_match

FLAGS = "--one-table", "--score", "score"


@pytest.fixture(scope="module")
def made():
    return customers(60)


def learned(folder):
    return json.loads((folder / "summary.json").read_text())["learned"]


def test_rounds_through_excel(command, made, tmp_path):
    made.pairs.to_csv(pairs := tmp_path / "pairs.csv", index=False)
    made.records.assign(town="=1+1").to_csv(records := tmp_path / "records.csv", index=False)
    sheet, truth = tmp_path / "answers.csv", Dedupe(made.pairs, made.entities, {})
    for yes, no in [("TRUE", "FALSE"), ("x", "no"), ("Yes", "0")]:
        printed = command("questions", pairs, sheet, *FLAGS, "--records", records).out
        rows = pd.read_csv(sheet, dtype=str, encoding="utf-8-sig")
        assert set(rows["town_l"]) == {"'=1+1"} and rows["match"].isna().sum() == 20
        rows["match"] = rows["match"].fillna(is_match(truth, rows).map({True: yes, False: no}))
        rows["score"], rows["remark"] = rows["score"].str.replace(".", ","), "café"
        text = rows.to_csv(sep=";", index=False, lineterminator="\r\n")
        sheet.write_bytes((text + (";" * (rows.shape[1] - 1) + "\r\n") * 3).encode("utf-8-sig"))
    assert len(rows.drop_duplicates(["left", "right"])) == 60

    words = shlex.split(printed.splitlines()[-1].replace("OUTPUT", str(out := tmp_path / "out")))
    assert "warning" not in command(*words[1:]).err
    yes = int(is_match(truth, rows).sum())
    assert learned(out)["answers"] == {"yes": yes, "no": 60 - yes, "unanswered": 0, "unknown": 0}


def test_mangled_ids_are_named(command, made, tmp_path):
    padded = made.pairs.replace({"^c": "000"}, regex=True)
    padded.to_csv(pairs := tmp_path / "pairs.csv", index=False)
    command("questions", pairs, sheet := tmp_path / "answers.csv", *FLAGS)
    pd.read_csv(sheet).assign(match="yes").to_csv(sheet, index=False)  # The zeros are lost.
    said = command("cluster", pairs, out := tmp_path / "out", *FLAGS, "--learn", sheet).err
    assert "import them as text" in said and learned(out)["answers"]["unknown"] == 20


def test_ids_like_formulas_come_back(command, made, tmp_path):
    made.pairs.replace({"^c": "=c"}, regex=True).to_csv(pairs := tmp_path / "pairs", index=False)
    command("questions", pairs, sheet := tmp_path / "answers.csv", *FLAGS, "--count", 5)
    rows = pd.read_csv(sheet).assign(match=["yes", "no", "unsure", "", "no"])
    assert rows["left"].str.startswith("'=").all()
    rows.to_csv(sheet, index=False)
    command("cluster", pairs, out := tmp_path / "out", *FLAGS, "--learn", sheet)
    assert learned(out)["answers"] == {"yes": 1, "no": 2, "unanswered": 2, "unknown": 0}


def test_a_file_that_holds_no_answers_is_left_alone(command, made, tmp_path):
    made.pairs.to_csv(pairs := tmp_path / "pairs.csv", index=False)
    before = pairs.read_bytes()
    assert "match" in command("questions", pairs, pairs, *FLAGS, status=2).err
    assert pairs.read_bytes() == before
