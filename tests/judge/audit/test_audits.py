"""From a result to its accuracy, through the functions and the commands."""

import json
import re
import shlex

import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, evaluate, questions
from scripts.benchmark_accuracy import audits, counts
from scripts.customers import customers, purchases
from scripts.real_data import LabelledSet
from scripts.simulation import is_match

OPTIONS = {"one_table": True, "score": "score"}
MADE = customers(300)
SET = LabelledSet(MADE.pairs, MADE.entities, OPTIONS)


@pytest.fixture(scope="module")
def result():
    return cluster_local(MADE.pairs, **OPTIONS, threshold=0.6)


def answered(drawn):
    return drawn.assign(match=is_match(SET, drawn).map({True: "yes", False: "no"}))


@pytest.fixture(scope="module")
def audit(result):
    return answered(questions(result, audit=True))


@pytest.fixture
def out(tmp_path):
    MADE.pairs.to_csv(pairs := tmp_path / "pairs.csv", index=False)
    return cluster_local(pairs, **OPTIONS, threshold=0.6, output=tmp_path / "out").path


def test_the_intervals_cover_the_truth(result):
    figures = audits(SET, result, seeds=40)
    # Of another tool's pairs, recall must also allow for matches that were never listed.
    for name, widest in {"precision": 0.15, "recall": 0.3}.items():
        true, covered, half_width = figures[name]
        assert 0.3 < true < 1 and covered >= 0.9 and half_width < widest


def test_an_audit_of_all_pairs_gives_the_true_figures(caplog):
    result = cluster_local(MADE.pairs.query("score > 0.5"), **OPTIONS, threshold=0.7, missing=0.3)
    figures = evaluate(result, labels=answered(questions(result, audit=True, count=10_000)))
    true_counts = counts(SET, result)
    assert figures.precision_interval == pytest.approx(
        (true_counts.correct / true_counts.claimed,) * 2
    )
    assert (
        figures.recall_interval[0]
        < true_counts.correct / true_counts.true
        <= figures.recall_interval[1]
        == figures.recall
    )
    assert (figures.cost, figures.unanswered_pairs) == (result.summary.cost, 0) and not caplog.text


def test_both_forms_of_evaluate_agree(result, audit):
    for truth in (
        {"labels": audit},
        {"entities": MADE.entities},
        {"labels": audit[["left", "right", "match"]]},
    ):
        assert evaluate(result, **truth) == evaluate(
            MADE.pairs, result, **OPTIONS, threshold=0.6, **truth
        )


def test_more_rows_narrow_the_intervals(result, audit):
    for seed in (0, 1):
        both = pd.concat([audit, answered(questions(result, audit=True, answers=audit, seed=seed))])
        assert both["pair_key"].nunique() == 400
        wide, narrow = (evaluate(result, labels=rows).recall_interval for rows in (audit, both))
        assert narrow[1] - narrow[0] < wide[1] - wide[0]


def test_open_rows_are_counted_and_named(result, audit, caplog):
    some = audit.assign(match=["", None, "unsure", *audit["match"][3:]])
    figures = evaluate(result, labels=some)
    assert (figures.labelled_pairs, figures.unanswered_pairs, figures.unsure_pairs) == (197, 2, 1)
    assert figures.precision_interval == evaluate(result, labels=audit[3:]).precision_interval
    assert all(f"'{row.left}' with '{row.right}'" in caplog.text for row in audit[:3].itertuples())
    nothing = evaluate(result, labels=audit.assign(match=None))
    assert nothing.precision is nothing.recall_interval is None and "not measured" in str(nothing)


def test_rows_that_people_add_or_repeat_do_not_count(result, audit, caplog):
    added = pd.DataFrame({"left": ["c1"], "right": ["c2"], "match": ["no"]})
    edited = pd.concat([audit.assign(match=None), audit, added, audit[:9]])
    assert evaluate(result, labels=edited) == evaluate(result, labels=audit)
    assert "not drawn at random" in caplog.text
    with pytest.raises(InputError, match="both yes and no"):
        evaluate(result, labels=pd.concat([audit.assign(match="no"), audit]))
    with pytest.raises(InputError, match="yse"):
        evaluate(result, labels=audit.replace({"yes": "yse"}))


def test_an_audit_is_refused_where_it_would_not_be_weighed(result, audit):
    with pytest.raises(InputError, match="seem to be an audit"):
        evaluate(result, labels=audit.drop(columns="audit_key"))
    with pytest.raises(InputError, match="seem to be an audit"):
        bcc_spark.tune(MADE.pairs[:200], **OPTIONS, labels=audit)


def test_an_audit_of_another_result_is_refused(result, audit):
    other = cluster_local(MADE.pairs, **OPTIONS, threshold=0.61)
    for call in (
        lambda: evaluate(other, labels=audit),
        lambda: evaluate(MADE.pairs, other, **OPTIONS, labels=audit),
        lambda: questions(other, audit=True, answers=audit),
        lambda: other.report(audit=audit),
    ):
        with pytest.raises(InputError, match="another result"):
            call()


