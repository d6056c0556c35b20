"""A simple random sample of the pairs of each stratum, without listing them.

Think of each pair as arriving after an exponential wait of its own: the sample is the first to
arrive. A block's first arrival needs only its number of pairs, and a hash.
"""

import heapq
import random
from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import lookup
from bcc_spark.core.dataflow.tables import Table, first_of_each, gather, rows_with, with_columns
from bcc_spark.core.hashing import fine_random_fractions, hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.judge.clustered import Clustered
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys

#: In a table of blocks or of drawn pairs, the column with the number of the stratum.
NUMBER = "number"


class _DrawnNode(NamedTuple):
    """A node that was drawn. It is named by its place in a random order of its cluster's side."""

    cluster: int
    side: int
    place: int


def _earliest(counts: Array, seed: int, blocks: pa.Table) -> pa.Table:
    """Choose as many blocks of each stratum as it is to give pairs, in the order of their
    arrival.
    """
    uniform = fine_random_fractions(
        hash_longs(blocks["first"].to_numpy(), 0) ^ blocks["second"].to_numpy(), seed
    )
    arrival = -np.log1p(-uniform) / blocks["pairs"].to_numpy()
    number = blocks[NUMBER].to_numpy()
    chosen = [np.empty(0, np.int64)]
    for stratum in np.flatnonzero(counts):
        rows = np.flatnonzero(number == stratum)
        if len(rows) > counts[stratum]:  # Only the first are worth sorting.
            rows = rows[np.argpartition(arrival[rows], counts[stratum])[: counts[stratum]]]
        chosen.append(rows[np.argsort(arrival[rows])])
    return with_columns(blocks, {"arrival": arrival}).take(np.concatenate(chosen))


class _PairDrawer:
    """Draws the pairs of one block, each once."""

    def __init__(self, row: Mapping[str, Any], one_table: bool, seed: int) -> None:
        self.clusters, self.pairs_left = (row["first"], row["second"]), row["pairs"]
        self._nodes = row["first_nodes"], row["second_nodes"]
        self._is_unordered = one_table and row["first"] == row["second"]
        self._random = random.Random(f"{seed} {self.clusters}")
        self._drawn = set[tuple[int, ...]]()

    def draw(self) -> tuple[int, ...]:
        """Draw a pair: a number for each end, among the nodes of its cluster."""
        while True:
            ends = [int(self._random.random() * nodes) for nodes in self._nodes]
            pair = tuple(sorted(ends) if self._is_unordered else ends)
            if pair not in self._drawn and not (self._is_unordered and pair[0] == pair[1]):
                break
        self._drawn.add(pair)
        self.pairs_left -= 1
        return pair

    def wait(self) -> float:
        """Draw the time until the block's next pair arrives."""
        return self._random.expovariate(self.pairs_left)


def _draw_ends(earliest: pa.Table, count: int, one_table: bool, seed: int) -> list[_DrawnNode]:
    """Draw so many pairs of one stratum, and list their ends one after the other."""
    blocks = [_PairDrawer(row, one_table, seed) for row in earliest.to_pylist()]
    due = [(arrival, at) for at, arrival in enumerate(earliest["arrival"].to_pylist())]
    # Members are alike, so the n-th of a cluster to be drawn may as well be the n-th in order.
    places = defaultdict[tuple[int, int], dict[int, int]](dict)
    ends: list[_DrawnNode] = []
    while due and len(ends) < 2 * count:
        now, at = heapq.heappop(due)
        block = blocks[at]
        for cluster, side, member in zip(block.clusters, (0, int(not one_table)), block.draw()):
            known = places[cluster, side]
            ends.append(_DrawnNode(cluster, side, known.setdefault(member, len(known))))
        if block.pairs_left:
            heapq.heappush(due, (now + block.wait(), at))
    return ends


def _first_members(
    keys: Keys, side: int, seed: int, wanted: Mapping[int, Counter[int]], nodes: pa.Table
) -> pa.Table:
    """Take so many members of each cluster as each stratum wants, in an order of its own."""
    parts = [
        pa.schema(dict.fromkeys((NUMBER, CLUSTER_ID, "key", "order"), pa.int64())).empty_table()
    ]
    for number, counts in wanted.items():
        clusters, most = (np.array([*values], np.int64) for values in (counts, counts.values()))
        members = rows_with(CLUSTER_ID, clusters, nodes)
        key = keys.of_rows(side, members)
        cluster = members[CLUSTER_ID].to_numpy()
        order = hash_longs(key + number, seed)
        members = pa.table([np.full(len(key), number), cluster, key, order], schema=parts[0].schema)
        parts.append(members.take(first_of_each(cluster, order, lookup(clusters, most, cluster))))
    return pa.concat_tables(parts)


def draw(result: Clustered, blocks: Table, counts: Array, seed: int) -> pa.Table:
    """Draw so many pairs of each stratum, with its ``NUMBER``.

    Larger counts draw the same first.
    """
    keys = result.problem.new_keys()
    choose = partial(_earliest, counts, seed)
    earliest = choose(gather(blocks, choose))
    ends = {
        number: _draw_ends(earliest.filter(pc.field(NUMBER) == number), count, keys.one_table, seed)
        for number, count in enumerate(counts.tolist())
    }
    members = defaultdict[tuple[int, int, int], list[int]](list)
    for side, nodes in enumerate(result.sides):
        wanted = {
            number: Counter(end.cluster for end in {*drawn} if end.side == side)
            for number, drawn in ends.items()
        }
        rows = gather(nodes, partial(_first_members, keys, side, seed, wanted))
        for row in rows.sort_by("order").to_pylist():
            members[row[NUMBER], row[CLUSTER_ID], side].append(row["key"])
    node_keys = [
        members[number, end.cluster, end.side][end.place]
        for number, drawn in ends.items()
        for end in drawn
    ]
    first, second = np.array(node_keys, np.int64).reshape(-1, 2).T
    numbers = np.repeat([*ends], [len(drawn) // 2 for drawn in ends.values()])
    return result.pairs_of(first.copy(), second.copy()).append_column(NUMBER, [numbers])
