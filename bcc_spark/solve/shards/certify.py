"""A lower bound above one batch.

Every pair, listed or not, counts in one block: that of its right node, or in one table the earlier
block of its two nodes. So the blocks' bounds add up. A small component goes to one block whole, and
can be solved there. The rest goes in groups of linked clusters, which keeps the bad cycles around
each error together.

No block could hold the pairs of a mirrored node, so they count in the block of the other node.
Those between two mirrored nodes count nowhere, which can only lower the bound.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import distinct_sorted, min_by
from bcc_spark.core.caps import TOGETHER
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE
from bcc_spark.core.progress import Progress
from bcc_spark.solve.interface import Bound
from bcc_spark.solve.kernel.building import RIGHT, masses
from bcc_spark.solve.kernel.graph import Graph, labelling
from bcc_spark.solve.shards import grouping
from bcc_spark.solve.shards.blocks import Unit, read_block, send_pairs
from bcc_spark.solve.shards.census import ClusterMass, added_up, ask_totals
from bcc_spark.solve.shards.graph import Labels, Part, PartPairs, Terms
from bcc_spark.solve.shards.sharded_graph import ShardedGraph

#: Components that a label does not cross in this many steps are bounded, but not solved.
_STEPS = 9
_STEPS_PER_SAVE = 3
_SALT = -1


class LeastLabel(NamedTuple):
    """The least label that has reached a node."""

    region: Array


class Chosen(NamedTuple):
    """The block to which a node goes with its whole component."""

    block: Array  #: -1 unless the node's region is a whole component that fits one.


class Whereabouts(NamedTuple):
    """A node's block and cluster, as its neighbours hear them."""

    block: Array
    label: Array
    sources: Array


class OwnBoundary(NamedTuple):
    """Whether each ``Unit`` has pairs outside its block; see ``solve.kernel.certify.Boundary``."""

    is_open: Array
    is_foreign: Array


class Foreign(NamedTuple):
    """A node of another block that has a pair which counts in this one."""

    key: Array
    label: Array
    side: Array
    sources: Array


class Judged(NamedTuple):
    """A block's reply: a node's best label, and whether that is proved optimal."""

    label: Array
    is_proved: Array


class LabelChanges(NamedTuple):
    """How many nodes took a lower label in a step."""

    changed_nodes: int


def _links(graph: Graph) -> Graph:
    """Keep the pairs that connect a component: edges and must-links."""
    is_edge = graph.weights() > 0
    return graph.where(is_edge | (graph.rule == TOGETHER) if len(graph.rule) else is_edge)


def _begin(part: Part) -> None:
    part.tell(LeastLabel(part.shard.receive(Labels).label))


def _spread(is_counted: bool, part: Part) -> None:
    """Let each node take the least label among its neighbours."""
    region = part.hear(LeastLabel).region
    graph = _links(part.graph)
    heard = min_by(graph.nodes_of_entries(), region[graph.neighbour], part.size)
    part.tell(LeastLabel(np.minimum(heard, region[: part.size])))
    if is_counted:
        part.shard.report(LabelChanges(int((heard < region[: part.size]).sum())))


def _weigh(part: Part) -> None:
    """Add up each region, and mark those from which a link leads outside."""
    region = part.hear(LeastLabel).region
    graph = _links(part.graph)
    node = graph.nodes_of_entries()
    leaks = part.is_mirrored[: part.size].copy()
    leaks[node[region[node] != region[graph.neighbour]]] = True
    ask_totals(part, region[: part.size], weighed=True, marked=leaks)


def _choose(blocks: int, room: int, shard: Shard) -> None:
    """Give each region that is a whole, small component a block."""
    totals = shard.answers(ClusterMass)
    is_whole = (totals.marked == 0) & (totals.volume <= room)
    shard.keep(Chosen(np.where(is_whole, grouping.block_of(totals.label, _SALT, blocks), -1)))


def _announce(blocks: int, part: Part) -> None:
    """Settle each node's block, and tell its neighbours."""
    shard = part.shard
    block = np.zeros(part.size, np.int64)
    if blocks > 1:
        placed = shard.answers(grouping.Placement)
        chosen = shard.receive(Chosen).block
        scattered = grouping.block_of(part.own_nodes.key, _SALT, blocks)
        block = np.where(chosen >= 0, chosen, np.where(placed.is_large, scattered, placed.block))
    part.tell(Whereabouts(block, shard.receive(Labels).label, part.own_nodes.sources))


def _route_pairs(part: Part, known: Whereabouts) -> None:
    """Send each pair to the one block in which it counts, with its foreign end."""
    shard, graph = part.shard, part.graph
    node, other, *_ = pairs = PartPairs.of(graph, 0, len(graph.neighbour))
    ours, theirs = known.block[node], known.block[other]
    counts_here = part.side[node] == RIGHT
    if graph.one_table:
        counts_here = np.where(ours == theirs, part.keys[node] < part.keys[other], ours < theirs)
    counts_here |= part.is_mirrored[other]
    send_pairs(part, take(pairs, counts_here), part.keys, ours[counts_here])
    visits = distinct_sorted((ours << 32 | other)[counts_here & (ours != theirs)])
    foreign = Foreign(part.keys, known.label, part.side, known.sources)
    shard.send(foreign, to=visits >> 32, picked=visits & 0xFFFFFFFF)


