"""From one table or two to a problem, whose pairs have cosines for scores."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from bcc_spark.cleaning.choices import check_columns
from bcc_spark.core.arrays import distinct_sorted, encode
from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.core.errors import InputError, quote, refusing
from bcc_spark.core.hashing import lots
from bcc_spark.core.jit import Array
from bcc_spark.core.job import Job
from bcc_spark.core.options import RECORD_PAIRS, Options
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.matcher import Matcher
from bcc_spark.match.pairs import MATCHED_NAMES
from bcc_spark.match.plan import Plan, plan_of
from bcc_spark.match.shared_ids import check_ids
from bcc_spark.match.tables import (
    Sides,
    as_named,
    content_hashes,
    content_ids,
    times_as_arrow_writes_them,
    used_columns,
)
from bcc_spark.problem import ids, requests
from bcc_spark.problem.checks import Checker, InputTable, ValidRows
from bcc_spark.problem.columns import Names, has, is_passthrough, passthrough, record_tables
from bcc_spark.problem.denial import Denial
from bcc_spark.problem.fingerprint import digest
from bcc_spark.problem.pair_sources import table_to_match
from bcc_spark.problem.problem import Problem
from bcc_spark.run.assembly import as_records, assemble

_MADE_ID = "row_id"
#: So many bytes of the compared columns need about the memory of one pair.
_BYTES_PER_PAIR = 4
_SAMPLED_IDS = 100_000


class Matched(NamedTuple):
    """All that matching makes of the tables. It does not depend on answers, rules or the seed."""

    pairs: InputTable
    records: list[InputTable]
    matcher: Matcher
    checker: Checker  #: With the warnings and the skipped rows of the tables.

    def taken_by(self, engine: Engine) -> "Matched":
        """An earlier task's work folder may go."""

        def taken(table: Table) -> Table:
            return engine.read(InputTable(table, {}), requests.exactly({})).table

        own = self.matcher
        tables = {name: taken(getattr(own, name)) for name in ("records", "members", "described")}
        pairs = replace(self.pairs, table=taken(self.pairs.table))
        return self._replace(pairs=pairs, matcher=replace(own, **tables))  # type: ignore[arg-type]


def _with_made_ids(names: Names, fields: Sequence[str], rows: pa.Table) -> pa.Table:
    made = content_ids(named := as_named(names, rows))
    return with_columns(pa.table([made, *named.columns], fields), {"id": made})


def _with_ids(records: InputTable) -> InputTable:
    """They become the first column, which is how the result and the answers name a row."""
    columns, name = (
        as_named(records.names, records.table.schema.empty_table()).column_names,
        _MADE_ID,
    )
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
    """The good rows of one table, each with an id."""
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
    return replace(made := _with_ids(records), table=engine.staged(made.table))


def _sampled_ids(share: float, rows: pa.Table) -> Array:
    hashes = ids.hash_text(rows["id"], 0)
    return np.asarray(hashes[lots(hashes, 0) < share])


