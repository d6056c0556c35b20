"""The distinct pairs, each with its standing at both ends. That needs one node's list at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import encode, order_of_hashes
from bcc_spark.core.dataflow.making import SENT, make_table, posted_by, regrouped
from bcc_spark.core.dataflow.plans import Run, Runner
from bcc_spark.core.dataflow.shard import Shard
from bcc_spark.core.dataflow.tables import ArrowTable, Table, with_columns
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import ONE_CORE, Cores
from bcc_spark.learn.kernel import standing
from bcc_spark.learn.scale import Scale
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem

#: A hash of the pair, and whether it has two nodes; a node paired with itself is only declared.
PAIR, IS_PAIR = "pair", "is_pair"
#: The two ends of a pair have no order, so each feature stands as the least and the most of them.
STANDINGS = [f"{name}_{end}" for name in standing.NAMES for end in ("least", "most")]
_ENDS = ("left_key", "right_key")


class _End(NamedTuple):
    node: Array
    score: Array


class _NodeStanding(NamedTuple):
    behind: Array
    rank: Array
    rivals: Array
    pairs: Array
    lead: Array


def _keyed(one_table: bool, rows: pa.Table) -> pa.Table:
    left, right = Keys(0, one_table).of_ends(rows)
    score = {} if "score" in rows.column_names else {"score": np.ones(len(rows))}
    more = {_ENDS[0]: left, _ENDS[1]: right, PAIR: hash_pairs(left, right), IS_PAIR: left != right}
    return with_columns(rows, score | more)


class _Repeats(NamedTuple):
    """How the scores of a repeated pair become one."""

    how: str
    sign: int
    unit: float  #: Scores are added in fixed point, so that their order changes nothing.

    def combined(self, rows: pa.Table) -> pa.Table:
        hashes = rows[PAIR].to_numpy()
        ordered = np.sort(hashes)
        is_repeat = ordered[1:] == ordered[:-1]
        if not is_repeat.any():
            return rows
        order = order_of_hashes(hashes)
        starts = np.flatnonzero(np.append(True, ~is_repeat))
        scores = rows["score"].to_numpy()[order]
        if self.how == "max":
            combined = self.sign * np.maximum.reduceat(self.sign * scores, starts)
        else:
            count = np.diff(starts, append=len(rows)) if self.how == "mean" else 1
            total = np.add.reduceat(np.rint(scores * self.unit).astype(np.int64), starts)
            combined = total / self.unit / count
        return with_columns(rows.take(order[starts]), {"score": combined})


def distinct_pairs(runner: Runner, problem: Problem) -> Table:
    """List each pair once, with its hash and its combined score."""
    options = problem.options
    repeats = _Repeats(
        options.repeats, -1 if options.distance else 1, 10.0**problem.weights.decimals
    )
    keyed = problem.pairs.table.map(partial(_keyed, options.one_table))
    return regrouped(runner, "distinct pairs", keyed, PAIR, repeats.combined)


def _ends(scale: Scale, rows: pa.Table) -> _End:
    """List all left ends with their scores, and then all right ones."""
    rows = rows.select([*_ENDS, "score", IS_PAIR])
    rows = rows if rows[IS_PAIR].to_numpy().all() else rows.filter(rows[IS_PAIR])
    nodes = np.concatenate([rows[end].to_numpy() for end in _ENDS])
    return _End(nodes, np.tile(scale.parts(rows["score"].to_numpy()), 2))


def _standings(scale: Scale, ends: _End, cores: Cores) -> Array:
    return standing.standings(encode(ends.node)[1], ends.score, scale.floor, cores)


def _with_standings(rows: pa.Table, of_ends: Array) -> pa.Table:
    is_pair, (left, right) = rows[IS_PAIR].to_numpy(), np.split(of_ends, 2)
    columns = np.zeros((len(rows), len(STANDINGS)), np.int16, order="F")
    at = slice(None) if is_pair.all() else is_pair
    columns[at, 0::2], columns[at, 1::2] = np.minimum(left, right), np.maximum(left, right)
    return with_columns(rows.drop_columns([*_ENDS]), dict(zip(STANDINGS, columns.T)))


def _ask(scale: Scale, schema: pa.Schema, shard: Shard) -> None:
    shard.forward(SENT)
    ends = _ends(scale, shard.receive_table(SENT, schema))
    shard.ask(ends, to=shard.home(ends.node), asker=np.arange(len(ends.node)))


def _answer(scale: Scale, shard: Shard) -> None:
    shard.forward(SENT)
    shard.reply(_End, _NodeStanding(*_standings(scale, shard.receive(_End), ONE_CORE).T))


def _assembled(schema: pa.Schema, shard: Shard) -> pa.Table:
    return _with_standings(
        shard.receive_table(SENT, schema), np.column_stack(shard.answers(_NodeStanding))
    )


def with_standings(runner: Runner, pairs: Table, scale: Scale) -> Table:
    """Add the columns ``STANDINGS`` to the pairs of ``distinct_pairs``."""
    if runner.shards == 1 and isinstance(pairs, ArrowTable):
        of_ends = _standings(scale, _ends(scale, pairs.rows), Cores())
        return ArrowTable(_with_standings(pairs.rows, of_ends))
    asked = Run(partial(_ask, scale, pairs.schema), posted_by(PAIR, pairs))
    answered = Run(partial(_answer, scale), asked)
    return make_table(runner, "standings", partial(_assembled, pairs.schema), answered)
