"""The cost of any clustering, in Spark SQL, from counts per cluster."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from bcc_spark.inputs.columns import CLUSTER_ID, SIDES
from bcc_spark.kernel.weights import Weights
from bcc_spark.spark.intake import Checked
from bcc_spark.spark.sql import as_bytes, union


def _weight(score: Column, weights: Weights) -> Column:
    """``Weights.of`` in SQL."""
    unit = 10.0**weights.decimals
    weight = F.rint(score * unit).cast("long") - round(weights.threshold * unit)
    return F.when(score > weights.threshold, F.greatest(weight, F.lit(1))).otherwise(weight)


def labelled_pairs(pairs: Checked, clustering: Sequence[DataFrame], weights: Weights) -> DataFrame:
    """Distinct pairs: ``left``, ``right``, ``weight``, ``left_cluster`` and ``right_cluster``.

    Ids are bytes, as in ``clustering``. A node that it does not list has a null cluster.
    """
    frame = pairs.frame
    score = F.max("score" if "score" in pairs.names else F.lit(1.0))
    ends = (as_bytes(frame, side).alias(side) for side in SIDES)
    frame = frame.groupBy(*ends).agg(_weight(score, weights).alias("weight"))
    for side, labels in zip(SIDES, clustering):
        frame = frame.join(labels.toDF(side, f"{side}_cluster"), on=side, how="left")
    return frame


def together() -> Column:
    return F.coalesce(F.col("left_cluster") == F.col("right_cluster"), F.lit(False))


def _row(frame: DataFrame, **figures: Column) -> dict[str, int]:
    row = frame.agg(*(figure.alias(name) for name, figure in figures.items())).collect()[0]
    return {name: int(value or 0) for name, value in row.asDict().items()}


def count(
    pairs: Checked, clustering: Sequence[DataFrame], truth: Checked | None, weights: Weights
) -> dict[str, int]:
    """The counts that ``summary.evaluation`` takes."""
    is_edge = F.col("weight") > 0
    counts = _row(
        labelled_pairs(pairs, clustering, weights),
        edges=F.count_if(is_edge),
        cut_edges=F.count_if(is_edge & ~together()),
        listed_inside=F.count_if(together()),
        wrong_weight=F.sum(F.when(together() != is_edge, F.abs("weight"))),
    )
    members = union(
        labels.select(CLUSTER_ID, F.lit(side).alias("side"))
        for side, labels in enumerate(clustering)
    )
    sizes = members.groupBy(CLUSTER_ID).agg(F.count("*").alias("all"), F.sum("side").alias("right"))
    area = (F.col("all") - F.col("right")) * F.col("right")
    counts |= _row(sizes, area=F.sum(area), clusters=F.count("*"))
    unlisted = union(
        pairs.frame.select(as_bytes(pairs.frame, side).alias("id"))
        .distinct()
        .join(labels, on="id", how="left_anti")
        for side, labels in zip(SIDES, clustering)
    )
    counts["unlisted"] = unlisted.count()
    if truth is not None:
        matches = labelled_pairs(truth, clustering, weights)
        counts |= _row(matches, matches=F.count("*"), found=F.count_if(together()))
    return counts
