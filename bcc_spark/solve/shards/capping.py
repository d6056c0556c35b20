"""``max_degree`` above one batch: find the nodes with too many edges, and drop their pairs."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.jit import Array
from bcc_spark.solve.interface import MOST_NAMED, Capped
from bcc_spark.solve.nodes import find_capped
from bcc_spark.solve.shards.graph import SURROUNDINGS, Part
from bcc_spark.solve.shards.parts import MirrorEdges, keep_lists
from bcc_spark.solve.shards.sharded_graph import ShardedGraph


class _IsCapped(NamedTuple):
    is_capped: Array


def _find(id_tables: dict[str, pa.Schema], max_degree: int, part: Part) -> None:
    """Mark the nodes with too many edges, and tell their neighbours."""
    nodes = [part.shard.receive_table(name, schema) for name, schema in id_tables.items()]
    edges = part.graph.edge_totals()[0]
    tied = np.flatnonzero(part.marks.group * part.marks.is_overridden)
    edges[part.mirrors.at_home] = part.mirrors.collect(MirrorEdges).edges.sum(axis=0)
    is_capped, capped = find_capped(part.own_nodes.key, edges, tied, nodes, max_degree)
    part.shard.report(capped)
    part.tell(_IsCapped(is_capped))


def _drop(part: Part) -> None:
    """Rewrite the shard's lists without the pairs of capped nodes."""
    is_capped = part.hear(_IsCapped).is_capped > 0
    graph = part.graph.without(is_capped)
    # A record's tie to a junk key ends with its pairs. A mirrored node has its ties elsewhere.
    is_tied = part.is_mirrored[: part.size] & ~is_capped[: part.size]
    is_tied[graph.tied_nodes()] = True
    marks = part.marks._replace(is_capped=is_capped[: part.size], group=part.marks.group * is_tied)
    part.shard.forward(*SURROUNDINGS)
    keep_lists(part.shard, graph, part.mirrors.without(is_capped), marks)


def cap(
    graph: ShardedGraph, id_tables: dict[str, pa.Schema], max_degree: int
) -> tuple[ShardedGraph, Capped]:
    """Drop the pairs of all nodes with more than ``max_degree`` edges.

    ``id_tables`` names the Arrow tables of each side's ids that are saved with the graph.
    """
    inputs = graph.saved(*id_tables), graph.saved(MirrorEdges)
    runner = graph.runner
    find = partial(_find, id_tables, max_degree)
    counted = runner.save("count degrees", graph.run(find, *inputs))
    shards = counted.reports(Capped)
    largest = sorted(
        (node for shard in shards for node in shard.largest), key=lambda n: -n["edges"]
    )
    capped = Capped(
        nodes=sum(shard.nodes for shard in shards),
        largest=largest[:MOST_NAMED],
        tied=[name for shard in shards for name in shard.tied],
    )
    if capped.nodes:
        graph = replace(
            graph, saved=runner.save("cap degrees", graph.run(_drop, counted(_IsCapped)))
        )
    runner.drop(counted)
    return graph, capped
