"""The regrouping of matched records in one batch. ``merging`` describes it."""

from collections.abc import Callable

import numpy as np

from bcc_spark.core.caps import APART
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.jit import Array
from bcc_spark.match.matcher import PairScorer
from bcc_spark.match.wholes.merging import (
    ClusterLinks,
    ClusterSample,
    Wholes,
    may_follow,
    originals,
    places_in_line,
)
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.batch.graph import Batch
from bcc_spark.solve.kernel.graph import Graph, labelling


def _leaders(problem: Problem, graph: Graph, record: Array, node: Array, is_still: Array) -> Array:
    """Find the node that each is to follow. That is itself, if a rule may want it elsewhere."""
    if problem.options.unique or problem.unique_sources:
        return graph.singletons()
    original = originals(record, node)
    is_free = graph.edge_totals()[0] > 0
    is_free[graph.neighbour[np.flatnonzero(graph.rule)]] = False
    return np.where(is_free & ~is_still[original], original, graph.singletons())


def _as_wholes(
    problem: Problem, scorer: PairScorer, graph: Graph, record: Array, label: Array
) -> Array:
    """Merge the clusters that are alike as wholes."""
    ours = label[graph.nodes_of_entries()]
    theirs = label[graph.neighbour]
    is_barred = graph.rule == APART if len(graph.rule) else np.zeros(len(ours), bool)
    is_link = (ours != theirs) & (graph.weights() > 0)
    is_linked = np.bincount(ours[is_link], minlength=graph.size) > 0
    members = np.flatnonzero(is_linked[label])
    if not len(members):
        return label
    sample = ClusterSample(
        label[members], graph.keys[members], record[members], np.ones_like(members)
    ).thinned()
    between = take(ClusterLinks(ours, theirs, is_barred), (ours < theirs) & (is_link | is_barred))
    wholes = Wholes(
        problem.options, scorer.probabilities, scorer.matcher.comparer(sample.record)[0]
    )
    merged, (clusters, into) = graph.singletons(), wholes.merged(sample, between)
    merged[clusters] = into
    return labelling(merged[label])


def search_matched(
    problem: Problem,
    scorer: PairScorer,
    batch: Batch,
    graph: Graph,
    search: Callable[[Graph], Array],
    is_still: Array,
) -> Array:
    """Search without the copies, let those follow, and merge wholes.

    ``graph`` is that of the batch, without the pairs of the nodes that are to be held still.
    """
    node = np.concatenate(
        [scorer.matcher.keys.natural(*side_and_ids) for side_and_ids in enumerate(batch.ids)]
    )
    record = scorer.matcher.records_of(node)
    leader = _leaders(problem, graph, record, node, is_still)
    is_copy = leader != graph.singletons()
    label = search(graph.without(is_copy))
    copies = np.flatnonzero(is_copy)
    target = label[leader[copies]]
    size = np.bincount(label, minlength=graph.size)
    follows = may_follow(size[target], places_in_line(target), problem.caps, graph.one_table)
    label[copies[follows]] = target[follows]
    if not graph.one_table or problem.unique_sources:
        return labelling(label)
    return _as_wholes(problem, scorer, graph, record, label)
