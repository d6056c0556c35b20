"""The search on one graph: annealing, moves of whole groups, kicks, and crossover.

Nothing here lets one connected component influence another: random numbers come from node keys,
scales from the component, and choices between labellings are made part by part.
"""

from collections.abc import Sequence
from copy import copy
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, components, spans, sum_by
from bcc_spark.core.hashing import random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE, Cores, return_freed_memory
from bcc_spark.solve.kernel.building import LEFT, RIGHT, contract
from bcc_spark.solve.kernel.graph import FORBIDDEN, Graph, first_members, labelling, part_values
from bcc_spark.solve.kernel.moves import Clusters, Sweep, sweep


class KickKind(Enum):
    """The ways to upset a clustering."""

    #: A node of high degree starts a new cluster with all its neighbours. Sweeps cannot move it,
    #: since the neighbours that would follow are held still.
    HUB = auto()
    #: The same, together with the node that shares most of those neighbours.
    HUB_AND_PARTNER = auto()
    #: Random nodes of a side start new clusters with their neighbours.
    REGROW_LEFT = auto()
    REGROW_RIGHT = auto()
    DISSOLVE = auto()  #: Random clusters fall apart.
    MERGE = auto()  #: Random clusters unite with a neighbour.


class Kick(NamedTuple):
    """One step of the schedule."""

    move: KickKind
    reach: float  #: Scales how many clusters a random move hits.
    repair_density: float  #: See ``Sweep.density``.
    restarts_hubs: bool  #: Hubs take turns, from the largest down. Now the largest is next again.


_ALONE, _PAIRED = KickKind.HUB, KickKind.HUB_AND_PARTNER
#: Hubs come first, since one wrong hub misplaces thousands of nodes.
_OPENING = (_ALONE, _PAIRED, _PAIRED, _ALONE, _ALONE, _PAIRED)
#: After that, every other kick is at a hub.
_CYCLE = (
    *(KickKind.REGROW_LEFT, _PAIRED),
    *(KickKind.REGROW_RIGHT, _ALONE),
    *(KickKind.DISSOLVE, _PAIRED),
    *(KickKind.MERGE, _ALONE),
)
#: Two attempts run side by side. At a hub, the second tries what the first does not.
_IN_SECOND_ATTEMPT = {_ALONE: _PAIRED, _PAIRED: _ALONE}
#: No one reach or density suits every graph, so they take turns too.
_REACHES, _KICKS_PER_REACH = (1 / 64, 1 / 8, 1 / 512), 2 * len(_CYCLE)
_REPAIR_DENSITIES = (0.8, 0.6, 0.9)
_KICKS_PER_RESTART = 64


