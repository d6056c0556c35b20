"""Learning from labels that we did not ask for, as from positive and unlabelled examples.

Old labels are mostly true matches and random pairs. They show how far matches differ, but not where
matches end, and their share of "yes" says nothing. So the matches are taken for a sample of all
matches, and the model is the one under which that sample is likeliest among the listed pairs
(Royle et al., "Likelihood analysis of species occurrence probability", 2012). It covers the known
matches, and as few other pairs as it can.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from bcc_spark.core.jit import Array
from bcc_spark.learn.model import Model, Prior, features, logistic
from bcc_spark.learn.scale import Scale
from bcc_spark.learn.source import Examples

#: We ask only about listed pairs, and a hundred answers have fewer matches than this.
_MANY_UNLISTED, _MANY_MATCHES = 10, 100
#: So many "no" that score as high as the lowest quarter of the "yes" show where matches end.
_NEAR_MISSES = 10
#: If the matches are a sample of all that a model accepts, a tenth of those are less sure than the
#: lowest tenth of the sample. More than these shares are too many: without near misses, and with.
_LOWEST, _MOST_BELOW, _MOST_BELOW_NEAR_MISSES = 0.1, 0.15, 0.5
#: Matches alone tell less than answers, so the weights stay so many times nearer their prior.
_STIFFNESS = 16
#: Fewer matches change nothing in a prior that accepts most of them.
_TELLING_MATCHES = 50
#: The model accepts as many of the known matches as its prior does, within these limits.
_LEAST_RECALL, _MOST_RECALL = 0.8, 0.98
#: It accepts as many pairs as its prior too, unless enough matches call for less than this share.
_FAR_FEWER = 0.8
_STEPS, _LONGEST_STEP = 30, 1.0
_WRONG = 0.02


def _has_near_misses(scale: Scale | None, examples: Examples) -> bool:
    (score,) = features(scale, examples.rows, ["score"])
    is_near = score[~examples.match] >= np.quantile(score[examples.match], 0.25)
    return bool(is_near.sum() >= _NEAR_MISSES)


def are_like_answers(scale: Scale | None, examples: Examples, unlisted: int) -> bool:
    """Tell whether a plain fit suits these labels, as it does the answers to our questions.

    So many of them are about ``unlisted`` pairs.
    """
    yes = examples.match.sum()
    if not yes:
        return True
    if unlisted >= _MANY_UNLISTED or yes == len(examples.match):
        return False
    return bool(yes < _MANY_MATCHES) or _has_near_misses(scale, examples)


def accepts_too_much(model: Model, examples: Examples, listed: pa.Table) -> bool:
    """Tell whether a plain fit accepts many pairs that are unlike any confirmed match.

    ``listed`` is a random sample of all pairs.
    """
    if not examples.match.any():
        return False
    least_confirmed = np.quantile(model.log_odds(examples.rows)[examples.match], _LOWEST)
    log_odds = model.log_odds(listed)
    accepted = log_odds[log_odds > 0]
    most = _MOST_BELOW_NEAR_MISSES if _has_near_misses(model.scale, examples) else _MOST_BELOW
    return bool((accepted < least_confirmed).sum() > most * len(accepted))


def _accepted(log_odds: Array) -> float:
    return float(np.mean(log_odds > 0))


def _lack(log_odds: Array, share: float) -> float:
    """Measure how far below 0 the log-odds are at which this share of some pairs is accepted."""
    return min(0.0, float(np.quantile(log_odds, 1 - share)))


def model_of_positives(
    scale: Scale | None, examples: Examples, listed: pa.Table, prior: Prior
) -> Model:
    """Fit a model to some labels, and a random sample of all pairs."""
    matches, others = (examples.rows.filter(said) for said in (examples.match, ~examples.match))
    prior = prior._replace(penalty=prior.penalty * np.where(prior.is_constant, 1, _STIFFNESS))
    of_matches, of_others, of_listed = (prior.design(scale, x) for x in (matches, others, listed))

    def log_odds(design: Array, weights: Array) -> Array:
        return prior.predicted(design, weights)[0]

    recall = _accepted(log_odds(of_matches, prior.weights))
    are_few = len(matches) < _TELLING_MATCHES
    if are_few and recall >= _LEAST_RECALL:
        return Model.of_weights(scale, prior.weights, prior)
    weights = _likeliest_weights([of_matches, of_others, of_listed], prior)
    recall = min(max(recall, _LEAST_RECALL), _MOST_RECALL)
    weights[prior.is_constant] -= _lack(log_odds(of_matches, weights), recall)
    guessed = _accepted(log_odds(of_listed, prior.weights))
    if are_few or _accepted(log_odds(of_listed, weights)) > _FAR_FEWER * guessed:
        weights[prior.is_constant] -= _lack(log_odds(of_listed, weights), guessed)
    return Model.of_weights(scale, weights, prior)


def _likeliest_weights(designs: Sequence[Array], prior: Prior) -> Array:
    """Fit the weights by Fisher scoring, to the matches, the other labels and the sample."""
    weights = prior.weights.copy()
    for _ in range(_STEPS):
        log_odds, (matches, others, listed) = zip(*(prior.predicted(x, weights) for x in designs))
        of_matches, of_others, of_listed = map(logistic, log_odds)
        chance = of_listed / of_listed.sum()  # That of being drawn as a match.
        is_felt = chance * (1 - of_listed) > 1e-9
        slopes = listed[is_felt] * (1 - of_listed[is_felt, None])
        mean_slope = chance[is_felt] @ slopes
        believed = of_matches / (of_matches + _WRONG * of_listed.mean())
        gradient = (believed * (1 - of_matches)) @ matches - believed.sum() * mean_slope
        gradient -= of_others @ others + prior.penalty * (weights - prior.weights)
        curvature = believed.sum() * (slopes.T * chance[is_felt]) @ slopes + np.diag(prior.penalty)
        curvature += (matches.T * of_matches * (1 - of_matches)) @ matches
        curvature += (others.T * of_others * (1 - of_others)) @ others
        step = np.linalg.solve(curvature, gradient)
        weights += step / max(1, np.abs(step).max() / _LONGEST_STEP)
    return weights
