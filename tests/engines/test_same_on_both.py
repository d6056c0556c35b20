"""Both engines give the same rows, files and messages."""

import csv
import io
import json
import random
import re

import pytest

from bcc_spark.engines.spark.reading.source import SparkSource
from bcc_spark.engines.spark.tables import SparkTable
from bcc_spark.io.reading.delimited.files import TextFiles
from tests.model import random_problem


def saved_as(pairs, path, rng):
    """In any format, and as text in the ways that spreadsheets and Windows save it."""
    kind = rng.choice(["csv"] * 4 + ["parquet", "orc", "json"])
    if kind != "csv":
        writers = {"json": lambda: pairs.to_json(path, orient="records", lines=rng.random() < 0.5)}
        return writers.get(kind, lambda: getattr(pairs, f"to_{kind}")(path))()
    delimiter, ending = rng.choice(",;\t"), rng.choice(["\n", "\r\n"])
    text = io.StringIO()
    text.write(rng.choice(["", f"sep={delimiter}{ending}", f"Export für März{ending}{ending}"]))
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    form = {"sep": delimiter, "decimal": "," if delimiter == ";" else ".", "quoting": quoting}
    pairs.to_csv(text, index=False, lineterminator=ending, **form)
    text.write(rng.choice(["", delimiter * 2 + ending, f"ragged{ending}"]))
    return path.write_bytes(text.getvalue().encode(rng.choice(["utf-8-sig", "utf-16", "cp1252"])))


def files(out):
    contents = {str(p.relative_to(out)): p.read_bytes() for p in out.rglob("*") if p.is_file()}
    summary = json.loads(contents.pop("summary.json"))
    return contents, summary | {"seconds": [*summary["seconds"]]}


@pytest.fixture
def read_by(request, monkeypatch):
    """Who parses the pairs on Spark. Left to itself, the driver would take such small files."""
    if request.param == "driver":
        yield
        return
    read, tables = SparkSource.read, []

    def read_on_executors(source, wanted, form, most_rows):
        raw = read(source, wanted, form, 0 if source.path.endswith("/pairs") else most_rows)
        tables.append(raw.table)
        return raw

    monkeypatch.setattr(SparkSource, "read", read_on_executors)
    monkeypatch.setattr(TextFiles, "is_tiny", False)
    yield
    assert any(isinstance(table, SparkTable) for table in tables)


@pytest.mark.parametrize(
    ("seed", "read_by"),
    [
        *((seed, "driver") for seed in range(8)),
        *(pytest.param(seed, "executors", marks=pytest.mark.slow) for seed in range(8, 24)),
    ],
    indirect=["read_by"],
)
def test_random_problems_in_random_files(command, tmp_path, seed, read_by):
    (pairs, options), rng = random_problem(seed, nodes=14), random.Random(seed)
    saved_as(pairs, source := tmp_path / "pairs", rng)
    if "overrides" in options:
        saved_as(options["overrides"], tmp_path / "rules", rng)
        options["overrides"] = tmp_path / "rules"
    flags = ["--on-bad-rows=skip", *["--one-table"] * options.pop("one_table")]
    for name, value in options.items():
        flags.append(
            f"--{name.replace('_', '-')}={','.join(value) if type(value) is list else value}"
        )
    out, page, seen = tmp_path / "out", tmp_path / "page.html", {}
    writing = "--overwrite", "--margins", "--output-format", rng.choice(["parquet", "csv", "json"])
    for engine in ("local", "spark"):
        told = [command("cluster", source, out, *flags, *writing, "--engine", engine, status=None)]
        if told[0].status == 0:
            for arguments in (
                ("evaluate", source, out, *flags),
                ("explain", out, pairs["left"][0]),
                ("report", out, page),
            ):
                told.append(command(*arguments, "--engine", engine))
            tables, summary = files(out)
            assert summary.pop("engine") == engine
            told += [tables, summary, re.sub("Seconds.*?</tr>", "", page.read_text(), flags=re.S)]
        else:
            assert "contradict" in told[0].err
        seen[engine] = told
    assert seen["local"] == seen["spark"]
