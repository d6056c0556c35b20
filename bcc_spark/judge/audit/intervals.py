"""The tallies of an audit, and its 95% interval for precision. See docs/method.md."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcc_spark.core.jit import Array

_TAIL = 0.025
_DRAWS = 20_000
_UNSEEN_OF_FOUND, _UNSEEN_OF_MISSED = 0.05, 0.3

Interval = tuple[float, float]


class StratumAnswers(NamedTuple):
    """The answers in one stratum."""

    size: int
    answered: int
    matches: int

    @property
    def estimate(self) -> float:
        """The matches among all its pairs, of which the answered ones are a random sample."""
        return self.size * self.matches / self.answered if self.answered else 0


def _chance_of_at_least(tally: StratumAnswers, true: int) -> float:
    """Compute the chance of so many matches in the sample, if the stratum has ``true``: a
    hypergeometric tail.
    """
    size, answered = tally.size, tally.answered
    in_sample = np.arange(max(0, answered - (size - true)), min(answered, true) + 1, dtype=float)
    before = in_sample[:-1]
    ratios = (true - before) * (answered - before) / (before + 1)
    ratios /= size - true - answered + before + 1
    logs = np.append(0, np.log(ratios).cumsum())
    chances = np.exp(logs - logs.max())
    return float(chances[in_sample >= tally.matches].sum() / chances.sum())


def _fewest_matches(tally: StratumAnswers) -> int:
    return bisect_left(range(tally.size + 1), _TAIL, key=lambda n: _chance_of_at_least(tally, n))


def precision_interval(inside: StratumAnswers) -> Interval:
    """Compute Clopper and Pearson's exact interval, for a finite population."""
    errors = inside._replace(matches=inside.answered - inside.matches)
    return _fewest_matches(inside) / inside.size, 1 - _fewest_matches(errors) / inside.size


def _matches(rng: np.random.RandomState, tally: StratumAnswers, yes: int, no: int) -> Array:
    """Draws of all matches in a stratum, with so many more answers imagined."""
    yes, no = tally.matches + yes, tally.answered - tally.matches + no
    share = rng.beta(yes, no, _DRAWS) if yes and no else np.full(_DRAWS, float(yes > 0))
    return np.asarray(tally.matches + rng.binomial(tally.size - tally.answered, share), float)


def _unseen(inside: StratumAnswers, cut: Sequence[StratumAnswers]) -> float:
    """Return the missed matches that one more "yes" would stand for.

    In a stratum of a billion unlikely pairs that might be more than all found ones, and no lower
    limit would say anything. So it is held to a share of the matches that the audit shows.
    """
    by_one_answer = max((tally.size - tally.answered) / (tally.answered + 1) for tally in cut)
    joined = inside.size * (inside.matches + 1) / (inside.answered + 1)
    missed = sum(tally.estimate for tally in cut)
    return min(by_one_answer, _UNSEEN_OF_FOUND * joined + _UNSEEN_OF_MISSED * missed)


def listed_recall_interval(inside: StratumAnswers, cut: Sequence[StratumAnswers]) -> Interval:
    """Return the interval of an audit of release 0.4, which is about listed pairs alone.

    It has quantiles of beta-binomial posteriors. Each limit imagines more answers against itself.
    """
    if not cut:
        return 1.0, 1.0
    rng = np.random.RandomState(0)  # Unlike a Generator's, its numbers never change.

    def recalls(joined: Array, more_missed: Array | float) -> Array:
        true = joined + sum(_matches(rng, tally, 0, 1) for tally in cut) + more_missed
        return np.asarray(np.divide(joined, true, out=np.zeros(_DRAWS), where=true > 0))

    low = recalls(_matches(rng, inside, 0, 1), rng.exponential(_unseen(inside, cut), _DRAWS))
    high = recalls(_matches(rng, inside, 1, 0), 0)
    return float(np.quantile(low, _TAIL)), float(np.quantile(high, 1 - _TAIL))
