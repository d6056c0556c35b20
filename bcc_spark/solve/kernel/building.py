"""Making graphs: from listed pairs, and from the groups of another graph."""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import bucket, ints, longs, min_by, offsets, sum_by, union_by
from bcc_spark.core.caps import APART, TOGETHER
from bcc_spark.core.jit import AHEAD, Array, jit, prefetch
from bcc_spark.core.weights import Weights
from bcc_spark.solve.kernel.graph import FORBIDDEN, NO_RULES, UNSEEN, Graph, bonus_at, renumbered

LEFT, RIGHT = 0, 1


class Pairs(NamedTuple):
    """Distinct pairs of node numbers, in ascending order."""

    first: Array
    second: Array
    weight: Array  #: For each pair, or a single one for all.
    rule: Array = NO_RULES


class Nodes(NamedTuple):
    """What a graph knows of its nodes; see ``Graph``."""

    keys: Array
    mass: Array
    sources: Array


def _pack(first: Array, second: Array) -> Array:
    packed = first.astype(np.int64)
    packed <<= 32
    packed |= second
    return packed


def _unpack(packed: Array) -> tuple[Array, Array]:
    second = packed.astype(np.int32)
    packed >>= 32
    return packed.astype(np.int32), second


def distinct_pairs(
    first: Array, second: Array, weight: Array, repeats: str = "max", threshold: int = 0
) -> Pairs:
    """Order pairs, and combine the weights of repeated ones. ``threshold`` is in fixed point."""
    packed = _pack(first, second)
    if len(weight) and weight.min() < weight.max():
        order = np.argsort(packed)
        packed, weight = packed[order], weight[order]
    else:
        packed.sort()
        weight = weight[:1]
    is_new = np.ones(len(packed), bool)
    np.not_equal(packed[1:], packed[:-1], out=is_new[1:])
    if not is_new.all():
        if len(weight) > 1 or repeats == "sum":
            weight = _combine(np.broadcast_to(weight, len(packed)), is_new, repeats, threshold)
        packed = packed[is_new]
    return Pairs(*_unpack(packed), np.array(weight, np.int64))


