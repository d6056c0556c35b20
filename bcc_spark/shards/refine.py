"""Refinement above one batch: annealed half-sweeps over the graph, then searches in blocks."""

from itertools import count

from bcc_spark.progress import Progress
from bcc_spark.shards.blocks import block_pass
from bcc_spark.shards.engine import Run
from bcc_spark.shards.mail import Box
from bcc_spark.shards.records import (
    BEFORE,
    LEFT,
    NODES,
    RIGHT,
    Clustering,
    Sharded,
    fresh,
    place,
    relabel,
)
from bcc_spark.shards.sweeps import Moves, half_sweep

#: Sweeps and block passes for each effort.
_STEPS = {"normal": (4, 1), "best": (20, 5)}
_HEAT, _DENSITY = 0.4, 0.8
_STICKY = Moves(sticky=True)


def _resume(box: Box) -> None:
    """The earlier result's clusters, with new nodes alone."""
    for side, kind in enumerate(NODES):
        (nodes,) = box.read(kind)
        place(box, side, nodes, relabel(nodes, fresh(nodes, 0), *box.read(BEFORE)))


def _cooling(sweeps: int) -> list[Moves]:
    rests = [1 - step / (sweeps - 1) for step in range(sweeps)]
    return [Moves(_HEAT * rest, 1 - (1 - _DENSITY) * max(0, 1.5 * rest - 0.5)) for rest in rests]


def refine(
    graph: Sharded, pivoted: Clustering, effort: str, loyal: bool, progress: Progress
) -> tuple[Clustering, int]:
    """A clustering that costs no more than ``pivoted``, and the loss of that one.

    If ``loyal``, start from the earlier result, and change it only where that lowers the cost.
    """
    engine, salts, (sweeps, passes) = graph.engine, count(1), _STEPS[effort]
    now = safe = pivoted._replace(left=half_sweep(graph, pivoted, LEFT, _STICKY, next(salts)))
    pivot_value = safe.left.counts["value_before"]
    if loyal:
        earlier = engine.save("refine start", Run(_resume, graph.saved(*NODES, BEFORE)))
        now = Clustering(earlier, earlier)

    schedule = [_STICKY] * 3 if loyal else _cooling(sweeps)
    steps = len(schedule) + passes
    for number, moves in enumerate(schedule, start=1):
        for side in (RIGHT, LEFT):
            moved, old = half_sweep(graph, now, side, moves, next(salts)), now
            now = Clustering(moved, now.right) if side == LEFT else Clustering(now.left, moved)
            engine.drop(*(saved for saved in old if saved not in (*now, *safe)))
        progress.report(f"sweep {number} of {len(schedule)}", number / steps)
    if now.left.counts["value"] < pivot_value:
        now, safe = safe, now
    engine.drop(*safe)

    for number in range(1, passes + 1):
        now = block_pass(graph, now, effort, loyal, next(salts))
        progress.report(f"block pass {number} of {passes}", (len(schedule) + number) / steps)
    return now, graph.saved.counts["edge_weight"] - pivot_value
