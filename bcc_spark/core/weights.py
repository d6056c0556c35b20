"""Scores in fixed point, so that the order of a sum cannot change a decision."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from bcc_spark.core.jit import Array


@dataclass(frozen=True)
class Weights:
    """The fixed point of one problem's weights."""

    threshold: float
    decimals: int
    miss: int  #: What an unlisted pair inside a cluster loses.

    @classmethod
    def fit(cls, threshold: float, missing: float, rows: int, largest: float) -> "Weights":
        """Choose nine decimals, or as many as let all sums over ``rows`` scores fit 64 bits."""
        decimals = 9
        total = Fraction(max(largest, abs(threshold), abs(missing), 1)) * max(rows, 1)
        while total * Fraction(10) ** decimals > 2**59:
            decimals -= 1
        unit = 10.0**decimals
        return cls(threshold, decimals, round(threshold * unit) - round(missing * unit))

    @property
    def fixed_threshold(self) -> int:
        return round(self.threshold * 10.0**self.decimals)

    def of(self, scores: Array) -> Array:
        """Turn scores into weights, ``score - threshold``.

        Rounding never changes whether a pair is an edge.
        """
        weight = np.rint(scores * 10.0**self.decimals).astype(np.int64) - self.fixed_threshold
        return np.maximum(weight, 1, out=weight, where=scores > self.threshold)

    def score(self, weight: int) -> float:
        """Turn a weight back into a score."""
        return round(self.threshold + self.cost(weight) / 2, 9)

    def cost(self, loss: int) -> float:
        """Return the cost in the unit of the scores; an ``int`` if it is whole."""
        cost = 2 * loss / Fraction(10) ** self.decimals
        return int(cost) if cost.denominator == 1 else float(cost)

    def costs(self, losses: Array) -> Array:
        """Turn many losses into costs, as doubles."""
        costs: Array = 2 * losses / 10.0**self.decimals
        return costs
