"""What ``review`` and ``questions`` need of each kind of question."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd

from bcc_spark.core.errors import InputError
from bcc_spark.core.progress import log
from bcc_spark.core.purposes import Purpose
from bcc_spark.io.files.notes import erasure_note, keys_to_clear
from bcc_spark.judge.audit.strata import Stratum
from bcc_spark.problem.columns import AUDIT_KEY, PAIR_KEY, WEIGHT
from bcc_spark.problem.ids import as_field
from bcc_spark.review.describing import Describer, Question
from bcc_spark.review.sheet import Row, Sheet
from bcc_spark.run.answers import Answers


class ReviewStatus(NamedTuple):
    """How far a review has come."""

    goal: int
    note: str


class Quiz(Protocol):
    """One kind of question: to teach a model, to mend a result, or to audit it."""

    purpose: Purpose
    describer: Describer  #: Its checker gathers the warnings.
    usual_count: int

    def check(self, given: Any) -> None:
        """Refuse or warn of whatever is wrong with these answers. They may be None."""

    def ask(self, given: Any, count: int) -> list[Question]:
        """Choose so many new questions. ``given`` are the rows so far, or None."""

    def ask_again(self, given: Any, keys: Sequence[str]) -> list[Question]:
        """Ask those of the rows with these keys that can still be asked."""

    def expected_answers(self, answers: Answers) -> set[str]:
        """Say which of yes and no are all but sure to be the truth about some of these pairs."""

    def upcoming(self, sheet: Sheet) -> Iterable[Question]:
        """Give a page its next questions, once no row of the sheet is open.

        Some may have their answer by now.
        """

    def standing(self, sheet: Sheet) -> ReviewStatus: ...


def checked_count(count: object) -> int | None:
    """Check a number of questions. None leaves it to the quiz."""
    if count is None:
        return None
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= 10_000:
        raise InputError(f"count must be a whole number from 1 to 10,000, not {count!r}")
    return count


def as_frame(quiz: Quiz, questions: Sequence[Question]) -> pd.DataFrame:
    """Make a frame of questions. Rows about a result have keys, by which they are known as ours."""
    with_key = quiz.purpose != Purpose.LEARN
    rows = [question.row(with_key=with_key) for question in questions]
    least = [*quiz.describer.columns.values(), "match", *[PAIR_KEY] * with_key]
    least += [WEIGHT, AUDIT_KEY] if quiz.purpose == Purpose.AUDIT else []
    return pd.DataFrame(rows, columns=[*{name: 0 for row in rows for name in row}] or least)


def check_kind(quiz: Quiz, sheet: Sheet) -> None:
    """Refuse to add other questions to an audit."""
    if quiz.purpose != Purpose.AUDIT and any(row.get(AUDIT_KEY) for row in sheet.rows):
        raise InputError(
            f"{sheet.path} is an audit. To go on with it, give its result and say --audit; for "
            "other questions, name another file"
        )


def clear_erased(sheet: Sheet, quiz: Quiz, known: Iterable[str]) -> None:
    """Take the rows about erased people out of a file. A result may know some of their keys."""
    erased = {*known, *keys_to_clear(sheet.path)}
    keys = quiz.describer.keys_of(sheet.rows) if erased else []
    if positions := {position for position, key in enumerate(keys) if key in erased}:
        sheet.clear(positions)
        log.info("cleared %s rows about erased people from %s", len(positions), sheet.path)
    erasure_note(sheet.path).delete()


def _weighed(rows: list[Row]) -> list[Row]:
    """Weigh an audit's rows again. More of them leave fewer pairs for each to stand for."""
    strata = [Stratum.of_key(row.get(AUDIT_KEY, "")) for row in rows]
    counts = Counter(strata)
    return [
        row | {WEIGHT: as_field(stratum.weight(counts[stratum]))} if stratum else row
        for row, stratum in zip(rows, strata)
    ]


def add_to(sheet: Sheet, quiz: Quiz, count: int) -> int:
    """Add so many open rows, though an open page may have changed the file meanwhile.

    Returns how many.
    """
    check_kind(quiz, sheet)
    questions = quiz.ask(sheet.frame(), count)
    sheet.refresh()
    present = {*quiz.describer.keys_of(sheet.rows)}
    if new := [
        question.row(with_key=True) for question in questions if question.key not in present
    ]:
        rows = sheet.with_more(new)
        sheet.save(rows if WEIGHT in quiz.describer.id_names.values() else _weighed(rows))
    return len(new)
