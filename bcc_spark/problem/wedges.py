"""``--missing auto``: does the input list all pairs of an entity, or only a few of them?

Take edges a-b and b-c, a *wedge*. If the input lists all similar pairs, it nearly always lists a-c
too. Chains, stars and lists of nearest neighbours seldom do, and there an unlisted pair is unknown
and not different. Only the stronger half of the edges counts, since weak ones may be wrong.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find, run_starts
from bcc_spark.core.dataflow.tables import occurring
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.options import CostOptions
from bcc_spark.problem.checks import ValidRows, scores_of
from bcc_spark.problem.keys import Keys

#: Nodes are sampled by their hash, so that about this many ends of pairs are looked at.
_SAMPLED_ENDS = 200_000
_MOST_NEIGHBOURS = 32
_LEAST_WEDGES = 20
#: From this share of closed wedges on, the input lists all that is similar. Without scores to tell
#: the weak edges, more wedges are open even then.
_COMPLETE, _COMPLETE_WITHOUT_SCORES = 0.985, 0.7
#: Below that: from which share on an unlisted pair costs which part of a typical edge's weight.
#: The first row is for pairs that share a blocking key, and the last for chains and stars.
_CHARGES = ((0.92, 0.04), (0.75, 0.02), (0.6, 0.002), (0, 0))

Hash = Callable[[pa.Table], list[Array]]


class _SampledEnds(NamedTuple):
    node: Array
    other: Array
    score: Array


class Wedges(NamedTuple):
    """What a sample of wedges shows."""

    closed: float  #: The share whose third pair is listed.
    score: float  #: The median of the edges.
    number: int


def _thinned(entries: _SampledEnds) -> _SampledEnds:
    """Keep each node's first few neighbours in a random order, each once with its best score."""
    order = np.lexsort([-entries.score, hash_pairs(entries.node, entries.other), entries.node])
    node, other, score = (column[order] for column in entries)
    is_new = run_starts(node) | run_starts(other)
    node, other, score = node[is_new], other[is_new], score[is_new]
    is_early = np.arange(len(node)) - np.searchsorted(node, node) < _MOST_NEIGHBOURS
    return _SampledEnds(node[is_early], other[is_early], score[is_early])


def _sample(hashes: Hash, share: float, above: float, rows: pa.Table) -> _SampledEnds:
    left, right = hashes(rows)
    score = scores_of(rows)
    parts = []
    for node, other in ((left, right), (right, left)):
        at = np.flatnonzero(node.astype(np.uint32) < np.uint32(share * (2**32 - 1)))
        at = at[(score[at] > above) & (node[at] != other[at])]
        parts.append((node[at], other[at], score[at]))
    return _thinned(_SampledEnds(*map(np.concatenate, zip(*parts))))


def _third_pairs(node: Array, other: Array) -> Array:
    """Hash the pairs that would close the wedges: of each neighbour and the next."""
    third: Array = hash_pairs(other[1:], other[:-1])[node[1:] == node[:-1]]
    return third


def _listed_share(pairs: ValidRows, hashes: Hash, third: Array) -> float:
    listed = occurring(third, pairs.table, lambda rows: hash_pairs(*hashes(rows)))
    return float((find(listed, third) >= 0).mean())


def _only_links_sources(pairs: ValidRows) -> bool:
    is_within = (pc.field("left_source") == pc.field("right_source")) & (
        pc.field("left") != pc.field("right")
    )
    return not any(pairs.table.scan(lambda rows: len(rows.filter(is_within))))


def sample_wedges(pairs: ValidRows, options: CostOptions) -> Wedges | None:
    """Measure how often the input closes its wedges, or return None if there are too few to
    tell.
    """
    share = min(1, _SAMPLED_ENDS / max(1, 2 * pairs.count))
    hashes: Hash = Keys(0, one_table=True).of_ends
    above = options.threshold if options.repeats != "sum" else min(0, options.threshold)
    chunks = pairs.table.scan(partial(_sample, hashes, share, above))
    node, other, score = _thinned(_SampledEnds(*map(np.concatenate, zip(*chunks))))
    median = float(np.median(score)) if len(score) else 0
    is_strong = score >= median
    third = _third_pairs(node[is_strong], other[is_strong])
    if len(third) >= _LEAST_WEDGES:
        return Wedges(_listed_share(pairs, hashes, third), median, len(third))
    # A matcher that links sources never compares two records of one. Where that leaves every
    # wedge open, however few there are, what it does not list is unknown.
    third = _third_pairs(node, other)
    is_open = len(third) > 0 and options.has_sources and _only_links_sources(pairs)
    return (
        Wedges(0, median, len(third))
        if is_open and not _listed_share(pairs, hashes, third)
        else None
    )


def _is_clearly_below(wedges: Wedges, share: float) -> bool:
    """Tell whether fewer are closed than that share, by three standard errors.

    In doubt the input counts as complete, since fusing entities does more harm than parting one.
    """
    error = math.sqrt(share * (1 - share) / wedges.number)
    return wedges.closed == 0 or wedges.closed < share - 3 * error


def choose_missing(pairs: ValidRows, options: CostOptions) -> float:
    """Choose the score of an unlisted pair, as the user would write it: a distance, if the input
    has distances.
    """
    wedges = sample_wedges(pairs, options)
    complete = _COMPLETE if pairs.least_score < pairs.most_score else _COMPLETE_WITHOUT_SCORES
    if wedges is None or not _is_clearly_below(wedges, complete):
        return options.as_given(0.0)
    part = next(part for least, part in _CHARGES if wedges.closed >= least)
    charge = float(f"{part * max(0, wedges.score - options.threshold):.1g}")
    return options.as_given(max(0.0, round(options.threshold - charge, 9)))
