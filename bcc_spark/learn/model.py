"""Logistic regression on a pair's score and standing. It expects some answers to be wrong."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.learn.kernel.standing import PARTS, STEP, UNIT
from bcc_spark.learn.scale import Scale
from bcc_spark.learn.standings import STANDINGS

FEATURES = ["score", "log_odds", *STANDINGS]
#: Stored with a model, which names the features that it weighs. So a later version may add some,
#: but must go on computing each earlier one, under its name and with the same values.
_VERSION, MATCHING_VERSION = 1, 3
#: Before any answer: a match scores high, is the best pair of its nodes, and has few rivals.
_PRIOR = {
    "score": 1,
    **{"behind_least": -0.3, "behind_most": -0.5, "rank_least": -0.2, "rank_most": -0.2},
    **{"rivals_least": -0.2, "rivals_most": -0.5, "lead_least": 0.2, "lead_most": 0.2},
}
#: The L2 penalty on the constant and on each weight, for leaving that.
_PENALTIES = np.array([0.1, *[1.0] * len(FEATURES)])
_WRONG_ANSWERS = 0.03
_TRUSTING_STEPS, _STEPS = 30, 150
#: Weights and probabilities are rounded, so that every machine gets the same rows.
_DECIMALS = 3
_PROBABILITY_DECIMALS = 5
_SUREST = 1e-4
#: Features whose names begin so make a second regression, with a constant of its own. The odds of
#: the two add up, so either can make a match.
BY_LINKS = "links/"
LINKS_CONSTANT = f"{BY_LINKS}constant"


def features(scale: Scale | None, rows: pa.Table, names: Iterable[str] = FEATURES) -> list[Array]:
    """Give a column for each named feature, in whole multiples of ``1 / UNIT``."""
    of_score = {}
    if scale:
        score = scale.parts(rows["score"].to_numpy()) / PARTS
        unsure = score.clip(_SUREST, 1 - _SUREST)
        of_score = {"score": (score - 0.5) / STEP, "log_odds": np.log(unsure / (1 - unsure)) / 2}
    return [
        np.rint(UNIT * of_score[name]) if name in of_score else rows[name].to_numpy()
        for name in names
    ]


class Prior(NamedTuple):
    """What is believed before any answer. The constant comes first among the weights."""

    names: list[str]
    weights: Array
    penalty: Array  #: The L2 penalty for leaving each.
    centre: Array  #: From here the features count.

    def design(self, scale: Scale | None, rows: pa.Table) -> Array:
        """Make the design matrix of these pairs, with a first column for the constant."""
        columns = np.array(features(scale, rows, self.names)).T / UNIT
        return np.column_stack([np.ones(len(rows)), columns - self.centre])

    @property
    def is_by_links(self) -> Array:
        """Which weights are of the second regression."""
        return np.array([False, *(name.startswith(BY_LINKS) for name in self.names)])

    @property
    def is_constant(self) -> Array:
        return np.array([True, *(name == LINKS_CONSTANT for name in self.names)])

    def predicted(self, x: Array, weights: Array) -> tuple[Array, Array]:
        """Give each row of a design matrix its log-odds, and their slope by each weight."""
        is_by_links = self.is_by_links
        if not is_by_links.any():
            return x @ weights, x
        by_links = x @ (weights * is_by_links)
        log_odds = np.logaddexp(x @ (weights * ~is_by_links), by_links)
        share = np.exp(by_links - log_odds)[:, None]
        return log_odds, x * np.where(is_by_links, share, 1 - share)

    def offsets(self, weights: Array) -> Array:
        """Compute what each constant gains if features count from the centre, not from 0."""
        gains = weights * np.append(0, self.centre)
        of_links = gains[self.is_by_links].sum()
        of_regression = np.where(self.is_by_links, of_links, gains.sum() - of_links)
        return np.where(self.is_constant, of_regression, 0)

    def only(self, is_wanted: Callable[[str], bool]) -> "Prior":
        """Keep the constant, and the features with these names."""
        stays = np.array([True, *map(is_wanted, self.names)])
        names = [*filter(is_wanted, self.names)]
        return Prior(names, self.weights[stays], self.penalty[stays], self.centre[stays[1:]])


def prior_of_scores(scale: Scale | None, typical: pa.Table) -> Prior:
    """Make the prior for listed pairs.

    Standings count from their mean over the ``typical`` ones.
    """
    means = (column.sum() / max(1, len(column)) for column in features(scale, typical)[2:])
    weights = np.array([0, *(_PRIOR.get(name, 0) for name in FEATURES)], float)
    return Prior(FEATURES, weights, _PENALTIES, np.array([0, 0, *(mean / UNIT for mean in means)]))


def logistic(log_odds: Array) -> Array:
    """Turn log-odds into probabilities."""
    probability: Array = 1 / (1 + np.exp(-log_odds.clip(-40, 40)))
    return probability


def as_probabilities(log_odds: Array) -> Array:
    """Turn log-odds into probabilities as a result has them."""
    return logistic(log_odds).round(_PROBABILITY_DECIMALS)


@dataclass(frozen=True)
class Model:
    """The weights that turn a pair's features into the probability of a match."""

    scale: Scale | None  #: None for matched records, whose features are all given.
    constant: float
    weights: dict[str, float]
    version: int
    #: For matched records, the names of the ``fields`` and of the ``links`` that it learned from.
    compared: dict[str, list[str]] | None = None
    #: For matched records without enough answers, what makes a pair sure. See ``match.caution``.
    caution: dict[str, Any] | None = None

    @classmethod
    def fit(cls, scale: Scale | None, examples: pa.Table, match: Array, prior: Prior) -> "Model":
        """Fit the weights to answered pairs, near their prior."""
        x = prior.design(scale, examples)
        # The curvature is at most this, so each step lowers the loss and needs no line search.
        are_of_one_part = np.equal.outer(prior.is_by_links, prior.is_by_links)
        step = np.linalg.inv(x.T @ x / 4 * are_of_one_part + np.diag(prior.penalty))
        weights = prior.weights.copy()
        said_if_match = np.where(match, 1 - _WRONG_ANSWERS, _WRONG_ANSWERS)
        for number in range(_STEPS):
            log_odds, slopes = prior.predicted(x, weights)
            p = logistic(log_odds)
            believed = said_if_match
            if number >= _TRUSTING_STEPS:  # An answer that all others contradict loses its force.
                believed = p * said_if_match / (p * said_if_match + (1 - p) * (1 - said_if_match))
            weights -= step @ (
                slopes.T @ (p - believed) + prior.penalty * (weights - prior.weights)
            )
        return cls.of_weights(scale, weights, prior)

    @classmethod
    def of_weights(cls, scale: Scale | None, weights: Array, prior: Prior) -> "Model":
        """Make a model of weights that were fitted to the prior's design matrices."""
        constant, *rest = np.round(weights - prior.offsets(weights), _DECIMALS).tolist()
        return cls(
            scale, constant, dict(zip(prior.names, rest)), _VERSION if scale else MATCHING_VERSION
        )

    def parts(self) -> list["Model"]:
        """List its regressions: the first, and perhaps that by links."""
        if LINKS_CONSTANT not in self.weights:
            return [self]
        first = {n: weight for n, weight in self.weights.items() if not n.startswith(BY_LINKS)}
        second = {n: weight for n, weight in self.weights.items() if n.startswith(BY_LINKS)}
        constant = second.pop(LINKS_CONSTANT)
        return [replace(self, weights=first), replace(self, constant=constant, weights=second)]

    def log_odds(self, rows: pa.Table) -> Array:
        """Give each pair its log-odds."""
        first, *second = (part._sum(rows) for part in self.parts())
        return np.logaddexp(first, second[0]).round(9) if second else first

    def _sum(self, rows: pa.Table) -> Array:
        """Add up one regression. The terms are whole numbers, so their sum is exact."""
        total = np.full(len(rows), float(round(self.constant * 10**_DECIMALS) * UNIT))
        used = {name: weight for name, weight in self.weights.items() if weight}
        for weight, column in zip(used.values(), features(self.scale, rows, used)):
            total += float(round(weight * 10**_DECIMALS)) * column.astype(np.float64)
        total /= UNIT * 10**_DECIMALS
        return total

    def probabilities(self, rows: pa.Table) -> Array:
        return as_probabilities(self.log_odds(rows))

    def most_telling(
        self, candidates: pa.Table, examples: pa.Table, prior: Prior, count: int
    ) -> pa.Table:
        """Choose, one by one, the candidate whose answer would most lessen the doubt about all of
        them.

        So a round does not ask one question twenty times. This is a greedy I-optimal design.
        """
        weights = np.array([self.constant, *map(self.weights.get, prior.names)])
        weights += prior.offsets(weights)
        designs = (prior.design(self.scale, rows) for rows in (examples, candidates))
        known, x = (prior.predicted(design, weights)[1] for design in designs)
        sure, p = (logistic(self.log_odds(rows)) for rows in (examples, candidates))
        covariance = np.linalg.inv((known.T * sure * (1 - sure)) @ known + np.diag(prior.penalty))
        doubt = p * (1 - p)
        chosen = list[int]()
        spread = (x.T * doubt) @ x
        for _ in range(min(count, len(x))):
            pull = x @ covariance
            force = doubt / (1 + doubt * (pull * x).sum(axis=1))
            gain = (force * ((pull @ spread) * pull).sum(axis=1)).round(9)
            gain[chosen] = -1
            best = int(gain.argmax())
            chosen.append(best)
            covariance -= force[best] * np.outer(pull[best], pull[best])
        return candidates.take(pa.array(chosen, pa.int64()))

    def as_numbers(self) -> dict[str, Any]:
        """Give the model as a summary stores it."""
        numbers = {"version": self.version} | asdict(self)
        if self.scale:  # Version 1 has no such key.
            del numbers["compared"]
        if not self.caution:
            del numbers["caution"]
        return numbers

    @classmethod
    def from_numbers(cls, numbers: Mapping[str, Any]) -> "Model":
        """Open a model that any release has stored."""
        version = numbers["version"]
        if version > MATCHING_VERSION:
            raise InputError("that model is from a later release; upgrade bcc-spark")
        return cls(
            numbers["scale"] and Scale(**numbers["scale"]),
            numbers["constant"],
            dict(numbers["weights"]),
            version,
            numbers.get("compared"),
            numbers.get("caution"),
        )
