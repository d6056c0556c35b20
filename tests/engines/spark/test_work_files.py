"""No deleted, truncated or swapped work file may change a result that is committed."""

import os
import shutil
from contextlib import closing, nullcontext
from typing import NamedTuple
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bcc_spark
from bcc_spark.core.dataflow.plans import Posted, Run
from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.job import Output
from bcc_spark.engines.spark import runner, writing
from bcc_spark.engines.spark.frames import on_spark, snapshot
from bcc_spark.engines.spark.session import borrowed, configured
from bcc_spark.engines.spark.store import FolderStore, temporary_folder
from bcc_spark.io.files.checkpoint import Checkpoint
from bcc_spark.io.files.local import LocalPath
from bcc_spark.problem.checks import Checker, InputTable
from scripts.families import planted
from tests.support import labels, sharded, stored

PAIRS = planted(300)
slow = pytest.mark.slow


def delete(victim, _):
    victim.unlink()


def truncate(victim, _):
    victim.write_bytes(victim.read_bytes()[:-50])


def swap(victim, other):
    shutil.copyfile(other, victim)


def flip(victim, _):
    data, times = bytearray(victim.read_bytes()), victim.stat()
    data[len(data) // 8 : len(data) // 4] = bytes(len(data) // 4 - len(data) // 8)
    victim.write_bytes(data)
    os.utime(victim, ns=(times.st_atime_ns, times.st_mtime_ns))


def remove_folder(victim, _):
    shutil.rmtree(victim.parent)


@pytest.mark.parametrize(
    ("table", "harm", "is_remote"),
    [
        ("input", delete, False),
        ("key_pairs", swap, False),
        pytest.param("key_pairs", remove_folder, True, marks=slow),
        pytest.param("input", swap, True, marks=slow),
        pytest.param("pivot_round_1", flip, True, marks=slow),
        pytest.param("pivot_labels", truncate, False, marks=slow),
        pytest.param("score", delete, True, marks=slow),
        pytest.param("tables", flip, False, marks=slow),
    ],
)
def test_damage_is_named_and_the_next_run_succeeds(
    spark, tmp_path, monkeypatch, table, harm, is_remote
):
    source = spark.createDataFrame(PAIRS)
    PAIRS[:5].to_parquet(other := tmp_path / "other")
    mount = {f"fs.viewfs.mounttable.{(disk := uuid4().hex)}.link./here": tmp_path.as_uri()}
    out, victims = f"viewfs://{disk}/here/out" if is_remote else tmp_path / "out", []
    real = FolderStore.adopt

    def adopt(store, name, files):
        real(store, name, files)
        if name.startswith(table) and not victims:
            victims.append(max(tmp_path.rglob(f"{name}/part*"), key=lambda p: p.stat().st_size))
            harm(victims[0], other)

    def run():
        bcc_spark.cluster(source, output=out, effort="pivot", batch_edges=200).close()

    monkeypatch.setattr(FolderStore, "adopt", adopt)
    with configured(spark, mount) if is_remote else nullcontext():
        with pytest.raises(OSError, match="nothing was committed") as raised:
            run()
        assert victims[0].parent.name in str(raised.value) and not (tmp_path / "out").exists()
        if table in ("pivot_round_1", "pivot_labels"):
            run()
            assert labels(stored(tmp_path / "out")) == labels(
                bcc_spark.cluster_local(PAIRS, effort="pivot")
            )


def test_rows_that_never_reach_the_graph_are_missed(monkeypatch):
    from bcc_spark.solve.shards import loading

    real = loading._send_pairs
    monkeypatch.setattr(
        loading, "_send_pairs", lambda recipe, shard, rows: real(recipe, shard, rows[3:])
    )
    with pytest.raises(OSError, match=f"{len(PAIRS) - 3} of {len(PAIRS)} rows reached the graph"):
        sharded(PAIRS, batch_edges=100)


@slow
def test_resuming_at_the_default_effort(command, tmp_path, monkeypatch):
    work, saved, old = tmp_path / "work", tmp_path / "saved", tmp_path / "old"
    PAIRS.to_parquet(source := tmp_path / "pairs")
    PAIRS[:9].assign(match=False).to_parquet(rules := tmp_path / "rules")
    command("cluster", source, old, "--seed", 5)
    arguments = "cluster", source, tmp_path / "out", "--overwrite", "--work-dir", work
    arguments += "--batch-edges", 200, "--previous", old, "--overrides", rules
    options = {"previous": bcc_spark.cluster_local(PAIRS, seed=5), "batch_edges": 200}
    real = Checkpoint.record

    def record(journal, step, files):
        if "search_blocks" in step.table:
            raise OSError("disk full")
        real(journal, step, files)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "record", record)
        command(*arguments, status=1)
    with monkeypatch.context() as patch:  # An error that may pass is no damage.
        patch.setattr(runner.F, "bit_xor", lambda _: runner.F.raise_error("connection reset"))
        assert "connection reset" in command(*arguments, status=1).err
    shutil.copytree(work, saved)

    def again(notice):
        assert notice in command(*arguments).err
        expected = sharded(PAIRS, overrides=PAIRS[:9].assign(match=False), **options)
        assert labels(stored(tmp_path / "out")) == labels(expected)
        assert not list(work.iterdir())
        shutil.copytree(saved, work, dirs_exist_ok=True)

    again("resumed after")
    flip(max(work.rglob("key_pairs*/*.parquet"), key=lambda path: path.stat().st_size), None)
    again("damaged")
    arguments, options = (*arguments, "--seed", 1), options | {"seed": 1}
    again("options changed")


