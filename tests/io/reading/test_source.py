"""Files of every form, read in this process and by Spark's executors."""

import bz2
import gzip
import io
import os
import uuid
import zipfile
from contextlib import ExitStack, closing

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

from bcc_spark import InputError
from bcc_spark.core.arguments import BATCH_EDGES
from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.flags import pick
from bcc_spark.core.job import FormatOptions, Job
from bcc_spark.core.options import Options
from bcc_spark.engines.local.engine import Local
from bcc_spark.engines.spark.engine import OnSpark
from bcc_spark.engines.spark.session import configured
from bcc_spark.io.reading.delimited.files import TextFiles
from bcc_spark.io.reading.text import HEAD_BYTES, MOST_LINE_LENGTH
from bcc_spark.problem.checks import Checker
from bcc_spark.problem.pair_sources import pair_source

HEADER = "user,item\n"
BODY = "007,1e5\nNA,null\n#12,é€\nc:\\d\\,7\n"
CLEAN = HEADER + BODY
ROWS = sorted(tuple(line.split(",")) for line in BODY.splitlines())
REPEATS = HEAD_BYTES // len(BODY) + 100
SMALL_SPLITS = {"spark.sql.files.maxPartitionBytes": 100_000}


def replacing(old, new):
    return lambda text: text.replace(old, new).encode()


FORMS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": replacing("\n", "\r\n"),
    "cr": replacing("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "no last break": lambda text: text.rstrip().encode(),
    "semicolon": replacing(",", ";"),
    "tab": replacing(",", "\t"),
    "pipe": replacing(",", "|"),
    "colons": replacing(",", "::"),
    "hive": replacing(",", "\x01"),
    "spaces": replacing(",", "   "),
    "sep line": lambda text: b"sep=!\n" + text.replace(",", "!").encode(),
    "empty rows": replacing("\n", "\n\n,\n"),
    "title": lambda text: b"Purchases\n\n" + text.encode(),
    "comments": lambda text: b"# a, b\n% bip unweighted\n" + text.encode(),
    "trailing separators": replacing("\n", ",,\n"),
    "padding": lambda text: text.replace(",", " , ").replace("\n", " \n").encode(),
    "header case": replacing("user,item", " USER, Item "),
    "index": lambda text: (
        pd.read_csv(io.StringIO(text), dtype=str, na_filter=False).to_csv().encode()
    ),
    "no header": lambda text: text.removeprefix(HEADER).encode(),
}


ON_SPARK = pytest.mark.parametrize("load", ["executors"], indirect=True)


@pytest.fixture(params=["local", pytest.param("executors", marks=pytest.mark.slow)])
def load(request, tmp_path, monkeypatch):
    def load(content, name="pairs.data", **flags):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        path = name if name.startswith("table:") else str(tmp_path / name)
        job = Job(path, pick(Options, flags), form=pick(FormatOptions, flags))
        with ExitStack() as stack:
            engine, room = Local(job), BATCH_EDGES
            if request.param == "executors":
                engine, room = stack.enter_context(closing(OnSpark(spark, job))), 0
                stack.enter_context(configured(spark, SMALL_SPLITS))
            load.raw = engine.source(path).read(pair_source(job.options).request(), job.form, room)
            rows = Checker("fail", BATCH_EDGES).check(load.raw).table.load()
            return sorted(zip(*rows.to_pydict().values()))

    spark = request.getfixturevalue("spark") if request.param == "executors" else None
    monkeypatch.setattr("bcc_spark.io.reading.text._BLOCK_LENGTH", 300_000)
    return load


@pytest.mark.parametrize("form", FORMS)
def test_small_forms(request, load, form, monkeypatch):
    monkeypatch.setattr(TextFiles, "is_tiny", False)  # Else the driver would keep it.
    assert load(FORMS[form](CLEAN)) == ROWS
    assert isinstance(load.raw.table, ArrowTable) == (
        request.node.callspec.params["load"] == "local"
    )


@pytest.mark.parametrize(
    "form", [*list(FORMS)[1:9], pytest.param("comments", marks=pytest.mark.core)]
)
def test_forms_beyond_the_sample(load, form):
    assert load(FORMS[form](HEADER + BODY * REPEATS), "a [b] ü+%20.x") == sorted(ROWS * REPEATS)


@pytest.mark.parametrize(("suffix", "compress"), [("gz", gzip.compress), ("bz2", bz2.compress)])
def test_compressed_by_name(load, suffix, compress):
    members = compress(CLEAN.encode()) + compress(BODY.encode() * REPEATS)
    assert load(members, f"pairs.csv.{suffix}") == sorted(ROWS * (REPEATS + 1))
    with pytest.raises(InputError, match="corrupt"):
        load(members[:-20], f"cut.csv.{suffix}")


@pytest.mark.parametrize("repeats", [1, 4000])
def test_quoting_also_where_splits_meet(load, repeats):
    row = ('a,"b"\r\n' + "c,d\n" * 20, " e ")
    line = ",".join('"' + cell.replace('"', '""') + '"' for cell in row) + "\n"
    assert load(HEADER + line * repeats) == [row] * repeats


