"""What a person sees of some nodes: their fields, and the links that they share."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.jit import Array
from bcc_spark.match.kernel.bags import slots_of
from bcc_spark.match.logs import rows_of
from bcc_spark.match.plan import Columns, Plan, type_fault
from bcc_spark.match.survey import Survey
from bcc_spark.match.tables import TablesToMatch, as_named
from bcc_spark.match.values import Cells, filled, link_hashes
from bcc_spark.problem.columns import plain
from bcc_spark.problem.ids import as_text
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.records import Fields
from bcc_spark.review.naming import listed

#: The keys of nodes that are to be seen together.
Groups = Sequence[Sequence[int]]

_MOST_VALUES, _MOST_LINKS = 5, 15


def _values(cells: Sequence[Cells], nodes: Array) -> dict[int, set[bytes]]:
    """Collect the distinct values of these nodes."""
    chosen = [np.flatnonzero(find(nodes, cell.node) >= 0) for cell in cells]
    node, text = filled(
        [Cells(cell.node[at], cell.values.take(at)) for cell, at in zip(cells, chosen)]
    )
    distinct = pa.table({"node": node, "text": text}).group_by(["node", "text"]).aggregate([])
    by_node = defaultdict(set)
    for row in distinct.to_pylist():
        by_node[row["node"]].add(row["text"])
    return by_node


def _listed(values: Sequence[bytes], most: int, spelt: Callable[[bytes], bytes] = bytes) -> str:
    first = values[:most]
    names = [as_text(spelt(value)) for value in first if value]
    return listed(names, len(values) - len(first) + len(names))


def _rarest_first(
    survey: Survey, name: str, links: Sequence[bytes]
) -> dict[bytes, tuple[int, bytes]]:
    """Give each of these links a sort key, by how many nodes have it."""
    hashes = link_hashes(name, pa.chunked_array([links], pa.large_binary()))
    return dict(zip(links, zip(survey.frequencies.holders(slots_of(hashes)).tolist(), links)))


class Seen(NamedTuple):
    """What is shown of one node."""

    fields: Fields
    on_a_page: Fields  #: The same, but each link also says how many nodes have it.


class Showing:
    """Looks up what to show of a problem's nodes."""

    def __init__(self, problem: Problem) -> None:
        self._keys = problem.new_keys()
        self._records, self._log = problem.records, problem.log
        self._is_a_log = problem.options.is_a_log
        self._survey = problem.matcher.survey if problem.matcher else problem.survey
        #: The names of the lines in which each node has what the others lack.
        self.unshared = {name: f"own {name}" for name in self._links}

    @property
    def _links(self) -> Columns:
        return self._survey.plan.links if self._survey else {}

    def _spelt(self, name: str, side: int) -> str:
        """Spell a column as the first table does, so ``name`` and ``Name`` share a line."""
        names = {records.side: records.columns.values() for records in self._records}
        alike = (known for known in names.get(0, ()) if plain(known) == plain(name))
        return next((known for known in alike if known not in names[side]), name)

    def _columns(self, plan: Plan) -> Columns:
        """List the columns to show, in the order of the first table. Links have their own lines."""
        tables = [
            as_named(table.names, table.table.schema.empty_table()) for table in self._records
        ]
        field_of = {
            (side, name): field
            for field, by_side in plan.fields.items()
            for side, names in enumerate(by_side)
            for name in names
        }
        links = {
            (side, n) for link in plan.links.values() for side, ns in enumerate(link) for n in ns
        }
        shown = Columns()
        for side, (records, rows) in enumerate(zip(self._records, tables)):
            for name in rows.column_names:
                if field := field_of.get((side, name)):
                    firsts = plan.fields[field][0]
                    shown[firsts[0] if len(firsts) == 1 else field] = plan.fields[field]
                elif not (
                    name == records.names["id"]
                    or (side, name) in links
                    or type_fault(rows[name].type)
                ):
                    shown.setdefault(self._spelt(name, side), [[] for _ in tables])[side] = [name]
        return shown

    def compared(self) -> set[str] | None:
        """Name the lines that show what was compared; None if the pairs were given."""
        if not self._survey:
            return None
        plan = self._survey.plan
        fields = [
            name for name, by_side in self._columns(plan).items() if by_side in plan.fields.values()
        ]
        return {*fields, *self.unshared.values(), *(f"shared {name}" for name in self._links)}

    def _as_given(self, wanted: Array) -> dict[int, Fields]:
        by_key = {}
        for records in self._records:
            spelt = {name: self._spelt(name, records.side) for name in records.columns.values()}
            for key, fields in records.fields_of(self._keys, wanted).items():
                by_key[key] = {spelt[name]: value for name, value in fields.items()}
        return by_key

    def _with_links(self, survey: Survey, name: str, links: list[set[bytes]]) -> list[Seen]:
        """Make the two lines of one kind of link, for each node of a group."""
        order = _rarest_first(survey.of_links or survey, name, [*set[bytes]().union(*links)])
        held = Counter(link for of_node in links for link in of_node)

        def with_holders(link: bytes) -> bytes:
            return link + f" (used by {max(order[link][0], held[link]):,})".encode()

        lines = []
        for of_node in links:
            ordered = sorted(of_node, key=order.__getitem__)
            kinds = {
                f"shared {name}": [link for link in ordered if held[link] > 1],
                self.unshared[name]: [link for link in ordered if held[link] == 1],
            }
            plain_lines = {line: _listed(its, _MOST_LINKS) for line, its in kinds.items()}
            counted = {line: _listed(its, _MOST_LINKS, with_holders) for line, its in kinds.items()}
            lines.append(Seen(plain_lines, counted))
        return lines

    def _as_matched(self, survey: Survey, groups: Groups, wanted: Array) -> list[list[Seen]]:
        keys = self._keys
        rows, names = zip(*(rows_of(table, self._log, keys, wanted) for table in self._records))
        sides = TablesToMatch.of(rows, names)
        node_keys = [keys.natural(side, ids) for side, ids in enumerate(sides.ids)]
        nodes = find(np.concatenate(node_keys), wanted)
        node_of = dict(zip(wanted.tolist(), nodes.tolist()))
        shown = [[Seen({}, {}) for _ in group] for group in groups]
        for name, columns in self._columns(survey.plan).items():
            values = _values(sides.cells(columns), nodes)
            for key, seen in zip(chain(*groups), chain(*shown)):
                text = _listed(sorted(values[node_of[key]]), _MOST_VALUES)
                seen.fields[name] = seen.on_a_page[name] = text
        for name, columns in self._links.items():
            values = _values(sides.cells(columns), nodes)
            for group, of_group in zip(groups, shown):
                links = [values[node_of[key]] for key in group]
                for seen, lines in zip(of_group, self._with_links(survey, name, links)):
                    seen.fields.update(lines.fields)
                    seen.on_a_page.update(lines.on_a_page)
        return shown

    def seen(self, groups: Groups) -> list[list[Seen]]:
        """Make the lines of each node.

        A link is *shared* within its group. The rarest come first.
        """
        wanted = np.array([key for group in groups for key in group], np.int64)
        if self._survey and self._records and len(wanted):
            return self._as_matched(self._survey, groups, wanted)
        by_key = self._as_given(wanted) if len(wanted) else {}
        return [[Seen(*[by_key.get(key, {})] * 2) for key in group] for group in groups]

    def of(self, groups: Groups) -> list[list[Fields]]:
        """Make the same lines, as a file or a language model gets them."""
        return [[seen.fields for seen in group] for group in self.seen(groups)]

    def own_fields(self, wanted: Array) -> list[Fields]:
        """Look up the values by which each of these nodes can be named. In a log it has none."""
        by_key = self._as_given(wanted) if len(wanted) and not self._is_a_log else {}
        return [by_key.get(key, {}) for key in wanted.tolist()]
