"""Lower bounds without a solver: feasible solutions of the dual of the paper's LP.

Every clustering errs on a pair of each *bad square* (three edges and a non-edge). Give squares
amounts so that no pair carries more than its weight, and the amounts add up to a lower bound.
All amounts are integers, so the bounds are exact. Work per pair is capped, also at hubs.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.kernel.arrays import bucket, find, free_table, slot_of, spans, sum_by
from bcc_spark.kernel.graph import Graph
from bcc_spark.kernel.hashing import hash_long
from bcc_spark.kernel.jit import Array, jit

_MOST_SQUARES = 24_000_000
_SQUARES_PER_SHAPE = 10
_TRIES = 40
_STRIDE = 2**31 - 1  # A prime, so that a walk in these strides visits every position.
_BALANCING_STEPS = 60


class Ledger(NamedTuple):
    """A number for each pair in use. Listed pairs keep theirs; unlisted ones join on demand."""

    table: Array
    pairs: Array
    weight: Array
    used: Array


def _ledger(graph: Graph, room: int) -> Ledger:
    listed = len(graph.left)
    total = listed + (room if graph.miss else 0)
    pairs, weight = np.empty(total, np.int64), np.full(total, -graph.miss, np.int64)
    pairs[:listed], weight[:listed] = graph.left.astype(np.int64) << 32 | graph.right, graph.weight
    ledger = Ledger(free_table(total), pairs, weight, np.array([listed]))
    _enter_listed(ledger)
    return ledger


@jit
def _enter_listed(ledger: Ledger) -> None:
    for pair in range(ledger.used[0]):
        ledger.table[slot_of(ledger.table, ledger.pairs, ledger.pairs[pair])] = pair


@jit
def _pair(ledger: Ledger, a: int, b: int, sign: int, enter: bool) -> int:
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


@jit
def _list_squares(
    ledger: Ledger, start: Array, inside: Array, errors: Array, quota: int, squares: Array
) -> int:
    """Bad squares on which the clustering errs once: a tight bound can use no others."""
    count = 0
    for index in range(len(errors)):
        left, right, sign = errors[index]
        error = _pair(ledger, left, right, sign, True)
        # Shape 0 has an inside edge at each end of the error. Shapes 1 and 2, for a cut edge, go
        # two inside edges deep into the cluster at one end.
        for shape in range(0 if error < 0 else 3 if sign > 0 else 1):
            a, b = (left, right) if shape < 2 else (right, left)
            width = start[b + 1] - start[b]
            depth = start[a + 1] - start[a]
            if shape and width:
                depth = _TRIES
            dice, stop = hash_long(error, shape) & 0xFFFFFFF, min(count + quota, len(squares))
            for attempt in range(min(width * depth, _TRIES)):
                if shape:
                    y = inside[start[b] + (dice + attempt) % width]
                    via, turn = y, attempt // width
                    if turn >= start[y + 1] - start[y]:
                        continue
                    x = inside[start[y] + (dice + turn) % (start[y + 1] - start[y])]
                else:
                    cell = (dice + attempt * _STRIDE) % (width * depth)
                    via, x, y = a, inside[start[a] + cell // width], inside[start[b] + cell % width]
                last = _pair(ledger, a if shape else y, x, -sign, True) if count < stop else -1
                if last >= 0:
                    squares[count, 0], squares[count, 1] = error, last
                    squares[count, 2] = _pair(ledger, b, y, 1, False)
                    squares[count, 3] = _pair(ledger, via, x, 1, False)
                    count += 1
    return count


@jit
def _balance(squares: Array, room: Array, amount: Array) -> None:
    """Approach the LP's optimum by iterative scaling, and end on amounts that about fit."""
    discount, load = np.ones(len(room)), np.zeros(len(room))
    for step in range(_BALANCING_STEPS):
        eagerness = 1.3**step
        load[:] = 0
        for index in range(len(squares)):
            a, b, c, d = squares[index]
            amount[index] = (
                eagerness * room[a] * discount[a] * discount[b] * discount[c] * discount[d]
            )
            for pair in squares[index]:
                load[pair] += amount[index]
        for pair in range(len(room)):
            if load[pair] > 0:
                discount[pair] = min(
                    1.0, discount[pair] * np.sqrt(np.sqrt(room[pair] / load[pair]))
                )
    for index in range(len(squares)):
        excess = 0.0
        for pair in squares[index]:
            excess = max(excess, load[pair] / room[pair])
        amount[index] /= max(excess, 1.0)


@jit
def _fill(squares: Array, order: Array, most: Array, room: Array, packed: Array) -> None:
    for index in order:
        amount = most[index]
        for pair in squares[index]:
            amount = min(amount, room[pair])
        for pair in squares[index]:
            room[pair] -= amount
        packed[index] += amount


