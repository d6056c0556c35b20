"""Handing a listing to Spark's readers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pyspark.sql import DataFrame, DataFrameReader, SparkSession

from bcc_spark.engines.spark.hadoop import literal
from bcc_spark.engines.spark.session import configured, strictly
from bcc_spark.engines.spark.sql import is_connect
from bcc_spark.engines.spark.store import STRICT
from bcc_spark.io.files.listing import FileList
from bcc_spark.io.files.paths import Entry

#: Hadoop fails to name the checksum file of a local file with a colon in its name.
_NO_CHECKSUMS = {
    "fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",
    "fs.file.impl.disable.cache": "true",
}
_SETTINGS = {
    # Folder names such as id=007 are text too.
    "spark.sql.sources.partitionColumnTypeInference.enabled": False,
    # Spark would start a task for each file to list it, and another for every 32 small ones.
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": 32,
    "spark.sql.files.openCostInBytes": 128 << 10,
}


@contextmanager
def reading_files(spark: SparkSession) -> Iterator[None]:
    """Set Spark up to read a user's files strictly, and quickly even if they are many."""
    with configured(spark, {} if is_connect(spark) else _SETTINGS), strictly(spark):
        yield


def reader_for(spark: SparkSession, files: Sequence[Entry]) -> DataFrameReader:
    """Make a reader that passes over no damaged file."""
    has_colon = any(file.path.local and ":" in file.path.name for file in files)
    return spark.read.options(**STRICT, **(_NO_CHECKSUMS if has_colon else {}))


def load(
    reader: DataFrameReader, listing: FileList, files: Sequence[Entry], kind: str
) -> DataFrame:
    """Load these files of a listing.

    Folders such as ``day=7`` below a single root become columns, except for text.
    """
    base = listing.roots[0].path
    if kind != "text" and listing.partitions():
        reader = reader.option("basePath", base.uri)
    else:
        reader = reader.option("recursiveFileLookup", True)
    is_all = listing.is_whole_folder and sum(f.size for f in files) == sum(
        f.size for f in listing.files
    )
    return reader.load(
        [literal(base)] if is_all else [literal(file.path) for file in files], format=kind
    )
