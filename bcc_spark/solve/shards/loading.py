"""From rows to a sharded graph. This is the one time that every pair travels to both its ends."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import xor
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.plans import Plan, Posted, Run, Runner, Saved
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.jit import NONE, Array
from bcc_spark.core.machine import ONE_CORE
from bcc_spark.core.options import CostOptions
from bcc_spark.core.weights import Weights
from bcc_spark.problem import ids
from bcc_spark.problem.keys import Clash, Keys
from bcc_spark.problem.overrides import FIRST_TIE_GROUP, Rules, rules_of_groups, rules_of_ties
from bcc_spark.problem.problem import Problem, Uniqueness
from bcc_spark.solve.interface import NOTHING_CAPPED, GraphCounts, NodeCount
from bcc_spark.solve.kernel.building import (
    Nodes,
    distinct_pairs,
    from_entries,
    listed_pairs,
    with_rules,
)
from bcc_spark.solve.nodes import number_nodes
from bcc_spark.solve.shards.capping import cap
from bcc_spark.solve.shards.graph import Marks, Terms
from bcc_spark.solve.shards.mirrors.choice import choose_mirrored
from bcc_spark.solve.shards.mirrors.lists import Mirrored
from bcc_spark.solve.shards.parts import keep_lists, number_neighbours, split_off_mirrors
from bcc_spark.solve.shards.sharded_graph import ShardedGraph

#: Arrow tables, for each side: the ends of pairs on their way home, and then the distinct nodes.
_ENDS, IDS = ("left ends", "right ends"), ("left ids", "right ids")


class _Counted(NamedTuple):
    side: int
    nodes: int
    checksum: int


class _Arrived(NamedTuple):
    ends: int  #: Of rows. One whose other end stayed away counts for both.


@dataclass(frozen=True)
class _Recipe:
    """What executors need to know of the problem."""

    options: CostOptions
    weights: Weights
    keys: Keys
    unique: Uniqueness
    schemas: list[pa.Schema]  #: Of each side's nodes.
    mirrored: Mirrored

    def stays_away(self, near: Array, other: Array) -> Array:
        """Mark the ends of pairs that do not go home, because a mirror takes their place."""
        return (find(self.mirrored.key, near) >= 0) & (find(self.mirrored.key, other) < 0)

    def ends_schema(self, side: int) -> pa.Schema:
        score = [] if self.options.score_column is None else [pa.field("score", pa.float64())]
        return pa.schema([*self.schemas[side], pa.field("other", pa.int64()), *score])


def node_schemas(problem: Problem) -> list[pa.Schema]:
    """Return the schema in which each side's ids travel and are kept."""
    return [ids.widened(problem.node_schema(side).empty_table()).schema for side in problem.sides]


def _send_pairs(recipe: _Recipe, shard: Shard, rows: pa.Table) -> None:
    """Send each end of a pair home, with its id and the other's key, so ids need no join later."""
    ends = ids.ends(rows)
    sides = (0, len(recipe.schemas) - 1)
    keys = [recipe.keys.of(side, end) for side, end in zip(sides, ends)]
    score = [] if recipe.options.score_column is None else [rows["score"]]
    for side, end, near, other in zip(sides, ends, keys, keys[::-1]):
        table = pa.table([*end.columns, other, *score], schema=recipe.ends_schema(side))
        if len(recipe.mirrored.key) and (is_away := recipe.stays_away(near, other)).any():
            _send_nodes(recipe, side, shard, ids.distinct([end.filter(is_away)])[0])
            table = table.filter(~is_away)
            near = near[~is_away]
        shard.send_table(_ENDS[side], table, to=shard.home(near))


def _send_nodes(recipe: _Recipe, side: int, shard: Shard, nodes: pa.Table) -> None:
    """Send nodes home that come without a pair."""
    score = [] if recipe.options.score_column is None else [np.zeros(len(nodes))]
    columns = [*nodes.columns, np.full(len(nodes), NONE), *score]
    table = pa.table(columns, schema=recipe.ends_schema(side))
    shard.send_table(_ENDS[side], table, to=shard.home(recipe.keys.of(side, nodes)))


def _send_overrides(shard: Shard, rows: pa.Table) -> None:
    _send_rules(shard, Rules(*(column.to_numpy() for column in rows.columns)))


def _send_ties(keys: Keys, overridden: Rules | None, shard: Shard, rows: pa.Table) -> None:
    _send_rules(shard, rules_of_ties(keys, overridden, rows))


def _send_groups(shard: Shard, rows: pa.Table) -> None:
    _send_rules(shard, rules_of_groups(rows))


def _send_rules(shard: Shard, rules: Rules) -> None:
    for directed in (rules, rules._replace(first=rules.second, second=rules.first)):
        shard.send(directed, to=shard.home(directed.first))


class _Entries(NamedTuple):
    """The ends of pairs at their home."""

    node: Array
    other: Array  #: The key of the pair's other end. NONE for a node that came without a pair.
    score: Array | None


def _receive_ends(recipe: _Recipe, shard: Shard) -> tuple[Nodes, _Entries] | None:
    """Number the nodes whose ends came home, and keep their ids. None if their keys clash."""
    sides = range(len(recipe.schemas))
    ends = [shard.receive_table(_ENDS[side], recipe.ends_schema(side)) for side in sides]
    lists = [[ids.node_columns(end)] for end in ends]
    numbered = number_nodes(lists, recipe.keys, recipe.unique, ONE_CORE)
    for clash in numbered.clashes:
        shard.report(clash)
    if numbered.clashes:
        return None
    for side in sides:
        shard.send_table(IDS[side], numbered.ids[side], to=shard.number)
        shard.report(_Counted(side, *numbered.node_counts[side]))

    def column(name: str, dtype: type) -> Array:
        chunks = (chunk.to_numpy() for end in ends for chunk in end[name].chunks)
        return np.concatenate([np.empty(0, dtype), *chunks])

    node = np.concatenate([codes for (codes,) in numbered.codes])
    score = None if recipe.options.score_column is None else column("score", np.float64)
    return numbered.nodes, _Entries(node, column("other", np.int64), score)


