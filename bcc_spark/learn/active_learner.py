"""From answers to a model, and from a model to the next questions and to probabilities."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, rows_with, with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.core.hashing import hash_longs, lots
from bcc_spark.core.jit import Array
from bcc_spark.learn.features import IS_PAIR, PAIR, distinct_pairs, with_standings
from bcc_spark.learn.model import Model, Prior, features, prior_of_scores
from bcc_spark.learn.scale import Scale
from bcc_spark.learn.standing import UNIT
from bcc_spark.problem.columns import GIVEN_SCORE
from bcc_spark.problem.problem import Problem, fit_weights
from bcc_spark.problem.verdicts import pair_hashes, with_keys_among

_SAMPLED_PAIRS = 20_000
#: The first questions go down from about this rank among the clearest matches.
_FIRST_RANK = 10
#: An input may have fewer matches than that. Then its first pairs stand out from that rank by this
#: share of the whole range, or a round has found no match; and these ranks are asked too.
_STANDING_OUT, _TOP_RANKS = 0.1, (0, 4)
#: Until there are so many answers, and of each kind, the model is not asked what it doubts.
_LEAST_ANSWERS, _LEAST_OF_A_KIND = 10, 1
#: For each question there are so many candidates: the most doubtful, with this noise in log-odds.
_CANDIDATES, _VARIETY = 2, 0.25


class Examples(NamedTuple):
    """The answers about pairs that the input has, in an order of their own."""

    rows: pa.Table
    match: Array
    unknown: pa.Table  #: The other answers.


def luck(rows: pa.Table, salt: int) -> Array:
    """For each pair, a number between 0 and 1, and neither of the two."""
    return lots(rows[PAIR].to_numpy(), salt) + 2.0**-33


def _first(table: Table, order: Callable[[pa.Table], Array], count: int) -> pa.Table:
    """The pairs for which ``order`` is least. Those for which it is infinite are left out."""

    def choose(rows: pa.Table) -> pa.Table:
        value = np.where(rows[IS_PAIR].to_numpy(), order(rows), np.inf)
        limit = np.partition(value, count)[count] if len(rows) > count else np.inf
        near = np.flatnonzero((value <= limit) & np.isfinite(value))
        return rows.take(near[np.lexsort([rows[PAIR].to_numpy()[near], value[near]])][:count])

    return choose(gather(table, choose))


def _certainty(model: Model, salt: int, rows: pa.Table) -> Array:
    certainty: Array = np.abs(model.log_odds(rows)) + _VARIETY * np.log(-np.log(luck(rows, salt)))
    return certainty.round(6)


def _unless_among(asked: Array, order: Callable[[pa.Table], Array], rows: pa.Table) -> Array:
    return np.where(find(asked, rows[PAIR].to_numpy()) < 0, order(rows), np.inf)


def _as_probabilities(model: Model, fields: list[str], rows: pa.Table) -> pa.Table:
    own = rows.select(fields).append_column(GIVEN_SCORE, rows["score"])
    return with_columns(own, {"score": model.probabilities(rows)})


def with_judged_pairs(given: Problem, table: Table, count: int) -> Problem:
    pairs = replace(given.pairs, table=table, count=count, least_score=0, most_score=1)
    return replace(given, pairs=pairs, weights=fit_weights(given.options, pairs))


class Teacher:
    """The features of all pairs. The driver sees only a sample, the questions and the answers."""

    #: Until so many answers are "no", questions come from the less clear half of the pairs.
    least_no = 0

    def __init__(self, runner: Runner, problem: Problem, scale: Scale | None = None) -> None:
        options, self._problem = problem.options, problem
        if options.score_column is None and options.repeats != "sum":
            raise InputError("learning needs scores: give --score or --distance, or --repeats sum")
        pairs = distinct_pairs(runner, problem)
        self.sampled_scores = _first(pairs, partial(luck, salt=0), _SAMPLED_PAIRS)[
            "score"
        ].to_numpy()
        self.scale: Scale | None = scale or Scale.fit(
            self.sampled_scores, -1 if options.distance else 1
        )
        self._pairs = with_standings(runner, pairs, self.scale)

    @cached_property
    def count(self) -> int:
        return self._pairs.count()

    @cached_property
    def _sample(self) -> pa.Table:
        return _first(self._pairs, partial(luck, salt=0), _SAMPLED_PAIRS)

    @property
    def described(self) -> Problem:
        """The problem, with the features as further columns of its pairs."""
        return replace(
            self._problem, pairs=replace(self._problem.pairs, table=self._pairs, count=self.count)
        )

    def hashes(self, rows: pa.Table) -> Array:
        return pair_hashes(rows, self._problem.options.one_table)

    def with_keys(self, keys: Sequence[str]) -> pa.Table:
        return with_keys_among(self._pairs, keys, self._problem.options.one_table)

    def examples(self, answers: pa.Table) -> Examples:
        hashes, match = self.hashes(answers), answers["match"].to_numpy()
        found = gather(self._pairs, partial(rows_with, PAIR, hashes))
        found = found.filter(found[IS_PAIR])
        row, order = find(found[PAIR].to_numpy(), hashes), np.lexsort([match, hashes])
        known = order[row[order] >= 0]
        return Examples(found.take(row[known]), match[known], answers.filter(row < 0))

    def _prior(self, examples: Examples) -> Prior:
        return prior_of_scores(self.scale, self._sample)

    def fit(self, examples: Examples) -> Model:
        return Model.fit(self.scale, examples.rows, examples.match, self._prior(examples))

    def _unclearness(self, salt: int, rows: pa.Table) -> Array:
        """A clear match scores high, is the best pair of both its nodes, and has no rivals."""
        behind, rivals, score = features(self.scale, rows, ["behind_most", "rivals_most", "score"])
        unclear: Array = (1.0 * behind + rivals - score) / UNIT
        return unclear + luck(rows, salt) / UNIT

    def questions(self, examples: Examples, asked: Array, count: int, seed: int) -> pa.Table:
        """So many pairs whose answers would teach most, without those of the hashes ``asked``."""
        salt, yes = int(hash_longs(np.array([len(asked)]), seed)[0]), int(examples.match.sum())
        lacks_no = (
            len(examples.match) >= _LEAST_ANSWERS and len(examples.match) - yes < self.least_no
        )
        if lacks_no and len(low := self._of_the_lower_half(asked, count, salt)) == count:
            return low
        if (
            len(examples.match) < _LEAST_ANSWERS
            or min(yes, len(examples.match) - yes) < _LEAST_OF_A_KIND
        ):
            return self._from_clear_to_unclear(
                asked, count, salt, lacks_a_match=len(asked) > 0 and not yes
            )
        model = self.fit(examples)
        order = partial(_unless_among, asked, partial(_certainty, model, salt))
        doubtful = _first(self._pairs, order, _CANDIDATES * count)
        return model.most_telling(doubtful, examples.rows, self._prior(examples), count)

    def _of_the_lower_half(self, asked: Array, count: int, salt: int) -> pa.Table:
        """In even steps. One stray "no" among many "yes" would not show where matches end."""
        order = partial(_unless_among, asked, partial(self._unclearness, salt))
        ranked = _first(ArrowTable(self._sample), order, len(self._sample))
        places = np.unique(
            np.linspace(len(ranked) / 2, len(ranked), count, endpoint=False).astype(int)
        )
        chosen = ranked.take(places[places < len(ranked)])
        return chosen.take(np.argsort(luck(chosen, salt)))

    def _from_clear_to_unclear(
        self, asked: Array, count: int, salt: int, lacks_a_match: bool
    ) -> pa.Table:
        """In growing steps, so that both answers occur however rare one of them is."""
        order = partial(_unless_among, asked, partial(self._unclearness, salt))
        clearest = _first(self._pairs, order, max(count, _SAMPLED_PAIRS))
        if len(clearest) <= count:
            return clearest
        # Below those, each pair of the sample stands for several.
        rest = self._sample.filter(order(self._sample) > order(clearest)[-1])
        rest = _first(ArrowTable(rest), order, len(rest))
        last = len(clearest) + len(rest) * self.count / len(self._sample) - 1
        pool, first = pa.concat_tables([clearest, rest]), min(_FIRST_RANK, last / 4)
        best, usual, worst = order(pool.take([0, int(first), len(pool) - 1]))
        are_few = lacks_a_match or usual - best > _STANDING_OUT * (worst - best)
        top = _TOP_RANKS[: count // 3 * are_few]
        ranks = np.append(top, np.geomspace(first, last, count - len(top)))
        beyond = (ranks - len(clearest)).clip(0) * len(self._sample) / self.count
        places = (np.minimum(ranks, len(clearest)) + beyond).astype(int)
        steps = np.arange(count)
        places = np.minimum(np.maximum.accumulate(places - steps), len(pool) - count) + steps
        chosen = pool.take(places)
        return chosen.take(np.argsort(luck(chosen, salt)))  # So that the order gives no hint.

    def judged_part(self, part: Problem, model: Model) -> Problem:
        """For a part of ``described``. Its pairs keep their standing in the whole."""
        fields = [name for name in self._problem.pairs.table.schema.names if name != "score"]
        table = part.pairs.table.map(partial(_as_probabilities, model, fields))
        return with_judged_pairs(
            replace(part, options=self._problem.options), table, part.pairs.count
        )

    def judged(self, model: Model) -> Problem:
        """The same nodes and rules, with probabilities for scores."""
        return self.judged_part(self.described, model)
