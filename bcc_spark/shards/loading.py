"""From rows to a sharded graph. This is the one time that every pair travels to both its ends."""

from dataclasses import dataclass
from functools import partial, reduce
from operator import xor
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.inputs import ids
from bcc_spark.inputs.keys import Clash, Keys
from bcc_spark.inputs.overrides import Rules
from bcc_spark.inputs.problem import Problem, Uniqueness
from bcc_spark.inputs.tables import ArrowTable
from bcc_spark.kernel.arrays import bucket, distinct_sorted, factorize, find
from bcc_spark.kernel.building import (
    LEFT,
    Nodes,
    distinct_pairs,
    from_entries,
    listed_pairs,
    with_rules,
)
from bcc_spark.kernel.graph import Graph
from bcc_spark.kernel.jit import NONE, Array
from bcc_spark.kernel.weights import Weights
from bcc_spark.machine import ONE_CORE
from bcc_spark.options import Options
from bcc_spark.shards.engine import Engine, Plan, Posted, Run, Saved
from bcc_spark.shards.graph import (
    Bonuses,
    Border,
    BorderSizes,
    EntryRules,
    HaloKeys,
    HaloSizes,
    Hub,
    Neighbours,
    OwnNodes,
    Part,
    ShardedGraph,
)
from bcc_spark.shards.shard import Shard
from bcc_spark.solving import MOST_NAMED, Capped, Headcount, Keyed, find_capped, number_nodes

#: Arrow tables, for each side: the ends of pairs on their way home, and then the distinct nodes.
_ENDS, IDS = ("left ends", "right ends"), ("left ids", "right ids")
_LEAST_HUB_EDGES, _MOST_HUBS = 200, 12


class _Size(NamedTuple):
    entries: int
    edges: int
    edge_weight: int


class _Counted(NamedTuple):
    side: int
    nodes: int
    checksum: int


class _IsCapped(NamedTuple):
    is_capped: Array


@dataclass(frozen=True)
class _Recipe:
    """What executors need to know of the problem."""

    options: Options
    weights: Weights
    keys: Keys
    unique: Uniqueness
    schemas: list[pa.Schema]  #: Of each side's nodes.

    def ends_schema(self, side: int) -> pa.Schema:
        score = [] if self.options.score is None else [pa.field("score", pa.float64())]
        return pa.schema([*self.schemas[side], pa.field("other", pa.int64()), *score])


def node_schemas(problem: Problem) -> list[pa.Schema]:
    """As ids travel, and are kept."""
    return [ids.widened(problem.node_schema(side).empty_table()).schema for side in problem.sides]


def _send_pairs(recipe: _Recipe, shard: Shard, rows: pa.Table) -> None:
    """Each end goes home with its id and the other's key, so ids need no join later."""
    ends, sides = ids.ends(rows), (0, len(recipe.schemas) - 1)
    keys = [recipe.keys.of(side, end) for side, end in zip(sides, ends)]
    score = [] if recipe.options.score is None else [rows["score"]]
    for side, end, own, other in zip(sides, ends, keys, keys[::-1]):
        table = pa.table([*end.columns, other, *score], schema=recipe.ends_schema(side))
        shard.send_table(_ENDS[side], table, to=shard.home(own))


def _send_lone(recipe: _Recipe, side: int, shard: Shard, nodes: pa.Table) -> None:
    score = [] if recipe.options.score is None else [np.zeros(len(nodes))]
    columns = [*nodes.columns, np.full(len(nodes), NONE), *score]
    table = pa.table(columns, schema=recipe.ends_schema(side))
    shard.send_table(_ENDS[side], table, to=shard.home(recipe.keys.of(side, nodes)))


def _send_rules(shard: Shard, rows: pa.Table) -> None:
    rules = Rules(*(column.to_numpy() for column in rows.columns))
    for each in (rules, rules._replace(first=rules.second, second=rules.first)):
        shard.send(each, to=shard.home(each.first))


def _number_neighbours(
    shard: Shard, nodes: Nodes, one_table: bool, node: Array, other: Array
) -> Array:
    """The number of each entry's neighbour. Keeps the halo and the border that they imply.

    One home at a time, so that the tables stay in the cache, also if the shard has a hub.
    """
    neighbour, is_right = np.empty(len(node), np.int32), nodes.mass[:, LEFT] == 0
    order, start = bucket(shard.home(other), shard.count)
    numbered, halo_keys, border = len(nodes.keys), [], []
    halo_sizes, border_sizes = np.zeros((2, 2, shard.count), np.int64)
    for home in np.union1d(np.flatnonzero(np.diff(start)), shard.number).tolist():
        entries = order[start[home] : start[home + 1]]
        if home == shard.number:
            neighbour[entries] = find(nodes.keys, other[entries])
            known = np.arange(len(nodes.keys))
        else:
            known = distinct_sorted(node[entries])
            is_to_right = ~is_right[node[entries]] & (not one_table)
            for side, chosen in enumerate((entries[~is_to_right], entries[is_to_right])):
                keys, code = factorize(other[chosen])
                neighbour[chosen], halo_sizes[side, home] = numbered + code, len(keys)
                halo_keys.append(keys)
                numbered += len(keys)
        border.append(known)
        border_sizes[:, home] = np.bincount(is_right[known], minlength=2)
    shard.keep(HaloKeys(np.concatenate([other[:0], *halo_keys])))
    shard.keep(HaloSizes(*halo_sizes))
    shard.keep(Border(np.concatenate(border, dtype=np.int32)))
    shard.keep(BorderSizes(*border_sizes))
    return neighbour


