"""Which columns of each table make up each field."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import methodcaller
from typing import Any, NamedTuple

import pyarrow as pa

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, listing, quote
from bcc_spark.core.options import ColumnOptions
from bcc_spark.match.noise import noise_among
from bcc_spark.problem.casting import is_list
from bcc_spark.problem.columns import distinct_names, has, locate, parts_in, plain
from bcc_spark.problem.ids import BINARY

ALL = "all"
#: Why a column is left out until it gets a value.
EMPTY = "it is empty"
#: For each field in the order of their names, and for each table, its columns.
Columns = dict[str, list[list[str]]]
#: Fewer numbers than this may be in a row by chance.
_LEAST_ROW_NUMBERS = 10


class Plan(NamedTuple):
    """The columns that are compared as text and as links, and those of the rules."""

    fields: Columns
    links: Columns
    within: Columns
    left_out: dict[str, str]  #: The columns that ``all`` passed over, each with the reason.
    same_if: Columns
    apart_if: Columns
    trust: Columns
    #: Fields and links are separate evidence. Before release 0.5 they shared one vector.
    are_apart: bool = False

    @property
    def of_fields(self) -> "Plan":
        return self._replace(links={}, are_apart=False)

    @property
    def of_links(self) -> "Plan":
        return self._replace(fields={}, apart_if={}, are_apart=False)

    @classmethod
    def from_stored(cls, matching: Mapping[str, Any]) -> "Plan":
        """Open a summary's plan. Before release 0.5 there were no rules."""
        return cls(*(matching.get(name, cls._field_defaults.get(name, {})) for name in cls._fields))

    def columns(self, side: int) -> list[str]:
        """List all columns that make up the records of one table."""
        kinds = (self.fields, self.links, self.within, self.apart_if)
        return sorted({name for kind in kinds for field in kind.values() for name in field[side]})


def _named(wanted: Sequence[str], tables: Sequence[pa.Table]) -> Columns:
    """Find the columns that an option names.

    ``a=b`` pairs the first table's ``a`` with the second's ``b``, or puts ``b`` in ``a``.
    ``b+c`` are both of those columns.
    """
    columns_by_name = Columns()
    first = tables[0].column_names
    for entry in wanted:
        name, _, column = entry.rpartition("=")
        if not name or has(tables[0].column_names, entry):
            name = column = entry
        is_pairing = len(tables) > 1 and all(has(first, part) for part in parts_in(name, first))
        columns = columns_by_name.setdefault(plain(name), [[] for _ in tables])
        for side, (table, names_of_side) in enumerate(zip(tables, columns)):
            known = table.column_names
            try:
                parts = parts_in(name if is_pairing and not side else column, known)
                names_of_side += [locate(known, part) for part in parts]
            except InputError as error:
                if not side:
                    raise
                hint = f"; to pair it with one of them, write {name}=NAME"
                raise InputError(f"the table of --against has {error}{hint}") from None
    return columns_by_name


def type_fault(kind: pa.DataType) -> str | None:
    """Say why a column of this type cannot be compared, if it cannot."""
    inner = kind.value_type if is_list(kind) else kind
    is_usable = not pa.types.is_nested(inner) and inner not in BINARY
    return None if is_usable else f"its type is {kind}"


class _ColumnFacts(NamedTuple):
    """What one chunk of a column shows."""

    rows: int
    nulls: int
    #: The least and the greatest, and the sums of all and of their squares; if all are integers.
    integers: tuple[int, int, int, int] | None


def _tally(values: pa.ChunkedArray) -> _ColumnFacts:
    integers = None
    if len(values) and not values.null_count:
        with suppress(pa.ArrowException):
            values[:100].cast(pa.int64())  # A cast of other text is slow to fail.
            numbers = values.cast(pa.int64()).to_numpy()
            integers = (
                int(numbers.min()),
                int(numbers.max()),
                int(numbers.sum()),
                int((numbers * numbers).sum()),
            )
    return _ColumnFacts(len(values), values.null_count, integers)


def _numbers_the_rows(tallies: Sequence[_ColumnFacts]) -> bool:
    """Tell whether a column has each number of a range once.

    Sums show that without holding them.
    """
    count = sum(tally.rows for tally in tallies)
    integers = [e.integers for e in tallies if e.integers]
    if count < _LEAST_ROW_NUMBERS or len(integers) < sum(tally.rows > 0 for tally in tallies):
        return False
    least, most, totals, squares = zip(*integers)
    below = min(least) - 1
    last = max(most)
    total = (last * (last + 1) - below * (below + 1)) // 2
    of_squares = (last * (last + 1) * (2 * last + 1) - below * (below + 1) * (2 * below + 1)) // 6
    differences = sum(totals) - total, sum(squares) - of_squares
    return last - below == count and not any(difference % 2**64 for difference in differences)


def _tallies(table: Table) -> dict[str, list[_ColumnFacts]]:
    by_chunk = table.scan(lambda rows: [*map(_tally, rows.columns)])
    return {name: [chunk[at] for chunk in by_chunk] for at, name in enumerate(table.schema.names)}


