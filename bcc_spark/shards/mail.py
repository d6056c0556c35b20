"""What a step sees: the records sent to its shard, and a way to send more.

A shard is a range of 64-bit keys. Records are rows of integers. They arrive in no particular
order, and no step's result may depend on that order.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bcc_spark.kernel.jit import Array


class Kind(NamedTuple):
    name: str
    fields: str

    @property
    def width(self) -> int:
        return len(self.fields.split())


def sided(name: str, fields: str) -> tuple[Kind, Kind]:
    return Kind(f"left_{name}", fields), Kind(f"right_{name}", fields)


def shard_of(keys: Array, shards: int) -> Array:
    """Shards ascend with the key, and depend only on its upper 32 bits."""
    shard: Array = ((keys >> 32) + 2**31) * shards >> 32
    return shard


class Box:
    def __init__(self, shard: int, shards: int, inbox: Mapping[str, Array]) -> None:
        self.shard, self.shards, self._inbox = shard, shards, inbox
        self.sent: list[tuple[Kind, Array, Array]] = []
        self.counts: dict[str, int] = {}

    def read(self, kind: Kind) -> Array:
        """The records of one kind, as an array with one row per field."""
        flat = self._inbox.get(kind.name, np.empty(0, np.int64))
        return np.array(flat.reshape(-1, kind.width).T, order="C")

    def send_to(self, shard: Array | int, kind: Kind, *fields: Array | int) -> None:
        count = len(np.asarray(fields[0]))
        records = np.empty((count, kind.width), np.int64)
        for column, values in zip(records.T, fields, strict=True):
            column[:] = values
        if count:
            self.sent.append((kind, np.broadcast_to(shard, count), records))

    def send(self, keys: Array, kind: Kind, *fields: Array | int) -> None:
        """Send each record to the shard of its key."""
        self.send_to(shard_of(keys, self.shards), kind, *fields)

    def keep(self, kind: Kind, *fields: Array | int) -> None:
        self.send_to(self.shard, kind, *fields)

    def count(self, **counts: int | np.integer) -> None:
        """Report to the driver, if this step's output is saved. See ``combine``."""
        self.counts |= {name: int(value) for name, value in counts.items()}


Step = Callable[[Box], None]


def combine(reports: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Add the shards' counts up; ``first_*`` take the minimum and ``most_*`` the maximum."""
    counts: dict[str, int] = {}
    for report in reports:
        for name, value in report.items():
            if name not in counts:
                counts[name] = value
            elif name.startswith(("first_", "most_")):
                counts[name] = (min if name.startswith("first_") else max)(counts[name], value)
            else:
                counts[name] += value
    return counts
