"""The files that a path or a glob stands for; or the lakehouse table that it is."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from pyspark.sql import SparkSession

from bcc_spark.errors import InputError
from bcc_spark.spark.hadoop import Entry, HadoopPath, is_hidden
from bcc_spark.spark.store import WORK_SUFFIX

#: In a folder with such a log, the files alone are not the table: some have been deleted from it.
_LOGS = {"_delta_log": "delta", ".hoodie": "hudi", "metadata": "iceberg"}
_SINK_LOG = "_spark_metadata"


class Listing(NamedTuple):
    roots: list[Entry]  #: What the path or the glob names.
    files: list[Entry]
    table_format: str | None = None
    #: Whether ``files`` are just those that Spark finds below the only root.
    is_whole_folder: bool = False


def _table_format(folder: HadoopPath, names: Sequence[str] | None = None) -> str | None:
    """``names`` are those of its children, if they are known."""
    for name, kind in _LOGS.items():
        is_there = (folder / name).exists() if names is None else name in names
        if is_there and (kind != "iceberg" or _has_iceberg_metadata(folder / name)):
            return kind
    return None


def _has_iceberg_metadata(folder: HadoopPath) -> bool:
    names = (entry.path.name for entry in folder.children())
    return any(name == "version-hint.text" or ".metadata.json" in name for name in names)


def _part_of_table(given: HadoopPath, table: HadoopPath, kind: str) -> InputError:
    whole = "by its name, as table:NAME" if kind == "hudi" else f"as {table}, or as table:NAME"
    return InputError(
        f"{given} has raw files of the {kind.title()} table {table}, which include deleted rows. "
        f"Read the table {whole}; for a part of it, filter it in a view or a DataFrame"
    )


class _Walk:
    def __init__(self, given: HadoopPath) -> None:
        self._given = given
        self.sinks: list[HadoopPath] = []

    def above(self, roots: Sequence[Entry]) -> None:
        seen = set()
        for root in roots:
            for folder in root.path.parents():
                if folder.uri in seen:
                    break
                seen.add(folder.uri)
                with suppress(OSError):  # A user may read a folder, and not those above it.
                    if kind := _table_format(folder):
                        raise _part_of_table(self._given, folder, kind)
                    self.sinks += [folder] * (folder / _SINK_LOG).exists()

    def below(self, root: Entry) -> Iterator[Entry]:
        if not root.is_folder:
            if root.path.local and not os.path.isfile(root.path.local):
                raise InputError(f"{root.path} is a pipe or a device; save its content to a file")
            yield root
            return
        children = root.path.children()
        names = [each.path.name for each in children]
        if kind := _table_format(root.path, names):
            raise _part_of_table(self._given, root.path, kind)
        self.sinks += [root.path] * (_SINK_LOG in names)
        for child in children:
            if not is_hidden(child.path.name):
                yield from self.below(child)


def _committed(spark: SparkSession, files: list[Entry], sink: HadoopPath) -> list[Entry]:
    """A streaming sink leaves the files of failed batches behind. Its log lists the good ones."""
    if sink.literal != sink.uri:
        raise InputError(f"Spark cannot read the {_SINK_LOG} of {sink}, whose name is like a glob")
    good = set(map(HadoopPath.decode, spark.read.text(sink.uri).inputFiles()))
    return [
        each
        for each in files
        if each.path.uri in good or not each.path.uri.startswith(f"{sink.uri}/")
    ]


def list_files(spark: SparkSession, path: HadoopPath) -> Listing:
    """A path that exists as written is no glob."""
    if path.exists():
        roots = [path.entry()]
    else:
        hidden = rf"[._].*|.*{re.escape(WORK_SUFFIX)}"
        roots = [root for root in path.glob() if not re.fullmatch(hidden, root.path.name)]
    is_folder = len(roots) == 1 and roots[0].is_folder
    if is_folder and (kind := _table_format(roots[0].path)) in ("delta", "iceberg"):
        return Listing(roots, [], table_format=kind)
    walk = _Walk(path)
    walk.above(roots)
    files = [file for root in roots for file in walk.below(root)]
    for sink in walk.sinks:
        files = _committed(spark, files, sink)
    if roots and not files:
        raise InputError(f"{path} holds no files")
    return Listing(roots, files, is_whole_folder=is_folder and not walk.sinks)
