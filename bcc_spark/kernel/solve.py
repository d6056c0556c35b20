"""One batch from start to end: pivot, refine, certify."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from bcc_spark.kernel.arrays import find
from bcc_spark.kernel.graph import Graph, labelling
from bcc_spark.kernel.jit import NONE, Array, Cores
from bcc_spark.kernel.pivot import pivot
from bcc_spark.kernel.refine import refine


def _held(graph: Graph, nodes: Array, clusters: Array) -> Array:
    """The earlier clustering as a labelling, with new nodes alone."""
    place = find(graph.keys, nodes[nodes != NONE])
    held = np.arange(graph.size, dtype=np.int32)
    held[place] = place[labelling(clusters[nodes != NONE])]
    return held


def solve(
    graph: Graph,
    effort: str,
    certified: bool,
    before: Array | None,
    cores: Cores,
    phase: Callable[[str], AbstractContextManager[object]] = nullcontext,
) -> tuple[Array, dict[str, int]]:
    """The labelling, and counts for the summary.

    ``before`` has two rows: the keys of an earlier result's nodes (NONE if gone), and its clusters.
    """
    with phase("pivot"):
        label = pivot(graph)
        counts = {"rounds": int((graph.weight > 0).any()), "pivot_loss": graph.loss(label)}
    if effort != "pivot":
        with phase("refine"):
            held = None if before is None else _held(graph, *before)
            label = refine(graph, label, effort, cores, held)
    if certified:
        from bcc_spark.kernel.certify import certify  # Only this phase loads HiGHS.

        with phase("certify"):
            label, bound, proved = certify(graph, label, effort != "pivot", cores)
            counts |= {"bound": bound, "unproved": int((~proved).sum())}
    return label, counts
