"""A ``Solver`` that searches one region, and holds all else still.

A region is whole clusters, so every pair that leaves it is cut, before and after. Each total of the
new result is therefore the old total, less the region's old part, plus its new part.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import ArrowTable, Table, joined
from bcc_spark.core.jit import Array
from bcc_spark.problem.columns import CLUSTER_ID, node_tables
from bcc_spark.run.kept import Totals
from bcc_spark.solve.batch.solver import OneBatch
from bcc_spark.solve.interface import Changes, GraphCounts, NodeCount
from bcc_spark.solve.kernel.graph import labelling
from bcc_spark.solve.kernel.pivot import pivot
from bcc_spark.solve.kernel.refine import Effort
from bcc_spark.solve.kernel.scoring import Score
from bcc_spark.solve.tables import cluster_sizes
from bcc_spark.updating.region import Region


def _outside(region: Array, rows: pa.Table) -> pa.Table:
    return rows.filter(find(region, rows[CLUSTER_ID].to_numpy()) < 0)


def _look(region: Array, high_bits: Array, clusters: pa.Table) -> tuple[int, Array]:
    """Find, outside the region, the largest cluster's size and the ids that a new one might come to
    want.
    """
    clusters = _outside(region, clusters)
    ids = clusters[CLUSTER_ID].to_numpy()
    return int(cluster_sizes(clusters).max(initial=0)), ids[find(high_bits, ids >> 32) >= 0]


class Regional(OneBatch):
    """The solver of a region.

    Its batch also has the far ends of the pairs that leave it: its *halo*.
    """

    def __init__(self, region: Region, earlier: dict[str, Table], facts: dict[str, Any]) -> None:
        super().__init__(region.after)
        self._clusters, self._tables, self._facts = region.clusters, earlier, facts
        before = OneBatch(region.before)
        self._keyed_before = before.key()
        before.adopt()
        self._part_before = Totals.of(before.score(), self._keyed_before)
        self._keyed = super().key()
        self.has_collisions = bool(before.keys.attempts or self.keys.attempts)
        self._is_halo = find(region.keys, self._graph.keys) < 0
        self.searched_nodes = int((~self._is_halo).sum())

    def _outside(self, name: str) -> int:
        """Return one of the totals, over all that lies outside the region."""
        return int(self._facts["totals"][name] - getattr(self._part_before, name))

    def key(self) -> GraphCounts:
        sides = zip(("left_nodes", "right_nodes"), self._facts["checksums"])
        node_counts = [
            NodeCount(self._outside(name) + now.nodes, checksum ^ then.checksum ^ now.checksum)
            for (name, checksum), then, now in zip(
                sides, self._keyed_before.node_counts, self._keyed.node_counts
            )
        ]
        return self._keyed._replace(
            node_counts=node_counts, rows=self._outside("rows") + self._keyed.rows
        )

    def pivot(self) -> int:
        self._inner = self._graph.without(self._is_halo)
        self.label = pivot(self._inner)
        return int(len(self._inner.neighbour) > 0)

    def refine(self) -> int:
        before = self._outside("loss") + self.loss()
        effort = Effort(self._options.effort, whole_pairs=self._outside("rows") + self._keyed.rows)
        self._search(self._inner, effort, self._is_halo)
        self.label = labelling(self.label)
        return before

    def score(self) -> Score:
        part = super().score()
        inside = Totals.of(part, self._keyed)._asdict()
        whole = {name: self._outside(name) + value for name, value in inside.items()}
        look = partial(_look, self._clusters, self._graph.keys >> 32)
        sizes, ids = zip(*self._tables["clusters"].scan(look))
        self._taken = np.concatenate(ids)
        census = part.census._replace(
            largest=max(part.census.largest, *sizes),
            **{name: whole[name] for name in part.census._fields if name in whole},
        )
        sums = {name: whole[name] for name in ("loss", "edges", "cut_edges")}
        return replace(part, census=census, **sums)

    def components(self) -> None:  # type: ignore[override]
        return None

    def inherit(self) -> Changes:
        changes = self._inherit(~self._is_halo, self._taken)
        totals = self._facts["totals"]
        others = totals["left_nodes"] + totals["right_nodes"] - changes.earlier_nodes
        return changes._replace(
            earlier_nodes=changes.earlier_nodes + others,
            surviving_nodes=changes.surviving_nodes + others,
        )

    def tables(self) -> dict[str, Table]:
        tables = super().tables()
        is_own = ~self._is_halo
        by_side = np.split(is_own, [len(self.batch.ids[0])])
        masks = dict(zip(node_tables(self._options.one_table), by_side))
        for name, mask in (masks | {"clusters": is_own[self._rows.representative]}).items():
            old = self._tables[name]
            new = tables[name].load().filter(mask).select(old.schema.names).cast(old.schema)
            stay = old.map(partial(_outside, self._clusters))
            tables[name] = joined([stay, ArrowTable(new)])
        return tables