def _count_arrivals(recipe: _Recipe, keys: Array, entries: _Entries) -> _Arrived:
    """Count the ends that came home, so that a changed input is noticed."""
    ends = np.count_nonzero(entries.other != NONE)
    if len(recipe.mirrored.key):
        ends += np.count_nonzero(recipe.stays_away(entries.other, keys[entries.node]))
    return _Arrived(int(ends))


def _between_two_nodes(keys: Array, entries: _Entries) -> _Entries:
    """Leave out the entries of lone nodes, and the pairs of a node with itself."""
    node, other, score = entries
    is_pair = (other != NONE) & (other != keys[node])
    if is_pair.all():
        return entries
    return _Entries(node[is_pair], other[is_pair], None if score is None else score[is_pair])


def _marks(keys: Array, rules: Rules, size: int) -> Marks:
    marks = Marks(np.zeros(size, np.int64), *np.zeros((2, size), bool))
    nodes = find(keys, rules.first)
    np.maximum.at(marks.group, nodes, rules.group)
    marks.is_overridden[nodes[rules.group < FIRST_TIE_GROUP]] = True
    return marks


def _build(recipe: _Recipe, shard: Shard) -> None:
    """Make adjacency lists of the ends that came home."""
    received = _receive_ends(recipe, shard)
    if received is None:
        return
    nodes, entries = received
    shard.report(_count_arrivals(recipe, nodes.keys, entries))
    node, other, score = _between_two_nodes(nodes.keys, entries)
    del received, entries  # These arrays set the peak of a task's memory.

    # Rules are numbered along with the pairs, since their far ends belong to the halo too.
    options = recipe.options
    miss = recipe.weights.miss
    all_rules = shard.receive(Rules)
    rules = take(all_rules, ~recipe.stays_away(all_rules.first, all_rules.second))
    ruled = find(nodes.keys, rules.first)
    listed = len(node)
    if len(ruled):
        node = np.append(node, ruled)
        other = np.append(other, rules.second)
    neighbour, mirrored_number = number_neighbours(
        shard, nodes, options.one_table, recipe.mirrored, node, other
    )
    del other
    pairs = listed_pairs(node[:listed], neighbour[:listed], score, recipe.weights, options.repeats)
    pairs = with_rules(pairs, distinct_pairs(ruled, neighbour[listed:], rules.rule), miss)
    graph = from_entries(nodes, pairs, miss, options.one_table)
    marks = _marks(nodes.keys, all_rules, graph.size)
    keep_lists(shard, *split_off_mirrors(shard, graph, recipe.mirrored, mirrored_number), marks)


def _posts(problem: Problem, recipe: _Recipe) -> list[Plan]:
    """Plan the sending of all that a graph is built from: pairs, lone nodes and rules."""
    posts: list[Plan] = [Posted(problem.pairs.table, partial(_send_pairs, recipe))]
    posts += [
        Posted(table, partial(_send_nodes, recipe, side)) for side, table in problem.extra_nodes
    ]
    rules = problem.overrides.rules(recipe.keys) if problem.overrides else None
    if rules is not None:
        posts.append(Posted(ArrowTable(pa.table(rules._asdict())), _send_overrides))
    if problem.ties:
        posts.append(Posted(problem.ties, partial(_send_ties, recipe.keys, rules)))
    if problem.ruled:
        posts.append(Posted(problem.ruled.ties, _send_groups))
    return posts


def _node_count(saved: Saved, side: int) -> NodeCount:
    reports = [report for report in saved.reports(_Counted) if report.side == side]
    return NodeCount(
        sum(report.nodes for report in reports),
        reduce(xor, (report.checksum for report in reports), 0),
    )


class Loaded(NamedTuple):
    """A sharded graph, with the ids of its nodes and the counts that the summary shows."""

    graph: ShardedGraph
    ids: Saved
    keys: Keys
    facts: GraphCounts


def load(runner: Runner, problem: Problem, block_pairs: int) -> Loaded:
    """Build the sharded graph of a problem.

    If two ids get one key, it is changed and the graph is built again.
    """
    keys = problem.new_keys()
    options = problem.options
    schemas = node_schemas(problem)
    mirrored = choose_mirrored(problem)
    while True:
        recipe = _Recipe(options, problem.weights, keys, problem.uniqueness(), schemas, mirrored)
        saved = runner.save("key pairs", Run(partial(_build, recipe), *_posts(problem, recipe)))
        if not (clashes := saved.reports(Clash)):
            break
        keys.settle(clashes)
        # Such a key may now be another node's, or nobody's.
        mirrored = take(mirrored, ~np.isin(mirrored.key, [clash.key for clash in clashes]))
        runner.drop(saved)
    miss, words = problem.weights.miss, recipe.unique.words
    terms = Terms(miss, options.one_table, words, block_pairs, problem.caps, problem.cuts_keys)
    graph = ShardedGraph(runner, saved, terms, mirrored)
    capped = NOTHING_CAPPED
    if options.max_degree is not None:
        graph, capped = cap(graph, dict(zip(IDS, schemas)), options.max_degree)
    node_counts = [_node_count(saved, side) for side in problem.sides]
    facts = GraphCounts(node_counts, capped, saved.total(_Arrived).ends // 2, graph.pairs)
    return Loaded(graph, saved, keys, facts)
