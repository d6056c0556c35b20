"""The pivot phase of one table, in rounds of a single step that sends a byte for each node."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.kernel.jit import Array
from bcc_spark.kernel.quick_cluster import OPEN, pivots, settle
from bcc_spark.progress import Progress
from bcc_spark.shards.engine import Plan, Saved
from bcc_spark.shards.graph import Labels, Part, ShardedGraph

#: Few graphs are done in fewer, and saving a round takes about as long as running it.
_FIRST_ROUNDS, _LATER_ROUNDS = 5, 2


class Role(NamedTuple):
    role: Array


class _Progress(NamedTuple):
    nodes: int
    open_nodes: int


def _round(is_first: bool, is_reported: bool, part: Part) -> None:
    role = np.full(len(part.side), OPEN, np.int8)
    if not is_first:
        role[:] = part.hear(Role).role
    settle(part.graph, part.keys, role)
    part.tell(Role(role[: part.size]))
    if is_reported:
        part.shard.report(_Progress(part.size, int((role[: part.size] == OPEN).sum())))


def _label(part: Part) -> None:
    role = part.hear(Role).role.astype(np.int8)
    part.shard.keep(Labels(pivots(part.graph, part.keys, role)))


def quick_cluster(graph: ShardedGraph, progress: Progress) -> tuple[Saved, int]:
    """The ``Labels``, and the number of rounds that they took."""
    engine, rounds, saved = graph.engine, 0, list[Saved]()
    while True:
        roles: list[Plan] = [each(Role) for each in saved]
        # A node waits only for earlier shards, so each round finishes at least one more shard.
        last = min(rounds + (_LATER_ROUNDS if rounds else _FIRST_ROUNDS), engine.shards)
        while rounds < last:
            rounds += 1
            roles = [graph.run(partial(_round, rounds == 1, rounds == last), *roles)]
        before, saved = saved, [engine.save(f"pivot round {rounds}", roles[0])]
        engine.drop(*before)
        nodes, still_open = saved[0].total(_Progress)
        progress.report(
            f"round {rounds}, {still_open:,} nodes left", 1 - still_open / max(1, nodes)
        )
        if not still_open:
            labels = engine.save("pivot labels", graph.run(_label, saved[0](Role)))
            engine.drop(*saved)
            return labels, rounds
