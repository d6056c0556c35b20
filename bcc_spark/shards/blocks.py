"""Block passes: the kernel's search on unions of clusters, where every saving is a real one.

Each cluster follows the neighbour it is most heavily linked to. The trees that this makes are cut
to size and hashed into blocks, so that clusters which might merge or trade nodes meet in one task.
"""

from functools import partial

import numpy as np

from bcc_spark.kernel.arrays import best_by, encode, find, lookup, sum_by, sum_pairs, translate
from bcc_spark.kernel.graph import Graph, from_keys, labelling
from bcc_spark.kernel.jit import NONE, ONE_CORE, Array
from bcc_spark.kernel.refine import refine
from bcc_spark.shards.engine import Run
from bcc_spark.shards.mail import Box, Kind, sided
from bcc_spark.shards.records import (
    LABELS,
    LEFT,
    MEMBERS,
    RIGHT,
    TAGS,
    TOLD,
    Clustering,
    Sharded,
    fresh,
    place,
    place_all,
    succeed,
    tell,
)

LINKS = Kind("links", "cluster other weight")
#: A cluster's volume is the number of pairs of its left nodes.
VOLUMES = Kind("volumes", "cluster volume")
FOLLOWERS = Kind("followers", "cluster leader volume")
ROOTS = Kind("roots", "cluster root")
TREES = Kind("trees", "cluster root volume")
BLOCKS = Kind("blocks", "cluster block")
BLOCK_PAIRS = Kind("block_pairs", "left right weight")
BLOCK_NODES = sided("block_nodes", "node label")


def block_of(names: Array, salt: int, graph_pairs: int, block_edges: int) -> Array:
    block: Array = fresh(names, salt) % -(-max(1, graph_pairs) // block_edges)
    return block


def _link(box: Box) -> None:
    left, _, weight, theirs, _ = box.read(TOLD)
    ours = translate(box.read(LABELS[LEFT]), left)
    clusters, code = encode(ours)
    box.send(clusters, VOLUMES, clusters, np.bincount(code))
    cut = (ours != theirs) & (weight > 0)
    first, second, total = sum_pairs(ours[cut], theirs[cut], weight[cut])
    box.send(first, LINKS, first, second, total)
    box.send(second, LINKS, second, first, total)


def _follow(salt: int, box: Box) -> None:
    cluster, other, weight = sum_pairs(*box.read(LINKS))
    measured, volume = box.read(VOLUMES)
    clusters, code = encode(np.append(cluster, measured))
    # Both ends of a link see the same noise, so following leads to a pair that follow each other.
    draw = fresh(cluster + other, salt)
    appeal = weight + (weight * (draw & 0xFFFF).astype(float) / 0x10000).astype(np.int64)
    best = best_by(code[: len(cluster)], len(clusters), -appeal, draw, other)
    leader = np.where(best < 0, clusters, np.append(other, 0)[best])
    volume = sum_by(code[len(cluster) :], volume, len(clusters))
    box.keep(ROOTS, clusters, leader)
    box.send(leader, FOLLOWERS, clusters, leader, volume)


def _hop(last: bool, box: Box) -> None:
    """Each cluster learns its leader's root. A mutual pair's root is the smaller of the two."""
    cluster, leader, volume = box.read(FOLLOWERS)
    known, roots = box.read(ROOTS)
    at = find(known, leader)
    mutual = roots[at] == cluster
    roots[at[mutual]] = np.minimum(cluster, leader)[mutual]
    if last:
        box.send(roots[at], TREES, cluster, roots[at], volume)
    else:
        box.send(cluster, ROOTS, cluster, roots[at])
        box.keep(FOLLOWERS, cluster, leader, volume)


def _chop(pairs: int, room: int, salt: int, box: Box) -> None:
    trees = box.read(TREES)
    trees = trees[:, trees[2] <= room]  # Larger clusters are left to the sweeps.
    cluster, root, volume = trees[:, np.lexsort([trees[0], -trees[2], trees[1]])]
    filled = volume.cumsum() - volume
    piece = (filled - filled[np.searchsorted(root, root)]) // room
    box.send(cluster, BLOCKS, cluster, block_of(root + piece, salt, pairs, room))


def _assign(box: Box) -> None:
    for side in (LEFT, RIGHT):
        node, label = box.read(MEMBERS[side])
        box.send(node, TAGS[side], node, label, translate(box.read(BLOCKS), label, NONE))


def _route(box: Box) -> None:
    for side in (RIGHT, LEFT):
        node, label, block = box.read(TAGS[side])
        taken = block != NONE
        box.send_to(block[taken], BLOCK_NODES[side], node[taken], label[taken])
        box.keep(LABELS[side], node[~taken], label[~taken])
    left, right, weight, _, theirs = box.read(TOLD)
    inside = (lookup(node, block, left) == theirs) & (theirs != NONE)
    box.send_to(theirs[inside], BLOCK_PAIRS, left[inside], right[inside], weight[inside])


def read_block(box: Box, miss: int) -> tuple[Graph, Array]:
    """The graph of a block, and its labelling."""
    lefts, rights = (box.read(kind) for kind in BLOCK_NODES)
    graph = from_keys(box.read(BLOCK_PAIRS).T, miss, lefts[0], rights[0])
    return graph, labelling(translate(np.hstack([lefts, rights]), graph.keys))


def _search(miss: int, effort: str, loyal: bool, pairs: int, salt: int, box: Box) -> None:
    for side in (LEFT, RIGHT):
        place(box, side, *box.read(LABELS[side]))
    graph, start = read_block(box, miss)
    label = refine(graph, start, effort, ONE_CORE, start if loyal else None, salt, pairs)
    place_all(box, graph, fresh(graph.keys[label], salt))
    box.count(saving=graph.loss(start) - graph.loss(label))


def group(graph: Sharded, now: Clustering, salt: int) -> Run:
    """BLOCKS, at the homes of the labels, for the clusters that fit one."""
    plan = Run(_link, tell(graph, RIGHT, now.labels()[RIGHT]), now.labels()[LEFT])
    plan = Run(partial(_hop, True), Run(partial(_hop, False), Run(partial(_follow, salt), plan)))
    return Run(partial(_chop, graph.saved.counts["pairs"], graph.block_edges, salt), plan)


def block_pass(graph: Sharded, now: Clustering, effort: str, loyal: bool, salt: int) -> Clustering:
    """The counts give the ``saving``. If ``loyal``, clusters change only for a real gain."""
    engine, pairs = graph.engine, graph.saved.counts["pairs"]
    tags = engine.save("refine blocks", Run(_assign, group(graph, now, salt), *now.members()))
    routed = Run(_route, tell(graph, RIGHT, tags(TAGS[RIGHT]), signed=True), tags(*TAGS))
    search = partial(_search, graph.miss, effort, loyal, pairs, salt)
    now = succeed(engine, now, "refine search", Run(search, routed))
    engine.drop(tags)
    return now
