"""A result beside its pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from bcc_spark.batch.graph import Batch, build
from bcc_spark.batch.workspace import InProcess
from bcc_spark.kernel.arrays import find
from bcc_spark.kernel.jit import Array
from bcc_spark.machine import Cores
from bcc_spark.options import Inputs
from bcc_spark.problem import ids
from bcc_spark.problem.checks import Checker, Raw
from bcc_spark.problem.columns import CLUSTER_ID, node_tables
from bcc_spark.problem.problem import Problem, read_problem
from bcc_spark.problem.tables import ArrowTable, Table, gather
from bcc_spark.summary import Summary


@dataclass(frozen=True)
class ResultWithPairs:
    summary: Summary
    problem: Problem
    tables: dict[str, Table]  #: The result's, with each id column called ``id``.
    warnings: Sequence[str] = field(default_factory=list)

    @property
    def sides(self) -> list[Table]:
        return [self.tables[name] for name in node_tables(self.problem.options.one_table)]

    def nodes_with_keys(self, wanted: Array) -> list[pa.Table]:
        """For each side, the result's rows of these nodes, with the column ``key``."""
        keys = self.problem.new_keys()

        def of_side(side: int) -> pa.Table:
            def choose(rows: pa.Table) -> pa.Table:
                own = keys.natural(side, ids.node_columns(rows))
                return rows.append_column("key", [own]).filter(find(wanted, own) >= 0)

            return gather(self.sides[side], choose)

        return [of_side(side) for side in self.problem.sides]

    def clusters_of(self, wanted: Array) -> tuple[Array, Array]:
        """The cluster of each of these nodes, and whether the result has it at all."""
        found = self.nodes_with_keys(wanted)
        key, cluster = (
            np.concatenate([rows[n].to_numpy() for rows in found]) for n in ("key", CLUSTER_ID)
        )
        row = find(key, wanted)
        return np.append(cluster, 0)[row], row >= 0

    def around(self, centres: Array, both_ends: bool = False) -> Batch:
        """The graph, without overrides, of the pairs with an end, or both, among these keys."""
        keys, pairs = self.problem.new_keys(), self.problem.pairs

        def choose(rows: pa.Table) -> pa.Table:
            left, right = (find(centres, each) >= 0 for each in keys.of_ends(rows))
            return rows.filter(left & right if both_ends else left | right)

        near = replace(pairs, table=ArrowTable(gather(pairs.table, choose)))
        return build(replace(self.problem, pairs=near, lone=(), overrides=None), Cores())


@dataclass(frozen=True)
class KeptRun:
    """A run that has just ended. It gives its result and pairs, but keeps no batch in memory."""

    raw: Raw
    problem: Problem  #: Only its options and rules count.
    tables: dict[str, Table]

    @classmethod
    def of(cls, raw: Raw, problem: Problem, tables: dict[str, Table]) -> "KeptRun":
        pairs = replace(problem.pairs, table=raw.table)
        return cls(raw, replace(problem, pairs=pairs, lone=(), earlier=None), tables)

    def reread(self) -> Problem:
        options = self.problem.options
        checker = Checker("skip", options.batch_edges)
        pairs = read_problem(self.raw, Inputs(), options, InProcess(), checker).pairs
        return replace(self.problem, pairs=pairs)

    def __call__(self, summary: Summary) -> ResultWithPairs:
        batch = self.problem.options.batch_edges
        tables = {name: table.nearby(batch) for name, table in self.tables.items()}
        return ResultWithPairs(summary, self.reread(), tables)
