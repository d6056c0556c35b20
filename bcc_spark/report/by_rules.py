"""What ``--same-if``, ``--apart-if`` and ``--trust`` say of some nodes of a result."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.joins import NODE, column
from bcc_spark.core.dataflow.tables import gather, rows_with
from bcc_spark.core.errors import quote
from bcc_spark.core.jit import Array
from bcc_spark.match.plan import Plan
from bcc_spark.match.rules.values import RULE, TENANT, VALUE, RuleColumns, values_of
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.records import Records


class ByRules:
    """The values that some nodes have for the rules. Nodes are given by their keys."""

    def __init__(
        self, problem: Problem, plan: Plan, records: Sequence[Records], nodes: Array
    ) -> None:
        self._rules = RuleColumns(plan)
        values = values_of(self._rules, records, problem.new_keys(), problem.options.exact_ids)
        self._values = gather(values, partial(rows_with, NODE, nodes))

    def _of(self, rule: int, nodes: Array) -> pa.Table:
        return rows_with(NODE, nodes, self._values.filter(column(self._values, RULE) == rule))

    def _named(self, rule: int) -> str:
        return f"{quote(self._rules.names[rule])} ({self._rules.flags[rule]})"

    def shared(self, ours: Array, theirs: Array) -> Iterator[str]:
        """Name each joining rule for which one of our nodes has the value of another of theirs."""
        for rule in self._rules.joining:
            both = self._of(rule, ours), self._of(rule, theirs)
            rows = pa.concat_tables(both).group_by([VALUE, TENANT, NODE]).aggregate([])
            values, holders = np.unique(
                column(rows, VALUE) + column(rows, TENANT), return_counts=True
            )
            is_ours = np.isin(values, column(both[0], VALUE) + column(both[0], TENANT))
            if (holders[is_ours] > 1).any():
                yield self._named(rule)

    def differing(self, ours: Array, theirs: Array) -> Iterator[str]:
        """Name each parting rule for which our nodes have another value than theirs."""
        for rule in self._rules.parting:
            both = [column(self._of(rule, nodes), VALUE) for nodes in (ours, theirs)]
            if all(map(len, both)) and len(np.union1d(*both)) > 1:
                yield self._named(rule)
