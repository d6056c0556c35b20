"""A number for each pair that a lower bound uses, so that its weight is not spent twice."""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import free_table, slot_of
from bcc_spark.core.jit import Array, jit
from bcc_spark.solve.kernel.graph import Graph

#: A search for a cycle or a star looks at this many candidates, so that hubs cost no more.
TRIES = 40


class Ledger(NamedTuple):
    """A number for each pair in use. Listed pairs keep theirs; unlisted ones join on demand."""

    table: Array
    pairs: Array
    weight: Array
    used: Array


def new_ledger(graph: Graph, room: int) -> Ledger:
    """Enter a graph's listed pairs, with room for that many unlisted ones."""
    node = graph.nodes_of_entries()
    is_first = node < graph.neighbour
    listed = int(is_first.sum())
    total = listed + (room if graph.miss else 0)
    pairs = np.empty(total, np.int64)
    weight = np.full(total, -graph.miss, np.int64)
    pairs[:listed] = node[is_first].astype(np.int64) << 32 | graph.neighbour[is_first]
    weight[:listed] = graph.weights()[is_first]
    ledger = Ledger(free_table(total), pairs, weight, np.array([listed]))
    _enter_listed(ledger)
    return ledger


@jit
def _enter_listed(ledger: Ledger) -> None:
    for pair in range(ledger.used[0]):
        ledger.table[slot_of(ledger.table, ledger.pairs, ledger.pairs[pair])] = pair


@jit
def pair_number(ledger: Ledger, a: int, b: int, sign: int, enter: bool) -> int:
    """The number of the pair of two nodes if its weight has this sign, else -1.

    An unlisted pair that is not entered gets the next free number for now.
    """
    packed = np.int64(min(a, b)) << 32 | max(a, b)
    slot = slot_of(ledger.table, ledger.pairs, packed)
    pair = np.int64(ledger.table[slot])
    if pair < 0 and sign < 0 and ledger.used[0] < len(ledger.pairs):
        pair = ledger.used[0]
        if enter:
            ledger.table[slot], ledger.pairs[pair] = pair, packed
            ledger.used[0] += 1
    return int(pair) if pair >= 0 and ledger.weight[pair] * sign > 0 else -1
