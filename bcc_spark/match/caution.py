"""The rule that tells sure pairs from likely ones, for a matching that has no answers.

Whether two sizes of a shirt are the same is for the user to say, so the starting weights can only
guess. A pair is *sure* if they favour it and its words raise no objection. The probabilities of
sure pairs are moved well above ``SURE``, which is then the threshold, and all others below it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arguments import SURE
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.jit import Array
from bcc_spark.match.features import Task
from bcc_spark.match.findings import NO_OBJECTION, OBJECTION, OTHER_OBJECTIONS
from bcc_spark.match.survey import Survey

#: The least that a sure pair gets.
_LEAST_SURE = 0.95
#: The most that another pair gets. In a table that is full of errors, it hardly parts a cluster.
#: Elsewhere it outweighs a sure pair, so that a record without a flat does not join two flats.
_MOST_AMONG_ERRORS, _MOST_OPPOSED = SURE - 0.01, 0.59
#: A log has no words to object, so its pairs are sure from these probabilities on.
_SURE_IN_A_LOG = {Task.LOG: 0.85, Task.THIN_LOG: 0.97}
#: Errors strike all fields, and a series only one. So a field is forgiven if it is the only
#: objection no more than so many times as often as the median field, and that at least so often.
_MOST_TO_THE_MEDIAN, _LEAST_MEDIAN = 3, 5
#: Two tables with nothing in common still have winners. For each probability, this is the share of
#: the smaller table that was seen to reach it. Twice as many show that the tables do overlap.
_BY_CHANCE = {0.5: 0.2, 0.9: 0.13}
_UNSEEN_RECORDS = 5
#: Where this share of the winners has no objection, two tables are written alike.
_WRITTEN_ALIKE = 0.75


class _Counts(NamedTuple):
    """Counts of the pairs that the guess favours."""

    unopposed: Array
    lone_objections: Array  #: For each field.
    winners: Array  #: For each probability of ``_BY_CHANCE``, those above it.


def _count(guess: Callable[[pa.Table], Array], fields: int, rows: pa.Table) -> _Counts:
    probability = guess(rows)
    objection = rows[OBJECTION].to_numpy()[probability > 0.5]
    return _Counts(
        unopposed=(objection == NO_OBJECTION).sum(),
        lone_objections=np.bincount(objection[objection >= 0], minlength=fields),
        winners=np.array([(probability > level).sum() for level in _BY_CHANCE]),
    )


def _forgiven(fields: Sequence[str], counts: _Counts) -> list[str]:
    """Choose the fields in which a lone difference is an error, and not the next of a series."""
    typical = np.median(counts.lone_objections)
    most = min(_MOST_TO_THE_MEDIAN * typical, counts.unopposed) if typical >= _LEAST_MEDIAN else 0
    return [name for name, count in zip(fields, counts.lone_objections) if 0 < count <= most]


def _sure_between_tables(survey: Survey, counts: _Counts) -> float:
    """Choose the probability from which a pair of two tables is sure, whatever its words say."""
    if counts.unopposed >= _WRITTEN_ALIKE * counts.winners[0]:
        return 1
    size = survey.frequencies.size
    records = min(size.right_records, size.records - size.right_records) + _UNSEEN_RECORDS
    levels = zip(_BY_CHANCE.items(), counts.winners / records)
    return next((level for (level, by_chance), share in levels if share >= 2 * by_chance), 1)


class Caution(NamedTuple):
    """What makes a pair sure. A model stores it under these names."""

    forgiven: list[str]  #: The fields that may differ, if all else speaks for the pair.
    sure_above: float  #: From this probability on, objections do not count.
    links_sure_above: float = 1  #: The same for the probability by links alone, if there is one.

    @classmethod
    def of(
        cls, survey: Survey, task: Task, pairs: Table, guess: Callable[[pa.Table], Array]
    ) -> "Caution":
        """Suit the caution to the compared pairs of distinct records."""
        if task in _SURE_IN_A_LOG:
            return cls([], _SURE_IN_A_LOG[task])
        fields = [*survey.plan.fields]
        by_chunk = pairs.scan(partial(_count, guess, len(fields)))
        counts = _Counts(*(np.sum(count, axis=0) for count in zip(*by_chunk)))
        sure_above = _sure_between_tables(survey, counts) if task == Task.TWO_TABLES else 1
        return cls(_forgiven(fields, counts) if fields else [], sure_above)

    def with_links(self, task: Task) -> "Caution":
        """Let links that count apart make a pair sure by themselves."""
        return self._replace(links_sure_above=_SURE_IN_A_LOG.get(task, 1))

    def applied(
        self, fields: Sequence[str], objection: Array, guess: Array, by_links: Array
    ) -> Array:
        """Turn the guessed probabilities of some pairs into cautious ones."""
        allowed = [NO_OBJECTION, *(at for at, name in enumerate(fields) if name in self.forgiven)]
        is_sure = np.isin(objection, allowed) | (guess > self.sure_above)
        is_sure |= by_links > self.links_sure_above
        may_be_errors = (objection == OTHER_OBJECTIONS) & bool(self.forgiven)
        least = np.where(is_sure, _LEAST_SURE, 0.5)
        most = np.where(is_sure, 1, np.where(may_be_errors, _MOST_AMONG_ERRORS, _MOST_OPPOSED))
        moved = least + (most - least) * (2 * guess - 1)
        return np.where(guess > 0.5, moved.round(6), guess)
