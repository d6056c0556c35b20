"""A review on a page. Its state follows from the file of answers, so a restart loses nothing."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from bcc_spark.core.errors import InputError
from bcc_spark.core.purposes import Purpose
from bcc_spark.problem.columns import ANSWER_NUMBER, ANSWERED_BY, PAIR_KEY
from bcc_spark.review.describing import Question
from bcc_spark.review.marking import side_by_side
from bcc_spark.review.quiz import Quiz, add_to, check_kind
from bcc_spark.review.sheet import Sheet
from bcc_spark.run.pipeline import warn

ANSWERS = ("yes", "no", "unsure")


class Outdated(InputError):
    """A page has sent an answer about a pair that is no longer the one to answer."""


class Finished(NamedTuple):
    """What Finish has done."""

    note: str  #: How many of the answers hold now.
    warnings: Sequence[str]


class Ending(NamedTuple):
    """What may follow the answers."""

    lead: str  #: The words before the command.
    command: str
    promise: str | None = None  #: What Finish does.
    finish: Callable[[], Finished] | None = None  #: Does that.
    #: Refuses to go on if the result that the questions are about has been replaced.
    check_result: Callable[[], None] = lambda: None


class Session:
    """The state of a review's page. It asks open rows, then those of a model, then new questions.

    Other programs may change the file at any time, so each step begins with a look at it.
    """

    def __init__(
        self, quiz: Quiz, sheet: Sheet, ending: Ending, tables: Sequence[str] = ()
    ) -> None:
        self._quiz, self._sheet, self._ending, self._tables = quiz, sheet, ending, tables
        self._finished: Finished | None = None
        self._known: dict[str, Question | None] = {}  #: By key. None if it cannot be asked.
        self._given: list[str] = []  #: The keys that were answered here, in that order.
        self._shown: Question | None = None  #: It stays until it is answered.
        self._keys: list[str] = []  #: Of the sheet's rows.
        self._is_checked, self._notice = False, ""
        self._about_input = [*quiz.describer.checker.warnings]
        self._warnings = list[str]()

    @property
    def _done(self) -> dict[str, int]:
        """The row of each pair that a person has answered."""
        rows = enumerate(zip(self._keys, self._sheet.rows))
        return {
            key: at for at, (key, row) in rows if row["match"].strip() and not row.get(ANSWERED_BY)
        }

    def _about_the_model(self, question: Question | None) -> str:
        """Say what a language model has answered to this question, if one has."""
        row = dict(zip(self._keys, self._sheet.rows)).get(question.key, {}) if question else {}
        if not (row.get(ANSWERED_BY) and row["match"].strip()):
            return ""
        return f"{row[ANSWERED_BY]} said “{row['match'].strip()}”. Your answer replaces that."

    @property
    def _is_over(self) -> bool:
        """Whether the review has ended. The doubts of a result end with that result."""
        return self._finished is not None and self._quiz.purpose == Purpose.UPDATE

    def _look(self) -> None:
        quiz, sheet, checker = self._quiz, self._sheet, self._quiz.describer.checker
        self._ending.check_result()
        if not sheet.refresh() and self._is_checked:
            return
        self._is_checked, checker.warnings = False, [*self._about_input]
        check_kind(quiz, sheet)
        quiz.check(sheet.frame())
        if quiz.purpose == Purpose.AUDIT and not sheet.rows:
            add_to(sheet, quiz, quiz.usual_count)
        self._keys = quiz.describer.keys_of(sheet.rows)
        self._is_checked = True
        warn(warning for warning in checker.warnings if warning not in self._warnings)
        self._warnings, done = [*checker.warnings], self._done
        if lost := sum(key not in done for key in self._given):
            self._given = [key for key in self._given if key in done]
            self._notice = (
                f"Another program has saved the file without {lost} of the answers that you gave "
                "here, so those no longer count. Close the file there before you go on."
            )

    def _next(self) -> Question | None:
        done = self._done
        said = {key: row["match"].strip() for key, row in zip(self._keys, self._sheet.rows)}
        waiting = [key for key in said if key not in done]
        waiting.sort(key=lambda key: said[key] not in ("", "unsure"))
        if unknown := [key for key in waiting if key not in self._known]:
            by_key = {
                question.key: question
                for question in self._quiz.ask_again(self._sheet.frame(), unknown)
            }
            self._known |= {key: by_key.get(key) for key in unknown}
        again = next(filter(None, map(self._known.get, waiting)), None)
        return again or next(
            (q for q in self._quiz.upcoming(self._sheet) if q.key not in done), None
        )

    def question(self) -> Question | None:
        self._look()
        if self._is_over:
            return None
        if self._shown is None or self._shown.key in self._done:
            self._shown = self._next()
        return self._shown

    def _last(self) -> str | None:
        """Return the pair that Undo would clear."""
        if self._is_over:
            return None
        sheet, done = self._sheet, self._done
        return max(
            done,
            key=lambda key: (sheet.answer_number(sheet.rows[done[key]]), done[key]),
            default=None,
        )

    def state(self) -> dict[str, Any]:
        """Return what the page shows. Each ``pair`` comes back with the answer that is about it."""
        question = self.question()
        last = self._last()
        sheet = self._sheet
        goal, note = self._quiz.standing(sheet)
        describer = self._quiz.describer
        unshared = describer.showing.unshared.values()
        about = "about " if self._quiz.purpose != Purpose.AUDIT else ""
        finished = self._finished
        if finished and self._is_over:
            note = f"{finished.note} For more, start again."
        return {
            "answered": len(sheet.answered),
            "goal": goal,
            "count": f"{len(sheet.answered)} of {about}{goal} answers",
            "note": self._about_the_model(question) or note,
            "last": last
            and {"pair": last, "answer": sheet.rows[self._done[last]]["match"].strip()},
            "lead": self._ending.lead,
            "command": self._ending.command,
            "promise": None if self._is_over else self._ending.promise,
            "warnings": [
                *dict.fromkeys([*self._warnings, *(finished.warnings if finished else ())])
            ],
            "notice": self._notice,
            "question": question
            and side_by_side(question, describer.names_on_a_page(question), self._tables, unshared),
        }

    def answer(self, pair: str, answer: str) -> None:
        if answer not in ANSWERS:
            raise InputError(f"an answer is one of {', '.join(ANSWERS)}")
        self._notice = ""
        question = self.question()
        if question is None or question.key != pair:
            raise Outdated(
                "That answer was not saved: another tab or program has moved on. This is the "
                "current question."
            )
        if pair in self._keys:
            self._sheet.set_answer(self._keys.index(pair), answer)
        else:
            number = {ANSWER_NUMBER: self._sheet.next_number()}
            self._sheet.add([question.row(answer, with_key=True) | number])
            self._keys.append(pair)
        self._given.append(pair)
        self._known[pair] = question

    def undo(self, pair: str) -> None:
        """Clear the last answer. The row stays, with any notes, and is asked again."""
        self._notice = ""
        self._look()
        if self._last() != pair:
            raise Outdated(
                "Nothing was undone: another tab or program has moved on. This is the current "
                "question."
            )
        self._sheet.set_answer(self._done[pair], "")
        self._given = [key for key in self._given if key != pair]
        self._shown = self._known.get(pair)
        if self._quiz.describer.has_verdict(pair):
            self._notice = "The result obeys that verdict until Finish, or the command below."

    def save_header(self) -> None:
        """Begin the file, if there is none yet.

        The printed command then works without an answer.
        """
        if not self._sheet.path.exists():
            self._sheet.refresh()
            self._sheet.begin([*self._quiz.describer.columns.values(), "match", PAIR_KEY])

    def finish(self) -> None:
        if self._ending.finish is None:
            raise InputError("this review has no Finish, since it was started without --output")
        if not self._is_over:
            self._look()
            self.save_header()
            self._finished = self._ending.finish()
