"""What matching has made of the tables, wherever its rows are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find, lookup
from bcc_spark.core.dataflow.tables import Table, gather, rows_with
from bcc_spark.core.jit import NONE, Array
from bcc_spark.core.machine import Cores
from bcc_spark.match.comparison import Likeness, in_pieces
from bcc_spark.match.records import KEY, NODE, RECORD, by_key
from bcc_spark.match.survey import Survey
from bcc_spark.match.tables import node_keys
from bcc_spark.problem.keys import Keys

#: From rows of features.
Probabilities = Callable[[pa.Table], Array]


@dataclass(frozen=True, eq=False)
class Matcher:
    survey: Survey
    records: Table  #: See ``contents``.
    members: Table
    record_count: int
    node_count: int
    described: Table | None = None  #: The pairs with their features, until they are judged.
    whole: Likeness | None = None  #: Of all records, if this process has made that anyway.

    @property
    def keys(self) -> Keys:
        return node_keys(self.survey.sides)

    def description(self, pairs: int) -> dict[str, Any]:
        """For the summary."""
        counts = {"distinct_records": self.record_count, "pairs": pairs}
        return self.survey.plan._asdict() | counts | {"survey": self.survey.facts()}

    def records_of(self, nodes: Array) -> Array:
        """The key of each node's record; NONE for a node that no table has."""
        members = self.members.map(lambda rows: rows.select([NODE, RECORD]))
        found = gather(members, partial(rows_with, NODE, nodes))
        return lookup(found[NODE].to_numpy(), found[RECORD].to_numpy(), nodes, NONE)

    def likeness(self, records: Array) -> tuple[Likeness, Array]:
        """One that has the records of these keys; and the number of each there, or -1."""
        found = self.whole or Likeness(
            self.survey, by_key(gather(self.records, partial(rows_with, KEY, records))), Cores()
        )
        return found, find(found.profiles.key, records)


class Judge(NamedTuple):
    """A matcher with a model."""

    matcher: Matcher
    probabilities: Probabilities


def judged(probabilities: Probabilities, likeness: Likeness, first: Array, second: Array) -> Array:
    """For any pairs of records, by their numbers."""
    found = in_pieces(
        len(first), likeness.cores, lambda own: probabilities(likeness.of(first[own], second[own]))
    )
    return np.concatenate(found)
