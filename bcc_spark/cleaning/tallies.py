"""The rules that add values up, where the others choose one: ``sum``, ``list`` and ``commonest``.

Each makes a *tally* of some rows, and combines tallies into one that is no larger. So a cluster of
any size reaches its home as a few rows from each shard.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.cleaning.ranking import Ranking, ranking_columns
from bcc_spark.core.arrays import encode, encode_pairs, min_by, run_starts, sum_by
from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.core.errors import quote
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids
from bcc_spark.problem.casting import in_plain_type
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.linking import flattened
from bcc_spark.problem.ordering import EMPTY, Order, emptiness
from bcc_spark.problem.records import Records, Rule

VALUE, _TIMES = "value", "times"
#: Sums are exact, in fixed point, so that the order of the rows cannot change them.
_FIXED_POINT, MOST_SUMMAND = pa.decimal256(76, 30), 1e28
#: A list is one cell. Of more values, it has the least.
MOST_LISTED = 10_000


class Tally(Protocol):
    """A rule that adds up the values of a cluster."""

    def of(self, rows: pa.Table) -> pa.Table:
        """Make the tally of ranked records."""

    def combined(self, tally: pa.Table) -> pa.Table:
        """Reduce a tally to as few rows as it needs."""

    def outcome(self, tally: pa.Table) -> pa.Table:
        """Turn a combined tally into ``cluster_id`` and ``VALUE``, for the clusters that have
        any.
        """


@dataclass(frozen=True)
class Sum:
    """The rule ``sum``."""

    field: str
    order: Order
    kind: pa.DataType  #: That of the column.

    def of(self, rows: pa.Table) -> pa.Table:
        digits = self.order.read(rows[self.field])
        is_tiny = pc.less(pc.abs(digits.cast(pa.float64())), 10.0**-_FIXED_POINT.scale)
        value = pc.if_else(is_tiny, "0", digits).cast(_FIXED_POINT, safe=False)
        return pa.table({CLUSTER_ID: rows[CLUSTER_ID], VALUE: value}).drop_null()

    def combined(self, tally: pa.Table) -> pa.Table:
        sums = tally.group_by(CLUSTER_ID, use_threads=False).aggregate([(VALUE, "sum")])
        return pa.table([sums[CLUSTER_ID], sums[f"{VALUE}_sum"]], schema=tally.schema)

    def outcome(self, tally: pa.Table) -> pa.Table:
        if pa.types.is_decimal(self.kind):
            total = tally[VALUE].cast(pa.decimal128(38, self.kind.scale), safe=False)
        elif self.order.is_whole and not pa.types.is_floating(self.kind):
            total = tally[VALUE].cast(pa.int64())
        else:  # Only the way through text gives the nearest double.
            total = tally[VALUE].cast(pa.string()).cast(pa.float64())
        return with_columns(tally, {VALUE: total})


def _distinct(tally: pa.Table) -> tuple[Array, Array]:
    """Return the first row of each distinct cluster and value, and each row's number among
    those.
    """
    code = ids.distinct([pa.table({"id": ids.as_bytes(tally[VALUE])})])[1][0]
    return encode_pairs(tally[CLUSTER_ID].to_numpy(), code)


def _filled(tally: pa.Table, real_words: Sequence[str]) -> pa.Table:
    """Drop the empty values. Doubtful ones count only in a cluster that has no better."""
    level = emptiness(tally[VALUE], real_words)
    clusters, code = encode(tally[CLUSTER_ID].to_numpy())
    return tally.filter((level != EMPTY) & (level == min_by(code, level, len(clusters))[code]))


@dataclass(frozen=True)
class DistinctValues:
    """The rule ``list``."""

    field: str
    real_words: Sequence[str]

    def of(self, rows: pa.Table) -> pa.Table:
        row, values = flattened(rows[self.field])
        return pa.table({CLUSTER_ID: rows[CLUSTER_ID].take(row), VALUE: values})

    def combined(self, tally: pa.Table) -> pa.Table:
        tally = _filled(tally, self.real_words)
        tally = tally.take(_distinct(tally)[0])
        tally = tally.sort_by([(CLUSTER_ID, "ascending"), (VALUE, "ascending")])
        cluster = tally[CLUSTER_ID].to_numpy()
        return tally.filter(np.arange(len(tally)) - cluster.searchsorted(cluster) < MOST_LISTED)

    def outcome(self, tally: pa.Table) -> pa.Table:
        firsts = np.flatnonzero(run_starts(tally[CLUSTER_ID].to_numpy()))
        values = in_plain_type(tally[VALUE]).combine_chunks()
        lists = pa.ListArray.from_arrays(np.append(firsts, len(tally)), values)
        return pa.table({CLUSTER_ID: tally[CLUSTER_ID].take(firsts), VALUE: lists})


@dataclass(frozen=True)
class Commonest:
    """The rule ``commonest``.

    Its tally is as large as a cluster's values are many. So those are counted all over the shards,
    and only the ``leaders`` of each go to the cluster's home.
    """

    field: str
    real_words: Sequence[str]

    def of(self, rows: pa.Table) -> pa.Table:
        more = {VALUE: rows[self.field], _TIMES: np.ones(len(rows), np.int64)}
        return with_columns(rows.select(ranking_columns(rows)), more)

    def combined(self, tally: pa.Table) -> pa.Table:
        tally = _filled(tally, self.real_words)
        ranking = Ranking(tally, groups=_distinct(tally)[1])
        times = sum_by(ranking.code, tally[_TIMES].to_numpy(), len(ranking.groups))
        return with_columns(tally.take(ranking.best()), {_TIMES: times})

    def addresses(self, tally: pa.Table) -> Array:
        return ids.hash_text(tally[VALUE], tally[CLUSTER_ID].to_numpy())

    def leaders(self, tally: pa.Table) -> pa.Table:
        return tally.take(Ranking(tally).best(-tally[_TIMES].to_numpy()))

    def outcome(self, tally: pa.Table) -> pa.Table:
        return self.leaders(tally).select([CLUSTER_ID, VALUE])


def tally_of(rule: Rule, schema: pa.Schema) -> Tally | None:
    """Return the tally of a rule that adds values up, or None for one that chooses a value."""
    if rule.name == "sum":
        assert rule.order
        return Sum(rule.field, rule.order, schema.field(rule.field).type)
    tallies: dict[str, Tally] = {
        "list": DistinctValues(rule.field, rule.real_words),
        "commonest": Commonest(rule.field, rule.real_words),
    }
    return tallies.get(rule.name)


def cut_lists(records: Records, merged: Table) -> list[str]:
    """Return a warning for each column whose lists were cut short."""

    def is_full(field: str, rows: pa.Table) -> bool:
        return bool(pc.max(pc.list_value_length(rows[field])).as_py() == MOST_LISTED)

    return [
        f"a list of {quote(records.columns[rule.field])} in the merged table ends after "
        f"{MOST_LISTED:,} values. The table {records.name} has all of them"
        for rule in records.keeping.rules
        if rule.name == "list" and any(merged.scan(partial(is_full, rule.field)))
    ]
