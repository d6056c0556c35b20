"""Lower bounds without a solver: feasible solutions of the dual of the paper's LP.

Every clustering errs on a pair of each *bad cycle*, one with a single non-edge: a square with two
sides, a triangle in one table. Give cycles amounts so that no pair carries more than its weight,
and the amounts add up to a lower bound. All amounts are integers, so the bounds are exact. A
*ledger* has each pair's weight, so that none is spent twice. Where a two-sided graph is so noisy
that squares give little, larger *stars* are packed.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import bucket, find, free_table, slot_of, spans, sum_by
from bcc_spark.core.hashing import hash_long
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
    """Return the number of the pair of two nodes if its weight has this sign, else -1.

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


_MOST_CYCLES = 24_000_000
_CYCLES_PER_SHAPE = 10
_STRIDE = 2**31 - 1  # A prime, so that a walk in these strides visits every position.
_BALANCING_STEPS = 60


@jit
def _list_squares(
    ledger: Ledger, start: Array, inside: Array, errors: Array, quota: int, squares: Array
) -> int:
    """Bad squares on which the clustering errs once: a tight bound can use no others."""
    count = 0
    for index in range(len(errors)):
        left, right, sign = errors[index]
        error = pair_number(ledger, left, right, sign, True)
        # Shape 0 has an inside edge at each end of the error. Shapes 1 and 2, for a cut edge, go
        # two inside edges deep into the cluster at one end.
        for shape in range(0 if error < 0 else 3 if sign > 0 else 1):
            a, b = (left, right) if shape < 2 else (right, left)
            width = start[b + 1] - start[b]
            depth = start[a + 1] - start[a]
            if shape and width:
                depth = TRIES
            dice = hash_long(error, shape) & 0xFFFFFFF
            stop = min(count + quota, len(squares))
            for attempt in range(min(width * depth, TRIES)):
                if shape:
                    y = inside[start[b] + (dice + attempt) % width]
                    via, turn = y, attempt // width
                    if turn >= start[y + 1] - start[y]:
                        continue
                    x = inside[start[y] + (dice + turn) % (start[y + 1] - start[y])]
                else:
                    cell = (dice + attempt * _STRIDE) % (width * depth)
                    via, x, y = a, inside[start[a] + cell // width], inside[start[b] + cell % width]
                last = (
                    pair_number(ledger, a if shape else y, x, -sign, True) if count < stop else -1
                )
                if last >= 0:
                    squares[count, 0], squares[count, 1] = error, last
                    squares[count, 2] = pair_number(ledger, b, y, 1, False)
                    squares[count, 3] = pair_number(ledger, via, x, 1, False)
                    count += 1
    return count


@jit
def _list_triangles(
    ledger: Ledger, start: Array, inside: Array, errors: Array, quota: int, triangles: Array
) -> int:
    """List the same for triangles. The third corner has an inside edge to one end of the error."""
    count = 0
    for index in range(len(errors)):
        first, second, sign = errors[index]
        error = pair_number(ledger, first, second, sign, True)
        for shape in range(0 if error < 0 else 2 if sign > 0 else 1):
            a, b = (second, first) if shape else (first, second)
            width = start[a + 1] - start[a]
            dice = hash_long(error, shape) & 0xFFFFFFF
            stop = min(count + quota, len(triangles))
            for attempt in range(min(width, TRIES)):
                corner = inside[start[a] + (dice + attempt) % width]
                last = pair_number(ledger, b, corner, -sign, True) if count < stop else -1
                if last >= 0:
                    triangles[count, 0], triangles[count, 1] = error, last
                    triangles[count, 2] = pair_number(ledger, a, corner, 1, False)
                    count += 1
    return count


@jit
def _balance(cycles: Array, room: Array, amount: Array) -> None:
    """Approach the LP's optimum by iterative scaling, and end on amounts that about fit."""
    discount = np.ones(len(room))
    load = np.zeros(len(room))
    for step in range(_BALANCING_STEPS):
        eagerness = 1.3**step
        load[:] = 0
        for index in range(len(cycles)):
            amount[index] = eagerness * room[cycles[index, 0]]
            for pair in cycles[index]:
                amount[index] *= discount[pair]
            for pair in cycles[index]:
                load[pair] += amount[index]
        for pair in range(len(room)):
            if load[pair] > 0:
                discount[pair] = min(
                    1.0, discount[pair] * np.sqrt(np.sqrt(room[pair] / load[pair]))
                )
    for index in range(len(cycles)):
        excess = 0.0
        for pair in cycles[index]:
            excess = max(excess, load[pair] / room[pair])
        amount[index] /= max(excess, 1.0)


@jit
def _fill(cycles: Array, order: Array, most: Array, room: Array, packed: Array) -> None:
    for index in order:
        amount = most[index]
        for pair in cycles[index]:
            amount = min(amount, room[pair])
        for pair in cycles[index]:
            room[pair] -= amount
        packed[index] += amount


def _errors(graph: Graph, label: Array) -> Array:
    """Rows of two nodes and the sign of their weight, for the pairs that are errors."""
    node = graph.nodes_of_entries().astype(np.int64)
    is_first = node < graph.neighbour
    first = node[is_first]
    second = graph.neighbour[is_first]
    weight = graph.weights()[is_first]
    wrong = np.where(label[first] == label[second], weight < 0, weight > 0)
    listed = np.column_stack([first[wrong], second[wrong], np.sign(weight[wrong])])
    if not graph.miss:
        return listed
    lefts, rights = (np.flatnonzero(mass) for mass in graph.mass.T)
    order, start = bucket(label[rights], graph.size)
    # A node looks at no more pairs than a small multiple of its own.
    count = np.minimum(np.diff(start)[label[lefts]], 4 * graph.degree[lefts])
    left, position = spans(start[label[lefts]], count)
    left, right = lefts[left], rights[order[position]]
    new = (left < right) & (find(first << 32 | second, left << 32 | right) < 0)
    unlisted = np.column_stack([left[new], right[new], np.full(new.sum(), -1)])
    return np.concatenate([listed, unlisted])


def cycle_bound(graph: Graph, part: Array, label: Array, is_foreign: Array) -> Array:
    """Return a bound on the loss of each component, from bad cycles around the errors of ``label``.

    It uses no pair of two foreign nodes.
    """
    errors = _errors(graph, label)
    width = 3 if graph.one_table else 4
    quota = int(np.clip(_MOST_CYCLES // (2 * len(errors) + 1), 1, _CYCLES_PER_SHAPE))
    cycles = np.empty((min(_MOST_CYCLES, 3 * quota * len(errors)), width), np.int32)
    ledger = new_ledger(graph, len(cycles) + len(errors))
    inside = graph.edges().subgraph(np.arange(graph.size), label)
    list_cycles = _list_triangles if graph.one_table else _list_squares
    cycles = cycles[: list_cycles(ledger, inside.start, inside.neighbour, errors, quota, cycles)]
    pairs = ledger.pairs[: ledger.used[0]]
    room = np.abs(ledger.weight[: ledger.used[0]])
    if is_foreign.any():
        is_elsewhere = is_foreign[pairs >> 32] & is_foreign[pairs & 0xFFFFFFFF]
        cycles = cycles[~is_elsewhere[cycles].any(axis=1)]
    amount = np.empty(len(cycles))
    _balance(cycles, room.astype(np.float64), amount)

    # Round in two ways: whole cycles, the likeliest first, or the fractions, topped up.
    order = np.argsort(-amount, kind="stable")
    owner, unlimited = part[pairs[cycles[:, 0]] >> 32], room[cycles[:, 0]]
    bound = np.zeros(graph.size, np.int64)
    for limits in ([unlimited], [amount.astype(np.int64), unlimited]):
        left_over = room.copy()
        packed = np.zeros(len(cycles), np.int64)
        for most in limits:
            _fill(cycles, order, most, left_over, packed)
        bound = np.maximum(bound, sum_by(owner, packed, graph.size))
    return bound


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
