"""How kernels are compiled, and how they are spread over cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Kernel = TypeVar("Kernel", bound=Callable[..., Any])
Item = TypeVar("Item")
Answer = TypeVar("Answer")

#: Stands for "no node" wherever a key is expected. No node is given this key.
NONE = 2**63 - 1


def jit(function: Kernel) -> Kernel:
    """Compile on first use, without the GIL, cached on disk only where that is known to work."""
    # From a zip or a wheel on sys.path, Numba's cache fails at the first call.
    if os.path.isfile(function.__code__.co_filename):
        try:
            return cast(Kernel, numba.njit(nogil=True, cache=True)(function))
        except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
            pass
    return cast(Kernel, numba.njit(nogil=True)(function))


class Cores:
    """A thread pool for kernels. Unlike Numba's own, it survives forks and concurrent callers.

    Callers cut their work so that the answer does not depend on ``count``.
    """

    def __init__(self, count: int | None = None) -> None:
        self.count: int = count or numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        self._pool = ThreadPoolExecutor(self.count)

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        work = list(items)
        if self.count == 1 or len(work) < 2:
            return [function(item) for item in work]
        return list(self._pool.map(function, work))


#: For executors, where Spark already runs one task per core.
ONE_CORE = Cores(1)
