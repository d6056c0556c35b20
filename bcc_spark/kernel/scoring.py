"""Scoring a clustering from counts per cluster. Counts over parts of the pairs add up."""

from typing import NamedTuple

import numpy as np

from bcc_spark.kernel.arrays import min_by
from bcc_spark.kernel.jit import NONE, Array


class Tally(NamedTuple):
    edges: Array  #: For each cluster, the edges inside it.
    cut: Array  #: For each cluster, the edges with one end in it.
    inside: Array  #: For each pair, whether it is an edge inside a cluster.
    totals: dict[str, int]


def tally(left: Array, right: Array, weight: Array, count: int) -> Tally:
    """Count listed pairs, given the numbers of the clusters at their two ends."""
    together, is_edge = left == right, weight > 0
    inside, cut = together & is_edge, is_edge & ~together
    totals = {
        "edges": int(is_edge.sum()),
        "cut_edges": int(cut.sum()),
        "listed_inside": int(together.sum()),
        "wrong_weight": int(np.abs(weight[together != is_edge]).sum()),
    }
    cut_ends = np.bincount(np.concatenate([left[cut], right[cut]]), minlength=count)
    return Tally(np.bincount(left[inside], minlength=count), cut_ends, inside, totals)


def census(lefts: Array, rights: Array) -> dict[str, int]:
    """Totals over clusters with these sizes."""
    return {
        "left_nodes": int(lefts.sum()),
        "right_nodes": int(rights.sum()),
        "clusters": len(lefts),
        "most_members": int((lefts + rights).max(initial=0)),
        "area": int((lefts * rights).sum()),
    }


def cluster_ids(keys: Array, left_count: int, cluster: Array, count: int) -> Array:
    """Each node's ``cluster_id``. Clusters with nodes of one side only fall apart."""
    least = min_by(cluster[:left_count], keys[:left_count], count)
    least[np.bincount(cluster[left_count:], minlength=count) == 0] = NONE
    return np.where(least[cluster] == NONE, keys, least[cluster])
