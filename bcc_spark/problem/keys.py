"""Each node's key: a hash of its id, which is its turn in the pivot phase and its address."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import CHUNK_ROWS, rows_with, with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.core.hashing import hash_bytes, hash_pairs, key_seed
from bcc_spark.core.jit import NONE, Array
from bcc_spark.problem.columns import SIDES
from bcc_spark.problem.ids import as_bytes, ends, hash_text, node_columns

#: Chance gives a few collisions in ten billion nodes. More were made on purpose, for one seed.
MOST_COLLISIONS = 10_000


class Clash(NamedTuple):
    """A node whose key another has too, or whose key is NONE."""

    side: int
    name: str  #: Its source and id, in hexadecimal.
    key: int


def _names(nodes: pa.Table) -> list[str]:
    columns = (as_bytes(column).to_pylist() for column in nodes.columns)
    return [" ".join(part.hex() for part in parts) for parts in zip(*columns)]


@dataclass
class Keys:
    """Hashes the ids of nodes into keys, under one seed.

    A node's *natural* key is the plain hash. Where two collide, ``settle`` gives one another key,
    which only ``of`` returns.
    """

    seed: int
    one_table: bool
    #: For each node that was hashed again: how often.
    attempts: dict[tuple[int, str], int] = field(default_factory=dict)

    def _start(self, side: int, attempt: int = 0) -> int:
        return key_seed(self.seed, "node" if self.one_table else SIDES[side], attempt)

    def _key(self, side: int, name: str, attempt: int) -> int:
        state = self._start(side, attempt)
        for part in name.split(" "):
            state = hash_bytes(bytes.fromhex(part), state)
        return state

    def natural(self, side: int, nodes: pa.Table) -> Array:
        """Compute ``xxhash64(seed, side[, source], id)``, before any collision is mended."""
        keys = np.full(len(nodes), self._start(side))
        for start in range(0, len(nodes), CHUNK_ROWS):
            part = keys[start : start + CHUNK_ROWS]
            for column in nodes.slice(start, CHUNK_ROWS).columns:
                part[:] = hash_text(column, part)
        return keys

    def of_rows(self, side: int, rows: pa.Table) -> Array:
        """Compute the natural keys of nodes that may have further columns."""
        return self.natural(side, node_columns(rows))

    def of_ends(self, pairs: pa.Table) -> list[Array]:
        """Compute the natural keys of the left and the right node of each row."""
        return [self.natural(side, nodes) for side, nodes in enumerate(ends(pairs))]

    def named_in(self, side: int, rows: pa.Table) -> list[Array]:
        """Compute the natural keys of each row's node, or, if the rows are pairs, of both its
        ends.
        """
        return self.of_ends(rows) if "left" in rows.column_names else [self.of_rows(side, rows)]

    def all_in(self, side: int, rows: pa.Table) -> Array:
        """Return the keys of ``named_in`` in one array."""
        return np.concatenate(self.named_in(side, rows))

    def of_pairs(self, pairs: pa.Table) -> Array:
        """Hash each pair, with its ends in either order."""
        return hash_pairs(*self.of_ends(pairs))

    def among(self, wanted: Array, side: int, rows: pa.Table) -> Array:
        """Tell, for each end of each row, whether the key of its node is wanted."""
        return np.array([find(wanted, keys) >= 0 for keys in self.named_in(side, rows)])

    def touching(self, wanted: Array, side: int, rows: pa.Table) -> pa.Table:
        """Keep the rows of these nodes, or the pairs with an end among them."""
        return rows.filter(self.among(wanted, side, rows).any(axis=0))

    def within(self, wanted: Array, side: int, rows: pa.Table) -> pa.Table:
        """Keep the rows of these nodes, or the pairs with both ends among them."""
        return rows.filter(self.among(wanted, side, rows).all(axis=0))

    def looked_up(self, wanted: Array, side: int, rows: pa.Table) -> pa.Table:
        """Keep the rows of these nodes, and add the column ``key``."""
        return rows_with("key", wanted, with_columns(rows, {"key": self.of_rows(side, rows)}))

    def of(self, side: int, nodes: pa.Table) -> Array:
        """Compute the final keys, which differ from the natural ones after a collision."""
        keys = self.natural(side, nodes)
        if old := [
            self._key(side, name, 0) for its_side, name in self.attempts if its_side == side
        ]:
            rows = np.flatnonzero(np.isin(keys, old))
            for row, name in zip(rows, _names(nodes.take(rows))):
                keys[row] = self._key(side, name, self.attempts.get((side, name), 0))
        return keys

    def settle(self, clashes: Iterable[Clash]) -> None:
        """Mend collisions. The first by attempt, side and id keeps its key, and the others are
        hashed again.

        They take ``xxhash64(seed, side, attempt, id)``, and the caller looks for clashes anew.
        """
        rows = sorted((self.attempts.get((clash.side, clash.name), 0), clash) for clash in clashes)
        if len(rows) > MOST_COLLISIONS:
            raise InputError(f"over {MOST_COLLISIONS:,} ids have colliding hashes; change the seed")
        taken = {NONE}
        for attempt, clash in rows:
            if clash.key in taken:
                self.attempts[clash.side, clash.name] = attempt + 1
            taken.add(clash.key)


def find_clashes(nodes: list[pa.Table], keys: list[Array]) -> list[Clash]:
    """Find the nodes that share a key, among the distinct nodes of each side."""
    ordered = np.concatenate([*keys, [NONE]])
    ordered.sort()
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(shared):
        return []
    clashes = []
    for side, (table, of_side) in enumerate(zip(nodes, keys)):
        rows = np.flatnonzero(np.isin(of_side, shared))[: MOST_COLLISIONS + 1]
        names = _names(table.take(rows))
        clashes += [Clash(side, name, key) for name, key in zip(names, of_side[rows].tolist())]
    return clashes
