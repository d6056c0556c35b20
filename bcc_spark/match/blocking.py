"""The pairs of records that are worth comparing.

A small table is sorted as a whole. A large one is searched in *rounds*. Each cuts it into *cells*,
by the first min-hash of that round's sorts, and the sorts stay within a cell. So a cell fits a
processor's cache or one task, and a record travels once for each round, not once for each sort.
Cells depend only on the records, so every engine finds the same.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import find, slices
from bcc_spark.core.hashing import hash_longs, lots
from bcc_spark.core.jit import NONE, Array
from bcc_spark.core.machine import Cores
from bcc_spark.match.frequencies import Size
from bcc_spark.match.kernel.bags import Bags, dots
from bcc_spark.match.kernel.neighbours import (
    HASHES_PER_SORT,
    Neighbours,
    Signed,
    candidates,
    earlier_twins,
    signatures,
)
from bcc_spark.match.profiles import Profiles
from bcc_spark.match.records import NEIGHBOURS
from bcc_spark.match.survey import Survey, sampled_share

SORTS, _SORTS_BY_FIELD, _BEST_BY_FIELD = 32, 8, 2
_LEAST_COSINE = 0.05
#: A small table has time for a wider search.
_COMPARISONS, _WINDOWS, _CANDIDATES = 1_200_000, (6, 64), (14, 48)
#: A cell has about so many records, and at most about so many tokens.
CELL_RECORDS, _CELL_TOKENS = 1 << 15, 1 << 22
#: Rounds for fields. Links get one for each sort, since few nodes have the same first min-hash,
#: and so further sorts under it would find nothing.
_ROUNDS = 8
_TIE_BITS = 16
#: Most neighbours in a large table are plainly no match. Only these are listed there: a record's
#: first, those that are this much ahead of its last, and those that are this alike.
_FIRST, _AHEAD, _ALIKE = 1, 0.15, 0.5
_WALKS, _MOST_WALKS = 4, 30_000


class Reach(NamedTuple):
    """How hard to look."""

    rounds: int
    cells: int  #: In each round.
    window: int  #: In each order, so many records before and after.
    candidates: int  #: So many of a record's, in each round, get their cosine.

    @classmethod
    def of(cls, size: Size, has_links: bool) -> "Reach":
        if sampled_share(size) == 1:
            share = _COMPARISONS // max(1, size.records)
            return cls(1, 1, *(int(np.clip(share, *ends)) for ends in (_WINDOWS, _CANDIDATES)))
        cells = max(-(-size.records // CELL_RECORDS), -(-size.tokens // _CELL_TOKENS))
        return cls(SORTS, cells, 6, 2) if has_links else cls(_ROUNDS, cells, 4, 5)

    def sorts(self, round: int, of: int) -> list[tuple[int, int]]:
        """That round's among so many, each with its first min-hash."""
        own = range(round * of // self.rounds, (round + 1) * of // self.rounds)
        return [(HASHES_PER_SORT * (own[0] if self.rounds > 1 else sort), sort) for sort in own]

    @property
    def least_in_a_field(self) -> float:
        """The cosine that lists a pair by one field alone."""
        return 0.5 if self.rounds == 1 else 0.8

    def are_listed(self, cosine: Array) -> Array:
        """Of lists of neighbours."""
        if self.rounds == 1:
            return cosine > _LEAST_COSINE
        stands_out = (cosine >= cosine[:, -1:] + _AHEAD) | (cosine >= _ALIKE)
        return np.asarray(
            (cosine > _LEAST_COSINE) & (stands_out | (np.arange(NEIGHBOURS) < _FIRST))
        )

    def listed(self, lists: list[Neighbours]) -> tuple[Array, Array]:
        """From those of ``Search``: each pair's row here, and the key of its other record."""
        masks = [
            self.are_listed(lists[0].cosine),
            *(own.cosine > self.least_in_a_field for own in lists[1:]),
        ]
        places = [np.flatnonzero(mask) for mask in masks]
        rows = (at // own.record.shape[1] for at, own in zip(places, lists))
        others = (own.record.take(at) for at, own in zip(places, lists))
        return np.concatenate([*rows]), np.concatenate([*others])


def signed(profiles: Profiles, cores: Cores, sorts: int = SORTS) -> Signed:
    found = signatures(profiles.vectors, profiles.rarities.is_useful, sorts, cores)
    return Signed(found, profiles.side, profiles.group)


class Grid(NamedTuple):
    """Where one cell ends and the next begins. That comes from a sample, so cells are about equal,
    also where many records have the same min-hash.
    """

    reach: Reach
    bounds: list[Array]  #: For each round.

    @classmethod
    def of(cls, survey: Survey, sample: Profiles, cores: Cores) -> "Grid":
        grid = cls(reach := Reach.of(survey.rarities.size, bool(survey.plan.links)), [])
        own, shares = signed(sample, cores) if reach.cells > 1 else None, np.arange(1, reach.cells)
        for round in range(reach.rounds):
            keys = np.sort(grid._places(own, sample.key, round)) if own else shares
            keys = keys[keys >= 0]
            grid.bounds.append(keys[shares * len(keys) // reach.cells] if len(keys) else keys)
        return grid

    def _places(self, own: Signed, key: Array, round: int) -> Array:
        first = self.reach.sorts(round, SORTS)[0]
        places = own.sort_key(*first, key & (1 << _TIE_BITS) - 1, _TIE_BITS)
        return np.where(own.signatures[:, 0] == 0, -1, places)

    def cells(self, own: Signed, key: Array, round: int) -> Array:
        """For each record; -1 for one that can meet no other."""
        places = self._places(own, key, round)
        return np.where(places < 0, -1, np.searchsorted(self.bounds[round], places))


def widths(survey: Survey) -> list[int]:
    """Of a record's lists: that by all fields, and those by each that could single it out."""
    return [NEIGHBOURS, *[_BEST_BY_FIELD] * len(survey.traits.singling)]


class Search:
    """Among some records, which may be one cell or all.

    Two records may agree in a name or a code and in little else, so such a field has a list too.
    """

    def __init__(self, survey: Survey, reach: Reach, profiles: Profiles, cores: Cores) -> None:
        self._reach, self._profiles, self.signed = reach, profiles, signed(profiles, cores)
        self._parts = [profiles.parts[at] for at in survey.traits.singling]
        self._by_value = []
        for part in self._parts:
            own = signatures(part.vectors, survey.rarities.is_useful, _SORTS_BY_FIELD, cores)
            self._by_value.append(np.vstack([own, np.zeros((1, own.shape[1]), own.dtype)]))

    def _ranked(
        self, cell: Array, others: Array, vectors: Bags, row: Array, order: Array, cores: Cores
    ) -> Neighbours:
        """``row`` has each record's among the vectors. Most candidates are mutual, and get one
        cosine for both. In that ``order``, a vector is still in the cache when it is next needed.
        """
        key, twin = np.append(self._profiles.key[cell], NONE), earlier_twins(others)
        theirs, found = (
            np.where(twin < 0, np.append(row, -1)[others], -1),
            np.empty(others.shape, np.float32),
        )

        def compare(some: slice) -> None:
            ours = np.repeat(row[own := order[some]], width := others.shape[1])
            found[own] = dots(vectors, vectors, ours, theirs.take(own, axis=0).ravel()).reshape(
                -1, width
            )

        cores.map(compare, slices(len(cell), 1 << 13))
        return Neighbours(key[others], np.where(twin < 0, found, found.take(twin)))

    def offers(self, round: int, cell: Array, cores: Cores) -> list[Neighbours]:
        """For each kind of list, what the records of this cell offer each other."""
        reach, own = self._reach, self.signed.take(cell)
        others = candidates(own, reach.sorts(round, SORTS), reach.window, reach.candidates, cores)
        order = np.argsort(
            own.hashes(reach.sorts(round, SORTS)[0][0]).astype(np.int16), kind="stable"
        )
        found = [self._ranked(cell, others, self._profiles.vectors, cell, order, cores)]
        sorts, count = reach.sorts(round, _SORTS_BY_FIELD), max(1, reach.candidates // 4)
        for part, by_value in zip(self._parts, self._by_value):
            value = part.value[cell]
            by_field = own._replace(signatures=by_value.take(value, axis=0))
            others = candidates(by_field, sorts, reach.window // 2, count, cores)
            found.append(self._ranked(cell, others, part.vectors, value, order, cores))
        return found


def walks(survey: Survey, key: Array, offers: Neighbours) -> tuple[Array, Array]:
    """The two ends of some short walks along neighbours, in one table and within one cell.

    Answers about them teach what holds a large entity together. The nearest pairs do not show it.
    """
    share = _MOST_WALKS / _WALKS / max(1, survey.rarities.size.records) * (survey.sides == 1)
    lists = Neighbours.empty(len(key), width := min(NEIGHBOURS, offers.record.shape[1]))
    lists.offer(np.arange(len(key)), offers)
    starts = [key[lots(key, walk) < share] for walk in range(_WALKS)]
    walk = np.repeat(np.arange(_WALKS), [*map(len, starts)])
    at = start = np.concatenate(starts)
    for step in range(3):
        row, turn = find(key, at), hash_longs(start + walk, step) % width
        goes_on = (lists.cosine[row, turn] > _LEAST_COSINE) & (step < 2 + walk % 2)
        at = np.where(goes_on, lists.record[row, turn], at)
    return start[start != at], at[start != at]
