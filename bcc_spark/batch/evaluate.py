"""The cost of any clustering, without Spark."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.inputs.columns import CLUSTER_ID, SIDES
from bcc_spark.inputs.nodes import as_bytes, number
from bcc_spark.kernel.graph import distinct_pairs
from bcc_spark.kernel.jit import Array
from bcc_spark.kernel.scoring import census, tally
from bcc_spark.kernel.weights import Weights


def _tally(
    pairs: pa.Table, clustering: Sequence[pa.Table], labels: list[Array], count: int, weight: Array
) -> dict[str, int]:
    codes, clusters, unlisted = [], [], 0
    for side, name in enumerate(SIDES):
        nodes = number(pairs[name], None, 0, side)
        at = pc.index_in(as_bytes(nodes.ids), value_set=as_bytes(clustering[side]["id"]))
        # Nodes that the clustering does not list go to a cluster that has only their side.
        clusters.append(np.append(labels[side], count + side)[at.fill_null(-1).to_numpy()])
        codes.append(nodes.codes)
        unlisted += at.null_count
    left, right, weight = distinct_pairs(codes[0], codes[1], np.broadcast_to(weight, len(pairs)))
    totals = tally(clusters[0][left], clusters[1][right], weight, count + 2).totals
    return totals | {"unlisted": unlisted}


def count(
    pairs: pa.Table, clustering: Sequence[pa.Table], truth: pa.Table | None, weights: Weights
) -> dict[str, int]:
    """The counts that ``summary.evaluation`` takes."""
    names = pa.concat_arrays([side[CLUSTER_ID].combine_chunks() for side in clustering])
    encoded = names.dictionary_encode()
    total = len(encoded.dictionary)
    labels = np.split(encoded.indices.to_numpy(), [len(clustering[0])])
    counts = census(*(np.bincount(side, minlength=total) for side in labels))
    scores = pairs["score"].to_numpy() if "score" in pairs.column_names else np.ones(1)
    counts |= _tally(pairs, clustering, labels, total, weights.of(scores))
    if truth is not None:
        matches = _tally(truth, clustering, labels, total, np.ones(1, np.int64))
        counts |= {"matches": matches["edges"], "found": matches["listed_inside"]}
    return counts
