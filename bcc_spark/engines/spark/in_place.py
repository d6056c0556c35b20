"""Work files that Python tasks read and write themselves, where the folder is on a mounted disk.

Through the JVM, each row is converted twice on its way between Parquet and Arrow, which takes
several times as long as the work that is done on it. Python cannot open HDFS or an object store
with Spark's configuration and credentials, so there the callers go through the JVM.
"""

import os
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from bcc_spark.engines.spark.store import FolderStore, Store
from bcc_spark.files.local import LocalPath
from bcc_spark.files.manifest import (
    ARROW_WRITING,
    DamagedWork,
    Manifest,
    footer_of,
    open_checked,
    record,
)
from bcc_spark.shards.runtime.shard import Packet


def folder_of(store: Store, name: str) -> str | None:
    """That of a stored table; None if Python cannot open it."""
    return (store.root / name).local if isinstance(store, FolderStore) else None


class RowGroup(NamedTuple):
    path: str
    number: int

    def read(self, columns: Sequence[str]) -> pa.Table:
        with open_checked(self.path) as file:
            return file.read_row_group(self.number, columns, use_threads=False)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with open_checked(self.path) as file:
            own = [self.number]
            yield from file.iter_batches(row_groups=own, columns=columns, use_threads=False)


def row_groups(store: Store, name: str) -> list[RowGroup] | None:
    """Those of a stored table; None if they cannot be read in place."""
    if not isinstance(store, FolderStore) or not store.root.local:
        return None
    with store.reading(name):
        return groups_of(map(str, store.files(name)))


def groups_of(paths: Iterable[str]) -> list[RowGroup]:
    groups = []
    for path in paths:
        with open_checked(path) as file:
            groups += [RowGroup(path, number) for number in range(file.num_row_groups)]
    return groups


class Attempts:
    """Files that tasks write for a table. Only those that the driver accepts become part of it.

    Spark may run a task twice, but hands the driver the answer of just one attempt.
    """

    def __init__(self, folder: str, schema: pa.Schema, **options: Any) -> None:
        self._folder, self._scratch, self._schema = folder, f"{folder}_attempts", schema
        self._options = options | ARROW_WRITING
        os.mkdir(self._scratch)

    def write(self, groups: Iterable[pa.Table]) -> str:
        """Returns a receipt for a new file with these row groups: its name and its checksum."""
        path = os.path.join(self._scratch, name := uuid.uuid4().hex)
        with pq.ParquetWriter(path, self._schema, **self._options) as file:
            file.add_key_value_metadata({"attempt": name})  # So that no two footers are equal.
            for rows in groups:
                if len(rows):
                    file.write_table(rows.rename_columns(self._schema.names).cast(self._schema))
        return f"{name} {footer_of(LocalPath(path).entry()).checksum}"

    def accept(self, receipts: Sequence[str]) -> Manifest:
        os.mkdir(self._folder)
        names, checksums = zip(*map(str.split, receipts or [self.write([])]))
        for number, name in enumerate(names):
            attempt = os.path.join(self._scratch, name)
            if not os.path.exists(attempt):
                raise DamagedWork.at(attempt, "is missing")
            os.rename(attempt, os.path.join(self._folder, f"part-{number:05}.parquet"))
        shutil.rmtree(self._scratch, ignore_errors=True)
        files = record(LocalPath(self._folder))
        if sorted(file.checksum for file in files) != sorted(map(int, checksums)):
            raise DamagedWork.at(self._folder, "is not what its tasks wrote")
        return files


class PacketIndex:
    """Where each shard finds its packets of some kinds."""

    def __init__(self, groups: Iterable[RowGroup], kinds: Sequence[str]) -> None:
        self._groups: dict[tuple[int, str], list[RowGroup]] = defaultdict(list)
        for group in groups:
            rows = group.read(["shard", "kind"]).to_pydict()
            for shard, kind in set(zip(rows["shard"], rows["kind"])):
                if kind in kinds:
                    self._groups[shard, kind].append(group)

    @property
    def shards(self) -> set[int]:
        return {shard for shard, _ in self._groups}

    @property
    def distinct_groups(self) -> list[RowGroup]:
        return sorted({group for own in self._groups.values() for group in own})

    @property
    def is_partitioned(self) -> bool:
        """Whether no two shards would read the same row group."""
        reads = {(shard, group) for (shard, _), own in self._groups.items() for group in own}
        return len(reads) == len(self.distinct_groups)

    def read(self, shard: int, kind: str) -> Iterator[Packet]:
        for group in self._groups.get((shard, kind), ()):
            for row in group.read(Packet._fields).to_pylist():
                if row["shard"] == shard and row["kind"] == kind:
                    yield Packet(**row)
