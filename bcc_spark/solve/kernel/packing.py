"""Lower bounds without a solver: feasible solutions of the dual of the paper's LP.

Every clustering errs on a pair of each *bad cycle*, one with a single non-edge: a square with two
sides, a triangle in one table. Give cycles amounts so that no pair carries more than its weight,
and the amounts add up to a lower bound. All amounts are integers, so the bounds are exact.
"""

import numpy as np

from bcc_spark.core.arrays import bucket, find, spans, sum_by
from bcc_spark.core.hashing import hash_long
from bcc_spark.core.jit import Array, jit
from bcc_spark.solve.kernel.graph import Graph
from bcc_spark.solve.kernel.ledger import TRIES, Ledger, new_ledger, pair_number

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
    """A bound on the loss of each component, from bad cycles around the errors of ``label``.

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
