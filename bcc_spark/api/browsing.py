"""``bcc-spark review`` of a result: where its page opens it, and how it applies verdicts."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bcc_spark.api.clustering import load
from bcc_spark.api.updating import update
from bcc_spark.browse.opened import OpenResult
from bcc_spark.core.errors import InputError, NeedsSpark
from bcc_spark.engines.storing import may_be_a_side
from bcc_spark.io.files.commit import LOG
from bcc_spark.io.files.local import LocalPath, is_local
from bcc_spark.io.reading.source import is_table
from bcc_spark.problem.records import Records

_SUFFIX = ".verdicts.csv"


def verdicts_beside(path: str) -> str:
    """Name the file in which a result's verdicts wait.

    It lies beside the result if that is on this machine, and else in the current folder.
    """
    if is_table(path) or not is_local(path):
        return os.path.abspath(re.sub(r"[^\w.-]+", "_", path).strip("_") + _SUFFIX)
    folder = str(LocalPath(path).resolved())
    above = os.path.dirname(folder)
    if may_be_a_side(folder) and os.path.isdir(os.path.join(above, LOG)):  # It takes no other file.
        return f"{above}.{os.path.basename(folder)}{_SUFFIX}"
    return folder + _SUFFIX


@dataclass
class StoredAt:
    """The ``Place`` of a result, with the flags that say how to read and change it."""

    path: str
    engine: str
    work_dir: str | None
    next_step: Callable[[str, str], tuple[str, str]]  #: Given the result and its verdicts.
    moved: Any = None  #: Its pairs, if they are no longer where it has read them.
    records: Sequence[Records] = ()  #: To show, if it has none.

    def __post_init__(self) -> None:
        self.verdicts = verdicts_beside(self.path)

    def _opened(self, engine: str) -> OpenResult:
        result = load(self.path, input=self.moved, work_dir=self.work_dir, engine=engine)
        opened = OpenResult(result, self.records)
        if not result._contents.is_current():
            raise InputError(f"{self.path} was replaced while it was opened; try again")
        return opened

    def open(self) -> OpenResult:
        try:
            return self._opened(self.engine)
        except NeedsSpark:  # A small result may have large or distant pairs.
            if self.engine != "auto":
                raise
            return self._opened("spark")

    def update(self, overrides: pd.DataFrame) -> None:
        update(
            self.path,
            overrides=overrides,
            output=self.path,
            overwrite=True,
            work_dir=self.work_dir,
            engine=self.engine,
        ).close()

    def how_to_apply(self) -> tuple[str, str]:
        return self.next_step(self.path, self.verdicts)
