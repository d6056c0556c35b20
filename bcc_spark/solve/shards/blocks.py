"""Block passes: the kernel's search on unions of whole clusters, so that every saving is real.

A cluster that is too large for a block goes there as one node, which others can join. The nodes of
a block are therefore called *units*.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import bucket, encode, factorize, find, ranks, sum_pairs
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard, keep_answers, take
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE
from bcc_spark.solve.kernel.building import (
    LEFT,
    RIGHT,
    Nodes,
    distinct_pairs,
    from_pairs,
    merge_nodes,
    with_rules,
)
from bcc_spark.solve.kernel.graph import Graph, labelling
from bcc_spark.solve.kernel.refine import Effort, refine
from bcc_spark.solve.kernel.specificity import favouring_specific_keys
from bcc_spark.solve.shards import grouping
from bcc_spark.solve.shards.census import reported_loss
from bcc_spark.solve.shards.graph import Labels, Part, PartPairs, Terms
from bcc_spark.solve.shards.grouping import SETTLED, Placement
from bcc_spark.solve.shards.sharded_graph import BORDER, GRAPH, KEYS, ShardedGraph, needs


class Address(NamedTuple):
    """Where a node goes in a block pass: to which block, and as part of which unit."""

    block: Array
    unit: Array  #: 0 for a node that is a unit by itself.


class OwnAddress(Address):
    """The address of a left node of this shard, which need not travel."""


class MirroredAddress(Address):
    """The address of a mirrored node, which every shard hears."""


class Unit(NamedTuple):
    """A node of a block: a node of the graph, or a large cluster as one."""

    key: Array
    label: Array
    earlier: Array
    left: Array
    right: Array
    sources: Array


class BlockPair(NamedTuple):
    """A listed pair of two units of one block."""

    first: Array
    second: Array
    bonus: Array
    rule: Array


class EarlierLabels(NamedTuple):
    """The labels of an earlier result."""

    label: Array


class Saving(NamedTuple):
    """By how much a block's search lowered the loss."""

    loss: int


class Block(NamedTuple):
    """The graph that one task searches."""

    graph: Graph
    units: Unit  #: As they came.
    number: Array  #: For each of those, its node in the graph.

    def per_node(self, values: Array) -> Array:
        """Bring values of the units into the order of the graph's nodes."""
        reordered = np.zeros(self.graph.size, values.dtype)
        reordered[self.number] = values
        return reordered


def send_pairs(part: Part, listed: PartPairs, unit: Array, to: Array) -> None:
    """Send pairs to the blocks ``to``, as pairs of units.

    ``unit`` has the key of each node's unit. Pairs that end in a merged unit are summed first.
    """
    node, other, bonus, rule = listed
    pairs = BlockPair(unit[node], unit[other], bonus, rule)
    is_merged = unit != part.keys
    if is_merged.any():
        summed = (is_merged[node] | is_merged[other]) & (rule == 0)
        first, second, total = sum_pairs(pairs.first[summed], pairs.second[summed], bonus[summed])
        block = to[summed][find(pairs.first[summed], first)]
        part.shard.send(BlockPair(first, second, total, np.zeros_like(total)), to=block)
        pairs = take(pairs, ~summed)
        to = to[~summed]
    part.shard.send(pairs, to)


def read_block(shard: Shard, terms: Terms, units: Unit) -> Block:
    """Build the graph of a block from what it received.

    Its nodes are in order of side and key, as in one batch.
    """
    keys, code = factorize(units.key)
    miss = terms.miss
    mass = np.column_stack([units.left, units.right])
    nodes = merge_nodes(Nodes(units.key, mass, units.sources), code, len(keys))
    order = bucket(nodes.mass[:, 0] == 0, 2)[0]
    nodes = take(nodes, order)
    pairs = shard.receive(BlockPair)
    ends = find(nodes.keys, np.append(pairs.first, pairs.second)).reshape(2, -1)
    first = ends.min(axis=0)
    second = ends.max(axis=0)
    is_ruled = pairs.rule != 0
    # Bonuses add up, which for weights is a sum that counts the threshold ``miss`` once.
    listed = distinct_pairs(first, second, pairs.bonus - miss, "sum", threshold=miss)
    rules = distinct_pairs(first[is_ruled], second[is_ruled], pairs.rule[is_ruled])
    graph = from_pairs(nodes, with_rules(listed, rules, miss), miss, terms.one_table)
    return Block(graph.with_caps(terms.caps), units, ranks(order)[code])


@needs(BORDER)
def _assign(salt: int, part: Part) -> None:
    """Tell the neighbours of each node to which block it goes."""
    shard = part.shard
    shard.forward(Labels)
    label = shard.receive(Labels).label
    placed = shard.answers(Placement)
    address = Address(placed.block, np.where(placed.is_large, hash_longs(label, salt), 0))
    part.tell(address, RIGHT)
    part.mirrors.tell_all(MirroredAddress(*address))
    if not part.one_table:
        shard.keep(take(OwnAddress(*address), part.on(LEFT)[: part.size]))


