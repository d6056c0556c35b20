"""The checkpoint of a run: which outputs it saved, in order, and the files of those still needed.

A run is deterministic, so a resumed one asks for the same outputs in the same order, and gets
them from here until the list ends.
"""

import json
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, IntegerType, LongType, StringType, StructType

from bcc_spark.inputs.fingerprint import digest
from bcc_spark.progress import log
from bcc_spark.shards.engine import Saved
from bcc_spark.shards.shard import REPORT
from bcc_spark.spark.store import FolderStore

#: The columns of a saved output: a ``Packet``, and its payload again if it is a report.
SAVED = (
    StructType()
    .add("shard", IntegerType())
    .add("kind", StringType())
    .add("order", LongType())
    .add("payload", BinaryType())
    .add(REPORT, BinaryType())
)


class Checkpoint:
    def __init__(self, store: FolderStore) -> None:
        self._store, self._folder = store, store.root / "journal"
        self._leftovers = {entry.path.name for entry in store.root.children()} - {"probe"}
        self._state: dict[str, Any] = {}
        self._version = self._replayed = 0
        self.notice: str | None = None

    def begin(self, fingerprint: str) -> None:
        """Resume if the checkpoint is whole and has this fingerprint; else start afresh."""
        self._state = {"fingerprint": fingerprint, "saves": [], "files": {}}
        try:
            # Of two, the later one may have been cut short.
            if versions := sorted(int(entry.path.name) for entry in self._folder.files()):
                for later in versions[1:]:
                    (self._folder / str(later)).delete()
                self._resume(versions[0])
        except (OSError, ValueError, LookupError, TypeError, Py4JJavaError, PySparkException):
            self.notice = "the checkpoint was damaged, so the run started afresh"
        if self.notice:
            log.info(self.notice)
        kept = {"journal", *self._state["files"]} if self._version else set()
        for name in self._leftovers - kept:
            self._store.drop(name)

    def _resume(self, version: int) -> None:
        checksum, state = json.loads((self._folder / str(version)).read())
        if checksum != digest(state):
            raise ValueError("journal")
        if state["fingerprint"] != self._state["fingerprint"]:
            self.notice = "the input or options changed, so the run started afresh"
            return
        for name, files in state["files"].items():
            if self._files(name) != files:
                raise ValueError(name)
            # Reading checks the checksum of every page.
            self._store.read(name, SAVED).agg(F.bit_xor(F.xxhash64(*SAVED.names))).collect()
        self._state, self._version = state, version
        self.notice = f"resumed after {len(state['saves'])} finished steps"

    def _files(self, name: str) -> list[list[object]]:
        root = self._store.root / name
        return [[file.path.uri[len(root.uri) :], file.size, file.modified] for file in root.files()]

    def _write(self) -> None:
        """The old version goes only once the new one is whole, so a resumed run finds one."""
        self._version += 1
        (self._folder / str(self._version)).write(json.dumps([digest(self._state), self._state]))
        (self._folder / str(self._version - 1)).delete()

    def replay(self) -> Saved | None:
        """The next output, if it was saved before."""
        self._replayed += 1
        if self._replayed > len(self._state["saves"]):
            return None
        return Saved(*self._state["saves"][self._replayed - 1])

    def record(self, saved: Saved) -> None:
        self._state["saves"].append([saved.name, saved.reported])
        self._state["files"][saved.name] = self._files(saved.name)
        self._write()

    def forget(self, names: set[str]) -> None:
        """Call before the files go."""
        if [name for name in names if self._state["files"].pop(name, None) is not None]:
            self._write()
