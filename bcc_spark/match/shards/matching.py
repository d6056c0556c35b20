"""Matching on executors. It gives the same pairs as ``in_process``, from the same functions.

A record lives in the shard of its key. Its spelt text travels, and a task makes the vectors of the
records that it is sent: that is cheaper than sending vectors. The driver sees counts and a sample.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from bcc_spark.core.dataflow import plans
from bcc_spark.core.dataflow.plans import Posted, Run, Runner, Saved
from bcc_spark.core.dataflow.shard import Shard
from bcc_spark.core.dataflow.tables import Table, gather
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE, Cores
from bcc_spark.core.progress import Progress
from bcc_spark.match.frequencies import Counts, Size, Tokens
from bcc_spark.match.in_process import surveyed
from bcc_spark.match.matcher import Matcher
from bcc_spark.match.plan import Plan
from bcc_spark.match.records import KEY, RECORD, Distinct, by_key
from bcc_spark.match.shards.blocking import search_cells
from bcc_spark.match.shards.comparing import MEMBERS, RECORDS, compare
from bcc_spark.match.spelling import NO_DATES, Calendar
from bcc_spark.match.survey import sampled, sampled_share
from bcc_spark.match.tables import Sides, as_named, calendar_in, node_keys, records_of
from bcc_spark.problem import ids
from bcc_spark.problem.checks import InputTable, refuse
from bcc_spark.problem.columns import Names

_ROWS = ("left rows", "right rows")


class _Refusal(NamedTuple):
    text: str


class _Count(NamedTuple):
    """A row of ``Counts.as_table``."""

    slot: Array
    words: Array
    left: Array
    right: Array


@dataclass(frozen=True)
class _Recipe:
    """What executors need to know to make records of rows."""

    plan: Plan
    names: Sequence[Names]
    schemas: Sequence[pa.Schema]
    calendars: Mapping[tuple[int, str], Calendar]

    def records_of(self, rows: Sequence[pa.Table]) -> Distinct:
        sides = Sides.of(rows, self.names, lambda *column: self.calendars.get(column, NO_DATES))
        return records_of(sides, self.plan, ONE_CORE)


def _calendars(tables: Sequence[InputTable], plan: Plan) -> dict[tuple[int, str], Calendar]:
    found = dict[tuple[int, str], Calendar]()
    for side, (table, names) in enumerate((each.table, each.names) for each in tables):
        columns = [name for own in plan.fields.values() for name in own[side]]
        scanned = table.scan(partial(_calendars_in, names, columns)) if columns else []
        found |= {(side, name): Calendar.united(own) for name, own in zip(columns, zip(*scanned))}
    return found


def _calendars_in(names: Names, columns: Sequence[str], rows: pa.Table) -> list[Calendar]:
    return [*map(calendar_in, as_named(names, rows).select(columns).columns)]


def _send_rows(sides: int, side: int, shard: Shard, rows: pa.Table) -> None:
    node = node_keys(sides).natural(side, rows.select(["id"]))
    shard.send_table(_ROWS[side], ids.widened(rows), to=shard.home(node))


def _make_records(recipe: _Recipe, shard: Shard) -> None:
    """Each shard sends a record once, however many copies of it that shard has."""
    try:
        records, members = recipe.records_of([*map(shard.receive_table, _ROWS, recipe.schemas)])
    except InputError as error:
        shard.report(_Refusal(str(error)))
        return
    shard.send_table(RECORDS, records, to=shard.home(records[KEY].to_numpy()), as_is=True)
    shard.send_table(MEMBERS, members, to=shard.home(members[RECORD].to_numpy()))


def send_counts(plan: Plan, shard: Shard, records: pa.Table) -> None:
    counts = Counts.of(tokens := Tokens(records, plan, ONE_CORE)).as_table()
    own = _Count(*(column.to_numpy() for column in counts.columns))
    shard.send(own, to=own.slot % shard.count)
    shard.report(Size.of(tokens))


def _as_counts(own: _Count) -> Counts:
    return Counts.from_table(pa.table(own._asdict()))


def _add_counts(shard: Shard) -> None:
    counts = _as_counts(shard.receive(_Count)).as_table()
    shard.keep(_Count(*(column.to_numpy() for column in counts.columns)))


def added_counts(runner: Runner, *sent: plans.Plan) -> Counts:
    """Of what ``send_counts`` sent."""
    return _as_counts(runner.fetch(Run(_add_counts, *sent), _Count))


def _unite_records(plan: Plan, schemas: Sequence[pa.Schema], shard: Shard) -> None:
    records, members = Distinct(*map(shard.receive_table, (RECORDS, MEMBERS), schemas)).united()
    shard.send_table(RECORDS, records, to=shard.number, as_is=True)
    shard.send_table(MEMBERS, members, to=shard.number)
    send_counts(plan, shard, records)


def _records(
    runner: Runner, tables: Sequence[InputTable], plan: Plan
) -> tuple[Saved, list[pa.Schema]]:
    """Also returns the schemas of the records and of their members."""
    schemas = [ids.widened(each.table.schema.empty_table()).schema for each in tables]
    recipe = _Recipe(plan, [each.names for each in tables], schemas, _calendars(tables, plan))
    made = [each.schema for each in recipe.records_of([own.empty_table() for own in schemas])]
    posts = (
        Posted(own.table, partial(_send_rows, len(tables), side)) for side, own in enumerate(tables)
    )
    sent = Run(partial(_make_records, recipe), *posts)
    saved = runner.save("records", Run(partial(_unite_records, plan, made), sent))
    refuse(each.text for each in saved.reports(_Refusal))
    return saved, made


def match(
    runner: Runner,
    tables: Sequence[InputTable],
    plan: Plan,
    keeps_signatures: bool,
    progress: Progress,
) -> tuple[Matcher, Table]:
    """``tables`` have only their ids and the columns of the plan. Also returns the pairs."""
    progress.report("tokens", 0)
    saved, (schema, member_schema) = _records(runner, tables, plan)
    size, cores = saved.total(Size), Cores()
    sample = gather(runner.table([saved(RECORDS)], schema), partial(sampled, sampled_share(size)))
    counts, tokens = added_counts(runner, saved(_Count)), Tokens(by_key(sample), plan, cores)
    survey, grid, _ = surveyed(size, counts, tokens, len(tables), cores)
    progress.report(f"neighbours of {size.records:,} distinct records", 0.25)
    searched, schema = search_cells(runner, survey, grid, saved(RECORDS), schema, keeps_signatures)
    progress.report("comparing pairs", 0.7)
    return compare(runner, survey, searched, saved(MEMBERS), schema, member_schema)
