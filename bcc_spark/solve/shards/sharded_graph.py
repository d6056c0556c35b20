"""The whole graph as the driver knows it, and how it runs a step on each shard's part."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

from bcc_spark.core.dataflow.plans import Plan, Run, Runner, Saved
from bcc_spark.core.dataflow.shard import Kind, Shard
from bcc_spark.solve.shards.graph import (
    LISTS,
    SURROUNDINGS,
    Bonuses,
    Border,
    BorderSizes,
    EntryRules,
    HaloKeys,
    Neighbours,
    OwnNodes,
    Part,
    Size,
    Terms,
)
from bcc_spark.solve.shards.mirrors.lists import Mirrored

#: The large kinds, by the member of ``Part`` that reads them. ``tell`` reads the ``BORDER``.
OWN, BORDER, KEYS = (OwnNodes,), (Border,), (OwnNodes, HaloKeys)
GRAPH = OwnNodes, Neighbours, Bonuses, EntryRules
PartStep = TypeVar("PartStep", bound=Callable[..., None])


def needs(*groups: tuple[Kind, ...]) -> Callable[[PartStep], PartStep]:
    """Declare that a step reads only these of the large kinds, so that no others are brought to
    it.
    """

    def mark(step: PartStep) -> PartStep:
        vars(step)["withheld"] = {*BORDER, *KEYS, *GRAPH}.difference(*groups)
        return step

    return mark


def _on_part(step: Callable[[Part], None], terms: Terms, withheld: set[Kind], shard: Shard) -> None:
    if shard.has(BorderSizes):
        shard.withheld = withheld
        step(Part(shard, terms))


@dataclass(frozen=True)
class ShardedGraph:
    """A graph whose lists are saved in shards. The driver holds only its totals."""

    runner: Runner
    saved: Saved
    terms: Terms
    mirrored: Mirrored

    def run(self, step: Callable[[Part], None], *inputs: Plan) -> Run:
        """Plan a step that sees its shard's part of the graph."""
        withheld = vars(step.func if isinstance(step, partial) else step).get("withheld", set())
        withheld = set() if len(self.mirrored.key) else withheld  # Mirrors have needs of their own.
        kinds = *LISTS, *SURROUNDINGS
        needed = self.saved(*(kind for kind in kinds if kind not in withheld))
        resident = needed._replace(resident=self.saved(*kinds).kinds)
        return Run(partial(_on_part, step, self.terms, withheld), resident, *inputs)

    @cached_property
    def pairs(self) -> int:
        return self.saved.total(Size).entries // 2

    @property
    def mean_degree(self) -> float:
        return 2 * self.pairs / max(1, self.saved.total(Size).nodes)

    @cached_property
    def repelling(self) -> int:
        return self.saved.total(Size).repelling // 2

    @cached_property
    def edges(self) -> int:
        return self.saved.total(Size).edges // 2

    @cached_property
    def edge_weight(self) -> int:
        return self.saved.total(Size).edge_weight // 2

    @cached_property
    def longest_list(self) -> int:
        """The most entries that any node has which is not mirrored."""
        return max((report.longest_list for report in self.saved.reports(Size)), default=0)

    @property
    def blocks(self) -> int:
        """The number of blocks that the pairs need."""
        return min(self.runner.shards, -(-max(1, self.pairs) // self.terms.block_pairs))
