import math

import numpy as np
import pytest

from bcc_spark.judge.audit.intervals import StratumAnswers, precision_interval
from bcc_spark.judge.audit.recall import recall_and_f1_intervals


def recall_interval(inside, cut):
    return recall_and_f1_intervals(inside, dict(enumerate(cut, start=1)), 0, False)[0]


def test_among_many_pairs_it_is_clopper_and_pearsons():
    assert precision_interval(StratumAnswers(10**12, 20, 10)) == pytest.approx(
        (0.272, 0.728), abs=0.001
    )
    assert precision_interval(StratumAnswers(10**18, 160, 160)) == pytest.approx(
        (0.025 ** (1 / 160), 1)
    )
    assert precision_interval(StratumAnswers(10**9, 160, 0))[0] == 0


@pytest.mark.parametrize("size, answered", [(12, 5), (40, 30), (200, 20)])
def test_precision_is_covered_whatever_it_is(size, answered):
    intervals = [precision_interval(StratumAnswers(size, answered, k)) for k in range(answered + 1)]
    for true in range(size + 1):
        ways = sum(
            math.comb(true, k) * math.comb(size - true, answered - k)
            for k, (low, high) in enumerate(intervals)
            if low - 1e-9 <= true / size <= high + 1e-9
        )
        assert ways >= 0.95 * math.comb(size, answered)


def test_all_pairs_answered_leave_no_doubt():
    assert precision_interval(StratumAnswers(8, 8, 6)) == pytest.approx((0.75, 0.75))
    low, high = recall_interval(StratumAnswers(8, 8, 6), [StratumAnswers(5, 5, 2)])
    assert 0.72 < low < high == 0.75  # A few matches may lie where no audit looks.


def test_no_missed_match_among_the_answers_proves_no_perfect_recall():
    low, high = recall_interval(
        StratumAnswers(5000, 160, 160), [StratumAnswers(1500, 25, 0), StratumAnswers(20_000, 15, 0)]
    )
    assert 0.7 < low < 0.96 and high == 1


@pytest.mark.parametrize("shares", [(0.3, 0.02, 0.001), (0.03, 0, 0), (0.9, 0.5, 0.05)])
def test_recall_is_covered(shares):
    rng, sizes, counts = np.random.default_rng(0), (3000, 12_000, 55_000), (17, 14, 9)
    true, covered = 9000 / (9000 + np.dot(sizes, shares)), 0
    for _ in range(60):
        cut = [
            StratumAnswers(size, n, rng.binomial(n, p)) for size, n, p in zip(sizes, counts, shares)
        ]
        low, high = recall_interval(StratumAnswers(10_000, 160, rng.binomial(160, 0.9)), cut)
        covered += low <= true <= high
    assert covered >= 54
