"""GraphFrames in and out. Only building one needs the package and its jars."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bcc_spark.core.errors import InputError, listing
from bcc_spark.core.options import ColumnOptions, CostOptions, Options
from bcc_spark.core.spark_defaults import is_graph
from bcc_spark.engines.spark.sql import as_bytes, column, union
from bcc_spark.problem.columns import CANONICAL_ID, CLUSTER_ID, MARGIN, SIDES, has


def edges_of(pairs: Any) -> Any:
    """Return the frame of pairs in a GraphFrame or a DataFrame."""
    return pairs.edges if is_graph(pairs) else pairs


def graph_options(graph: Any, options: Options) -> Options:
    """Set the columns of a GraphFrame's edges in the options, and refuse any that disagree."""
    if (
        options.left not in (None, "src")
        or options.right not in (None, "dst")
        or options.has_sources
    ):
        raise InputError(
            "in a GraphFrame, left is 'src' and right is 'dst', and there are no sources"
        )
    for name in [CLUSTER_ID, MARGIN] if options.margins else [CLUSTER_ID]:
        if has(graph.vertices.columns, name):
            raise InputError(f"the vertices already have a column {name!r}; rename or drop it")
    return replace(options, left="src", right="dst")


def _refuse(ids: DataFrame, fault: str, remedy: str = "") -> None:
    if examples := ids.select(F.col("id").cast("string")).take(3):
        raise InputError(
            f"{ids.count():,} {fault}, such as {listing(row[0] for row in examples)}{remedy}"
        )


def isolated_vertices(pairs: DataFrame, vertices: DataFrame, one_table: bool) -> DataFrame:
    """Return the vertices without an edge.

    It refuses a graph that is not whole, or that has no two sides unless it is one table.
    """
    sources, targets = (
        pairs.select(as_bytes(pairs, side).alias("id")).distinct() for side in SIDES
    )
    if not one_table:
        both = sources.join(targets, on="id", how="left_semi")
        fault = "vertices are both src and dst, so the graph is not bipartite"
        _refuse(both, fault, "; to cluster it as it is, say one_table=True")
    ends = sources.unionByName(targets)
    known = vertices.withColumn("text", as_bytes(vertices, "id"))
    dangling = ends.join(known.select(F.col("text").alias("id")), on="id", how="left_anti")
    _refuse(dangling.distinct(), "ids at the ends of dangling edges are not among the vertices")
    return known.join(ends.withColumnRenamed("id", "text"), on="text", how="left_anti").select("id")


def _with_same_columns(sides: Sequence[DataFrame]) -> list[DataFrame]:
    """Give both sides the same columns.

    One may lack canonical ids, or have them in another type.
    """
    if len(sides) == 1 or not any(CANONICAL_ID in side.columns[1:] for side in sides):
        return [*sides]
    canonical = (
        F.col(CANONICAL_ID) if CANONICAL_ID in side.columns else F.lit(None) for side in sides
    )
    return [
        side.withColumn(CANONICAL_ID, ids.cast("string")) for side, ids in zip(sides, canonical)
    ]


def with_clusters(graph: Any, sides: Sequence[DataFrame]) -> Any:
    """Add the result's columns to the vertices of the caller's graph."""
    labels = union(
        side.select(as_bytes(side, side.columns[0]).alias("_text"), *side.columns[1:])
        for side in _with_same_columns(sides)
    )
    vertices = graph.vertices.withColumn("_text", as_bytes(graph.vertices, "id"))
    return type(graph)(vertices.join(labels, on="_text", how="left").drop("_text"), graph.edges)


def _prefixed(prefix: Column, name: str) -> Column:
    return F.concat(prefix.cast("string"), F.lit(":"), column(name).cast("string"))


def _vertices(sides: Sequence[DataFrame], options: ColumnOptions) -> DataFrame:
    """Make a GraphFrame's vertices of a result's tables of nodes."""
    if options.has_sources:
        renamed = sides[0].withColumnRenamed("id", "node")
        return renamed.select(_prefixed(F.col("source"), "node").alias("id"), "*")
    if options.one_table:
        return sides[0]
    return union(
        frame.select(
            _prefixed(F.lit(side), frame.columns[0]).alias("id"),
            F.lit(side).alias("side"),
            column(frame.columns[0]).cast("string").alias("node"),
            *frame.columns[1:],
        )
        for side, frame in zip(SIDES, _with_same_columns(sides))
    )


def from_pairs(pairs: DataFrame, sides: Sequence[DataFrame], options: CostOptions) -> Any:
    """Build a graph of the edges.

    Ids are ``left:7`` or ``crm:7`` where a plain 7 could be two nodes.
    """
    from graphframes import GraphFrame

    if options.has_sources:
        src, dst = (_prefixed(F.col(f"{side}_source"), side) for side in SIDES)
    else:
        src, dst = (
            F.col(side) if options.one_table else _prefixed(F.lit(side), side) for side in SIDES
        )
    if options.one_table:
        pairs, src, dst = pairs.where(src != dst), F.least(src, dst), F.greatest(src, dst)
    score = getattr(F, options.repeats)("score" if options.score_column else F.lit(1.0))
    edges = pairs.groupBy(src.alias("src"), dst.alias("dst")).agg(score.alias("score"))
    return GraphFrame(_vertices(sides, options), edges.where(F.col("score") > options.threshold))