def test_the_driver_takes_one_batch_of_other_rows_at_most(spark):
    with closing(temporary_folder(spark, None)) as store:

        def are_on_driver(*counts):
            checker, names = Checker("fail", most_rows=10), {"id": "id"}
            tables = (snapshot(store, spark.range(count), names) for count in counts)
            places = zip(tables, ("", "previous", "previous"))
            checked = (
                checker.check(InputTable(t, names), where, bool(where)) for t, where in places
            )
            return [isinstance(call.table, ArrowTable) for call in checked]

        assert are_on_driver(10, 8, 8) == [True, True, False]
        assert are_on_driver(11, 8) == [False, False]


@slow
@pytest.mark.core
def test_a_step_takes_more_than_one_arrow_batch_holds(spark):
    class Bytes(NamedTuple):
        count: int

    def wake(shard, rows):
        shard.send_table("call", rows, to=rows["shard"].to_numpy())

    def send(shard):
        for _ in range(600):
            shard._post(0, "bulk", bytes(128 << 10))

    def count(shard):
        shard.report(Bytes(sum(map(len, shard._payloads("bulk")))))

    with closing(temporary_folder(spark, None)) as store, borrowed(store) as progress:
        saved = runner.SparkRunner(store, 16, 1, None, progress).save(
            "all", Run(count, Run(send, Posted(ArrowTable(pa.table({"shard": range(16)})), wake)))
        )
    assert saved.total(Bytes).count == 16 * 600 * (128 << 10) > 2**30


def test_settings_come_back_when_calls_overlap(spark):
    name = "spark.sql.adaptive.enabled"
    first, second = (configured(spark, {name: "false"}) for _ in range(2))
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert spark.conf.get(name) == "false"
    second.__exit__(None, None, None)
    assert spark.conf.get(name) == "true"


def test_no_call_waits_for_locality_because_another_has_ended(spark):
    with closing(temporary_folder(spark, None)) as store:
        first, second = borrowed(store), borrowed(store)
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert spark.sparkContext.getConf().get("spark.locality.wait") == "0"
        second.__exit__(None, None, None)
    assert spark.sparkContext.getConf().get("spark.locality.wait") is None


@pytest.mark.core
def test_parquet_that_executors_carry_as_values(spark, tmp_path, monkeypatch):
    rows = pa.table({"id": [f"PAR1\n\u00e9{n}" for n in range(999)], "bytes": [b"\xff\x00"] * 999})
    with closing(temporary_folder(spark, None)) as store, borrowed(store):
        folder, fields = LocalPath(str(tmp_path / "table")), {"id": "id", "_0": "bytes"}
        writing.write(on_spark(store, ArrowTable(rows)), folder, Output())
        assert {part.suffix for part in (tmp_path / "table").glob("part*")} == {".parquet"}
        assert pq.read_table(tmp_path / "table") == rows
        for most in (10**6, 0):  # As whole files, and row by row.
            monkeypatch.setattr(writing, "_MOST_FILE_BYTES", most)
            table = writing.read_parquet(store, folder, fields)
            assert table.count() == 999 and table.load() == rows.rename_columns([*fields])


def test_arrow_reads_parquet_as_spark_reads_it(spark, tmp_path):
    pairs = planted(300).astype({"left": "int32", "right": str}).assign(score=0.9)
    (folder := tmp_path / "pairs").mkdir()
    pairs[:100].to_parquet(folder / "a", row_group_size=30)
    pairs[100:][["score", "right", "left"]].to_parquet(folder / "b")
    pairs[:0].astype({"right": "string"}).to_parquet(folder / "empty")
    options = {"left": "left", "right": "right", "score": "score"}
    copied = bcc_spark.cluster(folder, output=tmp_path / "copied", **options)
    read = bcc_spark.cluster(spark.read.parquet(str(folder)), output=tmp_path / "read", **options)
    with copied, read:
        assert labels(copied) == labels(read)
        assert copied.left.schema == read.left.schema
        assert copied.summary.input["checksum"] == read.summary.input["checksum"]
