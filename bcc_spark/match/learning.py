"""Learning about matched records. Any pair has features, whether it is listed or not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import ranks
from bcc_spark.core.dataflow.tables import ArrowTable, with_columns
from bcc_spark.core.errors import InputError, listing
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.learn.kernel.standing import UNIT
from bcc_spark.learn.model import BY_LINKS, LINKS_CONSTANT, MATCHING_VERSION, Model, Prior
from bcc_spark.learn.positives import accepts_too_much, are_like_answers, model_of_positives
from bcc_spark.learn.source import Examples, Ordering, Pool, noise_of, with_judged_pairs
from bcc_spark.learn.standings import IS_PAIR, PAIR
from bcc_spark.match.caution import Caution
from bcc_spark.match.comparison import with_words
from bcc_spark.match.features import ANONYMOUS, CONSTANTS, WORD, Task, feature_of
from bcc_spark.match.findings import NO_OBJECTION, OBJECTION
from bcc_spark.match.matcher import Matcher
from bcc_spark.match.pairs import COPY
from bcc_spark.match.pool import are_listed, pooled, sampled
from bcc_spark.match.rules.obeying import undecided
from bcc_spark.match.scorer import scorer_of, with_probability
from bcc_spark.match.survey import Survey
from bcc_spark.match.trusted import trusted_answers
from bcc_spark.match.wholes.regrouping import AsWholes
from bcc_spark.problem import ids
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import pair_hashes, with_keys_among

#: The log-odds against an answer that make it suspect, and how many are examined.
_ABSURD, _SUSPECTS = 10, 3
#: So many "yes" about anonymous records, and twice the "no", end the weight against them.
_YES_TO_ANONYMOUS = 3
_PENALTY_OF_THE_CONSTANT = 0.1
_LEAST_TRUSTED_MATCHES = 3
#: Among so many pairs without an objection, some are matches.
_SURELY_SOME_MATCHES = 5


def _task_of(survey: Survey) -> Task:
    if survey.sides > 1:
        return Task.TWO_TABLES
    if survey.plan.fields:
        return Task.TABLE
    return Task.THIN_LOG if survey.traits.has_few_words else Task.LOG


def _joins_the_anonymous(examples: Examples) -> bool:
    """Tell whether the answers say that records which single nobody out may still be one."""
    if ANONYMOUS.name not in examples.rows.column_names:
        return False
    said = examples.match[examples.rows[ANONYMOUS.name].to_numpy() > 0]
    return bool(said.sum() >= max(_YES_TO_ANONYMOUS, 2 * (~said).sum()))


def _without_copies(rows: pa.Table) -> pa.Table:
    is_of_originals = rows[COPY].to_numpy() == 0
    return rows if is_of_originals.all() else rows.filter(is_of_originals)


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
        of_links = _task_of(matcher.survey.of_links or matcher.survey)
        starts = {
            column: feature.start.get(of_links if column.startswith(BY_LINKS) else task, 0)
            for column, feature in self._fitted.items()
        }
        starts |= {LINKS_CONSTANT: CONSTANTS[of_links]} if plan.are_apart else {}
        self._first_model = Model(None, CONSTANTS[task], starts, MATCHING_VERSION, self._compared)

    def _for_learning(self, rows: pa.Table) -> pa.Table:
        marks = {PAIR: pair_hashes(rows, self._one_table), IS_PAIR: np.ones(len(rows), bool)}
        return with_columns(with_words(self._matcher.survey.traits.frequent, rows), marks)

    @cached_property
    def pool(self) -> Pool:
        rows = pooled(self._described, self._first_model, self._one_table)
        if self._problem.ruled:
            rows = undecided(self._engine, self._problem, rows)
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
        ends = {field: answers[field].take(known) for field in ids.end_fields(answers)}
        rows = with_columns(comparer.of(first[known], second[known]), ends)
        return Examples(self._for_learning(rows), match[known], answers.filter(~is_known))

    def prior(self, examples: Examples) -> Prior:
        """Let features count from their mean over the examples, so the constant is free to move."""
        rows, model = examples.rows, self._first_model
        starts = np.array([model.constant, *model.weights.values()], float)
        means = [rows[name].to_numpy().sum() / UNIT / max(1, len(rows)) for name in self._fitted]
        penalties = np.array([0, *(feature.penalty for feature in self._fitted.values())])
        prior = Prior([*self._fitted], starts, penalties, np.array(means))
        prior.penalty[prior.is_constant] = _PENALTY_OF_THE_CONSTANT
        prior.centre[prior.is_constant[1:]] = 0
        return prior._replace(weights=starts + prior.offsets(starts))

    @cached_property
    def trusted(self) -> Examples | None:
        """The examples of ``--trust``, if it is given and finds enough matches to learn from."""
        if self._problem.options.trust is None:
            return None
        answers = trusted_answers(self._engine, self._problem, self._described)
        has_enough = answers["match"].to_numpy().sum() >= _LEAST_TRUSTED_MATCHES
        return self.examples(answers) if has_enough else None

    def _with_trusted(self, examples: Examples) -> Examples:
        if self.trusted is None:
            return examples
        both = examples, self.trusted
        rows = pa.concat_tables(some.rows.drop_columns(ids.end_fields(some.rows)) for some in both)
        return examples._replace(rows=rows, match=np.append(examples.match, self.trusted.match))

    def _fit_to(self, examples: Examples, is_used: Array) -> Model:
        used = examples.only(is_used)
        model = Model.fit(None, used.rows, used.match, self.prior(used))
        ended = {ANONYMOUS.name: 0.0} if _joins_the_anonymous(used) else {}
        return replace(model, weights=model.weights | ended, compared=self._compared)

    def fit(self, examples: Examples) -> Model:
        """Fit a model, without an answer that is absurd before any other, and still is after all.

        With so many features, a model can fit one "yes" to strangers, and then joins their like.
        """
        examples = self._with_trusted(examples)
        sign = np.where(examples.match, 1, -1)
        support = sign * self._first_model.log_odds(examples.rows)
        is_suspect = (support < -_ABSURD) & (ranks(np.argsort(support, kind="stable")) < _SUSPECTS)
        model = self._fit_to(examples, ~is_suspect)
        is_stray = is_suspect & (sign * model.log_odds(examples.rows) < -_ABSURD)
        return model if (is_stray == is_suspect).all() else self._fit_to(examples, ~is_stray)

    def fit_to_any_labels(self, examples: Examples) -> Model:
        if self.trusted or not examples.match.any():
            return self.fit(examples)
        is_listed = are_listed(self._described, examples.rows[PAIR].to_numpy(), self._one_table)
        are_copies = examples.rows["score"].to_numpy() >= 1  # One pair stands for all of those.
        if are_like_answers(None, examples, int((~is_listed & ~are_copies).sum())):
            return self.fit(examples)
        # A match that is too unlike to be listed would teach the model to accept all that are.
        examples = examples.only(is_listed | ~examples.match)
        model = self.fit(examples)
        sample = self._for_learning(sampled(self._described, self.pair_count, self._one_table))
        if not accepts_too_much(model, examples, sample):
            return model
        prior = self.prior(examples.only(examples.match))
        prior = prior.only(lambda name: self._fitted[name] is not WORD)
        return replace(model_of_positives(None, examples, sample, prior), compared=self._compared)

    def expected_answers(self, examples: Examples) -> set[str]:
        unopposed = (examples.rows[OBJECTION].to_numpy() == NO_OBJECTION).sum()
        may_lack_matches = self._compared["fields"] and unopposed < _SURELY_SOME_MATCHES
        return {"no"} if may_lack_matches else {"yes", "no"}

    def cautious(self, model: Model) -> Model:
        """Make a model merge only what is sure among these pairs."""
        guess = scorer_of(self._matcher, replace(model, caution=None)).probabilities
        distinct = self._described.map(_without_copies)
        caution = Caution.of(self._matcher.survey, _task_of(self._matcher.survey), distinct, guess)
        if of_links := self._matcher.survey.of_links:
            caution = caution.with_links(_task_of(of_links))
        return replace(model, caution=caution._asdict())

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
        if (LINKS_CONSTANT in model.weights) != (LINKS_CONSTANT in self._fitted):
            raise InputError("that result learned from fields and links as one; give its answers")
        if ("taught" in model.weights) != ("taught" in self._fitted):
            raise InputError(
                "either that result or this run has --against, but not both; give answers"
            )

    def judged(self, model: Model) -> Problem:
        self._check_fits(model)
        scorer = scorer_of(self._matcher, model)
        table = self._described.map(partial(with_probability, scorer.probabilities))
        options = self._problem.options.with_chosen_threshold(model.caution is not None)
        problem = replace(self._problem, options=options)
        problem = with_judged_pairs(problem, self._engine.staged(table), self.pair_count)
        return replace(problem, matcher=scorer.matcher, regrouping=AsWholes(scorer))
