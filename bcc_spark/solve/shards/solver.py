"""The phases of a run above one batch."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import encode, find, lookup
from bcc_spark.core.dataflow.making import make_tables
from bcc_spark.core.dataflow.plans import Plan, Posted, Run, Runner, Saved
from bcc_spark.core.dataflow.shard import Shard, keep_answers
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.hashing import hash_longs
from bcc_spark.core.jit import Array
from bcc_spark.core.progress import Progress
from bcc_spark.problem import ids
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.solve import lasting_ids
from bcc_spark.solve.interface import Bound, Changes, Components, GraphCounts
from bcc_spark.solve.kernel.scoring import Score
from bcc_spark.solve.lasting_ids import Before, Rename
from bcc_spark.solve.shards import scoring
from bcc_spark.solve.shards.blocks import EarlierLabels, search_whole
from bcc_spark.solve.shards.certify import certify
from bcc_spark.solve.shards.components import connect
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.loading import IDS, load, node_schemas
from bcc_spark.solve.shards.pivot import pivot
from bcc_spark.solve.shards.quick_cluster import quick_cluster
from bcc_spark.solve.shards.refine import Goal, Refinement, measure
from bcc_spark.solve.shards.scoring import ClusterIds
from bcc_spark.solve.tables import ClusterRows

_MOST_SHARD_PAIRS = 2_000_000
_MOST_SMALL_SHARDS = 100


def shards_for(rows: int, batch: int) -> tuple[int, int]:
    """Return the number of shards, and the pairs of each.

    That is about a batch, but neither too large for a task nor so small that overhead is all.
    """
    size = min(max(batch, -(-rows // _MOST_SMALL_SHARDS)), _MOST_SHARD_PAIRS)
    return max(1, -(-rows // size)), size


def layout(problem: Problem) -> tuple[int, int]:
    """Choose the number of shards for a problem, and the pairs of each."""
    nodes = sum(table.count() for table in problem.tables() if table is not problem.pairs.table)
    return shards_for(problem.pairs.count + nodes // 4, problem.options.batch_edges)


class Lacking(NamedTuple):
    """How many nodes a given clustering lacks."""

    nodes: int


class FreshId(NamedTuple):
    """A question for the id that the cluster with this one inherits."""

    fresh: Array


def _send_before(keys: Keys, side: int, shard: Shard, rows: pa.Table) -> None:
    nodes = keys.of(side, ids.node_columns(rows))
    shard.send(Before(nodes, rows[CLUSTER_ID].to_numpy()), to=shard.home(nodes))


def _start_from_before(part: Part) -> None:
    """Label a shard's nodes as the earlier result did. New ones are alone."""
    shard = part.shard
    before = part.shard.receive(Before)
    row = find(before.node, part.own_nodes.key)
    label = np.where(row < 0, hash_longs(part.own_nodes.key, 0), np.append(before.cluster, 0)[row])
    shard.keep(Labels(label))
    shard.keep(EarlierLabels(label))
    shard.report(Lacking(int((row < 0).sum())))


def _ask_rename(shard: Shard) -> None:
    cluster_ids, cluster = encode(shard.receive(ClusterIds).cluster_id)
    shard.ask(FreshId(cluster_ids), to=shard.home(cluster_ids), asker=cluster)


def _answer_rename(shard: Shard) -> None:
    renames = shard.receive(Rename)
    asked = shard.receive(FreshId).fresh
    shard.reply(FreshId, ClusterIds(lookup(renames.fresh, renames.cluster, asked)))


class Named(NamedTuple):
    """A node with the id of its cluster."""

    node: Array
    cluster_id: Array


def _with_keys(part: Part) -> None:
    part.shard.keep(Named(part.own_nodes.key, part.shard.receive(ClusterIds).cluster_id))


def _overlap(shard: Shard) -> None:
    named = shard.receive(Named)
    lasting_ids.send_overlaps(shard, named.node, named.cluster_id, shard.receive(Before))


