"""The nodes of a graph and their keys, in Spark SQL."""

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from bcc_spark.inputs.collisions import MOST_COLLISIONS, Rehashing
from bcc_spark.inputs.columns import SIDES
from bcc_spark.kernel.jit import NONE
from bcc_spark.spark.sql import as_bytes, natural_key, union


class Keys:
    def __init__(self, nodes: Sequence[DataFrame], seed: int) -> None:
        """``nodes`` has, for each side, the distinct ids in a column ``id``."""
        self._nodes, self._seed = nodes, seed
        self._changed: dict[tuple[int, bytes], int] = {}

    def attach(self, frame: DataFrame, name: str, side: int, key: str = "key") -> DataFrame:
        """Add the key of the ids in column ``name``."""
        natural = natural_key(frame, name, SIDES[side], self._seed)
        rows = [(text, new) for (owner, text), new in self._changed.items() if owner == side]
        if not rows:
            return frame.withColumn(key, natural)
        changed = frame.sparkSession.createDataFrame(rows, "_text binary, _key long")
        joined = frame.join(F.broadcast(changed), as_bytes(frame, name) == F.col("_text"), "left")
        return joined.withColumn(key, F.coalesce("_key", natural)).drop("_text", "_key")

    def nodes(self, side: int) -> DataFrame:
        """Columns ``id`` and ``key``."""
        return self.attach(self._nodes[side], "id", side)

    def separate(self) -> None:
        """Change keys until no two nodes share one."""
        rehashing = Rehashing(self._seed)
        while True:
            nodes = union(
                frame.select("key", F.lit(side).alias("side"), as_bytes(frame, "id").alias("id"))
                for side, frame in enumerate(map(self.nodes, (0, 1)))
            )
            shared = (
                nodes.groupBy("key").count().where((F.col("count") > 1) | (F.col("key") == NONE))
            )
            clashes = nodes.join(shared, on="key", how="left_semi").take(MOST_COLLISIONS + 1)
            if not clashes:
                return
            self._changed |= rehashing.settle((key, side, bytes(id)) for key, side, id in clashes)
