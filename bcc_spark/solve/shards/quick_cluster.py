"""The pivot phase of one table, in rounds of a single step that sends a byte for each node."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.dataflow.plans import Plan, Saved
from bcc_spark.core.jit import Array
from bcc_spark.core.progress import Progress
from bcc_spark.solve.kernel.quick_cluster import MEMBER, OPEN, PIVOT, WAITING, pivots, settle
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.sharded_graph import GRAPH, KEYS, ShardedGraph, needs

#: Few graphs are done in fewer, and saving a round takes about as long as running it.
_FIRST_ROUNDS, _LATER_ROUNDS = 5, 2


class Role(NamedTuple):
    """Whether a node is open, waiting, a pivot or a member; see ``solve.kernel.quick_cluster``."""

    role: Array


class _MirrorVerdict(NamedTuple):
    """What one mirror's entries alone would make of its node."""

    role: Array
    pivot: Array


class _RoundReport(NamedTuple):
    nodes: int
    open_nodes: int


def _send_pieces(part: Part, role: Array) -> None:
    """Send each mirror's verdict to the home of its node."""
    mirrors = part.mirrors
    keys = mirrors.before(part.own_nodes.key, mirrors.nodes.key)
    role = mirrors.before(role, OPEN)
    role = role.astype(np.int8)
    settle(mirrors.graph, keys, role)
    mirrors.send_home(_MirrorVerdict(role[: len(mirrors)], pivots(mirrors.graph, keys, role)))


def _mirrored_roles(part: Part) -> Array:
    """Combine the mirrors' verdicts: a member by any of them, and a pivot by all."""
    pieces = part.mirrors.collect(_MirrorVerdict).role
    role = np.where((pieces == PIVOT).all(axis=0), PIVOT, WAITING)
    return np.where((pieces == MEMBER).any(axis=0), MEMBER, role)


def _round(is_first: bool, is_reported: bool, part: Part) -> None:
    """Decide the nodes whose earlier neighbours are decided, and tell all roles."""
    role = np.full(len(part.side), OPEN, np.int8)
    if not is_first:
        role[:] = part.hear(Role, dtype=np.int8).role
    role[part.mirrors.at_home] = WAITING if is_first else _mirrored_roles(part)
    settle(part.graph, part.keys, role)
    if part.mirrors:
        _send_pieces(part, role)
    part.tell(Role(role[: part.size]))
    if is_reported:
        is_open = np.isin(role[: part.size], (OPEN, WAITING))
        part.shard.report(_RoundReport(part.size, int(is_open.sum())))


@needs(GRAPH, KEYS)
def _label(part: Part) -> None:
    role = part.hear(Role, dtype=np.int8).role
    label = pivots(part.graph, part.keys, role)
    label[part.mirrors.at_home] = part.mirrors.collect(_MirrorVerdict).pivot.min(axis=0)
    part.shard.keep(Labels(label))


def quick_cluster(graph: ShardedGraph, progress: Progress) -> tuple[Saved, int]:
    """Run the pivot phase of one table, and return the ``Labels`` and the number of rounds."""
    runner = graph.runner
    rounds = 0
    saved = list[Saved]()
    while True:
        roles: list[Plan] = [step(Role, _MirrorVerdict) for step in saved]
        last = rounds + (_LATER_ROUNDS if rounds else _FIRST_ROUNDS)
        if not len(graph.mirrored.key):
            # A node waits only for earlier shards, so each round finishes at least one more.
            last = min(last, runner.shards)
        while rounds < last:
            rounds += 1
            roles = [graph.run(partial(_round, rounds == 1, rounds == last), *roles)]
        before = saved
        saved = [runner.save(f"pivot round {rounds}", roles[0])]
        runner.drop(*before)
        nodes, still_open = saved[0].total(_RoundReport)
        progress.report(
            f"round {rounds}, {still_open:,} nodes left", 1 - still_open / max(1, nodes)
        )
        if not still_open:
            labels = runner.save("pivot labels", graph.run(_label, saved[0](Role, _MirrorVerdict)))
            runner.drop(*saved)
            return labels, rounds
