"""A run on Spark, from validated input to stored tables.

Input that fits one batch is solved on the driver's cores. Larger input is sharded.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bcc_spark import __version__
from bcc_spark.batch import solve as local
from bcc_spark.inputs.columns import CLUSTER_ID, SIDES
from bcc_spark.kernel.jit import NONE
from bcc_spark.options import Options
from bcc_spark.progress import Progress
from bcc_spark.shards import posting
from bcc_spark.shards import solve as sharded
from bcc_spark.shards.lasting_ids import CHANGED
from bcc_spark.shards.records import LABELS, LEFT, RIGHT, Sharded, index
from bcc_spark.spark.checkpoint import Checkpoint, digest
from bcc_spark.spark.engine import SparkEngine
from bcc_spark.spark.intake import Checked, Intake, convert
from bcc_spark.spark.keys import Keys
from bcc_spark.spark.sql import as_bytes, roll_call, union
from bcc_spark.spark.store import FolderStore, Staged, Store, stage
from bcc_spark.summary import CHANGES, Summary, summarise

#: Ids may average this many bytes a row before a batch is too large for the driver.
_ID_BYTES_PER_ROW = 100
_CLUSTER_COUNTS = (CLUSTER_ID, "left_size", "right_size", "edges")


@dataclass(frozen=True)
class Inputs:
    pairs: Checked
    nodes: Sequence[Checked | None]  #: For each side, ids that need no pair.
    previous: Sequence[Checked] | None  #: For each side, from ``read_clusters``.

    def all(self) -> list[Checked | None]:
        return [self.pairs, *self.nodes, *(self.previous or ())]


class Outcome(NamedTuple):
    tables: dict[str, Staged]
    summary: Summary
    roll: list[tuple[int, int]]  #: For each side of the input, its number of ids and checksum.

    def largest(self, count: int) -> list[dict[str, Any]]:
        size = F.col("left_size") + F.col("right_size")
        rows = self.tables["clusters"].frame.orderBy(size.desc(), CLUSTER_ID).take(count)
        return [row.asDict() for row in rows]


Tables = tuple[dict[str, Staged], Mapping[str, int], list[tuple[int, int]]]


def _fits(inputs: Inputs, batch: int) -> bool:
    listed = inputs.pairs.count + sum(nodes.count for nodes in inputs.nodes if nodes)
    earlier = sum(side.count for side in inputs.previous or ())
    id_bytes = sum(each.id_bytes for each in inputs.all() if each)
    return listed <= batch and earlier <= 2 * batch and id_bytes <= _ID_BYTES_PER_ROW * batch


def _schemas(pairs: Checked) -> dict[str, T.StructType]:
    def schema(fields: Mapping[str, T.DataType]) -> T.StructType:
        return T.StructType([T.StructField(name, kind) for name, kind in fields.items()])

    long, kinds = T.LongType(), {side: pairs.frame.schema[side].dataType for side in SIDES}
    rest = {"density": T.DoubleType(), "cut_edges": long, "representative": kinds["left"]}
    return {
        **{side: schema({pairs.names[side]: kinds[side], CLUSTER_ID: long}) for side in SIDES},
        "clusters": schema({**dict.fromkeys(_CLUSTER_COUNTS, long), **rest}),
        "changes": schema(
            {**dict.fromkeys(CHANGED.fields.split(), long), "change": T.StringType()}
        ),
    }


def _on_driver(
    store: FolderStore,
    inputs: Inputs,
    more: list[Staged | None],
    options: Options,
    progress: Progress,
) -> Tables:
    with progress.phase("read"):
        batch = local.Batch(
            store.load(inputs.pairs.staged.name, list(inputs.pairs.names)),
            [nodes and store.load(nodes.name, ["id"])["id"] for nodes in more],
            inputs.previous
            and [store.load(side.staged.name, list(side.names)) for side in inputs.previous],
        )
    tables, counts, roll = local.solve(batch, inputs.pairs.weights(options), options, progress)
    with progress.phase("write"):
        schemas = _schemas(inputs.pairs)
        stored = {name: store.put(name, table, schemas[name]) for name, table in tables.items()}
    return stored, counts, roll


def _posts(engine: SparkEngine, inputs: Inputs, keys: Keys, options: Options) -> list[DataFrame]:
    pairs = keys.attach(keys.attach(inputs.pairs.frame, "left", LEFT, "a"), "right", RIGHT, "b")
    send_pairs = partial(posting.pairs, inputs.pairs.weights(options))
    nodes = union(keys.nodes(side).select("key", F.lit(side).alias("side")) for side in (0, 1))
    posts = [engine.post(pairs.select("a", "b", *pairs.columns[2:-2]), send_pairs)]
    posts.append(engine.post(nodes, posting.nodes))
    for side, earlier in enumerate(inputs.previous or ()):
        now = keys.nodes(side)
        now = now.select(as_bytes(now, "id").alias("id"), "key")
        before = earlier.frame.join(now, on="id", how="left")
        rows = before.select(F.coalesce("key", F.lit(NONE)), CLUSTER_ID)
        posts.append(engine.post(rows, posting.before))
    return posts


def _frames(engine: SparkEngine, keys: Keys, solved: sharded.Solved) -> dict[str, DataFrame]:
    frames = {}
    for side, stored in enumerate(solved.clustering.labels()):
        labels = engine.rows([stored], LABELS[side]).withColumnRenamed("node", "key")
        frames[SIDES[side]] = keys.nodes(side).join(labels, on="key", how="inner").drop("key")
    clusters = engine.rows([solved.clusters], sharded.CLUSTERS)
    # Clusters without a left node look for a key of their own, so that no one key is skewed.
    key = F.when(F.col("left_size") > 0, F.col("representative")).otherwise(F.col(CLUSTER_ID))
    named = clusters.withColumn("key", key).join(keys.nodes(LEFT), on="key", how="left")
    area = F.col("left_size") * F.col("right_size")
    density, id = (
        F.when(area > 0, F.col("edges") / area),
        F.when(F.col("left_size") > 0, F.col("id")),
    )
    frames["clusters"] = named.select(*_CLUSTER_COUNTS, density, "cut_edges", id)
    if solved.changes:
        change = F.array(*map(F.lit, CHANGES))[F.col("change").cast("int")]
        related = F.when(F.col("related_id") != NONE, F.col("related_id"))
        changes = engine.rows(solved.changes, CHANGED)
        frames["changes"] = changes.withColumns({"change": change, "related_id": related})
    return frames


def _in_shards(
    store: Store,
    inputs: Inputs,
    more: list[Staged | None],
    options: Options,
    journal: Checkpoint | None,
    progress: Progress,
) -> Tables:
    pairs = inputs.pairs
    rows = max(1, pairs.count + sum(each.count for each in inputs.all()[1:] if each) // 2)
    size = sharded.shard_edges(rows, options.batch_edges)
    engine = SparkEngine(store, -(-rows // size), rows, journal, progress)
    with progress.phase("key"):
        nodes = []
        for side, extra in zip(SIDES, more):
            ids = pairs.frame.select(F.col(side).alias("id"))
            ids = ids.unionByName(extra.frame.select("id")) if extra else ids
            nodes.append(stage(store, "nodes", ids.distinct()))
        keys = Keys([each.frame for each in nodes], options.seed)

        def indexed() -> DataFrame:
            return engine.apply(index, _posts(engine, inputs, keys, options))

        saved = engine.save_frame("key pairs", indexed)
        if saved.counts["clashes"]:
            engine.drop(saved)
            keys.separate()
            saved = engine.save_frame("key pairs", indexed)

    graph = Sharded(engine, saved, pairs.weights(options).miss, size)
    solved = sharded.solve(graph, options, inputs.previous is not None, progress)
    with progress.phase("write"):
        schemas = _schemas(pairs)
        tables = {
            name: stage(store, name, frame.toDF(*schemas[name].names))
            for name, frame in _frames(engine, keys, solved).items()
        }
        calls = [
            roll_call(each.frame, "id", side, options.seed) for side, each in zip(SIDES, nodes)
        ]
        roll = [(row.ids, row.sum) for row in sorted(union(calls).collect())] if journal else []
        engine.release()
        for each in nodes:
            store.drop(each.name)
    return tables, solved.counts, roll


def run(
    intake: Intake, inputs: Inputs, progress: Progress, journal: Checkpoint | None = None
) -> Outcome:
    store, options, pairs = intake.store, intake.options, inputs.pairs
    more = [
        convert(store, nodes, pairs, side, f"{side}_nodes") if nodes else None
        for side, nodes in zip(SIDES, inputs.nodes)
    ]
    if journal:
        contents = [each and each.fingerprint for each in inputs.all()]
        journal.begin(digest([__version__, asdict(options), contents]))
    if isinstance(store, FolderStore) and _fits(inputs, options.batch_edges):
        tables, counts, roll = _on_driver(store, inputs, more, options, progress)
    else:
        tables, counts, roll = _in_shards(store, inputs, more, options, journal, progress)
    if (bad_rows := intake.bad_rows()) is not None:
        tables["bad_rows"] = stage(store, "bad rows", bad_rows)
    facts = {"bad_rows": intake.skipped_count, "warnings": intake.warnings}
    summary = summarise(
        counts, pairs.weights(options), pairs.columns, options, seconds=progress.seconds, **facts
    )
    return Outcome(tables, summary, roll)
