"""Sole use of an output, by files alone, so that it works on any file system.

A run writes two files of its own and then looks for others. Of two runs that do so at once, at
least one sees the other. A holder keeps rewriting one file, its *heartbeat*; one that has stopped
is taken for dead, and both its files are deleted. That may be a mistake, and a write that hung may
then bring the heartbeat back. So the other file, the *token*, is written only once, and the lease
is lost with it. Even so, ``commit.py`` does not rely on the lease alone.
"""

import os
import socket
import threading
import time
import uuid
import zlib
from contextlib import suppress
from itertools import count

from bcc_spark.core.errors import InputError
from bcc_spark.core.progress import log
from bcc_spark.io.files.paths import Path

_TOKEN = ".token"
_BEAT_SECONDS = 2
PATIENCE_SECONDS = 30
#: A mounted folder may show another machine's writes this much later, as blobfuse's does.
MOUNT_CACHE_SECONDS = 120
#: The names of the leases that this process asks for or holds.
_ours: set[str] = set()


def _machine() -> str:
    """Name this machine, alike for all processes that can see each other's ids."""
    space = ""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        space = boot.read() + os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32((socket.gethostname() + space).encode()):08x}"


def _has_ended(name: str) -> bool:
    machine, pid, _ = name.split("-")
    if machine != _machine():
        return False
    if int(pid) == os.getpid():
        return name not in _ours
    try:
        if os.name == "posix":  # On Windows, this would end the process.
            os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        pass
    return False


def _token_of(heartbeat: Path) -> Path:
    return heartbeat.sibling(heartbeat.name + _TOKEN)


def _heartbeats(folder: Path) -> list[Path]:
    """List the heartbeat of each run, also of one that has only its token left."""
    names = {name.removesuffix(_TOKEN) for name in folder.names()}
    return [folder / name for name in sorted(names) if name.count("-") == 2]


def _revoke(heartbeat: Path) -> None:
    _token_of(heartbeat).delete()
    heartbeat.delete()


def remove_ended(folder: Path) -> None:
    """Remove the leases of runs that are known to be dead, with no waiting."""
    for heartbeat in _heartbeats(folder):
        if _has_ended(heartbeat.name):
            _revoke(heartbeat)
    folder.delete_if_empty()


class Lease:
    """One run's claim on an output."""

    def __init__(self, folder: Path, output: Path) -> None:
        self._folder, self._output = folder, output
        self._file = folder / f"{_machine()}-{os.getpid()}-{uuid.uuid4().hex}"
        self._token = _token_of(self._file)
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def acquire(self) -> None:
        """Take the lease, or refuse if a living run has it."""
        _ours.add(self._file.name)
        self._file.write(b"asking")
        self._token.write()
        for other in _heartbeats(self._folder):
            if other.name != self._file.name:
                self._outlast(other)
        self._file.write(b"held")
        self._heart.start()

    def _outlast(self, other: Path) -> None:
        may_be_cached = other.local is not None and not other.name.startswith(_machine())
        patience = PATIENCE_SECONDS + MOUNT_CACHE_SECONDS * may_be_cached
        deadline = time.monotonic() + patience
        seen = set[bytes]()
        for attempt in count():
            if _has_ended(other.name) or time.monotonic() > deadline or not other.exists():
                break
            with suppress(OSError):
                seen |= {other.read()} - {b""}
            yields = seen == {b"asking"} and other.name < self._file.name
            if len(seen) > 1 or (yields and attempt > 2):
                raise InputError(f"another run is writing {self._output}; wait until it has ended")
            if attempt == 10 * _BEAT_SECONDS:
                log.info("waiting up to %s s to see if an earlier run is alive", patience)
            time.sleep(0.2)
        _revoke(other)

    def _beat(self) -> None:
        for number in count():
            if self._released.wait(_BEAT_SECONDS):
                return
            with suppress(OSError):
                if self._token.exists():
                    self._file.write(f"held {number}".encode())

    @property
    def is_held(self) -> bool:
        return self._heart.is_alive() and self._token.exists() and self._file.exists()

    def confirm(self) -> None:
        """Fail unless the lease is still held.

        Call it before a step that only the holder may take.
        """
        if not self.is_held:
            raise OSError(
                f"another run took over {self._output} while this one stood still; "
                "let that run finish"
            )

    def release(self) -> None:
        self._released.set()
        if self._heart.is_alive():
            self._heart.join()
        _ours.discard(self._file.name)
        _revoke(self._file)
        self._folder.delete_if_empty()
