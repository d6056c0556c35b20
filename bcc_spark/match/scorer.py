"""Applying a model to compared pairs of records."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import slices
from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.core.jit import Array
from bcc_spark.learn.model import Model, as_probabilities
from bcc_spark.match.caution import Caution
from bcc_spark.match.comparison import FrequentWords, with_words
from bcc_spark.match.features import ANONYMOUS, Task
from bcc_spark.match.findings import OBJECTION
from bcc_spark.match.matcher import Matcher, PairScorer, Probabilities
from bcc_spark.problem.columns import GIVEN_SCORE, SIDES

_PAIRS_AT_ONCE = 1 << 15
_UNFITTED = {ANONYMOUS.name: ANONYMOUS.start[Task.TABLE]}


def log_odds_by(model: Model, frequent: FrequentWords, rows: pa.Table) -> Array:
    """Apply a model. It may weigh words, or orders of fields, that this table lacks."""
    weighed = {name: weight for name, weight in (_UNFITTED | model.weights).items() if weight}
    pieces = []
    for piece in slices(len(rows), _PAIRS_AT_ONCE):
        features = with_words(frequent, rows[piece], weighed)
        weights = {name: weighed[name] for name in weighed.keys() & features.column_names}
        pieces.append(replace(model, weights=weights).log_odds(features))
    return np.concatenate(pieces)


def _probabilities(model: Model, frequent: FrequentWords, rows: pa.Table) -> Array:
    return as_probabilities(log_odds_by(model, frequent, rows))


def _with_caution(
    caution: Caution, fields: Sequence[str], guess: Probabilities, rows: pa.Table
) -> Array:
    return caution.applied(fields, rows[OBJECTION].to_numpy(), guess(rows))


def scorer_of(matcher: Matcher, model: Model) -> PairScorer:
    """Join a matcher and a model."""
    probabilities = partial(_probabilities, model, matcher.survey.traits.frequent)
    if model.caution:
        fields = [*matcher.survey.plan.fields]
        probabilities = partial(_with_caution, Caution(**model.caution), fields, probabilities)
    return PairScorer(replace(matcher, described=None), probabilities)


def with_probability(probabilities: Probabilities, rows: pa.Table) -> pa.Table:
    """Turn pairs with their features into those of a problem."""
    scores = {"score": probabilities(rows), GIVEN_SCORE: rows["score"]}
    return with_columns(rows.select([*SIDES]), scores).combine_chunks()
