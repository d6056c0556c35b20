"""``--ask``: an ``Answerer`` goes through the questions, in a file of answers or in a frame."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.job import AskOptions
from bcc_spark.core.progress import log
from bcc_spark.core.purposes import Purpose
from bcc_spark.problem.columns import ANSWERED_BY, PAIR_KEY, SAME_MEANS
from bcc_spark.review.answerer import Answerer
from bcc_spark.review.describing import Question
from bcc_spark.review.learning import GOAL, ROUND
from bcc_spark.review.quiz import Quiz, add_to, as_frame, check_kind
from bcc_spark.review.sheet import Sheet

#: From so many replies on, a useless model is stopped before it has been asked everything.
_TELLING_REPLIES = 2 * ROUND


def check_meaning(sheet: Sheet, asking: AskOptions) -> None:
    """Refuse to go on with answers to another question than today's."""
    for row in sheet.answered:
        meaning = row.get(SAME_MEANS, "").strip()
        if row.get(ANSWERED_BY) and meaning != (asking.same_means or "").strip():
            said = f"--same-means {quote(meaning)}" if meaning else "no --same-means"
            raise InputError(
                f"the answers in {sheet.path} were given with {said}. Say the same, or delete "
                "that file to ask anew"
            )


def lacking_answers(sheet: Sheet) -> int:
    """Count the answers that a file lacks to teach a model. Labels without a key are not ours."""
    return max(0, GOAL - sum(bool(row.get(PAIR_KEY)) for row in sheet.answered))


def _check_replies(quiz: Quiz, given: Any, least: int = 0) -> None:
    answers = quiz.describer.answers(given)
    if answers.by_models.replies >= least:
        answers.by_models.check(quiz.expected_answers(answers))


def _are_blind_verdicts(
    quiz: Quiz, answerer: Answerer, questions: Sequence[Question], said: Sequence[str]
) -> bool:
    """Tell whether doubts were all answered yes only because any pair is."""
    if quiz.purpose in (Purpose.LEARN, Purpose.AUDIT) or len(said) < 2 or "no" in said:
        return False
    return "yes" in said and answerer.accepts_anything(questions)


def _blind(answerer: Answerer) -> InputError:
    return InputError(
        f"{quote(answerer.name)} says yes whatever the pair, so its answers are not used. Ask a "
        "larger model, in a new file"
    )


def _next_round(quiz: Quiz, wanted: int) -> int:
    return min(wanted, ROUND) if quiz.purpose == Purpose.LEARN else wanted


def _answer_open_rows(sheet: Sheet, quiz: Quiz, answerer: Answerer) -> int:
    """Answer each row that can still be asked, and save it at once. Returns how many."""
    keys = quiz.describer.keys_of(sheet.rows)
    open_rows = {key: at for at, key in enumerate(keys) if not sheet.rows[at]["match"].strip()}
    questions = quiz.ask_again(sheet.frame(), [*open_rows]) if open_rows else []
    questions.sort(key=lambda question: open_rows[question.key])
    for count, question in enumerate(questions, start=1):
        sheet.set_cells(open_rows[question.key], answerer.cells(question))
        if count % _TELLING_REPLIES == 0:  # The rows of an audit are all one round.
            _check_replies(quiz, sheet.frame())
    places = [open_rows[question.key] for question in questions]
    if _are_blind_verdicts(quiz, answerer, questions, [sheet.rows[at]["match"] for at in places]):
        for at in places:
            sheet.set_cells(at, {"match": "unsure"})
        raise _blind(answerer)
    return len(questions)


def answer_in_file(sheet: Sheet, quiz: Quiz, asking: AskOptions, count: int | None = None) -> int:
    """Answer a file's open rows, and so many new ones; by default, as many as it lacks.

    Returns the number of new answers.
    """
    check_kind(quiz, sheet)
    check_meaning(sheet, asking)
    _check_replies(quiz, sheet.frame(), _TELLING_REPLIES)
    answerer = Answerer(asking, quiz.describer)
    answered = _answer_open_rows(sheet, quiz, answerer)
    if count is None and quiz.purpose == Purpose.LEARN:
        count = lacking_answers(sheet)
    elif count is None:
        quiz.check(sheet.frame())
        count = (quiz.standing(sheet).goal or quiz.usual_count) - len(sheet.rows)
    while count > 0 and (added := add_to(sheet, quiz, _next_round(quiz, count))):
        answered += _answer_open_rows(sheet, quiz, answerer)
        log.info("%s has %s answers", sheet.path, len(sheet.answered))
        _check_replies(quiz, sheet.frame(), _TELLING_REPLIES)
        count -= added
    _check_replies(quiz, sheet.frame())
    return answered


def _as_frame_of_answers(quiz: Quiz, given: Any) -> pd.DataFrame:
    """Bring answers of any form to the columns of ``as_frame``."""
    answers = quiz.describer.answers(given)
    decided = answers.decided.to_pandas()
    decided["match"] = decided["match"].map({True: "yes", False: "no"})
    rows: pd.DataFrame = pd.concat([decided, answers.open.to_pandas()], ignore_index=True)
    return rows.rename(columns=quiz.describer.id_names)


def answered_frame(quiz: Quiz, given: Any, asking: AskOptions, count: int | None) -> pd.DataFrame:
    """Choose and answer so many new questions; by default, as many as ``given`` lacks."""
    answerer = Answerer(asking, quiz.describer)

    def answered_round(so_far: Any, wanted: int) -> pd.DataFrame:
        questions = quiz.ask(so_far, wanted)
        rows = [*map(answerer.cells, questions)]
        if _are_blind_verdicts(quiz, answerer, questions, [row["match"] for row in rows]):
            raise _blind(answerer)
        cells = pd.DataFrame(rows)
        return as_frame(quiz, questions).assign(**{str(name): cells[name] for name in cells})

    if quiz.purpose != Purpose.LEARN:
        new = answered_round(given, count or quiz.usual_count)
    else:
        earlier = _as_frame_of_answers(quiz, given)
        wanted = count or GOAL - len(earlier)
        rounds = list[pd.DataFrame]()
        while wanted > 0:
            so_far = pd.concat([earlier, *rounds], ignore_index=True)[[*earlier]]
            asked = answered_round(so_far if len(so_far) else None, _next_round(quiz, wanted))
            if asked.empty:
                break
            rounds.append(asked)
            _check_replies(quiz, pd.concat(rounds, ignore_index=True), _TELLING_REPLIES)
            wanted -= len(asked)
        new = pd.concat(rounds, ignore_index=True) if rounds else as_frame(quiz, [])
    _check_replies(quiz, new if len(new) else None)
    return new
