"""A first argument that is either an input or a result."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

from bcc_spark.api.arguments import job_of
from bcc_spark.core.flags import pick, refuse
from bcc_spark.core.job import Job
from bcc_spark.core.options import Options
from bcc_spark.core.summary import Summary
from bcc_spark.engine_protocol import Engine
from bcc_spark.engines.choice import Calls, on_engine
from bcc_spark.engines.storing import check_own_pairs
from bcc_spark.result.result import LocalResult, Result

Answer = TypeVar("Answer")
#: These are about the call, and not about how the result was made.
_OF_THE_CALL: tuple[str, ...] = (
    "seed",
    "on_bad_rows",
    "batch_edges",
    "is_learned",
    "has_against",
    "updatable",
)
_OF_THE_CALL += ("exact_ids",)


def _refuse_other_options(arguments: Mapping[str, Any], job: Job, summary: Summary) -> None:
    """Refuse options that a result does not have, which would be ignored.

    A config file may repeat its own.
    """
    stored = pick(Options, summary.options)
    differing = [
        name
        for name, default in ((declared.name, declared.default) for declared in fields(Options))
        if name not in _OF_THE_CALL
        and arguments.get(name, default) != default
        and getattr(job.options, name) != getattr(stored, name)
        and arguments[name] != "auto"  # The result has what that chose.
    ]
    has = {
        "against": stored.has_against,
        "learn": summary.learned,
        "overrides": summary.input.get("overrides"),
    }
    differing += [name for name in has if arguments.get(name) is not None and not has[name]]
    flags = ", ".join(f"--{name.replace('_', '-')}" for name in differing)
    refuse(flags, f"a result is read with its own options, so leave out {flags}")


def run_on(
    arguments: Mapping[str, Any],
    on_input: Callable[[Engine, Job], Answer],
    on_result: Callable[[Engine, Job, Result | LocalResult], Answer],
    *more: Any,
) -> Answer:
    """Run a task on ``arguments["pairs"]``, which may be an input, a result or the path of one."""

    def ask(result: Result | LocalResult) -> Answer:
        _refuse_other_options(arguments, job, result.summary)
        with result._contents.back_end.working() as engine:
            return on_result(engine, job, result)

    def call(calls: Calls) -> Answer:
        with calls.scratch(job) as engine:
            may_be_result = isinstance(job.pairs, str) and job.form.format is None
            if not (may_be_result and engine.is_result(job.pairs)):
                return on_input(engine, engine.job)
            check_own_pairs(engine, engine.stored(job.pairs))
        with calls.load(job.pairs, Job(None, work_dir=job.work_dir, engine=job.engine)) as result:
            return ask(result)

    given = arguments["pairs"]
    is_object = isinstance(given, (Result, LocalResult))
    job = job_of(arguments, pairs=None if is_object else given)
    return ask(given) if is_object else on_engine(job, call, *more)
