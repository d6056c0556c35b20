"""The active learner: which pairs to ask about next, for any source of features.

At first it goes from the clearest matches to the least clear, so that both answers occur. Once
they have, it fits a model and asks where an answer would teach that most.
"""

from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.learn.model import Model
from bcc_spark.learn.source import (
    SAMPLED_PAIRS,
    Examples,
    FeatureSource,
    Ordering,
    Pool,
    first_pairs,
    noise_of,
)
from bcc_spark.learn.standings import PAIR

#: The first questions go down from about this rank among the clearest matches.
_FIRST_RANK = 10
#: An input may have fewer matches than that. Then its first pairs stand out from that rank by this
#: share of the whole range, or a round has found no match; and these ranks are asked too.
_STANDING_OUT, _TOP_RANKS = 0.1, (0, 4)
#: Until there are so many answers, the model is not asked what it doubts.
_LEAST_ANSWERS = 10
#: For each question there are so many candidates: the most doubtful, with this noise in log-odds.
_CANDIDATES, _VARIETY = 2, 0.25


def _certainty(model: Model, salt: int, rows: pa.Table) -> Array:
    noise = np.log(-np.log(noise_of(rows, salt)))
    return np.asarray((np.abs(model.log_odds(rows)) + _VARIETY * noise).round(6))


def _unless_asked(asked: Array, ordering: Ordering, rows: pa.Table) -> Array:
    return np.where(find(asked, rows[PAIR].to_numpy()) < 0, ordering(rows), np.inf)


def _shuffled(pairs: pa.Table, salt: int) -> pa.Table:
    """Mix the pairs, so that their order gives no hint."""
    return pairs.take(np.argsort(noise_of(pairs, salt)))


def _of_the_lower_half(pool: Pool, unclearness: Ordering, count: int) -> pa.Table:
    """Choose less clear pairs, in even steps. One stray "no" would not show where matches end."""
    ranked = first_pairs(ArrowTable(pool.sample), unclearness, len(pool.sample))
    steps = np.linspace(len(ranked) / 2, len(ranked), count, endpoint=False)
    places = np.unique(steps.astype(int))
    return ranked.take(places[places < len(ranked)])


def _from_clear_to_unclear(
    pool: Pool, clearest: pa.Table, unclearness: Ordering, count: int, lacks_a_match: bool
) -> pa.Table:
    """Choose pairs in growing steps, so that both answers occur however rare one of them is."""
    # Below the clearest, each pair of the sample stands for several.
    rest = pool.sample.filter(unclearness(pool.sample) > unclearness(clearest)[-1])
    rest = first_pairs(ArrowTable(rest), unclearness, len(rest))
    ranked = pa.concat_tables([clearest, rest])
    last_rank = len(clearest) + len(rest) * pool.count / len(pool.sample) - 1
    first_rank = min(_FIRST_RANK, last_rank / 4)

    best, usual, worst = unclearness(ranked.take([0, int(first_rank), len(ranked) - 1]))
    are_matches_few = lacks_a_match or usual - best > _STANDING_OUT * (worst - best)
    top_ranks = _TOP_RANKS[: count // 3] if are_matches_few else ()
    ranks = np.append(top_ranks, np.geomspace(first_rank, last_rank, count - len(top_ranks)))

    in_the_sample = (ranks - len(clearest)).clip(0) * len(pool.sample) / pool.count
    places = (np.minimum(ranks, len(clearest)) + in_the_sample).astype(int)
    steps = np.arange(count)  # Each place must be beyond the one before, and within the table.
    places = np.minimum(np.maximum.accumulate(places - steps), len(ranked) - count) + steps
    return ranked.take(places)


def choose_questions(
    source: FeatureSource, examples: Examples, asked: Array, count: int, seed: int
) -> pa.Table:
    """Choose so many pairs whose answers would teach most, but none with a hash in ``asked``."""
    pool = source.pool
    salt = int(hash_longs(np.array([len(asked)]), seed)[0])
    yes = int(examples.match.sum())
    no = len(examples.match) - yes
    unclearness = partial(_unless_asked, asked, source.unclearness(salt))
    if yes + no >= _LEAST_ANSWERS and no < source.least_no:
        less_clear = _of_the_lower_half(pool, unclearness, count)
        if len(less_clear) == count:
            return _shuffled(less_clear, salt)
    if yes + no < _LEAST_ANSWERS or not (yes and no):
        clearest = first_pairs(pool.table, unclearness, max(count, SAMPLED_PAIRS))
        if len(clearest) <= count:
            return clearest
        lacks_a_match = len(asked) > 0 and not yes
        return _shuffled(
            _from_clear_to_unclear(pool, clearest, unclearness, count, lacks_a_match), salt
        )
    model = source.fit(examples)
    certainty = partial(_unless_asked, asked, partial(_certainty, model, salt))
    doubtful = first_pairs(pool.table, certainty, _CANDIDATES * count)
    return model.most_telling(doubtful, examples.rows, source.prior(examples), count)
