"""The counts, lists and samples that the page shows. None grows with the result."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import Table, first_of_each, rows_with, top, with_columns
from bcc_spark.problem import ids
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys
from bcc_spark.report.with_pairs import ResultWithPairs
from bcc_spark.review.naming import name_by_fields
from bcc_spark.solve.tables import cluster_pairs, cluster_sizes

_LISTED, _SUSPECTS, _NAMED = 8, 200, 3
_MATRIX_NODES = 120
#: In an excerpt, a cluster shows this many nodes of a side at most.
_MEMBERS = 10

Row = dict[str, Any]


class ShownNode(NamedTuple):
    """A node that the page shows."""

    name: str
    key: int
    cluster: int


@dataclass(frozen=True)
class Aggregates:
    """All that the page shows beyond the summary."""

    sizes: list[tuple[int, int]]  #: How many clusters have more than 2^(k-1) nodes, up to 2^k.
    largest: list[Row]
    doubtful: list[Row]
    members: dict[tuple[int, int], list[ShownNode]]  #: A sample, by side and cluster.
    axes: list[list[ShownNode]]  #: The rows and the columns of the matrix.
    edges: set[tuple[int, int]]  #: The keys of those among the axes, both ways round.
    #: Nodes whose cluster is shown whole, and that have an edge to one not shown.
    leaving: set[int]
    changes: list[Row]
    records: dict[int, dict[str, str]]  #: The fields of the members that are named, by key.
    names: dict[int, str]  #: Of each cluster that is listed and still exists, by its fields.


def _described(clusters: pa.Table) -> pa.Table:
    """Add the columns that the page shows.

    ``doubt`` is the share of a cluster's pairs and cut edges that disagree with it.
    """
    pairs = cluster_pairs(clusters)
    added = pairs - clusters["edges"].to_numpy()
    cut = clusters["cut_edges"].to_numpy()
    share = pa.array((added + cut) / (pairs + cut).clip(1), mask=pairs == 0)
    return with_columns(clusters, {"size": cluster_sizes(clusters), "added": added, "doubt": share})


def _descending(*names: str) -> list[tuple[str, str]]:
    return [*((name, "descending") for name in names), (CLUSTER_ID, "ascending")]


def _by_size(clusters: pa.Table) -> pa.Table:
    return clusters.sort_by(_descending("size"))


def _by_doubt(clusters: pa.Table) -> pa.Table:
    return clusters.filter(pc.field("doubt") > 0).sort_by(_descending("doubt", "size"))


def by_change(changes: pa.Table) -> pa.Table:
    """Sort the rows of ``changes`` by the nodes that each has moved."""
    moved = changes.append_column("moved", pc.add(changes["added"], changes["removed"]))
    return moved.sort_by(_descending("moved")).drop_columns("moved")


def _powers(clusters: pa.Table) -> Counter[int]:
    powers, counts = np.unique(np.ceil(np.log2(clusters["size"].to_numpy())), return_counts=True)
    return Counter(dict(zip(powers.astype(int).tolist(), counts.tolist())))


def _first_members(
    keys: Keys, side: int, clusters: list[int], most: int, rows: pa.Table
) -> pa.Table:
    """Take the first members of each cluster by key, which is a fair sample."""
    rows = rows_with(CLUSTER_ID, np.array(clusters, np.int64), rows)
    rows = with_columns(rows, {"key": keys.of_rows(side, rows)})
    return rows.take(first_of_each(rows[CLUSTER_ID].to_numpy(), rows["key"].to_numpy(), most))


def sampled_members(
    result: ResultWithPairs, clusters: list[int], most: int
) -> dict[tuple[int, int], list[ShownNode]]:
    """Sample the members of these clusters, by side and cluster."""
    members = defaultdict(list)
    for side, nodes in enumerate(result.sides):
        sample = partial(_first_members, result.problem.new_keys(), side, clusters, most)
        for row in top(nodes, sample, most * len(clusters)).to_pylist():
            members[side, row[CLUSTER_ID]].append(
                ShownNode(ids.label_of(row), row["key"], row[CLUSTER_ID])
            )
    return defaultdict(list, {place: sorted(nodes) for place, nodes in members.items()})


def _axes(
    result: ResultWithPairs, order: list[int], members: dict[tuple[int, int], list[ShownNode]]
) -> list[list[ShownNode]]:
    """Return the nodes of the first clusters that fit the matrix."""
    sides = result.problem.sides
    shown: list[list[ShownNode]] = [[] for _ in sides]
    for cluster in order:
        if all(len(shown[side]) + len(members[side, cluster]) <= _MATRIX_NODES for side in sides):
            for side in sides:
                shown[side] += members[side, cluster]
    return [shown[0], shown[-1]]


def _edges(result: ResultWithPairs, shown: list[int]) -> set[tuple[int, int]]:
    graph = result.around(np.array(shown, np.int64), both_ends=True).graph.edges()
    return set(
        zip(graph.keys[graph.nodes_of_entries()].tolist(), graph.keys[graph.neighbour].tolist())
    )


def _leaving(keys: Keys, shown: list[int], threshold: float, rows: pa.Table) -> set[int]:
    """Find the shown nodes that have an edge to one that is not shown."""
    rows = rows.filter(pc.field("score") > threshold) if "score" in rows.column_names else rows
    ends = np.array(keys.of_ends(rows))
    is_shown = np.array([find(np.array(shown, np.int64), end) >= 0 for end in ends])
    return set(np.unique(ends[is_shown & ~is_shown[::-1]]).tolist())


def _by_cut_share(clusters: pa.Table) -> pa.Table:
    cut, edges = (clusters[name].to_numpy() for name in ("cut_edges", "edges"))
    shares = with_columns(clusters, {"cut_share": cut / (cut + edges).clip(1)})
    return shares.filter((cut > 0) & (edges > 0)).sort_by(_descending("cut_share", "size"))


def _by_compared_pairs(
    result: ResultWithPairs, clusters: Table, largest: list[Row]
) -> tuple[list[Row], list[Row]]:
    """Return the largest and the most doubtful clusters of matched records, with their own
    ``doubt``.

    Most pairs of copies, or of a large entity, are never compared, and say nothing against it.
    """
    suspects = (top(clusters, rank, _SUSPECTS).to_pylist() for rank in (_by_doubt, _by_cut_share))
    rows = {row[CLUSTER_ID]: row for row in chain(*suspects, largest)}
    sample = sampled_members(result, [*rows], _MEMBERS).values()
    cluster_of = {node.key: node.cluster for nodes in sample for node in nodes}
    graph = result.around(np.array([*cluster_of], np.int64), both_ends=True).graph
    cluster = np.array([cluster_of[key] for key in graph.keys.tolist()], np.int64)
    ours = cluster[graph.nodes_of_entries()]
    is_inside = ours == cluster[graph.neighbour]
    counts = Counter(zip(ours[is_inside].tolist(), (graph.weights()[is_inside] > 0).tolist()))
    for id, row in rows.items():
        against = row["cut_edges"] + row["edges"] * counts[id, False] / max(1, counts[id, True])
        if row["doubt"] is not None:
            row["doubt"] = against / max(1, against + row["edges"])
    doubtful = (row for row in rows.values() if row["doubt"])
    return largest, sorted(doubtful, key=lambda row: (-row["doubt"], -row["size"]))[:_LISTED]


def _largest_changes(result: ResultWithPairs) -> list[Row]:
    changes = result.tables.get("changes")
    return [] if changes is None else top(changes, by_change, _LISTED).to_pylist()


def gather(result: ResultWithPairs) -> Aggregates:
    """Scan a result for its aggregates."""
    summary, problem = result.summary, result.problem
    clusters = result.tables["clusters"].map(_described)
    by_size = top(clusters, _by_size, 2 * _MATRIX_NODES).to_pylist()
    if summary.matching:
        largest, doubtful = _by_compared_pairs(result, clusters, by_size[:_LISTED])
    else:
        largest = by_size[:_LISTED]
        doubtful = top(clusters, _by_doubt, _LISTED).to_pylist()
    fits = max(summary.left_nodes or summary.nodes or 0, summary.right_nodes or 0) <= _MATRIX_NODES
    sizes = {row[CLUSTER_ID]: row["size"] for row in ([] if fits else largest + doubtful) + by_size}
    members = sampled_members(result, [*sizes], _MATRIX_NODES if fits else _MEMBERS)
    axes = _axes(result, [*sizes], members)
    shown = {node.key: node.cluster for axis in axes for node in axis}
    look = partial(_leaving, problem.new_keys(), [*shown], problem.options.threshold)
    leaving = set[int]().union(*([] if fits else problem.pairs.table.scan(look)))
    counts = Counter(shown.values())
    changes = _largest_changes(result)
    changed = {row[name] for row in changes for name in (CLUSTER_ID, "related_id")} - {None}
    members = (
        defaultdict(list, sampled_members(result, [*changed], 1) | members) if changed else members
    )
    named = [node.key for nodes in members.values() for node in nodes[:_NAMED]]
    records = {
        key: fields
        for side in problem.sides
        for key, fields in result.records_of(side, np.array([*named, *shown], np.int64)).items()
    }

    def by_fields(node: ShownNode) -> ShownNode:
        return node._replace(name=name_by_fields(records.get(node.key, {}), node.name))

    firsts = sorted(members.items(), reverse=True)  # The left side names a cluster.
    return Aggregates(
        sizes=sorted(sum(clusters.scan(_powers), Counter[int]()).items()),
        largest=largest,
        doubtful=doubtful,
        members=members,
        axes=[[*map(by_fields, axis)] for axis in axes],
        edges=_edges(result, [*shown]),
        leaving={key for key in leaving if counts[shown[key]] == sizes[shown[key]]},
        changes=changes,
        records=records,
        names={cluster: by_fields(nodes[0]).name for (_, cluster), nodes in firsts if nodes},
    )
