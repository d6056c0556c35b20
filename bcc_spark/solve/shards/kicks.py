"""Kicks for nodes with so many edges that no block holds them.

A sweep cannot move such a *hub*, since the neighbours that would follow it are held still. So, as
in ``solve.kernel.search``, it starts a new cluster with all of them, alone or with a *partner*: the
node that shares most of those neighbours. Sweeps then repair the rest.
"""

from collections import Counter
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from bcc_spark.core.dataflow.plans import Plan
from bcc_spark.core.jit import NONE, Array
from bcc_spark.solve.kernel.building import LEFT, RIGHT
from bcc_spark.solve.kernel.graph import Graph
from bcc_spark.solve.shards.graph import Hub, Labels, Part
from bcc_spark.solve.shards.sharded_graph import ShardedGraph

#: A kick saves no more than the hub's edges, and takes a dozen steps over all pairs.
_LEAST_SHARE = 0.01
#: No other cluster has it: those of sweeps are small, and those of ``Part.fresh_labels`` negative.
_NEW_LABEL = NONE


class HubKick(NamedTuple):
    """A hub that is to start a new cluster, alone or with a partner."""

    hub: Hub
    partner: int | None  #: A key.

    @property
    def first_side(self) -> int:
        """The side that moves first afterwards.

        Neighbours must choose before a partner does, which would otherwise leave at once.
        """
        return self.hub.side if self.partner is None else LEFT + RIGHT - self.hub.side


class _Follows(NamedTuple):
    hubs: Array  #: A bit for each hub to which the node has an edge.


class _Candidate(NamedTuple):
    """A possible partner of a hub."""

    hub: int  #: Its number.
    edges: int  #: To the hub's neighbours.
    key: int


Reported = TypeVar("Reported", Hub, _Candidate)


def _followers(edges: Graph, keys: Array, hub: Hub) -> Array:
    """Return the own nodes that have an edge to the hub. ``keys`` are those of all nodes."""
    entries = np.flatnonzero((keys == hub.key)[edges.neighbour])
    return np.searchsorted(edges.start, entries, side="right") - 1


def _tell_followed(hubs: list[Hub], part: Part) -> None:
    edges = part.graph.edges()
    bits = np.zeros(part.size, np.int64)
    for number, hub in enumerate(hubs):
        bits[_followers(edges, part.keys, hub)] |= 1 << number
    part.tell(_Follows(bits))


def _report_candidates(hubs: list[Hub], part: Part) -> None:
    """Report, for each hub, the own node and the mirror that share most neighbours."""
    heard = part.hear(_Follows).hubs
    lists = [(part.graph.edges(), heard)]
    if mirrors := part.mirrors:
        lists.append((mirrors.graph.edges(), mirrors.before(heard)))
    for graph, bits in lists:
        for number, hub in enumerate(hubs):
            shared = np.diff(graph.where((bits >> number & 1 > 0)[graph.neighbour]).start)
            shared[graph.keys == hub.key] = 0
            part.shard.report(_Candidate(number, shared.max(), graph.keys[shared.argmax()]))


def _added_up(reports: list[Reported]) -> list[Reported]:
    """Add up the reports of each node's mirrors, and sort all in ascending order."""
    totals = Counter[Reported]()
    for report in reports:
        totals[report._replace(edges=0)] += report.edges
    return sorted(node._replace(edges=edges) for node, edges in totals.items())


def find_kicks(graph: ShardedGraph, most: int) -> list[HubKick]:
    """Choose up to ``most`` kicks, two for each hub, from the largest hub down."""
    least_edges = _LEAST_SHARE * graph.edges
    hubs = [hub for hub in _added_up(graph.saved.reports(Hub)) if hub.edges >= least_edges]
    hubs = hubs[::-1][: (most + 1) // 2]
    if graph.terms.one_table or not hubs or graph.pairs <= graph.terms.block_pairs:
        return []
    told = graph.run(partial(_tell_followed, hubs))
    counted = graph.runner.save("find partners", graph.run(partial(_report_candidates, hubs), told))
    graph.runner.drop(counted)
    partners = {
        candidate.hub: candidate.key for candidate in _added_up(counted.reports(_Candidate))
    }
    kicks = [
        HubKick(hub, partner)
        for number, hub in enumerate(hubs)
        for partner in (partners[number], None)
    ]
    return kicks[:most]


def _regrow(kick: HubKick, part: Part) -> None:
    label = part.shard.receive(Labels).label
    keys = part.own_nodes.key
    label[_followers(part.graph.edges(), part.keys, kick.hub)] = _NEW_LABEL
    label[(keys == kick.hub.key) | (keys == kick.partner)] = _NEW_LABEL
    part.shard.keep(Labels(label))


def kicked(graph: ShardedGraph, labels: Plan, kick: HubKick) -> Plan:
    """Plan the ``Labels`` after a kick."""
    return graph.run(partial(_regrow, kick), labels)