def test_decimal_commas_and_positions(load):
    assert load("a;b;s\nx;y;0,75\n", score="s") == [("x", "y", 0.75)]
    assert load("1::2::3::4\n") == [("1", "2")]
    assert load("1 2 0,5 4\n", left="4", right="1", score="3") == [("4", "1", 0.5)]


def test_folders_and_globs(load, tmp_path):
    (folder := tmp_path / "parts [1]").mkdir()
    parts = {"0": HEADER, "1.csv": CLEAN, "2.csv": "ITEM,user\nx,a\n", "3": "", "_SUCCESS": "no"}
    for name, text in parts.items():
        (folder / name).write_text(text)
    assert load(None, "parts*/*.csv") == sorted([*ROWS, ("a", "x")])
    assert load(None, folder.name) == sorted([*ROWS, ("a", "x")])
    (folder / "4").write_text("source,target\n1,2\n")
    with pytest.raises(InputError, match="header of .*4 differs"):
        load(None, folder.name)


@pytest.mark.core
@pytest.mark.parametrize("kind", ["parquet", "orc", "json", "table"])
def test_other_formats(request, spark, load, tmp_path, kind):
    writer = spark.createDataFrame(ROWS, "user string, item string").write
    if kind == "table":
        writer.saveAsTable("purchases", mode="overwrite")
        if "local" in request.node.name:
            with pytest.raises(InputError, match="--engine spark"):
                load(None, "table:purchases")
            return
    else:
        writer.save(str(tmp_path / "purchases"), kind)
    name = "table:purchases" if kind == "table" else "purchases"
    assert load(None, name, left="user", right="item") == ROWS
    assert load.raw.facts["format"] == kind


def test_parquet_with_a_pandas_index(load):
    rows = pd.DataFrame(ROWS, columns=["user", "item"], index=[7, 2, 9, 4])
    assert load(rows.to_parquet(), "filtered.parquet") == ROWS


@pytest.mark.core
@ON_SPARK
def test_parquet_that_spark_cannot_read_is_refused_with_the_remedy(load, tmp_path):
    (tmp_path / "p").mkdir()
    for name, number in {"a": ["x"], "b": [2**40]}.items():
        pq.write_table(pa.table({"l": [1], "r": number}), tmp_path / "p" / name)
    with pytest.raises(InputError, match="Spark cannot read .* the same types"):
        load(None, "p")


@ON_SPARK
def test_a_missing_parquet_codec_is_named(load):
    pairs = pd.DataFrame({"user": [1], "item": [2]}, dtype="int16")
    data = pairs.to_parquet(compression="brotli")
    with pytest.raises(InputError, match="lacks the codec Brotli"):
        load(data, "b.parquet")


def test_partition_folders_stay_text(spark, load, tmp_path):
    spark.createDataFrame([("007", "x")], "l string, r string").write.parquet(
        str(tmp_path / "p"), partitionBy="l"
    )
    assert load(None, "p", left="l") == [("007", "x")]


def workbook():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    return data.getvalue()


LARGE = (HEADER + BODY * REPEATS).encode()
REFUSED = {
    "empty id": (
        CLEAN + "a,\n,b\n",
        "1 row with a null or empty id in column 'item', such as 'a,'",
    ),
    "ragged": (
        CLEAN + "a\nb,c,d\n",
        r"fewer than 2 fields \(ragged\), such as 'a'\n1 row with more",
    ),
    "open quote": (HEADER + '"a,b\n' + BODY, "1 row with an unclosed or misplaced quote"),
    "late invalid byte": (LARGE + b"\xe9,x\n", "1 row with bytes that are invalid in utf-8"),
    "open quote at the end": (
        HEADER + 'a,"b\n' + BODY * REPEATS,
        "1 row with an unclosed or misplaced quote",
    ),
    "hole": (CLEAN.encode() + bytes(16) + b"a,x\n", "invalid in utf-8"),
    "many columns": ("user,item,when\n1,2,3\n", "Choices: 'user', 'item', 'when'"),
    "one column": ("a\nb\n", "expected 2 columns but found 1"),
    "xlsx": (workbook(), r"no whole Excel workbook"),
    "json document": ("[[1, 2]]", "array of arrays"),
    "json columns": (pd.DataFrame({"a": [1], "b": [2]}).to_json(), 'orient="records"'),
    "broken json array": ('[{"a": 1, "b": 2}, {"a": ', "corrupt"),
    "broken json": ('{"a": 1, "b": 2}\n{"a": \n', "1 row with malformed JSON"),
    "broken parquet": (pd.DataFrame({"a": [1], "b": [2]}).to_parquet()[:-20], "corrupt"),
    "broken gzip": (gzip.compress(LARGE)[:-20], "corrupt"),
    "binary": (bytes(range(256)) * 20, "not text"),
    "long id": (f"{'x' * 70_000},y\n", "the limit is 65,536"),
    "long first line": ("x" * (MOST_LINE_LENGTH + 9), "line above the limit"),
    "long late line": (LARGE + b"x" * (MOST_LINE_LENGTH + 9) + b"\na,b\n", "line above the limit"),
    "missing": (None, "does not exist"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_the_cause(load, case):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        load(content)


def test_flags_override_detection(load):
    assert load("ř~ž\n".encode("iso8859-2"), encoding="latin2", delimiter="~") == [("ř", "ž")]
    assert load("BZh91AY&SY,b\n", format="csv", header=False) == [("BZh91AY&SY", "b")]
    with pytest.raises(InputError, match="Did you mean 'user'"):
        load(CLEAN, left="usr")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", "Иванова Петров Сидорова Москва Самара Воронеж"),
        ("cp1250", "Łukasz Wiśniewski Wójcik Dąbrowski Żółkiewska Kraków"),
        ("cp932", "山田太郎 鈴木一郎 さくら 東京都 タナカ 大阪府"),
    ],
)
def test_a_code_page_is_detected(load, encoding, names):
    rows = sorted((name, "1") for name in names.split())
    text = HEADER + "".join(f"{name},1\n" for name, _ in rows)
    assert load(text.encode(encoding)) == rows and not load.raw.warnings


