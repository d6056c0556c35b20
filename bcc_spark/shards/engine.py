"""Plans made of steps, the interface of what runs them, and an engine that runs them in memory."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bcc_spark.kernel.arrays import bucket
from bcc_spark.kernel.jit import Array
from bcc_spark.shards.mail import Box, Kind, Step, combine


@dataclass(frozen=True)
class Stored:
    name: str
    kinds: tuple[Kind, ...]


class Run:
    """A step on every shard that has mail among the inputs; if ``merged``, once on all of it."""

    def __init__(self, step: Step, *inputs: "Plan", merged: bool = False) -> None:
        self.step, self.inputs, self.merged = step, inputs, merged


Plan = Stored | Run


@dataclass(frozen=True)
class Saved:
    """The stored output of a plan. ``saved(kind, ...)`` is an input for later plans."""

    name: str
    counts: Counter[str]

    def __call__(self, *kinds: Kind) -> Stored:
        return Stored(self.name, kinds)


class Engine(Protocol):
    shards: int

    def save(self, title: str, plan: Plan | Callable[[], Plan]) -> Saved:
        """Run a plan, unless a resumed run has already. Only a callable plan may ``fetch``."""

    def fetch(self, plan: Plan, kind: Kind) -> Array:
        """Bring records to the driver, as ``Box.read`` gives them."""

    def drop(self, *saved: Saved) -> None: ...


Mailbags = dict[tuple[int, str], list[Array]]


class MemoryEngine:
    """Lets the one-batch path use a step too, where it has no code of its own for the job."""

    def __init__(self, shards: int = 1) -> None:
        self.shards = shards
        self._saved: list[Mailbags | None] = []

    def put(self, step: Step) -> Saved:
        """Save what a step sends that needs no input."""
        return self._keep(self._deliver(step, {0: {}}))

    def save(self, title: str, plan: Plan | Callable[[], Plan]) -> Saved:
        return self._keep(self._evaluate(plan() if callable(plan) else plan))

    def fetch(self, plan: Plan, kind: Kind) -> Array:
        return Box(0, 1, self._inboxes((plan,), merged=True).get(0, {})).read(kind)

    def drop(self, *saved: Saved) -> None:
        for each in saved:
            self._saved[int(each.name)] = None

    def _keep(self, output: tuple[Mailbags, dict[str, int]]) -> Saved:
        self._saved.append(output[0])
        return Saved(str(len(self._saved) - 1), Counter(output[1]))

    def _evaluate(self, plan: Plan) -> tuple[Mailbags, dict[str, int]]:
        if isinstance(plan, Run):
            return self._deliver(plan.step, self._inboxes(plan.inputs, plan.merged))
        bags, wanted = self._saved[int(plan.name)], {kind.name for kind in plan.kinds}
        assert bags is not None, "read after drop"
        return {address: parts for address, parts in bags.items() if address[1] in wanted}, {}

    def _inboxes(self, plans: tuple[Plan, ...], merged: bool) -> dict[int, dict[str, Array]]:
        bags: Mailbags = defaultdict(list)
        for plan in plans:
            for (shard, kind), parts in self._evaluate(plan)[0].items():
                bags[0 if merged else shard, kind] += parts
        inboxes: dict[int, dict[str, Array]] = defaultdict(dict)
        for (shard, kind), parts in bags.items():
            inboxes[shard][kind] = np.concatenate(parts)
        return inboxes

    def _deliver(
        self, step: Step, inboxes: dict[int, dict[str, Array]]
    ) -> tuple[Mailbags, dict[str, int]]:
        bags: Mailbags = defaultdict(list)
        reports = []
        for shard, inbox in inboxes.items():
            step(box := Box(shard, self.shards, inbox))
            reports.append(box.counts)
            for kind, to, records in box.sent:
                order, start = bucket(to, int(to.max()) + 1)
                for target in np.flatnonzero(np.diff(start)).tolist():
                    part = order[start[target] : start[target + 1]]
                    bags[target, kind.name].append(records[part].ravel())
        return bags, combine(reports)