class Sharded:
    """The ``Solver`` whose graph lies in shards, on executors."""

    def __init__(
        self, problem: Problem, runner: Runner, block_pairs: int, progress: Progress
    ) -> None:
        self._problem, self._options, self._progress = problem, problem.options, progress
        self._runner, self._block_pairs = runner, block_pairs
        self._changes: dict[str, Table] = {}
        self._are_components = False

    def key(self) -> GraphCounts:
        self._loaded = load(self._runner, self._problem, self._block_pairs)
        self._graph, self.keys = self._loaded.graph, self._loaded.keys
        self._is_one_batch = self._graph.pairs <= self._options.batch_edges
        return self._loaded.facts

    def pivot(self) -> int:
        batch, plan = self._options.batch_edges, self._options.plan
        is_quick = plan == "auto" and self._graph.edges > batch
        if self._options.one_table and (is_quick or len(self._graph.mirrored.key)):
            self._labels, rounds = quick_cluster(self._graph, self._progress)
        else:
            self._labels, rounds = pivot(self._graph, batch, plan, self._progress)
        return rounds

    @cached_property
    def _before(self) -> list[Plan]:
        sides = enumerate(self._problem.earlier or ())
        return [
            Posted(rows, partial(_send_before, self._loaded.keys, side)) for side, rows in sides
        ]

    def _earlier(self) -> Saved:
        return self._runner.save("given labels", self._graph.run(_start_from_before, *self._before))

    def adopt(self) -> int:
        self._labels = self._earlier()
        return self._labels.total(Lacking).nodes

    def loss(self) -> int:
        return measure(self._graph, self._labels).loss

    def components(self) -> Components | None:
        census = self._score.census
        return Components(census.clusters, census.largest) if self._are_components else None

    def refine(self) -> int:
        before = self._search()
        if regrouping := self._problem.regrouping:
            self._labels = regrouping.in_shards(
                self._problem, self._graph, self._labels, self.keys, self._progress
            )
            self._are_components = False
        return before

    def _search(self) -> int:
        is_free = not (self._graph.terms.miss or self._graph.repelling)
        if is_free and not self._problem.has_rules:  # Nothing speaks against any pair.
            self._labels, before = connect(self._graph, self._labels, self._progress)
            self._are_components = True
            return before
        earlier = self._earlier() if self._before else None
        effort = self._options.effort
        if self._is_one_batch:
            before = self.loss()
            self._labels = search_whole(
                self._graph, self._labels, effort, earlier(EarlierLabels) if earlier else None
            )
            return before
        goal = Goal(
            effort,
            self._problem.has_rules,
            has_overrides=bool(
                self._problem.overrides or self._problem.ties or self._problem.ruled
            ),
            is_assignment=self._options.unique is not None,
        )
        self._labels, before = Refinement(self._graph, goal, self._progress).run(
            self._labels, earlier
        )
        return before

    def certify(self) -> Bound:
        effort, is_matched = self._options.effort, self._problem.regrouping is not None
        self._labels, bound = certify(
            self._graph, self._labels, effort, self._is_one_batch, is_matched, self._progress
        )
        return bound

    def score(self) -> Score:
        self._scored, self._score = scoring.score(self._graph, self._labels)
        self._cluster_ids: Plan = self._scored(ClusterIds)
        return self._score

    def inherit(self) -> Changes:
        named = self._graph.run(_with_keys, self._cluster_ids)
        overlaps = self._runner.save("previous overlaps", Run(_overlap, named, *self._before))
        inheritance = lasting_ids.inherit(self._runner, overlaps, self._problem.erased_cluster_ids)
        answers = Run(_answer_rename, Run(_ask_rename, self._cluster_ids), inheritance.renames)
        self._cluster_ids = Run(partial(keep_answers, ClusterIds), answers)
        self._changes = {"changes": inheritance.table}
        return inheritance.changes

    def tables(self) -> dict[str, Table]:
        weights = self._problem.weights if self._options.margins else None
        layout = scoring.TableLayout(
            node_schemas(self._problem), weights, bool(self._problem.records)
        )
        inputs = [self._loaded.ids(*IDS), self._cluster_ids, self._scored(ClusterRows)]
        if layout.weights:
            inputs.append(scoring.margins(self._graph, self._labels))
        if layout.has_inside:
            inputs.append(scoring.edges_inside(self._graph, self._labels))
        make = partial(scoring.shard_tables, layout)
        return make_tables(self._runner, "tables", make, *inputs) | self._changes

    def close(self) -> None:
        self._runner.close()
