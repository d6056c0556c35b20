"""The tables of a result, from a solver's arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.core.jit import NONE, Array
from bcc_spark.core.weights import Weights
from bcc_spark.problem import ids
from bcc_spark.problem.columns import CLUSTER_ID, node_tables
from bcc_spark.solve.kernel.graph import pairs_within
from bcc_spark.solve.kernel.scoring import ClusterSums


class ClusterRows(NamedTuple):
    """The totals of clusters, from which the table ``clusters`` is made."""

    representative: Array  #: The number of a member.
    left: Array
    right: Array
    edges: Array
    cut_edges: Array

    @classmethod
    def of(cls, sums: ClusterSums) -> "ClusterRows":
        return cls(sums.representative, sums.left, sums.right, sums.edge_ends // 2, sums.cut_edges)


def margin_column(margin: Array, weights: Weights) -> pa.Array:
    return pa.array(weights.costs(np.where(margin == NONE, 0, margin)), mask=margin == NONE)


def result_tables(
    nodes: Sequence[pa.Table], cluster_id: Array, rows: ClusterRows, more: dict[str, pa.Array]
) -> dict[str, pa.Table]:
    """Make the tables of docs/output.md, with every id column called ``id``.

    ``more`` has further columns for the nodes.
    """
    one_table = len(nodes) == 1
    tables = {}
    start = 0
    for name, table in zip(node_tables(one_table), nodes):
        of_side = slice(start, start + len(table))
        start = start + len(table)
        columns = {CLUSTER_ID: cluster_id, **more}
        tables[name] = with_columns(
            table, {column: values[of_side] for column, values in columns.items()}
        )
    left = rows.left.astype(np.int64)
    right = rows.right.astype(np.int64)
    pairs = pairs_within(np.column_stack([left, right]), one_table)
    members = ids.widened(nodes[0]).take(pa.array(rows.representative, mask=left == 0))
    clusters = {
        CLUSTER_ID: cluster_id[rows.representative],
        **({"size": left} if one_table else {"left_size": left, "right_size": right}),
        "edges": rows.edges,
        "density": pa.array(rows.edges / pairs.clip(1), mask=pairs == 0),
        "cut_edges": rows.cut_edges,
        "representative": members["id"],
    }
    if "source" in members.column_names:
        clusters["representative_source"] = members["source"]
    return tables | {"clusters": pa.table(clusters)}


def cluster_masses(clusters: pa.Table) -> Array:
    """Return two columns: the left and the right nodes of each cluster.

    In one table, both have all.
    """
    names = ["size"] * 2 if "size" in clusters.column_names else ["left_size", "right_size"]
    return np.column_stack([clusters[name].to_numpy() for name in names])


def cluster_sizes(clusters: pa.Table) -> Array:
    left, right = cluster_masses(clusters).T
    return np.asarray(left if "size" in clusters.column_names else left + right)


def cluster_pairs(clusters: pa.Table) -> Array:
    return pairs_within(cluster_masses(clusters), one_table="size" in clusters.column_names)
