"""Limits that kernels and the checks of the input share."""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.jit import Array

#: What an override says of its two nodes.
TOGETHER, APART = 1, -1
#: Only so many bytes of a text count in matching.
MOST_BYTES = 1000


class Caps(NamedTuple):
    """What caps a cluster. It travels as one value, so a new cap touches only its checks."""

    max_size: int | None = None

    def excess(self, size: Array) -> Array:
        """Count the nodes that clusters of these sizes have too many."""
        return np.zeros_like(size) if self.max_size is None else (size - self.max_size).clip(0)

    def most_mass(self, one_table: bool) -> int | None:
        """Give the cap as mass. In one table, a node has mass on both sides."""
        return None if self.max_size is None else self.max_size << one_table
