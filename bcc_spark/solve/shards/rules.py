"""Labels from which a block pass can enforce the rules.

A block mends the clusters that it holds, but it cannot join nodes that lie in other blocks, nor
look into a large cluster. So must-links are made good first, and a large cluster that might break
a rule is dissolved, to be grown anew.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, encode
from bcc_spark.core.caps import APART
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.jit import Array
from bcc_spark.solve.shards.census import ClusterMass, added_up, ask_totals, home_of
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.grouping import is_large
from bcc_spark.solve.shards.sharded_graph import ShardedGraph

#: Below the labels of ``Part.fresh_labels``.
_FIRST_GROUP_LABEL = -(2**40)


class _GroupMember(NamedTuple):
    """A node of a group that must-links connect."""

    group: Array
    degree: Array
    label: Array


class _GroupLabel(NamedTuple):
    label: Array


def _leaders(members: _GroupMember) -> tuple[_GroupMember, Array]:
    """Find each group's member with the most pairs. Returns those, and each member's among them."""
    groups, group = encode(members.group)
    return take(members, best_by(group, len(groups), -members.degree, members.label)), group


def _ask_group(part: Part) -> None:
    group = part.marks.group
    tied = np.flatnonzero(group)
    degree = np.where(part.is_mirrored[: part.size], 2**31, part.degree)
    members = take(_GroupMember(group, degree, part.shard.receive(Labels).label), tied)
    leaders, group_of_member = _leaders(members)  # So a large group overloads no task.
    part.shard.ask(leaders, to=home_of(leaders.group, part.shard.count), asker=group_of_member)


def _answer_group(shard: Shard) -> None:
    """Put each group into the cluster of its member with the most pairs, which has the most to
    lose.
    """
    leaders, group = _leaders(shard.receive(_GroupMember))
    shard.reply(_GroupMember, _GroupLabel(leaders.label[group]))


def _tie(part: Part) -> None:
    label = part.shard.receive(Labels).label
    label[part.marks.group > 0] = part.shard.answers(_GroupLabel).label
    part.shard.keep(Labels(label))


def tie_groups(graph: ShardedGraph, labels: Plan) -> Saved:
    """Change ``Labels`` so that they obey the must-links."""
    answered = Run(_answer_group, graph.run(_ask_group, labels))
    return graph.runner.save("tie groups", graph.run(_tie, answered, labels))


def _tell(part: Part) -> None:
    part.tell(part.shard.receive(Labels))


def _is_unique(part: Part) -> Array:
    return np.asarray(part.own_nodes.sources.any(axis=1))


def _mark_sources(part: Part) -> None:
    ask_totals(part, part.shard.receive(Labels).label, True, _is_unique(part))


def _mark_sources_and_cannot_links(part: Part) -> None:
    """Count, for each cluster, the members that might break a rule.

    A mirrored node has no list here, so any override of its own makes it suspect.
    """
    label = part.hear(Labels).label
    graph = part.graph
    is_unseen = part.is_mirrored[: part.size] & (part.marks.is_overridden > 0)
    marked = is_unseen | _is_unique(part)
    entries = np.flatnonzero(graph.rule == APART)
    node = np.searchsorted(graph.start, entries, side="right") - 1
    marked[node[label[node] == label[graph.neighbour[entries]]]] = True
    ask_totals(part, label[: part.size], True, marked)


def _dissolve(part: Part) -> None:
    """Take the suspect clusters apart, into single nodes and groups of must-links."""
    room, caps = part.terms.block_pairs, part.terms.caps
    totals = part.shard.answers(ClusterMass, part.terms.words)
    group = part.marks.group
    size = totals.left if part.one_table else totals.left + totals.right
    is_suspect = is_large(totals, room) & ((totals.marked > 1) | (caps.excess(size) > 0))
    apart = np.where(group > 0, _FIRST_GROUP_LABEL - group, part.fresh_labels())
    part.shard.keep(Labels(np.where(is_suspect, apart, totals.label)))


def dissolve_suspects(graph: ShardedGraph, labels: Plan, has_overrides: bool) -> Saved:
    """Dissolve the large clusters that might break a rule. ``labels`` must obey the must-links."""
    if has_overrides:
        marked = graph.run(_mark_sources_and_cannot_links, graph.run(_tell, labels))
    else:
        marked = graph.run(_mark_sources, labels)
    added = added_up(graph, marked)
    dissolved = graph.run(_dissolve, added)
    return graph.runner.save("prepare rules", dissolved)
