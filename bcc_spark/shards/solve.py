"""A sharded graph from start to end: pivot, refine, certify, name, score."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.kernel import solve as kernel
from bcc_spark.kernel.arrays import best_by, encode, find, sum_by, translate
from bcc_spark.kernel.graph import from_keys
from bcc_spark.kernel.jit import NONE, ONE_CORE
from bcc_spark.kernel.scoring import census, cluster_ids, tally
from bcc_spark.options import Options
from bcc_spark.progress import Progress
from bcc_spark.shards.certify import certify
from bcc_spark.shards.engine import Run, Stored
from bcc_spark.shards.lasting_ids import CHANGED, RENAMES, inherit
from bcc_spark.shards.mail import Box, Kind
from bcc_spark.shards.pivot import pivot
from bcc_spark.shards.records import (
    BEFORE,
    LABELS,
    LEFT,
    MEMBERS,
    NODES,
    PAIRS,
    RIGHT,
    TOLD,
    Clustering,
    Sharded,
    place,
    place_all,
    succeed,
    tell,
)
from bcc_spark.shards.refine import refine
from bcc_spark.shards.sweeps import Moves, half_sweep

SHARES = Kind("shares", "cluster edges cut_edges candidate candidate_edges")
CLUSTERS = Kind("clusters", "cluster_id left_size right_size edges cut_edges representative")

_MOST_SHARD_EDGES = 2_000_000
_MOST_SMALL_SHARDS = 256


def shard_edges(rows: int, batch: int) -> int:
    """About a batch, but neither too large for a task nor so small that overhead is all."""
    return min(max(batch, -(-rows // _MOST_SMALL_SHARDS)), _MOST_SHARD_EDGES)


class Solved(NamedTuple):
    clustering: Clustering  #: Its labels are the cluster ids.
    clusters: Stored
    changes: list[Stored]
    counts: Counter[str]


def _one_batch(miss: int, options: Options, loyal: bool, box: Box) -> None:
    graph = from_keys(box.read(PAIRS[LEFT]).T, miss, *(box.read(kind)[0] for kind in NODES))
    before = box.read(BEFORE) if loyal else None
    label, counts = kernel.solve(graph, options.effort, options.certify, before, ONE_CORE)
    place_all(box, graph, graph.keys[label])
    box.count(**counts)


def _name(box: Box) -> None:
    lefts, rights = (box.read(kind) for kind in MEMBERS)
    (nodes, label), count = np.hstack([lefts, rights]), lefts.shape[1]
    names, code = encode(label)
    ids = cluster_ids(nodes, count, code, len(names))
    place(box, LEFT, nodes[:count], ids[:count])
    place(box, RIGHT, nodes[count:], ids[count:])


def _rename(box: Box) -> None:
    for side in (LEFT, RIGHT):
        node, label = box.read(MEMBERS[side])
        place(box, side, node, translate(box.read(RENAMES), label))


def _share(box: Box) -> None:
    nodes, labels = box.read(LABELS[LEFT])
    left, _, weight, theirs, _ = box.read(TOLD)
    clusters, code = encode(np.append(labels, theirs))
    home, left = code[: len(nodes)], find(nodes, left)
    counted = tally(home[left], code[len(nodes) :], weight, len(clusters))
    degree = np.bincount(left[counted.inside], minlength=len(nodes))
    best = best_by(home, len(clusters), -degree, nodes)
    candidates = np.append(nodes, NONE)[best], np.append(degree, -1)[best]
    box.send(clusters, SHARES, clusters, counted.edges, counted.cut, *candidates)
    box.count(**counted.totals)


def _total(box: Box) -> None:
    lefts, rights = (box.read(kind)[1] for kind in MEMBERS)
    ids, code = encode(np.append(lefts, rights))
    sizes = [np.bincount(side, minlength=len(ids)) for side in np.split(code, [len(lefts)])]
    cluster, edges, cut, candidate, degree = box.read(SHARES)
    at = find(ids, cluster)
    best = np.append(candidate, NONE)[best_by(at, len(ids), -degree, candidate)]
    box.keep(CLUSTERS, ids, *sizes, sum_by(at, edges, len(ids)), sum_by(at, cut, len(ids)), best)
    box.count(**census(*sizes))


def _cluster(
    graph: Sharded, options: Options, loyal: bool, progress: Progress
) -> tuple[Clustering, dict[str, int]]:
    counts = {"bound": 0, "unproved": 0} if options.certify else {}
    if graph.saved.counts["pairs"] <= options.batch_edges:
        with progress.phase("solve"):
            inputs = graph.saved(PAIRS[LEFT], *NODES, BEFORE)
            plan = Run(partial(_one_batch, graph.miss, options, loyal), inputs, merged=True)
            saved = graph.engine.save("one batch", plan)
        return Clustering(saved, saved), {**counts, **saved.counts}
    with progress.phase("pivot"):
        now, counts["rounds"] = pivot(graph, options.batch_edges, options.plan, progress)
    if options.effort != "pivot":
        with progress.phase("refine"):
            now, counts["pivot_loss"] = refine(graph, now, options.effort, loyal, progress)
    if options.certify:
        with progress.phase("certify"):
            if options.effort == "pivot":
                probe = half_sweep(graph, now, LEFT, Moves(), 0)
                value = probe.counts["value_before"]
                counts["pivot_loss"] = graph.saved.counts["edge_weight"] - value
                graph.engine.drop(probe)
            now, bounds = certify(graph, now, options.effort != "pivot", progress)
            counts |= bounds
    return now, counts


def solve(graph: Sharded, options: Options, has_previous: bool, progress: Progress) -> Solved:
    engine = graph.engine
    now, found = _cluster(graph, options, has_previous, progress)
    counts, changes = Counter(found), []
    with progress.phase("score"):
        now = succeed(engine, now, "cluster ids", Run(_name, *now.members()))
        if has_previous:
            renamed, compared, moves = inherit(engine, *now.labels(), graph.saved(BEFORE))
            now = succeed(engine, now, "renaming", Run(_rename, renamed(RENAMES), *now.members()))
            changes = [renamed(CHANGED), compared(CHANGED)]
            counts.update(moves)
        told = tell(graph, RIGHT, now.labels()[RIGHT])
        shares = engine.save("score pairs", Run(_share, told, now.labels()[LEFT]))
        clusters = engine.save("score clusters", Run(_total, shares(SHARES), *now.members()))
        engine.drop(shares)
    counts.update({**shares.counts, **clusters.counts})
    return Solved(now, clusters(CLUSTERS), changes, counts)