@pytest.mark.parametrize("name", ["audit.csv", "audit.xlsx"])
def test_through_a_spreadsheet_to_the_report(command, out, audit, tmp_path, name):
    read = pd.read_csv if name.endswith("csv") else pd.read_excel
    command("questions", out, file := tmp_path / name, "--audit", "--count", 150)
    printed = command("questions", out, file, "--audit", "--count", 50).out
    rows = answered(read(file))
    assert rows["weight"].sum() == pytest.approx(audit["weight"].sum(), abs=0.1)
    rows = rows.assign(left="1E+15", weight=rows["weight"].astype(str).str.replace(".", ","))
    rows.to_csv(file, sep=";", index=False) if name.endswith("csv") else rows.to_excel(
        file, index=False
    )

    said = command(*shlex.split(printed.splitlines()[-1])[1:])
    (precision,) = re.findall(r"Precision +(0\.\d+ \(0\.\d+ to [\d.]+\))", said.out)
    assert re.search(r"F1 +0\.\d+ \(", said.out) and not said.err
    data = json.loads(command("evaluate", out, "--labels", file, "--json").out)
    assert data["recall_interval"][0] < data["recall"] <= data["recall_interval"][1]
    command("report", out, page := tmp_path / "report.html", "--audit", file)
    assert precision in page.read_text()


def test_what_is_no_result_or_no_audit_is_refused(command, out, tmp_path):
    pairs, audit, verdicts = (tmp_path / f"{name}.csv" for name in ("pairs", "audit", "verdicts"))
    command("questions", out, audit, "--audit")
    command("questions", out, verdicts)
    before = audit.read_bytes(), verdicts.read_bytes()
    for words, cause in [
        (("questions", pairs, audit, "--one-table", "--score=score", "--audit"), "cluster first"),
        (("questions", out, audit), "say --audit"),
        (("questions", out, verdicts, "--audit"), "no audit"),
        (("review", out, audit, "--audit", "--output", tmp_path / "next"), "leave out --output"),
        (("review", out, verdicts, "--output", tmp_path / "next"), "--updatable"),
        (("report", out, tmp_path / "page.html", "--audit", verdicts), "no audit"),
        (("evaluate", pairs, "--labels", audit), "is no result"),
    ]:
        assert cause in command(*words, status=2).err
    assert before == (audit.read_bytes(), verdicts.read_bytes())


def test_a_result_has_its_own_options_and_may_be_told_of_its_input(command, out, tmp_path):
    assert not command("evaluate", out, "--one-table", "--score=score").err
    assert "leave out --threshold" in command("evaluate", out, "--threshold=0.9", status=2).err
    (tmp_path / "pairs.csv").rename(moved := tmp_path / "moved.csv")
    words = "questions", out, (file := tmp_path / "audit.csv"), "--audit"
    assert "--input" in command(*words, status=2).err
    MADE.records.to_csv(records := tmp_path / "records.csv", index=False)
    printed = command(*words, "--input", moved, "--records", records).out
    assert pd.read_csv(file)["name_l"].notna().all()
    assert "200 unanswered" in command(*shlex.split(printed.splitlines()[-1])[1:]).out


@pytest.mark.parametrize("format", ["parquet", "csv", "xlsx"])
def test_matched_records_and_logs_are_asked_with_their_fields(tmp_path, format):
    table, log = customers(40).records, purchases()[0]
    tables = {
        "name_l": (table, {"id": "id", "fields": "all"}),
        "phone_r": (table[::2], {"id": "id", "fields": "all", "against": table[1::2]}),
        "shared product_l": (log, {"id": "account", "links": "product"}),
    }
    for column, (given, options) in tables.items():
        made = cluster_local(given, **options, output=tmp_path / column, output_format=format)
        for audit in (False, True):
            asked = questions(made.path, audit=audit)
            assert asked[column].any() and asked.equals(questions(made, audit=audit))
        assert evaluate(made.path, labels=asked.assign(match=True)).precision == 1


def test_results_without_pairs_inside_or_without_cut_ones():
    pairs = pd.DataFrame({"l": ["a", "b"], "r": ["x", "y"], "p": [0.9, 0.8]})
    for threshold, wanted in {0.5: (1, 1), 0.95: (None, 0)}.items():
        result = cluster_local(pairs, score="p", threshold=threshold)
        figures = evaluate(result, labels=questions(result, audit=True).assign(match=True))
        assert (figures.precision, figures.recall) == wanted
    empty = cluster_local(pairs[:0], score="p")
    assert questions(empty, audit=True).empty and questions(empty).empty


def test_ids_in_a_column_called_weight_stay(command, tmp_path):
    MADE.pairs[:300].rename(columns={"left": "weight"}).to_csv(pairs := tmp_path / "p", index=False)
    flags = "--left=weight", "--right=right", "--score=score", "--one-table"
    command("cluster", pairs, out := tmp_path / "out", *flags)
    command("questions", out, file := tmp_path / "audit.csv", "--audit")
    assert {*pd.read_csv(file)["weight"]} <= {*MADE.pairs["left"]}
