"""What learning needs of any pairs: features for them, and a prior for the weights.

``ScoredPairs`` is the source for listed pairs, and ``MatchedRecords`` the one for raw rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import Table, gather, with_columns
from bcc_spark.core.hashing import random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.learn.model import Model, Prior
from bcc_spark.learn.standings import IS_PAIR, PAIR
from bcc_spark.problem.columns import GIVEN_SCORE
from bcc_spark.problem.problem import Problem, fit_weights

SAMPLED_PAIRS = 20_000
#: Gives each of some pairs a number, by which they are sorted.
Ordering = Callable[[pa.Table], Array]


class Examples(NamedTuple):
    """The answers about pairs that the input has, in an order that no engine changes."""

    rows: pa.Table  #: Those pairs, with their features.
    match: Array
    unknown: pa.Table  #: The other answers.

    def only(self, is_wanted: Array) -> "Examples":
        """Keep those that a mask chooses."""
        return self._replace(rows=self.rows.filter(is_wanted), match=self.match[is_wanted])


def noise_of(rows: pa.Table, salt: int) -> Array:
    """Draw a number between 0 and 1 for each pair, by its hash. It is neither of the two."""
    return random_fractions(rows[PAIR].to_numpy(), salt) + 2.0**-33


def first_pairs(table: Table, ordering: Ordering, count: int) -> pa.Table:
    """Fetch so many pairs for which the ordering is least, but none for which it is infinite."""

    def choose(rows: pa.Table) -> pa.Table:
        value = np.where(rows[IS_PAIR].to_numpy(), ordering(rows), np.inf)
        limit = np.partition(value, count)[count] if len(rows) > count else np.inf
        near = np.flatnonzero((value <= limit) & np.isfinite(value))
        order = np.lexsort([rows[PAIR].to_numpy()[near], value[near]])
        return rows.take(near[order][:count])

    return choose(gather(table, choose))


def random_pairs(table: Table) -> pa.Table:
    """Fetch a sample of the pairs that is the same on every engine."""
    return first_pairs(table, partial(noise_of, salt=0), SAMPLED_PAIRS)


class Pool:
    """The pairs that may be asked about, with their features."""

    def __init__(self, table: Table) -> None:
        self.table = table

    @cached_property
    def count(self) -> int:
        return self.table.count()

    @cached_property
    def sample(self) -> pa.Table:
        return random_pairs(self.table)

    def as_pairs_of(self, problem: Problem) -> Problem:
        """Make these pairs the problem's, with their features as further columns."""
        return replace(problem, pairs=replace(problem.pairs, table=self.table, count=self.count))


class FeatureSource(Protocol):
    """The pairs of one problem, as a model sees them."""

    #: Until so many answers are "no", questions come from the less clear half of the pairs.
    least_no: int

    @property
    def pool(self) -> Pool: ...

    @property
    def pair_count(self) -> int: ...

    def with_keys(self, keys: Sequence[str]) -> pa.Table:
        """Fetch the pairs that have these keys in a file of answers."""

    def examples(self, answers: pa.Table) -> Examples:
        """Give each answered pair its features."""

    def prior(self, examples: Examples) -> Prior:
        """Say what is believed of the weights before any answer."""

    def fit(self, examples: Examples) -> Model:
        """Fit a model to answers to our questions."""

    def fit_to_any_labels(self, examples: Examples) -> Model:
        """Fit the model of a result. Its labels may be ones that we did not ask for."""

    def expected_answers(self, examples: Examples) -> set[str]:
        """Say which of yes and no are all but sure to be the truth about some of these pairs."""

    def unclearness(self, salt: int) -> Ordering:
        """Order pairs without a fitted model. The clearest matches have the lowest values.

        Executors may get the ordering, so it must not hold on to the source.
        """

    def judged(self, model: Model) -> Problem:
        """Make the problem with the same nodes and rules, and probabilities for scores."""


def with_judged_pairs(given: Problem, table: Table, count: int) -> Problem:
    """Replace a problem's pairs by so many whose scores are probabilities."""
    pairs = replace(given.pairs, table=table, count=count, least_score=0, most_score=1)
    return replace(given, pairs=pairs, weights=fit_weights(given.options, pairs))


def _as_probabilities(model: Model, fields: list[str], rows: pa.Table) -> pa.Table:
    pairs = rows.select(fields).append_column(GIVEN_SCORE, rows["score"])
    return with_columns(pairs, {"score": model.probabilities(rows)})


def judged_part(whole: Problem, part: Problem, model: Model) -> Problem:
    """Give probabilities to a part of a pool's pairs, which keep their standing in the whole."""
    fields = [name for name in whole.pairs.table.schema.names if name != "score"]
    table = part.pairs.table.map(partial(_as_probabilities, model, fields))
    return with_judged_pairs(replace(part, options=whole.options), table, part.pairs.count)
