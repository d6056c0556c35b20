"""What the writer of a work table recorded of it. A reader believes that, and not the folder."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from bcc_spark.io.files.paths import BadChecksum, Entry, Path, for_each

#: Most footers fit. A longer answer takes py4j ten times as long, as it is sent in two parts.
_TAIL_BYTES = 5 << 10
ARROW_WRITING = {"use_dictionary": False, "store_schema": False, "write_page_checksum": True}
SHARED_FOLDER = "use an output and a --work-dir that the driver and all executors share"


class DamagedWork(OSError):
    """A work file is not as it was written. The storage itself answered, so this will not pass."""

    @classmethod
    def at(cls, path: object, fault: str) -> "DamagedWork":
        return cls(
            f"the work file {path} {fault}, so nothing was committed. Run again, and keep other "
            "programs, such as cleaners of temporary files, out of that folder"
        )


class Footer(NamedTuple):
    """What the end of a Parquet file says of it."""

    schema: pa.Schema
    rows: int
    checksum: int  #: It tells one file from another. The pages have checksums of their own.


def footer_of(file: Entry) -> Footer:
    """Read the footer of a Parquet file."""
    try:
        tail = file.path.read(start=max(0, file.size - _TAIL_BYTES))
        length = 8 + int.from_bytes(tail[-8:-4], "little")
        if len(tail) < length <= file.size:
            tail = file.path.read(start=file.size - length)
    except FileNotFoundError:
        raise DamagedWork.at(file.path, "is missing") from None
    except BadChecksum:
        raise DamagedWork.at(file.path, "fails its checksum") from None
    try:
        metadata = pq.read_metadata(pa.BufferReader(b"PAR1" + tail[-length:]))
    except (pa.ArrowException, OSError):
        raise DamagedWork.at(file.path, "is cut short or damaged") from None
    return Footer(metadata.schema.to_arrow_schema(), metadata.num_rows, zlib.crc32(tail[-length:]))


@contextmanager
def open_checked(content: str | pa.BufferReader, name: object) -> Iterator[pq.ParquetFile]:
    """Open a file's bytes, or a copy on this machine.

    Its pages are verified, and an error names it.
    """
    try:
        with pq.ParquetFile(content, page_checksum_verification=True) as file:
            yield file
    except (OSError, pa.ArrowException) as error:
        raise OSError(f"cannot read {name}: {error}") from None


class WorkFile(NamedTuple):
    """One file of a work table, as it was written."""

    name: str
    size: int
    modified: int
    rows: int
    checksum: int


Manifest = list[WorkFile]


def _listed(folder: Path) -> list[Entry]:
    try:
        return list(folder.files())
    except FileNotFoundError:
        raise DamagedWork.at(folder, "is missing") from None


def _work_file(file: Entry) -> WorkFile:
    footer = footer_of(file)
    return WorkFile(file.path.name, file.size, file.modified, footer.rows, footer.checksum)


def record(folder: Path, rows: int | None = None) -> Manifest:
    """Make the manifest of a table that was just written. ``rows`` is what its writers counted."""
    files = for_each(_work_file, _listed(folder))
    seen = sum(file.rows for file in files)
    if rows is not None and seen != rows:
        raise unseen_rows(folder, rows, seen)
    return files


def unseen_rows(table: object, written: int, seen: int) -> DamagedWork:
    return DamagedWork(
        f"{written:,} rows were written to {table}, but the driver finds {seen:,}, so nothing was "
        f"committed. An executor may have a disk of its own at that path: {SHARED_FOLDER}"
    )


def check(folder: Path, manifest: Manifest, was_moved: bool = False) -> Manifest:
    """Check a folder against its manifest, or raise ``DamagedWork``. Return the manifest with the
    present times, which a move may have changed.

    On a remote file system, a file of the same size and time is taken to be the same.
    """
    listed = {file.path.name: file for file in _listed(folder)}
    checked = []
    for file in manifest:
        entry = listed.pop(file.name, None)
        if entry is None:
            raise DamagedWork.at(folder / file.name, "is missing")
        if entry.size != file.size:
            raise DamagedWork.at(entry.path, f"has {entry.size:,} bytes, not {file.size:,}")
        needs_look = was_moved or entry.path.local or entry.modified != file.modified
        if needs_look and footer_of(entry).checksum != file.checksum:
            raise DamagedWork.at(entry.path, "was replaced")
        checked.append(file._replace(modified=entry.modified))
    if listed:
        raise DamagedWork.at(folder / min(listed), "was not written by this run")
    return checked
