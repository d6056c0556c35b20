"""The pairs that an audit draws from, as blocks. None of them is ever listed.

A *block* is all pairs within one cluster, or all between two clusters that a listed pair joins.
With two sides, it has the left nodes of its first cluster and the right nodes of its second.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import best_by, encode, encode_pairs, find, lookup
from bcc_spark.core.dataflow.making import make_table
from bcc_spark.core.dataflow.plans import Posted, Run, Runner
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.jit import Array
from bcc_spark.core.weights import Weights
from bcc_spark.judge.clustered import Clustered
from bcc_spark.problem.checks import scores_of
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys
from bcc_spark.solve.kernel.building import distinct_pairs
from bcc_spark.solve.tables import cluster_masses, cluster_pairs


class _NodeInCluster(NamedTuple):
    node: Array
    cluster: Array


class _Listed(NamedTuple):
    first: Array
    second: Array
    weight: Array


class _FromCluster(NamedTuple):
    first: Array
    second: Array
    weight: Array
    cluster: Array  #: That of the first.


class _CutBlock(NamedTuple):
    """Two clusters, and the weight of a pair between them."""

    first: Array
    second: Array
    weight: Array


class _SizedCutBlock(NamedTuple):
    first: Array
    second: Array
    weight: Array
    first_nodes: Array


class _Masses(NamedTuple):
    cluster: Array
    left: Array
    right: Array


def _send_members(keys: Keys, side: int, shard: Shard, rows: pa.Table) -> None:
    node = keys.of_rows(side, rows)
    shard.send(_NodeInCluster(node, rows[CLUSTER_ID].to_numpy()), to=shard.home(node))


def _send_pairs(keys: Keys, weights: Weights, shard: Shard, rows: pa.Table) -> None:
    ends = keys.of_ends(rows)
    first, second = np.sort(ends, axis=0) if keys.one_table else ends
    shard.send(_Listed(first, second, weights.of(scores_of(rows))), to=shard.home(first))


def _at_first(repeats: str, weights: Weights, shard: Shard) -> None:
    """Combine repeated pairs at the home of their first node, and add its cluster."""
    shard.forward(_NodeInCluster)
    members = shard.receive(_NodeInCluster)
    listed = shard.receive(_Listed)
    row = find(members.node, listed.first)
    others, other = encode(listed.second)
    is_known = row >= 0  # An input that has changed may have new nodes.
    row, other, weight, _ = distinct_pairs(
        row[is_known], other[is_known], listed.weight[is_known], repeats, weights.fixed_threshold
    )
    weight = np.broadcast_to(weight, len(row))
    pairs = _FromCluster(members.node[row], others[other], weight, members.cluster[row])
    shard.send(pairs, to=shard.home(pairs.second))


def _at_second(one_table: bool, shard: Shard) -> None:
    """Add the second node's cluster, and send the pairs that are cut to their clusters."""
    members = shard.receive(_NodeInCluster)
    pairs = shard.receive(_FromCluster)
    row = find(members.node, pairs.second)
    links = _CutBlock(pairs.cluster, np.append(members.cluster, 0)[row], pairs.weight)
    first, second, weight = take(links, (row >= 0) & (links.first != links.second))
    if one_table:
        links = _CutBlock(np.minimum(first, second), np.maximum(first, second), weight)
    else:
        links = _CutBlock(np.append(first, second), np.append(second, first), np.tile(weight, 2))
    links = _strongest(links)
    shard.send(links, to=shard.home(links.first))


def _strongest(links: _CutBlock) -> _CutBlock:
    """Keep each pair of clusters once, with its highest weight."""
    firsts, number = encode_pairs(links.first, links.second)
    return take(links, best_by(number, len(firsts), -links.weight))


def _send_masses(shard: Shard, clusters: pa.Table) -> None:
    masses = _Masses(clusters[CLUSTER_ID].to_numpy(), *cluster_masses(clusters).T)
    shard.send(masses, to=shard.home(masses.cluster))


def _at_first_cluster(shard: Shard) -> None:
    shard.forward(_Masses)
    masses = shard.receive(_Masses)
    links = _strongest(shard.receive(_CutBlock))
    nodes = lookup(masses.cluster, masses.left, links.first)
    shard.send(_SizedCutBlock(*links, nodes), to=shard.home(links.second))


def _at_second_cluster(shard: Shard) -> pa.Table:
    masses = shard.receive(_Masses)
    links = shard.receive(_SizedCutBlock)
    columns = links._asdict() | {"second_nodes": lookup(masses.cluster, masses.right, links.second)}
    blocks = pa.table({name: values.astype(np.int64) for name, values in columns.items()})
    blocks = blocks.append_column(
        "pairs", pc.multiply(blocks["first_nodes"], blocks["second_nodes"])
    )
    return blocks.filter(pc.field("pairs") > 0)


def cut_blocks(runner: Runner, result: Clustered) -> Table:
    """Make the table of the blocks between clusters.

    The columns are the clusters ``first`` and ``second``, the highest ``weight`` of a pair between
    them, their ``first_nodes`` and ``second_nodes``, and the number of ``pairs``.
    """
    problem = result.problem
    keys = result.problem.new_keys()
    at_first = Run(
        partial(_at_first, problem.options.repeats, problem.weights),
        Posted(problem.pairs.table, partial(_send_pairs, keys, problem.weights)),
        *(
            Posted(nodes, partial(_send_members, keys, side))
            for side, nodes in enumerate(result.sides)
        ),
    )
    at_second = Run(partial(_at_second, keys.one_table), at_first)
    at_first_cluster = Run(_at_first_cluster, at_second, Posted(result.clusters, _send_masses))
    return make_table(runner, "cut blocks", _at_second_cluster, at_first_cluster)


def inside_blocks(clusters: pa.Table) -> pa.Table:
    """List the blocks within clusters, with the same columns but for the weight."""
    cluster_id = clusters[CLUSTER_ID]
    masses = cluster_masses(clusters).astype(np.int64)
    columns = {"first": cluster_id, "second": cluster_id, "first_nodes": masses[:, 0]}
    columns |= {"second_nodes": masses[:, 1], "pairs": cluster_pairs(clusters).astype(np.int64)}
    return pa.table(columns).filter(pc.field("pairs") > 0)