def _keep_graph(shard: Shard, graph: Graph, group: Array, is_capped: Array) -> None:
    shard.keep(OwnNodes(graph.keys, ~graph.is_left, graph.degree, group, is_capped, graph.sources))
    for records in (Neighbours(graph.neighbour), Bonuses(graph.bonus), EntryRules(graph.rule)):
        shard.keep(records)
    edges, weight = graph.edge_totals()
    shard.report(_Size(len(graph.neighbour), int(edges.sum()), int(weight.sum())))
    hubs = np.flatnonzero(edges >= _LEAST_HUB_EDGES)
    for node in hubs[np.argsort(-edges[hubs], kind="stable")[:_MOST_HUBS]]:
        shard.report(Hub(edges[node], graph.keys[node], int(not graph.mass[node, LEFT])))


def _build(recipe: _Recipe, shard: Shard) -> None:
    """Make adjacency lists of the ends that came home."""
    options, miss, sides = recipe.options, recipe.weights.miss, range(len(recipe.schemas))
    ends = [shard.receive_table(_ENDS[side], recipe.ends_schema(side)) for side in sides]
    lists = [[ids.node_columns(each)] for each in ends]
    numbered = number_nodes(lists, recipe.keys, recipe.unique, ONE_CORE)
    for clash in numbered.clashes:
        shard.report(clash)
    if numbered.clashes:
        return
    for side in sides:
        shard.send_table(IDS[side], numbered.ids[side], to=shard.number)
        shard.report(_Counted(side, *numbered.headcounts[side]))

    keys, rules = numbered.nodes.keys, shard.receive(Rules)
    ruled = find(keys, rules.first)
    node = np.concatenate([*(codes for (codes,) in numbered.codes), ruled])
    chunks = [chunk.to_numpy() for each in ends for chunk in each["other"].chunks]
    other = np.concatenate([*chunks, rules.second])
    scores = None
    if options.score is not None:
        scores = np.concatenate([each["score"].to_numpy() for each in ends])
    del ends, lists, chunks
    numbered.codes.clear()
    if not (is_pair := (other != NONE) & (other != keys[node])).all():
        is_pair[len(node) - len(ruled) :] = True
        node, other = node[is_pair], other[is_pair]
        scores = None if scores is None else scores[is_pair[: len(scores)]]
    listed = len(node) - len(ruled)
    neighbour = _number_neighbours(shard, numbered.nodes, options.one_table, node, other)
    del other
    entries = listed_pairs(
        node[:listed], neighbour[:listed], scores, recipe.weights, options.repeats
    )
    entries = with_rules(entries, distinct_pairs(ruled, neighbour[listed:], rules.rule), miss)
    graph = from_entries(numbered.nodes, entries, miss, options.one_table)

    group = np.zeros(graph.size, np.int64)
    np.maximum.at(group, ruled, rules.group)
    is_capped, capped = find_capped(graph, numbered.ids, options.max_degree)
    shard.report(capped)
    _keep_graph(shard, graph, group, is_capped)


def _tell_capped(part: Part) -> None:
    part.tell(_IsCapped(part.own.is_capped))


def _drop_capped(part: Part) -> None:
    graph = part.graph.without(part.hear(_IsCapped).is_capped > 0)
    part.shard.forward(HaloKeys, HaloSizes, Border, BorderSizes)
    _keep_graph(part.shard, graph, part.own.group, part.own.is_capped)


def _posts(problem: Problem, recipe: _Recipe) -> list[Plan]:
    posts: list[Plan] = [Posted(problem.pairs.table, partial(_send_pairs, recipe))]
    posts += [Posted(table, partial(_send_lone, recipe, side)) for side, table in problem.lone]
    if problem.overrides:
        rules = pa.table(problem.overrides.rules(recipe.keys)._asdict())
        posts.append(Posted(ArrowTable(rules), _send_rules))
    return posts


def _facts(saved: Saved, sides: range) -> Keyed:
    counted = [[each for each in saved.reports(_Counted) if each.side == side] for side in sides]
    capped = saved.reports(Capped)
    largest = sorted((node for each in capped for node in each.largest), key=lambda n: -n["edges"])
    return Keyed(
        headcounts=[
            Headcount(sum(each.nodes for each in own), reduce(xor, (c.checksum for c in own), 0))
            for own in counted
        ],
        capped=Capped(
            nodes=sum(each.nodes for each in capped),
            largest=largest[:MOST_NAMED],
            tied=[name for each in capped for name in each.tied],
        ),
    )


class Loaded(NamedTuple):
    graph: ShardedGraph
    ids: Saved
    keys: Keys
    facts: Keyed


def load(engine: Engine, problem: Problem, block_pairs: int) -> Loaded:
    keys, options = problem.new_keys(), problem.options
    recipe = _Recipe(options, problem.weights, keys, problem.uniqueness(), node_schemas(problem))

    def described(saved: Saved) -> ShardedGraph:
        size = saved.total(_Size)
        return ShardedGraph(
            engine=engine,
            saved=saved,
            miss=problem.weights.miss,
            one_table=options.one_table,
            pairs=size.entries // 2,
            edges=size.edges // 2,
            edge_weight=size.edge_weight // 2,
            block_pairs=block_pairs,
        )

    while True:
        saved = engine.save("key pairs", Run(partial(_build, recipe), *_posts(problem, recipe)))
        if not (clashes := saved.reports(Clash)):
            break
        keys.settle(clashes)
        engine.drop(saved)
    graph, facts = described(saved), _facts(saved, problem.sides)
    if facts.capped.nodes:
        graph = described(
            engine.save("cap degrees", graph.run(_drop_capped, graph.run(_tell_capped)))
        )
    return Loaded(graph, saved, keys, facts)
