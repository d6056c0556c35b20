"""What data platforms write: tables with logs, parts that differ, and very many files."""

import uuid

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bcc_spark
from bcc_spark import InputError
from bcc_spark.engines.spark.session import configured
from tests.support import labels

pytestmark = pytest.mark.usefixtures("spark")


def nodes(path, **options):
    with bcc_spark.cluster(path, **options) as result:
        return {id for _, id in labels(result)}


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


@pytest.mark.core
def test_parquet_parts_of_different_widths(tmp_path):
    write(tmp_path / "a", l=pa.array([1], pa.int16()), r=pa.array([2], pa.int32()))
    write(tmp_path / "b", l=[2**40], r=pa.array([3], pa.int8()))
    assert nodes(tmp_path) == {1, 2, 3, 2**40}


def test_parquet_uuids_become_text(tmp_path):
    id = uuid.UUID(int=0x123456789ABCDEF << 64)
    write(tmp_path / "a", l=pa.array([id.bytes], pa.uuid()), r=["x"])
    assert nodes(tmp_path) == {str(id), "x"}


def test_whole_floats_are_ids(tmp_path):
    write(tmp_path / "a", l=[1001.0, 7.0], r=["x", "y"])
    assert sorted(map(str, nodes(tmp_path))) == ["1001", "7", "x", "y"]


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/a", "Hudi"),
    ],
)
def test_the_raw_files_of_a_table_are_never_read(tmp_path, log, kind):
    write(tmp_path / "day=1" / "part", l=[1], r=[2])
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    for inside in ("day=1", "day=1/part", "day=*"):
        with pytest.raises(InputError, match=f"raw files of the {kind} table"):
            nodes(tmp_path / inside)
    with pytest.raises(InputError, match="table:NAME" if kind == "Hudi" else "--packages"):
        nodes(tmp_path)


def test_a_streaming_sink_is_read_by_its_log(spark, tmp_path):
    write(tmp_path / "in" / "part", l=[1], r=[2])
    stream = spark.readStream.schema("l long, r long").parquet(str(tmp_path / "in")).writeStream
    stream = stream.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    stream.start(str(sink := tmp_path / "sink")).awaitTermination()
    write(sink / "part-of-a-failed-batch.parquet", l=[8], r=[9])
    assert nodes(sink) == nodes(sink / "*.parquet") == {1, 2}


def test_athenas_descriptions_are_passed_over_and_half_copied_files_refused(tmp_path):
    (tmp_path / "a.csv").write_text("user,item\nann,tea\n")
    (tmp_path / "a.csv.metadata").write_bytes(b"\n\x1b20250101_x\x22\x00")
    assert nodes(tmp_path) == nodes(tmp_path / "*") == {"ann", "tea"}
    (tmp_path / "b.csv._COPYING_").write_text("user,item\nbob,j")
    for given in (tmp_path, tmp_path / "*"):
        with pytest.raises(InputError, match="b.csv._COPYING_ is still being copied"):
            nodes(given)


@pytest.mark.core
@pytest.mark.parametrize("name", ["damaged", "view_of_damaged"])
def test_a_table_is_never_read_in_part(spark, tmp_path, name):
    write(tmp_path / "a.parquet", l=[1], r=[2])
    (tmp_path / "b.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:-9])
    spark.sql("DROP TABLE IF EXISTS damaged")
    spark.sql(f"CREATE TABLE damaged (l long, r long) USING parquet LOCATION '{tmp_path}'")
    spark.sql("CREATE OR REPLACE TEMPORARY VIEW view_of_damaged AS SELECT * FROM damaged")
    with configured(spark, {"spark.sql.files.ignoreCorruptFiles": True}):
        with pytest.raises(InputError, match="corrupt"):
            nodes(f"table:{name}")
        assert spark.table(name).count() == 1
