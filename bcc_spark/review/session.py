"""A review in rounds. Its state follows from the file of answers, so a restart loses nothing."""

from dataclasses import replace
from difflib import SequenceMatcher
from functools import cached_property
from typing import Any

import numpy as np

from bcc_spark.batch.solver import OneBatch
from bcc_spark.errors import InputError
from bcc_spark.evaluation.evaluate import Truth
from bcc_spark.evaluation.sampling import in_memory
from bcc_spark.kernel.arrays import encode
from bcc_spark.kernel.jit import Array
from bcc_spark.learning.teacher import Teacher
from bcc_spark.pipeline import warn
from bcc_spark.problem.ids import as_field
from bcc_spark.review.questions import Asker, Question
from bcc_spark.review.sheet import Sheet

ROUND, GOAL = 20, 100
ANSWERS = ("yes", "no", "unsure")
#: The change of the clusters is measured on neighbourhoods of about so many pairs.
_WATCHED_PAIRS = 100_000
_MOST_COMPARED = 500


def marked(one: str, other: str) -> list[list[tuple[str, bool]]]:
    """Each text in pieces, with whether the other text lacks that piece."""
    if max(len(one), len(other)) > _MOST_COMPARED:
        return [[(text, one != other)] for text in (one, other)]
    matcher = SequenceMatcher(None, one, other, autojunk=False)
    if matcher.ratio() < 0.5:  # Letters that agree by chance would only confuse.
        return [[(text, True)] for text in (one, other)]
    steps = matcher.get_opcodes()
    return [
        [(one[a:b], tag != "equal") for tag, a, b, _, _ in steps if a < b],
        [(other[a:b], tag != "equal") for tag, _, _, a, b in steps if a < b],
    ]


def changed_share(before: Array, after: Array) -> float:
    """Of the nodes that are in a cluster in either labelling: those whose cluster differs."""
    both = encode(before.astype(np.int64) << 32 | after)[1]
    sizes = np.array([np.bincount(label)[label] for label in (before, after, both)])
    return float((sizes[:2] != sizes[2]).any(axis=0).sum() / max(1, (sizes.max(axis=0) > 1).sum()))


class Session:
    def __init__(self, asker: Asker, sheet: Sheet, command: str) -> None:
        self._asker, self._sheet, self._command = asker, sheet, command
        #: By the number of rows that the file had at the start of a round.
        self._rounds: dict[int, list[Question]] = {}
        self._labels: dict[int, Array] = {}

    @property
    def _start(self) -> int:
        return len(self._sheet.rows) // ROUND * ROUND

    def _round(self, start: int) -> list[Question]:
        if start not in self._rounds:
            asker, told = self._asker, len(self._asker.checker.warnings)
            self._rounds[start] = asker.ask(self._sheet.frame(start), ROUND)
            warn(asker.checker.warnings[told:] if len(self._rounds) == 1 else ())
            self._labels[start] = self._clusters()
        return self._rounds[start]

    @cached_property
    def _watched(self) -> Teacher:
        teacher, problem = self._asker.teacher, self._asker.problem
        options = replace(problem.options, batch_edges=_WATCHED_PAIRS)
        return teacher.on(in_memory(replace(teacher.described, options=options), Truth())[0])

    def _clusters(self) -> Array:
        solver = OneBatch(self._watched.problem(self._asker.teacher.fit(self._asker.examples)))
        solver.key()
        solver.pivot()
        solver.refine()
        return solver.label

    def _is_about(self, row: dict[str, str], question: Question) -> bool:
        return all(
            row.get(name) == as_field(question.pair[name]) for name in self._asker.id_names.values()
        )

    def question(self) -> Question | None:
        rows = self._sheet.rows[self._start :]
        waiting = (
            q for q in self._round(self._start) if not any(self._is_about(r, q) for r in rows)
        )
        return next(waiting, None)

    def _change(self) -> float | None:
        if (start := self._start) < ROUND:
            return None
        self._round(start - ROUND)
        return changed_share(self._labels[start - ROUND], self._labels[start])

    def state(self) -> dict[str, Any]:
        """What the page shows. ``turn`` comes back with an answer, so none counts twice."""
        question, said = self.question(), [row["match"].strip() for row in self._sheet.rows]
        return {
            "turn": len(said),
            "answered": sum(map(bool, said)),
            "goal": GOAL,
            "round": ROUND,
            "last": said[-1] if said else None,
            "changed": self._change(),
            "command": self._command,
            "question": question and self._shown(question),
        }

    def _shown(self, question: Question) -> dict[str, Any]:
        left, right = question.records
        fields = [
            (name, marked(left.get(name, ""), right.get(name, ""))) for name in {**left, **right}
        ]
        # Without records the ids are all there is, and often they are names.
        return {
            "ids": question.names if fields else ["", ""],
            "fields": fields or [("id", marked(*question.names))],
        }

    def answer(self, turn: int, answer: str) -> None:
        if answer not in ANSWERS:
            raise InputError(f"an answer is one of {', '.join(ANSWERS)}")
        if turn == len(self._sheet.rows) and (question := self.question()):
            self._sheet.add([question.row(answer)])

    def undo(self, turn: int) -> None:
        if turn == len(self._sheet.rows) > 0:
            self._sheet.save(self._sheet.rows[:-1])
            self._rounds = {start: own for start, own in self._rounds.items() if start < turn}
