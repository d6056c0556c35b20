"""Putting a problem together from a caller's inputs."""

from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.core.errors import InputError, listing, quote
from bcc_spark.core.job import Inputs
from bcc_spark.core.options import CostOptions, Options
from bcc_spark.core.progress import log
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import ids, linking, requests, wedges
from bcc_spark.problem.casting import fits, in_types, text_type
from bcc_spark.problem.checks import Checker, InputTable, ValidRows
from bcc_spark.problem.columns import SIDES, Names, is_passthrough, plain
from bcc_spark.problem.pair_sources import pair_source
from bcc_spark.problem.placeholder_links import (
    without_placeholder_ids,
    without_placeholder_keys,
    without_placeholder_pairs,
)
from bcc_spark.problem.problem import Problem, fit_weights
from bcc_spark.problem.records import Records
from bcc_spark.problem.requests import Request
from bcc_spark.run.memory.verdicts import with_overrides
from bcc_spark.run.totals import without_totals

MOST_UNIQUE_SOURCES = 1024


def _one_type(pairs: ValidRows) -> ValidRows:
    """Give both ends one type, as they need in one table."""
    schema = pairs.table.schema
    kinds = dict[str, pa.DataType]()
    for twins in (SIDES, ("left_source", "right_source")):
        both = {schema.field(name).type for name in twins if name in schema.names}
        if len(both) > 1:
            is_number = all(map(pa.types.is_signed_integer, both))
            kinds |= dict.fromkeys(twins, pa.int64() if is_number else text_type(*both))
    return (
        replace(pairs, table=pairs.table.map(partial(in_types, pa.schema(kinds))))
        if kinds
        else pairs
    )


def like_pairs(problem: Problem, side: int, nodes: Table, where: str) -> Table:
    """Cast the ids of further nodes to the type of the pairs' column, or refuse if any would
    change.
    """
    schema = problem.node_schema(side)
    if not all(nodes.scan(lambda rows: all(fits(field, rows) for field in schema))):
        raise InputError(
            f"{where} has ids that do not fit column {quote(problem.pairs.names[SIDES[side]])}, "
            f"of type {schema.field('id').type}"
        )
    return as_ids_of(problem, side, nodes)


def as_ids_of(problem: Problem, side: int, nodes: Table) -> Table:
    """Cast nodes to the type of the pairs' ids.

    Of other fields, only those that come along stay.
    """
    schema = problem.node_schema(side)
    fields = [*schema.names, *filter(is_passthrough, nodes.schema.names)]
    return nodes.map(lambda rows: in_types(schema, rows.select(fields)))


class NodeInput(NamedTuple):
    """An argument that gives further nodes."""

    kind: str  #: "nodes" or "records".
    side: int | None  #: None in one table.


NODE_INPUTS = {
    "left_nodes": NodeInput("nodes", 0),
    "right_nodes": NodeInput("nodes", 1),
    "nodes": NodeInput("nodes", None),
    "left_records": NodeInput("records", 0),
    "right_records": NodeInput("records", 1),
    "records": NodeInput("records", None),
}


def nodes_request(pairs: Names, argument: str, one_table: bool) -> Request:
    """Ask for the columns of further nodes or records, or refuse the wrong argument for them."""
    kind, side = NODE_INPUTS[argument]
    if (side is None) != one_table:
        raise InputError(
            f"one table takes more nodes as {kind} (--{kind}), and two sides as left_{kind} and "
            f"right_{kind}"
        )
    return replace(requests.nodes(pairs, side), passes_all_through=kind == "records")


def as_records(raw: InputTable, options: Options) -> InputTable:
    """Prepare a user's unchecked records: a row of totals is none, and a placeholder is no id."""
    if options.effort == "pivot":  # Its rows may never change.
        return raw
    raw = without_totals(raw)
    return raw if options.exact_ids else without_placeholder_ids(raw)


def read_input(engine: Engine, given: Any, options: Options) -> InputTable:
    """Read the unchecked rows of the main input, unless that is to be matched."""
    raw = engine.read(given, pair_source(options).request())
    if isinstance(given, InputTable):  # It was read before, or kept.
        return raw
    if options.has_keyed_records:
        raw = as_records(raw, options)
    return without_placeholder_keys(raw, options)


def _with_nodes(
    problem: Problem, raw: InputTable, inputs: Inputs, engine: Engine, checker: Checker
) -> Problem:
    if problem.options.has_keyed_records and inputs.records is not None:
        raise InputError("with id (--id), the input is the records, so leave out --records")
    keyed = pair_source(problem.options).records(raw)
    return with_nodes_of(
        replace(problem, records=[keyed] if keyed else []), inputs, engine, checker
    )


def with_nodes_of(problem: Problem, inputs: Inputs, engine: Engine, checker: Checker) -> Problem:
    """Add the nodes and records of ``inputs``.

    Records take the place of any that their side has.
    """
    options = problem.options
    extra_nodes = []
    records = {table.side: table for table in problem.records}
    for argument, about in NODE_INPUTS.items():
        given = getattr(inputs, argument)
        if given is None:
            continue
        request = nodes_request(problem.pairs.names, argument, options.one_table)
        side = about.side or 0
        raw = engine.read(given, request)
        if about.kind == "records" and not isinstance(given, InputTable):
            raw = as_records(raw, options)
        nodes = checker.check(checker.screened(raw, side), argument)
        table = like_pairs(problem, side, nodes.table, argument)
        extra_nodes.append((side, table.map(ids.node_columns)))
        if about.kind == "records":
            records[side] = Records(argument, side, table, nodes.names, nodes.count)
    return replace(
        problem, extra_nodes=extra_nodes, records=[records[side] for side in sorted(records)]
    )


