"""Tables and logs through the commands, from a file to a result and back."""

import json
import shlex

import pandas as pd

from bcc_spark import load_local
from tests.support import ROOT

TABLE, ENTITIES = (ROOT / "examples" / f"customers.{kind}.csv" for kind in ("records", "entities"))


def test_from_a_workbook_of_answers_to_a_judged_result(command, tmp_path):
    flags, answers = ("--id", "id", "--fields", "name,address,phone"), tmp_path / "answers.xlsx"
    entity = pd.read_csv(ENTITIES, index_col="id")["entity"]
    for _ in range(2):
        last = command("questions", TABLE, answers, *flags).out.splitlines()[-1]
        rows = pd.read_excel(answers)
        rows["match"] = rows["id_l"].map(entity) == rows["id_r"].map(entity)
        rows.to_excel(answers, index=False)
    words, out = shlex.split(last), tmp_path / "out"
    done = command(*(out if word == "OUTPUT" else word for word in words[words.index("cluster") :]))
    assert "warning" not in done.err and "no answers" not in done.out
    judged = command(
        "evaluate", TABLE, out, *flags, "--learn", out, "--entities", ENTITIES, "--json"
    )
    figures = json.loads(judged.out)
    assert figures["f1"] > 0.9 and figures["cost"] == load_local(out).summary.cost


def test_two_files_whose_columns_have_other_names(command, csv, tmp_path):
    rows = pd.read_csv(TABLE)[:80]
    rows.to_csv(ours := tmp_path / "ours.csv", index=False)
    theirs = rows[::2].set_axis(["key", "title", "ADDRESS", "Town", "tel"], axis=1)
    theirs.to_json(other := tmp_path / "theirs.json", orient="records", lines=True)
    (config := tmp_path / "job.toml").write_text(
        'id = "id,key"\nfields = ["name=title", "address", "phone=tel"]\nunique = "both"\n'
    )
    command("cluster", ours, out := tmp_path / "out", "--against", other, "--config", config)
    result = load_local(out)
    linked = result.left_records.merge(result.right_records, on="cluster_id")
    assert len(linked) >= 38 and (linked["name"] == linked["title"]).all()
    assert "for: " in command("explain", out, linked["key"][0], "--side", "right").out
