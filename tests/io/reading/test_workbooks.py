import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load_local, update
from bcc_spark.io.reading import workbook
from tests.support import SOUTHERN_WOMEN, labels, stored


@pytest.fixture
def xlsx(tmp_path):
    def write(name, *rows, change=lambda sheet: None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        change(book.active)
        book.create_sheet("other").append(["not", "read"])
        book.save(tmp_path / name)
        return tmp_path / name

    return write


@pytest.mark.parametrize("flags", [(), ("--engine", "spark", "--batch-edges", 40)])
def test_it_gives_the_rows_of_its_csv(command, tmp_path, flags):
    pd.read_csv(SOUTHERN_WOMEN).to_excel(source := tmp_path / "pairs.xlsx", index=False)
    command("cluster", source, out := tmp_path / "out", "--effort", "pivot", *flags)
    assert labels(stored(out)) == labels(cluster_local(SOUTHERN_WOMEN, effort="pivot"))
    assert stored(out).summary["input"]["format"] == "xlsx" and not stored(out).summary["warnings"]
    assert not load_local(out)._with_pairs.warnings


def test_cells_are_read_as_people_see_them(xlsx):
    day, moment = datetime.date(2026, 1, 2), datetime.datetime(2026, 1, 2, 3, 4)
    values = [5551234567.0, 1234, "007", 0.1, True, day, moment, 'a,"b"\nc', None]
    rows = ([number, "k", value] for number, value in enumerate(values))

    def as_postcode(sheet):
        sheet["C5"].number_format = "00000"

    source = xlsx("named.csv", ["Export"], [], ["id", "key", "value"], *rows, change=as_postcode)
    result = cluster_local(source, id="id", keys="key")
    assert result.records.sort_values("id")["value"].tolist() == [
        *("5551234567", "01234", "007", "0.1", "TRUE", "2026-01-02", "2026-01-02 03:04:00"),
        *('a,"b"\nc', ""),
    ]
    assert "line breaks" not in " ".join(result.summary.warnings)


def test_every_input_of_a_run_and_of_an_update(xlsx):
    first = cluster_local(
        xlsx("pairs.xlsx", [1, 2, 0.9], [2, 3, 0.9], [4, 5, 0.9]),
        score="3",
        one_table=True,
        records=xlsx("records.xlsx", ["id", "name"], [1, "Ann"], [4, "Bo"]),
        overrides=xlsx("rules.xlsx", ["left", "right", "match"], [1, 2, False]),
        updatable=True,
    )
    result = update(first, erase=xlsx("erase.xlsx", [4], [5]), add=xlsx("add.xlsx", [3, 6, 0.9]))
    assert sorted(result.nodes["id"]) == [*"1236"] and result.records["name"].tolist() == ["Ann"]
    assert labels(result)["node", "1"] != labels(result)["node", "2"]
    assert not result.summary.warnings


def test_ids_that_the_spreadsheet_has_rounded_are_refused(xlsx):
    source = xlsx("pairs.xlsx", ["user", "item"], [123456789012345678.0, "tea"])
    with pytest.raises(InputError, match="15 digits"):
        cluster_local(source)


def test_faults_are_named(xlsx, tmp_path, monkeypatch):
    source = xlsx("pairs.xlsx", ["user", "item"], ["ann", "tea"], ["bob", "=A1"])
    with pytest.raises(InputError, match="cell B3 .* no saved value"):
        cluster_local(source)
    (cut := tmp_path / "cut.xlsx").write_bytes(source.read_bytes()[:-500])
    with zipfile.ZipFile(other := tmp_path / "letter.docx", "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
    for file in (cut, other):
        with pytest.raises(InputError, match="no whole Excel workbook"):
            cluster_local(file)
    monkeypatch.setattr(workbook, "_MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        cluster_local(source)
