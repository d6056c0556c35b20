"""The baselines on Spark of the scale benchmark, each run as a whole process.

baselines.py floor INPUT OUTPUT
baselines.py graphframes INPUT OUTPUT ALGORITHM [--one-table]
baselines.py minhash INPUT OUTPUT TABLES SIMILARITY
"""

import sys
from itertools import combinations

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F


def components(pairs: DataFrame, algorithm: str, ids_are_shared: bool) -> DataFrame:
    """GraphFrames with its fast settings: long ids, AQE joins and local checkpoints.

    Integer ids of two sides are made distinct. Text ids are so already, and stay text.
    """
    from graphframes import GraphFrame

    edges = pairs.select((F.col("left") * 2).alias("src"), (F.col("right") * 2 + 1).alias("dst"))
    is_text = pairs.dtypes[0][1] == "string"
    if is_text or ids_are_shared:
        edges = pairs.toDF("src", "dst")
    vertices = edges.select(F.explode(F.array("src", "dst")).alias("id")).distinct()
    labelled: DataFrame = GraphFrame(vertices, edges).connectedComponents(
        algorithm=algorithm,
        broadcastThreshold=-1,
        useLabelsAsComponents=not is_text,
        use_local_checkpoints=True,
    )
    return labelled


def similar_pairs(records: DataFrame, tables: int, least: float) -> DataFrame:
    """Find pairs by Spark ML's MinHashLSH. Its tokens are telling pairs of fields, chosen for
    scripts/people.py.

    It joins on single min-hashes. With trigrams or words for tokens, all who share a common one
    would meet, which is quadratic. All pairs of fields give more work and a lower F1 than these.
    """
    from pyspark.ml.feature import HashingTF, MinHashLSH

    fields = [name for name in records.columns if name != "id"]
    both = (
        F.when((F.col(one) != "") & (F.col(other) != ""), F.concat_ws("|", F.lit(at), one, other))
        for at, (one, other) in enumerate(combinations(fields, 2))
        if {one, other} & {"born", "phone"} or {one, other} == {"first_name", "postcode"}
    )
    tokens = records.select("id", F.array_compact(F.array(*both)).alias("tokens"))
    hashing = HashingTF(inputCol="tokens", outputCol="vector", numFeatures=2**30, binary=True)
    vectors = hashing.transform(tokens.where(F.size("tokens") > 0)).drop("tokens")
    lsh = MinHashLSH(inputCol="vector", outputCol="hashes", numHashTables=tables, seed=0)
    model = lsh.fit(vectors)
    hashed = model.transform(vectors).localCheckpoint()
    near = model.approxSimilarityJoin(hashed, hashed, 1 - least).where("datasetA.id < datasetB.id")
    return near.select("datasetA.id", "datasetB.id").toDF("left", "right").localCheckpoint()


def main(kind: str, source: str, output: str, *settings: str) -> None:
    spark = SparkSession.builder.getOrCreate()
    spark.sparkContext.setCheckpointDir(f"{output}.checkpoints")
    is_csv = source.endswith(".csv")
    rows = spark.read.csv(source, header=True) if is_csv else spark.read.parquet(source)
    if kind == "minhash":
        pairs = similar_pairs(rows, int(settings[0]), float(settings[1]))
        result = components(pairs, "randomized_contraction", ids_are_shared=True)
    elif kind == "graphframes":
        result = components(rows, settings[0], "--one-table" in settings)
    else:
        result = rows.distinct()
    result.write.parquet(output, mode="overwrite")
    spark.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
