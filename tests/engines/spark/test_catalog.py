"""Results as ``table:NAME``, in Spark's own table format. test_connect.py has Delta."""

import json
import re
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest
from pyspark.sql import SparkSession

import bcc_spark
from bcc_spark import InputError
from bcc_spark.engines.spark.catalog.commit import CatalogDestination, check_lasting
from bcc_spark.engines.spark.catalog.tables import ResultTables
from bcc_spark.engines.spark.store import TableStore
from bcc_spark.io.files.local import LocalPath
from tests.support import ROOT, biclique, frame, labels

FIRST = frame([*biclique("ab", "xy"), *biclique("cd", "uv")])
SECOND = pd.concat([FIRST, frame(biclique("e", "uv"))])
slow = pytest.mark.slow


def tables(spark, db):
    return {table.name for table in spark.catalog.listTables(db) if not table.isTemporary}


def store(spark, pairs, db, **options):
    with bcc_spark.cluster(spark.createDataFrame(pairs), output=f"table:{db}.r", **options) as done:
        return labels(done)


@pytest.mark.slow
def test_the_command_from_table_to_tables(spark, db, command):
    out = f"table:{db}.r"
    spark.createDataFrame(FIRST).write.saveAsTable(f"{db}.pairs")
    assert out in command("cluster", f"table:{db}.pairs", out).out
    assert tables(spark, db) == {"pairs", "r_left", "r_right", "r_clusters", "r_summary"}
    (record,) = spark.table(f"{db}.r_summary").collect()
    assert record.table_rows == {"left": 4, "right": 4, "clusters": 2}
    assert json.loads(record.summary)["cost"] == 0

    page = (ROOT / "docs" / "output.md").read_text()
    (rule,) = re.findall(r"```sql\n(.*?)```", page, re.S)
    assert spark.sql(rule.replace("crm.people", f"{db}.r")).collect()[0][0] is True
    assert "--overwrite" in command("cluster", f"table:{db}.pairs", out, status=2).err
    assert "cluster" in command("explain", out, "a").out


@slow
def test_previous_and_update_in_place(spark, db):
    first = store(spark, FIRST, db, seed=3)
    out = f"table:{db}.r"
    second = store(spark, SECOND, db, previous=out, overwrite=True, updatable=True, batch_edges=4)
    assert first.items() <= second.items()
    with bcc_spark.load(out) as held:
        left, erased = held.left, spark.createDataFrame(pd.DataFrame({FIRST.columns[0]: ["e"]}))
        with bcc_spark.update(out, erase=erased, output=out, overwrite=True) as third:
            assert labels(third) == first and third.summary.options["previous"] == out
        with pytest.raises(Exception, match=r"replaced|does not exist|NOT_EXIST"):
            left.collect()
    store(spark, FIRST, db, overwrite=True)
    assert tables(spark, db) == {"r_left", "r_right", "r_clusters", "r_summary"}


@slow
@pytest.mark.parametrize("writes", [1, 3, 5, 7])
def test_a_run_that_dies_leaves_one_whole_result(spark, db, monkeypatch, writes):
    """It writes three tables and a summary as a draft, and then the same in place."""
    old, real, done = store(spark, FIRST, db), ResultTables.write, []

    def write(*arguments):
        if len(done) == writes:
            raise KeyboardInterrupt
        done.append(real(*arguments))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ResultTables, "write", write)
        patch.setattr(CatalogDestination, "close", lambda _: None)
        store(spark, SECOND, db, overwrite=True)
    expected = old if writes < 4 else labels(bcc_spark.cluster_local(SECOND))
    assert labels(bcc_spark.load(f"table:{db}.r")) == expected
    with pytest.raises(InputError, match="exists"):
        store(spark, FIRST, db)
    assert tables(spark, db) == {"r_left", "r_right", "r_clusters", "r_summary"}
    assert labels(bcc_spark.load(f"table:{db}.r")) == expected


@slow
def test_of_two_runs_at_once_the_earlier_fails(spark, db, monkeypatch):
    real = CatalogDestination.commit

    def commit(destination, summary):
        monkeypatch.undo()
        store(spark, SECOND, db)
        real(destination, summary)

    monkeypatch.setattr(CatalogDestination, "commit", commit)
    with pytest.raises(OSError, match="taken over"):
        store(spark, FIRST, db)
    assert labels(bcc_spark.load(f"table:{db}.r")) == labels(bcc_spark.cluster_local(SECOND))
    spark.sql(f"INSERT OVERWRITE {db}.r_left SELECT 'a', 1, 'other'")
    with pytest.raises(InputError, match="has 0 rows of the run"):
        labels(bcc_spark.load(f"table:{db}.r"))


def test_refusals(spark, db):
    pairs = spark.createDataFrame(FIRST)
    spark.sql(f"CREATE TABLE {db}.r_clusters (mine int) USING parquet")
    for output, options, message in [
        (f"{db}.r", {"overwrite": True}, "r_clusters.* is not of that result"),
        (f"{db}.s", {"output_format": "csv"}, "table format"),
        (f"{db}.s", {"work_dir": f"table:{db}"}, "only Spark Connect"),
        (f"{db}.s; DROP TABLE {db}.r_clusters", {}, "no name in a catalog"),
        ("absent.r", {}, "cannot list the tables"),
    ]:
        with pytest.raises(InputError, match=message):
            bcc_spark.cluster(pairs, output=f"table:{output}", **options)
    assert tables(spark, db) == {"r_clusters"}
    with pytest.raises(InputError, match="no finished result"):
        bcc_spark.load(f"table:{db}.r")
    with pytest.raises(InputError, match="catalog is in memory"):
        check_lasting(spark, f"table:{db}.r")
    with pytest.raises(InputError, match="Spark's catalog"):
        bcc_spark.cluster_local(FIRST, output=f"table:{db}.r")


