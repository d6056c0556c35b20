"""A result beside its pairs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, with_columns
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.core.summary import Summary, learned_of
from bcc_spark.judge.clustered import Clustered
from bcc_spark.learn.model import Model
from bcc_spark.problem.casting import usable_ids
from bcc_spark.problem.clusterings import clusters_of
from bcc_spark.problem.columns import (
    GIVEN_SCORE,
    node_tables,
    passthrough,
    record_tables,
)
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.records import Fields, Records
from bcc_spark.report.by_fields import ByFields
from bcc_spark.report.by_rules import ByRules
from bcc_spark.solve.batch.graph import Batch, build


def _with_nodes(about: dict[str, Any], has_sources: bool, rows: pa.Table) -> pa.Table:
    """Add the node of each record. With ``--id``, its source is the name of that column."""
    column = {name: rows[field] for field, name in passthrough(about["columns"]).items()}
    id = usable_ids(column[about["id"]])
    source = column[about["source"]] if about["source"] else pa.repeat(about["id"], len(id))
    return with_columns(rows, {"source": source, "id": id} if has_sources else {"id": id})


@dataclass(frozen=True)
class ResultWithPairs:
    """A result's tables with the problem that they solve, for ``explain`` and the report."""

    summary: Summary
    problem: Problem
    tables: dict[str, Table]  #: The result's, with each id column called ``id``.
    read_table: Callable[[str], Table]  #: Reads any other of its tables.
    warnings: Sequence[str] = field(default_factory=list)

    @property
    def sides(self) -> list[Table]:
        return [self.tables[name] for name in node_tables(self.problem.options.one_table)]

    def _records(self, side: int, name: str) -> Records:
        about = self.summary.records[name]
        table = self.tables[name].map(partial(_with_nodes, about, self.problem.options.has_sources))
        names = {field: about[field] for field in ("id", "source") if about[field]}
        return Records(name, side, table, names | passthrough(about["columns"]), about["rows"])

    @cached_property
    def records(self) -> list[Records]:
        names = enumerate(record_tables(self.problem.options.one_table))
        return [self._records(side, name) for side, name in names if name in self.summary.records]

    @property
    def clustered(self) -> Clustered:
        problem = replace(self.problem, records=self.records)
        clusters = self.tables["clusters"]
        return Clustered(self.summary, problem, self.sides, clusters)

    def records_of(self, side: int, wanted: Array) -> dict[int, Fields]:
        """Look up the other fields of those of these keys that have a record. A log has none."""
        records = next((table for table in self.records if table.side == side), None)
        if records is None or self.problem.options.is_a_log:
            return {}
        return records.fields_of(self.problem.new_keys(), wanted)

    @cached_property
    def by_fields(self) -> ByFields:
        model = Model.from_numbers(learned_of(self.summary)["model"])
        return ByFields(self.problem, self.records, model)

    def by_rules(self, nodes: Array) -> ByRules:
        assert self.problem.survey
        return ByRules(self.problem, self.problem.survey.plan, self.records, nodes)

    def clusters_of(self, wanted: Array) -> tuple[Array, Array]:
        return clusters_of(self.sides, self.problem.new_keys(), wanted)

    def given_scores(self, centre: int) -> dict[int, float]:
        """Look up the input's score of each of this node's pairs, by the other node's key."""
        keys = self.problem.new_keys()
        rows = gather(self.problem.pairs.table, partial(keys.touching, np.array([centre]), 0))
        left, right = keys.of_ends(rows)
        return dict(
            zip(np.where(left == centre, right, left).tolist(), rows[GIVEN_SCORE].to_pylist())
        )

    def around(self, centres: Array, both_ends: bool = False) -> Batch:
        """Build the graph, without overrides, of the pairs with an end, or both, among these
        keys.
        """
        keys = self.problem.new_keys()
        pairs = self.problem.pairs
        choose = partial(keys.within if both_ends else keys.touching, centres, 0)
        near = replace(pairs, table=ArrowTable(gather(pairs.table, choose)))
        return build(
            replace(
                self.problem, pairs=near, extra_nodes=(), overrides=None, ties=None, ruled=None
            ),
            Cores(),
        )
