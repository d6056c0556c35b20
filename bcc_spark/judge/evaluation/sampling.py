"""A part of a large input that fits one batch: some nodes, and all within a few pairs of them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import distinct_sorted
from bcc_spark.core.dataflow.tables import ArrowTable, Table, distinct_of, gather
from bcc_spark.core.hashing import SPARK_SEED, random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.judge.evaluation.evaluate import Truth
from bcc_spark.problem.checks import ValidRows
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem

#: A grid has some thirty points, so a sample stays well below a default batch.
_MOST_ROWS = 2_000_000
_HOPS = 3
#: Seeds bring this share of the rows at first, which leaves room to grow.
_SEED_SHARE = 1 / 16


def _drawn(keys: Keys, side: int, share: float, rows: pa.Table) -> Array:
    """Draw a share of the nodes. Entities are drawn whole, and pairs by their left node."""
    nodes = keys.named_in(side, rows)
    unit = rows["entity"].to_numpy() if "entity" in rows.column_names else nodes[0]
    is_drawn = random_fractions(unit, SPARK_SEED) < share
    return np.concatenate([node[is_drawn] for node in nodes])


def _grown(pairs: Table, keys: Keys, nodes: Array, room: int) -> Array | None:
    """Add their neighbours to some nodes, or return None if their rows would not fit."""
    if sum(pairs.scan(lambda rows: int(keys.among(nodes, 0, rows).any(axis=0).sum()))) > room:
        return None

    reached = distinct_of(pairs, lambda rows: keys.all_in(0, keys.touching(nodes, 0, rows)))
    return distinct_sorted(np.append(nodes, reached))


def _neighbourhoods(problem: Problem, truth: Truth, room: int) -> Array:
    """Choose seeds, and the nodes near them.

    Seeds are nodes of the truth if there is one, since only those say anything.
    """
    keys = problem.new_keys()
    pairs = problem.pairs
    known = truth.matches or truth.labels or pairs
    tables = list(enumerate(truth.entities or [known.table]))
    share = min(1.0, _SEED_SHARE * room / max(1, sum(table.count() for _, table in tables)))
    while True:
        seeds = [distinct_of(table, partial(_drawn, keys, side, share)) for side, table in tables]
        nodes = distinct_sorted(np.concatenate(seeds))
        if _grown(pairs.table, keys, nodes, room) is not None:
            break
        share /= 4
    # ``nodes`` always has all its rows counted, so those among them fit.
    wider = _grown(pairs.table, keys, nodes, room)
    for _ in range(_HOPS):
        if wider is None:
            break
        further = _grown(pairs.table, keys, wider, room)
        if further is None and _count_within(pairs.table, keys, wider) > room:
            break
        nodes, wider = wider, further
    return nodes


def _count_within(pairs: Table, keys: Keys, nodes: Array) -> int:
    return sum(pairs.scan(lambda rows: int(keys.among(nodes, 0, rows).all(axis=0).sum())))


def in_memory(problem: Problem, truth: Truth) -> tuple[Problem, Truth]:
    """Load the input and the truth if they fit a batch, or else a sample of both."""
    batch = problem.options.batch_edges
    keys = problem.new_keys()
    fits = problem.pairs.count <= batch and isinstance(problem.pairs.table, ArrowTable)
    nodes = None if fits else _neighbourhoods(problem, truth, min(batch, _MOST_ROWS))

    def part(table: Table, side: int = 0) -> ArrowTable:
        if nodes is None:
            return ArrowTable(table.load())
        return ArrowTable(gather(table, partial(keys.within, nodes, side)))

    def rows(checked: ValidRows) -> ValidRows:
        table = part(checked.table)
        return replace(checked, table=table, count=table.count())

    ties = problem.ties and part(problem.ties)
    problem = replace(
        problem, pairs=rows(problem.pairs), extra_nodes=(), ties=ties, ruled=None, records=()
    )
    entities = truth.entities and [part(table, side) for side, table in enumerate(truth.entities)]
    return problem, Truth(
        truth.matches and rows(truth.matches), truth.labels and rows(truth.labels), entities
    )
