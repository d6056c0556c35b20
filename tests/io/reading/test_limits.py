"""Inputs at the limits on nesting and on columns work, and those past them are refused."""

import json
import resource
import subprocess
import sys
from functools import reduce

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bcc_spark import InputError, cluster, cluster_local, load_local
from bcc_spark.problem.limits import MOST_COLUMNS, MOST_LEVELS

KEYS = {"id": "id", "keys": "key"}
WRAPS = {"lists": lambda inner: [inner], "structs": lambda inner: {"a": inner}}


def deep(levels, wrap):
    return {"id": "a", "key": "k", "deep": reduce(lambda v, _: WRAPS[wrap](v), range(levels), 1)}


def wide(columns):
    return {"id": "a", "key": "k"} | {f"c{number}": "v" for number in range(columns - 2)}


def as_source(record, form, path):
    if form in ("pandas", "arrow"):
        return pd.DataFrame([record]) if form == "pandas" else pa.Table.from_pylist([record])
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist([record]), path, store_schema=False)
    elif form == "csv":
        path.write_text(f"{','.join(record)}\n{','.join(record.values())}\n")
    else:
        path.write_text(json.dumps([record] if form == "array" else record))
    return path


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("form", ["lines", "array", "parquet", "pandas", "arrow"])
def test_nesting(tmp_path, form, wrap):
    source = as_source(deep(MOST_LEVELS, wrap), form, tmp_path / "input")
    cluster_local(source, **KEYS, output=tmp_path / "out", updatable=True)
    assert load_local(tmp_path / "out").explain("a")[0].record["deep"]
    for levels in (MOST_LEVELS + 1, 70, 200):
        with pytest.raises(InputError, match=f"limit of {MOST_LEVELS} levels"):
            cluster_local(as_source(deep(levels, wrap), form, tmp_path / "input"), **KEYS)


@pytest.mark.parametrize("form", ["csv", "lines", "array", "parquet", "pandas", "arrow"])
def test_too_many_columns(tmp_path, form):
    with pytest.raises(InputError, match="limit of 10,000"):
        cluster_local(as_source(wide(MOST_COLUMNS + 1), form, tmp_path / "input"), **KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "lines", "parquet", "pandas"])
def test_just_so_many_columns(tmp_path, form):
    source = as_source(wide(MOST_COLUMNS), form, tmp_path / "input")
    written = {"csv": "csv", "lines": "json"}.get(form, "parquet")
    cluster_local(source, **KEYS, output=tmp_path / "out", output_format=written)
    assert load_local(tmp_path / "out").records.shape == (1, MOST_COLUMNS + 2)


@pytest.mark.slow
def test_on_spark(spark, tmp_path):
    def nested(levels):
        column = reduce(lambda inner, _: f"array({inner})", range(levels), "1")
        return spark.sql(f"SELECT 'a' AS id, 'k' AS key, {column} AS deep")

    with cluster(nested(MOST_LEVELS), **KEYS) as result:
        assert result.records.count() == 1
    with pytest.raises(InputError, match="levels"):
        cluster(nested(70), **KEYS)


def test_brackets_and_keys_in_text_or_in_a_broken_line_do_not_count(csv):
    lines = [json.dumps({"l": "[" * 99 + '\\"{', "r": f"{n}:"}) for n in range(MOST_COLUMNS + 1)]
    source = csv("pairs", "\n".join([*lines, *['{"l": [[[[[['] * 9, ""]))
    summary = cluster_local(source, on_bad_rows="skip", effort="pivot").summary
    assert (summary.edges, summary.bad_rows) == (MOST_COLUMNS + 1, 9)


def test_lines_may_have_keys_of_their_own(csv):
    source = csv("pairs", "\n".join(json.dumps({"l": n, "r": n, f"k{n}": 1}) for n in range(60)))
    assert cluster_local(source, "l", "r").summary.edges == 60


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        '{"id": "a", "key": "k"}\n' * 20_000
        + '{"id": "b", "x": '
        + "[" * 10**6
        + "]" * 10**6
        + "}",
        '[{"id": "a", "key": ' + '{"a": ' * 10**5 + "1" + "}" * 10**5 + "}]",
        "\n".join(json.dumps({"id": n, "key": "k", "of": {f"k{n}": 1}}) for n in range(200_000)),
        "\n".join(",".join(row) for row in [wide(10**5), *[wide(10**5).values()] * 20]),
    ],
    ids=["late depth", "deep array", "a key for each line", "wide text"],
)
def test_the_refusal_needs_little_memory(csv, tmp_path, text):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))

    words = "-m", "bcc_spark", "cluster", csv("input", text), tmp_path / "out", "--id=id"
    ended = subprocess.run(
        [sys.executable, *words, "--keys=key"], preexec_fn=cap, capture_output=True, text=True
    )
    assert ended.returncode == 2 and "the limit of" in ended.stderr, ended.stderr[-2000:]
