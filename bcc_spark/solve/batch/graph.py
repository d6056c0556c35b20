"""From a problem's rows to its graph."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.problem import ids
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.overrides import Rules, rules_of_groups, rules_of_ties
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.interface import NOTHING_CAPPED, GraphCounts
from bcc_spark.solve.kernel.building import (
    Pairs,
    distinct_pairs,
    from_pairs,
    listed_pairs,
    with_rules,
)
from bcc_spark.solve.kernel.graph import Graph
from bcc_spark.solve.nodes import Numbered, find_capped, number_nodes


class Batch(NamedTuple):
    """A problem's graph in memory, with the ids of its nodes."""

    graph: Graph
    ids: list[pa.Table]  #: For each side, its nodes in the graph's order.
    keys: Keys
    is_capped: Array
    facts: GraphCounts


def _number(problem: Problem, rows: pa.Table, keys: Keys, cores: Cores) -> Numbered:
    ends = ids.ends(rows)
    lists = [ends] if keys.one_table else [[end] for end in ends]
    for side, table in problem.extra_nodes:
        lists[side].append(table.load())
    while (numbered := number_nodes(lists, keys, problem.uniqueness(), cores)).clashes:
        keys.settle(numbered.clashes)
    return numbered


def _pairs(problem: Problem, rows: pa.Table, codes: list[list[Array]]) -> Pairs:
    """Turn the rows into pairs of node numbers. It empties ``codes``, to free their memory."""
    scores = rows["score"].to_numpy() if "score" in rows.column_names else None
    if problem.options.one_table:
        left, right = codes[0][:2]
        is_pair = left != right
        first = np.minimum(left, right)[is_pair]
        second = np.maximum(left, right)[is_pair]
        scores = None if scores is None else scores[is_pair]
    else:
        first, second = codes[0][0], codes[1][0]
    codes.clear()
    return listed_pairs(first, second, scores, problem.weights, problem.options.repeats)


def _overrides(problem: Problem, keys: Keys, known: Array) -> Pairs:
    """Return the must-links and cannot-links between the ``known`` nodes."""
    parts = [problem.overrides.rules(keys)] if problem.overrides else []
    parts += [rules_of_ties(keys, None, problem.ties.load())] if problem.ties else []
    parts += [rules_of_groups(problem.ruled.ties.load())] if problem.ruled else []
    rules = Rules(*map(np.concatenate, zip(*parts)))
    one = find(known, rules.first)
    other = find(known, rules.second)
    are_known = (one >= 0) & (other >= 0)
    one, other = one[are_known], other[are_known]
    return distinct_pairs(np.minimum(one, other), np.maximum(one, other), rules.rule[are_known])


def build(problem: Problem, cores: Cores) -> Batch:
    """Number the nodes of a problem, and make its graph."""
    rows = problem.pairs.table.load()
    keys = problem.new_keys()
    miss = problem.weights.miss
    numbered = _number(problem, rows, keys, cores)
    pa.default_memory_pool().release_unused()
    pairs = _pairs(problem, rows, numbered.codes)
    if problem.overrides or problem.ties or problem.ruled:
        pairs = with_rules(pairs, _overrides(problem, keys, numbered.nodes.keys), miss)
    graph = from_pairs(numbered.nodes, pairs, miss, keys.one_table).with_caps(problem.caps)
    is_capped = np.zeros(graph.size, bool)
    capped = NOTHING_CAPPED
    most = problem.options.max_degree
    if most is not None:
        tied = graph.tied_nodes()
        named = problem.overrides.keys(keys) if problem.overrides else tied[:0]
        tied = tied[find(named, graph.keys[tied]) >= 0]  # A record's tie to a junk key just ends.
        edges = graph.edge_totals()[0]
        is_capped, capped = find_capped(graph.keys, edges, tied, numbered.ids, most)
    graph = graph.without(is_capped) if capped.nodes else graph
    facts = GraphCounts(numbered.node_counts, capped, len(rows), len(graph.neighbour) // 2)
    return Batch(graph, numbered.ids, keys, is_capped, facts)


def earlier_rows(problem: Problem, keys: Keys) -> tuple[Array, Array]:
    """Return the keys of the given clustering's nodes, and their clusters."""
    sides = [table.load() for table in problem.earlier or ()]
    nodes = [keys.of(side, ids.node_columns(rows)) for side, rows in enumerate(sides)]
    return np.concatenate(nodes), np.concatenate([rows[CLUSTER_ID].to_numpy() for rows in sides])
