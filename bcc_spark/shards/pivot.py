"""The pivot phase in rounds, with the result of the sequential algorithm.

In each round every shard walks its remaining left nodes (see ``kernel.pivot``), and lets go of
those whose fate is certain and of the edges that were certainly walked. The kinds of round differ
in where a shard learns who owns its right nodes:

* Broadcast: the driver solves the first batch of left nodes and broadcasts their owners.
* Fixpoint: the shards' guesses of the round before meet at the homes of the right nodes.
* Kernel: what remains fits one batch, so one task has all of it.
"""

from functools import partial

import numpy as np

from bcc_spark.kernel.arrays import best_by, encode, find, min_by
from bcc_spark.kernel.graph import Graph, from_keys
from bcc_spark.kernel.jit import NONE, Array
from bcc_spark.kernel.pivot import Owners, walk
from bcc_spark.progress import Progress
from bcc_spark.shards.engine import Engine, Plan, Run, Saved
from bcc_spark.shards.mail import Box, Kind, shard_of
from bcc_spark.shards.records import LEFT, NODES, PAIRS, Clustering, Sharded, place, relabel

#: A remaining edge. ``guess`` is the left node's size if it guessed that it owns the right one.
LIVE = Kind("live", "left right guess")
LOADS = Kind("loads", "shard edges")
CLAIMS = Kind("claims", "right shard pivot size doubt")
OWNERS = Kind("owners", "right pivot size doubt")
FATES = Kind("fates", "node pivot")

_LOWEST = -(2**63)
#: A broadcast table travels with the plan, so it stays small whatever the batch.
_MOST_BROADCAST_EDGES = 2_000_000
#: ``auto`` broadcasts while a round removes this share of the edges.
_GOOD_SHARE = 1 / 3
_MOST_FATE_FILES = 16


def _live(box: Box) -> Graph:
    """The shard's remaining edges, with the guesses as weights. At first, that is all edges."""
    pairs = box.read(PAIRS[LEFT])
    pairs = pairs[:, pairs[2] > 0]
    pairs[2] = 0
    return from_keys(np.hstack([pairs, box.read(LIVE)]).T, 0)


def _known(graph: Graph, table: Array, doubt: int) -> Owners:
    """Join rows of OWNERS to the graph's right nodes. ``doubt`` is for those not in the table."""
    row = find(table[0], graph.keys[graph.left_count :])
    return Owners(*np.column_stack([table[1:], [NONE, 0, doubt]])[:, row])


def _advance(box: Box, graph: Graph, known: Owners, exact_to: int, guessing: bool) -> None:
    owners, cluster, horizon = walk(graph, known, exact_to)
    lefts, rights = np.split(graph.keys, [graph.left_count])
    left, right = graph.left, graph.right - graph.left_count
    owner, settled = owners.pivot[right], horizon == NONE
    owns = owner == lefts[left]
    won = owns & settled[left]
    box.send(lefts[settled], FATES, lefts[settled], cluster[settled])
    box.send(rights[right[won]], FATES, rights[right[won]], owner[won])

    live = ~settled[left] & (owner >= horizon[left])
    guess = np.where(owns & guessing, owners.size[right], 0)
    box.keep(LIVE, lefts[left[live]], rights[right[live]], guess[live])
    box.keep(LOADS, np.array([box.shard]), int(live.sum()))
    box.count(live=live.sum())
    if not np.array_equal(guess, graph.weight):
        box.count(first_changed=box.shard)
    if guessing:
        # Certain owners are claimed again for as long as they matter, so right homes keep no state.
        claimed = (known.pivot == NONE) | (known.pivot < known.doubt)
        doubt = min_by(right[live], lefts[left[live]], len(rights))
        sent = doubt != NONE
        sent[right[won]] = True
        claims = np.where(claimed, owners.pivot, NONE)[sent], owners.size[sent], doubt[sent]
        asker = np.where(doubt == NONE, -1, box.shard)[sent]
        box.send(rights[sent], CLAIMS, rights[sent], asker, *claims)


def _answer(box: Box) -> None:
    """Tell each shard that asked about a right node what earlier shards did to it."""
    right, shard, pivot, size, doubt = box.read(CLAIMS)
    distinct, code = encode(right)
    first = best_by(code, len(distinct), pivot)[code]
    pivot, size, doubt = pivot[first], size[first], min_by(code, doubt, len(distinct))[code]
    certain = pivot < doubt
    pivot[~certain & (shard_of(pivot, box.shards) >= shard)] = NONE
    doubt[certain | (shard_of(doubt, box.shards) >= shard)] = NONE
    sent = (shard >= 0) & ((pivot != NONE) | (doubt != NONE))
    box.send_to(shard[sent], OWNERS, right[sent], pivot[sent], size[sent], doubt[sent])


def _fixpoint(trusted: int, blind: bool, box: Box) -> None:
    """``blind`` is the first such round, before any shard has said what it doubts."""
    graph = _live(box)
    known = _known(graph, box.read(OWNERS), _LOWEST if blind else NONE)
    _advance(box, graph, known, NONE if box.shard <= trusted else _LOWEST, guessing=True)