def _need(table: Table, rows: int) -> int:
    """The number of pairs that take as much memory as matching these rows does."""

    def look(own: pa.Table) -> tuple[int, Array]:
        return ids.widened(own).nbytes, distinct_sorted(_sampled_ids(share, own))

    share = min(1, _SAMPLED_IDS / max(1, rows))
    sizes, nodes = zip(*table.scan(look))
    count = len(distinct_sorted(np.concatenate(nodes))) / share
    return int(max(rows, RECORD_PAIRS * count, sum(sizes) // _BYTES_PER_PAIR))


def _checksum(table: Table) -> int:
    return sum(table.scan(lambda rows: int(content_hashes(rows).sum()))) % 2**64


def _match(
    engine: Engine, tables: list[InputTable], plan: Plan, options: Options
) -> tuple[Matcher, Table]:
    from bcc_spark.match import in_process
    from bcc_spark.match.shards import matching as in_shards

    def fingerprint() -> str:
        return digest(
            [asdict(options), plan, [[own.names, _checksum(own.table)] for own in tables]]
        )

    need = sum(_need(own.table, own.table.count()) for own in tables)
    if runner := engine.runner_for_matching([own.table for own in tables], need, fingerprint):
        return in_shards.match(runner, tables, plan, options.updatable, engine.progress)
    sides = Sides.of([own.table.load() for own in tables], [own.names for own in tables])
    return in_process.match(sides, plan, options.updatable, engine.progress)


def matched_by(
    engine: Engine, records: list[InputTable], plan: Plan, options: Options, checker: Checker
) -> Matched:
    tables = [used_columns(own, plan, side) for side, own in enumerate(records)]
    matcher, pairs = _match(engine, tables, plan, options)
    return Matched(
        InputTable(pairs, MATCHED_NAMES, facts=records[0].facts), records, matcher, checker
    )


def _with_first_ids(names: Names, rows: pa.Table) -> pa.Table:
    columns = as_named(names, rows)
    columns = columns.drop_columns(columns.column_names[0])  # That is the id of today.
    return with_columns(rows, {"id": content_ids(times_as_arrow_writes_them(columns))})


def _screened(records: InputTable, side: int, options: Options, checker: Checker) -> InputTable:
    """The records without those that are denied.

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


def matched(engine: Engine, job: Job, denial: Denial | None = None) -> Matched | None:
    """Read the job's tables without the denied ids, and match them. None if its input is pairs."""
    if not (options := job.options).is_matching:
        return None
    if job.matched:
        return cast(Matched, job.matched).taken_by(engine)
    checker = Checker(options.on_bad_rows, options.batch_edges)
    records = [read_records(engine, job.pairs, 0, options, checker.check)]
    if job.inputs.against is not None:
        check = partial(checker.check, where="the table of --against")
        with refusing("--against", InputError):
            records.append(read_records(engine, job.inputs.against, 1, options, check))
    checker.denial = denial
    records = [_screened(table, side, options, checker) for side, table in enumerate(records)]
    named = [own.table.map(partial(as_named, own.names)) for own in records]
    check_columns(options, [name for own in named for name in own.schema.names])
    plan = plan_of(options, named, [own.names["id"] for own in records])
    if options.id is not None and not options.exact_ids:
        for side, table in enumerate(records):
            check_ids(engine, table, plan, side)
    return matched_by(engine, records, plan, options, checker)


def with_rules_within(problem: Problem, matcher: Matcher, checker: Checker) -> Problem:
    """No must-link may cross ``--within``. A new one is refused, and an earlier one set aside."""
    if not (overrides := problem.overrides) or not (within := matcher.survey.plan.within):
        return problem
    likeness, record = matcher.likeness(matcher.records_of(overrides.keys(matcher.keys)))
    group = np.append(encode(likeness.profiles.group)[1], -1)[record]
    crosses = overrides.match & (group[overrides.first] != group[overrides.second])
    columns = quote(", ".join(within))
    if len(refused := overrides.first[crosses & overrides.is_new]):
        raise InputError(
            f"the overrides contradict within: they join {overrides.name(int(refused[0]))} to a "
            f"record that differs in {columns}"
        )
    if crosses.any():
        checker.warnings.append(
            f"{crosses.sum():,} earlier verdicts join records that now differ in {columns}. They "
            "are set aside for as long as that is so"
        )
    return replace(problem, overrides=overrides.only(~crosses))


def matched_problem(engine: Engine, job: Job, found: Matched, checker: Checker) -> Problem:
    checker.take_over(found.checker)
    inputs = replace(job.inputs, **dict(zip(record_tables(job.options.one_table), found.records)))
    problem = assemble(engine, found.pairs, inputs, job.options, checker)
    return replace(with_rules_within(problem, found.matcher, checker), matcher=found.matcher)
