"""Grouping and joining on integer arrays."""

import numpy as np

from bcc_spark.kernel.jit import Array, jit

_SPREAD = np.uint64(0x9E3779B97F4A7C15)


@jit
def slot_of(table: Array, values: Array, value: int | np.integer) -> int:
    """The slot of an open-addressing table that holds ``value``, or the free one for it."""
    mask = len(table) - 1
    slot = int((np.uint64(value) * _SPREAD) >> np.uint64(32)) & mask
    while table[slot] >= 0 and values[table[slot]] != value:
        slot = (slot + 1) & mask
    return slot


@jit
def _first_seen(table: Array, values: Array, distinct: Array, codes: Array) -> int:
    count = 0
    for index in range(len(values)):
        slot = slot_of(table, distinct, values[index])
        if table[slot] < 0:
            table[slot], distinct[count] = count, values[index]
            count += 1
        codes[index] = table[slot]
    return count


@jit
def _find(table: Array, known: Array, wanted: Array, found: Array) -> None:
    for index in range(len(known)):
        table[slot_of(table, known, known[index])] = index
    for index in range(len(wanted)):
        found[index] = table[slot_of(table, known, wanted[index])]


def free_table(entries: int) -> Array:
    return np.full(1 << (entries * 3 // 2 + 1).bit_length(), -1, np.int32)


def _longs(values: Array) -> Array:
    """One array type for the kernels, so that each is compiled once."""
    return np.require(values, np.int64, ["C", "W"])


def encode(values: Array) -> tuple[Array, Array]:
    """The distinct values in order of appearance, and each value's position among them."""
    distinct, codes = np.empty(len(values), np.int64), np.empty(len(values), np.int32)
    count = _first_seen(free_table(len(values)), _longs(values), distinct, codes)
    return distinct[:count].copy(), codes


def ranks(order: Array) -> Array:
    """The inverse of a permutation."""
    inverse = np.empty(len(order), np.int32)
    inverse[order] = np.arange(len(order), dtype=np.int32)
    return inverse


def factorize(values: Array) -> tuple[Array, Array]:
    """The distinct values in ascending order, and each value's position among them."""
    distinct, codes = encode(values)
    order = np.argsort(distinct)
    return distinct[order], ranks(order)[codes]


def find(known: Array, wanted: Array) -> Array:
    """The position in ``known`` of each wanted value, or -1."""
    found = np.empty(len(wanted), np.int32)
    _find(free_table(len(known)), _longs(known), _longs(wanted), found)
    return found


def lookup(known: Array, values: Array, wanted: Array, default: int = 0) -> Array:
    """A left join: the value that belongs to each wanted key, or ``default``."""
    found: Array = np.append(values, default)[find(known, wanted)]
    return found


def translate(table: Array, wanted: Array, default: int = 0) -> Array:
    """``lookup`` in a table of two rows."""
    return lookup(table[0], table[1], wanted, default)


def sum_by(groups: Array, values: Array, count: int) -> Array:
    """Exact sums; ``np.bincount`` would round them to doubles."""
    totals = np.zeros(count, np.int64)
    np.add.at(totals, groups, values.astype(np.int64, copy=False))
    return totals


def min_by(groups: Array, values: Array, count: int) -> Array:
    """Minima, with the largest value of the type for an empty group."""
    least = np.full(count, np.iinfo(values.dtype).max, values.dtype)
    np.minimum.at(least, groups, values)
    return least


def best_by(groups: Array, count: int, *criteria: Array) -> Array:
    """For each group, the row that is least by the criteria in turn, or -1 if it has none."""
    rows = np.arange(len(groups))
    for criterion in criteria:
        members, values = groups[rows], criterion[rows]
        rows = rows[values == min_by(members, values, count)[members]]
    best = np.full(count, -1)
    best[groups[rows]] = rows
    return best


def sum_pairs(first: Array, second: Array, values: Array) -> tuple[Array, Array, Array]:
    """The distinct ``(first, second)`` pairs and the sum of ``values`` for each."""
    (firsts, first_code), (seconds, second_code) = encode(first), encode(second)
    pairs, code = encode(first_code.astype(np.int64) << 32 | second_code)
    return firsts[pairs >> 32], seconds[pairs & 0xFFFFFFFF], sum_by(code, values, len(pairs))


def offsets(groups: Array, count: int) -> Array:
    """Where each group starts once the rows are ordered by group, and then the end."""
    start = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(groups, minlength=count), out=start[1:])
    return start


def spans(start: Array, length: Array) -> tuple[Array, Array]:
    """Expand ranges: for every position in them, the number of its range, and the position."""
    number = np.repeat(np.arange(len(start)), length)
    return number, np.arange(len(number)) + (start - (length.cumsum() - length))[number]


@jit
def _scatter(groups: Array, cursor: Array, order: Array) -> None:
    for index in range(len(groups)):
        order[cursor[groups[index]]] = index
        cursor[groups[index]] += 1


def bucket(groups: Array, count: int) -> tuple[Array, Array]:
    """A stable counting sort: the order of the rows, and the groups' offsets."""
    start, order = offsets(groups, count), np.empty(len(groups), np.int32)
    _scatter(np.require(groups, np.int32, ["C", "W"]), start.copy(), order)
    return order, start


@jit
def _union(parent: Array, first: Array, second: Array) -> None:
    for index in range(len(first)):
        a, b = first[index], second[index]
        while a != b:  # Rem's algorithm: a parent is never above its child.
            if parent[a] < parent[b]:
                a, b = b, a
            above = parent[a]
            parent[a] = parent[b]
            if above == a or above == parent[b]:
                break
            a = above
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]


def components(count: int, first: Array, second: Array) -> Array:
    """For each of ``count`` nodes, the smallest node that the links connect it to."""
    parent = np.arange(count, dtype=np.int32)
    _union(
        parent, np.require(first, np.int32, ["C", "W"]), np.require(second, np.int32, ["C", "W"])
    )
    return parent
