"""A change of the pairs that a solver sees, and fetching no more than a batch for it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, joined, parts_of
from bcc_spark.core.jit import Array
from bcc_spark.problem.columns import GIVEN_SCORE
from bcc_spark.problem.keys import Keys

Choose = Callable[[pa.Table], pa.Table]


class TooLarge(Exception):
    """For one batch."""


def fetch(table: Table, choose: Choose, total: int, most: int) -> pa.Table:
    """The chosen ones of its ``total`` rows, unless they are more than ``most``."""

    def look(rows: pa.Table) -> tuple[int, pa.Table | None]:
        """No chunk sends more than its share, until it is known that all fit."""
        chosen = choose(rows)
        return len(chosen), chosen if len(chosen) * total <= most * len(rows) else None

    scans = [(part, part.scan(look)) for part in parts_of(table)]
    if sum(count for _, chunks in scans for count, _ in chunks) > most:
        raise TooLarge
    found: list[pa.Table] = []
    for part, chunks in scans:
        sent = [rows for _, rows in chunks if rows is not None]
        found += sent if len(sent) == len(chunks) else [gather(part, choose)]
    return pa.concat_tables(found)


def _without(gone: Array, of: Callable[[pa.Table], Array], rows: pa.Table) -> pa.Table:
    return rows.filter(find(gone, of(rows)) < 0)


def replaced(table: Table, of: Callable[[pa.Table], Array], gone: Array, new: pa.Table) -> Table:
    """Without the rows for which ``of`` is among ``gone``, and with the new ones."""
    schema, stay = table.schema, table.map(partial(_without, gone, of)) if len(gone) else table
    return joined([stay, ArrowTable(new.select(schema.names).cast(schema))]) if len(new) else stay


class PairChange(NamedTuple):
    added: pa.Table
    gone: pa.Table
    nodes: Sequence[tuple[int, pa.Table]]  #: Those that come or change by themselves, by side.

    @classmethod
    def between(
        cls,
        old: pa.Table,
        new: pa.Table,
        keys: Keys,
        nodes: Sequence[tuple[int, pa.Table]],
        slight: float = 0,
    ) -> "PairChange":
        """Of distinct pairs with probabilities. A ``slight`` change of one leaves it as it was."""
        new = new.select(old.column_names).cast(old.schema)
        at = find(keys.of_pairs(old), keys.of_pairs(new))
        drift = {
            name: np.abs(np.append(old[name].to_numpy(), np.inf)[at] - new[name].to_numpy())
            for name in ("score", GIVEN_SCORE)
        }
        is_same, stays = (
            (drift["score"] <= slight) & (drift[GIVEN_SCORE] == 0),
            np.zeros(len(old), bool),
        )
        stays[at[is_same]] = True
        return cls(new.filter(~is_same), old.filter(~stays), nodes)

    def applied_to(self, distinct_pairs: Table, keys: Keys) -> Table:
        return replaced(distinct_pairs, keys.of_pairs, keys.of_pairs(self.gone), self.added)

    @property
    def growth(self) -> int:
        return len(self.added) - len(self.gone)
