"""Whoever answers in place of a person: a language model, or a function of the caller's."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from bcc_spark.core.errors import InputError, listing, quote
from bcc_spark.core.job import AskOptions
from bcc_spark.core.progress import log
from bcc_spark.problem.columns import ANSWERED_BY, SAME_MEANS, SIDES
from bcc_spark.problem.records import Fields
from bcc_spark.review.describing import Describer, Question
from bcc_spark.review.language_model import LanguageModel

_CROSSED_PAIRS = 5


class Answerer:
    """Answers the questions of one describer."""

    def __init__(self, asking: AskOptions, describer: Describer) -> None:
        self._asking, self._describer = asking, describer
        self._has_announced = False
        self.name = asking.ask if isinstance(asking.ask, str) else _name_of(asking.ask)

    @cached_property
    def _model(self) -> LanguageModel:
        asking = self._asking
        return LanguageModel(asking.ask, asking.ask_url or "", asking.same_means)

    def _compared(self, question: Question) -> list[Fields]:
        """Choose what a server gets of a pair. Without records, the ids are all there is."""
        if not any(question.records):
            return [{"id": name} for name in question.names]
        compared = self._describer.showing.compared()
        return [
            {name: value for name, value in record.items() if compared is None or name in compared}
            for record in question.records
        ]

    def _of_the_model(self, question: Question) -> str:
        records = self._compared(question)
        if not self._has_announced:
            names = listing([*{**records[0], **records[1]}], 100)
            log.warning("sending %s of each asked pair to %s", names, self._model.host)
            self._has_announced = True
        return self._model.answer(records)

    def _with_id(self, question: Question, end: int) -> dict[str, Any]:
        problem, columns = self._describer.problem, self._describer.id_names
        record: dict[str, Any] = {**question.records[end]}
        if source := columns.get(f"{SIDES[end]}_source"):
            record["source"] = question.pair[source]
        id_name = "id"
        for table in problem.records:
            if table.side == (0 if problem.options.one_table else end):
                id_name = table.names["id"]
        return record | {id_name: question.pair[columns[SIDES[end]]]}

    def _of_the_function(self, question: Question) -> str:
        said = self._asking.ask(self._with_id(question, 0), self._with_id(question, 1))
        if said is None:
            return "unsure"
        if not isinstance(said, (bool, np.bool_)):
            raise InputError(f"ask must return True, False or None, not {quote(repr(said))}")
        return "yes" if said else "no"

    def _answer(self, question: Question) -> str:
        is_model = isinstance(self._asking.ask, str)
        return self._of_the_model(question) if is_model else self._of_the_function(question)

    def accepts_anything(self, questions: Sequence[Question]) -> bool:
        """Tell whether it also says yes when the two records come from different questions."""
        later = questions[len(questions) // 2 :]
        crossed = (self._crossed(*both) for both in islice(zip(questions, later), _CROSSED_PAIRS))
        return all(self._answer(question) == "yes" for question in crossed)

    def _crossed(self, one: Question, other: Question) -> Question:
        columns = self._describer.id_names
        right = {
            name: other.pair[name] for field, name in columns.items() if field.startswith("right")
        }
        names, records = [one.names[0], other.names[1]], [one.records[0], other.records[1]]
        return Question(one.pair | right, names, records, "")

    def cells(self, question: Question) -> dict[str, str]:
        """Answer a question, with the cells that its row gets."""
        meaning = {SAME_MEANS: self._asking.same_means} if self._asking.same_means else {}
        return {"match": self._answer(question), ANSWERED_BY: self.name, **meaning}


def _name_of(function: Callable[..., object]) -> str:
    return getattr(function, "__name__", type(function).__name__)
