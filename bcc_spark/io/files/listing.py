"""The files that a path or a glob stands for; or the lakehouse table that it is."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

from bcc_spark.core.errors import InputError
from bcc_spark.io.files.commit import WORK_SUFFIX
from bcc_spark.io.files.paths import Entry, Path, is_hidden

#: In a folder with such a log, the files alone are not the table: some have been deleted from it.
_LOGS = {"_delta_log": "delta", ".hoodie": "hudi", "metadata": "iceberg"}
SINK_LOG = "_spark_metadata"
_PARTITIONED, _NULL_PARTITION = r"(/[^/]+=[^/]*)+/[^/]+", "__HIVE_DEFAULT_PARTITION__"
#: Hadoop's shell gives this suffix to a file that it is still copying.
_COPYING = "._COPYING_"
#: Athena describes each result in such a file beside it.
_DESCRIPTIONS = (".csv.metadata", ".txt.metadata")
_FEW_FILES = 8


class FileList(NamedTuple):
    """The files of one input."""

    roots: list[Entry]  #: What the path or the glob names.
    files: list[Entry]
    table_format: str | None = None
    #: Whether ``files`` are just those that Spark finds below the only root.
    is_whole_folder: bool = False

    @property
    def filled(self) -> list[Entry]:
        """The files that are not empty; or one, if all are."""
        return [file for file in self.files if file.size] or self.files[:1]

    @property
    def few(self) -> list[Entry]:
        """The first files, the last and the largest. They show what form the input has."""
        filled = self.filled
        chosen = [*filled[:_FEW_FILES], filled[-1], max(filled, key=lambda file: file.size)]
        return list({file.path.uri: file for file in chosen}.values())

    def partitions(self) -> dict[str, dict[str, str | None]]:
        """Read the columns that folders such as ``day=7`` below one root give, by each file's
        URI.
        """
        below = {file.path.uri: file.path.uri[len(self.roots[0].path.uri) :] for file in self.files}
        if len(self.roots) > 1 or not all(re.fullmatch(_PARTITIONED, at) for at in below.values()):
            return {}
        return {
            uri: {
                unquote(name): None if value == _NULL_PARTITION else unquote(value)
                for name, value in re.findall(r"([^/=]+)=([^/]*)/", at)
            }
            for uri, at in below.items()
        }


def _table_format(folder: Path, names: Sequence[str] | None = None) -> str | None:
    """Name the kind of lakehouse table that a folder is.

    ``names`` are its children's, if they are known.
    """
    for name, kind in _LOGS.items():
        is_there = (folder / name).exists() if names is None else name in names
        if is_there and (kind != "iceberg" or _has_iceberg_metadata(folder / name)):
            return kind
    return None


def _has_iceberg_metadata(folder: Path) -> bool:
    names = folder.names()
    return any(name == "version-hint.text" or ".metadata.json" in name for name in names)


def _part_of_table(given: Path, table: Path, kind: str) -> InputError:
    whole = "by its name, as table:NAME" if kind == "hudi" else f"as {table}, or as table:NAME"
    return InputError(
        f"{given} has raw files of the {kind.title()} table {table}, which include deleted rows. "
        f"Read the table {whole}; for a part of it, filter it in a view or a DataFrame"
    )


class _FolderWalk:
    def __init__(self, given: Path) -> None:
        self._given = given
        self.sinks: list[Path] = []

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
                    self.sinks += [folder] * (folder / SINK_LOG).exists()

    def below(self, root: Entry) -> Iterator[Entry]:
        if not root.is_folder:
            if root.path.local and not os.path.isfile(root.path.local):
                raise InputError(f"{root.path} is a pipe or a device; save its content to a file")
            yield root
            return
        children = root.path.children()
        names = [child.path.name for child in children]
        if kind := _table_format(root.path, names):
            raise _part_of_table(self._given, root.path, kind)
        self.sinks += [root.path] if SINK_LOG in names else []
        for child in children:
            if not is_hidden(child.path.name):
                yield from self.below(child)


def list_files(path: Path, committed: Callable[[Path], set[str]]) -> FileList:
    """List the files of an input. A path that exists as written is no glob.

    A streaming sink leaves the files of failed batches behind. ``committed`` reads its log, which
    lists the good ones.
    """
    if is_literal := path.exists():
        roots = [path.entry()]
    else:
        hidden = rf"[._].*|.*{re.escape(WORK_SUFFIX)}"
        roots = [root for root in path.glob() if not re.fullmatch(hidden, root.path.name)]
    is_folder = len(roots) == 1 and roots[0].is_folder
    if is_folder and (kind := _table_format(roots[0].path)) in ("delta", "iceberg"):
        return FileList(roots, [], table_format=kind)
    walk = _FolderWalk(path)
    walk.above(roots)
    all_files = files = [file for root in roots for file in walk.below(root)]
    if is_folder or not is_literal:
        files = [
            file for file in all_files if not file.path.name.endswith((_COPYING, *_DESCRIPTIONS))
        ]
    for sink in walk.sinks:
        good = committed(sink)
        files = [file for file in files if file.path.uri in good or not sink.holds(file.path.uri)]
    if roots and not files:
        raise InputError(f"{path} holds no files")
    copying = [file.path for file in all_files if file.path.name.endswith(_COPYING)]
    if copying and len(files) < len(all_files):
        raise InputError(
            f"{copying[0]} is still being copied. Run again when it is whole; or, if it is no part "
            "of the input, delete it or choose the others with a glob"
        )
    is_whole = is_folder and not walk.sinks and len(files) == len(all_files)
    return FileList(roots, files, is_whole_folder=is_whole)