def _route_pairs(part: Part) -> Address:
    """Send each pair that lies inside a block there, and return the own nodes' addresses.

    Those have the key of each unit. If no addresses were told, all goes to block 0.
    """
    shard = part.shard
    if shard.has(Address) or shard.has(OwnAddress):
        known = part.hear(Address, RIGHT)
        lefts = shard.receive(OwnAddress)
        known.block[: len(lefts.block)], known.unit[: len(lefts.block)] = lefts
        mirrored = part.mirrors.nodes.number
        known.block[mirrored], known.unit[mirrored] = shard.receive(MirroredAddress)
    else:
        known = Address(*np.zeros((2, len(part.side)), np.int64))
    block, unit = known
    np.copyto(unit, part.keys, where=unit == 0)
    for pairs in part.pairs_once():
        node, other = pairs.node, pairs.other
        is_searched = (block[node] == block[other]) & (block[node] != SETTLED)
        inside = np.flatnonzero(is_searched & (unit[node] != unit[other]))
        send_pairs(part, take(pairs, inside), unit, block[node[inside]])
    # Copies, since views would keep the whole halo's arrays alive.
    return Address(block[: part.size].copy(), unit[: part.size].copy())


@needs(GRAPH, KEYS)
def _route(part: Part) -> None:
    """Send the nodes and the pairs of a shard to their blocks."""
    shard = part.shard
    graph = part.graph
    block, unit = _route_pairs(part)
    label = shard.receive(Labels).label
    is_settled = block == SETTLED
    unit[is_settled] = hash_longs(label[is_settled], 0)  # It only fetches a new label.
    block[is_settled] = unit[is_settled] % shard.count
    keys, code = encode(unit)
    merged = merge_nodes(Nodes(graph.keys, graph.mass, graph.sources), code, len(keys))
    member = np.empty(len(keys), np.int64)
    member[code] = np.arange(part.size)
    earlier = shard.receive(EarlierLabels).label
    units = Unit(
        key=keys,
        label=label[member],
        earlier=earlier[member] if len(earlier) else np.zeros(len(keys), np.int8),
        left=merged.mass[:, 0],
        right=merged.mass[:, 1],
        sources=merged.sources,
    )
    shard.ask(units, to=block[member], asker=code)


class _BlockSettings(NamedTuple):
    effort: Effort
    #: The field of ``Unit`` with clusters that should change only for a real gain, if any.
    stay_close_to: str | None
    starts_alone: bool = False  #: Moves build clusters better than they cut them.


def _search(terms: Terms, search: _BlockSettings, shard: Shard) -> None:
    """Refine the clusters of one block, and reply with the new labels."""
    block = read_block(shard, terms, shard.receive(Unit))
    graph = block.graph
    start = labelling(block.per_node(block.units.label))
    earlier = None
    if search.stay_close_to:
        earlier = labelling(block.per_node(getattr(block.units, search.stay_close_to)))
    first = graph.singletons() if search.starts_alone else start
    searched = graph
    if terms.cuts_keys:  # The labels of a pass may already hold a new node on the wrong side.
        searched = favouring_specific_keys(
            graph, earlier if search.stay_close_to == "earlier" else None
        )
    label = refine(searched, first, search.effort, ONE_CORE, earlier)
    free = graph.without_limits()
    shard.report(Saving(int(free.values(label).sum() - free.values(start).sum())))
    small = encode(label)[1].astype(np.int64) * shard.count + shard.number
    shard.reply(Unit, Labels(small[block.number]))


def _searched(graph: ShardedGraph, search: _BlockSettings, routed: Plan) -> Plan:
    return Run(partial(keep_answers, Labels), Run(partial(_search, graph.terms, search), routed))


class Pass(NamedTuple):
    """The outcome of a block pass."""

    labels: Saved
    loss: int  #: After it.
    saving: int
    has_large_clusters: bool


def block_pass(
    graph: ShardedGraph,
    labels: Saved,
    effort: Effort,
    *,
    skips_settled: bool,
    keeps_earlier: bool = False,
    starts_alone: bool = False,
) -> Pass:
    """Group linked clusters into blocks, and refine each block.

    With ``skips_settled``, clusters that cost nothing are passed over, so they must obey the rules
    and be connected.
    """
    links = grouping.link_clusters(graph, labels(Labels))
    placed = grouping.placements(graph, links, effort.salt, skips_settled)
    routed = graph.run(_route, graph.run(partial(_assign, effort.salt), placed, labels(Labels)))
    search = _BlockSettings(effort, "label" if keeps_earlier else None, starts_alone)
    saved = graph.runner.save("search blocks", _searched(graph, search, routed))
    graph.runner.drop(links)
    saving = saved.total(Saving).loss
    return Pass(
        saved,
        reported_loss(graph, links, saved) - saving,
        saving,
        saved.total(grouping.Large).clusters > 0,
    )


def search_whole(graph: ShardedGraph, labels: Saved, effort: str, earlier: Plan | None) -> Saved:
    """Refine a graph that fits one batch after all, as a single block.

    ``earlier`` has ``EarlierLabels``.
    """
    routed = graph.run(_route, labels(Labels), *([earlier] if earlier else []))
    search = _BlockSettings(Effort(effort), "earlier" if earlier else None)
    return graph.runner.save("search one block", _searched(graph, search, routed))
