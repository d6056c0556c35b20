"""How much search a component gets. Budgets count steps, so every machine gets the same rows."""

from dataclasses import dataclass, replace

import numpy as np

from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.moves import Sweep
from bcc_spark.solve.kernel.search import cooling

#: The most pairs of a component in each class but the last.
SIZE_CLASSES = (2_000, 200_000, 2_000_000)
#: Heat and density at which successive rounds begin to cool. No one of them suits every graph.
_REHEATINGS = ((2.0, 0.75), (0.7, 0.8), (0.5, 0.5), (1.2, 0.85), (0.5, 1.4))


@dataclass(frozen=True)
class Budget:
    """The search that one component may have."""

    first_sweeps: int  #: Of the descent that every component gets.
    rounds: int = 0  #: The most rounds after that, each of two attempts.
    sweeps: int = 0  #: With which the second attempt of a round reheats.
    kicks: tuple[int, int] = (0, 0)  #: For each attempt.
    polish: int = 0  #: Cool sweeps that end each attempt.
    #: Rounds stop after this many fruitless ones, times the component's share of errors,
    #: less ``patience_deducted``. So a nearly clean component, as most are, gets no round at all.
    patience_per_error: int = 0
    patience_deducted: int = 0
    shares_sweeps: bool = False  #: Whether all cores work on each sweep.

    def reheating(self, number: int) -> list[Sweep]:
        return cooling(self.sweeps, *_REHEATINGS[number % len(_REHEATINGS)])

    def patience(self, error_share: Array) -> Array:
        rounds: Array = (
            np.floor(self.patience_per_error * error_share).astype(np.int64)
            - self.patience_deducted
        )
        return rounds


#: Under ``normal`` a component's budget depends on its own size alone, so that data elsewhere
#: cannot change its clusters.
_NORMAL = (
    Budget(
        6, rounds=16, sweeps=20, kicks=(8, 4), polish=6, patience_per_error=20, patience_deducted=3
    ),
    Budget(
        8, rounds=1, sweeps=26, kicks=(12, 6), polish=14, patience_per_error=10, patience_deducted=1
    ),
    Budget(
        10, rounds=1, sweeps=12, kicks=(4, 0), polish=6, patience_per_error=10, patience_deducted=3
    ),
    Budget(7, shares_sweeps=True),
)
#: One table has no hubs that share their followers, which is what most kicks are for.
_NORMAL_IN_ONE_TABLE = (
    Budget(12, rounds=1, sweeps=20, polish=6, patience_per_error=20),
    Budget(8, rounds=1, sweeps=12, kicks=(8, 4), polish=6, patience_per_error=20),
    *_NORMAL[2:],
)


def budget_for(effort: str, size_class: int, searched_pairs: int, one_table: bool) -> Budget:
    """Choose a component's budget.

    ``best`` has full strength up to 150,000 pairs in all, and less with the root of the size.
    """
    normal = (_NORMAL_IN_ONE_TABLE if one_table else _NORMAL)[max(size_class, 0)]
    if effort != "best":
        return normal
    share = min(1.0, (150_000 / max(searched_pairs, 1)) ** 0.5)
    rounds = max(5, round(30 * share))
    return replace(
        normal,
        first_sweeps=20,
        rounds=rounds * (1 if size_class else 2),
        sweeps=max(25, round(80 * share)),
        kicks=(max(8, round(48 * share)), max(6, round(24 * share))),
        polish=max(12, round(80 * share)),
        patience_per_error=60,
        patience_deducted=-2,
    )
