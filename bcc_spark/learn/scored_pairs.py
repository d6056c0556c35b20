"""Learning about listed pairs, from each one's score and its standing at both its nodes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import gather, rows_with
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.learn.kernel.standing import UNIT
from bcc_spark.learn.model import Model, Prior, features, prior_of_scores
from bcc_spark.learn.positives import accepts_too_much, are_like_answers, model_of_positives
from bcc_spark.learn.scale import Scale
from bcc_spark.learn.source import Examples, Ordering, Pool, judged_part, noise_of, random_pairs
from bcc_spark.learn.standings import IS_PAIR, PAIR, distinct_pairs, with_standings
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import pair_hashes, with_keys_among


def _unclearness(scale: Scale, salt: int, rows: pa.Table) -> Array:
    """Put first the pairs that score high, are the best of both nodes, and have no rivals."""
    behind, rivals, score = features(scale, rows, ["behind_most", "rivals_most", "score"])
    unclear: Array = (1.0 * behind + rivals - score) / UNIT
    return unclear + noise_of(rows, salt) / UNIT


class ScoredPairs:
    """A ``FeatureSource``. The driver sees only a sample, the questions and the answers."""

    least_no = 0

    def __init__(self, runner: Runner, problem: Problem, scale: Scale | None = None) -> None:
        """Compute the features of all pairs. ``scale`` is that of an earlier model."""
        options, self._problem = problem.options, problem
        if options.score_column is None and options.repeats != "sum":
            raise InputError("learning needs scores: give --score or --distance, or --repeats sum")
        pairs = distinct_pairs(runner, problem)
        self.sampled_scores = random_pairs(pairs)["score"].to_numpy()
        self._scale = scale or Scale.fit(self.sampled_scores, -1 if options.distance else 1)
        self.pool = Pool(with_standings(runner, pairs, self._scale))

    @property
    def pair_count(self) -> int:
        return self.pool.count

    def with_keys(self, keys: Sequence[str]) -> pa.Table:
        return with_keys_among(self.pool.table, keys, self._problem.options.one_table)

    def examples(self, answers: pa.Table) -> Examples:
        hashes = pair_hashes(answers, self._problem.options.one_table)
        match = answers["match"].to_numpy()
        listed = gather(self.pool.table, partial(rows_with, PAIR, hashes))
        listed = listed.filter(listed[IS_PAIR])
        row = find(listed[PAIR].to_numpy(), hashes)
        order = np.lexsort([match, hashes])
        known = order[row[order] >= 0]
        return Examples(listed.take(row[known]), match[known], answers.filter(row < 0))

    def prior(self, examples: Examples) -> Prior:
        return prior_of_scores(self._scale, self.pool.sample)

    def fit(self, examples: Examples) -> Model:
        return Model.fit(self._scale, examples.rows, examples.match, self.prior(examples))

    def fit_to_any_labels(self, examples: Examples) -> Model:
        model = self.fit(examples)
        if are_like_answers(self._scale, examples, len(examples.unknown)):
            return model
        if not accepts_too_much(model, examples, self.pool.sample):
            return model
        return model_of_positives(self._scale, examples, self.pool.sample, self.prior(examples))

    def expected_answers(self, examples: Examples) -> set[str]:
        return {"yes", "no"}

    def unclearness(self, salt: int) -> Ordering:
        return partial(_unclearness, self._scale, salt)

    def judged(self, model: Model) -> Problem:
        return judged_part(self._problem, self.pool.as_pairs_of(self._problem), model)
