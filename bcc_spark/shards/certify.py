"""A lower bound above one batch.

Every right node goes, with all its pairs, to one block. Blocks then share no pair, listed or not,
so their bounds add up. A small component goes to one block whole and can be solved there. The
rest goes in groups of linked clusters, which keeps the bad squares around each error together.
"""

from functools import partial

import numpy as np

from bcc_spark.kernel.arrays import encode, find, min_by, sum_by, translate
from bcc_spark.kernel.jit import NONE, ONE_CORE
from bcc_spark.progress import Progress
from bcc_spark.shards.blocks import BLOCK_NODES, BLOCK_PAIRS, BLOCKS, block_of, group, read_block
from bcc_spark.shards.engine import Run
from bcc_spark.shards.mail import Box, Kind
from bcc_spark.shards.records import (
    LABELS,
    LEFT,
    PAIRS,
    RIGHT,
    TAGS,
    TOLD,
    Clustering,
    Sharded,
    fresh,
    place,
    relabel,
    succeed,
    tell,
)

#: A node's *part* is the smallest label that has reached it. It travels as the tag.
LEAKS = Kind("leaks", "part")
BY_PART = Kind("by_part", "node label part pairs")
BY_CLUSTER = Kind("by_cluster", "node label")
DIVIDED = Kind("divided", "node")
VERDICTS = Kind("verdicts", "node label proved")

#: Components that labels do not cross in this many sweeps are bounded but not solved.
_SWEEPS = 5
_SALT = -1


def _begin(box: Box) -> None:
    for side in (LEFT, RIGHT):
        node, label = box.read(LABELS[side])
        box.keep(TAGS[side], node, label, label)


def _spread(side: int, box: Box) -> None:
    nodes, label, part = box.read(TAGS[side])
    told = box.read(TOLD)
    node, _, _, _, heard = told[:, told[2] > 0]
    at = find(nodes, node)
    least = np.minimum(part, min_by(at, heard, len(nodes)))
    box.keep(TAGS[side], nodes, label, least)
    box.count(changed=(least != part).sum())
    differs = heard != least[at]
    leaks = np.unique(np.append(heard[differs], least[at[differs]]))
    box.send(leaks, LEAKS, leaks)


def _weigh(box: Box) -> None:
    node, label, part = box.read(TAGS[RIGHT])
    pairs = np.bincount(find(node, box.read(PAIRS[RIGHT])[0]), minlength=len(node))
    box.send(part, BY_PART, node, label, part, pairs)


def _by_part(total: int, room: int, box: Box) -> None:
    node, label, part, pairs = box.read(BY_PART)
    parts, code = encode(part)
    whole = (sum_by(code, pairs, len(parts))[code] <= room) & (find(box.read(LEAKS)[0], part) < 0)
    block = block_of(part[whole], _SALT, total, room)
    box.send(node[whole], TAGS[RIGHT], node[whole], label[whole], block)
    box.send(label[~whole], BY_CLUSTER, node[~whole], label[~whole])


def _by_cluster(total: int, room: int, box: Box) -> None:
    box.keep(TAGS[RIGHT], *box.read(TAGS[RIGHT]))
    node, label = box.read(BY_CLUSTER)
    block = translate(box.read(BLOCKS), label, NONE)
    block = np.where(block == NONE, block_of(node, _SALT, total, room), block)
    box.send(node, TAGS[RIGHT], node, label, block)


def _route(box: Box) -> None:
    nodes, labels = box.read(LABELS[LEFT])
    told = box.read(TOLD)
    at, is_edge, block = find(nodes, told[0]), told[2] > 0, told[4]
    first, last = (s * min_by(at[is_edge], s * block[is_edge], len(nodes))[at] for s in (1, -1))
    # In a block with none of its edges, a node would pass for a component of its own.
    sent = (first <= block) & (block <= last)
    (left, right, weight, label, block), at, divided = told[:, sent], at[sent], (first < last)[sent]
    box.send_to(block, BLOCK_PAIRS, left, right, weight)
    box.send_to(block, BLOCK_NODES[LEFT], left, labels[at])
    box.send_to(block, BLOCK_NODES[RIGHT], right, label)
    box.send_to(block[divided], DIVIDED, left[divided])


def _bound(miss: int, refined: bool, box: Box) -> None:
    from bcc_spark.kernel.certify import certify  # Only this step loads HiGHS.

    graph, start = read_block(box, miss)
    whole = find(box.read(DIVIDED)[0], graph.keys) < 0
    label, bound, proved = certify(graph, start, refined, ONE_CORE, whole)
    box.send(graph.keys, VERDICTS, graph.keys, fresh(graph.keys[label], _SALT), proved)
    box.count(bound=bound)


def _adopt(box: Box) -> None:
    judged, better, proved = box.read(VERDICTS)
    for side in (LEFT, RIGHT):
        node, label = box.read(LABELS[side])
        place(box, side, node, relabel(node, label, judged[proved > 0], better[proved > 0]))
    box.count(unproved=len(np.unique(judged[proved == 0])))


def certify(
    graph: Sharded, now: Clustering, refined: bool, progress: Progress
) -> tuple[Clustering, dict[str, int]]:
    """The clustering with the optimum in each proved component, and counts for the summary."""
    engine, sizes = graph.engine, (graph.saved.counts["pairs"], graph.block_edges)
    parts = [engine.save("certify start", Run(_begin, *now.labels()))] * 2
    for number in range(2 * _SWEEPS):
        side = number % 2
        told = tell(graph, 1 - side, parts[1 - side](TAGS[1 - side]))
        plan = Run(partial(_spread, side), told, parts[side](TAGS[side]))
        old, parts[side] = parts[side], engine.save("certify components", plan)
        engine.drop(*([] if old in parts else [old]))
        progress.report(f"components, step {number + 1}", number / (4 * _SWEEPS))
        if number and not parts[side].counts["changed"]:
            break

    weighed = Run(_weigh, parts[RIGHT](TAGS[RIGHT]), graph.saved(PAIRS[RIGHT]))
    by_part = Run(partial(_by_part, *sizes), weighed, parts[side](LEAKS))
    tags = Run(partial(_by_cluster, *sizes), by_part, group(graph, now, _SALT))
    routed = Run(_route, tell(graph, RIGHT, tags, signed=True), now.labels()[LEFT])
    bounds = engine.save("certify blocks", Run(partial(_bound, graph.miss, refined), routed))
    now = succeed(engine, now, "certify labels", Run(_adopt, bounds(VERDICTS), *now.labels()))
    engine.drop(*parts, bounds)
    return now, {"bound": bounds.counts["bound"], "unproved": now.left.counts["unproved"]}