def _errors(graph: Graph, label: Array) -> Array:
    """Rows of left, right and sign for the pairs on which the clustering errs."""
    together = label[graph.left] == label[graph.right]
    wrong = np.where(together, graph.weight < 0, graph.weight > 0)
    listed = np.column_stack([graph.left[wrong], graph.right[wrong], np.sign(graph.weight[wrong])])
    if not graph.miss:
        return listed
    rights, start = bucket(label[graph.left_count :], graph.size)
    home = label[: graph.left_count]
    # A node looks at no more pairs than a small multiple of its own.
    count = np.minimum(np.diff(start)[home], 4 * np.diff(graph.start))
    left, position = spans(start[home], count)
    right = rights[position] + graph.left_count
    new = find(graph.left.astype(np.int64) << 32 | graph.right, left << 32 | right) < 0
    return np.concatenate(
        [listed, np.column_stack([left[new], right[new], np.full(new.sum(), -1)])]
    )


def square_bound(graph: Graph, label: Array) -> Array:
    """A bound on the loss of each component, from squares around the errors of ``label``."""
    errors = _errors(graph, label)
    quota = int(np.clip(_MOST_SQUARES // (2 * len(errors) + 1), 1, _SQUARES_PER_SHAPE))
    squares = np.empty((min(_MOST_SQUARES, 3 * quota * len(errors)), 4), np.int32)
    ledger = _ledger(graph, len(squares) + len(errors))
    inside = graph.where((graph.weight > 0) & (label[graph.left] == label[graph.right]))
    squares = squares[: _list_squares(ledger, *inside.adjacency[:2], errors, quota, squares)]
    room = np.abs(ledger.weight[: ledger.used[0]])
    amount = np.empty(len(squares))
    _balance(squares, room.astype(np.float64), amount)

    # Round in two ways: whole squares, the likeliest first, or the fractions, topped up.
    order = np.argsort(-amount, kind="stable")
    part = graph.component[ledger.pairs[squares[:, 0]] >> 32]
    unlimited = room[squares[:, 0]]
    bound = np.zeros(graph.size, np.int64)
    for limits in ([unlimited], [amount.astype(np.int64), unlimited]):
        left_over, packed = room.copy(), np.zeros(len(squares), np.int64)
        for most in limits:
            _fill(squares, order, most, left_over, packed)
        bound = np.maximum(bound, sum_by(part, packed, graph.size))
    return bound


@jit
def _pack_stars(
    ledger: Ledger, start: Array, neighbour: Array, room: Array, most_legs: int, packed: Array
) -> None:
    knees, pairs = np.empty(most_legs, np.int64), np.empty(most_legs * (most_legs + 2), np.int64)
    for centre in range(len(start) - 1):
        legs, count = 0, 0
        for edge in range(start[centre], start[centre + 1]):
            knee = neighbour[edge]
            thigh, shin, foot = _pair(ledger, centre, knee, 1, False), -1, -1
            degree, dice = start[knee + 1] - start[knee], hash_long(edge, most_legs) & 0xFFFFFFF
            for attempt in range(min(degree, _TRIES) if legs and room[thigh] else 0):
                foot = neighbour[start[knee] + (dice + attempt) % degree]
                shin = _pair(ledger, knee, foot, 1, False)
                fits = room[shin] > 0
                for earlier in knees[: legs if fits else 0]:
                    gap = _pair(ledger, earlier, foot, -1, False)
                    if gap < 0 or room[gap] == 0:
                        fits = False
                        break
                if fits:
                    break
                shin = -1
            if room[thigh] and (shin >= 0 or not legs):
                pairs[count], pairs[count + 1] = thigh, shin
                count += 2 if legs else 1
                for earlier in knees[:legs]:
                    pairs[count] = _pair(ledger, earlier, foot, -1, True)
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


def star_bound(graph: Graph) -> Array:
    """A bound on the loss of each component, from stars. It pays where the graph is noisy.

    A star has a centre and ``k`` legs centre-knee-foot (the first needs no foot), and no foot has
    an edge to an earlier leg's knee. Each leg but one is either cut or brings such a non-edge into
    the centre's cluster: ``k - 1`` errors on ``2k - 1`` edges, where squares give one on three.
    """
    spare = min(8 * len(graph.left) + 1000, 2 * _MOST_SQUARES)
    ledger = _ledger(graph, spare)
    room, packed = np.abs(ledger.weight), np.zeros(graph.size, np.int64)
    for most_legs in (16, 8, 4, 3, 2, 2):
        if most_legs * len(graph.left) <= 2 * spare:
            _pack_stars(ledger, *graph.edges().adjacency[:2], room, most_legs, packed)
    return sum_by(graph.component, packed, graph.size)
