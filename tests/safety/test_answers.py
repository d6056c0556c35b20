"""Answers and audits say what is true of today's records, and the page says what happened."""

import io
import json
import re
import shlex
import zipfile
from itertools import combinations

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, evaluate, load_local, questions, update
from bcc_spark.judge.audit.intervals import StratumAnswers
from bcc_spark.judge.audit.recall import recall_and_f1_intervals
from bcc_spark.review.sheet import Sheet
from scripts.simulation import simulated_answers
from tests.match.sets import ALL, LOG, ONE, TABLE, clusters
from tests.review.test_finish import answer, cluster_of, review

FLAGS = "--id", "id", "--fields", "all"


def state(send):
    return json.loads(send("GET", "/state")[1])


@pytest.fixture
def table(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


def test_an_audit_counts_the_matches_that_were_never_listed():
    """Each entity is two cliques, between which one weak pair is listed."""
    pairs = [
        (100 * entity + 10 * half + a, 100 * entity + 10 * half + b, 0.9)
        for entity in range(40)
        for half in (0, 1)
        for a, b in combinations(range(6), 2)
    ]
    pairs += [(100 * entity, 100 * entity + 10, 0.4) for entity in range(40)]
    result = cluster_local(pd.DataFrame(pairs, columns=[*"lrp"]), score="p", one_table=True)
    drawn = questions(result, audit=True)
    measured = evaluate(result, labels=drawn.assign(match=drawn["l"] // 100 == drawn["r"] // 100))
    assert measured.recall == pytest.approx(30 / 66)
    assert measured.f1_interval[0] < 60 / 96 <= measured.f1_interval[1]
    assert "F1         0.625 (" in str(measured) and "listed" not in str(measured)


@pytest.mark.parametrize("share", [0.01, 0.02, 0.03])
def test_a_few_matches_in_the_low_strata_are_allowed_for(share):
    luck, sizes, rows = np.random.default_rng(0), (200, 800, 3000, 6000), (15, 23, 25, 17)
    shares = (0.3, share, share, share)
    true, covered = 950 / (950 + np.dot(sizes, shares)), 0
    for _ in range(40):
        cut = [
            StratumAnswers(size, n, luck.binomial(n, p)) for size, n, p in zip(sizes, rows, shares)
        ]
        inside = StratumAnswers(1000, 120, luck.binomial(120, 0.95))
        (low, high), _ = recall_and_f1_intervals(inside, dict(enumerate(cut, start=1)), 0, True)
        covered += low <= true <= high
    assert covered >= 36


@pytest.mark.parametrize(
    ("dataset", "column"), [(ONE, "id"), (LOG, "account")], ids=["table", "log"]
)
def test_answers_about_ids_that_now_mean_others_are_refused(dataset, column):
    answers, ids = simulated_answers(dataset), dataset.pairs[column].unique()
    renumbered = dataset.pairs.assign(
        **{column: dataset.pairs[column].map(dict(zip(ids, np.roll(ids, 1))))}
    )
    for use in ("learn", "overrides"):
        with pytest.raises(InputError, match="show other records"):
            cluster_local(renumbered, **dataset.columns, **{use: answers})
    first = cluster_local(renumbered, **dataset.columns, updatable=True)
    with pytest.raises(InputError, match="show other records"):
        update(first, overrides=answers)
    assert not cluster_local(dataset.pairs, **dataset.columns, learn=answers).summary.warnings


def test_one_outdated_answer_is_left_out_and_a_changed_record_is_not():
    answers = simulated_answers(ONE)
    gone, moved = answers.query("match")["id_l"].unique()[:2]
    table = TABLE.set_index("id")
    table.loc[gone] = "Quill Zabrowski", "1 Fen End", "Ely", "020 7946 0000"
    table.loc[moved, ["address", "town"]] = "2 Sluice Drove", "March"
    result = cluster_local(table.reset_index(), **ALL, learn=answers, overrides=answers)
    outdated = (answers[["id_l", "id_r"]] == gone).any(axis=1).sum()
    assert f"{outdated} rows, such as" in result.summary.warnings[0]
    assert result.nodes["cluster_id"].value_counts()[clusters(result)[gone]] == 1


def test_the_printed_command_gives_finishs_result_and_the_review_goes_on(command, table, tmp_path):
    answers, out = tmp_path / "answers.csv", tmp_path / "out"
    answers.write_text("id_l,id_r,match\nc1,c2,yes\nc2,c3,yes\nc1,c3,no\nc4,c5,yes\n")
    arguments = table, answers, *FLAGS, "--output", out, "--updatable"
    with review(*arguments) as (send, printed):
        send("POST", "/finish")
        assert "3 answers contradict" in send("GET", "/result")[1]
        assert "3 answers contradict" in str(state(send)["state"]["warnings"])
    finished = cluster_of(out)
    words = shlex.split(printed[-1])
    command(*words[words.index("cluster") :])
    assert cluster_of(out).equals(finished) and finished["c4"] == finished["c5"]

    with review(*arguments) as (send, _):
        answer(send, "no")
        assert send("POST", "/finish")[0] == 200
    update(load_local(out), deny=TABLE[["id"]][:1], output=out, overwrite=True)
    for more, cause in {(): "--overwrite", ("--overwrite",): "denied ids"}.items():
        said = command("review", *arguments, *more, status=2).err
        assert cause in said and "neighbours" not in said


def test_undo_after_a_restart_clears_the_last_answer(command, table, tmp_path):
    command("questions", table, answers := tmp_path / "answers.csv", *FLAGS, "--count", 3)
    pd.read_csv(answers).assign(match=[None, None, "no"]).to_csv(answers, index=False)
    with review(table, answers, *FLAGS) as (send, _):
        answer(send, "yes")
    with review(table, answers, *FLAGS) as (send, _):
        send("POST", "/answer/undo", state(send)["state"]["last"]["pair"])
    assert pd.read_csv(answers)["match"].fillna("").tolist() == ["", "", "no"]


def test_undo_takes_an_applied_verdict_back(table, tmp_path):
    verdicts, out = tmp_path / "verdicts.csv", tmp_path / "out"
    cluster_local(table, **ALL, updatable=True, output=out)
    verdicts.write_text("id_l,id_r,match\nc1,c2,yes\n")
    for is_undone in (False, True):
        with review(out, verdicts) as (send, _):
            if is_undone:
                reply = send("POST", "/answer/undo", state(send)["state"]["last"]["pair"])[1]
                assert "until Finish" in reply
            assert "error" not in json.loads(send("POST", "/finish")[1])
        assert (cluster_of(out)["c1"] == cluster_of(out)["c2"]) != is_undone


def test_the_page_says_how_many_verdicts_were_applied(table, tmp_path):
    verdicts, out = tmp_path / "verdicts.csv", tmp_path / "out"
    cluster_local(table, **ALL, updatable=True, output=out)
    verdicts.write_text("id_l,id_r,match\nc1,c2,yes\nc2,c3,yes\nc1,c3,no\nc4,c5,yes\n")
    with review(out, verdicts) as (send, printed):
        send("POST", "/finish")
        assert "Only 1 of the 4 verdicts" in state(send)["state"]["note"]
        assert "3 answers contradict" in send("GET", "/result")[1]
    assert "Only 1 of the 4 verdicts" in printed[-1]


def test_an_open_audit_knows_that_its_result_was_replaced(table, tmp_path):
    result = cluster_local(table, **ALL, updatable=True, output=tmp_path / "out")
    with review(result.path, tmp_path / "audit.csv", "--audit") as (send, _):
        answer(send, "yes")
        assert send("POST", "/finish")[0] == 200
        update(result, erase=TABLE[["id"]][:1], output=result.path, overwrite=True)
        for request in (("POST", "/finish"), ("GET", "/state")):
            assert "has been replaced" in send(*request)[1]


def workbook(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_errors_in_cells_join_nothing(tmp_path):
    rows = ["id", "name", "phone"], [1, "#REF!", "#VALUE!"], [2, "#REF!", "#VALUE!"]
    source = workbook(tmp_path / "table.xlsx", *rows)
    for options in ({"fields": "all"}, {"keys": "name,phone"}):
        assert cluster_local(source, id="id", **options).summary.clusters == 2


def test_a_formula_without_a_value_is_refused(tmp_path):
    source = workbook(tmp_path / "table.xlsx", ["id", "name"], [1, "Ann"], [2, "=B2"])
    with pytest.raises(InputError, match="cell B3 .* no saved value"):
        cluster_local(source, **ALL)


def test_an_answer_keeps_saved_values_and_may_go_into_a_merged_cell(tmp_path):
    rows = ["id_l", "id_r", "match", "mine"], ["a", "b", "yes", "=1+1"], ["c", "d", None, '="<"']
    book = openpyxl.load_workbook(path := workbook(tmp_path / "answers.xlsx", *rows))
    book.active.merge_cells("C2:C3")
    book.save(unsaved := io.BytesIO())
    with zipfile.ZipFile(unsaved) as parts, zipfile.ZipFile(path, "w") as as_excel_saves:
        for name in parts.namelist():
            xml = re.sub(rb"(1\+1</f>)<v ?(/>|></v>)", rb"\1<v>2</v>", parts.read(name))
            xml = re.sub(rb'"D3"(.*?</f>)<v ?(/>|></v>)', rb'"D3" t="str"\1<v>&lt;</v>', xml)
            as_excel_saves.writestr(name, xml)
    Sheet(str(path)).set_answer(1, "no")
    values = [*openpyxl.load_workbook(path, data_only=True).active.values]
    assert [row[2:4] for row in values[1:]] == [("yes", 2), ("no", "<")]
    assert openpyxl.load_workbook(path).active["D2"].value == "=1+1"


def test_a_sheet_beyond_the_limit_of_zip_is_written_and_opens(tmp_path, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 20_000)
    monkeypatch.setattr("bcc_spark.io.reading.workbook._MOST_UNPACKED_BYTES", 20_000)
    cluster_local(TABLE, **ALL, output=tmp_path / "out", output_format="xlsx")
    assert len(load_local(tmp_path / "out").records) == len(TABLE)
