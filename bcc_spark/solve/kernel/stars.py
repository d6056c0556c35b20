"""A lower bound from stars, for two-sided graphs so noisy that bad squares give little."""

import numpy as np

from bcc_spark.core.hashing import hash_long
from bcc_spark.core.jit import Array, jit
from bcc_spark.solve.kernel.graph import Graph
from bcc_spark.solve.kernel.ledger import TRIES, Ledger, new_ledger, pair_number

_MOST_UNLISTED = 48_000_000


@jit
def _pack_stars(
    ledger: Ledger, edges: Graph, is_foreign: Array, room: Array, most_legs: int, packed: Array
) -> None:
    """Grow a star around each node in turn, from pairs that still have weight to give."""
    start, neighbour = edges.start, edges.neighbour
    knees = np.empty(most_legs, np.int64)
    pairs = np.empty(most_legs * (most_legs + 2), np.int64)
    for centre in range(len(start) - 1):
        legs, count = 0, 0
        for edge in range(start[centre], start[centre + 1]):
            knee = neighbour[edge]
            thigh = pair_number(ledger, centre, knee, 1, False)
            shin = -1
            foot = -1
            degree = start[knee + 1] - start[knee]
            dice = hash_long(edge, most_legs) & 0xFFFFFFF
            for attempt in range(min(degree, TRIES) if legs and room[thigh] else 0):
                foot = neighbour[start[knee] + (dice + attempt) % degree]
                shin = pair_number(ledger, knee, foot, 1, False)
                fits = room[shin] > 0
                for earlier in knees[: legs if fits else 0]:
                    gap = pair_number(ledger, earlier, foot, -1, False)
                    if gap < 0 or room[gap] == 0 or (is_foreign[earlier] and is_foreign[foot]):
                        fits = False
                        break
                if fits:
                    break
                shin = -1
            if room[thigh] and (shin >= 0 or not legs):
                pairs[count], pairs[count + 1] = thigh, shin
                count += 2 if legs else 1
                for earlier in knees[:legs]:
                    pairs[count] = pair_number(ledger, earlier, foot, -1, True)
                    count += 1
                knees[legs] = knee
                legs += 1
            if legs == most_legs or (
                edge == start[centre + 1] - 1 and 2 * legs > max(most_legs, 2)
            ):
                amount = room[pairs[0]]
                for pair in pairs[:count]:
                    amount = min(amount, room[pair]) if pair >= 0 else 0
                for pair in pairs[: count if amount else 0]:
                    room[pair] -= amount
                packed[centre] += amount * (legs - 1)
                legs, count = 0, 0


def star_bound(graph: Graph, is_foreign: Array) -> Array:
    """Compute, for each node, the bound from the stars of which it is the centre.

    A star has a centre and ``k`` legs centre-knee-foot (the first needs no foot), and no foot has
    an edge to an earlier leg's knee. Each leg but one is either cut or brings such a non-edge into
    the centre's cluster: ``k - 1`` errors on ``2k - 1`` edges, where squares give one on three. It
    uses no unlisted pair of two foreign nodes.
    """
    pairs = len(graph.neighbour) // 2
    edges = graph.edges()
    spare = min(8 * pairs + 1000, _MOST_UNLISTED)
    ledger = new_ledger(graph, spare)
    room = np.abs(ledger.weight)
    packed = np.zeros(graph.size, np.int64)
    for most_legs in (16, 8, 4, 3, 2, 2):
        if most_legs * pairs <= 2 * spare:
            _pack_stars(ledger, edges, is_foreign, room, most_legs, packed)
    return packed
