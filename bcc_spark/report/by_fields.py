"""What each field says of a matched pair. It comes from the result's records."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.learn.model import Model
from bcc_spark.match.logs import rows_of
from bcc_spark.match.reasons import FieldEffects, Reason
from bcc_spark.match.records import GROUP, KEY, NODE, RECORD
from bcc_spark.match.tables import TablesToMatch, records_of, scanning
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.records import Records


class ByFields:
    """Compares the records of a matched result again, field by field."""

    def __init__(self, problem: Problem, records: Sequence[Records], model: Model) -> None:
        assert problem.survey
        self._keys, self._survey = problem.new_keys(), problem.survey
        self._records, self._log = records, problem.log
        self.effects = FieldEffects(self._survey, model)
        tables = [table.table for table in records]
        self._calendars = scanning(tables, [table.columns for table in records])

    def among(self, excerpt: Problem) -> "ByFields":
        """Give the same for the few records of an excerpt, which spares a scan of all."""
        narrowed = copy(self)
        narrowed._records, narrowed._log = excerpt.records, excerpt.log
        return narrowed

    def records(self, wanted: Array) -> pa.Table:
        """Make the record of each of these nodes, as it was matched."""
        keys = self._keys
        rows, names = zip(*(rows_of(table, self._log, keys, wanted) for table in self._records))
        sides = TablesToMatch.of(rows, names, self._calendars)
        records, members = records_of(sides, self._survey.plan, Cores())
        own_keys = np.concatenate([keys.natural(side, ids) for side, ids in enumerate(sides.ids)])
        member = find(members[NODE].to_numpy(), sides.keys()[find(own_keys, wanted)])
        return records.take(find(records[KEY].to_numpy(), members[RECORD].to_numpy()[member]))

    def may_meet(self, one: int, other: int) -> bool:
        """Tell whether ``--within`` lets these two nodes be compared."""
        records = self.records(np.array([one, other]))
        return GROUP not in records.column_names or len(records[GROUP].unique()) == 1

    def reasons(self, key: int, others: Array) -> list[list[Reason]]:
        """List the reasons for and against the pairs of one node, by their keys."""
        return self.reasons_between(np.full(len(others), key), others) if len(others) else []

    def reasons_between(self, first: Array, second: Array) -> list[list[Reason]]:
        """List the reasons for and against any pairs of nodes."""
        records = self.records(np.append(first, second))
        return self.effects.reasons(records[: len(first)], records[len(first) :])

    def added(self, key: int, others: Array) -> list[dict[str, float]]:
        """List what each field adds to the score of the same pairs.

        Those that add most come first.
        """
        profiles = self._survey.profiles(self.records(np.append(others, key)), Cores())
        count = len(others)
        by_field = profiles.added_by_fields(np.full(count, count), np.arange(count))
        rows = (
            {name: round(float(shares[at]), 4) for name, shares in by_field.items()}
            for at in range(len(others))
        )
        return [dict(sorted(row.items(), key=lambda item: -item[1])) for row in rows]