def _route(blocks: int, part: Part) -> None:
    """Send the nodes and the pairs of a shard to their blocks."""
    shard = part.shard
    graph = part.graph
    known = part.hear(Whereabouts)
    if blocks > 1:
        _route_pairs(part, known)
    else:
        for pairs in part.pairs_once():
            send_pairs(part, pairs, part.keys, known.block[pairs.node])

    links = _links(graph)
    is_open = np.zeros(part.size, bool)
    node = links.nodes_of_entries()
    is_open[node[known.block[node] != known.block[links.neighbour]]] = True
    label = known.label[: part.size]
    left, right = graph.mass.T
    units = Unit(graph.keys, label, np.zeros_like(label), left, right, graph.sources)
    boundary = OwnBoundary(is_open, is_foreign=part.is_mirrored[: part.size] & (blocks > 1))
    shard.ask(units, boundary, to=known.block[: part.size], asker=np.arange(part.size))


def _bound(terms: Terms, effort: str, keeps_labels: bool, shard: Shard) -> None:
    """Bound the loss of one block, and solve its whole components where possible."""
    from bcc_spark.solve.kernel.certify import Boundary, certify  # Only this step loads HiGHS.

    members = shard.receive(Unit)
    foreign = shard.receive(Foreign, members.sources.shape[1])
    foreign = take(foreign, np.unique(foreign.key, return_index=True)[1])
    ones = np.ones_like(foreign.key)
    left, right = masses(foreign.side, terms.one_table).T
    visitors = Unit(foreign.key, foreign.label, ones, left, right, foreign.sources)
    units = Unit(*map(np.concatenate, zip(members, visitors)))
    block = read_block(shard, terms, units)
    boundary = Boundary(
        *(block.per_node(np.append(mask, ones) > 0) for mask in shard.receive(OwnBoundary))
    )
    given = labelling(block.per_node(units.label))
    certificate = certify(block.graph, given, effort, ONE_CORE, boundary)
    certificate = certificate.keeping(block.graph, given) if keeps_labels else certificate
    nodes = block.number[: len(members.key)]
    shard.report(Bound(certificate.bound, int((~certificate.proved[nodes]).sum())))
    label = hash_longs(block.graph.keys[certificate.label[nodes]], _SALT)
    shard.reply(Unit, Judged(label, certificate.proved[nodes]))


def _adopt(is_whole: bool, keeps_labels: bool, shard: Shard) -> None:
    """Take the blocks' labels for the components that they proved."""
    judged = shard.answers(Judged)
    label = shard.receive(Labels).label
    is_new = (judged.is_proved | is_whole) & (not keeps_labels)
    shard.keep(Labels(np.where(is_new, judged.label, label)))


def _regions(graph: ShardedGraph, labels: Saved, progress: Progress) -> Saved:
    """Spread labels along the links for a few steps, which finds the small components."""
    plan: Plan = graph.run(_begin, labels(Labels))
    saved = None
    for done in range(0, _STEPS, _STEPS_PER_SAVE):
        for step in range(_STEPS_PER_SAVE):
            plan = graph.run(partial(_spread, step == _STEPS_PER_SAVE - 1), plan)
        old = saved
        saved = graph.runner.save("certify components", plan)
        graph.runner.drop(*([old] if old else []))
        progress.report(f"components, step {done + _STEPS_PER_SAVE}", done / _STEPS / 2)
        if not saved.total(LabelChanges).changed_nodes:
            break
        plan = saved(LeastLabel)
    assert saved
    return saved


def certify(
    graph: ShardedGraph,
    labels: Saved,
    effort: str,
    is_whole: bool,
    keeps_labels: bool,
    progress: Progress,
) -> tuple[Saved, Bound]:
    """Bound the loss from below, and return labels with the optimum in each proved component.

    ``is_whole`` says that the graph fits one block.
    """
    blocks = 1 if is_whole else graph.blocks
    spent = [labels]
    inputs: list[Plan] = [labels(Labels)]
    if blocks > 1:
        regions = _regions(graph, labels, progress)
        links = grouping.link_clusters(graph, labels(Labels))
        spent += [regions, links]
        added = added_up(graph, graph.run(_weigh, regions(LeastLabel)))
        inputs.append(Run(partial(_choose, blocks, graph.terms.block_pairs), added))
        inputs.append(grouping.placements(graph, links, _SALT, skips_settled=False))
    routed = graph.run(partial(_route, blocks), graph.run(partial(_announce, blocks), *inputs))
    bounded = Run(partial(_bound, graph.terms, effort, keeps_labels), routed)
    saved = graph.runner.save(
        "certify blocks", Run(partial(_adopt, is_whole, keeps_labels), bounded, labels(Labels))
    )
    graph.runner.drop(*spent)
    return saved, saved.total(Bound)
