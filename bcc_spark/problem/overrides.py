"""Reviewed pairs as hard rules. They are few enough to be checked on the driver."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import bucket, components, encode_pairs, lookup
from bcc_spark.core.caps import APART, TOGETHER, Caps
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids
from bcc_spark.problem.columns import GROUPS, TURN
from bcc_spark.problem.fingerprint import Fingerprint, digest
from bcc_spark.problem.keys import Keys

MOST_OVERRIDES = 2_000_000
#: The search for the shortest chain settles for the best so far after visiting this many nodes.
_MOST_VISITS = 2_000_000
_MOST_SHOWN = 40


class Rules(NamedTuple):
    """The overrides, by the keys of their nodes."""

    first: Array
    second: Array
    rule: Array
    group: Array  #: For a must-link, a number above 0 that all those connected to it share.


#: The groups of ties have numbers from here on, above those of the overrides.
FIRST_TIE_GROUP = 2**32


def rules_of_ties(keys: Keys, overridden: Rules | None, ties: pa.Table) -> Rules:
    """Turn ties into must-links.

    All that are tied to one value are a group, or part of the overrides' group of that value.
    """
    record, value = (keys.of(0, nodes) for nodes in ids.ends(ties))
    group = (value & 2**60 - 1) | FIRST_TIE_GROUP
    if overridden is not None:
        joined = overridden.group > 0
        named = np.append(overridden.first[joined], overridden.second[joined])
        known = lookup(named, np.tile(overridden.group[joined], 2), value)
        group = np.where(known > 0, known, group)
    differ = record != value
    return Rules(record[differ], value[differ], np.full(differ.sum(), TOGETHER), group[differ])


def rules_of_groups(ties: pa.Table) -> Rules:
    """Turn the ties of ``Ruled`` into must-links. Their groups hold all other must-links whole."""
    first, second, group = (column.to_numpy() for column in ties.columns)
    return Rules(first, second, np.full(len(ties), TOGETHER), (group & 2**60 - 1) | FIRST_TIE_GROUP)


def _twins(group: Array, unique: Array) -> Array:
    """Find the nodes whose group has another of their unique source or side."""
    nodes = np.flatnonzero(unique >= 0)
    code = encode_pairs(group[nodes], unique[nodes])[1]
    twins: Array = nodes[np.bincount(code)[code] > 1]
    return twins


@dataclass(frozen=True)
class Overrides:
    """Must-links and cannot-links, between nodes that are numbered among themselves."""

    nodes: list[pa.Table]  #: For each side, the distinct nodes that they name.
    first: Array  #: Positions among the nodes of all sides.
    second: Array
    match: Array
    is_new: Array  #: For each, whether it was given to this run, and no earlier result had it.
    is_implied: Array  #: For each, whether it only holds together a group that a verdict names.
    checksum: str  #: Of the rows as they were given.

    @classmethod
    def of(cls, rows: pa.Table, one_table: bool) -> "Overrides":
        """Make overrides of the pairs in checked rows. None counts as new, or as implied."""
        rows = rows.select([n for n in rows.column_names if n not in (*GROUPS, TURN)])
        unmarked = np.zeros(len(rows), bool)
        ends = [
            pa.table([ids.as_bytes(column) for column in end.columns], end.column_names)
            for end in ids.ends(rows)
        ]
        match = rows["match"].to_numpy()
        texts = pa.table([*ends[0].columns, *ends[1].columns, rows["match"]], rows.column_names)
        checksum = digest(Fingerprint.of(texts))[:16]
        if one_table:
            nodes, (first, second) = ids.distinct(ends)
            return cls([nodes], first, second, match, unmarked, unmarked, checksum)
        lefts, (first,) = ids.distinct([ends[0]])
        rights, (second,) = ids.distinct([ends[1]])
        return cls([lefts, rights], first, second + len(lefts), match, unmarked, unmarked, checksum)

    @property
    def node_count(self) -> int:
        return sum(map(len, self.nodes))

    def name(self, node: int) -> str:
        return ids.name_of(pa.concat_tables(self.nodes).slice(node, 1).to_pylist()[0])

    def keys(self, keys: Keys) -> Array:
        return np.concatenate([keys.of(side, nodes) for side, nodes in enumerate(self.nodes)])

    def only(self, stays: Array) -> "Overrides":
        """Keep the overrides that this mask chooses."""
        names = ("first", "second", "match", "is_new", "is_implied")
        return replace(self, **{name: getattr(self, name)[stays] for name in names})

    def among(self, is_present: Array) -> "Overrides":
        """Keep the overrides whose two nodes this mask of nodes chooses."""
        return self.only(is_present[self.first] & is_present[self.second])

    def groups(self) -> Array:
        """Label the nodes by the groups that must-links connect."""
        return components(self.node_count, self.first[self.match], self.second[self.match])

    def rules(self, keys: Keys) -> Rules:
        key = self.keys(keys)
        stays = self.first != self.second
        group = np.where(self.match, self.groups()[self.first] + 1, 0)
        rule = np.where(self.match, TOGETHER, APART)
        return Rules(key[self.first][stays], key[self.second][stays], rule[stays], group[stays])

    def in_conflict(self, unique: Array, caps: Caps) -> Array:
        """Mark the overrides inside a group that ``check`` would refuse.

        Any of them may be wrong.
        """
        group = self.groups()
        is_inside = group[self.first] == group[self.second]
        is_refused = caps.excess(np.bincount(group, minlength=len(group))) > 0
        is_refused[group[self.first[is_inside & ~self.match]]] = True
        is_refused[group[_twins(group, unique)]] = True
        return np.asarray(is_inside & is_refused[group[self.first]])

    def check(self, unique: Array, rule: str, caps: Caps) -> None:
        """Refuse contradictions. ``unique`` has each node's unique source or side, or -1."""
        group = self.groups()
        broken = ~self.match & (group[self.first] == group[self.second])
        if broken.any():
            starts = self.first[broken].tolist()
            goals = self.second[broken].tolist()
            chain = self._shortest_chain(starts, lambda search, node: node == goals[search])
            ends = f"{self.name(chain[0])} and {self.name(chain[-1])}"
            raise InputError(
                f"the overrides contradict each other: they keep {ends} apart, "
                f"but join {self._text(chain)}"
            )
        sizes = np.bincount(group)
        if caps.excess(sizes).any():
            raise InputError(
                f"the overrides contradict max_size: they join {sizes.max():,} nodes, among them "
                f"{self.name(int(sizes.argmax()))}"
            )
        if twins := _twins(group, unique).tolist():

            def is_twin(search: int, node: int) -> bool:
                return bool(node != twins[search] and unique[node] == unique[twins[search]])

            chain = self._shortest_chain(twins, is_twin)
            raise InputError(f"the overrides contradict {rule}: they join {self._text(chain)}")

    def _text(self, chain: list[int]) -> str:
        if len(chain) <= _MOST_SHOWN:
            return " = ".join(map(self.name, chain))
        return f"{self._text(chain[: _MOST_SHOWN - 1])} = ... = {self.name(chain[-1])}"

    def _shortest_chain(
        self, starts: Sequence[int], is_goal: Callable[[int, int], bool]
    ) -> list[int]:
        """Find the shortest chain of must-links from a start to its goal.

        It is a breadth-first search from each start, no deeper than the best so far.
        """
        first, second = self.first[self.match], self.second[self.match]
        order, offset = bucket(np.append(first, second), self.node_count)
        neighbour = np.append(second, first)[order]
        best: list[int] = []
        visits = 0
        for search, start in enumerate(starts):
            came_from = {start: start}
            waiting = deque([(start, 1)])
            while waiting and (not best or waiting[0][1] < len(best)):
                node, length = waiting.popleft()
                if is_goal(search, node):
                    best = [node]
                    while best[-1] != start:
                        best.append(came_from[best[-1]])
                    break
                for other in neighbour[offset[node] : offset[node + 1]].tolist():
                    if other not in came_from:
                        came_from[other] = node
                        waiting.append((other, length + 1))
            visits = visits + len(came_from)
            if visits > _MOST_VISITS:
                break
        return best[::-1]
