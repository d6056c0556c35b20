"""A result, as the tasks that ask about it see it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import Table, gather
from bcc_spark.core.jit import Array
from bcc_spark.core.summary import Summary
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import ids
from bcc_spark.problem.checks import Checker
from bcc_spark.problem.clusterings import as_group_rows
from bcc_spark.problem.columns import SIDES
from bcc_spark.problem.group_verdicts import Node, nodes_in
from bcc_spark.problem.problem import Problem


class Clustered(NamedTuple):
    """A result with the problem that it solves."""

    summary: Summary
    problem: Problem  #: With the scores that were clustered, and the records if there are any.
    sides: Sequence[Table]  #: The nodes, with their ``cluster_id``.
    clusters: Table

    @property
    def groups(self) -> list[Table]:
        """The sides in the form in which ``check_groups`` gives any clustering that is to be
        judged.
        """
        return [nodes.map(as_group_rows) for nodes in self.sides]

    def checker(self, engine: Engine, on_bad_rows: str) -> Checker:
        """Make a checker for a call's further inputs.

        The result's ``on_bad_rows`` was about its run.
        """
        return engine.checker(replace(self.problem.options, on_bad_rows=on_bad_rows))

    def nodes_with(self, wanted: Array) -> dict[int, Node]:
        """Name those of these keys that belong to nodes."""
        keys = self.problem.new_keys()
        nodes = dict[int, Node]()
        for side, table in enumerate(self.sides):
            rows = gather(table, partial(keys.looked_up, wanted, side))
            nodes |= zip(rows["key"].to_pylist(), nodes_in(side, rows))
        return nodes

    def pairs_of(self, first: Array, second: Array) -> pa.Table:
        """Name the pairs of the nodes with these keys by their ids. They need not be listed."""
        keys = self.problem.new_keys()
        columns = dict[str, pa.ChunkedArray]()
        for end, side, wanted in zip(SIDES, (0, len(self.sides) - 1), (first, second)):
            rows = gather(self.sides[side], partial(keys.looked_up, wanted, side))
            nodes = ids.node_columns(rows).take(find(rows["key"].to_numpy(), wanted))
            columns |= {f"{end}_source": nodes["source"]} if "source" in nodes.column_names else {}
            columns[end] = nodes["id"]
        return pa.table(columns)
