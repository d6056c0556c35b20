"""Progress on standard error: a bar on a terminal, else a line for each round."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from bcc_spark.core.errors import printable
from bcc_spark.core.progress import log


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(f"bcc-spark: {printable(record.getMessage())}", sys.stderr)


class _Bar(_Lines):
    def __init__(self) -> None:
        super().__init__()
        shape = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
        self._bar = tqdm(total=1, desc="starting", bar_format=shape, leave=False)

    def emit(self, record: logging.LogRecord) -> None:
        done = getattr(record, "done", None)
        if done is None:
            super().emit(record)
        else:
            self._bar.n = done
            self._bar.set_description_str(record.getMessage())

    def close(self) -> None:
        self._bar.close()
        super().close()


@contextmanager
def showing_progress(verbose: bool) -> Iterator[None]:
    """Show the package's log on standard error meanwhile."""
    handler = _Bar() if sys.stderr.isatty() else _Lines(logging.INFO)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    log.getChild("spark").setLevel(logging.DEBUG if verbose else logging.NOTSET)
    try:
        with warnings.catch_warnings():
            if not verbose:  # Only Arrow crosses to Spark here, so pandas' version is no matter.
                warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
            yield
    finally:
        log.setLevel(level)
        log.removeHandler(handler)
        handler.close()
