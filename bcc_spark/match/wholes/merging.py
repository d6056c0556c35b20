"""After the search of matched records. Ten neighbours cannot hold a large entity together, so
copies follow their original, and clusters are compared as wholes. Both solvers do it with these.

So the result need not be the cheapest for the listed pairs. Its cost is still counted on them.
"""

from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, encode, find, min_by, run_starts, spans, sum_by
from bcc_spark.core.caps import Caps
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.hashing import hash_longs, hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.options import Options
from bcc_spark.match.comparison import Likeness
from bcc_spark.match.matcher import Probabilities, judged
from bcc_spark.solve.kernel.building import Nodes, distinct_pairs, from_pairs
from bcc_spark.solve.kernel.graph import FORBIDDEN, labelling, renumbered
from bcc_spark.solve.kernel.refine import Effort, refine

#: So many members stand for a cluster, and so many pairs for all those between two.
_SAMPLED = 16
_MOST_ROUNDS = 6
#: Members of a large entity may differ widely. So between clusters with more than a few pairs, none
#: counts as less likely than this.
_FEW_PAIRS, _LEAST_PROBABILITY = 8, 0.4
_SCALE = 1000


def originals(record: Array, node: Array) -> Array:
    """For each node, the position of its record's first."""
    records, code = encode(record)
    return np.asarray(best_by(code, len(records), node)[code])


def places_in_line(target: Array) -> Array:
    """For each, how many before it have the same target."""
    order, ahead = np.argsort(target, kind="stable"), np.empty(len(target), np.int64)
    ahead[order] = np.arange(len(target)) - np.searchsorted(target[order], target[order])
    return ahead


def may_follow(size: Array, ahead: Array, caps: Caps, one_table: bool) -> Array:
    """As far as there is room. With two sides, copies are together only through a match."""
    return np.asarray((caps.excess(size + ahead + 1) == 0) & (one_table | (size > 1)))


class ClusterSample(NamedTuple):
    """Members of clusters."""

    cluster: Array
    key: Array
    record: Array
    nodes: Array  #: How many this one stands for.

    def thinned(self) -> "ClusterSample":
        """The first by their keys, in order. Those of a union are among those of its parts."""
        ordered = take(self, np.lexsort([self.key, self.cluster]))
        firsts = np.flatnonzero(is_first := run_starts(ordered.cluster))
        number, nodes = is_first.cumsum() - 1, np.zeros(len(is_first), np.int64)
        nodes[firsts] = sum_by(number, ordered.nodes, len(firsts))
        is_kept = np.arange(len(number)) - firsts[number] < _SAMPLED
        return take(ordered._replace(nodes=nodes), is_kept)


class Between(NamedTuple):
    """Two clusters with an edge between them, or with a cannot-link."""

    first: Array
    second: Array
    is_barred: Array


class Wholes:
    """A search of the graph whose nodes are some clusters."""

    def __init__(self, options: Options, probabilities: Probabilities, likeness: Likeness) -> None:
        self._options, self._probabilities, self._likeness = options, probabilities, likeness
        self._known_links, self._known_means = np.empty(0, np.int64), np.empty(0)

    def _means(self, sample: ClusterSample, first: Array, second: Array) -> Array:
        """Of the probabilities between these clusters. A later round computes only what is new."""
        start = np.flatnonzero(run_starts(sample.cluster))
        held, size = np.diff(start, append=len(sample.key)), sample.nodes[start]
        links = hash_pairs(*(sample.key[start[own]] + size[own] for own in (first, second)))
        means = np.append(self._known_means, 0)[known := find(self._known_links, links)]
        first, second = first[is_new := known < 0], second[known < 0]
        pairs = held[first] * held[second]
        link, number = spans(np.zeros_like(pairs), taken := np.minimum(pairs, _SAMPLED))
        drawn = hash_longs(links[is_new][link] + number, 0) % pairs[link]
        ours, theirs = np.divmod(
            np.where(pairs[link] > _SAMPLED, drawn, number), held[second[link]]
        )
        records = (
            sample.record[start[first[link]] + ours],
            sample.record[start[second[link]] + theirs],
        )
        found = judged(self._probabilities, self._likeness, *records)
        found = found.clip(_LEAST_PROBABILITY * (pairs[link] > _FEW_PAIRS))
        means[is_new] = np.bincount(link, found, len(first)) / taken
        self._known_links, self._known_means = links, means
        return np.asarray(means)

    def _round(self, sample: ClusterSample, between: Between) -> Array:
        """A labelling of the clusters, which are numbered in the order of their first keys."""
        ours, theirs = np.minimum(*between[:2]), np.maximum(*between[:2])
        is_link, is_barred = ((ours < theirs) & (between.is_barred == own) for own in (0, 1))
        first, second, *_ = distinct_pairs(ours[is_link], theirs[is_link], np.ones(1, np.int64))
        start, options = np.flatnonzero(run_starts(sample.cluster)), self._options
        size, unlisted = sample.nodes[start], options.missing_score
        gain = self._means(sample, first, second) - unlisted
        bonus = np.rint(gain * _SCALE).astype(np.int64) * size[first] * size[second]
        miss = round((options.threshold - unlisted) * _SCALE)
        # Negated, so that of two bonuses for one pair the lower counts.
        negated = distinct_pairs(
            np.append(first, ours[is_barred]),
            np.append(second, theirs[is_barred]),
            miss - np.append(bonus, np.full(is_barred.sum(), FORBIDDEN)),
        )
        mass = np.column_stack([size, size]).astype(np.int32)
        nodes = Nodes(sample.key[start], mass, np.zeros((len(size), 0), np.int64))
        graph = from_pairs(nodes, negated._replace(weight=-negated.weight), miss, one_table=True)
        graph = graph.with_caps(Caps(options.max_size))
        return labelling(
            refine(graph, graph.singletons(), Effort(options.effort), self._likeness.cores)
        )

    def merged(self, sample: ClusterSample, between: Between) -> tuple[Array, Array]:
        """The clusters, and for each, one of those that it is now together with."""
        names, code = encode(sample.cluster)
        names = names[np.argsort(min_by(code, sample.key, len(names)))]
        ends = find(names, between.first), find(names, between.second)
        between = take(Between(*ends, between.is_barred), (ends[0] >= 0) & (ends[1] >= 0))
        record = find(self._likeness.profiles.key, sample.record)
        sample, now = (
            sample._replace(cluster=find(names, sample.cluster), record=record),
            np.arange(len(names)),
        )
        for _ in range(_MOST_ROUNDS if len(names) else 0):
            number, count = renumbered(self._round(sample := sample.thinned(), between))
            if count == len(number):
                break
            sample, now = sample._replace(cluster=number[sample.cluster]), number[now]
            between = between._replace(first=number[between.first], second=number[between.second])
        return names, names[labelling(now)]
