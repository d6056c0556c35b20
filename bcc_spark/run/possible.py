"""The table ``possible``: the pairs of clusters that may be one, each with its likeliest pair."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import best_by, encode, find
from bcc_spark.core.dataflow.joins import FIRST, NODE, SECOND, column, looked_up, reduced, where
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import Table, joined, parts_of, with_columns
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.rules.marks import clash, marks_of_each
from bcc_spark.match.rules.obeying import marks_of_ends
from bcc_spark.problem import ids
from bcc_spark.problem.clusterings import clusters_of
from bcc_spark.problem.columns import CLUSTER_ID, possible_columns
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem

#: A pair is worth a look from this probability on.
_LEAST_PROBABILITY = 0.1
#: Hashes of the two nodes, and of their two clusters.
_PAIR, _CLUSTERS = "pair", "clusters"


def _likely(keys: Keys, pairs: pa.Table) -> pa.Table:
    pairs = ids.with_only_ends(pairs, "score")
    pairs = pairs.filter(column(pairs, "score") >= _LEAST_PROBABILITY)
    first, second = keys.of_ends(pairs)
    ends = {_PAIR: hash_pairs(first, second), FIRST: first, SECOND: second}
    return pa.table(ends | dict(zip(pairs.column_names, pairs.columns)))


def _keyed(keys: Keys, side: int, nodes: pa.Table) -> pa.Table:
    return pa.table({NODE: keys.of_rows(side, nodes), CLUSTER_ID: nodes[CLUSTER_ID]})


def _denied(problem: Problem, sides: Sequence[Table], keys: Keys) -> Array:
    """Hash the pairs of clusters of which a verdict or an answer says that they are two."""
    ends = [np.empty((2, 0), np.int64)]
    if overrides := problem.overrides:
        apart = np.array([overrides.first, overrides.second])[:, ~overrides.match]
        ends.append(overrides.keys(keys)[apart])
    if problem.learned and (answers := problem.learned.answers) is not None:
        ends.append(np.array(keys.of_ends(answers))[:, ~column(answers, "match")])
    nodes = np.concatenate(ends, axis=1).ravel()
    return hash_pairs(*np.split(clusters_of(sides, keys, nodes)[0], 2)) if len(nodes) else nodes


def _between_clusters(denied: Array, rows: pa.Table) -> pa.Table:
    """Keep the pairs whose clusters differ. The ends are then those clusters."""
    first, second = (column(rows, f"{end} {CLUSTER_ID}") for end in (FIRST, SECOND))
    clusters = hash_pairs(first, second)
    rows = with_columns(rows, {FIRST: first, SECOND: second, _CLUSTERS: clusters})
    return rows.filter((first != second) & (find(denied, clusters) < 0))


def _likeliest(rows: pa.Table) -> pa.Table:
    clusters, code = encode(column(rows, _CLUSTERS))
    order = np.rint(-1e9 * column(rows, "score")).astype(np.int64)
    return rows.take(best_by(code, len(clusters), order, column(rows, _PAIR)))


def _allowed(runner: Runner, pairs: Table, clusters: Table, ruled: Table) -> Table:
    """Leave out the pairs of clusters that a rule keeps apart."""
    marks = marks_of_each(runner, looked_up(runner, ruled, clusters, NODE), CLUSTER_ID)
    marked = looked_up(runner, pairs, marks, FIRST, SECOND)
    return where(marked, lambda rows: ~clash(*marks_of_ends(rows)))


def _as_result(rows: pa.Table) -> pa.Table:
    ends = ids.end_fields(rows)
    half = len(ends) // 2
    rows = rows.select([_PAIR, FIRST, *ends[:half], SECOND, *ends[half:], "score"])
    rows = rows.sort_by([("score", "descending"), (_PAIR, "ascending")])
    return rows.drop_columns(_PAIR).rename_columns(possible_columns("left_source" in ends))


def possible_of(engine: Engine, problem: Problem, sides: Sequence[Table]) -> Table:
    """Make the table from a matched problem, and the result's nodes of each side."""
    keys = problem.new_keys()
    likely = problem.pairs.table.map(partial(_likely, keys))
    clusters = joined([nodes.map(partial(_keyed, keys, side)) for side, nodes in enumerate(sides)])
    ruled = [problem.ruled.nodes] if problem.ruled else []
    with closing(engine.runner([*parts_of(likely), *parts_of(clusters), *ruled])) as runner:
        pairs = looked_up(runner, likely, clusters, FIRST, SECOND)
        pairs = pairs.map(partial(_between_clusters, _denied(problem, sides, keys)))
        pairs = reduced(runner, pairs, _CLUSTERS, _likeliest)
        for nodes in ruled:
            pairs = _allowed(runner, pairs, clusters, nodes)
    return pairs.map(_as_result)
