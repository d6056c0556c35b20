"""On a mounted disk, Python reads and writes Parquet itself. That must change no row."""

import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bcc_spark
from bcc_spark.engines.spark.in_place import Attempts
from scripts.families import planted
from tests.support import labels


def test_only_the_accepted_attempt_of_a_task_counts(tmp_path):
    files = Attempts(str(tmp_path / "table"), pa.schema([("value", pa.int64())]))
    files.write([pa.table({"value": [1]})])
    files.accept([files.write([pa.table({"value": [2]})])])
    with pytest.raises(OSError):  # A straggler.
        files.write([pa.table({"value": [3]})])
    assert pq.read_table(tmp_path / "table").to_pydict() == {"value": [2]}
    assert os.listdir(tmp_path) == ["table"]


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
