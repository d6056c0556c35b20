"""Learning about matched records. Any pair has features, whether it is listed or not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import ranks, slices
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, with_columns
from bcc_spark.core.errors import InputError, listing
from bcc_spark.core.hashing import lots
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.learn.active_learner import Examples, Teacher, luck, with_judged_pairs
from bcc_spark.learn.features import IS_PAIR, PAIR
from bcc_spark.learn.model import Model, Prior
from bcc_spark.match.comparison import ANONYMOUS, features_in, with_words
from bcc_spark.match.matcher import Judge, Matcher, Probabilities
from bcc_spark.match.pairs import COPY
from bcc_spark.match.prior import first_model, prior_near
from bcc_spark.problem.columns import GIVEN_SCORE, SIDES
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import pair_hashes, with_keys_among

#: Questions come from about so many pairs: the likeliest matches, and those in most doubt.
_POOL = (20_000, 60_000)
#: In log-odds. A pair that is so much surer is about three times less likely to be among them.
_DOUBT_SCALE = 3
#: The pool is cut off at one of these turns.
_TURNS = np.linspace(-100, 100, 4001)
_PAIRS_AT_ONCE = 1 << 15
#: The log-odds against an answer that make it suspect, and how many are examined.
_ABSURD, _SUSPECTS = 10, 3
#: Records that single nobody out stay apart, however equal they are. That weight is not fitted, as
#: few questions are about them. So many "yes" to such pairs, and twice the "no", make it 0.
_AGAINST_ANONYMOUS, _YES_TO_ANONYMOUS = -2.0, 3


def _probabilities(model: Model, frequent: Sequence[tuple[int, int]], rows: pa.Table) -> Array:
    """Which fields are ordered, and which words are frequent, differs from table to table."""
    weighed, found = {name for name, weight in model.weights.items() if weight}, []
    for own in (rows[some] for some in slices(len(rows), _PAIRS_AT_ONCE)):
        names = weighed.intersection((own := with_words(frequent, own, weighed)).column_names)
        found.append(
            replace(model, weights={n: model.weights[n] for n in names}).probabilities(own)
        )
    return np.concatenate(found)


def judge_of(matcher: Matcher, model: Model) -> Judge:
    frequent = matcher.survey.traits.frequent
    model = replace(model, weights={ANONYMOUS: _AGAINST_ANONYMOUS} | model.weights)
    return Judge(replace(matcher, described=None), partial(_probabilities, model, frequent))


def _joins_the_anonymous(examples: Examples) -> bool:
    """Whether the answers say that records which single nobody out may still be one."""
    if ANONYMOUS not in examples.rows.column_names:
        return False
    said = examples.match[examples.rows[ANONYMOUS].to_numpy() > 0]
    return bool(said.sum() >= max(_YES_TO_ANONYMOUS, 2 * (~said).sum()))


def with_probability(probabilities: Probabilities, rows: pa.Table) -> pa.Table:
    """From pairs with their features, to those of a problem."""
    scores = {"score": probabilities(rows), GIVEN_SCORE: rows["score"]}
    return with_columns(rows.select([*SIDES]), scores).combine_chunks()


def _turns(model: Model, one_table: bool, rows: pa.Table) -> Array:
    """For each half of the pool, how soon each pair is taken. Luck parts those that are alike."""
    odds, luck = model.log_odds(rows), np.log(lots(pair_hashes(rows, one_table), -1) + 1e-12)
    turns = np.searchsorted(_TURNS, [luck / 4 - odds, np.abs(odds) / _DOUBT_SCALE + luck])
    return np.where(rows[COPY].to_numpy() < 2, turns.clip(max=len(_TURNS) - 1), len(_TURNS))


def _pool(described: Table, model: Model, one_table: bool) -> pa.Table:
    """Chosen among all pairs, so it has the matches however rare they are. Their features were
    found among all records, so what is learned from them holds for the whole.
    """
    turns = partial(_turns, model, one_table)
    found = described.scan(
        lambda rows: [np.bincount(own, minlength=len(_TURNS) + 1) for own in turns(rows)]
    )
    so_far = np.sum(found, axis=0)[:, :-1].cumsum(axis=1)
    last = np.array([[(own < count).sum()] for own, count in zip(so_far, _POOL)]).clip(
        max=len(_TURNS) - 1
    )
    if so_far[0, -1] <= sum(_POOL):
        last[:] = len(_TURNS) - 1
    return gather(described, lambda rows: rows.filter((turns(rows) <= last).any(axis=0)))


class MatchTeacher(Teacher):
    """This process holds the features only of the pairs that it may ask about."""

    scale, least_no = None, 3

    def __init__(self, engine: Engine, problem: Problem, matcher: Matcher) -> None:
        assert matcher.described
        self._engine, self._problem, self._matcher = engine, problem, matcher
        self._described, survey = matcher.described, matcher.survey
        features = features_in(self._for_learning(self._described.schema.empty_table()))
        self._names = [name for name in features if name != ANONYMOUS]
        self._compared = {"fields": [*survey.plan.fields], "links": [*survey.plan.links]}
        self.first_model = replace(first_model(survey, self._names), compared=self._compared)

    def _for_learning(self, rows: pa.Table) -> pa.Table:
        marks = {PAIR: self.hashes(rows), IS_PAIR: np.ones(len(rows), bool)}
        return with_columns(with_words(self._matcher.survey.traits.frequent, rows), marks)

    @cached_property
    def _pairs(self) -> Table:  # type: ignore[override]
        pool = _pool(self._described, self.first_model, self._problem.options.one_table)
        return ArrowTable(self._for_learning(pool.combine_chunks()))

    def with_keys(self, keys: list[str]) -> pa.Table:  # type: ignore[override]
        return with_keys_among(self._problem.pairs.table, keys, self._problem.options.one_table)

    def examples(self, answers: pa.Table) -> Examples:
        nodes, match = self._matcher.keys.all_in(0, answers), answers["match"].to_numpy()
        likeness, record = self._matcher.likeness(self._matcher.records_of(nodes))
        first, second = np.split(record, 2)
        is_known = (first >= 0) & (second >= 0) & np.not_equal(*np.split(nodes, 2))
        order = np.lexsort([match, self.hashes(answers)])
        known = order[is_known[order]]
        ends = {side: answers[side].take(known) for side in SIDES}
        rows = with_columns(likeness.of(first[known], second[known]), ends)
        return Examples(self._for_learning(rows), match[known], answers.filter(~is_known))

    def _prior(self, examples: Examples) -> Prior:
        return prior_near(self.first_model, examples.rows)

    def _fit_to(self, examples: Examples, is_used: Array) -> Model:
        own = examples._replace(rows=examples.rows.filter(is_used), match=examples.match[is_used])
        model = replace(super().fit(own), compared=self._compared)
        if _joins_the_anonymous(own):
            return replace(model, weights=model.weights | {ANONYMOUS: 0.0})
        return model

    def fit(self, examples: Examples) -> Model:
        """Without an answer that is absurd before any other, and still is after all others.

        With so many features, a model can fit one "yes" to strangers, and then joins their like.
        """
        sign = np.where(examples.match, 1, -1)
        support = sign * self.first_model.log_odds(examples.rows)
        is_suspect = (support < -_ABSURD) & (ranks(np.argsort(support, kind="stable")) < _SUSPECTS)
        model = self._fit_to(examples, ~is_suspect)
        is_stray = is_suspect & (sign * model.log_odds(examples.rows) < -_ABSURD)
        return model if (is_stray == is_suspect).all() else self._fit_to(examples, ~is_stray)

    def _unclearness(self, salt: int, rows: pa.Table) -> Array:
        return luck(rows, salt) / 100 - self.first_model.log_odds(rows)

    def _check_fits(self, model: Model) -> None:
        if model.compared and model.compared != self._compared:
            theirs = (
                f"the {kind} {listing(each)}" for kind, each in model.compared.items() if each
            )
            raise InputError(
                f"that result learned from {' and '.join(theirs)}; give the same --fields "
                "and --links, or answer new questions"
            )
        if ("taught" in model.weights) != ("taught" in self._names):
            raise InputError(
                "either that result or this run has --against, but not both; give answers"
            )

    def judged(self, model: Model) -> Problem:
        self._check_fits(model)
        judge, given = judge_of(self._matcher, model), self._problem.pairs
        table = self._described.map(partial(with_probability, judge.probabilities))
        judged = with_judged_pairs(self._problem, self._engine.staged(table), given.count)
        return replace(judged, matcher=judge.matcher, judge=judge)
