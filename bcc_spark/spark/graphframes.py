"""GraphFrames in and out. Only building one needs the package and its jars."""

from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bcc_spark.errors import InputError, listing
from bcc_spark.inputs.columns import CLUSTER_ID, SIDES, plain
from bcc_spark.options import Options
from bcc_spark.spark.intake import Checked, Intake
from bcc_spark.spark.sql import as_bytes, union


def is_graph(pairs: object) -> bool:
    return any(kind.__name__.startswith("GraphFrame") for kind in type(pairs).__mro__)


def graph_options(graph: Any, options: Options) -> Options:
    if options.left not in (None, "src") or options.right not in (None, "dst"):
        raise InputError("in a GraphFrame, left is 'src' and right is 'dst'")
    if CLUSTER_ID in map(plain, graph.vertices.columns):
        raise InputError(f"the vertices already have a column {CLUSTER_ID!r}; rename or drop it")
    return replace(options, left="src", right="dst")


def _refuse(ids: DataFrame, fault: str) -> None:
    if examples := ids.select(F.col("id").cast("string")).take(3):
        raise InputError(f"{ids.count():,} {fault}, such as {listing(row[0] for row in examples)}")


def lone_vertices(intake: Intake, pairs: Checked, vertices: DataFrame) -> Checked:
    """Check that the graph is bipartite and whole. Vertices without edges count as left nodes."""
    known = intake.nodes(vertices.select("id"), "id", "the vertices").frame
    sources, targets = (
        pairs.frame.select(as_bytes(pairs.frame, side).alias("id")).distinct() for side in SIDES
    )
    both = sources.join(targets, on="id", how="left_semi")
    _refuse(both, "vertices are both src and dst, so the graph is not bipartite")
    ends, known = sources.unionByName(targets), known.withColumn("text", as_bytes(known, "id"))
    dangling = ends.join(known.select(F.col("text").alias("id")), on="id", how="left_anti")
    _refuse(dangling, "ids at the ends of dangling edges are not among the vertices")
    lone = known.join(ends.withColumnRenamed("id", "text"), on="text", how="left_anti")
    return intake.nodes(lone.select("id"), "id", "the vertices")


def with_clusters(graph: Any, left: DataFrame, right: DataFrame) -> Any:
    """The caller's graph, with ``cluster_id`` on its vertices."""
    labels = union(
        side.select(as_bytes(side, side.columns[0]).alias("_text"), CLUSTER_ID)
        for side in (left, right)
    )
    vertices = graph.vertices.withColumn("_text", as_bytes(graph.vertices, "id"))
    return type(graph)(vertices.join(labels, on="_text", how="left").drop("_text"), graph.edges)


def from_pairs(pairs: Checked, threshold: float, left: DataFrame, right: DataFrame) -> Any:
    """A graph with ids such as ``left:7``, since left 7 and right 7 are different vertices."""
    from graphframes import GraphFrame

    vertices = union(
        frame.toDF("node", CLUSTER_ID).select(
            F.concat(F.lit(f"{side}:"), F.col("node").cast("string")).alias("id"),
            F.lit(side).alias("side"),
            F.col("node").cast("string").alias("node"),
            CLUSTER_ID,
        )
        for side, frame in zip(SIDES, (left, right))
    )
    ends = [
        F.concat(F.lit(f"{side}:"), F.col(side).cast("string")).alias(end)
        for side, end in zip(SIDES, ("src", "dst"))
    ]
    score = F.max("score" if "score" in pairs.names else F.lit(1.0)).alias("score")
    return GraphFrame(
        vertices, pairs.frame.groupBy(*ends).agg(score).where(F.col("score") > threshold)
    )