def _sources_in(rows: pa.Table) -> set[bytes]:
    lists = [rows] if "id" in rows.column_names else ids.ends(rows)
    by_end = (pc.unique(ids.as_bytes(nodes["source"])) for nodes in lists)
    return {name for names in by_end for name in names[: MOST_UNIQUE_SOURCES + 1].to_pylist()}


def _unique_sources(
    problem: Problem, raw: InputTable, checker: Checker, is_kept: bool
) -> list[bytes]:
    """List the sources of ``--unique-sources``, and refuse one that looks mistyped."""
    wanted = problem.options.unique_sources
    if wanted is None:
        return []
    if wanted == "all" and problem.options.keys:
        return [name.encode() for name in linking.key_sources(raw, problem.options)]
    tables = [problem.pairs.table, *(table for _, table in problem.extra_nodes)]
    present = sorted(
        {name for table in tables for chunk in table.scan(_sources_in) for name in chunk}
    )
    names = present if wanted == "all" else [name.encode() for name in wanted]
    if len(names) > MOST_UNIQUE_SOURCES:
        raise InputError(f"unique_sources takes at most {MOST_UNIQUE_SOURCES:,} sources")
    if len(present) <= MOST_UNIQUE_SOURCES and (absent := sorted({*names} - {*present})):
        known = [*map(ids.as_text, present)]
        fault = f"the input has no source {listing(map(ids.as_text, absent))}"
        # A source may be absent for a night. But under a name so near, its rule would be lost.
        others = [plain(name) for name in known if name.encode() not in names]
        is_mistyped = any(get_close_matches(plain(ids.as_text(name)), others) for name in absent)
        if is_mistyped and not is_kept:
            raise InputError(f"{fault}; --unique-sources can name {listing(known)}")
        checker.warnings.append(f"{fault}; --unique-sources can name {listing(known)}")
    return names


def check_solvable(problem: Problem) -> None:
    """Refuse what would fail a search or its result, but not the judging of a given clustering."""
    for records in problem.records:
        records.check_names()
    if overrides := problem.overrides:
        rule = "unique" if problem.options.unique else "unique_sources"
        overrides.check(problem.unique_numbers(overrides), rule, problem.caps)


def _as_scores(pairs: ValidRows, options: CostOptions) -> ValidRows:
    """Turn distances into scores, by mirroring them at the threshold."""

    def turned(rows: pa.Table) -> pa.Table:
        return with_columns(rows, {"score": pc.subtract(2 * options.threshold, rows["score"])})

    least = options.as_given(pairs.most_score)
    most = options.as_given(pairs.least_score)
    return replace(pairs, table=pairs.table.map(turned), least_score=least, most_score=most)


def read_pairs(raw: InputTable, options: Options, checker: Checker) -> Problem:
    """Make a problem of the pairs alone, in whichever way the input gives them."""
    pairs = checker.check(pair_source(options).pairs(raw))
    pairs = _one_type(pairs) if options.one_table else pairs
    pairs = _as_scores(pairs, options) if options.distance and not options.is_learned else pairs
    pairs, unlinked_nodes, placeholders = without_placeholder_pairs(pairs, options)
    if placeholders:
        checker.warnings.append(
            f"placeholders link nothing, so the pairs of {listing(placeholders)} were left out. "
            "If those are real ids, say --exact-ids"
        )
    if options.missing == "auto":
        options = replace(options, missing=wedges.choose_missing(pairs, options))
        if options.missing_score:
            log.info("--missing auto chose %s", options.missing)
    weights = fit_weights(options, pairs)
    return Problem(options, weights, pairs, unlinked_nodes, placeholders=placeholders)


def assemble(
    engine: Engine,
    raw: InputTable,
    inputs: Inputs,
    options: Options,
    checker: Checker,
    known: Sequence[Table] = (),
) -> Problem:
    """Make a problem of the pairs, the further nodes and the rules.

    ``known`` has more nodes for each side.
    """
    of_pairs = read_pairs(raw, options, checker)
    problem = _with_nodes(of_pairs, raw, inputs, engine, checker)
    stay = [
        (side, as_ids_of(problem, side, nodes).map(ids.node_columns))
        for side, nodes in enumerate(known)
    ]
    problem = engine.more_nodes(
        replace(problem, extra_nodes=[*problem.extra_nodes, *stay]), checker
    )
    problem = replace(problem, extra_nodes=[*problem.extra_nodes, *of_pairs.extra_nodes])
    problem = replace(problem, unique_sources=_unique_sources(problem, raw, checker, bool(known)))
    if options.has_keyed_records and problem.unique_sources:
        values = linking.unique_values(raw, options, [*map(ids.as_text, problem.unique_sources)])
        problem = replace(
            problem,
            ties=linking.one_tie_per_record(engine.runner([values]), values, problem.new_keys()),
        )
    return with_overrides(problem, inputs, engine, checker)
