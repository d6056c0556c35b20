"""Phases and rounds: their log lines, their seconds, and their names in the Spark UI."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("bcc_spark")


class Progress:
    """Times and names the phases of one run."""

    def __init__(self, describe: Callable[[str], None] = lambda text: None) -> None:
        self.describe = describe
        self.seconds: dict[str, float] = {}
        self._phase = ""

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a phase. One that comes again adds to its seconds."""
        began = time.perf_counter()
        self._phase = name
        self.describe(name)
        self.report("started", 0, logging.DEBUG)
        yield
        spent = time.perf_counter() - began
        self.seconds[name] = round(self.seconds.get(name, 0) + spent, 3)

    def report(self, text: str, done: float, level: int = logging.INFO) -> None:
        """Log how far the phase is.

        ``done`` is its finished share, which the progress bar shows.
        """
        log.log(level, "%s: %s", self._phase, text, extra={"done": done})
