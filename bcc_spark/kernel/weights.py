"""Scores in fixed point, so that the order of a sum cannot change a decision."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from bcc_spark.kernel.jit import Array
from bcc_spark.options import Options


@dataclass(frozen=True)
class Weights:
    threshold: float
    decimals: int
    miss: int  #: What an unlisted pair inside a cluster loses.

    @classmethod
    def fit(cls, options: Options, rows: int, largest: float) -> "Weights":
        """Nine decimals, or as many as leave all sums over ``rows`` scores room in 64 bits."""
        threshold, apart = options.threshold, options.missing == "apart"
        decimals, total = 9, Fraction(max(largest, abs(threshold), 1)) * max(rows, 1)
        while total * Fraction(10) ** decimals > 2**60:
            decimals -= 1
        return cls(threshold, decimals, round(threshold * 10.0**decimals) * apart)

    def of(self, scores: Array) -> Array:
        """``score - threshold``. Rounding never changes whether a pair is an edge."""
        unit = 10.0**self.decimals
        weight = np.rint(scores * unit).astype(np.int64) - round(self.threshold * unit)
        return np.maximum(weight, 1, out=weight, where=scores > self.threshold)

    def cost(self, loss: int) -> float:
        """The cost in the unit of the scores; an ``int`` if it is whole."""
        cost = 2 * loss / Fraction(10) ** self.decimals
        return int(cost) if cost.denominator == 1 else float(cost)
