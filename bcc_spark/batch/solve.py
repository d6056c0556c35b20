"""The one-batch path: key, solve, score, and build the result's tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.inputs.columns import CLUSTER_ID
from bcc_spark.inputs.nodes import Nodes, keys_of, number, separate
from bcc_spark.kernel import solve as kernel
from bcc_spark.kernel.arrays import best_by, encode, translate
from bcc_spark.kernel.graph import Graph, from_codes
from bcc_spark.kernel.jit import NONE, Array, Cores
from bcc_spark.kernel.scoring import census, cluster_ids, tally
from bcc_spark.kernel.weights import Weights
from bcc_spark.options import Options
from bcc_spark.progress import Progress
from bcc_spark.shards.engine import MemoryEngine
from bcc_spark.shards.lasting_ids import CHANGED, RENAMES, inherit
from bcc_spark.shards.mail import Box
from bcc_spark.shards.records import BEFORE, LABELS, LEFT
from bcc_spark.summary import CHANGES


@dataclass
class Batch:
    """Validated input."""

    pairs: pa.Table  #: Columns ``left``, ``right`` and, optionally, ``score``.
    more: Sequence[pa.ChunkedArray | None]  #: For each side, ids that need no pair.
    previous: Sequence[pa.Table] | None  #: For each side, columns ``id`` and ``cluster_id``.


class Solved(NamedTuple):
    tables: dict[str, pa.Table]  #: The id column of ``left`` and ``right`` is called ``id``.
    counts: dict[str, int]
    roll: list[tuple[int, int]]  #: For each side, the number of ids and their checksum.


def _graph(
    batch: Batch, weights: Weights, seed: int, cores: Cores
) -> tuple[Graph, list[Nodes], Array]:
    pairs = batch.pairs
    sides = cores.map(lambda side: number(pairs.column(side), batch.more[side], seed, side), (0, 1))
    separate(sides, seed)
    scores = pairs["score"].to_numpy() if "score" in pairs.column_names else np.ones(1)
    weight = np.broadcast_to(weights.of(scores), len(pairs))
    left, right = sides
    graph, position = from_codes(
        left.keys, right.keys, left.codes, right.codes, weight, weights.miss
    )
    return graph, sides, position


def _inherit(graph: Graph, ids: Array, before: Array) -> tuple[Array, pa.Table, dict[str, int]]:
    def send(box: Box) -> None:
        box.keep(LABELS[LEFT], graph.keys, ids)
        box.keep(BEFORE, *before)

    engine = MemoryEngine()
    *outputs, counts = inherit(engine, engine.put(send)(LABELS[LEFT], BEFORE))
    rows = np.hstack([engine.fetch(saved(CHANGED), CHANGED) for saved in outputs])
    changes = dict(zip(CHANGED.fields.split(), rows))
    changes["change"] = pa.array(CHANGES).take(changes["change"])
    changes["related_id"] = pa.array(changes["related_id"], mask=changes["related_id"] == NONE)
    return translate(engine.fetch(outputs[0](RENAMES), RENAMES), ids), pa.table(changes), counts


def _clusters(graph: Graph, ids: Array, left_ids: pa.Array) -> tuple[pa.Table, dict[str, int]]:
    distinct, code = encode(ids)
    count, (home, away) = len(distinct), np.split(code, [graph.left_count])
    lefts, rights = np.bincount(home, minlength=count), np.bincount(away, minlength=count)
    counted = tally(code[graph.left], code[graph.right], graph.weight, count)
    degree = np.bincount(graph.left[counted.inside], minlength=graph.left_count)
    best = best_by(home, count, -degree, graph.keys[: graph.left_count])
    area = lefts * rights
    table = {
        CLUSTER_ID: distinct,
        "left_size": lefts,
        "right_size": rights,
        "edges": counted.edges,
        "density": pa.array(counted.edges / area.clip(1), mask=area == 0),
        "cut_edges": counted.cut,
        "representative": left_ids.take(pa.array(best, mask=best < 0)),
    }
    return pa.table(table), counted.totals | census(lefts, rights)


def solve(batch: Batch, weights: Weights, options: Options, progress: Progress) -> Solved:
    cores, before = Cores(), None
    with progress.phase("key"):
        graph, sides, position = _graph(batch, weights, options.seed, cores)
        if batch.previous is not None:
            before = np.hstack(
                [
                    [keys_of(nodes, table["id"]), table[CLUSTER_ID].to_numpy()]
                    for nodes, table in zip(sides, batch.previous)
                ]
            )
    label, counts = kernel.solve(
        graph, options.effort, options.certify, before, cores, progress.phase
    )
    with progress.phase("score"):
        split, tables = graph.left_count, {}
        ids = cluster_ids(graph.keys, split, label, graph.size)
        if before is not None:
            ids, tables["changes"], moves = _inherit(graph, ids, before)
            counts |= moves
        for name, nodes, part in zip(("left", "right"), sides, (slice(split), slice(split, None))):
            tables[name] = pa.table({"id": nodes.ids.take(position[part]), CLUSTER_ID: ids[part]})
        tables["clusters"], totals = _clusters(graph, ids, tables["left"]["id"])
    return Solved(tables, counts | totals, [(len(side.ids), side.checksum) for side in sides])
