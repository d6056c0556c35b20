"""The schedule of kicks: how the search upsets a clustering that sweeps cannot improve."""

from enum import Enum, auto
from typing import NamedTuple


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