@slow
def test_records_keep_their_types(spark, db):
    columns = (
        "string(id) AS id, id % 3 AS phone, timestamp_ntz'2026-01-02 03:04:05' AS naive, "
        "timestamp'2026-01-02 03:04:05' AS aware, 1.5BD AS price, array(id) AS list, "
        "named_struct('a', id) AS nested, map('k', id) AS map"
    )
    records = spark.sql(f"SELECT {columns} FROM range(9)")
    for output in (None, f"table:{db}.r"):
        options = {"id": "id", "keys": ["phone"], "batch_edges": 4, "effort": "pivot"}
        with bcc_spark.cluster(records, output=output, **options) as result:
            given_back = result.records.drop("cluster_id", "keep")
            assert given_back.dtypes == records.dtypes
            assert given_back.orderBy("id").collect() == records.collect()


def folder_of(spark, db):
    return Path(LocalPath(spark.catalog.getDatabase(db).locationUri).local)


@slow
def test_files_that_a_kill_left_without_their_table_block_nothing(spark, db):
    """As a kill inside ``saveAsTable`` leaves them."""
    for name in ("r_left", f"r__{'0' * 16}_right"):
        spark.sql("SELECT 'secret' AS id, 'a' AS bcc_run").write.parquet(
            f"{folder_of(spark, db)}/{name}"
        )
    (folder_of(spark, db) / "r_clusters" / "_temporary" / "0").mkdir(parents=True)
    assert store(spark, FIRST, db) == labels(bcc_spark.cluster_local(FIRST))
    assert {entry.name for entry in folder_of(spark, db).iterdir()} == tables(spark, db)


@slow
def test_a_folder_of_other_data_is_left_alone(spark, db):
    spark.range(3).write.parquet(str(theirs := folder_of(spark, db) / "r_left"))
    with pytest.raises(InputError, match="a folder is in the way"):
        store(spark, FIRST, db)
    assert spark.read.parquet(str(theirs)).count() == 3


@slow
def test_a_session_sees_what_another_has_stored(spark, db):
    spark.createDataFrame(FIRST).write.saveAsTable(f"{db}.pairs")
    source, out, other = f"table:{db}.pairs", f"table:{db}.r", spark.newSession()
    assert labels(bcc_spark.cluster(source, output=out))
    other.createDataFrame(SECOND).write.insertInto(f"{db}.pairs", overwrite=True)
    expected = store(other, SECOND, db, overwrite=True)
    spark.createDataFrame(FIRST)  # That makes it the active session again.
    assert SparkSession.getActiveSession() is spark
    assert labels(bcc_spark.load(out)) == expected
    with bcc_spark.cluster(source) as result:
        assert labels(result) == expected


@slow
def test_a_catalog_that_knows_no_purge(spark, db, monkeypatch):
    real = spark.sql

    def sql(query):
        return real(query.replace("PURGE", "UNKNOWN WORD"))

    monkeypatch.setattr(spark, "sql", sql)
    pairs = spark.createDataFrame(FIRST)
    bcc_spark.cluster(pairs, output=f"table:{db}.r").close()
    assert tables(spark, db) == {"r_left", "r_right", "r_clusters", "r_summary"}


@pytest.mark.parametrize("columns", [["bcc_run"], ["name", "NAME"]])
def test_names_that_no_table_can_have_are_refused_before_the_work(spark, db, monkeypatch, columns):
    monkeypatch.setattr(
        "bcc_spark.solve.batch.solver.OneBatch.key", lambda _: pytest.fail("it began")
    )
    records = pd.DataFrame({"left": ["a"], **dict.fromkeys(columns, 1)})
    with pytest.raises(InputError, match=r"(?i)rename"):
        store(spark, FIRST, db, left_records=records)
    assert not tables(spark, db)


@slow
@pytest.mark.core
@pytest.mark.parametrize("lost", [None, 0, 1, -1])
def test_a_work_table_that_cannot_be_observed_is_checked_too(spark, db, monkeypatch, lost):
    """So it is over Connect on Spark 3.5. The second task has no rows."""
    work, real = TableStore(spark, f"table:{db}"), TableStore._write

    def write(self, name, *more):
        real(self, name, *more)
        if lost is not None:
            sorted((folder_of(spark, db) / f"bcc_work_{name}").glob("part-*"))[lost].unlink()

    monkeypatch.setattr(TableStore, "_write", write)
    work._can_observe = False
    packets = spark.range(0, 6, 1, 3).where("id NOT IN (2, 3)")
    packets = packets.selectExpr("0 AS shard", "'rows' AS kind", "id AS order", "X'' AS payload")
    with nullcontext() if lost is None else pytest.raises(OSError, match="nothing was committed"):
        assert work.save("step", packets) == []
        assert work.read("step", None).where("kind = 'rows'").count() == 4
