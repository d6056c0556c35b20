"""How many matches the matcher may have failed to list at all, so that no audit can draw them.

Where its matches score far above its other pairs, it has listed nearly all. Where some score no
better than those, more lie just beyond the lists, among the records that found no match.
"""

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import gather
from bcc_spark.core.hashing import random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.judge.clustered import Clustered
from bcc_spark.problem.columns import GIVEN_SCORE
from bcc_spark.problem.verdicts import pair_hashes
from bcc_spark.solve.tables import cluster_masses, cluster_pairs

_SAMPLED_PAIRS = 200_000
#: If this share of the matches scores below the median of the other pairs, any record that stayed
#: alone may have a match that was not listed.
_WEAK_SHARE = 0.02
#: Of another tool's pairs nothing is known. Its blocking may have lost so many for each one found.
_LOST_TO_BLOCKING = 0.2


def _lone_nodes(clusters: pa.Table) -> Array:
    """Count the nodes on each side that have no match. In one table, half of them stand on each."""
    if "size" in clusters.column_names:
        return np.full(2, (clusters["size"].to_numpy() == 1).sum() / 2)
    masses = cluster_masses(clusters)
    return np.asarray(masses[(masses == 0).any(axis=1)].sum(axis=0))


def most_unlisted(result: Clustered) -> int:
    """Return the most matches that may lie between clusters which no listed pair joins."""
    pairs, options = result.problem.pairs, result.problem.options
    if not options.is_matching:
        inside = sum(result.clusters.scan(lambda rows: int(cluster_pairs(rows).sum())))
        return int(_LOST_TO_BLOCKING * inside)
    share = _SAMPLED_PAIRS / max(1, pairs.count)
    sample = gather(
        pairs.table,
        lambda rows: rows.filter(random_fractions(pair_hashes(rows, options.one_table), 0) < share),
    )
    cosine = sample[GIVEN_SCORE].to_numpy()
    is_match = sample["score"].to_numpy() > 0.5
    if is_match.all() or not is_match.any():
        return 0
    weak = (cosine[is_match] < np.median(cosine[~is_match])).mean()
    lone = np.sum(result.clusters.scan(_lone_nodes), axis=0).min()
    return int(lone * min(1, weak / _WEAK_SHARE))
