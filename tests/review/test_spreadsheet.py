"""``bcc-spark questions``, with a file that a spreadsheet has saved in its own way."""

import csv
import json
import shlex

import openpyxl
import pandas as pd
import pytest

from scripts.customers import customers
from scripts.real_data import LabelledSet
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
    sheet, truth = tmp_path / "answers.csv", LabelledSet(made.pairs, made.entities, {})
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


def test_mangled_ids_without_a_key_are_named(command, made, tmp_path):
    padded = made.pairs.replace({"^c": "000"}, regex=True)
    padded.to_csv(pairs := tmp_path / "pairs.csv", index=False)
    command("questions", pairs, sheet := tmp_path / "answers.csv", *FLAGS)
    rows = pd.read_csv(sheet).drop(columns="pair_key")  # The zeros are lost.
    rows.assign(match="yes").to_csv(sheet, index=False)
    words = "cluster", pairs, (out := tmp_path / "out"), *FLAGS, "--learn", sheet
    assert "import them as text" in command(*words, status=2).err
    command(*words, "--exact-ids")
    assert learned(out)["answers"]["unknown"] == 20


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


@pytest.fixture
def asked(command, tmp_path):
    """A sheet of all six pairs, whose ids a spreadsheet would change, and the input's flags."""
    ids = ["007", "7", "4006381333931", "4006381333932", "=1+1", "é;\n1-2", "1-2"]
    rows = pd.DataFrame({"=l": ids[:-1], "r": ids[1:], "p": [0.9, 0.1] * 3})
    rows.to_csv(pairs := tmp_path / "pairs.csv", index=False, encoding="utf-16-le")
    flags = "--one-table", "--score=p", "--encoding=utf-16-le"
    command("questions", pairs, sheet := tmp_path / "answers.csv", *flags)
    return pairs, sheet, flags


def answered(sheet):
    """Against the scores, so that only a rule gives that result. The last row stays open."""
    rows = pd.read_csv(sheet, dtype=str, encoding="utf-8-sig").sort_values(["p", "r"])
    return rows.assign(match=["yes"] * 3 + ["no", "no", ""])


def as_written(sheet):
    answered(sheet).to_csv(sheet, index=False, encoding="utf-8-sig")


def with_changed_ids(sheet):
    changed = {"007": "7", "4006381333931": "4,00638E+12", "4006381333932": "4,00638E+12"}
    rows = answered(sheet).replace(changed | {"1-2": "01. Feb"})
    rows.to_csv(sheet, index=False, sep=";", encoding="cp1252")


def with_notes_beside_it(sheet):
    lines = answered(sheet).to_csv(index=False, lineterminator="\r\n").split("\r\n")
    sheet.write_text("\n".join([*lines[:2], f"{lines[2]},,ask Kim", *lines[3:]]))


def in_one_column(sheet):
    """As Excel opens and saves it where lists have semicolons. Answers stand in the next cell."""
    said = answered(sheet).set_index("pair_key")["match"]
    with open(sheet, encoding="utf-8-sig", newline="") as file:
        cells = [*csv.reader(file, delimiter=";")]
    with open(sheet, "w", encoding="cp1252", newline="") as file:
        for row in cells:
            typed = [match for key, match in said.items() if key in row[-1]]
            csv.writer(file, delimiter=";").writerow(row + typed)


def as_a_workbook(sheet):
    answered(sheet).replace({"007": 7}).to_excel(sheet.with_suffix(".xlsx"), index=False)
    sheet.with_suffix(".xlsx").replace(sheet)


@pytest.mark.parametrize(
    "save", [as_written, with_changed_ids, with_notes_beside_it, in_one_column, as_a_workbook]
)
def test_what_we_wrote_we_read_under_every_flag(command, asked, tmp_path, save):
    pairs, sheet, flags = asked
    save(sheet)
    command("cluster", pairs, out := tmp_path / "out", *flags, "--learn", sheet)
    assert learned(out)["answers"] == {"yes": 3, "no": 2, "unanswered": 1, "unknown": 0}

    command("cluster", pairs, ruled := tmp_path / "ruled", *flags, "--overrides", sheet)
    command("cluster", pairs, out, *flags, "--updatable", "--overwrite")
    assert "warning" not in command("update", out, out, "--overwrite", "--overrides", sheet).err
    for result in (ruled, out):
        judged = command("evaluate", pairs, result, *flags, "--labels", sheet, "--json")
        scored = json.loads(judged.out)
        assert (scored["f1"], scored["labelled_pairs"]) == (1, 5) and "lacks" not in judged.err
    assert "No pair is left" in command("questions", pairs, sheet, *flags).out


def test_a_row_that_was_copied_with_its_key_is_refused(command, asked, tmp_path):
    pairs, sheet, flags = asked
    pd.concat([rows := answered(sheet), rows[:1].assign(r="007")]).to_csv(sheet, index=False)
    said = command("cluster", pairs, tmp_path / "out", *flags, "--overrides", sheet, status=2).err
    assert "empty its pair_key" in said


def test_a_workbook_of_answers_keeps_what_people_added(command, made, tmp_path):
    made.pairs.replace({"^c": "=0"}, regex=True).to_csv(pairs := tmp_path / "pairs", index=False)
    command("questions", pairs, file := tmp_path / "answers.xlsx", *FLAGS, "--count", 2)
    book = openpyxl.load_workbook(file)
    assert {cell.data_type for cell in book.active[2] if cell.value} == {"s"}
    assert book.active["A2"].value.startswith("=0")
    book.active["D2"], book.active["H2"] = True, "=1+1"
    book.create_sheet("notes")["A1"] = "ask Kim"
    book.active.insert_rows(1)
    book.save(file)
    command("questions", pairs, file, *FLAGS, "--count", 3)
    book = openpyxl.load_workbook(file)
    assert (book.active.max_row, book.active["H3"].value) == (7, "=1+1")
    assert book["notes"]["A1"].value == "ask Kim"
    command("cluster", pairs, out := tmp_path / "out", *FLAGS, "--learn", file)
    assert learned(out)["answers"] == {"yes": 1, "no": 0, "unanswered": 4, "unknown": 0}
