"""Putting a result in place: all of it or none, and the old one kept until then.

``OUTPUT.bcc-work`` holds the lease, the result while it is written, and a marker for each step of
the commit that has begun, from which the next run undoes a commit that was cut short.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from py4j.protocol import Py4JError
from pyspark.sql import SparkSession

from bcc_spark.errors import InputError, listing
from bcc_spark.spark.hadoop import HadoopPath
from bcc_spark.spark.store import WORK_SUFFIX, FolderStore, new_name
from bcc_spark.storage.lease import Lease

SUCCESS, SUMMARY = "_SUCCESS", "summary.json"
_OURS = {"left", "right", "nodes", "clusters", "changes", "bad_rows", SUMMARY, SUCCESS}


def _real(uri: str) -> str:
    return f"file:{os.path.realpath(uri[5:])}" if uri.startswith("file:") else uri


def _within(uri: str, folder: str) -> bool:
    return f"{uri}/".startswith(f"{folder.rstrip('/')}/")


def _move_back(old: HadoopPath, output: HadoopPath) -> None:
    """Also right if an object store had moved only some of the files."""
    if not output.exists():
        old.rename(output)
    elif old.entry().is_folder:
        for child in old.children():
            _move_back(child.path, output / child.path.name)


class Destination:
    def __init__(self, spark: SparkSession, output: str, work_dir: str | None) -> None:
        try:
            self.output = HadoopPath(spark, _real(HadoopPath(spark, output).uri))
            self._side = side = self.output.sibling(self.output.name + WORK_SUFFIX)
            own = f"bcc-spark-{hashlib.sha256(self.output.uri.encode()).hexdigest()[:16]}"
            self._work = HadoopPath(spark, work_dir) / own if work_dir else side / "checkpoint"
        except OSError as error:
            raise InputError(f"cannot use the output or work folder: {error}") from None
        self._spark, self._lease = spark, Lease(side / "lease", self.output)
        self._drafts, self._old = side / "drafts", side / "replaced"
        self._retiring, self._publishing = side / "retiring", side / "publishing"
        self.draft = self._drafts / new_name("result")

    def check_apart_from(self, inputs: Iterable[str]) -> None:
        output, work = self.output.uri, _real(self._work.uri)
        if _within(work, output):
            raise InputError("the work folder cannot lie inside the output")
        for given in inputs:
            for uri in {given, _real(given)}:
                if any(_within(uri, folder) for folder in (output, work, self._side.uri)):
                    raise InputError(f"the output {self.output} holds the input; choose another")
                if _within(output, uri) or _within(work, uri):
                    raise InputError("the output and work folders cannot lie inside the input")

    def _check_replaceable(self, overwrite: bool) -> None:
        if not self.output.exists():
            return
        if not overwrite:
            raise InputError(f"{self.output} exists; choose another output, or say --overwrite")
        names = {entry.path.name for entry in self.output.children()}
        is_ours = self.output.entry().is_folder and not names
        with suppress(OSError, ValueError, TypeError):
            keys = {*json.loads((self.output / SUMMARY).read())}
            is_ours = {"format_version", "pivot_cost"} <= keys
        if not is_ours:
            raise InputError(f"{self.output} is not a result of bcc-spark, so it is not replaced")
        if foreign := sorted(n for n in names - _OURS if not n.endswith((".crc", ".DS_Store"))):
            raise InputError(
                f"{self.output} also holds {listing(foreign)}, which bcc-spark did not write; "
                "move that away first"
            )

    def _recover(self) -> None:
        if not (self.output / SUCCESS).exists():
            if self._publishing.exists():
                for name in _OURS:
                    (self.output / name).delete()
                self.output.delete_if_empty()
                self._publishing.delete()
            if self._retiring.exists():
                if self._old.exists():
                    _move_back(self._old, self.output)
                if self._retiring.read() == SUCCESS.encode():
                    (self.output / SUCCESS).write()
        elif self._publishing.exists():
            self._work.delete()
        for path in (self._retiring, self._old, self._drafts, self._publishing):
            path.delete()

    @contextmanager
    def claimed(self, overwrite: bool) -> Iterator[FolderStore]:
        """Hold the output. After a failure, only a checkpoint worth resuming stays."""
        self._overwrite = overwrite
        try:
            try:
                if not self._side.exists():
                    self._check_replaceable(overwrite)
                self._lease.acquire()
                self._recover()
                self._check_replaceable(overwrite)
            except OSError as error:
                raise InputError(f"cannot write {self.output}: {error}") from None
            yield FolderStore(self._spark, self._work)
        finally:
            with suppress(OSError, Py4JError):
                if self._lease.is_held:
                    self._recover()
                    if not (self._work / "journal").exists():
                        self._work.delete()
            with suppress(OSError, Py4JError):
                self._lease.release()
                self._side.delete_if_empty()

    def commit(self) -> None:
        """Move the draft into place."""
        self._lease.confirm()
        self._check_replaceable(self._overwrite)
        if self.output.exists():
            self._retiring.write(SUCCESS if (self.output / SUCCESS).exists() else "")
            (self.output / SUCCESS).delete()
            self.output.rename(self._old)
        self._publishing.write()
        self.draft.rename(self.output)
        (self.output / SUCCESS).write()