@pytest.mark.parametrize("repeats", [1, 20_000])
def test_sparks_own_csv(spark, load, tmp_path, repeats):
    rows = sorted([('say "hi", ok', "c:\\d"), ('5"', "a\\b,c"), ("two\nlines", "x")] * repeats)
    frame = spark.createDataFrame(pd.DataFrame(rows[::-1], columns=["user", "item"]))
    frame.orderBy(F.rand(0)).coalesce(1).write.csv(str(tmp_path / "p"), header=True)
    assert load(None, "p") == rows


def test_with_tabs_a_quote_that_does_not_close_is_text(load):
    rows = [('"Heroes', "1"), ('"Weird Al" Yankovic', "2"), ('12" mix', "3")]
    assert load("user\titem\n" + "".join(f"{a}\t{b}\n" for a, b in rows)) == rows


def test_a_pipe_is_refused_not_waited_for(load, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="is a pipe"):
        load(None, "pipe")


def test_a_colon_in_a_file_name(load):
    assert load(LARGE, "10:30.csv") == load(LARGE)
    rows = pd.DataFrame(ROWS, columns=["user", "item"])
    assert load(rows.to_parquet(), "10:30.parquet") == load(rows.to_orc(), "10:30.orc") == ROWS


JSON = {
    "dates stay text": ('{"a": "2025-01-04", "b": 1}\n', [("2025-01-04", 1)]),
    "mixed kinds": ('{"a": 1, "b": 1}\n{"a": "x", "b": 2}\n', [("1", 1), ("x", 2)]),
    "array": ('[\n{"a": "x", "b": 2},\n{"b": 3, "a": "y"}]', [("x", 2), ("y", 3)]),
    "utf-16": ('{"a": "é", "b": 2}\r\n'.encode("utf-16"), [("é", 2)]),
    "gzip": (gzip.compress(b'{"a": "x", "b": 2}\n'), [("x", 2)]),
}


@pytest.mark.parametrize("case", JSON)
def test_json(request, load, case):
    if case == "utf-16" and "executors" in request.node.name:
        with pytest.raises(InputError, match="only in UTF-8"):
            load(JSON[case][0])
        return
    assert load(JSON[case][0], "a.gz" if case == "gzip" else "a") == JSON[case][1]


def test_long_integers_in_json_keep_every_digit(load):
    assert str(load(f'{{"a": {2**64 + 1}, "b": 1}}')[0][0]) == str(2**64 + 1)


@pytest.mark.parametrize("load", ["local"], indirect=True)
def test_parquet_parts_differ_and_have_unusual_types(load, tmp_path):
    (tmp_path / "p").mkdir()
    id = uuid.UUID(int=0x123456789ABCDEF << 64)
    for name, number in {"a": pa.array([1], pa.uint8()), "b": pa.array([2**40])}.items():
        pq.write_table(
            pa.table({"l": pa.array([id.bytes], pa.uuid()), "r": number}), tmp_path / "p" / name
        )
    assert load(None, "p") == [(str(id), 1), (str(id), 2**40)]


def test_parts_beyond_the_sample_are_checked_too(load, tmp_path):
    (folder := tmp_path / "p").mkdir()
    for number in range(40):
        (folder / f"{number:02}.csv").write_text(f"user,item\nu{number:02},i{number:02}")
    (folder / "20.csv").write_text("item,user\ni20,u20\n")
    assert load(None, "p") == [(f"u{n:02}", f"i{n:02}") for n in range(40)]
    (folder / "21.csv").write_text("a,b,c\n1,2,3\n")
    with pytest.raises(InputError, match="21.csv"):
        load(None, "p")
