"""The search for neighbours, as steps. Each cell of each round is searched by one task."""

from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find, run_starts
from bcc_spark.core.dataflow.plans import Plan, Run, Runner, Saved
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.dataflow.tables import with_columns
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE
from bcc_spark.match.blocking import Grid, Search, signed, walks, widths
from bcc_spark.match.kernel.neighbours import Neighbours
from bcc_spark.match.new_records import signature_column
from bcc_spark.match.records import (
    COPIES,
    COSINES,
    KEY,
    NEIGHBOUR_KEYS,
    SIDE,
    SIGNATURE,
    list_columns,
    lists_in,
)
from bcc_spark.match.shards.comparing import RECORDS, Listed, list_pairs, want_partners
from bcc_spark.match.survey import Survey

#: The kinds of table on their way to a cell, and back. ``_CELL`` is also a column of the first.
_CELL, _OFFERS = "cell", "offers "
_OFFERS_SCHEMA = pa.schema(
    {KEY: pa.int64(), NEIGHBOUR_KEYS: pa.large_binary(), COSINES: pa.large_binary()}
)


def _travelling(records: pa.Table, cell: Array) -> pa.Table:
    return with_columns(records.drop_columns(COPIES), {_CELL: cell.astype(np.int32)})


def _send_to_cells(
    survey: Survey, grid: Grid, schema: pa.Schema, keeps_signatures: bool, shard: Shard
) -> None:
    records = shard.receive_table(RECORDS, schema).combine_chunks()
    own = signed(profiles := survey.profiles(records, ONE_CORE), ONE_CORE)
    for round in range(grid.reach.rounds):
        cell = grid.cells(own, profiles.key, round)
        rows = _travelling(records, cell + round * grid.reach.cells).filter(cell >= 0)
        shard.send_table(_CELL, rows, to=rows[_CELL].to_numpy() % shard.count, as_is=True)
    if keeps_signatures:
        shard.send_table(SIGNATURE, pa.table(signature_column(own)), to=shard.number, as_is=True)


def _search_cell(survey: Survey, grid: Grid, round: int, records: pa.Table, shard: Shard) -> None:
    search = Search(survey, grid.reach, profiles := survey.profiles(records, ONE_CORE), ONE_CORE)
    key, offers = profiles.key, search.offers(round, np.arange(len(records)), ONE_CORE)
    for kind, own in enumerate(offers):
        least = 0 if not kind else grid.reach.least_in_a_field
        has_any = np.flatnonzero((own.cosine > least).any(axis=1))
        rows = pa.table({KEY: key[has_any], **list_columns(take(own, has_any))})
        shard.send_table(f"{_OFFERS}{kind}", rows, to=shard.home(key[has_any]), as_is=True)
    if not round:
        list_pairs(shard, *walks(survey, key, offers[0]), None)


def _search(survey: Survey, grid: Grid, schema: pa.Schema, shard: Shard) -> None:
    """Records arrive in the order of their senders, and so within a cell in that of their keys."""
    shard.forward(SIGNATURE)
    rows = shard.receive_table(
        _CELL, _travelling(schema.empty_table(), np.empty(0)).schema
    ).combine_chunks()
    order = np.argsort(cell := rows[_CELL].to_numpy(), kind="stable")
    for own in np.split(order, np.flatnonzero(run_starts(cell[order])))[1:]:
        _search_cell(survey, grid, int(cell[own[0]]) // grid.reach.cells, rows.take(own), shard)


def _with_lists(
    survey: Survey, schema: pa.Schema, keeps_signatures: bool, shard: Shard
) -> tuple[pa.Table, list[Neighbours]]:
    records, lists = shard.receive_table(RECORDS, schema), []
    for kind, width in enumerate(widths(survey)):
        lists.append(Neighbours.empty(len(records), width))
        if len(offers := shard.receive_table(f"{_OFFERS}{kind}", _OFFERS_SCHEMA)):
            row = find(records[KEY].to_numpy(), offers[KEY].to_numpy())
            lists[-1].offer(row, lists_in(offers, len(offers[COSINES][0].as_py()) // 4))
    if keeps_signatures:
        kept = shard.receive_table(SIGNATURE, pa.schema({SIGNATURE: pa.large_binary()}))
        records = with_columns(records, {SIGNATURE: kept[SIGNATURE]})
    return with_columns(records, list_columns(lists[0])), lists


def _choose(
    survey: Survey, grid: Grid, schema: pa.Schema, keeps_signatures: bool, shard: Shard
) -> None:
    shard.forward(Listed)
    records, lists = _with_lists(survey, schema, keeps_signatures, shard)
    shard.send_table(RECORDS, records, to=shard.number, as_is=True)
    row, other = grid.reach.listed(lists)
    side = records[SIDE].to_numpy()[row] if survey.sides > 1 else None
    list_pairs(shard, records[KEY].to_numpy()[row], other, side)
    if survey.sides > 1:
        want_partners(shard, lists[0].record[:, 0], records[COPIES].to_numpy())


def search_cells(
    runner: Runner,
    survey: Survey,
    grid: Grid,
    records: Plan,
    schema: pa.Schema,
    keeps_signatures: bool,
) -> tuple[Saved, pa.Schema]:
    """The records with their lists, and the pairs to compare; and those records' schema."""
    sent = Run(partial(_send_to_cells, survey, grid, schema, keeps_signatures), records)
    searched = Run(partial(_search, survey, grid, schema), sent)
    chosen = Run(partial(_choose, survey, grid, schema, keeps_signatures), searched, records)
    return runner.save("neighbours", chosen), _with_lists(
        survey, schema, keeps_signatures, Shard(0, 1)
    )[0].schema
