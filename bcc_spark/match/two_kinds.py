"""Fields and links as separate evidence.

Each kind is matched by itself, with its own vectors, copies and neighbours. Every node then becomes
a record that has both, and each pair that either kind has listed gets the features of both.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import best_by, encode, find
from bcc_spark.core.dataflow.joins import (
    FIRST,
    SECOND,
    column,
    looked_up,
    reduced,
    selected,
    with_referenced,
)
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import Table, joined, with_columns
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.machine import ONE_CORE, Cores
from bcc_spark.learn.model import BY_LINKS
from bcc_spark.match.comparison import Comparer, in_pieces
from bcc_spark.match.matcher import Matcher
from bcc_spark.match.pairs import COPY
from bcc_spark.match.plan import Plan
from bcc_spark.match.records import GROUP, KEY, NODE, RECORD, SIDE, by_key, links_column, to_compare
from bcc_spark.match.survey import Survey
from bcc_spark.problem import ids
from bcc_spark.problem.keys import Keys

_PAIR, _KIND = "pair", "kind"


def _with_record(field: str, nodes: pa.Table, records: pa.Table) -> pa.Table:
    """Add to the key of each node's record that record's columns."""
    row = find(column(records, KEY), column(nodes, field))
    theirs = ids.widened(records).drop_columns(KEY).take(row)
    return with_columns(nodes, dict(zip(theirs.column_names, theirs.columns)))


def _named_apart(plan: Plan, records: pa.Table) -> pa.Table:
    """Rename the columns that a record also has by its fields."""
    as_they_are = {KEY, SIDE, GROUP, *map(links_column, range(len(plan.links)))}
    records = to_compare(records)
    names = records.column_names
    return records.rename_columns([n if n in as_they_are else BY_LINKS + n for n in names])


def _records(runner: Runner, plan: Plan, by_fields: Matcher, by_links: Matcher) -> Table:
    """Make a record of each node, under the node's key."""
    of_links = BY_LINKS + RECORD
    nodes = by_fields.members.map(lambda rows: pa.table({KEY: rows[NODE], RECORD: rows[RECORD]}))
    linked = by_links.members.map(lambda rows: pa.table({KEY: rows[NODE], of_links: rows[RECORD]}))
    nodes = looked_up(runner, nodes, linked, KEY)
    kinds = {
        RECORD: by_fields.records.map(to_compare),
        of_links: by_links.records.map(partial(_named_apart, plan)),
    }
    for field, records in kinds.items():
        nodes = with_referenced(runner, nodes, records, [field], partial(_with_record, field))
    return nodes


def _keyed(keys: Keys, kind: int, pairs: pa.Table) -> pa.Table:
    first, second = keys.of_ends(pairs)
    ends = ids.widened(ids.with_only_ends(pairs, COPY))
    keyed = {_PAIR: hash_pairs(first, second), FIRST: first, SECOND: second}
    return pa.table(
        keyed | {_KIND: np.full(len(pairs), kind)} | dict(zip(ends.column_names, ends.columns))
    )


def _each_once(pairs: pa.Table) -> pa.Table:
    distinct, code = encode(column(pairs, _PAIR))
    copy = column(pairs, COPY).astype(np.int64)
    return pairs.take(best_by(code, len(distinct), copy, column(pairs, _KIND)))


def _described(survey: Survey, is_a_task: bool, pairs: pa.Table, records: pa.Table) -> pa.Table:
    comparer = Comparer(survey, by_key(records), ONE_CORE if is_a_task else Cores())
    first, second = (find(comparer.profiles.key, column(pairs, end)) for end in (FIRST, SECOND))
    pieces = in_pieces(len(pairs), comparer.cores, lambda at: comparer.of(first[at], second[at]))
    compared = pa.concat_tables(pieces)
    features = dict(zip(compared.column_names, compared.columns))
    return with_columns(ids.with_only_ends(pairs, COPY), features)


def of_both_kinds(
    runner: Runner, plan: Plan, by_fields: Matcher, by_links: Matcher
) -> tuple[Matcher, Table]:
    """Unite two matchers of the same nodes. Returns the new one, and its scored pairs."""
    of_links = replace(by_links.survey, traits=by_links.survey.traits._replace(frequent=[]))
    survey = replace(by_fields.survey, plan=plan, of_links=of_links)
    records = _records(runner, plan, by_fields, by_links)
    listed = [
        matcher.described.map(partial(_keyed, matcher.keys, kind))
        for kind, matcher in enumerate((by_fields, by_links))
        if matcher.described
    ]
    pairs = reduced(runner, joined(listed), _PAIR, _each_once)
    compare = partial(_described, survey, runner.shards > 1)
    described = with_referenced(runner, pairs, records, [FIRST, SECOND], compare)
    members = by_fields.members.map(lambda rows: with_columns(rows, {RECORD: rows[NODE]}))
    count = by_fields.node_count
    scored = selected(described, *ids.end_fields(described.schema.empty_table()), "score")
    return Matcher(survey, records, members, count, count, described), scored
