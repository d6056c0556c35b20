import os
import pickle
import signal
import subprocess
import sys
from itertools import count

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bcc_spark import InputError, cluster_local, evaluate, load_local, tune
from bcc_spark.core.spark_defaults import names_a_spark
from tests.support import ROOT, SOUTHERN_WOMEN, labels, stored

PAIRS = pd.read_csv(SOUTHERN_WOMEN)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda pairs: pl.from_pandas(pairs).cast(pl.Categorical),
        pa.table,
        lambda pairs: pa.table(pairs).to_reader(),
        duckdb.from_df,
        lambda _: SOUTHERN_WOMEN,
    ],
    ids=["polars", "categories", "arrow", "stream", "duckdb", "path"],
)
def test_any_table_gives_the_rows_of_pandas(convert):
    expected, result = cluster_local(PAIRS), cluster_local(convert(PAIRS))
    assert labels(result) == labels(expected)
    assert result.explain("E1") == expected.explain("E1")
    assert evaluate(convert(PAIRS), result, truth=convert(PAIRS)).cost == result.summary.cost
    assert tune(convert(PAIRS)).equals(tune(PAIRS))


def test_what_is_no_table_is_named():
    with pytest.raises(InputError, match=r"polars.LazyFrame; call its collect\(\)"):
        cluster_local(pl.from_pandas(PAIRS).lazy())


@pytest.mark.parametrize("form", ["parquet", "csv", "json"])
def test_a_stored_result_comes_back(tmp_path, form):
    first = cluster_local(PAIRS, margins=True, output=tmp_path / "out", output_format=form)
    loaded = load_local(tmp_path / "out", input=PAIRS)
    cluster_local(PAIRS[:5], output=tmp_path / "out", overwrite=True)  # It holds its own rows.
    for name in ("left", "right", "clusters"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(first, name))
    assert (loaded.path, loaded.explain("E1")) == (first.path, first.explain("E1"))
    assert labels(pickle.loads(pickle.dumps(cluster_local(PAIRS)))) == labels(first)


def test_more_than_a_batch_goes_to_spark_unless_local_is_asked_for(command, tmp_path):
    arguments = (
        "cluster",
        SOUTHERN_WOMEN,
        tmp_path / "out",
        "--batch-edges",
        88,
        "--effort",
        "pivot",
    )
    assert "--engine spark" in command(*arguments, "--engine", "local", status=2).err
    assert not list(tmp_path.iterdir())
    assert "using Spark, because" in (told := command(*arguments).err) and "outgrows" in told
    assert stored(tmp_path / "out").summary["engine"] == "spark"


@pytest.mark.parametrize(
    ("variable", "file", "text", "reason"),
    [
        ("SPARK_CONF_DIR", "spark-defaults.conf", "spark.master yarn", "master yarn"),
        ("SPARK_CONF_DIR", "spark-defaults.conf", "spark.hadoop.fs.defaultFS s3a://b", "s3a://b"),
        (
            "HADOOP_CONF_DIR",
            "core-site.xml",
            "<c><property><name>fs.defaultFS</name><value>hdfs://n</value></property></c>",
            "hdfs://n",
        ),
        ("PYSPARK_GATEWAY_PORT", "none", "", "spark-submit"),
        ("SPARK_REMOTE", "none", "", "Connect"),
    ],
)
def test_what_names_a_spark(tmp_path, monkeypatch, variable, file, text, reason):
    monkeypatch.setattr("bcc_spark.core.spark_defaults.running_session", lambda: None)
    assert names_a_spark() is None
    (tmp_path / file).write_text(text)
    monkeypatch.setenv(variable, str(tmp_path))
    assert reason in names_a_spark()


def test_every_command_works_without_java_or_pyspark(tmp_path):
    program = """if True:
        import sys
        from bcc_spark.cli.main import main
        pairs = sys.argv[1]
        assert main(["cluster", pairs, "o"]) == main(["evaluate", pairs, "o"]) == 0
        assert main(["tune", pairs]) == main(["explain", "o", "E1"]) == main(["report", "o"]) == 0
        assert main(["cluster", "typo.csv", "p"]) == 2
        assert "pyspark" not in sys.modules
    """
    bare = os.environ | {"PATH": "", "JAVA_HOME": str(tmp_path)}
    subprocess.run(
        [sys.executable, "-c", program, SOUTHERN_WOMEN], cwd=tmp_path, env=bare, check=True
    )


#: Each child is killed at a later change to the file system, until one runs to its end.
KILLED = """
import os, signal, sys
from bcc_spark import cluster_local
left = int(sys.argv[3])
def watch(event, arguments):
    global left
    if event.startswith(("os.mkdir", "os.r", "open")) and sys.argv[2] in str(arguments[0]):
        if (left := left - 1) == 0:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
cluster_local(sys.argv[1], output=sys.argv[2], overwrite=True, seed=1, effort="pivot")
"""


@pytest.mark.slow
def test_a_real_kill_leaves_the_old_result_or_the_new(tmp_path):
    out, new = tmp_path / "out", labels(cluster_local(PAIRS, seed=1, effort="pivot"))
    for at in count(1, 2):
        old = labels(cluster_local(SOUTHERN_WOMEN, output=out, overwrite=True))
        assert [path.name for path in tmp_path.iterdir()] == ["out"]
        ended = subprocess.run(
            [sys.executable, "-c", KILLED, SOUTHERN_WOMEN, out, str(at)], cwd=ROOT
        )
        assert labels(load_local(out)) in (old, new)
        if ended.returncode != -signal.SIGKILL:
            assert (ended.returncode, at > 20) == (0, True)
            break
