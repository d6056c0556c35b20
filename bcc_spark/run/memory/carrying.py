"""A full run takes over the memory of ``--previous``, and may not destroy that of its output."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from bcc_spark.core.dataflow.tables import distinct_of
from bcc_spark.core.errors import InputError, NeedsSpark, printable, quote
from bcc_spark.core.job import Job
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.clusterings import are_swapped, wrong_shape
from bcc_spark.problem.columns import SIDES, plain
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.run.memory.memory import DENIED, OVERRIDES, Memory
from bcc_spark.run.reading import Reading
from bcc_spark.run.sources import rows_of_source


def _unkept_verdicts(memory: Memory, engine: Engine, job: Job) -> str | None:
    """Find the file of overrides that a result obeyed, if it is of a release that did not keep
    them.
    """
    summary = memory.summary
    if summary.kept or summary.memory or not summary.input.get("overrides"):
        return None
    path: str | None = summary.options.get("overrides")
    if path and engine.exists(path):
        return path
    if job.inputs.overrides is None:
        raise InputError(
            "the result of --previous obeyed overrides that it did not keep, and their file is "
            "gone. Give them as --overrides; or, to go on without them, give its table of nodes "
            "as --previous"
        )
    return None


def taking_over(memory: Memory, engine: Engine, job: Job, checker: Checker) -> Job:
    """Add the earlier verdicts to a job, and tell the checker the denied ids."""
    if memory.summary.options.get("one_table", False) != job.options.one_table:
        raise wrong_shape(job.options.one_table)
    denying = engine.memory_of(job.denials_of) or memory
    checker.denial = denying.denial(engine, job.options)
    checker.answer_files |= denying.answer_files
    verdicts = memory.table(OVERRIDES, engine) or _unkept_verdicts(memory, engine, job)
    if (
        isinstance(verdicts, InputTable)
        and ("left_source" in verdicts.names) != job.options.has_sources
    ):
        raise InputError("either the result of --previous or this run has sources, but not both")
    return replace(job, inputs=replace(job.inputs, verdicts=verdicts))


def check_same_nodes(memory: Memory, problem: Problem) -> None:
    """Refuse a run that names its nodes in another way, since denied ids and verdicts would be
    about others.
    """
    if not (memory.rows(DENIED) or memory.rows(OVERRIDES)):
        return
    earlier, options = memory.summary.options, problem.options
    if not options.one_table and not options.is_matching:
        left, right = ([str(earlier[side])] for side in SIDES)
        if are_swapped(left, right, problem.pairs.names):
            raise InputError(
                "--previous has denied ids or verdicts, and its sides are the other way round. "
                f"Say --left {printable(left[0])} --right {printable(right[0])}"
            )
    was, now = (about.get("id") for about in (earlier, vars(options)))
    if (was is None) != (now is None) or (options.keys and plain(was or "") != plain(now or "")):
        flag = f"Say --id {printable(was)}" if was else "Leave out --id"
        raise InputError(f"--previous has denied ids or verdicts, which name other ids. {flag}")


def replaced_by(job: Job, engine: Engine, checker: Checker) -> Memory | None:
    """Read the memory of the result that this run is to replace, if there is one and it opens.

    The checker takes over its files of answers, which stay where they are.
    """
    if job.destination is None or not job.output.overwrite:
        return None
    try:
        replaced = engine.memory_of(job.final_place)
    except NeedsSpark:
        raise
    except InputError:  # A damaged result is what an overwrite is for.
        return None
    if replaced:
        checker.answer_files = replaced.answer_files | checker.answer_files
    return replaced


def check_not_empty(reading: Reading, earlier: Iterable[Memory | None]) -> None:
    """Refuse to end a good result with no rows.

    An export that has failed may still have its header.
    """
    _, problem, checker = reading
    if not any(memory and memory.summary.nodes for memory in earlier):
        return
    empty = [records.name.replace("_", " ") for records in problem.records if not records.count]
    if not problem.options.is_matching and not checker.checked[""].count:
        empty.append("pairs")
    for source in problem.options.sources or ():
        if not rows_of_source(source, problem.records[0].table).count():
            empty.append(f"the source {quote(source)}")
    if empty:
        raise InputError(
            f"the input has no rows of {empty[0]}, so it would end every cluster of the earlier "
            "result. If that is meant, write to a new output, without --previous"
        )


def _lost_denials(replaced: Memory, engine: Engine, problem: Problem) -> int:
    if not replaced.rows(DENIED) or not problem.denial:
        return replaced.rows(DENIED)
    return len(np.setdiff1d(replaced.denial(engine, problem.options).hashes, problem.denial.hashes))


def _has_only_that_file(replaced: Memory, job: Job) -> bool:
    """Tell whether all its verdicts came from the file that is given again, and may have been
    edited.
    """
    summary, given = replaced.summary, job.inputs.overrides
    path = summary.options.get("overrides")
    if summary.changes is not None or not (path and isinstance(given, str)):
        return False
    return bool(path == given or os.path.realpath(path) == os.path.realpath(given))


def _lost_verdicts(replaced: Memory, engine: Engine, job: Job, reading: Reading) -> int:
    _, problem, checker = reading
    earlier = replaced.table(OVERRIDES, engine)
    if earlier is None or _has_only_that_file(replaced, job):
        return 0
    keys = Keys(0, problem.options.one_table)
    rows = earlier.table.load()
    for side, nodes in problem.dropped:  # Their verdicts go with them.
        gone = distinct_of(nodes, partial(keys.of_rows, side))
        rows = rows.filter(~keys.among(gone, 0, rows).any(axis=0))
    kept = checker.checked.get(OVERRIDES)
    staying = distinct_of(kept.table if kept else None, keys.of_pairs)
    return len(np.setdiff1d(keys.of_pairs(rows), staying))


def check_nothing_is_lost(replaced: Memory, engine: Engine, job: Job, reading: Reading) -> None:
    """Refuse to replace a result whose denied ids or verdicts the new one would lack."""
    lost = {
        "denied ids": _lost_denials(replaced, engine, reading.problem),
        "verdicts": _lost_verdicts(replaced, engine, job, reading),
    }
    if counts := " and ".join(f"{count:,} {kind}" for kind, count in lost.items() if count):
        place = printable(str(job.final_place))
        way = f"update {place} itself" if job.change else f"cluster with --previous {place}"
        raise InputError(
            f"{place} has {counts} that the new result would lose. To keep them, {way}; to give "
            "them up, delete it first"
        )
