"""Putting a result in place: all of it or none, and the old one kept until then.

``OUTPUT.bcc-work`` holds the lease, and for each run a folder under ``commits`` and one under
``checkpoint``; or, with a work folder, a note under ``elsewhere`` of where that one is. A run
writes only there, and changes ``OUTPUT`` only by renames to and from its own folder. Its successor
takes both folders away. So a run that was wrongly taken for dead finds its files gone and fails,
and can harm neither its successor's work nor the result.
"""

import hashlib
import json
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from bcc_spark.core.errors import InputError, listing, refusing
from bcc_spark.core.progress import log
from bcc_spark.io.files.lease import Lease, remove_ended
from bcc_spark.io.files.notes import ANSWER_NOTES
from bcc_spark.io.files.paths import Locate, Path
from bcc_spark.io.files.privacy import Privacy, close_to_readers
from bcc_spark.problem.columns import NODE_TABLES, POSSIBLE, RECORD_TABLES, merged_table

SUCCESS, SUMMARY, JOURNAL = "_SUCCESS", "summary.json", "journal"
#: Ends the name of the folder in which runs work.
WORK_SUFFIX = ".bcc-work"
TABLES = (*NODE_TABLES, *RECORD_TABLES, "clusters", "changes", "former_ids", "bad_rows")
_OURS = {*TABLES, *map(merged_table, RECORD_TABLES), "pairs", POSSIBLE, "retired", "kept"}
_OURS |= {SUMMARY, SUCCESS}
_OURS.add(ANSWER_NOTES)
#: The table that ``clean`` has beside its two results.
LOG = "log"
#: These may lie in an output that is a mount point.
_NOT_CONTENT = {WORK_SUFFIX, "lost+found"}


#: What a file system or a desktop leaves in any folder.
_LITTER = (".crc", ".DS_Store", "Thumbs.db", "desktop.ini")
#: The files of a table, before their suffix; and the marks that we or Spark put beside them.
_PART = r"part-\d+(-[\w-]+-c\d+)?(\.\w+)?"
_MARK = r"_SUCCESS|_ESCAPED|_(started|committed)_\w+"


def is_litter(name: str) -> bool:
    return name.endswith(_LITTER)


def foreign_in(result: Path, table: str, table_format: str) -> Iterator[str]:
    """Yield what the folder of a table holds that we did not write, by its path within the
    result.
    """
    is_kept = table.partition("/")[0] == "kept"
    ours = rf"{_PART}\.{'parquet' if is_kept else table_format}|{_MARK}"
    for entry in (result / table).children():
        name = entry.path.name
        if table == "kept" and entry.is_folder:
            yield from foreign_in(result, f"kept/{name}", table_format)
        elif entry.is_folder or not (re.fullmatch(ours, name) or is_litter(name)):
            yield f"{table}/{name}"


def _move(source: Path, target: Path) -> None:
    """Rename, or complete a rename that an object store had done only in part."""
    if not target.exists():
        source.rename(target)
    elif source.entry().is_folder:
        for name in source.names():
            _move(source / name, target / name)


def _content(file: Path) -> bytes | None:
    try:
        return file.read()
    except (FileNotFoundError, NotADirectoryError):
        return None


def _digest(file: Path) -> bytes | None:
    content = _content(file)
    return content and hashlib.sha256(content).hexdigest().encode()


