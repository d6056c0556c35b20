"""Learning about matched records. Any pair has features, whether it is listed or not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import ranks, slices
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, with_columns
from bcc_spark.core.errors import InputError, listing
from bcc_spark.core.hashing import random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.learn.kernel.standing import UNIT
from bcc_spark.learn.model import MATCHING_VERSION, Model, Prior
from bcc_spark.learn.source import Examples, Ordering, Pool, noise_of, with_judged_pairs
from bcc_spark.learn.standings import IS_PAIR, PAIR
from bcc_spark.match.comparison import FrequentWords, with_words
from bcc_spark.match.features import ANONYMOUS, CONSTANTS, Task, feature_of
from bcc_spark.match.matcher import Matcher, PairScorer, Probabilities
from bcc_spark.match.pairs import COPY
from bcc_spark.match.survey import Survey
from bcc_spark.match.wholes.regrouping import AsWholes
from bcc_spark.problem.columns import GIVEN_SCORE, SIDES
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import pair_hashes, with_keys_among

#: Questions come from about so many pairs: the likeliest matches, and those in most doubt.
_POOL_SIZES = (20_000, 60_000)
#: In log-odds. A pair that is so much surer is about three times less likely to be among them.
_DOUBT_SCALE = 3
#: Pairs are sorted into these bins of urgency, and the pool takes the first few bins whole.
_BINS = np.linspace(-100, 100, 4001)
_PAIRS_AT_ONCE = 1 << 15
#: The log-odds against an answer that make it suspect, and how many are examined.
_ABSURD, _SUSPECTS = 10, 3
#: So many "yes" about anonymous records, and twice the "no", end the weight against them.
_YES_TO_ANONYMOUS = 3
_PENALTY_OF_THE_CONSTANT = 0.1


def _task_of(survey: Survey) -> Task:
    if survey.sides > 1:
        return Task.TWO_TABLES
    if survey.plan.fields:
        return Task.TABLE
    return Task.THIN_LOG if survey.traits.has_few_words else Task.LOG


def _probabilities(model: Model, frequent: FrequentWords, rows: pa.Table) -> Array:
    """Apply a model. It may weigh words, or orders of fields, that this table lacks."""
    weighed = {name for name, weight in model.weights.items() if weight}
    pieces = []
    for piece in slices(len(rows), _PAIRS_AT_ONCE):
        features = with_words(frequent, rows[piece], weighed)
        weights = {
            name: model.weights[name] for name in weighed.intersection(features.column_names)
        }
        pieces.append(replace(model, weights=weights).probabilities(features))
    return np.concatenate(pieces)


def scorer_of(matcher: Matcher, model: Model) -> PairScorer:
    """Join a matcher and a model, which gets the weights that are not fitted."""
    model = replace(model, weights={ANONYMOUS.name: ANONYMOUS.start[Task.TABLE]} | model.weights)
    probabilities = partial(_probabilities, model, matcher.survey.traits.frequent)
    return PairScorer(replace(matcher, described=None), probabilities)


def _joins_the_anonymous(examples: Examples) -> bool:
    """Tell whether the answers say that records which single nobody out may still be one."""
    if ANONYMOUS.name not in examples.rows.column_names:
        return False
    said = examples.match[examples.rows[ANONYMOUS.name].to_numpy() > 0]
    return bool(said.sum() >= max(_YES_TO_ANONYMOUS, 2 * (~said).sum()))


def with_probability(probabilities: Probabilities, rows: pa.Table) -> pa.Table:
    """Turn pairs with their features into those of a problem."""
    scores = {"score": probabilities(rows), GIVEN_SCORE: rows["score"]}
    return with_columns(rows.select([*SIDES]), scores).combine_chunks()


def _bins(model: Model, one_table: bool, rows: pa.Table) -> Array:
    """Give each pair its bin as a likely match, and as a doubtful pair. Noise parts equal pairs."""
    odds = model.log_odds(rows)
    noise = np.log(random_fractions(pair_hashes(rows, one_table), -1) + 1e-12)
    bins = np.searchsorted(_BINS, [noise / 4 - odds, np.abs(odds) / _DOUBT_SCALE + noise])
    is_later_copy = rows[COPY].to_numpy() >= 2
    return np.where(is_later_copy, len(_BINS), bins.clip(max=len(_BINS) - 1))


def _pooled(described: Table, model: Model, one_table: bool) -> pa.Table:
    """Fetch the pool. It is chosen among all pairs, so it has the matches however rare they are."""
    bins_of = partial(_bins, model, one_table)
    histograms = described.scan(
        lambda rows: [np.bincount(bins, minlength=len(_BINS) + 1) for bins in bins_of(rows)]
    )
    pairs_so_far = np.sum(histograms, axis=0)[:, :-1].cumsum(axis=1)
    last_bins = (pairs_so_far < np.array(_POOL_SIZES)[:, None]).sum(axis=1, keepdims=True)
    last_bins = last_bins.clip(max=len(_BINS) - 1)
    if pairs_so_far[0, -1] <= sum(_POOL_SIZES):
        last_bins[:] = len(_BINS) - 1
    return gather(described, lambda rows: rows.filter((bins_of(rows) <= last_bins).any(axis=0)))


class MatchedRecords:
    """A ``FeatureSource``. This process holds the features only of the pairs it may ask about."""

    least_no = 3

    def __init__(self, engine: Engine, problem: Problem, matcher: Matcher) -> None:
        assert matcher.described
        self._engine, self._problem, self._matcher = engine, problem, matcher
        self._described, self._one_table = matcher.described, problem.options.one_table
        self.pair_count = problem.pairs.count
        plan = matcher.survey.plan
        task = _task_of(matcher.survey)
        columns = self._for_learning(self._described.schema.empty_table()).column_names
        self._fitted = {
            column: feature
            for column, feature in zip(columns, map(feature_of, columns))
            if feature and feature.is_fitted
        }
        self._compared = {"fields": [*plan.fields], "links": [*plan.links]}
        starts = {column: feature.start.get(task, 0) for column, feature in self._fitted.items()}
        self._first_model = Model(None, CONSTANTS[task], starts, MATCHING_VERSION, self._compared)

    def _for_learning(self, rows: pa.Table) -> pa.Table:
        marks = {PAIR: pair_hashes(rows, self._one_table), IS_PAIR: np.ones(len(rows), bool)}
        return with_columns(with_words(self._matcher.survey.traits.frequent, rows), marks)

    @cached_property
    def pool(self) -> Pool:
        rows = _pooled(self._described, self._first_model, self._one_table)
        return Pool(ArrowTable(self._for_learning(rows.combine_chunks())))

    def with_keys(self, keys: Sequence[str]) -> pa.Table:
        return with_keys_among(self._problem.pairs.table, keys, self._one_table)

    def examples(self, answers: pa.Table) -> Examples:
        nodes = self._matcher.keys.all_in(0, answers)
        match = answers["match"].to_numpy()
        comparer, record = self._matcher.comparer(self._matcher.records_of(nodes))
        first, second = np.split(record, 2)
        is_known = (first >= 0) & (second >= 0) & np.not_equal(*np.split(nodes, 2))
        order = np.lexsort([match, pair_hashes(answers, self._one_table)])
        known = order[is_known[order]]
        ends = {side: answers[side].take(known) for side in SIDES}
        rows = with_columns(comparer.of(first[known], second[known]), ends)
        return Examples(self._for_learning(rows), match[known], answers.filter(~is_known))

    def prior(self, examples: Examples) -> Prior:
        """Let features count from their mean over the examples, so the constant is free to move."""
        rows, model = examples.rows, self._first_model
        starts = np.array([*model.weights.values()], float)
        means = [rows[name].to_numpy().sum() / UNIT / max(1, len(rows)) for name in self._fitted]
        centre = np.array(means)
        penalties = [_PENALTY_OF_THE_CONSTANT, *(f.penalty for f in self._fitted.values())]
        weights = np.append(model.constant + starts @ centre, starts)
        return Prior([*self._fitted], weights, np.array(penalties), centre)

    def _fit_to(self, examples: Examples, is_used: Array) -> Model:
        used = examples._replace(rows=examples.rows.filter(is_used), match=examples.match[is_used])
        model = Model.fit(None, used.rows, used.match, self.prior(used))
        ended = {ANONYMOUS.name: 0.0} if _joins_the_anonymous(used) else {}
        return replace(model, weights=model.weights | ended, compared=self._compared)

    def fit(self, examples: Examples) -> Model:
        """Fit a model, without an answer that is absurd before any other, and still is after all.

        With so many features, a model can fit one "yes" to strangers, and then joins their like.
        """
        sign = np.where(examples.match, 1, -1)
        support = sign * self._first_model.log_odds(examples.rows)
        is_suspect = (support < -_ABSURD) & (ranks(np.argsort(support, kind="stable")) < _SUSPECTS)
        model = self._fit_to(examples, ~is_suspect)
        is_stray = is_suspect & (sign * model.log_odds(examples.rows) < -_ABSURD)
        return model if (is_stray == is_suspect).all() else self._fit_to(examples, ~is_stray)

    def unclearness(self, salt: int) -> Ordering:
        model = self._first_model
        return lambda rows: noise_of(rows, salt) / 100 - model.log_odds(rows)

    def _check_fits(self, model: Model) -> None:
        if model.compared and model.compared != self._compared:
            kinds = [
                f"the {kind} {listing(names)}" for kind, names in model.compared.items() if names
            ]
            raise InputError(
                f"that result learned from {' and '.join(kinds)}; give the same --fields "
                "and --links, or answer new questions"
            )
        if ("taught" in model.weights) != ("taught" in self._fitted):
            raise InputError(
                "either that result or this run has --against, but not both; give answers"
            )

    def judged(self, model: Model) -> Problem:
        self._check_fits(model)
        scorer = scorer_of(self._matcher, model)
        table = self._described.map(partial(with_probability, scorer.probabilities))
        problem = with_judged_pairs(self._problem, self._engine.staged(table), self.pair_count)
        return replace(problem, matcher=scorer.matcher, regrouping=AsWholes(scorer))
