"""The questions that teach a model, in rounds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bcc_spark.cleaning.choices import with_keeping
from bcc_spark.core.arrays import encode_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.job import Job
from bcc_spark.core.purposes import Purpose
from bcc_spark.engine_protocol import Engine
from bcc_spark.judge.evaluation.evaluate import Truth
from bcc_spark.judge.evaluation.sampling import in_memory
from bcc_spark.learn.questions import choose_questions
from bcc_spark.learn.source import Examples, judged_part
from bcc_spark.problem import advice
from bcc_spark.problem.columns import UNSURE
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import pair_hashes
from bcc_spark.review.describing import Describer, Question, check_askable
from bcc_spark.review.quiz import ReviewStatus
from bcc_spark.review.sheet import Sheet
from bcc_spark.run.answers import Answers
from bcc_spark.run.learning import about_unknown, feature_source
from bcc_spark.run.matching import matched
from bcc_spark.run.memory.carrying import taking_over
from bcc_spark.run.reading import read_pairs_and_rules
from bcc_spark.solve.batch.solver import OneBatch

ROUND, GOAL = 20, 100
#: The change of the clusters is measured on neighbourhoods of about so many pairs.
_WATCHED_PAIRS = 100_000
#: A round that changes less than this share of the clustered records has taught little.
_SETTLED = 0.02


def changed_share(before: Array, after: Array) -> float:
    """Measure the share of the nodes whose cluster differs, among those that are in a cluster in
    either labelling.
    """
    both = encode_pairs(before, after)[1]
    sizes = np.array([np.bincount(label)[label] for label in (before, after, both)])
    return float((sizes[:2] != sizes[2]).any(axis=0).sum() / max(1, (sizes.max(axis=0) > 1).sum()))


class _Round(NamedTuple):
    questions: list[Question]
    clusters: Array  #: At its start.
    answers: int  #: The yes and no that the model had then.


class Asker:
    """The ``Quiz`` about an input. That is read once, so that round after round can be asked."""

    purpose, usual_count = Purpose.LEARN, ROUND

    def __init__(self, engine: Engine, job: Job) -> None:
        check_askable(job.options)
        with engine.progress.phase("read"):
            checker = engine.checker(job.options)
            if previous := engine.memory_of(job.inputs.previous):  # Nobody may see the denied.
                job = taking_over(previous, engine, job, checker)
            #: It is done once, however many rounds there are, and Finish uses it too.
            self.matched = matched(engine, job, checker.denial)
            job = replace(job, matched=self.matched)
            raw, self._problem, checker = read_pairs_and_rules(engine, job, checker)
            with_keeping(self._problem, [])  # A wrong flag shows now, and not at Finish.
            checker.warnings += [] if self.matched else advice.check_input(self._problem, raw, job)
            self._source = feature_source(engine, self._problem)
        self.describer = Describer(engine, self._problem, checker, has_score=True)
        #: By the answers that there were at its start.
        self._rounds: dict[tuple[tuple[str, str], ...], _Round] = {}

    def _read(self, given: Any) -> tuple[Examples, Array]:
        """Read answers as examples. Returns those, and the hashes of all pairs that were asked."""
        decided, undecided, _ = self.describer.answers(given)
        one_table = self._problem.options.one_table
        asked = np.append(pair_hashes(decided, one_table), pair_hashes(undecided, one_table))
        return self._source.examples(decided), asked

    def _questions(self, examples: Examples, asked: Array, count: int) -> list[Question]:
        seed = self._problem.options.seed
        return self.describer.questions(
            choose_questions(self._source, examples, asked, count, seed)
        )

    def _checked(self, given: Any) -> tuple[Examples, Array]:
        examples, asked = self._read(given)
        self.describer.checker.warnings += about_unknown(self._problem, examples.unknown)
        return examples, asked

    def check(self, given: Any) -> None:
        self._checked(given)

    def ask(self, given: Any, count: int) -> list[Question]:
        return self._questions(*self._checked(given), count)

    def ask_again(self, given: Any, keys: Sequence[str]) -> list[Question]:
        return self.describer.questions(self._source.with_keys(keys))

    def expected_answers(self, answers: Answers) -> set[str]:
        return self._source.expected_answers(self._source.examples(answers.decided))

    @cached_property
    def _watched(self) -> Problem:
        options = replace(self._problem.options, batch_edges=_WATCHED_PAIRS)
        return in_memory(
            replace(self._source.pool.as_pairs_of(self._problem), options=options), Truth()
        )[0]

    def _clusters(self, examples: Examples) -> Array:
        solver = OneBatch(judged_part(self._problem, self._watched, self._source.fit(examples)))
        solver.key()
        solver.pivot()
        solver.refine()
        return solver.label

    def _round(self, sheet: Sheet, back: int = 0) -> _Round:
        """Make the current round, or an earlier one. It follows from the file alone."""
        answered = sheet.answered
        rows = answered[: (len(answered) // ROUND - back) * ROUND]
        said = tuple(zip(self.describer.keys_of(rows), (row["match"] for row in rows)))
        if said not in self._rounds:
            examples, asked = self._read(sheet.frame(rows))
            questions = self._questions(examples, asked, ROUND)
            self._rounds[said] = _Round(questions, self._clusters(examples), len(examples.match))
        return self._rounds[said]

    def upcoming(self, sheet: Sheet) -> list[Question]:
        return self._round(sheet).questions

    def standing(self, sheet: Sheet) -> ReviewStatus:
        """Say how far the review is.

        An answer that is neither yes nor no teaches nothing, so it puts the goal off.
        """
        goal = GOAL + sum(row["match"].strip().lower() in UNSURE for row in sheet.rows)
        if len(sheet.answered) < ROUND:
            return ReviewStatus(goal, f"The model learns after every {ROUND} answers.")
        before = self._round(sheet, back=1)
        after = self._round(sheet)
        if 2 * (after.answers - before.answers) < ROUND:
            return ReviewStatus(
                goal, "The last round had too few yes or no to teach the model much."
            )
        share = changed_share(before.clusters, after.clusters)
        note = f"The last round changed the clusters of {share:.1%} of the matched records"
        if share < _SETTLED:
            return ReviewStatus(goal, f"{note}: they have settled.")
        is_at_the_goal = len(sheet.answered) >= goal
        return ReviewStatus(goal, note + (": more answers still pay." if is_at_the_goal else "."))