def _why_left_out(
    name: str, tables: Sequence[pa.Table], tallies: Sequence[dict[str, list[_ColumnFacts]]]
) -> str | None:
    """Say why ``--fields all`` does not compare a column, or return None if it does."""
    if not all(has(table.column_names, name) for table in tables):
        return "only one table has it"
    for table, known in zip(tables, tallies):
        column = locate(table.column_names, name)
        chunks = known[column]
        if fault := type_fault(table[column].type):
            return fault
        if 0 < sum(chunk.rows for chunk in chunks) == sum(chunk.nulls for chunk in chunks):
            return EMPTY
        if _numbers_the_rows(chunks):
            return "it numbers the rows"
    return None


def _check_types(named: Columns, tables: Sequence[pa.Table], takes_binary: bool) -> None:
    for columns in named.values():
        for table, names in zip(tables, columns):
            for name in names:
                kind = table[name].type
                fault = type_fault(kind)
                if fault and not (takes_binary and kind in BINARY):
                    raise InputError(
                        f"column {quote(name)} cannot be compared, since {fault}; make it text"
                    )


def _excluded(wanted: Sequence[str], tables: Sequence[pa.Table]) -> dict[str, str]:
    """Find the entries of ``--fields`` such as ``-notes``, each with the column that it means."""
    known = [name for table in tables for name in table.column_names]
    entries = [entry for entry in wanted if entry.startswith("-") and not has(known, entry)]
    if entries and ALL not in wanted:
        raise InputError(f"fields leaves {quote(entries[0][1:])} out of nothing; say all,-COL")
    owners = [next((t for t in tables if has(t.column_names, e[1:])), tables[0]) for e in entries]
    return {entry: locate(table.column_names, entry[1:]) for entry, table in zip(entries, owners)}


def _all_others(
    given: Sequence[Table], used: Sequence[set[str]], excluded: Sequence[str]
) -> tuple[Columns, dict[str, str]]:
    """Choose the fields of ``all``. Returns those, and why each other column is left out."""
    tables = [table.schema.empty_table() for table in given]
    tallies = [*map(_tallies, given)]
    fields = Columns()
    left_out = {}
    for table, used_names in zip(tables, used):
        for name, field in zip(table.column_names, distinct_names(table.column_names)):
            if name in used_names:
                continue
            if has(excluded, name):
                left_out[name] = "--fields says so"
            elif any(has([*names], name) for names in used if names is not used_names):
                left_out[name] = "only one table has it"
            elif reason := _why_left_out(name, tables, tallies):
                left_out[name] = reason
            else:
                fields[field] = [[locate(table.column_names, name)] for table in tables]
    return fields, left_out


def plan_of(options: ColumnOptions, given: Sequence[Table], ids: Sequence[str]) -> Plan:
    """Choose the columns that the options ask for. ``ids`` has each table's column of ids.

    Links that come from a log of their own are among the columns too.
    """
    tables = [table.schema.empty_table() for table in given]
    wanted = options.field_names if options.sources else options.fields or ()
    excluded = _excluded(wanted, tables)
    fields = _named([entry for entry in wanted if entry not in (ALL, *excluded)], tables)
    trusted = [] if options.trust is None else [options.trust]
    asked = options.links, options.within, options.same_if, options.apart_if, trusted
    links, within, same_if, apart_if, trust = (_named(names or (), tables) for names in asked)
    for named in (fields, links, within, same_if, apart_if, trust):
        _check_types(named, tables, takes_binary=named is links)
    fields = {name: columns for name, columns in fields.items() if columns not in trust.values()}
    left_out = dict[str, str]()
    if ALL in wanted:
        taken = [*fields.values(), *links.values(), *within.values(), *trust.values()]
        used = [{id}.union(*(columns[side] for columns in taken)) for side, id in enumerate(ids)]
        used[0] |= {"source"} if options.sources else set()
        others, left_out = _all_others(given, used, [*excluded.values()])
        for name in noise_among(others, fields, given):
            left_out[others.pop(name)[0][0]] = "a machine has made it anew for each row"
        fields |= others
    if not fields and not links:
        reasons = "; ".join(f"{quote(name)}: {reason}" for name, reason in left_out.items())
        known = reasons or f"there is only {listing(tables[0].column_names)}"
        hint = ". To pair columns up, write --fields title=name; or give both tables as inputs"
        raise InputError(f"no column is left to compare ({known}){hint * (len(given) > 1)}")
    entries = fields, links, within, left_out, same_if, apart_if, trust
    in_order: list[Any] = [dict(sorted(entry.items())) for entry in entries]
    return Plan._make([*in_order, bool(fields and links)])


def with_filled_columns(plan: Plan, given: Sequence[Table]) -> Plan:
    """Add to a plan the columns that were empty, and are so no longer."""
    empty = [name for name, reason in plan.left_out.items() if reason == EMPTY]
    if not empty:
        return plan
    tables = [table.schema.empty_table() for table in given]
    columns = [[locate(table.column_names, name) for name in empty] for table in tables]
    tallies = [
        _tallies(t.map(methodcaller("select", [*{*names}]))) for t, names in zip(given, columns)
    ]
    fields = dict(plan.fields)
    left_out = dict(plan.left_out)
    for name, *spellings in zip(empty, *columns):
        if _why_left_out(name, tables, tallies) is None:
            del left_out[name]
            is_free = plain(name) not in fields
            if [[spelling] for spelling in spellings] not in fields.values():
                fields[plain(name) if is_free else name] = [[spelling] for spelling in spellings]
    return plan._replace(fields=dict(sorted(fields.items())), left_out=left_out)
