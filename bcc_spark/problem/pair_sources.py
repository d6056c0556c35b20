"""The ways in which an input gives pairs. Where its rows come from is the engine's matter."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import pyarrow as pa

from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.core.options import ColumnOptions, CostOptions
from bcc_spark.problem import columns, linking
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import FIRST, SIDES
from bcc_spark.problem.records import Records
from bcc_spark.problem.requests import Request

#: Asks for all columns of a table that has a header.
EVERY_COLUMN = Request(
    {FIRST: None}, lambda names, _: {FIRST: names[0]}, passes_all_through=True, header=True
)


class PairSource(Protocol):
    """One way in which rows give pairs."""

    def request(self) -> Request:
        """Say which columns to read."""

    def pairs(self, rows: InputTable) -> InputTable:
        """Make pairs, with the fields ``left`` and ``right``, and perhaps sources and a score."""

    def records(self, rows: InputTable) -> Records | None:
        """Return the rows, if each is a record that the result should list with its cluster."""


def _score_and_sources(options: CostOptions) -> dict[str, str]:
    named = {
        "score": options.score_column,
        "left_source": options.left_source,
        "right_source": options.right_source,
    }
    return {field: name for field, name in named.items() if name is not None}


@dataclass(frozen=True)
class ListedPairs:
    """An input in which each row is a pair."""

    options: CostOptions

    def request(self) -> Request:
        sides = {side: getattr(self.options, side) for side in SIDES}
        return Request(sides | _score_and_sources(self.options), columns.choose_pairs, by_user=True)

    def pairs(self, rows: InputTable) -> InputTable:
        return rows

    def records(self, rows: InputTable) -> None:
        return None


@dataclass(frozen=True)
class SharedKeys:
    """An input in which each row links its keys: to one another, or with ``id`` to the record that
    the row is.
    """

    options: CostOptions

    def request(self) -> Request:
        options = self.options
        fields = {} if options.id is None else {"id": options.id}
        fields |= {columns.key_field(at): key.column for at, key in enumerate(options.key_columns)}
        return Request(
            fields | _score_and_sources(options),
            columns.choose_keys,
            by_user=True,
            passes_all_through=options.id is not None,
        )

    def pairs(self, rows: InputTable) -> InputTable:
        # An updatable result keeps events as the pairs that they gave.
        return rows if "left" in rows.names else linking.as_pairs(rows, self.options)

    def records(self, rows: InputTable) -> Records | None:
        if self.options.id is None:
            return None
        names = {
            field: name
            for field, name in rows.names.items()
            if field in ("id", "score") or columns.is_passthrough(field)
        }
        # Its bad rows have been dealt with as pairs.
        good = Checker("skip", 0).check(InputTable(rows.table, names))
        return Records("records", 0, _as_nodes(names["id"], good.table), good.names, good.count)


def _as_nodes(source: str, records: Table) -> Table:
    def change(rows: pa.Table) -> pa.Table:
        nodes = linking.record_nodes(source, rows)
        return with_columns(rows, {"id": nodes["id"]}).add_column(0, "source", nodes["source"])

    return records.map(change)


def table_to_match(options: ColumnOptions, side: int) -> Request:
    """Ask for every column of a table for ``--fields`` or ``--links``, and its ids if it has
    any.
    """
    request = replace(EVERY_COLUMN, by_user=True)
    if options.id is None:
        return request
    ids = re.split("[=,]", options.id) if options.has_against else [options.id]
    id_column = ids[0] if side == 0 else ids[-1]  # One name may serve both tables.
    return replace(request, fields={"id": id_column}, pick=columns.choose_keys)


def table_of_nodes(options: ColumnOptions) -> Request:
    """Ask for every column of the records beside a log. Their ids are named as there, or ``id``."""
    wanted = options.id or "id"

    def pick(names: Sequence[str], _: object) -> columns.Names:
        is_plain = columns.has(names, "id") and not columns.has(names, wanted)
        return {"id": columns.locate(names, "id" if is_plain else wanted)}

    return Request({"id": wanted}, pick, passes_all_through=True, header=True)


def pair_source(options: CostOptions) -> PairSource:
    return ListedPairs(options) if options.keys is None else SharedKeys(options)
