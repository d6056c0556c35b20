"""Paths on this machine, through the operating system."""

import atexit
import ctypes
import errno
import glob
import ntpath
import os
import posixpath
import re
import shutil
import socket
import stat
from collections.abc import Iterator
from contextlib import suppress

from bcc_spark.core.errors import InputError, NeedsSpark, printable, quote
from bcc_spark.io.files.paths import Access, Entry, Path

_IS_WINDOWS = os.name == "nt"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_ACL = "system.posix_acl_access"
_doomed: set[str] = set()


@atexit.register
def _delete_doomed() -> None:
    for folder in _doomed:
        shutil.rmtree(folder, ignore_errors=True)


def is_local(text: str) -> bool:
    """Tell whether it has no scheme but ``file``. A single letter is a drive."""
    return text.startswith("file:") or not re.match(r"[a-zA-Z][\w+.-]+:/", text)


def native(uri: str, is_windows: bool = _IS_WINDOWS) -> str:
    """Write a ``file:`` URI as the system does.

    On Windows a drive has no slash before it, and a host is the server of a share.
    """
    host, path = re.fullmatch("file:(?://([^/]*))?(.*)", uri, re.DOTALL).groups()  # type: ignore[union-attr]
    if is_windows and re.fullmatch("[a-zA-Z]:", host or ""):
        return f"{host}{path}"
    if host and host.lower() not in ("localhost", socket.gethostname().lower()):
        if not is_windows:
            raise InputError(
                f"{printable(uri)} names the host {quote(host)}. For a path on this machine, "
                f"write file:///{printable(host + path)}"
            )
        return f"//{host}{path}"
    return re.sub("^/(?=[a-zA-Z]:)", "", path) if is_windows else path


def file_uri(text: str, is_windows: bool = _IS_WINDOWS) -> str:
    """Make the URI of a path on this machine.

    Only on Windows do two leading slashes mean more than one.
    """
    path = native(text, is_windows) if text.startswith("file:") else text
    if not is_windows:
        return f"file:/{posixpath.abspath(path).lstrip('/')}"
    path = ntpath.abspath(path).replace("\\", "/")
    # With an empty host before a share, so that a server called localhost is not taken for none.
    return f"file://{path}" if path.startswith("//") else f"file:/{path}"


def _alternatives(pattern: str) -> Iterator[str]:
    """Translate a glob of Hadoop's. Python's lack its braces, its ``[^a]`` and its escapes."""
    if braces := re.search(r"(?<!\\)\{([^{}]*)\}", pattern):
        for choice in braces[1].split(","):
            yield from _alternatives(pattern[: braces.start()] + choice + pattern[braces.end() :])
    else:
        yield re.sub(r"\\(.)", lambda match: glob.escape(match[1]), pattern.replace("[^", "[!"))


class LocalPath(Path):
    """A ``Path`` on this machine."""

    def __init__(self, text: str) -> None:
        self.uri = file_uri(text)

    def at(self, uri: str) -> "LocalPath":
        return type(self)(uri)

    @property
    def local(self) -> str:
        return native(self.uri)

    def resolved(self) -> "LocalPath":
        return self.at(os.path.realpath(self.local))

    def is_mount_point(self) -> bool:
        """Tell whether it is mounted.

        ``os.path.ismount`` misses a folder that is bound from the same disk.
        """
        escaped = re.sub(r"[ \t\n\\]", lambda match: f"\\{ord(match[0]):03o}", self.local)
        with suppress(OSError), open("/proc/self/mountinfo", errors="surrogateescape") as mounts:
            return any(line.split(" ")[4] == escaped for line in mounts)
        return os.path.ismount(self.local)

    def exchange(self, other: Path) -> bool:
        try:
            swap = ctypes.CDLL(None, use_errno=True).renameat2
        except (AttributeError, OSError, TypeError):  # Only Linux has it.
            return False
        one = os.fsencode(self.local)
        two = os.fsencode(str(other))
        if swap(_AT_FDCWD, one, _AT_FDCWD, two, _RENAME_EXCHANGE) == 0:
            return True
        code = ctypes.get_errno()
        if code in (errno.EINVAL, errno.ENOSYS, errno.EXDEV, errno.ENOTSUP):
            return False
        raise OSError(code, os.strerror(code), str(other))

    def exists(self) -> bool:
        """Tell whether it is there.

        Unlike ``os.path.exists``, this does not take an error for absence.
        """
        try:
            os.stat(self.local)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def entry(self) -> Entry:
        status = os.stat(self.local)
        is_folder = stat.S_ISDIR(status.st_mode)
        return Entry(self, is_folder, status.st_size, status.st_mtime_ns // 10**6)

    def access(self) -> Access:
        status = os.stat(self.local)
        acl = None
        with suppress(AttributeError, OSError):  # It has none, or the system knows none.
            acl = os.getxattr(self.local, _ACL)
        return Access(stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid, acl)

    def set_access(self, access: Access) -> None:
        now = self.access()
        mode = access.mode
        if access.owner != now.owner:
            with suppress(PermissionError):  # Only root may give a file away.
                os.chown(self.local, int(access.owner), -1)
        if access.group != now.group:
            try:
                os.chown(self.local, -1, int(access.group))
            except PermissionError:
                mode &= ~stat.S_IRWXG
        if access.acl is not None:
            os.setxattr(self.local, _ACL, access.acl)
        elif now.acl is not None:
            os.removexattr(self.local, _ACL)
        os.chmod(self.local, mode)

    def _entries(self, paths: list[str]) -> list[Entry]:
        entries = []
        for path in sorted(paths):
            with suppress(FileNotFoundError):  # A broken link, or a file that has just gone.
                entries.append(self.at(path).entry())
        return entries

    def children(self) -> list[Entry]:
        itself = self.entry()
        if not itself.is_folder:
            return [itself]
        return self._entries([os.path.join(self.local, name) for name in os.listdir(self.local)])

    def glob(self) -> list[Entry]:
        matches = {path for pattern in _alternatives(self.local) for path in glob.glob(pattern)}
        return self._entries(list(matches))

    def read(self, limit: int = 2**30, start: int = 0) -> bytes:
        with open(self.local, "rb") as file:
            file.seek(start)
            return file.read(max(0, min(limit, os.fstat(file.fileno()).st_size - start)))

    def read_decompressed(self, limit: int) -> bytes:
        raise NeedsSpark(f"only Hadoop decompresses {self}")

    def write(self, data: bytes = b"") -> None:
        os.makedirs(os.path.dirname(self.local), exist_ok=True)
        with open(self.local, "wb") as file:
            file.write(data)

    def make_folder(self) -> None:
        os.makedirs(self.local, exist_ok=True)

    def rename(self, target: Path) -> None:
        if target.exists():
            raise FileExistsError(f"cannot rename {self} to {target}, which exists")
        os.rename(self.local, str(target))

    def delete(self) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            is_folder = stat.S_ISDIR(os.lstat(self.local).st_mode)
            (shutil.rmtree if is_folder else os.remove)(self.local)

    def delete_if_empty(self) -> None:
        with suppress(OSError):
            os.rmdir(self.local)

    def delete_at_exit(self, wanted: bool) -> None:
        (_doomed.add if wanted else _doomed.discard)(self.local)

    def download(self, target: str) -> None:
        shutil.copyfile(self.local, target)

    def upload(self, source: str) -> None:
        shutil.copyfile(source, self.local)
