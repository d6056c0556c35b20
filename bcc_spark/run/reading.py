"""The one way from a call's arguments to its problem."""

from collections.abc import Sequence
from typing import NamedTuple

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.job import Job
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.problem import Problem
from bcc_spark.run.assembly import assemble, read_input
from bcc_spark.run.learning import with_probabilities
from bcc_spark.run.matching import matched, matched_problem


class Reading(NamedTuple):
    """A problem, beside what it was read from."""

    raw: InputTable  #: The main input, before any check.
    problem: Problem
    checker: Checker  #: It has the warnings and the skipped rows, and checks further inputs.


def read_pairs_and_rules(
    engine: Engine, job: Job, checker: Checker | None = None, known: Sequence[Table] = ()
) -> Reading:
    """Read a job's inputs into a problem.

    Any input of the job may have been read already. ``known`` has more nodes for each side.
    """
    checker = checker or engine.checker(job.options)
    if tables := matched(engine, job, checker.denial):
        return Reading(tables.pairs, matched_problem(engine, job, tables, checker), checker)
    raw = checker.screened(read_input(engine, job.pairs, job.options))
    return Reading(raw, assemble(engine, raw, job.inputs, job.options, checker, known), checker)


def read_problem(
    engine: Engine, job: Job, checker: Checker | None = None, known: Sequence[Table] = ()
) -> Reading:
    """Read a job's inputs into a problem, with probabilities for scores where there is a model."""
    raw, problem, checker = read_pairs_and_rules(engine, job, checker, known)
    is_new_input = not isinstance(job.pairs, InputTable)
    problem = with_probabilities(engine, problem, job.inputs.learn, checker, is_new_input)
    return Reading(raw, problem, checker)
