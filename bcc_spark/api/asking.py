"""Choosing the pairs that people should judge."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

from bcc_spark.api.arguments import plain
from bcc_spark.api.signatures import Given, QuestionsArguments, takes
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.job import Job
from bcc_spark.core.purposes import Purpose
from bcc_spark.io.files.notes import note_file
from bcc_spark.io.reading.source import is_table
from bcc_spark.result.result import LocalResult, Result
from bcc_spark.run.memory.memory import memory_facts
from bcc_spark.run.pipeline import warn

if TYPE_CHECKING:
    import pandas as pd

    from bcc_spark.engine_protocol import Engine
    from bcc_spark.engines.local.engine import Local
    from bcc_spark.review.quiz import Quiz
    from bcc_spark.review.sheet import Sheet

Answer = TypeVar("Answer")


@takes(QuestionsArguments)
def questions(given: Given) -> pd.DataFrame:
    """Choose the pairs that a person should judge next.

    Args:
        pairs: An input, for the answers that teach ``learn`` most. Five rounds of twenty are
            usually enough. Or a result, or its path, for the ``overrides`` that mend most pairs.
        answers: Those so far, as for ``learn``. No pair among them is asked again.
        count: How many to ask. By default 20 of an input, 50 of a result, and 200 for an audit.
        audit: Draw pairs of a result at random. As ``labels``, they give its accuracy.
        ask, ask_url, same_means: As for ``cluster_local``. The rows then come with their ``match``
            and ``answered_by``; of an input, as many as ``answers`` lacks of a hundred.

    The other arguments are those of ``evaluate`` and ``cluster_local``. Returns the input's id
    columns and an empty ``match``; with records, their fields; and for an input, the score. An
    audit also has ``weight`` and ``audit_key``, which must stay.

    >>> pairs = pd.DataFrame({"l": ["a", "b", "b"], "r": ["x", "y", "x"], "p": [0.9, 0.8, 0.6]})
    >>> asked = bcc_spark.questions(pairs, score="p", count=2)
    >>> list(asked.columns), len(asked)
    (['l', 'r', 'p', 'match'], 2)
    >>> result = bcc_spark.cluster_local(pairs, score="p")
    >>> drawn = bcc_spark.questions(result, audit=True)
    >>> drawn["match"] = (drawn["l"] == "a") == (drawn["r"] == "x")  # Ask a person.
    >>> bcc_spark.evaluate(result, labels=drawn).recall
    1.0
    """
    answers = plain(given.get("answers"))
    from bcc_spark.review.delegating import answered_frame
    from bcc_spark.review.quiz import as_frame, checked_count

    wanted = checked_count(given.get("count"))

    def ask(subject: Subject) -> pd.DataFrame:
        quiz = subject.quiz
        if subject.job.asking.ask is None:
            asked = as_frame(quiz, quiz.ask(answers, wanted or quiz.usual_count))
        else:
            asked = answered_frame(quiz, answers, subject.job.asking, wanted)
        warn(dict.fromkeys(quiz.describer.checker.warnings))
        return asked

    return with_quiz(given, ask, answers)


class Subject(NamedTuple):
    """What questions are asked about: an input, or a result."""

    quiz: Quiz
    engine: Engine
    job: Job
    result: Result | LocalResult | None


def with_quiz(
    arguments: Mapping[str, Any],
    use: Callable[[Subject], Answer],
    *more: Any,
    check: Callable[[Engine, Job, bool], None] = lambda engine, job, is_result: None,
) -> Answer:
    """Read an input or a result, and ``use`` its questions.

    ``more`` are further inputs or outputs, which may need Spark. ``check`` may refuse the call
    before the long work begins.
    """
    from bcc_spark.api.opening import run_on  # Other jobs start without these.
    from bcc_spark.review.learning import Asker
    from bcc_spark.review.of_result import Audit, Doubts

    def on_input(engine: Engine, job: Job) -> Answer:
        if is_audit:
            raise InputError("an audit is of a result; cluster first, and give that as the input")
        check(engine, job, False)
        return use(Subject(Asker(engine, job), engine, job, None))

    def on_result(engine: Engine, job: Job, result: Result | LocalResult) -> Answer:
        check(engine, job, True)
        quiz = (Audit if is_audit else Doubts)(engine, job, result._clustered)
        return use(Subject(quiz, engine, job, result))

    is_audit = arguments.get("audit", False)
    if not isinstance(is_audit, bool):
        raise InputError(f"audit must be true or false, not {quote(is_audit)}")
    return run_on({**arguments, "is_learned": True}, on_input, on_result, *more)


class Filled(NamedTuple):
    """The state of a file of answers, after a command."""

    purpose: Purpose
    rows: int
    added: int = 0
    is_finished: bool = False
    note: str = ""  #: What Finish has made of its verdicts.


def prepare(sheet: Sheet, subject: Subject) -> None:
    """Clear a file of the people who were erased, and tell a result that it has this file."""
    from bcc_spark.review.quiz import clear_erased

    result = subject.result
    known = list[str]()
    if result:
        known = [
            key for keys in memory_facts(result.summary)["answer_files"].values() for key in keys
        ]
    clear_erased(sheet, subject.quiz, known)
    if result and result.path and not is_table(result.path):
        note_file(cast("Local", subject.engine).locate(result.path), str(sheet.path))


def add_questions(pairs: Any, answers: str, count: int | None, **arguments: Any) -> Filled:
    """Add so many questions to a file of answers. With ``ask``, they are answered too."""
    from bcc_spark.review.delegating import answer_in_file
    from bcc_spark.review.quiz import add_to, checked_count
    from bcc_spark.review.sheet import Sheet

    def add(subject: Subject) -> Filled:
        prepare(sheet, subject)
        quiz = subject.quiz
        if subject.job.asking.ask is None:
            added = add_to(sheet, quiz, wanted or quiz.usual_count)
        else:
            added = answer_in_file(sheet, quiz, subject.job.asking, wanted)
        warn(dict.fromkeys(quiz.describer.checker.warnings))
        return Filled(quiz.purpose, len(sheet.rows), added)

    sheet = Sheet(answers)
    wanted = checked_count(count)
    return with_quiz(arguments | {"pairs": pairs}, add)
