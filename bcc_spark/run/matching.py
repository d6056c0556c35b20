"""Reading the tables that are to be matched, and making a problem of their pairs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import pyarrow as pa

from bcc_spark.cleaning.choices import check_columns
from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.core.errors import InputError, refusing
from bcc_spark.core.job import Job
from bcc_spark.core.options import Options
from bcc_spark.engine_protocol import Engine
from bcc_spark.learn.model import LINKS_CONSTANT
from bcc_spark.match.logs import completed, only_links
from bcc_spark.match.matcher import Matcher
from bcc_spark.match.matching import MatchedTables, matched_by, with_rules_within
from bcc_spark.match.plan import Plan, plan_of
from bcc_spark.match.rules.obeying import with_groups
from bcc_spark.match.shared_ids import check_ids
from bcc_spark.match.tables import (
    as_named,
    content_ids,
    times_as_arrow_writes_them,
)
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import Names, record_tables
from bcc_spark.problem.denial import Denial
from bcc_spark.problem.pair_sources import table_of_nodes, table_to_match
from bcc_spark.problem.problem import Problem
from bcc_spark.run.assembly import assemble
from bcc_spark.run.records import read_records
from bcc_spark.run.sources import read_sources, rows_of_source


def _with_first_ids(names: Names, rows: pa.Table) -> pa.Table:
    columns = as_named(names, rows)
    columns = columns.drop_columns(columns.column_names[0])  # That is the id of today.
    return with_columns(rows, {"id": content_ids(times_as_arrow_writes_them(columns))})


def _screened(records: InputTable, side: int, options: Options, checker: Checker) -> InputTable:
    """Return the records without those that are denied.

    Release 0.4 made another ``row_id`` of a row with a time, and may have denied that one.
    """
    has_times = any(map(pa.types.is_timestamp, records.table.schema.types))
    if checker.denial and options.id is None and has_times and not options.sources:
        table = records.table.map(partial(_with_first_ids, records.names))
        table = checker.screened(replace(records, table=table), side).table
        records = replace(
            records, table=table.map(lambda rows: with_columns(rows, {"id": rows["_0"]}))
        )
    return checker.screened(records, side)


def _read_tables(engine: Engine, job: Job, checker: Checker) -> list[InputTable]:
    """Read the main input, and any table of ``--against``."""
    options = job.options
    if options.sources:
        check = partial(checker.check, where="the sources")
        return [read_sources(engine, job.pairs, options, check)]
    tables = [read_records(engine, job.pairs, table_to_match(options, 0), options, checker.check)]
    if job.inputs.against is not None:
        check = partial(checker.check, where="the table of --against")
        request = table_to_match(options, 1)
        with refusing("--against", InputError):
            tables.append(read_records(engine, job.inputs.against, request, options, check))
    return tables


def _beside_log(
    engine: Engine, job: Job, log: InputTable, checker: Checker
) -> tuple[InputTable, InputTable]:
    """Read the table of ``--records``. Returns that, and the log with only its links."""
    options = job.options
    check = partial(checker.check, where="--records")
    with refusing("--records", InputError):
        records = read_records(engine, job.inputs.records, table_of_nodes(options), options, check)
    log = only_links(log, options.links or ())
    return completed(engine, checker.screened(records), log, checker.warnings)


def _plan(engine: Engine, job: Job, records: list[InputTable], log: InputTable | None) -> Plan:
    options = job.options
    named = [table.table.map(partial(as_named, table.names)) for table in records]
    check_columns(options, [name for table in named for name in table.schema.names])
    if log:
        links = as_named(log.names, log.table.schema.empty_table()).schema
        named = [named[0].map(partial(_with_empty, links))]
    plan = plan_of(options, named, [table.names["id"] for table in records])
    given = job.inputs.learn
    earlier = given if isinstance(given, Mapping) else engine.learned_by(given)
    if earlier and not log and LINKS_CONSTANT not in earlier["model"]["weights"]:
        return plan._replace(are_apart=False)
    return plan


def _with_empty(columns: pa.Schema, rows: pa.Table) -> pa.Table:
    return with_columns(rows, {field.name: pa.nulls(len(rows), field.type) for field in columns})


def _check_all_ids(engine: Engine, records: list[InputTable], plan: Plan, options: Options) -> None:
    plan = plan.of_fields if options.has_log else plan
    for side, table in enumerate(records):
        for source in options.sources or ():
            check_ids(engine, replace(table, table=rows_of_source(source, table.table)), plan, side)
        if not options.sources:
            check_ids(engine, table, plan, side)


def matched(engine: Engine, job: Job, denial: Denial | None = None) -> MatchedTables | None:
    """Read the job's tables without the denied ids, and match them. None if its input is pairs."""
    options = job.options
    if not options.is_matching:
        return None
    if job.matched:
        return cast(MatchedTables, job.matched).taken_by(engine)
    checker = Checker(options.on_bad_rows, options.batch_edges)
    records = _read_tables(engine, job, checker)
    checker.denial = denial
    records = [_screened(table, side, options, checker) for side, table in enumerate(records)]
    log = None
    if options.has_log:
        records[0], log = _beside_log(engine, job, records[0], checker)
    plan = _plan(engine, job, records, log)
    if options.id is not None and not options.exact_ids:
        _check_all_ids(engine, records, plan, options)
    return matched_by(engine, records, plan, options, checker, log)


def matched_problem(engine: Engine, job: Job, tables: MatchedTables, checker: Checker) -> Problem:
    """Make a problem of matched tables, with the job's rules."""
    checker.take_over(tables.checker)
    inputs = replace(job.inputs, **dict(zip(record_tables(job.options.one_table), tables.records)))
    problem = assemble(engine, tables.pairs, inputs, job.options, checker)
    return with_matcher(engine, replace(problem, log=tables.log), tables.matcher, checker)


def with_matcher(engine: Engine, problem: Problem, matcher: Matcher, checker: Checker) -> Problem:
    """Give a problem the matcher that has made its pairs, and the rules on its columns."""
    problem = with_rules_within(problem, matcher, checker)
    return replace(with_groups(engine, problem, matcher.survey.plan, checker), matcher=matcher)
