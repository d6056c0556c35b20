"""What follows the search of matched records, in one batch and in shards alike.

Ten neighbours cannot hold a large entity together. So each copy of a record follows its original,
and then clusters are compared as wholes, by a sample of their members. The result need not be the
cheapest for the listed pairs, though its cost is still counted on them.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import best_by, encode, find, min_by, run_starts, spans, sum_by
from bcc_spark.core.caps import Caps
from bcc_spark.core.dataflow.shard import take
from bcc_spark.core.hashing import hash_longs, hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.options import Options, unlisted_probability
from bcc_spark.match.comparison import Comparer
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
#: Records that are less alike never speak for a merge, whatever a model makes of them.
_LEAST_COSINE = 0.1
_SCALE = 1000


def originals(record: Array, node: Array) -> Array:
    """Find, for each node, the position of the first node that has the same record."""
    records, code = encode(record)
    return np.asarray(best_by(code, len(records), node)[code])


def places_in_line(target: Array) -> Array:
    """Count, for each entry, how many before it have the same target."""
    order = np.argsort(target, kind="stable")
    ahead = np.empty(len(target), np.int64)
    ahead[order] = np.arange(len(target)) - np.searchsorted(target[order], target[order])
    return ahead


def may_follow(size: Array, ahead: Array, caps: Caps, one_table: bool) -> Array:
    """Tell which copies have room in their original's cluster.

    With two sides, that must have a match.
    """
    return np.asarray((caps.excess(size + ahead + 1) == 0) & (one_table | (size > 1)))


class ClusterSample(NamedTuple):
    """Some members of each cluster, which stand for all of it."""

    cluster: Array
    key: Array
    record: Array
    nodes: Array  #: How many this one stands for.

    def thinned(self) -> "ClusterSample":
        """Keep each cluster's first members by key, in order.

        Those of a union are among those of its parts.
        """
        ordered = take(self, np.lexsort([self.key, self.cluster]))
        is_first = run_starts(ordered.cluster)
        firsts = np.flatnonzero(is_first)
        number = is_first.cumsum() - 1
        nodes = np.zeros(len(is_first), np.int64)
        nodes[firsts] = sum_by(number, ordered.nodes, len(firsts))
        is_kept = np.arange(len(number)) - firsts[number] < _SAMPLED
        return take(ordered._replace(nodes=nodes), is_kept)


class ClusterLinks(NamedTuple):
    """Two clusters with an edge between them, or with a cannot-link."""

    first: Array
    second: Array
    is_barred: Array


class Wholes:
    """A search of the graph whose nodes are some clusters."""

    def __init__(self, options: Options, probabilities: Probabilities, comparer: Comparer) -> None:
        self._options, self._probabilities, self._comparer = options, probabilities, comparer
        self._known_links = np.empty(0, np.int64)
        self._known_means = np.empty(0)

    def _if_alike(self, rows: pa.Table) -> Array:
        return np.asarray(self._probabilities(rows) * (rows["score"].to_numpy() >= _LEAST_COSINE))

    def _means(self, sample: ClusterSample, first: Array, second: Array) -> Array:
        """Estimate the mean probability between each two clusters.

        A later round computes only what is new.
        """
        start = np.flatnonzero(run_starts(sample.cluster))
        sampled = np.diff(start, append=len(sample.key))
        size = sample.nodes[start]
        links = hash_pairs(*(sample.key[start[end]] + size[end] for end in (first, second)))
        known = find(self._known_links, links)
        means = np.append(self._known_means, 0)[known]
        is_new = known < 0
        first, second = first[is_new], second[is_new]
        pairs = sampled[first] * sampled[second]
        taken = np.minimum(pairs, _SAMPLED)
        link, number = spans(np.zeros_like(pairs), taken)
        drawn = hash_longs(links[is_new][link] + number, 0) % pairs[link]
        of_first, of_second = np.divmod(
            np.where(pairs[link] > _SAMPLED, drawn, number), sampled[second[link]]
        )
        records = (
            sample.record[start[first[link]] + of_first],
            sample.record[start[second[link]] + of_second],
        )
        probabilities = judged(self._if_alike, self._comparer, *records)
        least = min(_LEAST_PROBABILITY, unlisted_probability(self._options.threshold))
        probabilities = probabilities.clip(least * (pairs[link] > _FEW_PAIRS))
        means[is_new] = np.bincount(link, probabilities, len(first)) / taken
        self._known_links, self._known_means = links, means
        return np.asarray(means)

    def _round(self, sample: ClusterSample, between: ClusterLinks) -> Array:
        """Cluster the clusters once.

        They are numbered in the order of their first keys, and each gets a label.
        """
        lower = np.minimum(*between[:2])
        higher = np.maximum(*between[:2])
        is_link, is_barred = ((lower < higher) & (between.is_barred == barred) for barred in (0, 1))
        first, second, *_ = distinct_pairs(lower[is_link], higher[is_link], np.ones(1, np.int64))
        start = np.flatnonzero(run_starts(sample.cluster))
        options = self._options
        size, unlisted = sample.nodes[start], options.missing_score
        gain = self._means(sample, first, second) - unlisted
        bonus = np.rint(gain * _SCALE).astype(np.int64) * size[first] * size[second]
        miss = round((options.threshold - unlisted) * _SCALE)
        # Negated, so that of two bonuses for one pair the lower counts.
        negated = distinct_pairs(
            np.append(first, lower[is_barred]),
            np.append(second, higher[is_barred]),
            miss - np.append(bonus, np.full(is_barred.sum(), FORBIDDEN)),
        )
        mass = np.column_stack([size, size]).astype(np.int32)
        nodes = Nodes(sample.key[start], mass, np.zeros((len(size), 0), np.int64))
        graph = from_pairs(nodes, negated._replace(weight=-negated.weight), miss, one_table=True)
        graph = graph.with_caps(Caps(options.max_size))
        return labelling(
            refine(graph, graph.singletons(), Effort(options.effort), self._comparer.cores)
        )

    def merged(self, sample: ClusterSample, between: ClusterLinks) -> tuple[Array, Array]:
        """Merge in rounds, until nothing changes.

        Returns the clusters, and for each, the one that it is now part of.
        """
        names, code = encode(sample.cluster)
        names = names[np.argsort(min_by(code, sample.key, len(names)))]
        ends = find(names, between.first), find(names, between.second)
        between = take(ClusterLinks(*ends, between.is_barred), (ends[0] >= 0) & (ends[1] >= 0))
        record = find(self._comparer.profiles.key, sample.record)
        sample = sample._replace(cluster=find(names, sample.cluster), record=record)
        now = np.arange(len(names))
        for _ in range(_MOST_ROUNDS if len(names) else 0):
            sample = sample.thinned()
            number, count = renumbered(self._round(sample, between))
            if count == len(number):
                break
            sample = sample._replace(cluster=number[sample.cluster])
            now = number[now]
            between = between._replace(first=number[between.first], second=number[between.second])
        return names, names[labelling(now)]