class _Commit:
    """One run's folder for its commit. Its markers say how far that got, so it can be undone."""

    def __init__(self, folder: Path, output: Path) -> None:
        self.folder, self._output = folder, output
        self.draft, self._old = folder / "draft", folder / "replaced"
        self._retiring, self._publishing = folder / "retiring", folder / "publishing"
        self._old_mark, self._summary_digest = folder / "old", folder / "summary"

    def _can_exchange(self) -> bool:
        """Tell whether two folders can be swapped in one step.

        A disk can, and a mounted object store cannot.
        """
        if self._output.local is None:
            return False
        probes = [self.folder / "a", self.folder / "b"]
        for probe in probes:
            probe.make_folder()
        return probes[0].exchange(probes[1])

    def is_done(self) -> bool:
        """Tell whether its result is surely in place. Anyone may ask, without the lease."""
        wanted = _content(self._summary_digest)
        if wanted is None:
            return False
        if _digest(self.draft / SUMMARY) == wanted:  # A retry may write the very same summary.
            return False
        return (self._output / SUCCESS).exists() and _digest(self._output / SUMMARY) == wanted

    def delete(self) -> None:
        """Delete the folder.

        What ``is_done`` reads goes last, so that a kill meanwhile leaves it true.
        """
        for path in (self._retiring, self._publishing, self._old):
            path.delete()
        if self.is_done():
            self.draft.delete()
        self.folder.delete()

    def run(self, lease: Lease) -> None:
        """Put the draft in place: by one exchange where possible, else table by table."""
        self._summary_digest.write(_digest(self.draft / SUMMARY) or b"")
        if self._output.is_mount_point() or not self._can_exchange():
            self._table_by_table(lease)
            return
        (self.draft / SUCCESS).write()
        lease.confirm()
        if not self._output.exists():
            self.draft.rename(self._output)
        elif not self.draft.exchange(self._output):
            (self.draft / SUCCESS).delete()
            self._table_by_table(lease)

    def _table_by_table(self, lease: Lease) -> None:
        """Move the old tables out and the new ones in, with ``_SUCCESS`` first out and last in."""
        output, new_mark = self._output, self.folder / "new"
        old = {*output.names()} - _NOT_CONTENT
        new = self.draft.names()
        next_step = self.folder / "next"
        for marker in (new_mark, next_step):
            marker.write()
        if output.exists():
            self._old.make_folder()
            self._retiring.write(SUCCESS.encode() if SUCCESS in old else b"")

        # An object store renames into a folder that is gone, so there only the lease stops us.
        def rename(source: Path, target: Path) -> None:
            lease.confirm()
            source.rename(target)

        if SUCCESS in old:
            rename(output / SUCCESS, self._old_mark)
        for name in sorted(old - {SUCCESS}):
            rename(output / name, self._old / name)
        rename(next_step, self._publishing)
        output.make_folder()
        for name in new:
            rename(self.draft / name, output / name)
        rename(new_mark, output / SUCCESS)

    def abandon(self) -> None:
        """Give up after losing the lease.

        Undoing is left to the successor, if it has not done so yet.
        """
        if self._retiring.exists() or self._publishing.exists():
            return
        if self._old.exists():  # The one rename that was under way; see ``_table_by_table``.
            _move(self._old, self._output)
        if self._old_mark.exists():
            _move(self._old_mark, self._output / SUCCESS)
        self.folder.delete()

    def undo_unless_done(self) -> None:
        """Put the old result back, if the commit was cut short."""
        if not (self._output / SUCCESS).exists():
            if self._publishing.exists():
                for name in (*_OURS, LOG):
                    (self._output / name).delete()
                self._output.delete_if_empty()
                self._publishing.delete()
            if self._retiring.exists():
                if self._old.exists():
                    _move(self._old, self._output)
                if self._retiring.read() == SUCCESS.encode():
                    (self._output / SUCCESS).write()
        # The markers go first, so that none ever points at a half-deleted result.
        for path in (self._retiring, self._publishing, self._old):
            path.delete()


