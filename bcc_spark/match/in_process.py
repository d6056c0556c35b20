"""Matching in one process, on all its cores. ``in_shards`` gives the same pairs on executors."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import bucket, slices
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.dataflow.tables import ArrowTable, Table, with_columns
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE, Cores
from bcc_spark.core.progress import Progress
from bcc_spark.match.blocking import Grid, Search, walks, widths
from bcc_spark.match.comparison import Likeness, features_in, with_rivalry
from bcc_spark.match.frequencies import Counts, Rarities, Size, Tokens
from bcc_spark.match.kernel.neighbours import Neighbours
from bcc_spark.match.matcher import Matcher
from bcc_spark.match.new_records import signature_column
from bcc_spark.match.pairs import MATCHED_NAMES, NodePairs, Pairing, oriented
from bcc_spark.match.plan import Plan
from bcc_spark.match.profiles import Profiles
from bcc_spark.match.records import list_columns
from bcc_spark.match.self_training import Rivals, SelfTaught, are_lessons, lessons_from
from bcc_spark.match.survey import Survey, Traits, sampled, sampled_share
from bcc_spark.match.tables import Sides, records_of


def surveyed(
    size: Size, counts: Counts, sample: Tokens, sides: int, cores: Cores
) -> tuple[Survey, Grid, Profiles]:
    """Also returns the profiles of the sample."""
    profiles = Profiles(sample, rarities := Rarities.of(size, counts, sample), cores)
    survey = Survey(sample.plan, sides, rarities, Traits.of(profiles))
    return survey, Grid.of(survey, profiles, cores), profiles


def _profiled(tokens: Tokens, sides: int, cores: Cores) -> tuple[Survey, Grid, Profiles]:
    share, counts = sampled_share(size := Size.of(tokens)), Counts.of(tokens)
    if share == 1:
        return surveyed(size, counts, tokens, sides, cores)
    sample = Tokens(sampled(share, tokens.records), tokens.plan, cores)
    survey, grid, _ = surveyed(size, counts, sample, sides, cores)
    return survey, grid, Profiles(tokens, survey.rarities, cores)


def _searched(
    survey: Survey, grid: Grid, search: Search, profiles: Profiles, cores: Cores
) -> tuple[Neighbours, tuple[Array, Array]]:
    """Each record's neighbours, and the pairs of keys that are worth comparing."""
    key, reach = profiles.key, grid.reach
    lists, walked = [Neighbours.empty(len(key), width) for width in widths(survey)], []

    def in_cell(round: int, cell: Array) -> None:
        """The cells of a round share no record, so their threads share no list."""
        offers = search.offers(round, cell, cores if reach.cells == 1 else ONE_CORE)
        for held, own in zip(lists, offers):
            held.offer(cell, own)
        if not round:
            walked.append(walks(survey, key[cell], offers[0]))

    for rounds in (range(reach.rounds)[some] for some in slices(reach.rounds, cores.count)):
        for round, cell in zip(rounds, cores.map(partial(grid.cells, search.signed, key), rounds)):
            order, start = bucket(cell + 1, reach.cells + 1)
            cores.map(partial(in_cell, round), np.split(order, start[1:-1])[1:])
    row, other = reach.listed(lists)
    side = None if profiles.side is None else profiles.side[row]
    own, other = map(np.concatenate, zip((key[row], other), *walked))
    return lists[0], oriented(own, other, side)


def _self_taught(
    survey: Survey, pairing: Pairing, pairs: NodePairs, rows: pa.Table
) -> tuple[SelfTaught, Rivals, pa.Table]:
    """Also returns the rows with the features that follow from those."""
    size, ends = survey.rarities.size, [pairing.record[each] for each in pairs[:2]]
    keys, is_listed = [pairing.key[each] for each in ends], pairs.copy == 0
    chosen = is_listed & are_lessons(keys, size)
    taught = lessons_from([each[chosen] for each in keys], features_in(rows.filter(chosen)), size)
    odds = taught.odds(features_in(rows))[is_listed]
    listed = np.concatenate([each[is_listed] for each in ends])
    rivals = Rivals.of(listed, np.tile(odds, 2), size.records)
    return taught, rivals, with_rivalry(taught, rows, *(take(rivals, each) for each in ends))


def match(
    sides: Sides, plan: Plan, keeps_signatures: bool, progress: Progress
) -> tuple[Matcher, Table]:
    """Also returns the pairs."""
    progress.report("tokens", 0)
    records, members = records_of(sides, plan, cores := Cores())
    survey, grid, profiles = _profiled(Tokens(records, plan, cores), len(sides.ids), cores)
    progress.report(f"neighbours of {len(records):,} distinct records", 0.25)
    search = Search(survey, grid.reach, profiles, cores)
    lists, listed = _searched(survey, grid, search, profiles, cores)
    kept = signature_column(search.signed) if keeps_signatures else {}
    del search
    records = with_columns(records, kept | list_columns(lists))
    pairing = Pairing(likeness := Likeness(survey, records, cores, profiles), members)
    pairs = pairing.pairs(*listed)
    progress.report(f"comparing {len(pairs.first):,} pairs", 0.7)
    rows = pairing.described(pairs)
    if survey.sides > 1:
        taught, rivals, rows = _self_taught(survey, pairing, pairs, rows)
        survey = replace(survey, traits=survey.traits._replace(taught=taught))
        likeness.rivalry, records = (taught, rivals), with_columns(records, rivals._asdict())
    tables = ArrowTable(records), ArrowTable(members)
    matcher = Matcher(survey, *tables, len(records), len(members), ArrowTable(rows), likeness)
    return matcher, ArrowTable(rows.select([*MATCHED_NAMES]).combine_chunks())
