"""Reading one table or two that are to be matched, and making a problem of their pairs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import pyarrow as pa

from bcc_spark.cleaning.choices import check_columns
from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.core.errors import InputError, refusing
from bcc_spark.core.job import Job
from bcc_spark.core.options import Options
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.matcher import Matcher
from bcc_spark.match.matching import MatchedTables, matched_by, with_rules_within
from bcc_spark.match.plan import plan_of
from bcc_spark.match.rules.obeying import with_groups
from bcc_spark.match.shared_ids import check_ids
from bcc_spark.match.tables import (
    as_named,
    content_ids,
    times_as_arrow_writes_them,
)
from bcc_spark.problem.checks import Checker, InputTable, ValidRows
from bcc_spark.problem.columns import Names, has, is_passthrough, passthrough, record_tables
from bcc_spark.problem.denial import Denial
from bcc_spark.problem.pair_sources import table_to_match
from bcc_spark.problem.problem import Problem
from bcc_spark.run.assembly import as_records, assemble

_MADE_ID = "row_id"


def _with_made_ids(names: Names, fields: Sequence[str], rows: pa.Table) -> pa.Table:
    named = as_named(names, rows)
    made = content_ids(named)
    return with_columns(pa.table([made, *named.columns], fields), {"id": made})


def _with_ids(records: InputTable) -> InputTable:
    """Give rows ids, as their first column. So the result and the answers can name a row."""
    columns = as_named(records.names, records.table.schema.empty_table()).column_names
    name = _MADE_ID
    while has(columns, name):
        name += "_"
    names = passthrough([name, *columns])
    table = records.table.map(partial(_with_made_ids, records.names, [*names]))
    return replace(records, table=table, names={"id": name} | names)


def read_records(
    engine: Engine,
    given: Any,
    side: int,
    options: Options,
    check: Callable[[InputTable], ValidRows],
) -> InputTable:
    """Read the good rows of one table, each with an id."""
    raw = engine.read(given, table_to_match(options, side))
    if not raw.offered and not raw.table.count():
        raise InputError(
            f"{raw.facts.get('path', 'the table')} is empty: it has no header and no rows"
        )
    names = {
        field: name for field, name in raw.names.items() if field == "id" or is_passthrough(field)
    }
    good = check(as_records(replace(raw, names=names), options))
    records = InputTable(good.table, good.names, raw.offered, raw.facts)
    if "id" in records.names:
        return records
    made = _with_ids(records)
    return replace(made, table=engine.staged(made.table))


def _with_first_ids(names: Names, rows: pa.Table) -> pa.Table:
    columns = as_named(names, rows)
    columns = columns.drop_columns(columns.column_names[0])  # That is the id of today.
    return with_columns(rows, {"id": content_ids(times_as_arrow_writes_them(columns))})


def _screened(records: InputTable, side: int, options: Options, checker: Checker) -> InputTable:
    """Return the records without those that are denied.

    Release 0.4 made another ``row_id`` of a row with a time, and may have denied that one.
    """
    has_times = any(map(pa.types.is_timestamp, records.table.schema.types))
    if checker.denial and options.id is None and has_times:
        table = records.table.map(partial(_with_first_ids, records.names))
        table = checker.screened(replace(records, table=table), side).table
        records = replace(
            records, table=table.map(lambda rows: with_columns(rows, {"id": rows["_0"]}))
        )
    return checker.screened(records, side)


def matched(engine: Engine, job: Job, denial: Denial | None = None) -> MatchedTables | None:
    """Read the job's tables without the denied ids, and match them. None if its input is pairs."""
    options = job.options
    if not options.is_matching:
        return None
    if job.matched:
        return cast(MatchedTables, job.matched).taken_by(engine)
    checker = Checker(options.on_bad_rows, options.batch_edges)
    records = [read_records(engine, job.pairs, 0, options, checker.check)]
    if job.inputs.against is not None:
        check = partial(checker.check, where="the table of --against")
        with refusing("--against", InputError):
            records.append(read_records(engine, job.inputs.against, 1, options, check))
    checker.denial = denial
    records = [_screened(table, side, options, checker) for side, table in enumerate(records)]
    named = [table.table.map(partial(as_named, table.names)) for table in records]
    check_columns(options, [name for table in named for name in table.schema.names])
    plan = plan_of(options, named, [table.names["id"] for table in records])
    if options.id is not None and not options.exact_ids:
        for side, table in enumerate(records):
            check_ids(engine, table, plan, side)
    return matched_by(engine, records, plan, options, checker)


def matched_problem(engine: Engine, job: Job, tables: MatchedTables, checker: Checker) -> Problem:
    """Make a problem of matched tables, with the job's rules."""
    checker.take_over(tables.checker)
    inputs = replace(job.inputs, **dict(zip(record_tables(job.options.one_table), tables.records)))
    problem = assemble(engine, tables.pairs, inputs, job.options, checker)
    return with_matcher(engine, problem, tables.matcher, checker)


def with_matcher(engine: Engine, problem: Problem, matcher: Matcher, checker: Checker) -> Problem:
    """Give a problem the matcher that has made its pairs, and the rules on its columns."""
    problem = with_rules_within(problem, matcher, checker)
    return replace(with_groups(engine, problem, matcher.survey.plan, checker), matcher=matcher)
