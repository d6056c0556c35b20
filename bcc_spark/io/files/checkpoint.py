"""The checkpoint of a run: which outputs it saved, in order, and the files of those still needed.

A run is deterministic, so a resumed one asks for the same outputs in the same order, and gets
them from here until the list ends.
"""

import hashlib
import json
import uuid
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

from bcc_spark.core.progress import log
from bcc_spark.io.files import manifest
from bcc_spark.io.files.commit import JOURNAL
from bcc_spark.io.files.manifest import DamagedWork, Manifest, WorkFile
from bcc_spark.io.files.paths import Path
from bcc_spark.problem.fingerprint import digest


class FinishedStep(NamedTuple):
    """A finished step: the work table that it saved, and what it reported."""

    table: str
    reported: list[Any]


def code_digest(folder: Any = None) -> str:
    """Hash the package's source. Only the very code that saved a step is sure to understand it."""
    hashed = hashlib.sha256()
    for entry in sorted((folder or files("bcc_spark")).iterdir(), key=lambda child: child.name):
        if entry.name.endswith(".py"):
            hashed.update(entry.read_bytes())
        elif entry.is_dir() and entry.name != "__pycache__":
            hashed.update(code_digest(entry).encode())
    return hashed.hexdigest()


class Checkpoint:
    """A journal of the finished steps, in the folder that has their work tables."""

    def __init__(self, root: Path, read_through: Callable[[str, Manifest], None]) -> None:
        """Open it.

        ``read_through`` takes a table into use, and raises ``DamagedWork`` for a bad page.
        """
        self._root, self._folder, self._read_through = root, root / JOURNAL, read_through
        self._inherited = {*root.names()} - {"probe", JOURNAL}
        self._state: dict[str, Any] = {}
        self._journals: list[str] = []
        self._version = self._replayed = 0

    def begin(self, fingerprint: str) -> None:
        """Resume if the checkpoint is whole and has this fingerprint; else start afresh.

        Any other error may pass, so it ends the run and deletes nothing. A second call begins a
        further stage of the run, which depends on more than the first did.
        """
        if self._state:
            self._begin_stage(FinishedStep("", [fingerprint]))
            return
        self._state = {"fingerprint": fingerprint, "code": code_digest(), "saves": [], "files": {}}
        self._journals = self._folder.names()
        notice = None
        for journal in reversed(self._journals):  # The last one may have been cut short.
            try:
                notice = self._resume(journal)
                break
            except DamagedWork:
                notice = "the checkpoint was damaged, so the run started afresh"
        if notice:
            log.info(notice)
        if self._state["saves"]:
            self._write()
        elif self._journals:
            self._folder.delete()
        for name in self._inherited - self._state["files"].keys():
            (self._root / name).delete()

    def _begin_stage(self, mark: FinishedStep) -> None:
        """Put a stage's mark among the saves.

        Steps that were saved behind another mark are dropped.
        """
        saved_mark = self.replay()
        if saved_mark == mark:
            return
        saves, at = self._state["saves"], self._replayed - 1
        useless = {table for table, _ in saves[at:]} & self._state["files"].keys()
        saves[at:] = [mark]
        for name in useless:
            del self._state["files"][name]
        self._write()
        for name in useless:
            (self._root / name).delete()
        if saved_mark:
            log.info("the answers or rules changed, so only the matching was resumed")

    def _resume(self, journal: str) -> str:
        """Take over the state in a journal if it fits this run, and say what was done."""
        text = (self._folder / journal).read()
        try:
            checksum, state = json.loads(text)
        except (ValueError, TypeError):
            checksum = state = None
        if checksum != digest(state):
            raise DamagedWork.at(self._folder / journal, "is damaged")
        if state["code"] != self._state["code"]:
            return "the checkpoint is from another version, so the run started afresh"
        if state["fingerprint"] != self._state["fingerprint"]:
            return "the input or options changed, so the run started afresh"
        for name, recorded in state["files"].items():
            work_files = [WorkFile(*file) for file in recorded]
            self._read_through(name, manifest.check(self._root / name, work_files, was_moved=True))
        self._state = state
        self._version = int(journal.partition("_")[0])
        return f"resumed after {len(state['saves'])} finished steps"

    def _write(self) -> None:
        """Write the journal.

        The old version goes only once the new one is whole, so a resumed run finds one.
        """
        self._version += 1
        name = f"{self._version:09}_{uuid.uuid4().hex[:12]}"
        (self._folder / name).write(json.dumps([digest(self._state), self._state]).encode())
        for old in self._journals:
            (self._folder / old).delete()
        self._journals = [name]

    def replay(self) -> FinishedStep | None:
        """Return the next output, if it was saved before."""
        self._replayed += 1
        if self._replayed > len(self._state["saves"]):
            return None
        return FinishedStep(*self._state["saves"][self._replayed - 1])

    def record(self, step: FinishedStep, files: Manifest) -> None:
        """Add a finished step, with the files of its table."""
        self._state["saves"].append(step)
        self._state["files"][step.table] = files
        self._write()

    def forget(self, names: set[str]) -> None:
        """Take tables out of the journal. Call it before their files go."""
        known = names & self._state["files"].keys()
        for name in known:
            del self._state["files"][name]
        if known:
            self._write()
