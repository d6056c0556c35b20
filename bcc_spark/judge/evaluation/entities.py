"""A clustering against the true entities of some nodes, from the table of their overlaps."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import encode, encode_pairs, find, lookup, sum_by
from bcc_spark.core.dataflow.plans import Posted, Run, Runner
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.jit import NONE, Array
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys
from bcc_spark.solve.kernel.building import masses
from bcc_spark.solve.kernel.graph import pairs_within

#: B-cubed shares are summed as multiples of one part in this many, so that order does not matter.
_PARTS = 10**9


class InCluster(NamedTuple):
    """A node with its cluster, as the group."""

    node: Array
    side: Array
    group: Array


class InEntity(InCluster):
    """A node with its true entity, as the group."""


class Cell(NamedTuple):
    """The nodes that a cluster and an entity share. Nodes of no listed entity have NONE."""

    cluster: Array
    entity: Array
    left: Array
    right: Array


class OverlapCounts(NamedTuple):
    """The sums from which precision, recall and B-cubed follow."""

    nodes: int = 0  #: Those with an entity.
    clustered_nodes: int = 0
    hits: int = 0  #: True pairs within a cluster.
    true: int = 0
    one_sided: int = 0  #: With two sides, the entities of several nodes that lack a side.
    twice_claimed: int = 0  #: Pairs within a cluster, once for each end that has an entity.
    precision_parts: int = 0
    recall_parts: int = 0

    def bcubed(self) -> dict[str, float]:
        whole = self.nodes * _PARTS
        return {
            "bcubed_precision": self.precision_parts / whole if whole else 1.0,
            "bcubed_recall": self.recall_parts / whole if whole else 1.0,
        }


def _send(keys: Keys, side: int, shard: Shard, rows: pa.Table) -> None:
    nodes = keys.of_rows(side, rows)
    sides = np.full(len(rows), side)
    kind, field = (InEntity, "entity") if "entity" in rows.column_names else (InCluster, CLUSTER_ID)
    shard.send(kind(nodes, sides, rows[field].to_numpy()), to=shard.home(nodes))


def _merged(cells: Cell) -> Cell:
    row, code = encode_pairs(cells.cluster, cells.entity)
    left, right = (sum_by(code, side, len(row)) for side in (cells.left, cells.right))
    return Cell(cells.cluster[row], cells.entity[row], left, right)


def _join(one_table: bool, shard: Shard) -> None:
    """Bring each node's cluster and entity together.

    A node that the clustering lacks is alone, in a cluster named by its key.
    """
    clustered = shard.receive(InCluster)
    known = shard.receive(InEntity)
    alone = take(known, find(clustered.node, known.node) < 0)
    mass = masses(np.append(clustered.side, alone.side), one_table)
    entity = np.append(lookup(known.node, known.group, clustered.node, NONE), alone.group)
    cells = _merged(Cell(np.append(clustered.group, alone.node), entity, mass[:, 0], mass[:, 1]))
    shard.send(cells, to=shard.home(cells.cluster))
    shard.report(
        OverlapCounts(nodes=len(known.node), clustered_nodes=len(known.node) - len(alone.node))
    )


def _with_totals(cells: Cell, groups: Array) -> tuple[Array, Array, Array]:
    """Return the masses of the cells, of each one's group, and of the distinct groups."""
    distinct, code = encode(groups)
    mass = np.column_stack([cells.left, cells.right])
    totals = sum_by(code, mass, len(distinct))
    return mass, totals[code], totals


def _bcubed_parts(mass: Array, whole: Array) -> int:
    size = mass.sum(axis=1)
    whole_size = whole.sum(axis=1)
    return int(np.rint(size * (size / whole_size) * _PARTS).astype(np.int64).sum())


def _by_cluster(one_table: bool, shard: Shard) -> None:
    """Report the sums for precision, and send the cells on to their entities."""
    cells = _merged(shard.receive(Cell))
    mass, whole, _ = _with_totals(cells, cells.cluster)
    is_listed = cells.entity != NONE
    mass, whole = mass[is_listed], whole[is_listed]
    partners = mass[:, 0] * (whole[:, 0] - 1) if one_table else mass * whole[:, ::-1]
    shard.report(
        OverlapCounts(
            hits=int(pairs_within(mass, one_table).sum()),
            twice_claimed=int(partners.sum()),
            precision_parts=_bcubed_parts(mass, whole) // (1 + one_table),
        )
    )
    shard.send(take(cells, is_listed), to=shard.home(cells.entity[is_listed]))


def _by_entity(one_table: bool, shard: Shard) -> None:
    """Report the sums for recall."""
    cells = shard.receive(Cell)
    mass, whole, totals = _with_totals(cells, cells.entity)
    true = int(pairs_within(totals, one_table).sum())
    one_sided = int(((totals.min(axis=1) == 0) & (totals.max(axis=1) > 1)).sum())
    recall_parts = _bcubed_parts(mass, whole) // (1 + one_table)
    shard.report(OverlapCounts(true=true, one_sided=one_sided, recall_parts=recall_parts))


def count(
    runner: Runner, keys: Keys, clustering: Sequence[Table], entities: Sequence[Table]
) -> OverlapCounts:
    """Compare a clustering with the true entities. Each has a table for each side."""
    sides = [*enumerate(clustering), *enumerate(entities)]
    plan = Run(
        partial(_join, keys.one_table),
        *(Posted(rows, partial(_send, keys, side)) for side, rows in sides),
    )
    plan = Run(partial(_by_entity, keys.one_table), Run(partial(_by_cluster, keys.one_table), plan))
    return runner.save("entities", plan).total(OverlapCounts)
