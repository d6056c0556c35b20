"""Refinement: how much of which search each connected component gets."""

from dataclasses import dataclass

import numpy as np

from bcc_spark.kernel import narrow
from bcc_spark.kernel.arrays import bucket, sum_by
from bcc_spark.kernel.graph import Graph
from bcc_spark.kernel.jit import Array, Cores
from bcc_spark.kernel.search import Search, crossover


@dataclass(frozen=True)
class Budget:
    """Steps, not seconds: the result must not depend on the machine."""

    starts: int  #: Annealing runs, each from the given clustering.
    sweeps: int  #: Sweeps in each of them.
    kicks: int  #: Kicks after each of them.
    final_kicks: int  #: Kicks after they were crossed.
    drift: int  #: Closing sweeps without noise.


#: For ``normal``, by the most pairs a component may have. A component's budget depends on its own
#: size alone, so that data elsewhere cannot change its clusters.
_NORMAL = {
    2_000: Budget(starts=3, sweeps=6, kicks=0, final_kicks=2, drift=2),
    200_000: Budget(starts=2, sweeps=20, kicks=0, final_kicks=3, drift=10),
    2_000_000: Budget(starts=1, sweeps=14, kicks=0, final_kicks=0, drift=3),
    2**62: Budget(starts=1, sweeps=7, kicks=0, final_kicks=0, drift=1),
}
#: Heat and density at the start of successive annealing runs.
_SCHEDULES = ((0.7, 0.8), (2.0, 0.75), (0.5, 1.4), (1.2, 0.85))
#: An earlier cluster stays unless the new ones save more than this share of its cut weight.
_LOYALTY = 0.002


def _best(pairs: int) -> Budget:
    """Full strength up to 150,000 pairs, then with the square root of the size, down to a floor."""
    share = min(1.0, (150_000 / pairs) ** 0.5)
    return Budget(
        starts=max(2, round(4 * share)),
        sweeps=max(25, round(60 * share)),
        kicks=round(96 * share * share),
        final_kicks=max(24, round(600 * share * share)),
        drift=max(10, round(100 * share)),
    )


def _search(search: Search, start: Array, budget: Budget) -> Array:
    def kicked(label: Array, kicks: int) -> Array:
        for _ in range(kicks):
            label = search.drift(search.kick(label), 1)
        return label

    best = start
    for heat, density in _SCHEDULES[: budget.starts]:
        found = kicked(search.anneal(start, budget.sweeps, heat, density), budget.kicks)
        best = crossover(search.graph, best, found)
    return search.settle(search.drift(kicked(best, budget.final_kicks), budget.drift))


def _keep(search: Search, held: Array, found: Array, start: Array) -> Array:
    """Depart from ``held`` only for a real gain, and never end above the cost of ``start``."""
    graph = search.graph
    held = search.settle(held)
    cut = np.where(held[graph.left] == held[graph.right], 0, graph.weight.clip(0))
    margin = (sum_by(graph.left, cut, graph.size) * _LOYALTY).astype(np.int64)
    return search.settle(crossover(graph, crossover(graph, held, found, margin), start))


def refine(
    graph: Graph,
    start: Array,
    effort: str,
    cores: Cores,
    held: Array | None = None,
    stream: int = 0,
    whole_size: int = 0,
) -> Array:
    """A labelling that costs no more than ``start``, with each cluster connected by its edges.

    Where ``held`` is about as good as what the search finds, it is kept. If the graph is one block
    of many, ``stream`` selects fresh random numbers and ``whole_size`` counts all the pairs.
    """
    graph = graph.separated()
    part, label = graph.component, graph.connected(start)
    held = None if held is None else graph.connected(held)
    pairs = np.bincount(part[graph.left], minlength=graph.size)
    is_open = graph.losses(label, part) > 0
    if effort == "best":
        budgets, tier = [_best(max(1, whole_size, pairs[is_open].sum()))], np.zeros_like(pairs)
    else:
        budgets, tier = list(_NORMAL.values()), np.searchsorted(list(_NORMAL), pairs)
        if whole_size:
            tier = np.where(
                tier > 0, np.maximum(tier, np.searchsorted(list(_NORMAL), whole_size)), 0
            )
    tier = np.where(is_open, np.where(narrow.widths(graph) <= narrow.WIDTH, -1, tier), -2)[part]

    # Cluster by cluster, neighbours lie close together in memory.
    order = bucket(label, graph.size)[0]
    order = np.concatenate([order[order < graph.left_count], order[order >= graph.left_count]])
    number = np.empty(graph.size, np.int32)
    for index, budget in enumerate([None, *budgets], start=-1):
        nodes = order[tier[order] == index]
        if len(nodes):
            number[nodes] = np.arange(len(nodes))
            search = Search(graph.induced(nodes), stream, cores)
            begin = number[label[nodes]]
            found = _search(search, begin, budget) if budget else narrow.solve(search.graph, cores)
            if held is not None:
                found = _keep(search, number[held[nodes]], found, begin)
            label[nodes] = nodes[search.graph.connected(found)]
    return label
