"""The baselines on Spark of the scale benchmark, each run as a whole process.

baselines.py floor INPUT OUTPUT
baselines.py graphframes INPUT OUTPUT ALGORITHM [--one-table]
"""

import sys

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


def main(kind: str, source: str, output: str, algorithm: str = "", flag: str = "") -> None:
    spark = SparkSession.builder.getOrCreate()
    spark.sparkContext.setCheckpointDir(f"{output}.checkpoints")
    is_csv = source.endswith(".csv")
    pairs = spark.read.csv(source, header=True) if is_csv else spark.read.parquet(source)
    result = (
        pairs.distinct() if kind == "floor" else components(pairs, algorithm, flag == "--one-table")
    )
    result.write.parquet(output, mode="overwrite")
    spark.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
