"""Why one node is where it is. Even for a hub, only the first entries reach the driver."""

from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bcc_spark.inputs.columns import CLUSTER_ID, SIDES
from bcc_spark.report.subject import Subject, as_text
from bcc_spark.spark.evaluate import labelled_pairs
from bcc_spark.spark.sql import as_bytes
from bcc_spark.spark.store import stage


@dataclass(frozen=True)
class Pair:
    id: str
    score: float | None
    cluster_id: int | None  #: Where the other end is, if elsewhere.


@dataclass(frozen=True)
class Listing:
    count: int
    pairs: list[Pair]


@dataclass(frozen=True)
class Move:
    cluster_id: int | None  #: None for standing alone.
    edges: int
    size: int  #: The cluster's nodes on the other side.
    cost: float  #: By how much the total cost would rise.


@dataclass(frozen=True)
class Explanation:
    side: str
    id: str
    cluster_id: int
    left_size: int
    right_size: int
    inside: Listing
    outside: Listing
    added: Listing
    moves: list[Move]


def _listing(subject: Subject, pairs: DataFrame, home: int, limit: int) -> Listing:
    weights, scored = subject.weights, "score" in subject.pairs.names

    def score(weight: int | None) -> float | None:
        if weight is None or not scored:
            return None
        return round(weights.threshold + weights.cost(weight) / 2, 9)

    first = pairs.orderBy(F.desc_nulls_last("weight"), "id").take(limit)
    shown = [
        Pair(as_text(row.id), score(row.weight), None if row.cluster_id == home else row.cluster_id)
        for row in first
    ]
    return Listing(pairs.count() if len(first) == limit else len(first), shown)


def _moves(
    subject: Subject, pairs: DataFrame, others: DataFrame, home: int, size: int, limit: int
) -> list[Move]:
    """A node's gain in a cluster is the weight of its pairs, listed or not, with the members."""
    weights = subject.weights
    listed = pairs.groupBy(CLUSTER_ID).agg(
        F.count_if(F.col("weight") > 0).alias("edges"),
        F.sum(F.col("weight") + weights.miss).alias("bonus"),
    )
    sizes = others.join(listed, on=CLUSTER_ID, how="left_semi").groupBy(CLUSTER_ID).count()
    gains = listed.join(sizes, on=CLUSTER_ID, how="inner").select(
        CLUSTER_ID, "edges", "count", (F.col("bonus") - F.col("count") * weights.miss).alias("gain")
    )
    is_home = F.col(CLUSTER_ID) == home
    ranked = gains.where(is_home | (F.col("edges") > 0))
    rows = ranked.orderBy(~is_home, F.desc("gain"), CLUSTER_ID).take(limit + 1)
    own = next((row.gain for row in rows if row.cluster_id == home), -size * weights.miss)
    moves = [
        Move(cluster, edges, count, weights.cost(own - gain))
        for cluster, edges, count, gain in rows
        if cluster != home
    ]
    alone = [Move(None, 0, 0, weights.cost(own))] if size else []
    return sorted(moves[:limit] + alone, key=lambda move: move.cost)


def explain(subject: Subject, side: str, id: str, limit: int) -> Explanation | None:
    """None if the side has no such node."""
    number, text = SIDES.index(side), F.lit(bytearray(id.encode(errors="surrogateescape")))
    if not (found := subject.sides[number].where(F.col("id") == text).take(1)):
        return None
    home, other = found[0].cluster_id, SIDES[1 - number]
    at_home, is_edge = F.col(CLUSTER_ID).eqNullSafe(home), F.col("weight") > 0
    sizes = [labels.where(at_home).count() for labels in subject.sides]

    staged = subject.pairs.staged
    own = staged._replace(frame=staged.frame.where(as_bytes(staged.frame, side) == text))
    pairs = labelled_pairs(replace(subject.pairs, staged=own), subject.sides, subject.weights)
    pairs = pairs.select(other, "weight", f"{other}_cluster").toDF("id", "weight", CLUSTER_ID)
    pairs, others = stage(subject.store, "pairs", pairs).frame, subject.sides[1 - number]
    mates = others.where(at_home).join(pairs.drop(CLUSTER_ID), on="id", how="left")
    lists = (
        pairs.where(is_edge & at_home),
        pairs.where(is_edge & ~at_home),
        mates.where(~F.coalesce(is_edge, F.lit(False))),
    )
    inside, outside, added = (_listing(subject, each, home, limit) for each in lists)
    moves = _moves(subject, pairs, others, home, sizes[1 - number], limit)
    return Explanation(side, id, home, sizes[0], sizes[1], inside, outside, added, moves)
