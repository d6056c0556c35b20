"""An update of one side in place. The log and the other side follow, in the same commit.

So a verdict shows in the log, and an erased id is left neither there nor among the other's links.
"""

from contextlib import closing
from dataclasses import replace
from functools import partial

import pyarrow as pa

from bcc_spark.both_sides.folder import BAD_ROWS, CleanDestination, read_log, summary_in
from bcc_spark.both_sides.log import Log, key_of
from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.joins import NODE, column, looked_up, where
from bcc_spark.core.dataflow.tables import Table, distinct_of, parts_of
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import NONE, Array
from bcc_spark.core.job import Change, Inputs, Job, Output
from bcc_spark.core.summary import CleanSummary
from bcc_spark.engines.choice import Calls
from bcc_spark.engines.local.engine import Local
from bcc_spark.engines.storing import (
    check_own_pairs,
    destination_of,
    may_be_a_side,
    previous_folder,
)
from bcc_spark.io.files.paths import Path
from bcc_spark.problem.columns import CLUSTER_ID, SIDES
from bcc_spark.problem.denial import without_rows
from bcc_spark.result.result import LocalResult, Result


def _is_absent(gone: Array, ids: pa.ChunkedArray) -> Array:
    return find(gone, key_of(ids)) < 0


def _gone(engine: Local, before: Table, after: Table) -> Array:
    """Find the keys of the nodes that an update has taken away."""
    earlier = before.map(lambda rows: pa.table({NODE: key_of(rows["id"])}))
    now = after.map(lambda rows: pa.table({NODE: key_of(rows["id"]), CLUSTER_ID: rows[CLUSTER_ID]}))
    with closing(engine.runner([*parts_of(earlier), *parts_of(now)])) as runner:
        both = looked_up(runner, earlier, now, NODE)
    lacking = where(both, lambda rows: column(rows, CLUSTER_ID) == NONE)
    return distinct_of(lacking, lambda rows: column(rows, NODE))


class _SideUpdate:
    """The steps of such an update, which write to the draft of the whole folder."""

    def __init__(self, calls: Calls, engine: Local, destination: CleanDestination) -> None:
        self._calls, self._engine, self._destination = calls, engine, destination

    def _nodes(self, folder: Path) -> Table:
        return self._engine.stored(folder.uri).table("nodes", self._engine)

    def _updated(self, at: int, job: Job, log: Log) -> Log:
        """Update one side, and rewrite the log by it."""
        old, new = (top / SIDES[at] for top in (self._destination.output, self._destination.draft))
        self._calls.cluster(replace(job, destination=new.uri, replaces=old.uri)).close()
        nodes = self._nodes(new)
        log = log.only(at, partial(_is_absent, _gone(self._engine, self._nodes(old), nodes)))
        batch = self._engine.stored(new.uri).options.batch_edges
        return log.rewritten(self._engine, at, nodes, batch)[0]

    def run(self, at: int, job: Job) -> None:
        engine, folder = self._engine, self._destination.output
        summary = summary_in(folder)
        assert summary
        log = self._updated(at, job, read_log(engine, folder, summary))
        other = 1 - at
        following = Job(
            None,
            inputs=Inputs(previous=(folder / SIDES[other]).uri),
            change=Change(add=[], snapshot=[log.of_side(other)], whole=True),
            output=Output(overwrite=True),
            work_dir=job.work_dir,
            engine=job.engine,
        )
        log = self._updated(other, following, log)
        summary = replace(summary, rows=log.table.count())
        self._destination.finish(engine, log, summary, self._bad_rows(summary, job))

    def _bad_rows(self, summary: CleanSummary, job: Job) -> Table | None:
        if not summary.bad_rows:
            return None
        fields = {"problem": "problem", "row": "row"}
        folder = self._destination.output / BAD_ROWS
        rows = self._engine.read_back(folder, summary.output_format, fields)
        rows = rows.map(lambda chunk: chunk.select([*fields]))
        return without_rows(rows) if job.change and job.change.erases else rows


def update(calls: Calls, job: Job) -> Result | LocalResult:
    """Carry out any update. If its output is a side of a clean log, all of that is replaced."""
    if job.destination is None or not may_be_a_side(job.destination):
        return calls.cluster(job)
    with closing(calls.engine_of(job)) as engine:
        side = engine.locate(job.destination).resolved()
        folder = next(side.parents())
        if not summary_in(folder):
            return calls.cluster(job)
        previous = previous_folder(engine)
        assert job.change
        if not previous or previous.resolved().uri != side.uri:
            raise InputError(f"{side} belongs to a clean log, so only its own update replaces it")
        if job.change.add or job.change.snapshot:
            raise InputError(
                f"{side} belongs to a clean log. For new rows, run clean with --previous {folder}"
            )
        check_own_pairs(engine, engine.stored(side.uri))
        destination = destination_of(engine, folder.uri, job.output.overwrite, CleanDestination)
        with destination.claimed(), engine.working(destination):
            _SideUpdate(calls, engine, destination).run(SIDES.index(side.name), job)
    return calls.load(side.uri, Job(None, work_dir=job.work_dir, engine=engine.name))
