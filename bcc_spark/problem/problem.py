"""All that a solver is given, and how it is put together from a caller's inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.errors import InputError, listing, quote
from bcc_spark.kernel.arrays import distinct_sorted, find
from bcc_spark.kernel.jit import Array
from bcc_spark.kernel.weights import Weights
from bcc_spark.options import Inputs, Options
from bcc_spark.problem import ids, requests
from bcc_spark.problem.checks import Checked, Checker, Raw
from bcc_spark.problem.columns import SIDES, Names, node_tables
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.overrides import MOST_OVERRIDES, Overrides
from bcc_spark.problem.requests import Request
from bcc_spark.problem.tables import Table, with_column

MOST_UNIQUE_SOURCES = 1024


class Reader(Protocol):
    def read(self, given: Any, request: Request, /) -> Raw:
        """The requested columns of a frame or a path."""

    def more_nodes(self, problem: "Problem", checker: Checker) -> "Problem":
        """Add the nodes that came with the pairs, as the vertices of a GraphFrame do."""


@dataclass(frozen=True)
class Problem:
    options: Options
    weights: Weights
    pairs: Checked
    #: Nodes that need no pair: their side, and a table of them.
    lone: Sequence[tuple[int, Table]] = ()
    #: For each side, the nodes of a given clustering with their ``cluster_id``.
    earlier: Sequence[Table] | None = None
    overrides: Overrides | None = None
    unique_sources: Sequence[bytes] = ()

    @property
    def sides(self) -> range:
        return range(1 if self.options.one_table else 2)

    @property
    def has_rules(self) -> bool:
        """Those that bind the search."""
        return bool(self.options.unique or self.unique_sources or self.overrides)

    def tables(self) -> Iterator[Table]:
        yield from (self.pairs.table, *(table for _, table in self.lone), *(self.earlier or ()))

    def new_keys(self) -> Keys:
        return Keys(self.options.seed, self.options.one_table)

    def node_schema(self, side: int) -> pa.Schema:
        return ids.ends(self.pairs.table.schema.empty_table())[side].schema

    def uniqueness(self) -> "Uniqueness":
        return Uniqueness(self.options.unique, self.unique_sources)


@dataclass(frozen=True)
class Uniqueness:
    """The sides or sources of which a cluster may hold only one node."""

    side: str | None
    sources: Sequence[bytes]

    def numbers(self, side: int, nodes: pa.Table) -> Array:
        """For each node, a number that it may not share with another in its cluster; or -1."""
        if self.sources:
            return ids.position_in(nodes["source"], self.sources)
        return np.full(len(nodes), side if self.side in (SIDES[side], "both") else -1, np.int8)

    def bits(self, side: int, nodes: pa.Table) -> Array:
        """The same as rows of bits; see ``Graph.sources``."""
        bits = np.zeros((len(nodes), -(-len(self.sources) // 64) + bool(self.side)), np.int64)
        if bits.shape[1]:
            number = self.numbers(side, nodes).astype(np.int64)
            rows = np.flatnonzero(number >= 0)
            bits[rows, number[rows] >> 6] = 1 << (number[rows] & 63)
        return bits


def _cast(kinds: dict[str, pa.DataType], rows: pa.Table) -> pa.Table:
    for name, kind in kinds.items():
        rows = with_column(rows, name, rows[name].cast(kind))
    return rows


def _one_type(pairs: Checked) -> Checked:
    """In one table, both ends must have one type."""
    schema, kinds = pairs.table.schema, dict[str, pa.DataType]()
    for twins in (SIDES, ("left_source", "right_source")):
        both = {schema.field(name).type for name in twins if name in schema.names}
        if len(both) > 1:
            common = pa.binary() if both & {*ids.BINARY} else pa.string()
            is_number = all(map(pa.types.is_signed_integer, both))
            kinds |= dict.fromkeys(twins, pa.int64() if is_number else common)
    return replace(pairs, table=pairs.table.map(partial(_cast, kinds))) if kinds else pairs


def _convert(schema: pa.Schema, rows: pa.Table) -> pa.Table:
    """By way of text, as keys are made."""
    columns = (
        rows[each.name]
        if rows[each.name].type == each.type
        else ids.as_bytes(rows[each.name])
        .cast(pa.binary() if each.type in ids.BINARY else pa.string())
        .cast(each.type)
        for each in schema
    )
    return pa.table(list(columns), schema.names)


def _fits(schema: pa.Schema, rows: pa.Table) -> bool:
    try:
        converted = _convert(schema, rows)
    except pa.ArrowException:
        return False
    return all(ids.as_bytes(converted[n]).equals(ids.as_bytes(rows[n])) for n in schema.names)


def like_pairs(problem: Problem, side: int, nodes: Table, where: str) -> Table:
    """Ids take the type of the pairs' column, and none may change on the way."""
    schema = problem.node_schema(side)
    if not all(nodes.scan(partial(_fits, schema))):
        raise InputError(
            f"{where} has ids that do not fit column {quote(problem.pairs.names[SIDES[side]])}, "
            f"of type {schema.field('id').type}"
        )
    return nodes.map(partial(_convert, schema))


