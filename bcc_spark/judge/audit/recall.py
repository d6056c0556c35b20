"""The 95% intervals for the recall of the whole job, and for its F1. See docs/method.md.

A few dozen answers must stand for all pairs that were cut, and most of them say no. So the strata
inform each other: the share of matches falls from one to the next as an unknown power of their
rank, until it may level off. A particle filter draws the missed matches under that assumption.
"""

from collections.abc import Mapping

import numpy as np

from bcc_spark.core.jit import Array
from bcc_spark.judge.audit.intervals import Interval, StratumAnswers
from bcc_spark.judge.audit.strata import REMOTE

_PARTICLES = 20_000
#: The share of the draws beyond each limit. The true share of matches may fall faster than any
#: one power does, so the upper limit has the thinner tail.
_LOWER_TAIL, _UPPER_TAIL = 0.025, 0.005
#: That power lies between 0 and this. At each stratum, it may end and be 0 with this chance.
_STEEPEST, _CHANCE_OF_FLAT = 2.5, 0.2
#: How far the logarithm of a stratum's share strays from that line, if it falls and if not.
_NOISE, _NOISE_IF_FLAT = 0.6, 0.2
#: Matches between clusters that no listed pair joins, as a mean share of those that were found.
_UNLISTED_SHARE = 0.01
#: In one table, two clusters that each match a third match each other. Such matches are about
#: the missed ones squared, over the found ones; and at most so many times that.
_MOST_TRANSITIVE = 1.5


def _missed_in_blocks(rng: np.random.RandomState, cut: Mapping[int, StratumAnswers]) -> Array:
    """Draws of the matches in all cut strata, given their answers."""
    power = _STEEPEST * rng.random(_PARTICLES)
    missed = np.zeros(_PARTICLES)
    share = np.zeros(_PARTICLES)
    before, last_rank = 0, 0.0
    for number, (size, answered, matches) in sorted(cut.items()):
        if number == REMOTE and before and not matches:  # However many they are, they hold few.
            size = max(answered, min(size, before))
        rank = np.sqrt((before + size / 10) * float(before + size))
        if not before:
            share = rng.beta(matches + 0.4, answered - matches + 0.6, _PARTICLES)
        else:
            if number != REMOTE:
                power = np.where(rng.random(_PARTICLES) < _CHANCE_OF_FLAT, 0, power)
            noise = np.where(power > 0, _NOISE, _NOISE_IF_FLAT) * rng.standard_normal(_PARTICLES)
            share = (share * (rank / last_rank) ** -power * np.exp(noise)).clip(1e-12, 0.99)
            likelihood = matches * np.log(share) + (answered - matches) * np.log1p(-share)
            weight = np.exp(likelihood - likelihood.max())
            survivors = rng.choice(_PARTICLES, _PARTICLES, p=weight / weight.sum())
            share, power, missed = share[survivors], power[survivors], missed[survivors]
        missed = missed + matches + rng.binomial(size - answered, share)
        before, last_rank = before + size, rank
    return missed


def _interval(pessimistic: Array, optimistic: Array) -> Interval:
    low = np.quantile(pessimistic, _LOWER_TAIL)
    high = np.quantile(optimistic, 1 - _UPPER_TAIL)
    return float(low), float(high)


def _ratio(part: Array, whole: Array) -> Array:
    return np.asarray(np.divide(part, whole, out=np.zeros(_PARTICLES), where=whole > 0))


def recall_and_f1_intervals(
    inside: StratumAnswers, cut: Mapping[int, StratumAnswers], unlisted: int, one_table: bool
) -> tuple[Interval, Interval]:
    """Compute both intervals from the tallies by stratum.

    The lower limits allow for matches that no audit can draw.
    """
    rng = np.random.RandomState(0)  # Unlike a Generator's, its numbers never change.
    precision = rng.beta(inside.matches + 0.5, inside.answered - inside.matches + 0.5, _PARTICLES)
    joined = inside.matches + rng.binomial(inside.size - inside.answered, precision).astype(float)
    missed = _missed_in_blocks(rng, cut)
    beyond = joined * rng.exponential(_UNLISTED_SHARE, _PARTICLES) + unlisted * rng.random(
        _PARTICLES
    )
    if one_table:
        beyond += _ratio(missed**2, joined) * rng.uniform(0, _MOST_TRANSITIVE, _PARTICLES)
    true = joined + missed + beyond, joined + missed
    recall = _interval(*(_ratio(joined, matches) for matches in true))
    f1 = _interval(*(_ratio(2 * joined, inside.size + matches) for matches in true))
    return recall, f1