def kick_at(step: int, attempt: int) -> Kick:
    """Look up a step of the schedule, for the first attempt or the second."""
    move = _OPENING[step] if step < len(_OPENING) else _CYCLE[step % len(_CYCLE)]
    return Kick(
        move=_IN_SECOND_ATTEMPT.get(move, move) if attempt else move,
        reach=_REACHES[step // _KICKS_PER_REACH % len(_REACHES)],
        repair_density=_REPAIR_DENSITIES[step % len(_REPAIR_DENSITIES)],
        restarts_hubs=(step + 1) % _KICKS_PER_RESTART == 0,
    )


_SETTLING = [Sweep(settling=True)] * 8
_SALTS_PER_CALL = 1 << 16


def crossover(graph: Graph, held: Array, offered: Array, margin: Array | None = None) -> Array:
    """Return the better of two labellings in each part of their overlay; never worse than either.

    A part is a smallest set of nodes that is a union of clusters in both. ``offered`` wins a part
    if its value is higher by more than ``margin`` (given per node, and summed over the part).
    """
    part = components(graph.size, held, first_members(offered, held))[held]
    lead = part_values(graph, offered, part) - part_values(graph, held, part)
    takes = (lead > (0 if margin is None else sum_by(part, margin, graph.size)))[part]
    return np.where(takes, first_members(offered), first_members(held))


def repaired(graph: Graph, label: Array) -> Array:
    """Dissolve the clusters that break a rule, or that cost more than their nodes would alone."""
    return np.where((graph.values(label) < 0)[label], graph.singletons(), first_members(label))


def cooling(sweeps: int, heat: float, density: float) -> list[Sweep]:
    """Cool from ``heat`` while the charge for size rises from ``density`` to its true value.

    The discount lets large clusters form, which single moves at the full price cannot.
    """
    rests = (1 - step / sweeps for step in range(sweeps))
    return [Sweep(heat * rest, 1 - (1 - density) * max(0, 1.5 * rest - 0.5)) for rest in rests]


class Search:
    """The moves of the search, on whole components in which every node has an edge.

    With ``cores``, the graph is one large component whose sweeps they share.
    """

    def __init__(self, graph: Graph, part: Array, salt: int, cores: Cores | None = None) -> None:
        self.graph, self.part, self._salt, self._cores = graph, part, salt, cores
        self._edges, weight = graph.edge_totals()
        self._part_edges = sum_by(part, self._edges, part.max() + 1)
        self._part_weight = sum_by(part, weight, part.max() + 1)
        unit = self._part_weight // self._part_edges.clip(1)
        self._unit = unit if len(unit) == 1 else unit[part]
        self._had_turn = np.zeros(graph.size, bool)
        self._stream = 0
        self._has_rules = graph.has_limits or graph.bonus.min() < FORBIDDEN // 2

    def error_shares(self, label: Array) -> Array:
        """Measure each component's loss as a share of the weight of its edges."""
        value = part_values(self.graph, label, self.part)[: len(self._part_weight)]
        shares: Array = 1 - 2 * value / self._part_weight.clip(1)
        return shares

    def whole_parts(self) -> Array:
        """Make each component one cluster, where that is allowed and of any value."""
        return repaired(self.graph, self.part)

    def best_of(self, *labellings: Array) -> Array:
        """Choose, for each component, the first of the labellings with the highest value."""
        graph = self.graph
        part = self.part
        count = len(self._part_edges)
        values = [part_values(graph, label, part)[:count].copy() for label in labellings]
        best = graph.singletons()
        chosen = np.argmax(values, axis=0)
        for number in np.unique(chosen).tolist():
            np.copyto(best, first_members(labellings[number]), where=(chosen == number)[part])
        return best

    def forked(self, stream: int) -> "Search":
        """Return the same search with other random numbers, for another thread."""
        other = copy(self)
        other._stream = stream
        other._salt += (stream + 1) << 36
        return other

    def _next_salt(self) -> int:
        self._salt += _SALTS_PER_CALL
        return self._salt

    def _make_room(self) -> None:
        if self._cores:
            return_freed_memory()

    def _sweep(self, graph: Graph, label: Array, sweeps: Sequence[Sweep], salt: int) -> Array:
        clusters = Clusters.of(graph, label)
        cores = self._cores if graph is self.graph else None
        unit = self._unit if graph.size == self.graph.size else self._unit[:1]
        self._make_room()
        sweep(graph, clusters, sweeps, unit, salt, cores or ONE_CORE, staged=cores is not None)
        self._make_room()
        return clusters.label

    def run(self, label: Array, sweeps: Sequence[Sweep] = ()) -> Array:
        """Run these sweeps; then move only nodes that gain by it, until none does."""
        return self._sweep(self.graph, label, [*sweeps, *_SETTLING], self._next_salt())

    def move_groups(self, label: Array, split: bool = True) -> Array:
        """Contract groups of nodes, and move them as nodes, level upon level.

        If ``split``, the first level has parts of clusters, as in the Leiden algorithm, so that
        a cluster can come apart again. Further levels have whole clusters, which merge.
        """
        graph = self.graph
        salt = self._next_salt()
        level = graph.singletons()  # For each node, its group in ``graph``.
        if split:
            inside = graph.subgraph(level, label, number=level)
            parts = self._sweep(inside, level, _SETTLING[:1], salt)
            del inside
            graph, level = contract(graph, first_members(parts))
            start = np.empty(graph.size, np.int32)
            start[level] = label
            label = self._sweep(graph, labelling(start), _SETTLING, salt)
        while True:
            graph, group = contract(graph, first_members(label))
            level = group[level]
            alone = graph.singletons()
            label = self._sweep(graph, alone, _SETTLING, salt)
            if np.array_equal(label, alone):
                return level

    def kick(self, label: Array, step: int) -> Array:
        """Upset some clusters as the schedule says, repair, and keep what turned out better."""
        graph = self.graph
        part = self.part
        kick = kick_at(step, self._stream)
        draw = random_fractions(graph.keys, self._next_salt())
        nodes = np.bincount(part).clip(1)
        edges = self._part_edges.clip(1)
        # Hits that touch are judged together, so a dense component gets few at a time.
        hits = np.maximum(1.5, kick.reach * nodes**2 / edges)
        first = None
        if kick.move in (KickKind.HUB, KickKind.HUB_AND_PARTNER):
            hubs = self._next_hubs(draw, kick.restarts_hubs)
            kicked = self._regrow(label, hubs)
            if kick.move == KickKind.HUB_AND_PARTNER:
                kicked, first = self._add_partners(kicked, hubs)
        elif kick.move in (KickKind.REGROW_LEFT, KickKind.REGROW_RIGHT):
            side = graph.mass[:, LEFT if kick.move == KickKind.REGROW_LEFT else RIGHT] > 0
            kicked = self._regrow(label, side & (draw < (2 * hits / edges)[part] * self._edges))
        elif kick.move == KickKind.DISSOLVE:
            kicked = self._dissolve(label, draw < (hits / nodes)[part])
        else:
            kicked = self._merge(label, draw < (hits / nodes)[part], draw)
        if self._has_rules:
            kicked = repaired(graph, kicked)
        if first is not None:
            clusters = Clusters.of(graph, kicked)
            sweep(graph, clusters, [Sweep()], self._unit, self._next_salt(), movable=first)
            kicked = clusters.label
        repair = [Sweep(density=kick.repair_density), Sweep()]
        return crossover(graph, label, self.run(kicked, repair))

    def _next_hubs(self, draw: Array, restart: bool) -> Array:
        """Pick in each component a node of high degree that has not had its turn."""
        waiting = True if restart else ~self._had_turn
        appeal = self._edges * (2 + draw) * waiting + draw
        hubs = best_by(self.part, len(self._part_edges), -(appeal * 2**20).astype(np.int64))
        picked = np.zeros(self.graph.size, bool)
        picked[hubs[hubs >= 0]] = True
        self._had_turn = picked if restart else picked | self._had_turn
        return picked

    def _regrow(self, label: Array, picked: Array) -> Array:
        """Let the picked nodes start new clusters with all their neighbours."""
        graph = self.graph
        centres = np.flatnonzero(picked)
        centre, entry = spans(graph.start[centres], graph.start[centres + 1] - graph.start[centres])
        is_edge = np.broadcast_to(graph.bonus, len(graph.neighbour))[entry] > graph.miss
        names = np.where(picked, np.arange(graph.size), label + graph.size)
        np.minimum.at(names, graph.neighbour[entry[is_edge]], centres[centre[is_edge]])
        return labelling(names)

    def _add_partners(self, label: Array, hubs: Array) -> tuple[Array, Array]:
        """Give each hub's new cluster the node that has the most pairs with its members.

        Also returns the nodes that should answer first: all but the hubs and their partners.
        """
        graph, part = self.graph, self.part
        cluster = np.full(len(self._part_edges), -1)
        cluster[part[hubs]] = label[hubs]
        is_member = label == cluster[part]
        pairs = np.bincount(
            graph.neighbour[np.repeat(is_member, graph.degree)], minlength=graph.size
        )
        partners = best_by(part, len(cluster), np.where(is_member, 0, -pairs))
        partners = partners[partners >= 0]
        label[partners] = cluster[part[partners]]
        others = ~hubs
        others[partners] = False
        return label, others

    def _dissolve(self, label: Array, picked: Array) -> Array:
        """Let the clusters of the picked nodes fall apart."""
        size = self.graph.size
        is_hit = np.bincount(label[picked], minlength=size) > 0
        return labelling(np.where(is_hit[label], np.arange(size), label + size))

    def _merge(self, label: Array, picked: Array, draw: Array) -> Array:
        """Unite the cluster of each picked node with that of a random neighbour."""
        graph = self.graph
        nodes = np.flatnonzero(picked)
        entry = graph.start[nodes] + (draw[nodes] * 2**32).astype(np.int64) % graph.degree[nodes]
        united: Array = components(graph.size, label[nodes], label[graph.neighbour[entry]])
        return united[label]
