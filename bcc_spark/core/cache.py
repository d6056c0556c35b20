"""Where compiled kernels are kept between runs.

Numba's own cache will not do, for two reasons. It watches only the file of a function, so code
compiled into it from another file goes stale unnoticed. And it fails for a package that is imported
from a zip, or moved after compiling, as on a cluster.
"""

import hashlib
import os
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from numba.core import caching

from bcc_spark.core.progress import log

#: Names a folder of compiled kernels. The archive of scripts/package.py sets it.
SHIPPED = "BCC_SPARK_KERNELS"


def _sources(folder: Any, is_wanted: bool = False) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry, is_wanted or entry.name in ("core", "kernel"))
        elif is_wanted and entry.name.endswith(".py"):
            yield entry.read_bytes()


@cache
def _kernels_digest() -> str:
    """Hash the folders ``core`` and ``kernel``, which hold all that is compiled in."""
    return hashlib.sha256(b"".join(_sources(files("bcc_spark")))).hexdigest()


def _own_folders() -> Iterator[Path]:
    """List the places for the cache, the best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "bcc_spark")
    yield Path(__file__).parent / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "bcc_spark")
    if sys.platform != "win32":
        with suppress(OSError):
            shared = Path(tempfile.gettempdir(), f"bcc_spark-{os.getuid()}")
            shared.mkdir(0o700, True, True)
            # Others can write to the parent, and what is found here is run.
            if shared.lstat().st_uid == os.getuid() and not shared.lstat().st_mode & 0o077:
                yield shared


@cache
def _folder() -> str | None:
    shipped = os.environ.get(SHIPPED, "")
    if os.path.isdir(shipped):
        return shipped
    for folder in _own_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # Not ``tempfile``: on Windows it answers a refusal by trying name after name.
            probe = folder / f"probe-{uuid.uuid4().hex}"
            probe.touch()
            probe.unlink()
            return str(folder)
    return None


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    """Tells Numba where a kernel is kept, and when it is stale."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._py_file = function.__code__.co_filename

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "_Locator | None":
        return cls(function) if _folder() else None

    def get_cache_path(self) -> str | None:
        return _folder()

    def ensure_cache_path(self) -> None:
        """Do nothing, since ``_folder`` has seen to it. Numba's own test would use ``tempfile``."""

    def get_source_stamp(self) -> str:
        return _kernels_digest()

    def get_disambiguator(self) -> str:
        return self.get_source_stamp()[:12]


class _Files(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


@cache
def _announce_compiling() -> None:
    log.info("compiling for this machine, which takes up to half a minute; later runs skip this")


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, in our folder. It says when compiling begins, and survives a full disk."""

    _impl_class = _Files

    def load_overload(self, signature: object, context: object) -> object:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):  # A shipped folder may be read-only, and any disk may be full.
            super().save_overload(signature, compiled)
