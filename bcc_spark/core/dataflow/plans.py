"""Plans made of steps, the interface of what runs them, and a runner that runs them in memory."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from bcc_spark.core.dataflow.shard import (
    REPORT,
    Kind,
    Packet,
    Records,
    Shard,
    Step,
    name_of,
    post_rows,
    run_step,
    unpack,
)
from bcc_spark.core.dataflow.table_codec import decode_rows
from bcc_spark.core.dataflow.tables import ArrowTable, Table


class Stored(NamedTuple):
    """Some kinds of records in a saved output."""

    name: str
    kinds: tuple[str, ...]
    #: If given: these kinds and more, which many steps read, so the runner keeps them at their
    #: shards. A step has one such input at most.
    resident: tuple[str, ...] = ()


class Posted(NamedTuple):
    """What ``send`` makes of each chunk of a table."""

    table: Table
    send: Callable[[Shard, pa.Table], None]


class Run:
    """A step on every shard for which the inputs have records. Each is one shuffle."""

    def __init__(self, step: Step, *inputs: "Plan") -> None:
        self.step, self.inputs = step, inputs


Plan = Stored | Posted | Run


@dataclass(frozen=True)
class Saved:
    """The stored output of a plan. ``saved(kind, ...)`` is an input for later plans."""

    name: str
    reported: list[Any]  #: Pairs of a class's name and its values.

    @classmethod
    def of(cls, name: str, reports: Iterable[bytes]) -> "Saved":
        return cls(name, [json.loads(report) for report in sorted(reports)])

    def __call__(self, *kinds: Kind) -> Stored:
        return Stored(self.name, tuple(map(name_of, kinds)))

    def reports(self, kind: type[Records]) -> list[Records]:
        """List what the shards have reported of one kind."""
        return [kind(*values) for name, values in self.reported if name == kind.__name__]

    def total(self, kind: type[Records]) -> Records:
        """Add up each field over the reports of one kind."""
        zeros = [0] * len(kind._fields)  # type: ignore[attr-defined]
        sums: list[Any] = [sum(field) for field in zip(zeros, *self.reports(kind))]
        return kind(*sums)


class Runner(Protocol):
    """Runs plans, and keeps their outputs until they are dropped."""

    shards: int

    def save(self, title: str, plan: Plan | Callable[[], Plan]) -> Saved:
        """Run a plan, unless a resumed run has already. Only a callable plan may ``fetch``."""

    def fetch(self, plan: Plan, kind: type[Records]) -> Records:
        """Bring records to the driver."""

    def table(self, parts: Sequence[Stored], schema: pa.Schema, rows: int | None = None) -> Table:
        """Make a table of the rows that steps have sent. Giving their number spares a count."""

    def drop(self, *saved: Saved) -> None: ...

    def close(self) -> None: ...


class MemoryRunner:
    """A ``Runner`` in this process.

    With it, one batch can use a step that was written for shards.
    """

    def __init__(self, shards: int) -> None:
        self.shards = shards
        self._names = map(str, count())
        self._saved: dict[str, list[Packet]] = {}

    def put(self, step: Step) -> Saved:
        """Save what a step sends that needs no input."""
        return self._keep(run_step(step, 0, self.shards, []))

    def save(self, title: str, plan: Plan | Callable[[], Plan]) -> Saved:
        return self._keep(self.evaluate(plan() if callable(plan) else plan))

    def fetch(self, plan: Plan, kind: type[Records]) -> Records:
        packets = sorted(packet for packet in self.evaluate(plan) if packet.kind == name_of(kind))
        return unpack(kind, [packet.payload for packet in packets])

    def table(self, parts: Sequence[Stored], schema: pa.Schema, rows: int | None = None) -> Table:
        packets = (packet for part in parts for packet in self.evaluate(part))
        return ArrowTable(decode_rows((packet.payload for packet in packets), schema))

    def drop(self, *saved: Saved) -> None:
        for output in saved:
            del self._saved[output.name]

    def close(self) -> None:
        self._saved.clear()

    def _keep(self, packets: list[Packet]) -> Saved:
        name = next(self._names)
        self._saved[name] = packets
        return Saved.of(name, (packet.payload for packet in packets if packet.kind == REPORT))

    def evaluate(self, plan: Plan) -> list[Packet]:
        """Run a plan, and give all packets that it sends."""
        if isinstance(plan, Stored):
            return [packet for packet in self._saved[plan.name] if packet.kind in plan.kinds]
        if isinstance(plan, Posted):
            return list(post_rows(plan.send, self.shards, plan.table.load()))
        inboxes = defaultdict(list)
        for source in plan.inputs:
            for packet in self.evaluate(source):
                inboxes[packet.shard].append(packet)
        outputs = (run_step(plan.step, n, self.shards, inbox) for n, inbox in inboxes.items())
        return [packet for output in outputs for packet in output]
