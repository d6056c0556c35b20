"""Scores of any range, brought to the one from 0 to 1 that the features are made for."""

from dataclasses import dataclass, replace

import numpy as np

from bcc_spark.core.jit import Array
from bcc_spark.learn.kernel.standing import PARTS

#: Similarities are usually cut off about here, so other ranges are stretched to begin there too.
_USUAL_FLOOR = 0.3
_OUTLIERS = 0.001
#: Counts whose largest is so many times their median are compared by their logarithms.
_SKEW = 20
_STEPS = np.linspace(0.05, 0.95, 19)


@dataclass(frozen=True)
class Scale:
    """The map from an input's scores to the range of the features."""

    sign: int  #: -1 for distances.
    is_logarithmic: bool
    zero: float  #: After the logarithm and the sign, these become 0 and 1.
    one: float
    floor: int  #: The least of the scores that were learned from, in ``PARTS``.
    quantiles: list[float]  #: Of those scores as they were given.

    @classmethod
    def fit(cls, sample: Array, sign: int) -> "Scale":
        """Choose the map for a sample of the scores."""
        sample = sample if len(sample) else np.array([0.0, 1.0])
        low, middle, high = np.quantile(sample, [_OUTLIERS, 0.5, 1 - _OUTLIERS], method="nearest")
        is_logarithmic = bool(low >= 0 and high > _SKEW * max(middle, 1))
        least, most = sorted(
            sign * (np.log1p([low, high]) if is_logarithmic else np.array([low, high]))
        )
        zero, one = most - (most - least or 1) / (1 - _USUAL_FLOOR), most
        if low >= 0 and high <= 1 and high - low >= 0.5:  # Probabilities keep their own ends.
            zero, one = (0, 1) if sign > 0 else (-1, 0)
        quantiles = np.quantile(sample, _STEPS, method="nearest").tolist()
        scale = cls(sign, is_logarithmic, round(float(zero), 9), round(float(one), 9), 0, quantiles)
        return replace(scale, floor=int(scale.parts(sample).min()))

    def parts(self, scores: Array) -> Array:
        """Map scores to whole numbers from 0 to ``PARTS``, higher for a likelier match."""
        values = self.sign * (np.log1p(scores.clip(0)) if self.is_logarithmic else scores)
        share = ((values - self.zero) / (self.one - self.zero)).clip(0, 1)
        parts: Array = np.rint(share * PARTS).astype(np.int32)
        return parts

    def shift(self, sample: Array) -> float:
        """Measure how far the share of scores below some value differs from that learned from."""
        if not len(sample):
            return 0
        slack = np.ptp(self.quantiles) / 50  # So that a heap of equal scores may move a little.
        ordered = np.sort(sample)
        marks = np.array(self.quantiles)
        below = np.searchsorted(ordered, marks - slack, "left") / len(sample)
        up_to = np.searchsorted(ordered, marks + slack, "right") / len(sample)
        return float(np.maximum(below - _STEPS, _STEPS - up_to).max())
