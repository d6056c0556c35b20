"""What each field adds to the score of a matched pair. It comes from the result's records."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import gather
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.match.profiles import Profiles
from bcc_spark.match.records import NODE, RECORD
from bcc_spark.match.survey import Survey
from bcc_spark.match.tables import TablesToMatch, records_of, scanning
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.records import Records


class ByFields:
    """Compares the records of a matched result again, field by field."""

    def __init__(self, records: Sequence[Records], keys: Keys, survey: Survey) -> None:
        self._keys, self._survey = keys, survey
        self._names = [table.columns for table in records]
        self._tables = [table.table for table in records]
        self._calendars = scanning(self._tables, self._names)

    def _profiles(self, wanted: Array) -> tuple[Profiles, Array]:
        """Make the profiles of these nodes' records, and give the row of each."""
        keys = self._keys
        chosen = [
            gather(table, partial(keys.touching, wanted, side))
            for side, table in enumerate(self._tables)
        ]
        sides = TablesToMatch.of(chosen, self._names, self._calendars)
        records, members = records_of(sides, self._survey.plan, Cores())
        profiles = self._survey.profiles(records, Cores())
        own_keys = np.concatenate([keys.natural(side, ids) for side, ids in enumerate(sides.ids)])
        member = find(members[NODE].to_numpy(), sides.keys()[find(own_keys, wanted)])
        return profiles, find(profiles.key, members[RECORD].to_numpy()[member])

    def may_meet(self, one: int, other: int) -> bool:
        """Tell whether ``--within`` lets these two nodes be compared."""
        profiles, record = self._profiles(np.array([one, other]))
        return not len(profiles.group) or bool(np.equal(*profiles.group[record]))

    def added(self, key: int, others: Array) -> list[dict[str, float]]:
        """List what each field adds to the pairs of one node, by their keys.

        Those that add most come first.
        """
        profiles, record = self._profiles(np.append(others, key))
        by_field = profiles.added_by_fields(np.full(len(others), record[-1]), record[:-1])
        rows = (
            {name: round(float(shares[at]), 4) for name, shares in by_field.items()}
            for at in range(len(others))
        )
        return [dict(sorted(row.items(), key=lambda item: -item[1])) for row in rows]
