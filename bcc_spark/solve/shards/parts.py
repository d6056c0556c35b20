"""Making the records from which each step reads its ``Part`` of the graph."""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import bucket, distinct_sorted, factorize, find
from bcc_spark.core.dataflow.shard import Shard
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.building import LEFT, Nodes
from bcc_spark.solve.kernel.graph import Graph
from bcc_spark.solve.shards.graph import (
    Bonuses,
    Border,
    BorderSizes,
    Degrees,
    EntryRules,
    HaloKeys,
    HaloSizes,
    Hub,
    Marks,
    Neighbours,
    OwnNodes,
    Size,
)
from bcc_spark.solve.shards.mirrors.lists import Mirrored, MirrorEntries, MirrorNodes, Mirrors

#: Hubs are reported for kicks. A block holds a smaller one whole, and no effort kicks at more.
_LEAST_HUB_EDGES, _MOST_HUBS = 200, 12


class MirrorEdges(NamedTuple):
    """The edges that one mirror of each mirrored node has."""

    edges: Array


def number_neighbours(
    shard: Shard, nodes: Nodes, one_table: bool, mirrored: Mirrored, node: Array, other: Array
) -> tuple[Array, Array]:
    """Return the number of each entry's neighbour, and of each mirrored node.

    Keeps the halo and the border that they imply. It takes one home at a time, so that the tables
    stay in the cache.
    """
    neighbour = np.empty(len(node), np.int32)
    is_right = nodes.mass[:, LEFT] == 0
    order, start = bucket(shard.home(other), shard.count)
    mirrored_number = find(nodes.keys, mirrored.key)
    mirrored_home = shard.home(mirrored.key)
    known_to_all = mirrored_number[mirrored_home == shard.number]
    homes = np.union1d(np.flatnonzero(np.diff(start)), shard.number)
    numbered = len(nodes.keys)
    halo_keys = []
    border = []
    halo_sizes, border_sizes = np.zeros((2, 2, shard.count), np.int64)
    for home in range(shard.count) if len(mirrored.key) else homes.tolist():
        entries = order[start[home] : start[home + 1]]
        ours, theirs = node[entries], other[entries]
        if home == shard.number:
            neighbour[entries] = find(nodes.keys, theirs)
            known = np.arange(len(nodes.keys))
        else:
            is_to_right = ~is_right[ours] & (not one_table)
            for side, chosen in enumerate((~is_to_right, is_to_right)):
                more = (mirrored_home == home) & (mirrored.side == side)
                keys, code = factorize(np.append(theirs[chosen], mirrored.key[more]))
                neighbour[entries[chosen]], mirrored_number[more] = np.split(
                    numbered + code, [chosen.sum()]
                )
                halo_keys.append(keys)
                halo_sizes[side, home] = len(keys)
                numbered += len(keys)
            if home in mirrored_home:  # That shard lacks the other end of these entries.
                ours = ours[find(mirrored.key, theirs) < 0]
            known = distinct_sorted(np.append(ours, known_to_all))
        border.append(known)
        border_sizes[:, home] = np.bincount(is_right[known], minlength=2)
    del order, entries  # Packing the halo is the peak of this step.
    shard.keep(HaloKeys(np.concatenate([other[:0], *halo_keys])))
    del halo_keys
    shard.keep(HaloSizes(*halo_sizes))
    shard.keep(Border(np.concatenate(border, dtype=np.int32)))
    shard.keep(BorderSizes(*border_sizes))
    return neighbour, mirrored_number


def split_off_mirrors(
    shard: Shard, graph: Graph, mirrored: Mirrored, number: Array
) -> tuple[Graph, Mirrors]:
    """Turn the entries that lead to mirrored nodes around, and empty those nodes' own lists."""
    entries = np.flatnonzero(np.isin(graph.neighbour, number, kind="table"))
    order, start = bucket(find(number, graph.neighbour[entries]), len(number))
    entries = entries[order]
    turned = MirrorEntries(
        neighbour=graph.nodes_of_entries()[entries] if len(entries) else entries,
        bonus=np.broadcast_to(graph.bonus, len(graph.neighbour))[entries],
        rule=graph.rule[entries] if len(graph.rule) else np.zeros(len(entries), np.int8),
    )
    nodes = MirrorNodes(*mirrored, number, np.diff(start))
    mirrors = Mirrors(shard, nodes, turned, graph.size, graph.miss, graph.one_table)
    if len(mirrors.at_home):
        has_list = np.isin(np.arange(graph.size), mirrors.at_home, invert=True)
        graph = graph.where(np.repeat(has_list, graph.degree))
    return graph, mirrors


def _report_size(shard: Shard, graph: Graph, longest_list: int) -> Array:
    """Report the size of a shard's lists and its hubs, and return the edges of each node."""
    edges, weight = graph.edge_totals()
    repelling = int(np.count_nonzero(graph.bonus < graph.miss)) if len(graph.neighbour) else 0
    nodes = int(np.count_nonzero(graph.degree))
    shard.report(
        Size(
            nodes,
            len(graph.neighbour),
            int(edges.sum()),
            int(weight.sum()),
            longest_list,
            repelling,
        )
    )
    hubs = np.flatnonzero(edges >= _LEAST_HUB_EDGES)
    for node in hubs[np.argsort(-edges[hubs], kind="stable")[:_MOST_HUBS]]:
        shard.report(Hub(edges[node], graph.keys[node], int(not graph.mass[node, LEFT])))
    return edges


def keep_lists(shard: Shard, graph: Graph, mirrors: Mirrors, marks: Marks) -> None:
    """Store a shard's lists and mirrors, where every later step finds them."""
    if mirrors:
        shard.keep(mirrors.nodes)
        shard.keep(mirrors.entries)
        mirrors.send_home(MirrorEdges(_report_size(shard, mirrors.graph, longest_list=0)))
    nodes = OwnNodes(graph.keys, graph.sources), Degrees(graph.degree), marks
    entries = Neighbours(graph.neighbour), Bonuses(graph.bonus), EntryRules(graph.rule)
    for records in (*nodes, *entries):
        shard.keep(records)
    _report_size(shard, graph, int(graph.degree.max()))