def _finish(box: Box) -> None:
    graph, table = _live(box), box.read(OWNERS)
    known = _known(graph, table[:, table[1] < table[3]], NONE)
    _advance(box, graph, known, NONE, guessing=False)


def _load(box: Box) -> None:
    box.keep(LOADS, np.array([box.shard]), int((box.read(PAIRS[LEFT])[2] > 0).sum()))


def _prefix(room: dict[int, int], forced: int, box: Box) -> None:
    """The edges of the shard's first nodes that fit its room. Shard ``forced`` gives one node."""
    if box.shard in room:
        graph = _live(box)
        nodes = np.searchsorted(graph.start, room[box.shard], side="right") - 1
        end = graph.start[max(int(nodes), int(box.shard == forced))]
        box.keep(LIVE, graph.keys[graph.left[:end]], graph.keys[graph.right[:end]], 0)


def _apply(table: Array, last: int, box: Box) -> None:
    graph = _live(box)
    _advance(box, graph, _known(graph, table, min(last + 1, NONE - 1)), last, guessing=False)


def _broadcast(engine: Engine, live: Plan, loads: Plan, batch: int, at_least_one: bool) -> Plan:
    shard, edges = engine.fetch(loads, LOADS)
    order = np.argsort(shard)
    shard, edges = shard[order][edges[order] > 0], edges[order][edges[order] > 0]
    room = {
        s: r for s, r in zip(shard.tolist(), (batch - edges.cumsum() + edges).tolist()) if r > 0
    }
    taking = Run(partial(_prefix, room, int(shard[0]) if at_least_one else -1), live)
    prefix = from_keys(engine.fetch(taking, LIVE).T, 0)
    owners = walk(prefix).owners
    table = np.vstack([prefix.keys[prefix.left_count :], *owners])[:, owners.pivot != NONE]
    last = int(prefix.keys[: prefix.left_count].max(initial=_LOWEST))
    return Run(partial(_apply, table, last), live)


def _gather(box: Box) -> None:
    box.keep(FATES, *box.read(FATES))


def _label(box: Box) -> None:
    fates = box.read(FATES)
    for side, kind in enumerate(NODES):
        (nodes,) = box.read(kind)
        place(box, side, nodes, relabel(nodes, nodes, *fates))


def _promises(graph: Sharded, batch: int) -> bool:
    """Whether a first broadcast round may remove a good share of the edges.

    A shard is a random sample of the left nodes, as a batch is. So the share of its edges whose
    right node it has twice estimates the share of all edges that such a sample touches.
    """
    counts, batch = graph.saved.counts, min(batch, _MOST_BROADCAST_EDGES)
    touched = batch + counts["shared_edges"] * max(1, batch / graph.block_edges)
    return touched >= _GOOD_SHARE * counts["edges"]


def pivot(graph: Sharded, batch: int, plan: str, progress: Progress) -> tuple[Clustering, int]:
    """The clustering, and the number of rounds it took."""
    engine, total = graph.engine, graph.saved.counts["edges"]
    live: Plan = graph.saved(PAIRS[LEFT])
    loads: Plan = Run(_load, live)
    answers: list[Plan] = []
    fates: list[Saved] = []
    remaining, rounds, trusted = total, 0, 0
    broadcasting = plan != "auto" or _promises(graph, batch)
    while remaining:
        work: Plan | partial[Plan]
        if remaining <= batch:
            kind, work = "kernel", Run(_finish, live, *answers, merged=True)
        elif broadcasting:
            size = min(batch, _MOST_BROADCAST_EDGES)
            kind, work = "broadcast", partial(_broadcast, engine, live, loads, size, plan != "auto")
        else:
            kind, work = "fixpoint", Run(partial(_fixpoint, trusted, not answers), live, *answers)
        rounds += 1
        saved = engine.save(f"pivot round {rounds}", work)
        if len(fates) == _MOST_FATE_FILES:
            gathered = engine.save("pivot fates", Run(_gather, *(each(FATES) for each in fates)))
            engine.drop(*fates)
            fates = [gathered]
        fates.append(saved)

        live, loads, left_over = saved(LIVE), saved(LOADS), saved.counts["live"]
        if kind == "fixpoint":
            # Up to the first shard that changed its guesses, they are a fixed point, so right.
            trusted = saved.counts.get("first_changed", engine.shards) + 1
            answers = [Run(_answer, saved(CLAIMS))]
        broadcasting &= plan != "auto" or left_over <= remaining * (1 - _GOOD_SHARE)
        remaining = left_over
        progress.report(f"round {rounds} ({kind}), {remaining:,} edges left", 1 - remaining / total)

    inputs = graph.saved(*NODES), *(each(FATES) for each in fates)
    labelled = engine.save("pivot labels", Run(_label, *inputs))
    engine.drop(*fates)
    return Clustering(labelled, labelled), rounds
