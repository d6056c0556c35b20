"""What ``clean`` returns."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from bcc_spark.both_sides.folder import read_log, summary_in
from bcc_spark.both_sides.log import Log
from bcc_spark.core.errors import printable
from bcc_spark.core.job import Job
from bcc_spark.core.summary import CleanSummary, aligned
from bcc_spark.engines.choice import Calls
from bcc_spark.engines.local.engine import Local
from bcc_spark.io.files.commit import LOG
from bcc_spark.io.files.paths import Path
from bcc_spark.problem.columns import SIDES
from bcc_spark.report.text import side_of_log
from bcc_spark.result.result import LocalResult, Result


class CleanResult:
    """Both sides of a log without their duplicates, and the log in their terms.

    It unpacks as ``left, right, log``.

    Attributes:
        left, right: Each side's ordinary result: a ``LocalResult``, or on Spark a ``Result``.
        log: A frame of the log, with canonical ids in both columns and the given ids beside them.
        summary: The log's rows and columns, and the passes.
        path: Where it is stored, or None.

    >>> log = pd.DataFrame({"user": ["ann", "bob"], "item": ["tea", "jam"]})
    >>> left, right, clean_log = bcc_spark.clean(log, "user", "item")
    >>> list(clean_log.columns)
    ['user', 'item', 'given_user', 'given_item']
    """

    def __init__(
        self,
        sides: Sequence[Result | LocalResult],
        make_log: Callable[[], Any],
        summary: CleanSummary,
        path: str | None = None,
    ) -> None:
        self.left, self.right = sides
        self._make_log, self.summary, self.path = make_log, summary, path

    @cached_property
    def log(self) -> Any:
        return self._make_log()

    def __iter__(self) -> Iterator[Any]:
        return iter((self.left, self.right, self.log))

    def close(self) -> None:
        """Remove the work files, if there are any. What is stored stays."""
        self.left.close()
        self.right.close()

    def __enter__(self) -> "CleanResult":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        summary = self.summary
        rows = {
            side.capitalize(): side_of_log(result.summary, result.path)
            for side, result in zip(SIDES, (self.left, self.right))
        }
        left_out = {"of denied ids": summary.denied_rows, "as bad rows": summary.bad_rows}
        lines = [f"{summary.rows:,} rows, after {len(summary.passes)} passes"]
        lines += [f"{count:,} left out {why}" for why, count in left_out.items() if count]
        lines += [printable(f"{self.path}/{LOG}")] if self.path else []
        return aligned(rows | {"Log": "\n".join(lines)})


def in_memory(
    sides: Sequence[Result | LocalResult], log: Log, summary: CleanSummary
) -> CleanResult:
    """Make a result whose log lasts as long as its left side."""
    make_log, _ = sides[0]._contents.back_end.retain(LOG, log.named())
    return CleanResult(sides, make_log, summary)


def stored(calls: Calls, folder: Path, engine: Local) -> CleanResult:
    """Open a committed folder. Its log is read when it is first wanted."""
    job = Job(None, work_dir=engine.job.work_dir, engine=engine.name)
    sides = [calls.load((folder / side).uri, job) for side in SIDES]
    summary = summary_in(folder)
    assert summary

    def make_log() -> Any:
        back_end = sides[0]._contents.back_end
        with back_end.working() as reader:
            return back_end.retain(LOG, read_log(reader, folder, summary).named())[0]()

    return CleanResult(sides, make_log, summary, str(folder))
