"""Audits and doubts of results above one batch, on real Spark."""

import pandas as pd
import pytest

import bcc_spark
from bcc_spark import evaluate, load_local, questions
from scripts.customers import customers
from scripts.real_data import LabelledSet
from scripts.simulation import is_match

pytestmark = pytest.mark.slow
MADE = customers(100)
SET = LabelledSet(MADE.pairs, MADE.entities, {})


def test_a_stored_result_gets_the_questions_that_it_gets_in_one_process(command, tmp_path):
    MADE.records.to_parquet(source := tmp_path / "table", index=False)
    flags = "--id=id", "--fields=all", "--margins", "--batch-edges", 300
    command("cluster", source, out := tmp_path / "out", *flags)
    said = command("questions", out, file := tmp_path / "audit.csv", "--audit")
    drawn, here = pd.read_csv(file), load_local(out)
    assert "using Spark" in said.err
    assert drawn["pair_key"].tolist() == questions(here, audit=True)["pair_key"].tolist()
    drawn.assign(match=is_match(SET, drawn)).to_csv(file, index=False)
    assert command("evaluate", out, "--labels", file).out.strip() == str(
        evaluate(here, labels=file)
    )
    with bcc_spark.load(out) as there:
        assert there.report(audit=file) == here.report(audit=file)
        doubts = questions(there, count=10)
    assert len(doubts) == 10 and doubts["name_l"].all()


def test_a_result_of_a_frame_reads_an_audit_that_has_grown(spark, db, tmp_path):
    frame, file = spark.createDataFrame(MADE.pairs.astype(object)), tmp_path / "audit.csv"
    options = {"one_table": True, "score": "score", "updatable": True}
    with bcc_spark.cluster(frame, **options, output=f"table:{db}.r") as result:
        drawn = questions(f"table:{db}.r", audit=True)
        for rows in (100, 200):
            drawn.assign(match=is_match(SET, drawn))[:rows].to_csv(file, index=False)
            assert evaluate(result, labels=file).labelled_pairs == rows
    with bcc_spark.cluster(frame, **options) as result:
        assert questions(result, audit=True).equals(drawn)
