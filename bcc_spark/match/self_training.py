"""Self-training: what tells a match in these two tables, found without answers.

A record's runner-up is nearly always no match, and looks just like the best pair of a record that
has none. So a regression of clear winners against runners-up, its *negatives*, learns which fields
count here, and how alike matches are. The winners are then chosen anew by it, and so on. Percolator
does the same for peptides (Käll et al., 2007).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, encode
from bcc_spark.core.hashing import random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.learn.kernel.standing import UNIT
from bcc_spark.match.features import SELF_TRAINING, feature_of
from bcc_spark.match.frequencies import TableSize

Features = dict[str, Array]

_ROUNDS, _NEWTON_STEPS, _MOST_RECORDS = 3, 8, 6_000
#: The L2 penalty on the weights. It is higher while there are about so few winners.
_PENALTY, _FEW_WINNERS = 0.02, 30
#: The first winners: alike, the best of both ends, and well ahead of the rest.
_CLEAR = {"cosine": 1, "behind_most": -3, "contrast_least": 1, "lead_least": 0.6, "scant": -0.3}
_CLEAR_FROM = 3.2
#: The log-odds of the runner-up of a record that has only one pair.
_NO_RIVAL = -3 * UNIT


def _runners_up(record: Array, odds: Array, count: int) -> tuple[Array, Array]:
    """Find the rows of each record's best pair and of its next; or -1."""
    order = np.rint(-odds * UNIT).astype(np.int64)
    best = best_by(record, count, order, np.arange(len(order)))
    order[best[best >= 0]] = 2**40
    second = best_by(record, count, order, np.arange(len(order)))
    return best, np.where(second == best, -1, second)


def _regression(design: Array, winners: Array, negatives: Array, start: Array) -> Array:
    """Fit a logistic regression in which the winners weigh as much in all as the negatives.

    Its weights are rounded, so that every machine agrees.
    """
    counts = len(winners), len(negatives)
    design = design[np.append(winners, negatives)]
    is_winner = np.repeat([1, 0], counts)
    row_weight = np.repeat(1 / np.array(counts), counts)
    penalty = np.full(len(start), _PENALTY * (1 + (_FEW_WINNERS / len(winners)) ** 2))
    penalty[0] -= 0.95 * _PENALTY  # The constant is nearly free.
    centre = start * (penalty > 2 * _PENALTY)  # With enough winners, the start is forgotten.
    weights = np.zeros_like(start)
    for _ in range(_NEWTON_STEPS):
        p = 1 / (1 + np.exp(-(design @ weights).clip(-30, 30)))
        gradient = design.T @ (row_weight * (p - is_winner)) + penalty * (weights - centre)
        hessian = (design.T * (row_weight * p * (1 - p))) @ design + np.diag(penalty)
        weights -= np.linalg.solve(hessian, gradient)
    return weights.round(3)


class SelfTrained(NamedTuple):
    """The regression that self-training has found."""

    constant: float
    weights: dict[str, float]

    @classmethod
    def on(cls, record: Array, features: Features) -> "SelfTrained":
        """Train on all pairs of some records of one table, in an order that no engine changes."""
        starts = {
            name: feature.start.get(SELF_TRAINING, 0)
            for name, feature in zip(features, map(feature_of, features))
            if feature and not feature.is_standing
        }
        columns = [np.full(len(record), UNIT), *(features[name] for name in starts)]
        design = np.column_stack(columns) / UNIT
        weights = start = np.array([0, *starts.values()])
        clearness = [weight * features[name].astype(float) for name, weight in _CLEAR.items()]
        odds = np.sum(clearness, axis=0) / UNIT - _CLEAR_FROM
        for rounds_done in range(_ROUNDS):
            best, second = _runners_up(record, odds, record.max(initial=-1) + 1)
            best, second = best[second >= 0], second[second >= 0]
            least_lead = min(rounds_done, 1)
            winners = best[(odds[best] > 0) & (odds[best] - odds[second] > least_lead)]
            if not len(winners):
                break
            weights = _regression(design, winners, second, start)
            odds = design @ weights
        return cls(weights[0], dict(zip(starts, weights[1:])))

    def odds(self, features: Features) -> Array:
        """Give each pair its log-odds, in whole multiples of ``1 / UNIT``."""
        total = np.full(len(features["cosine"]), self.constant * UNIT)
        for name, weight in self.weights.items():
            total += weight * features[name]
        return np.asarray(np.rint(total), np.int32)


def are_training_pairs(ends: Sequence[Array], size: TableSize) -> Array:
    """Tell which pairs ``self_train`` needs, by the keys of their records."""
    return (
        random_fractions(ends[_smaller(size)], 0) * _records_of(size, _smaller(size))
        < _MOST_RECORDS
    )


def _records_of(size: TableSize, side: int) -> int:
    return size.right_records if side else size.records - size.right_records


def _smaller(size: TableSize) -> int:
    """Find the side with fewer records. Those are the likelier to have a match."""
    return min((0, 1), key=lambda side: _records_of(size, side))


def self_train(ends: Sequence[Array], features: Features, size: TableSize) -> SelfTrained:
    """Train on these pairs, each as a pair of its record in the smaller table."""
    order = np.lexsort(ends)
    record = encode(ends[_smaller(size)][order])[1]
    return SelfTrained.on(record, {name: feature[order] for name, feature in features.items()})


class Rivals(NamedTuple):
    """The odds of a record's two best listed pairs."""

    best: Array
    next: Array

    @classmethod
    def of(cls, record: Array, odds: Array, count: int) -> "Rivals":
        """Find them for so many records, from both ends of all their pairs."""
        rows = _runners_up(record, odds / UNIT, count)
        return cls(*(np.append(odds, _NO_RIVAL)[row].astype(np.int32) for row in rows))


def two_best(record: Array, odds: Array, count: int) -> Array:
    """Return the rows that alone can matter to ``Rivals``."""
    rows = np.concatenate(_runners_up(record, odds / UNIT, count))
    return np.asarray(rows[rows >= 0])
