"""All that the page shows, gathered in Spark. Its size does not depend on the result's."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import DataFrame, Row, Window
from pyspark.sql import functions as F

from bcc_spark.inputs.columns import CLUSTER_ID, SIDES
from bcc_spark.report.subject import Subject
from bcc_spark.spark.evaluate import labelled_pairs, together
from bcc_spark.spark.sql import union
from bcc_spark.spark.store import stage

_LISTED = 8
_MATRIX_NODES = 120
#: In an excerpt, a cluster shows this many nodes of a side at most.
_MEMBERS = 10


class Node(NamedTuple):
    id: bytes
    cluster: int
    elsewhere: int  #: Its cut edges to nodes that the matrix does not show.


@dataclass(frozen=True)
class Aggregates:
    sizes: list[tuple[int, int]]  #: How many clusters have more than 2^(k-1) nodes, up to 2^k.
    largest: list[Row]
    doubtful: list[Row]
    members: dict[tuple[int, int], list[bytes]]  #: A sample, by side and cluster.
    axes: list[list[Node]]
    edges: set[tuple[bytes, bytes]]  #: Among the nodes of the axes.
    changes: list[Row]


def _clusters(subject: Subject, edges: DataFrame) -> DataFrame:
    """``doubt`` is the share of a cluster's edges and pairs that disagree with it."""

    def counted(frame: DataFrame, label: str, figure: str) -> DataFrame:
        return frame.select(F.col(label).alias(CLUSTER_ID), F.lit(figure).alias("figure"))

    marks = union(
        [
            *(
                counted(nodes, CLUSTER_ID, f"{side}_size")
                for side, nodes in zip(SIDES, subject.sides)
            ),
            *(counted(edges.where(~together()), f"{side}_cluster", "cut") for side in SIDES),
            counted(edges.where(together()), "left_cluster", "edges"),
        ]
    ).where(F.col(CLUSTER_ID).isNotNull())
    names = "left_size", "right_size", "edges", "cut"
    totals = marks.groupBy(CLUSTER_ID).agg(
        *(F.count_if(F.col("figure") == n).alias(n) for n in names)
    )
    area = F.col("left_size") * F.col("right_size")
    added = area - F.col("edges")
    doubt = F.when(area > 0, (added + F.col("cut")) / (area + F.col("cut")))
    size = F.col("left_size") + F.col("right_size")
    return totals.withColumns({"size": size, "added": added, "doubt": doubt})


def _members(subject: Subject, clusters: set[int], most: int) -> dict[tuple[int, int], list[bytes]]:
    members = defaultdict(list)
    rank = F.row_number().over(Window.partitionBy(CLUSTER_ID).orderBy(F.xxhash64("id"), "id"))
    for side, nodes in enumerate(subject.sides):
        ranked = nodes.where(F.col(CLUSTER_ID).isin(*clusters)).withColumn("rank", rank)
        for id, cluster, _ in sorted(ranked.where(F.col("rank") <= most).collect()):
            members[side, cluster].append(bytes(id))
    return members


def _fill(order: list[int], members: dict[tuple[int, int], list[bytes]]) -> list[dict[bytes, int]]:
    """For each side, the nodes of the first clusters that fit the matrix."""
    shown: list[dict[bytes, int]] = [{}, {}]
    for cluster in order:
        if all(len(shown[s]) + len(members[s, cluster]) <= _MATRIX_NODES for s in (0, 1)):
            for side in (0, 1):
                shown[side] |= dict.fromkeys(members[side, cluster], cluster)
    return shown


def _matrix(
    edges: DataFrame, shown: list[dict[bytes, int]]
) -> tuple[list[list[Node]], set[tuple[bytes, bytes]]]:
    ends = (
        F.when(F.col(side).isin(*map(bytearray, nodes)), F.col(side)).alias(side)
        for side, nodes in zip(SIDES, shown)
    )
    cells = edges.select(*ends, together().alias("inside")).groupBy(*SIDES, "inside").count()
    present, elsewhere = set(), defaultdict[tuple[int, bytes], int](int)
    for left, right, inside, count in cells.collect():
        if left is not None and right is not None:
            present.add((bytes(left), bytes(right)))
        elif not inside and (left or right):
            elsewhere[int(left is None), bytes(left or right)] += count
    axes = [
        [Node(id, cluster, elsewhere[side, id]) for id, cluster in nodes.items()]
        for side, nodes in enumerate(shown)
    ]
    return axes, present


def gather(subject: Subject) -> Aggregates:
    edges = labelled_pairs(subject.pairs, subject.sides, subject.weights).where("weight > 0")
    edges = stage(subject.store, "edges", edges).frame
    clusters = stage(subject.store, "clusters", _clusters(subject, edges)).frame
    digits = F.when(F.col("size") == 1, 0).otherwise(F.length(F.bin(F.col("size") - 1)))
    sizes = sorted(tuple(row) for row in clusters.groupBy(digits).count().collect())
    by_size = clusters.orderBy(F.desc("size"), CLUSTER_ID).take(2 * _MATRIX_NODES)
    in_doubt = clusters.where("doubt > 0").orderBy(F.desc("doubt"), F.desc("size"), CLUSTER_ID)
    largest, doubtful = by_size[:_LISTED], in_doubt.take(_LISTED)

    fits = max(subject.summary[f"{side}_nodes"] for side in SIDES) <= _MATRIX_NODES
    order = [row.cluster_id for row in ([] if fits else largest + doubtful) + by_size]
    members = _members(subject, {*order}, _MATRIX_NODES if fits else _MEMBERS)
    axes, present = _matrix(edges, _fill(list(dict.fromkeys(order)), members))
    changes = []
    if subject.changes is not None:
        moved = F.col("added") + F.col("removed")
        changes = subject.changes.orderBy(moved.desc(), CLUSTER_ID).take(_LISTED)
    return Aggregates(sizes, largest, doubtful, members, axes, present, changes)
