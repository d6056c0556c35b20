"""One batch of matched records; see ``wholes``."""

from collections.abc import Callable

import numpy as np

from bcc_spark.core.caps import APART
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.jit import Array
from bcc_spark.match.matcher import Judge
from bcc_spark.match.wholes.merging import (
    Between,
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
    """For each node, the one that it is to follow; itself if a rule may have other ideas."""
    if problem.options.unique:
        return graph.singletons()
    original, is_free = originals(record, node), graph.edge_totals()[0] > 0
    is_free[graph.neighbour[np.flatnonzero(graph.rule)]] = False
    return np.where(is_free & ~is_still[original], original, graph.singletons())


def _as_wholes(problem: Problem, judge: Judge, graph: Graph, record: Array, label: Array) -> Array:
    ours, theirs = label[graph.nodes_of_entries()], label[graph.neighbour]
    is_barred = graph.rule == APART if len(graph.rule) else np.zeros(len(ours), bool)
    is_link = (ours != theirs) & (graph.weights() > 0)
    is_linked = np.bincount(ours[is_link], minlength=graph.size) > 0
    if not len(own := np.flatnonzero(is_linked[label])):
        return label
    sample = ClusterSample(label[own], graph.keys[own], record[own], np.ones_like(own)).thinned()
    between = take(Between(ours, theirs, is_barred), (ours < theirs) & (is_link | is_barred))
    wholes = Wholes(problem.options, judge.probabilities, judge.matcher.likeness(sample.record)[0])
    merged, (clusters, into) = graph.singletons(), wholes.merged(sample, between)
    merged[clusters] = into
    return labelling(merged[label])


def search_matched(
    problem: Problem,
    judge: Judge,
    batch: Batch,
    graph: Graph,
    search: Callable[[Graph], Array],
    is_still: Array,
) -> Array:
    """``graph`` is that of the batch, without the pairs of the nodes that are to be held still."""
    node = np.concatenate([judge.matcher.keys.natural(*each) for each in enumerate(batch.ids)])
    leader = _leaders(problem, graph, record := judge.matcher.records_of(node), node, is_still)
    label = search(graph.without(is_copy := leader != graph.singletons()))
    target, size = (
        label[leader[copies := np.flatnonzero(is_copy)]],
        np.bincount(label, minlength=graph.size),
    )
    follows = may_follow(size[target], places_in_line(target), problem.caps, graph.one_table)
    label[copies[follows]] = target[follows]
    return _as_wholes(problem, judge, graph, record, label) if graph.one_table else labelling(label)
