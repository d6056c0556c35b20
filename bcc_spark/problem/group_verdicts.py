"""Verdicts about two groups of nodes, and the rows of overrides that hold them.

Such a row is an ordinary override on the *heads* of the two groups. Two further cells list all
members as JSON. A member is its id; or, where an id is not enough, a list of its source or side
and its id. People give these verdicts one by one, so they are few enough for plain Python.
"""

import json
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.jit import Array
from bcc_spark.core.options import ColumnOptions
from bcc_spark.problem import ids
from bcc_spark.problem.casting import as_any_text, in_types, text_type
from bcc_spark.problem.columns import GROUPS, SIDES, TURN
from bcc_spark.problem.keys import Keys


class Node(NamedTuple):
    """One node, named as text."""

    side: int  #: Always 0 in one table.
    source: str | None
    id: str

    @property
    def label(self) -> str:
        return self.id if self.source is None else f"{self.source}: {self.id}"


class Verdict(NamedTuple):
    """A statement that two groups are one entity, or two. Each group begins with its head."""

    groups: tuple[Sequence[Node], Sequence[Node]]
    match: bool
    turn: int = 0  #: A verdict of a later turn overrules it.

    @property
    def heads(self) -> tuple[Node, Node]:
        return self.groups[0][0], self.groups[1][0]

    @property
    def nodes(self) -> list[Node]:
        return [*self.groups[0], *self.groups[1]]

    @property
    def is_about_groups(self) -> bool:
        return len(self.groups[0]) + len(self.groups[1]) > 2


def nodes_in(side: int, rows: pa.Table) -> list[Node]:
    """Name the nodes of some rows of one side."""
    texts = [*map(ids.as_text, ids.as_bytes(rows["id"]).to_pylist())]
    if "source" not in rows.column_names:
        return [Node(side, None, text) for text in texts]
    sources = map(ids.as_text, ids.as_bytes(rows["source"]).to_pylist())
    return [Node(side, source, text) for source, text in zip(sources, texts)]


def as_table(nodes: Sequence[Node]) -> pa.Table:
    """Make a table of nodes, which forgets their sides."""
    columns = {"id": [node.id for node in nodes]}
    if nodes and nodes[0].source is not None:
        columns = {"source": [node.source or "" for node in nodes]} | columns
    return pa.table({name: pa.array(texts, pa.string()) for name, texts in columns.items()})


def keys_of(nodes: Sequence[Node], keys: Keys) -> Array:
    """Compute the natural keys of nodes of either side."""
    table = as_table(nodes)
    is_right = np.array([node.side for node in nodes], bool)
    return np.where(is_right, keys.natural(1, table), keys.natural(0, table))


def members_of(verdicts: Iterable[Verdict]) -> list[Node]:
    """List the distinct nodes that some verdicts name."""
    return [*dict.fromkeys(node for verdict in verdicts for node in verdict.nodes)]


def united(first: pa.Table, second: pa.Table) -> pa.Table:
    """Join two tables of overrides. Where their ids have different types, those become text."""
    second = second.select(first.column_names)
    types = {
        name: ours if ours == theirs else text_type(ours, theirs)
        for name, ours, theirs in zip(first.column_names, first.schema.types, second.schema.types)
    }
    return pa.concat_tables(in_types(pa.schema(types), rows) for rows in (first, second))


def have_groups(rows: pa.Table) -> Array:
    """Tell which rows of overrides list a group."""
    has_group = np.zeros(len(rows), bool)
    for name in {*GROUPS} & {*rows.column_names}:
        has_group |= np.asarray(pc.not_equal(as_any_text(rows[name]).fill_null(""), ""))
    return has_group


def with_group_columns(rows: pa.Table) -> pa.Table:
    """Give rows of overrides the columns of groups and the turn, which they may lack."""
    blank = pa.chunked_array([pa.nulls(len(rows), pa.string())])
    cells = {
        name: as_any_text(rows[name] if name in rows.column_names else blank).fill_null("")
        for name in GROUPS
    }
    turn = rows[TURN] if TURN in rows.column_names else np.zeros(len(rows), np.int64)
    return with_columns(ids.with_only_ends(rows, "match"), cells | {TURN: turn})


