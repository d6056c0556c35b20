"""The *groups* of nodes that equal values and must-links make one entity.

Where rules contradict each other, apart wins. In a group that would have two values of a mark, a
shared value joins only nodes that are equal in that mark, or blank in it alike.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find, lookup, min_by
from bcc_spark.core.dataflow.joins import (
    COMPONENT,
    FIRST,
    NODE,
    SECOND,
    column,
    connected,
    least_of_each,
    looked_up,
    selected,
    where,
)
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import (
    ArrowTable,
    Table,
    gather,
    joined,
    rows_with,
    with_columns,
)
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import NONE, Array
from bcc_spark.match.rules.marks import CLASHES, mark_columns, marks_in, marks_of_each
from bcc_spark.match.rules.values import RULE, SIDE, TENANT, VALUE, RuleColumns
from bcc_spark.problem import ids
from bcc_spark.problem.overrides import Overrides
from bcc_spark.problem.problem import Problem

#: A number that the nodes of a group share.
GROUP = "group"
_LEADER = "leader"


class Groups(NamedTuple):
    """What the rules say of the nodes that have a value, or a must-link."""

    nodes: Table  #: ``NODE``, ``SIDE``, ``GROUP``, and the marks of the group.
    overrides: Overrides | None  #: Without the must-links that an ``--apart-if`` forbids.
    contradictions: int  #: How often apart has won.


def _marked(parting: list[int], unique: list[int], values: pa.Table) -> pa.Table:
    """Turn values into marks. A side of ``--unique`` has one in which all its nodes differ."""
    rule, side = column(values, RULE), column(values, SIDE)
    marks = [np.where(rule == number, column(values, VALUE), NONE) for number in parting]
    marks += [np.where(side == number, column(values, NODE), NONE) for number in unique]
    by_row = np.array(marks, np.int64).reshape(len(marks), len(values)).T
    return pa.table({NODE: values[NODE], SIDE: side, **mark_columns(by_row)})


def _shared(joining: list[int], values: pa.Table) -> pa.Table:
    values = values.filter(np.isin(column(values, RULE), joining))
    return pa.table({NODE: values[NODE], VALUE: column(values, VALUE) + column(values, TENANT)})


def _salted(rows: pa.Table) -> pa.Table:
    """Make a value differ between nodes that differ in a mark in which their group clashes."""
    value = column(rows, VALUE)
    for bit, marks in enumerate(marks_in(rows).T):
        has_clash = (column(rows, CLASHES) >> bit) & 1
        value = value + has_clash * hash_longs(marks, bit)
    return pa.table({NODE: rows[NODE], VALUE: value})


def _as_links(rows: pa.Table) -> pa.Table:
    links = pa.table({FIRST: rows[NODE], SECOND: rows[_LEADER]})
    return links.filter(column(links, FIRST) != column(links, SECOND))


def _with_group(rows: pa.Table) -> pa.Table:
    component = column(rows, COMPONENT)
    group = np.where(component == NONE, column(rows, NODE), component)
    return with_columns(rows.drop_columns(COMPONENT), {GROUP: group})


@dataclass
class GroupFinder:
    """Finds the groups of a problem's nodes. ``groups`` has the steps in order."""

    runner: Runner
    problem: Problem
    rules: RuleColumns

    def _refuse_torn(self, marked: Table) -> None:
        """Refuse a node whose own rows differ in a mark."""
        torn = where(
            marks_of_each(self.runner, marked, NODE), lambda rows: column(rows, CLASHES) > 0
        )
        first = gather(torn, lambda rows: rows.sort_by(NODE)[:1]).sort_by(NODE)[:1]
        if not len(first):
            return
        rule = self.rules.parting[int(column(first, CLASHES)[0]).bit_length() - 1]
        keys = self.problem.new_keys()
        for records in self.problem.records:
            rows = gather(records.table, partial(keys.touching, column(first, NODE), records.side))
            for id in rows["id"][:1].to_pylist():
                raise InputError(
                    f"the id {quote(ids.as_text(id))} has several values of "
                    f"{quote(self.rules.names[rule])}, which {self.rules.flags[rule]} would part, "
                    "but is one node; give each an id of its own, or use --same-if"
                )

    def _must_linked(
        self, nodes: Table, overrides: Overrides
    ) -> tuple[Overrides, pa.Table, pa.Table]:
        """Set aside the must-links that would join different marks.

        Returns the other overrides; their joined nodes, with the marks of all that each is joined
        to; and a value that those share.
        """
        keys = overrides.keys(self.problem.new_keys())
        known = gather(nodes, partial(rows_with, NODE, keys))
        blank = np.full((1, marks_in(known).shape[1]), NONE)
        marks = np.vstack([marks_in(known), blank])[find(column(known, NODE), keys)]
        group = overrides.groups()
        least = np.empty_like(marks)
        for at, values in enumerate(marks.T):
            least[:, at] = min_by(group, values, len(group))[group]
        has_clash = np.isin(group, group[((marks != least) & (marks != NONE)).any(axis=1)])
        overrides = overrides.only(~(overrides.match & has_clash[overrides.first]))
        is_joined = (np.bincount(group, minlength=len(group))[group] > 1) & ~has_clash
        side = np.repeat(self.problem.sides, [*map(len, overrides.nodes)])
        marked = pa.table({NODE: keys, SIDE: side, **mark_columns(least)})
        shared = pa.table({NODE: keys, VALUE: hash_longs(group.astype(np.int64), 0)})
        return overrides, marked.filter(is_joined), shared.filter(is_joined)

    def _grouped(self, nodes: Table, shared: Table) -> Table:
        """Add the ``GROUP`` that these shared values give each node."""
        leaders = least_of_each(
            self.runner,
            shared.map(lambda rows: pa.table({VALUE: rows[VALUE], _LEADER: rows[NODE]})),
        )
        links = looked_up(self.runner, shared, leaders, VALUE).map(_as_links)
        components = connected(self.runner, links, self.problem.options.batch_edges)
        return looked_up(self.runner, nodes, components, NODE).map(_with_group)

    def _to_loosen(self, grouped: Table, overrides: Overrides) -> tuple[Array, int]:
        """Find one end of each cannot-link inside a group, with the nodes must-linked to it.

        Returns their keys, and the number of those cannot-links.
        """
        keys = overrides.keys(self.problem.new_keys())
        known = gather(grouped, partial(rows_with, NODE, keys))
        group = lookup(column(known, NODE), column(known, GROUP), keys, NONE)
        first, second = overrides.first[~overrides.match], overrides.second[~overrides.match]
        is_inside = (group[first] == group[second]) & (group[first] != NONE)
        later = np.where(keys[first] > keys[second], first, second)[is_inside]
        joined_to = overrides.groups()
        return keys[np.isin(joined_to, joined_to[later])], len(later)

    def groups(self, values: Table) -> Groups:
        """Group the nodes that have these values."""
        runner, given = self.runner, self.problem.overrides
        unique = {"left": [0], "right": [1], "both": [0, 1]}.get(
            self.problem.options.unique or "", []
        )
        marked = values.map(partial(_marked, self.rules.parting, unique))
        if self.rules.parting:
            self._refuse_torn(marked)
        nodes = least_of_each(runner, marked)
        shared = values.map(partial(_shared, self.rules.joining))
        overrides, contradictions = given, 0
        if given:
            overrides, marked_by_links, shared_by_links = self._must_linked(nodes, given)
            nodes = least_of_each(runner, joined([nodes, ArrowTable(marked_by_links)]))
            grouped = self._grouped(nodes, joined([shared, ArrowTable(shared_by_links)]))
            loose, contradictions = self._to_loosen(grouped, overrides)
            contradictions += len(given.first) - len(overrides.first)
            shared = where(shared, lambda rows: find(loose, column(rows, NODE)) < 0)
            shared = joined([shared, ArrowTable(shared_by_links)])
        grouped = self._grouped(nodes, shared)
        of_groups = marks_of_each(runner, grouped, GROUP)
        if clashing := sum(of_groups.scan(lambda rows: np.count_nonzero(column(rows, CLASHES)))):
            with_clashes = looked_up(runner, grouped, selected(of_groups, GROUP, CLASHES), GROUP)
            grouped = self._grouped(
                nodes, looked_up(runner, shared, with_clashes, NODE).map(_salted)
            )
            of_groups = marks_of_each(runner, grouped, GROUP)
        marks = of_groups.map(lambda rows: rows.drop_columns(CLASHES))
        return Groups(
            looked_up(runner, grouped, marks, GROUP), overrides, contradictions + int(clashing)
        )
