"""Doubtful clusters and uncertain nodes, with what a person needs to judge them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import first_of_each, gather, top
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids
from bcc_spark.problem.checks import scores_of
from bcc_spark.problem.columns import CLUSTER_ID, MARGIN, SIDES
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.records import Fields
from bcc_spark.report.aggregates import Row, sampled_members
from bcc_spark.report.with_pairs import ResultWithPairs
from bcc_spark.review.showing import Showing

_LEAST_CERTAIN = 20
#: A cluster shows so many members of a side, and so many of the nearest nodes outside it.
_MEMBERS, _OUTSIDE = 15, 2
#: The nearest nodes are sought among so many of the strongest pairs of each node.
_PARTNERS = 40
_MOST_COLUMNS = 40


class Line(NamedTuple):
    """A node as a line of a table on the page."""

    key: int
    name: str
    side: str  #: Empty in one table.
    cluster: int
    score: float | None = None  #: Of the pair that brings it here, if it is a neighbour.
    fields: Fields = {}  # noqa: RUF012 (A named tuple's default, which nothing changes.)


class Case(NamedTuple):
    """A cluster or a node in doubt, with the lines to judge it by."""

    about: Row  #: That of the cluster, or of the node.
    lines: list[Line]


class Cases(NamedTuple):
    """Some cases, and the columns that their records fill."""

    cases: list[Case]
    columns: list[str]


def _strongest(entries: pa.Table) -> pa.Table:
    entries = entries.sort_by([("score", "descending"), ("other", "ascending")])
    node = entries["node"].to_numpy()
    return entries.take(np.sort(first_of_each(node, np.arange(len(node)), _PARTNERS)))


def _strongest_of(keys: Keys, wanted: Array, pairs: pa.Table) -> pa.Table:
    ends = keys.of_ends(pairs)
    entries = {
        "node": np.append(*ends),
        "other": np.append(*ends[::-1]),
        "score": np.tile(scores_of(pairs), 2),
    }
    is_wanted = (find(wanted, entries["node"]) >= 0) & (entries["node"] != entries["other"])
    return _strongest(pa.table(entries).filter(is_wanted))


def _side(result: ResultWithPairs, side: int) -> str:
    return "" if result.problem.options.one_table else SIDES[side]


def _partners(result: ResultWithPairs, nodes: Sequence[Line]) -> list[tuple[int, Line]]:
    """List the pairs of these nodes, the strongest first: the key of one, and the other node."""
    if not nodes:
        return []
    keys = result.problem.new_keys()
    wanted = np.array([node.key for node in nodes])
    entries = _strongest(gather(result.problem.pairs.table, partial(_strongest_of, keys, wanted)))
    others = entries["other"].to_numpy()
    lines = {}
    for side, table in enumerate(result.sides):
        for row in gather(table, partial(keys.looked_up, others, side)).to_pylist():
            lines[row["key"]] = Line(
                row["key"], ids.label_of(row), _side(result, side), row[CLUSTER_ID]
            )
    as_given = result.problem.options.as_given
    return [
        (row["node"], lines[row["other"]]._replace(score=as_given(row["score"])))
        for row in entries.to_pylist()
        if row["other"] in lines
    ]


def _with_fields(result: ResultWithPairs, cases: list[Case]) -> Cases:
    groups = [[line.key for line in case.lines] for case in cases]
    shown = Showing(result.clustered.problem).of(groups)
    every = [record for group in shown for record in group]
    names = dict.fromkeys(name for record in every for name in record)
    return Cases(
        [
            Case(about, [line._replace(fields=record) for line, record in zip(lines, fields)])
            for (about, lines), fields in zip(cases, shown)
        ],
        [name for name in names if any(record.get(name) for record in every)][:_MOST_COLUMNS],
    )


def doubtful_clusters(result: ResultWithPairs, clusters: list[Row]) -> Cases:
    """Show each of these clusters with its members and the nearest nodes outside."""
    members = sampled_members(result, [row[CLUSTER_ID] for row in clusters], _MEMBERS)
    lines = {
        row[CLUSTER_ID]: [
            Line(node.key, node.name, _side(result, side), node.cluster)
            for side in result.problem.sides
            for node in members[side, row[CLUSTER_ID]]
        ]
        for row in clusters
    }
    partners = _partners(result, [line for of_cluster in lines.values() for line in of_cluster])
    cases = []
    for row in clusters:
        inside = {line.key for line in lines[row[CLUSTER_ID]]}
        outside = dict[int, Line]()
        for node, line in partners if row["cut_edges"] else ():
            if node in inside and line.cluster != row[CLUSTER_ID]:
                outside.setdefault(line.key, line)
        cases.append(Case(row, [*lines[row[CLUSTER_ID]], *[*outside.values()][:_OUTSIDE]]))
    return _with_fields(result, cases)


def _by_margin(nodes: pa.Table) -> pa.Table:
    order = [(name, "ascending") for name in (MARGIN, CLUSTER_ID, "id")]
    return nodes.filter(pc.field(MARGIN).is_valid()).sort_by(order)


def least_certain(result: ResultWithPairs) -> Cases:
    """Show each node of least margin beside its strongest partner inside its cluster, and
    outside.
    """
    cases = []
    keys = result.problem.new_keys()
    for side, nodes in enumerate(result.sides if MARGIN in result.sides[0].schema.names else ()):
        rows = top(nodes, _by_margin, _LEAST_CERTAIN)
        cases += [
            Case(row, [Line(key, ids.label_of(row), _side(result, side), row[CLUSTER_ID])])
            for row, key in zip(rows.to_pylist(), keys.of_rows(side, rows).tolist())
        ]
    cases = sorted(cases, key=lambda case: case.about[MARGIN])[:_LEAST_CERTAIN]
    partners = _partners(result, [case.lines[0] for case in cases])
    for _, lines in cases:
        of_node = [line for node, line in partners if node == lines[0].key]
        for is_inside in (True, False):
            lines += [line for line in of_node if (line.cluster == lines[0].cluster) == is_inside][
                :1
            ]
    return _with_fields(result, cases)