def _combine(weight: Array, is_new: Array, repeats: str, threshold: int) -> Array:
    starts = np.flatnonzero(is_new)
    if repeats == "max":
        return np.maximum.reduceat(weight, starts)
    total = np.add.reduceat(weight, starts)
    count = np.diff(starts, append=len(weight))
    # A mean is rounded up, so that it is an edge exactly if the sum of the weights is positive.
    combined: Array = total + (count - 1) * threshold if repeats == "sum" else -(-total // count)
    return combined


def with_rules(pairs: Pairs, overrides: Pairs, miss: int) -> Pairs:
    """Mark the pairs of ``overrides``, whose weights are rules. Unlisted ones are added as such."""
    if not len(overrides.first):
        return pairs
    listed = _pack(pairs.first, pairs.second)
    ruled = _pack(overrides.first, overrides.second)
    at = np.searchsorted(listed, ruled)
    is_new = np.append(listed, -1)[at] != ruled
    packed = np.insert(listed, at[is_new], ruled[is_new])
    weight = np.insert(np.broadcast_to(pairs.weight, len(listed)), at[is_new], -miss)
    rule = np.zeros(len(packed), np.int8)
    rule[np.searchsorted(packed, ruled)] = overrides.weight
    return Pairs(*_unpack(packed), weight, rule)


def masses(side: Array, one_table: bool) -> Array:
    """Give each node its two masses, by its side."""
    mass = np.ones((len(side), 2), np.int32)
    if not one_table:
        mass[:, LEFT], mass[:, RIGHT] = side == LEFT, side == RIGHT
    return mass


def from_entries(nodes: Nodes, entries: Pairs, miss: int, one_table: bool) -> Graph:
    """Make the graph whose lists are these pairs, taken in one direction only."""
    return Graph(
        keys=longs(nodes.keys),
        start=ints(offsets(entries.first, len(nodes.keys))),
        neighbour=ints(entries.second),
        bonus=entries.weight + miss,
        rule=entries.rule,
        mass=ints(nodes.mass),
        sources=longs(nodes.sources),
        miss=miss,
        one_table=one_table,
    )


def from_pairs(nodes: Nodes, pairs: Pairs, miss: int, one_table: bool) -> Graph:
    """Make the graph of pairs that are each listed once, with the smaller node first."""
    entries = 2 * len(pairs.first)
    graph = Graph(
        keys=longs(nodes.keys),
        start=np.zeros(len(nodes.keys) + 2, np.int32),
        neighbour=np.empty(entries, np.int32),
        bonus=pairs.weight + miss if len(pairs.weight) == 1 else np.empty(entries, np.int64),
        rule=np.empty(2 * len(pairs.rule), np.int8),
        mass=ints(nodes.mass),
        sources=longs(nodes.sources),
        miss=miss,
        one_table=one_table,
    )
    _fill_both_ends(pairs, graph)
    return graph._replace(start=graph.start[:-1])


@jit
def _fill_both_ends(pairs: Pairs, graph: Graph) -> None:
    """Fill the lists by a counting sort.

    Each comes out ascending, since smaller neighbours are put first.
    """
    start = graph.start
    for index in range(len(pairs.first)):
        start[pairs.first[index] + 2] += 1
        start[pairs.second[index] + 2] += 1
    for node in range(2, len(start)):
        start[node] += start[node - 1]
    for nodes, others in ((pairs.second, pairs.first), (pairs.first, pairs.second)):
        for index in range(len(nodes)):
            prefetch(start, nodes[min(index + AHEAD, len(nodes) - 1)] + 1)
            prefetch(graph.neighbour, start[nodes[min(index + AHEAD // 2, len(nodes) - 1)] + 1])
            entry = start[nodes[index] + 1]
            start[nodes[index] + 1] += 1
            graph.neighbour[entry] = others[index]
            if len(pairs.weight) > 1:
                graph.bonus[entry] = pairs.weight[index] + graph.miss
            if len(pairs.rule):
                graph.rule[entry] = pairs.rule[index]


def listed_pairs(
    first: Array, second: Array, scores: Array | None, weights: Weights, repeats: str
) -> Pairs:
    """Return the distinct pairs among rows of the input. Without scores, each row scores 1."""
    weight = weights.of(np.ones(1) if scores is None else scores)
    return distinct_pairs(first, second, weight, repeats, weights.fixed_threshold)


def merge_nodes(nodes: Nodes, group: Array, count: int) -> Nodes:
    """Make one node of each group."""
    return Nodes(
        keys=min_by(group, nodes.keys, count),
        mass=sum_by(group, ints(nodes.mass), count, np.int32),
        sources=union_by(group, nodes.sources, count),
    )


def contract(graph: Graph, label: Array) -> tuple[Graph, Array]:
    """Make the graph whose nodes are the clusters, in the order of their labels, and each node's
    one.
    """
    group, count = renumbered(label)
    nodes = merge_nodes(Nodes(graph.keys, graph.mass, graph.sources), group, count)
    coarse = graph._replace(
        start=np.zeros(count + 1, np.int32),
        neighbour=np.empty(len(graph.neighbour) + 1, np.int32),
        bonus=np.empty(len(graph.neighbour) + 2, np.int64),
        rule=NO_RULES,
        **nodes._asdict(),
    )
    members, first_member = bucket(group, count)
    _add_up(graph, group, members, first_member, np.full(count, UNSEEN), coarse)
    return coarse.trimmed(), group


@jit
def _add_up(
    graph: Graph, group: Array, members: Array, first_member: Array, total: Array, coarse: Graph
) -> None:
    """Add up the entries of each group's members into one list of the coarse graph."""
    start, neighbour, bonus, used = graph.start, graph.neighbour, graph.bonus, 0
    for cluster in range(len(first_member) - 1):
        for index in range(first_member[cluster], first_member[cluster + 1]):
            node = members[index]
            for entry in range(np.uint32(start[node]), np.uint32(start[node + 1])):
                other = np.uint32(group[np.uint32(neighbour[entry])])
                is_new = total[other] == UNSEEN
                coarse.neighbour[used] = other
                used += is_new & (other != cluster)
                so_far = 0 if is_new else total[other]
                total[other] = max(so_far + bonus_at(bonus, entry), FORBIDDEN)
        total[cluster] = UNSEEN
        for entry in range(coarse.start[cluster], used):
            coarse.bonus[entry] = total[coarse.neighbour[entry]]
            total[coarse.neighbour[entry]] = UNSEEN
        coarse.start[cluster + 1] = used


def forbidding(graph: Graph) -> Graph:
    """Make the graph in which the bonus of each cannot-link is FORBIDDEN."""
    if not len(graph.rule):
        return graph
    return graph._replace(bonus=np.where(graph.rule == APART, FORBIDDEN, graph.bonus))


def without_overrides(graph: Graph) -> tuple[Graph, Array]:
    """Make a graph whose valid labellings obey the overrides, and each node's number in it."""
    tied = graph.where(graph.rule == TOGETHER)
    return contract(forbidding(graph), tied.components())