class Destination:
    """One run's claim on an output. It may write to ``work`` and ``draft``."""

    def __init__(
        self,
        output: Path,
        work_dir: Path | None,
        overwrite: bool,
        locate: Locate | None = None,
        previous: Path | None = None,
    ) -> None:
        """Plan the folders of a run. ``locate`` finds the work folders of earlier runs, which may
        lie on any file system.

        A new output is as private as the ``previous`` result, if that is on its file system.
        """
        self._previous = (
            previous if previous and previous.file_system == output.file_system else None
        )
        self.output = output.resolved()
        self._overwrite = overwrite
        self._locate = locate or output.at
        # Nothing can be renamed into a mount point from beside it.
        self._is_mounted = self.output.is_mount_point()
        beside = self.output.sibling(self.output.name + WORK_SUFFIX)
        self._side = self.output / WORK_SUFFIX if self._is_mounted else beside
        self._checkpoints, self._commits = self._side / "checkpoint", self._side / "commits"
        self._own_name = f"bcc-spark-{hashlib.sha256(self.output.uri.encode()).hexdigest()[:16]}"
        self._elsewhere, self._note = self._side / "elsewhere", None
        if work_dir:
            self._checkpoints = work_dir.resolved() / self._own_name
            self._note = self._elsewhere / hashlib.sha256(work_dir.uri.encode()).hexdigest()[:16]
            if self.output.holds(self._checkpoints.uri):
                raise InputError("the work folder cannot lie inside the output")
        run = f"run-{uuid.uuid4().hex[:16]}"
        self._lease = Lease(self._side / "lease", self.output)
        self._commit = _Commit(self._commits / run, self.output)
        self.work, self.draft = self._checkpoints / run, self._commit.draft
        self._is_committed = False

    def check_apart_from(self, inputs: Iterable[Path]) -> None:
        """Refuse an output or a work folder that overlaps an input."""
        ours = self.output, self._checkpoints, self._side
        for given in inputs:
            for path in (given, given.resolved()):
                if any(folder.holds(path.uri) for folder in ours):
                    raise InputError(f"the output {self.output} holds the input; choose another")
                if any(path.holds(folder.uri) for folder in ours):
                    raise InputError("the output and work folders cannot lie inside the input")

    def check_replaceable(self) -> None:
        """Refuse an output that exists, unless it is a result of ours and may be overwritten."""
        names = {*self.output.names()} - _NOT_CONTENT
        if not self.output.exists() or (self._is_mounted and not names):
            return
        if not self._overwrite:
            raise InputError(f"{self.output} exists; choose another output, or say --overwrite")
        if names:
            self._check_is_ours(names)

    def _check_is_ours(self, names: set[str]) -> None:
        is_ours = False
        ours = _OURS - {"pairs"}
        table_format = r"\w+"
        if SUMMARY in names and self.output.entry().is_folder:
            with suppress(ValueError, TypeError):
                summary = dict(json.loads((self.output / SUMMARY).read()))
                is_ours = {"format_version", "pivot_cost"} <= summary.keys()
                ours = _OURS if summary.get("matching") else ours
                table_format = re.escape(summary.get("options", {}).get("output_format", "parquet"))
        if not is_ours:
            raise InputError(f"{self.output} is not a result of bcc-spark, so it is not replaced")
        foreign = [name for name in names - ours if not is_litter(name)]
        for name in names & ours - {SUMMARY, SUCCESS, ANSWER_NOTES}:
            foreign += foreign_in(self.output, name, table_format)
        self._refuse_foreign(foreign)

    def _refuse_foreign(self, foreign: list[str]) -> None:
        if foreign:
            raise InputError(
                f"{self.output} also holds {listing(sorted(foreign))}, which bcc-spark did not "
                "write; move that away first"
            )

    def _noted(self, name: str) -> str | None:
        """Read the work folder from a note under ``elsewhere``.

        No note can lead to another's files.
        """
        uri = (_content(self._elsewhere / name) or b"").decode(errors="replace")
        return uri if uri.endswith(f"/{self._own_name}") else None

    def _checkpoint_places(self) -> list[Path]:
        """List wherever runs to this output have kept checkpoints."""
        places = [self._checkpoints, self._side / "checkpoint"]
        for uri in filter(None, map(self._noted, self._elsewhere.names())):
            try:
                places.append(self._locate(uri))
            except (InputError, OSError):
                log.warning("warning: an earlier run left work files in %s; delete them", uri)
        return [places[0], *(place for place in places if place.uri != places[0].uri)]

    def _checkpoints_there(self) -> list[tuple[Path, str]]:
        return [(place, name) for place in self._checkpoint_places() for name in place.names()]

    def _delete_empty_folders(self) -> None:
        for name in self._elsewhere.names():
            uri = self._noted(name)
            with suppress(InputError):
                if uri:
                    place = self._locate(uri)
                    place.delete_if_empty()
                    if place.exists():
                        continue
                (self._elsewhere / name).delete()
        for folder in (self._commits, self._checkpoints, self._elsewhere, self._side):
            folder.delete_if_empty()

    def _delete_finished(self) -> None:
        """Delete all files of the runs that were killed after their commit."""
        for name in self._commits.names():
            commit = _Commit(self._commits / name, self.output)
            if commit.is_done():
                for place in self._checkpoint_places():
                    (place / name).delete()
                commit.delete()

    def tidy(self) -> None:
        """Clear up after dead runs, for a run that only reads the result.

        The result that it replaced may hold erased ids.
        """
        with suppress(OSError):  # A reader may have no right to write.
            if not self._side.exists():
                return
            self._delete_finished()
            commits = self._commits.names()
            checkpoints = self._checkpoints_there()
            remove_ended(self._side / "lease")
            if (self._side / "lease").exists() or not (self.output / SUCCESS).exists():
                return
            # No lease came with those folders, so their runs are dead. And nothing is to be undone.
            for name in commits:
                (self._commits / name).delete()
            # A kill in the middle of a take-over may have left one checkpoint in two folders.
            if not any((place / name / JOURNAL).exists() for place, name in checkpoints):
                for place, name in checkpoints:
                    (place / name).delete()
            self._delete_empty_folders()

    def _take_over(self) -> None:
        """Undo the commits that earlier runs left unfinished, and inherit their checkpoints."""
        commits = self._commits.names()
        checkpoints = self._checkpoints_there()
        self._lease.confirm()  # So none of those folders belongs to a later run.
        self._delete_finished()
        for name in commits:
            _Commit(self._commits / name, self.output).undo_unless_done()
            (self._commits / name).delete()
        for place, name in checkpoints:
            if place is self._checkpoints and name.startswith("run-") and (place / name).exists():
                _move(place / name, self.work)
            (place / name).delete()

    def _earlier(self) -> Path | None:
        """Return the folder whose privacy the result is to have, if there is one."""
        return self.output if self.output.exists() else self._previous

    def _close_work_folders(self) -> None:
        close_to_readers(self._side, self._earlier())
        if self._note:  # It may lie on another file system, whose groups are others.
            self._note.write(self._checkpoints.uri.encode())
            is_near = self._checkpoints.file_system == self._side.file_system
            close_to_readers(self._checkpoints, self._side if is_near else None)

    def _clean_up(self) -> None:
        """Delete this run's files.

        After a failure, only a checkpoint that is worth resuming stays.
        """
        if is_held := self._lease.is_held:
            self._commit.undo_unless_done()
        else:
            self._commit.abandon()
        if self._is_committed or not is_held or not (self.work / JOURNAL).exists():
            self.work.delete()
        if is_held:
            self._commit.delete()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the lease on the output for the length of a run."""
        try:
            with refusing(f"cannot write {self.output} or its work folder", OSError):
                if not self._side.exists():
                    self.check_replaceable()
                self._lease.acquire()
                self._close_work_folders()
                self._take_over()
                self.check_replaceable()
            try:
                yield
            except Exception:
                self._blame_a_successor()
                raise
        finally:
            with suppress(OSError):  # The next run does what is left.
                self._clean_up()
            with suppress(OSError):
                self._lease.release()
                self._delete_empty_folders()

    def discard_work(self) -> None:
        """Delete all that a later run might have resumed from."""
        self.work.delete()

    def _blame_a_successor(self) -> None:
        """Fail for the lost lease if another run took this one's files, since that caused any other
        error.
        """
        is_held = True
        with suppress(OSError):
            is_held = self._lease.is_held
        if not is_held:
            self._lease.confirm()

    def commit(self) -> None:
        """Move the draft into place."""
        self._lease.confirm()
        self.check_replaceable()
        earlier = self._earlier()
        privacy = Privacy(earlier, SUMMARY) if earlier else None
        if privacy:
            privacy.give_to_tables(self.draft)
            privacy.give_to_top(self.draft)
        self._commit.run(self._lease)
        self._is_committed = True
        if privacy:
            with suppress(OSError):  # Only the mark, and a folder that was made for it, are left.
                privacy.give_to_top(self.output)