def _lone_nodes(
    problem: Problem, inputs: Inputs, reader: Reader, checker: Checker
) -> Iterator[tuple[int, Table]]:
    one_table, names = problem.options.one_table, problem.pairs.names
    for where, side in {"left_nodes": 0, "right_nodes": 1, "nodes": 0}.items():
        if (given := getattr(inputs, where)) is None:
            continue
        if (where == "nodes") != one_table:
            raise InputError(
                "one table takes more nodes as nodes (--nodes), and two sides as left_nodes and "
                "right_nodes"
            )
        raw = reader.read(given, requests.nodes(names, None if one_table else side))
        yield side, like_pairs(problem, side, checker.check(raw, where).table, where)


def _node_lists(rows: pa.Table, side: int, one_table: bool) -> list[tuple[int, pa.Table]]:
    if "id" in rows.column_names:
        return [(side, ids.node_columns(rows))]
    return list(zip((0, 0 if one_table else 1), ids.ends(rows)))


def _sources_in(rows: pa.Table) -> set[bytes]:
    lists = (nodes for _, nodes in _node_lists(rows, 0, True))
    found = (pc.unique(ids.as_bytes(nodes["source"])) for nodes in lists)
    return {name for each in found for name in each[: MOST_UNIQUE_SOURCES + 1].to_pylist()}


def _unique_sources(problem: Problem, checker: Checker) -> list[bytes]:
    if (wanted := problem.options.unique_sources) is None:
        return []
    tables = [problem.pairs.table, *(table for _, table in problem.lone)]
    present = sorted(
        {name for table in tables for each in table.scan(_sources_in) for name in each}
    )
    names = present if wanted == "all" else [name.encode() for name in wanted]
    if len(names) > MOST_UNIQUE_SOURCES:
        raise InputError(f"unique_sources takes at most {MOST_UNIQUE_SOURCES:,} sources")
    if len(present) <= MOST_UNIQUE_SOURCES and (absent := sorted({*names} - {*present})):
        checker.warnings.append(
            f"the input has no source {listing(map(ids.as_text, absent))}; --unique-sources "
            f"can name {listing(map(ids.as_text, present))}"
        )
    return names


def _keys_among(wanted: Array, keys: Keys, side: int, rows: pa.Table) -> Array:
    lists = _node_lists(rows, side, keys.one_table)
    found = np.concatenate([find(wanted, keys.natural(own, nodes)) for own, nodes in lists])
    return distinct_sorted(found[found >= 0])


def _present(problem: Problem, wanted: Array) -> Array:
    """Which of these keys belong to nodes of the input."""
    distinct = distinct_sorted(wanted)
    is_present = np.zeros(len(distinct), bool)
    for side, table in [(0, problem.pairs.table), *problem.lone]:
        for found in table.scan(partial(_keys_among, distinct, problem.new_keys(), side)):
            is_present[found] = True
    present: Array = is_present[find(distinct, wanted)]
    return present


def read_overrides(
    given: Any, names: Names, one_table: bool, reader: Reader, checker: Checker
) -> Overrides:
    raw = reader.read(given, requests.verdicts(names))
    if (count := raw.table.count()) > MOST_OVERRIDES:
        raise InputError(f"there are {count:,} overrides; the limit is {MOST_OVERRIDES:,}")
    return Overrides.of(checker.check(raw, "overrides").table.load(), one_table)


def _usable_overrides(problem: Problem, overrides: Overrides, checker: Checker) -> Overrides:
    is_present = _present(problem, overrides.keys(problem.new_keys()))
    if not is_present.all():
        names = sorted(map(overrides.name, np.flatnonzero(~is_present)[:3].tolist()))
        checker.warnings.append(
            f"the overrides name {(~is_present).sum():,} ids that the input lacks, such as "
            f"{', '.join(names)}. Their rules were left out; list such ids as nodes to keep them"
        )
    return overrides.among(is_present)


def check_overrides(problem: Problem) -> None:
    if overrides := problem.overrides:
        numbers = map(problem.uniqueness().numbers, problem.sides, overrides.nodes)
        rule = "unique" if problem.options.unique else "unique_sources"
        overrides.check(np.concatenate(list(numbers)), rule)


def fit_weights(options: Options, pairs: Checked) -> Weights:
    largest = max(abs(pairs.least_score), abs(pairs.most_score))
    return Weights.fit(options.threshold, options.missing_score, pairs.count, largest)


def read_problem(
    raw: Raw, inputs: Inputs, options: Options, reader: Reader, checker: Checker
) -> Problem:
    """The pairs, the further nodes and the rules."""
    pairs = checker.check(raw)
    pairs = _one_type(pairs) if options.one_table else pairs
    problem = Problem(options, fit_weights(options, pairs), pairs)
    problem = replace(problem, lone=list(_lone_nodes(problem, inputs, reader, checker)))
    problem = reader.more_nodes(problem, checker)
    problem = replace(problem, unique_sources=_unique_sources(problem, checker))
    if inputs.overrides is None:
        return problem
    overrides = read_overrides(inputs.overrides, pairs.names, options.one_table, reader, checker)
    return replace(problem, overrides=_usable_overrides(problem, overrides, checker))


def id_names(problem: Problem) -> dict[str, str]:
    """For each table of nodes, the name of its id column."""
    names = ["id"] if problem.options.one_table else [problem.pairs.names[side] for side in SIDES]
    return dict(zip(node_tables(problem.options.one_table), names))
