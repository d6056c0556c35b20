"""What the rules do after the search, in one batch and in shards alike.

No edge joins different marks, but a record with a blank may have edges to both. Such a cluster is
cut at its weakest edges. Its groups count as one node each, so a large one costs no more.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import best_by, encode, find, lookup
from bcc_spark.core.dataflow.joins import (
    FIRST,
    NODE,
    SECOND,
    column,
    least_of_each,
    looked_up,
    posted,
    reduced,
    selected,
    where,
)
from bcc_spark.core.dataflow.making import SENT, make_table, posted_by
from bcc_spark.core.dataflow.plans import MemoryRunner, Runner, Saved
from bcc_spark.core.dataflow.shard import Shard
from bcc_spark.core.dataflow.tables import ArrowTable, Table, with_columns
from bcc_spark.core.hashing import hash_longs, hash_pairs
from bcc_spark.core.jit import NONE, Array
from bcc_spark.core.progress import Progress
from bcc_spark.match.kernel.parting import marks_of_parts
from bcc_spark.match.rules.groups import GROUP
from bcc_spark.match.rules.marks import CLASHES, mark_columns, marks_in, marks_of_each
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.batch.graph import Batch
from bcc_spark.solve.interface import Regrouping
from bcc_spark.solve.kernel.graph import Graph, labelling
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.sharded_graph import ShardedGraph

#: Of each node: the label of its cluster, the weight of its edges, and whether a verdict names it.
_LABEL, _WEIGHT, _IS_NAMED = "label", "weight", "is_named"
_UNITS, _EDGES, _PART = "units", "edges", "part"


def _labelled(keys: Array, label: Array, graph: Graph, is_named: Array) -> pa.Table:
    columns = {NODE: keys, _LABEL: label, _WEIGHT: graph.edge_totals()[1], _IS_NAMED: is_named}
    return pa.table({name: values.astype(np.int64) for name, values in columns.items()})


def _with_strongest(rows: pa.Table) -> pa.Table:
    groups, code = encode(column(rows, GROUP))
    return rows.take(best_by(code, len(groups), -column(rows, _WEIGHT), column(rows, NODE)))


def _gathered(runner: Runner, nodes: Table) -> Table:
    """Move each group to the cluster of its member with the most weight.

    This is for the groups within one of two tables, which no must-link can tie. A node that a
    verdict names stays, so that no cannot-link is broken.
    """

    def moved(rows: pa.Table) -> pa.Table:
        stays = (column(rows, _PART) == NONE) | (column(rows, _IS_NAMED) > 0)
        label = np.where(stays, column(rows, _LABEL), column(rows, _PART))
        return with_columns(rows.drop_columns(_PART), {_LABEL: label})

    grouped = where(nodes, lambda rows: column(rows, GROUP) != NONE)
    strongest = reduced(runner, grouped, GROUP, _with_strongest)
    targets = strongest.map(lambda rows: pa.table({GROUP: rows[GROUP], _PART: rows[_LABEL]}))
    return looked_up(runner, nodes, targets, GROUP).map(moved)


def _as_units(rows: pa.Table) -> pa.Table:
    """Give each node its *unit*: its group within its cluster, or itself."""
    group = np.where(column(rows, GROUP) == NONE, column(rows, NODE), column(rows, GROUP))
    return with_columns(rows, {GROUP: hash_longs(group + column(rows, _LABEL), 0)})


def _edges(keys: Keys, threshold: float, pairs: pa.Table) -> pa.Table:
    edges = pairs.filter(column(pairs, "score") > threshold)
    first, second = keys.of_ends(edges)
    order = hash_pairs(first, second)
    return pa.table({"order": order, FIRST: first, SECOND: second, "score": edges["score"]})


def _between_units(rows: pa.Table) -> Array:
    label, unit = (
        [column(rows, f"{end} {name}") for end in (FIRST, SECOND)] for name in (_LABEL, GROUP)
    )
    return np.asarray((label[0] == label[1]) & (label[0] != NONE) & (unit[0] != unit[1]))


def _cut(unit_schema: pa.Schema, edge_schema: pa.Schema, shard: Shard) -> pa.Table:
    """Give each unit a new label. Parts of one cluster that have the same marks stay together."""
    units = shard.receive_table(_UNITS, unit_schema)
    edges = shard.receive_table(_EDGES, edge_schema)
    edges = edges.sort_by([("score", "descending"), ("order", "ascending")])
    ends = (find(column(units, GROUP), column(edges, f"{end} {GROUP}")) for end in (FIRST, SECOND))
    label = column(units, _LABEL)
    for marks in marks_of_parts(marks_in(units), *ends).T:
        label = hash_longs(hash_longs(label, 1) + marks, 0)
    return pa.table({GROUP: units[GROUP], _PART: label})


def _parted(runner: Runner, problem: Problem, nodes: Table) -> Table:
    """Cut the clusters whose nodes have different marks."""

    def as_unit(rows: pa.Table) -> pa.Table:
        return pa.table({GROUP: rows[GROUP], _LABEL: rows[_LABEL], **mark_columns(marks_in(rows))})

    def relabelled(rows: pa.Table) -> pa.Table:
        part = column(rows, _PART)
        return with_columns(rows, {_LABEL: np.where(part == NONE, column(rows, _LABEL), part)})

    clashes = selected(marks_of_each(runner, nodes, _LABEL), _LABEL, CLASHES)
    clashes = where(clashes, lambda rows: column(rows, CLASHES) > 0)
    if not clashes.count():
        return nodes
    nodes = looked_up(runner, nodes.map(_as_units), clashes, _LABEL)
    members = where(nodes, lambda rows: column(rows, CLASHES) != NONE)
    units = least_of_each(runner, members.map(as_unit))
    edges = problem.pairs.table.map(partial(_edges, problem.new_keys(), problem.options.threshold))
    edges = looked_up(runner, edges, selected(members, NODE, _LABEL, GROUP), FIRST, SECOND)
    edges = where(edges, _between_units)
    inputs = *posted(_UNITS, _LABEL, units), *posted(_EDGES, f"{FIRST} {_LABEL}", edges)
    parts = make_table(runner, "cut clusters", partial(_cut, units.schema, edges.schema), *inputs)
    return looked_up(runner, nodes, parts, GROUP).map(relabelled)


def _send_labels(part: Part) -> None:
    label = part.shard.receive(Labels).label
    rows = _labelled(part.own_nodes.key, label, part.graph, part.marks.is_overridden)
    part.shard.send_table(SENT, rows, to=part.shard.number)


def _take_labels(schema: pa.Schema, part: Part) -> None:
    rows = part.shard.receive_table(SENT, schema)
    part.shard.keep(Labels(lookup(column(rows, NODE), column(rows, _LABEL), part.own_nodes.key)))


class WithinRules(NamedTuple):
    """A ``Regrouping`` that makes the clusters of another obey the rules."""

    before: Regrouping
    ruled: Table  #: See ``Groups.nodes``.

    def _obeying(self, runner: Runner, problem: Problem, labels: Table) -> Table:
        nodes = looked_up(runner, labels, self.ruled, NODE)
        if not problem.options.one_table:
            nodes = _gathered(runner, nodes)
        return selected(_parted(runner, problem, nodes), NODE, _LABEL)

    def in_one_batch(
        self,
        problem: Problem,
        batch: Batch,
        graph: Graph,
        search: Callable[[Graph], Array],
        is_still: Array,
    ) -> Array:
        label = self.before.in_one_batch(problem, batch, graph, search, is_still)
        named = problem.overrides.keys(batch.keys) if problem.overrides else graph.keys[:0]
        labels = _labelled(graph.keys, label, graph, find(named, graph.keys) >= 0)
        rows = self._obeying(MemoryRunner(1), problem, ArrowTable(labels)).load()
        return labelling(lookup(column(rows, NODE), column(rows, _LABEL), graph.keys))

    def in_shards(
        self, problem: Problem, graph: ShardedGraph, labels: Saved, keys: Keys, progress: Progress
    ) -> Saved:
        runner = graph.runner
        labels = self.before.in_shards(problem, graph, labels, keys, progress)
        sent = runner.save("labels for rules", graph.run(_send_labels, labels(Labels)))
        schema = pa.schema(dict.fromkeys((NODE, _LABEL, _WEIGHT, _IS_NAMED), pa.int64()))
        obeying = self._obeying(runner, problem, runner.table([sent(SENT)], schema))
        step = partial(_take_labels, obeying.schema)
        return runner.save("obey rules", graph.run(step, posted_by(NODE, obeying)))
