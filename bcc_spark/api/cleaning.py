"""Cleaning both sides of a log as one job."""

from __future__ import annotations

from typing import Any

from bcc_spark.api.arguments import job_of, plain
from bcc_spark.api.signatures import CleanArguments, Given, takes
from bcc_spark.both_sides import passes
from bcc_spark.both_sides.result import CleanResult
from bcc_spark.both_sides.side import SideInputs
from bcc_spark.core.errors import InputError
from bcc_spark.core.summary import learned_of
from bcc_spark.engines.choice import on_engine
from bcc_spark.problem.columns import SIDES
from bcc_spark.result.result import LocalResult, Result


def _answers(learn: Any) -> Any:
    return learned_of(learn.summary) if isinstance(learn, (Result, LocalResult)) else plain(learn)


def clean_by(given: Given, denials_of: dict[str, Any]) -> CleanResult:
    """Run ``clean``. ``denials_of`` may name, for each side, a result with more denied ids."""
    previous = given.get("previous")
    is_in_memory = isinstance(previous, CleanResult) and previous.path is None
    sides = [
        SideInputs(
            records=plain(given.get(f"{side}_records")),
            learn=_answers(given.get(f"{side}_learn")),
            previous=plain(getattr(previous, side)) if is_in_memory else None,
            denials_of=denials_of.get(side),
        )
        for side in SIDES
    ]
    stored = previous.path if isinstance(previous, CleanResult) else plain(previous)
    if not isinstance(stored, (str, type(None))):
        raise InputError("previous must be what clean has returned, or its path")
    job = job_of(given | {"previous": stored}, pairs=plain(given["log"]))
    more = [table for side in sides for table in (side.learn, side.previous)]
    return on_engine(job, lambda calls: passes.clean(calls, job, sides), *more)


@takes(CleanArguments)
def clean(given: Given) -> CleanResult:
    """Find the duplicates among both the users and the items of a log, and rewrite it.

    The sides take turns, so that each one's duplicates are resolved before they count as links of
    the other.

    Args:
        log: Any input that ``cluster`` takes, with a row for each event.
        left, right: Its two columns of ids. Two columns need no names.
        left_records, right_records: A table about that side's nodes, whose columns are all
            compared. Its ids are in a column that is named as in the log, or ``id``.
        left_learn, right_learn: Answers about that side, or a result that learned from some.
            Without any, only what is sure is merged.
        ask, ask_url, same_means: A language model that gives the answers of both sides.
        previous: What an earlier call returned, or its path. Its cluster ids, models, verdicts
            and denied ids carry over.
        output: A folder for ``left``, ``right`` and ``log``, which are committed as one. A killed
            run resumes when it is called again.
        engine: ``"local"``, ``"spark"``, or ``"auto"`` for Spark only where it is needed.

    The other arguments are those of ``cluster_local``.

    >>> log = pd.DataFrame({"user": [1, 2, 3], "item": ["tea", "jam", "tea"]})
    >>> users = pd.DataFrame({"user": [1, 2, 3], "name": ["Ann Lee", "Bo Chen", "ann lee"]})
    >>> cleaned = bcc_spark.clean(log, "user", "item", left_records=users)
    >>> len(cleaned.left.merged), cleaned.log["user"].nunique()
    (2, 2)
    """
    return clean_by(given, {})
