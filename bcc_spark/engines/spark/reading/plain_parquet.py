"""A short cut for local Spark: Arrow copies Parquet several times as fast as a JVM just started.

It takes only columns that both read alike. All else is left to Spark, and so is naming any damage.
"""

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame

from bcc_spark.engines.spark.in_place import RowGroup
from bcc_spark.engines.spark.store import FolderStore, is_local
from bcc_spark.engines.spark.tables import SparkTable, narrowed, stage_groups
from bcc_spark.files.listing import FileList
from bcc_spark.problem.columns import PROBLEM, ROW, Names

_IDS = {"int": pa.int32(), "bigint": pa.int64(), "string": pa.string()}
#: For each field, Spark's names of the types that need no cast.
_PLAIN = {
    **dict.fromkeys(("left", "right", "left_source", "right_source"), _IDS),
    "score": {"double": pa.float64()},
}


def _row_groups(path: str | None, wanted: dict[str, pa.DataType]) -> list[RowGroup] | None:
    if path is None or any(f"/{name}=" in path for name in wanted):  # A partition's folder.
        return None
    with pq.ParquetFile(path) as file:
        found = {each.name: each.type for each in narrowed(file.schema_arrow)}
        if any(found.get(name) != kind or "." in name for name, kind in wanted.items()):
            return None
        return [RowGroup(path, number) for number in range(file.num_row_groups)]


def copy(
    store: FolderStore, listing: FileList, frame: DataFrame, names: Names
) -> SparkTable | None:
    """What ``snapshot`` would make of the frame; None if the short cut does not apply."""
    kinds = dict(frame.dtypes)
    wanted = {name: _PLAIN.get(field, {}).get(kinds[name]) for field, name in names.items()}
    is_plain = None not in wanted.values() and not {PROBLEM, ROW} & kinds.keys()
    if not (is_plain and store.root.local and is_local(store.spark)):
        return None
    groups: list[RowGroup] = []
    try:
        for file in listing.files:
            if (own := _row_groups(file.path.local, wanted)) is None:
                return None
            groups += own
        return stage_groups(store, groups, [*wanted], pa.schema(zip(names, wanted.values())))
    except (pa.ArrowException, OSError):
        return None
