"""Judging a clustering, and the settings that make one."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NoReturn

from bcc_spark.api.arguments import job_of, plain
from bcc_spark.api.signatures import EvaluateArguments, Given, TuneArguments, takes
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.job import Job
from bcc_spark.core.summary import Evaluation
from bcc_spark.engine_protocol import Engine
from bcc_spark.engines.choice import run_task
from bcc_spark.result.result import LocalResult, Result

if TYPE_CHECKING:
    import pandas as pd


@takes(EvaluateArguments)
def evaluate(given: Given) -> Evaluation:
    """Measure the cost of any clustering of ``pairs``, the rules that it breaks, and its accuracy.

    Args:
        pairs: As for ``cluster`` or ``cluster_local``. Or a result, or its path, which then is the
            clustering too, and has its own options.
        clustering: A result or its path; frames (left, right) with the ids and ``cluster_id``; or
            one table with ``id``, ``cluster_id``, and ``side`` or ``source`` where there is one.
        truth: All true matches.
        labels: Some pairs with a column ``match``. Only those count. An audit from ``questions``
            stands for all pairs, and gives intervals.
        entities: A table with ``id``, ``entity``, and ``side`` or ``source`` where there is one.
        engine: ``"local"``, ``"spark"``, or ``"auto"``: Spark only for what needs it.

    The other arguments are those of ``cluster``.

    >>> pairs = pd.DataFrame({"l": ["a", "b"], "r": ["x", "y"]})
    >>> checked = pd.DataFrame({"l": ["a", "a"], "r": ["x", "y"], "match": [True, False]})
    >>> bcc_spark.evaluate(pairs, bcc_spark.cluster_local(pairs), labels=checked).f1
    1.0
    """
    clustering = plain(given.get("clustering"))
    from bcc_spark.api.opening import run_on
    from bcc_spark.judge.evaluation.evaluate import evaluate
    from bcc_spark.judge.evaluation.of_result import evaluate_result

    def on_result(engine: Engine, job: Job, result: Result | LocalResult) -> Evaluation:
        return evaluate_result(engine, job, result._clustered)

    if clustering is None:
        return run_on(given, _refuse_an_input, on_result)
    if isinstance(given["pairs"], (Result, LocalResult)):
        raise InputError("a result is its own clustering; give it alone, or give its pairs first")
    return run_task(job_of(given), partial(evaluate, clustering=clustering), clustering)


def _refuse_an_input(_: object, job: Job) -> NoReturn:
    named = quote(job.pairs, 200) if isinstance(job.pairs, str) else "that table"
    raise InputError(
        f"{named} is no result, so the clustering of its pairs must follow (CLUSTERING)"
    )


@takes(TuneArguments)
def tune(given: Given) -> pd.DataFrame:
    """Try a grid of ``threshold`` and ``missing``, beside connected components.

    Args:
        truth, labels, entities: One of them, as for ``evaluate``. Without any, it gives sizes.

    The other arguments are those of ``evaluate`` and ``cluster``. Above one batch it works on a
    sample of neighbourhoods, and warns of that.

    Returns a row for each setting, the best first: ``threshold``, ``missing``, ``clusters``,
    ``largest``, ``precision``, ``recall`` and ``f1``, and the last five again for components, as
    ``components_f1`` and so on.

    >>> pairs = pd.DataFrame({"l": ["a", "b", "b"], "r": ["x", "y", "x"], "p": [0.9, 0.8, 0.6]})
    >>> float(bcc_spark.tune(pairs, score="p", truth=pairs[["l", "r"]][:2])["f1"][0])
    1.0
    """
    job = job_of(given, threshold=0.5, missing="apart")  # The grid replaces both.
    from bcc_spark.judge.evaluation.tune import tune

    return run_task(job, tune)
