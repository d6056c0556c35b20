"""The answers file, opened and saved by a real spreadsheet."""

import json
import shutil

import pandas as pd
import pytest

from bcc_spark import cluster_local
from bcc_spark.review.sheet import Sheet
from scripts.customers import customers
from scripts.real_data import LabelledSet
from scripts.simulation import is_match
from tests.integration.tools import need, run

pytestmark = pytest.mark.slow
FLAGS = "--one-table", "--score=score"
IDS = {"18 digits": lambda n: str(400638133393100000 + n), "zeros": lambda n: f"{n:06}"}
#: The separator's code, the quote's, UTF-8, and from the first line on. Numbers are recognised,
#: also in quotes, as Excel does it.
CSV = "Text - txt - csv (StarCalc):{},34,76,1,,0,false,true"


@pytest.fixture(scope="module")
def convert(tmp_path_factory):
    program = need(shutil.which("soffice"), "LibreOffice")
    profile = tmp_path_factory.mktemp("office")

    def opened_and_saved(file, suffix, separator):
        form, saved = CSV.format(ord(separator)), file.parent / "saved"
        reading = [f"--infilter={form}"] if file.suffix == ".csv" else []
        writing = "--convert-to", f"csv:{form}" if suffix == "csv" else suffix, "--outdir", saved
        run(
            program,
            f"-env:UserInstallation={profile.as_uri()}",
            "--headless",
            *reading,
            *writing,
            file,
        )
        return saved / f"{file.stem}.{suffix}"

    return opened_and_saved


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize(
    ("ours", "theirs", "separator"),
    [
        ("csv", "csv", ","),
        ("csv", "xlsx", ","),
        ("xlsx", "xlsx", ","),
        ("xlsx", "csv", ";"),
        ("csv", "csv", ";"),
    ],
)
def test_a_round_trip(command, convert, tmp_path, ids, ours, theirs, separator):
    made = customers(60)
    new = {id: IDS[ids](int(id[1:])) for id in made.entities["id"]}
    dataset = LabelledSet(made.pairs.replace(new), made.entities.replace(new), {})
    dataset.pairs.to_csv(pairs := tmp_path / "pairs.csv", index=False)
    made.records.replace(new).assign(note='=é; "x"').to_parquet(records := tmp_path / "records")
    ask = *FLAGS, "--records", records, "--count", 50
    command("questions", pairs, file := tmp_path / f"answers.{ours}", *ask)
    sheet = Sheet(str(file))
    said = is_match(dataset, sheet.frame())
    for number, match in said.items():
        sheet.set_answer(number, "yes" if match else "no")

    saved = convert(file, theirs, separator)
    are_changed = Sheet(str(saved)).rows[0]["left"] != sheet.rows[0]["left"]
    assert are_changed == ((ours, separator) == ("csv", ","))
    for path, given in {"expected": file, "out": saved}.items():
        assert not command("cluster", pairs, tmp_path / path, *FLAGS, "--learn", given).err
    expected, learned = (
        json.loads((tmp_path / path / "summary.json").read_text())["learned"]
        for path in ("expected", "out")
    )
    assert learned == expected and learned["answers"]["yes"] == said.sum()
    assert not command("cluster", pairs, tmp_path / "ruled", *FLAGS, "--overrides", saved).err
    scored = command("evaluate", pairs, tmp_path / "ruled", *FLAGS, "--labels", saved, "--json")
    assert json.loads(scored.out)["f1"] == 1

    command("questions", pairs, saved, *ask)
    rows = Sheet(str(saved)).frame()
    assert rows["pair_key"].nunique() == len(rows) == 100
    assert rows["note_l"].str.startswith("=é; ").all()


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_the_clean_table_opens(convert, tmp_path, form):
    """Only a workbook can keep the zeros and the plus of what looks like a number."""
    texts = ["Zoë Ørsted", "=1+1", "+1-312-555-0100", "<b>&", "007", "+15550100", "1" * 18]
    table = pd.DataFrame({"id": range(len(texts)), "key": range(len(texts)), "text": texts})
    cluster_local(
        table, id="id", keys="key", merge="first", output=tmp_path / "o", output_format=form
    )
    (file,) = (tmp_path / "o" / "merged").glob("part*")
    shown = pd.read_csv(convert(file, "csv", ","), dtype=str).sort_values("id")["text"].tolist()
    escaped = [texts[0], f"'{texts[1]}", f"'{texts[2]}", texts[3]]
    assert shown == texts if form == "xlsx" else shown[:4] == escaped