@dataclass(frozen=True)
class VerdictRows:
    """Reads and writes the verdicts about one kind of result."""

    one_table: bool
    has_sources: bool

    @classmethod
    def of(cls, options: ColumnOptions) -> "VerdictRows":
        return cls(options.one_table, options.has_sources)

    def _node(self, member: Any) -> Node:
        parts = member if isinstance(member, list) else [member]
        if not all(type(part) in (str, int) and part != "" for part in parts):
            raise ValueError
        if self.one_table and not self.has_sources:
            (id,) = parts
            return Node(0, None, str(id))
        where, id = map(str, parts)
        return Node(0, where, id) if self.has_sources else Node(SIDES.index(where), None, id)

    def _member(self, node: Node) -> str | list[str]:
        if self.one_table:
            return node.id if node.source is None else [node.source, node.id]
        return [SIDES[node.side], node.id]

    def _group(self, head: Node, cell: str) -> list[Node]:
        try:
            members = json.loads(cell.strip() or "[]")
            if not isinstance(members, list):
                raise ValueError
            return [*dict.fromkeys([head, *map(self._node, members)])]
        except (ValueError, RecursionError):
            example = json.dumps([self._member(head)], ensure_ascii=False)
            raise InputError(
                f"an override has the group {quote(cell)}, but a group is a JSON list such as "
                f"{quote(example)}"
            ) from None

    def cell(self, group: Sequence[Node]) -> str:
        """Write a group as the text of its cell, which is empty for a head alone."""
        members = [*map(self._member, group)]
        return json.dumps(members, ensure_ascii=False) if len(members) > 1 else ""

    def read(self, rows: pa.Table) -> list[Verdict]:
        """Read checked rows of overrides."""
        rows = with_group_columns(rows)
        ends = []
        for side, (heads, name) in enumerate(zip(ids.ends(rows), GROUPS)):
            nodes = nodes_in(0 if self.one_table else side, heads)
            ends.append(map(self._group, nodes, rows[name].to_pylist()))
        matches = rows["match"].cast(pa.bool_()).to_pylist()
        verdicts = [*map(Verdict, zip(*ends), matches, rows[TURN].to_pylist())]
        for verdict in verdicts:
            if verdict.is_about_groups and (shared := {*verdict.groups[0]} & {*verdict.groups[1]}):
                raise InputError(f"an override has {quote(min(shared).id)} in both of its groups")
        return verdicts

    def written(self, verdicts: Sequence[Verdict]) -> pa.Table:
        """Write verdicts as rows, with their ids as text."""
        texts = dict[str, list[str | None]]()
        for end, side in enumerate(SIDES):
            heads = [verdict.heads[end] for verdict in verdicts]
            if self.has_sources:
                texts[f"{side}_source"] = [head.source for head in heads]
            texts[side] = [head.id for head in heads]
        columns = {name: pa.array(values, pa.string()) for name, values in texts.items()}
        columns["match"] = pa.array([verdict.match for verdict in verdicts], pa.bool_())
        for end, name in enumerate(GROUPS):
            cells = [self.cell(verdict.groups[end]) for verdict in verdicts]
            columns[name] = pa.array(cells, pa.string())
        columns[TURN] = pa.array([verdict.turn for verdict in verdicts], pa.int64())
        return pa.table(columns)

    def headed(self, verdict: Verdict) -> Iterable[Verdict]:
        """Give the verdict under each pair of heads that a row could have, its own first.

        With two sides, the first head is on the left and the second on the right.
        """
        ways = [verdict.groups] if self.one_table else [verdict.groups, verdict.groups[::-1]]
        for one, other in ways:
            lefts = [node for node in one if node.side == 0]
            rights = [node for node in other if self.one_table or node.side == 1]
            for left in lefts if rights else ():
                for right in rights:
                    groups = [*dict.fromkeys([left, *one])], [*dict.fromkeys([right, *other])]
                    yield verdict._replace(groups=groups)

    def without(self, verdicts: Sequence[Verdict], gone: Container[Node]) -> list[Verdict]:
        """Take nodes out of verdicts. A verdict ends only if no pair of heads is left."""
        staying = list[Verdict]()
        for verdict in verdicts:
            one, other = ([n for n in group if n not in gone] for group in verdict.groups)
            staying += islice(self.headed(verdict._replace(groups=(one, other))), 1)
        return staying

    def rows_without(self, rows: pa.Table, keys: Keys, gone: Array) -> pa.Table:
        """Take the nodes with these keys out of checked rows of overrides."""
        has_group = have_groups(rows)
        plain = rows.filter(~has_group & ~keys.among(gone, 0, rows).any(axis=0))
        if not has_group.any():
            return plain
        verdicts = self.read(rows.filter(has_group))
        members = members_of(verdicts)
        leaving = {*compress(members, find(gone, keys_of(members, keys)) >= 0)}
        rewritten = self.written(self.without(verdicts, leaving)).select(rows.column_names)
        return united(rewritten, plain)
