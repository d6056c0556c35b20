"""Reading work files straight from Python tasks, where the work folder is on a mounted disk.

Through the JVM, each row is converted twice on its way from Parquet to Arrow, which takes several
times as long as the work that is then done on it. Python cannot open HDFS or an object store with
Spark's configuration and credentials, so there the callers go through the JVM.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bcc_spark.shards.shard import Packet
from bcc_spark.spark.store import FolderStore, Store


class RowGroup(NamedTuple):
    path: str
    number: int

    def open(self) -> pq.ParquetFile:
        return pq.ParquetFile(self.path, memory_map=True, page_checksum_verification=True)

    def read(self, columns: Sequence[str]) -> pa.Table:
        with self.open() as file:
            return file.read_row_group(self.number, columns, use_threads=False)

    def batches(self) -> Iterator[pa.RecordBatch]:
        with self.open() as file:
            yield from file.iter_batches(row_groups=[self.number], use_threads=False)


def row_groups(store: Store, name: str) -> list[RowGroup] | None:
    """Those of a stored table; None if they cannot be read in place."""
    if not isinstance(store, FolderStore) or not store.root.local:
        return None
    paths = sorted(str(entry.path.local) for entry in (store.root / name).files())
    return [
        RowGroup(path, number)
        for path in paths
        for number in range(pq.read_metadata(path).num_row_groups)
    ]


class PacketIndex:
    """Where each shard finds the packets of some kinds that it has kept for itself."""

    def __init__(self, groups: Iterable[RowGroup], kinds: Sequence[str]) -> None:
        self._kinds = kinds
        self._groups: dict[int, list[RowGroup]] = defaultdict(list)
        for group in groups:
            shards = group.read(["shard", "kind"]).filter(pc.field("kind").isin(kinds))["shard"]
            for shard in shards.unique().to_pylist():
                self._groups[shard].append(group)

    def read(self, shard: int) -> Iterator[Packet]:
        for group in self._groups.get(shard, ()):
            for row in group.read(Packet._fields).to_pylist():
                if row["shard"] == shard and row["kind"] in self._kinds:
                    yield Packet(**row)
