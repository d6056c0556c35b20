"""Evaluating a result by itself. Its cost is in its summary."""

from dataclasses import replace
from typing import Any, NamedTuple

from bcc_spark.core.flags import pick
from bcc_spark.core.job import Job
from bcc_spark.core.summary import Evaluation
from bcc_spark.engine_protocol import Engine
from bcc_spark.judge.audit.estimate import estimate, read_audit
from bcc_spark.judge.audit.strata import fingerprint
from bcc_spark.judge.clustered import Clustered
from bcc_spark.judge.evaluation.evaluate import accuracy_by, has_rules, who_labelled
from bcc_spark.problem import requests
from bcc_spark.run.pipeline import warn


def _with_costs(result: Clustered, shares: dict[str, Any]) -> Evaluation:
    rules = 0 if has_rules(result.problem) else None  # A run that broke one was discarded.
    of_run = {"unlisted_nodes": 0, "broken_rules": rules}
    return pick(Evaluation, vars(result.summary) | of_run | shares)


def evaluate_result(engine: Engine, job: Job, result: Clustered) -> Evaluation:
    """Evaluate a result. Of ``job``, only the truth, ``exact_ids`` and ``on_bad_rows`` count."""
    options = replace(result.problem.options, exact_ids=job.options.exact_ids)
    problem = replace(result.problem, earlier=result.groups, options=options)
    checker = result.checker(engine, job.options.on_bad_rows)
    with engine.progress.phase("score"):
        shares = accuracy_by(engine, problem, job.inputs, checker, result.summary)
    warn(checker.warnings)
    return _with_costs(result, shares)


class Audited(NamedTuple):
    """An audit's figures, with the warnings about its rows."""

    evaluation: Evaluation
    warnings: list[str]


def audited(engine: Engine, result: Clustered, given: Any, on_bad_rows: str = "fail") -> Audited:
    """Evaluate a result by its audit, for the report. Other labels are refused."""
    checker = result.checker(engine, on_bad_rows)
    raw = engine.read(given, requests.verdicts(result.problem.pairs.names))
    rows = read_audit(raw, fingerprint(result.groups), checker)
    shares = estimate(rows, result.problem.options.one_table, checker.warnings) | who_labelled(raw)
    warn(checker.warnings)
    return Audited(_with_costs(result, shares), checker.warnings)
