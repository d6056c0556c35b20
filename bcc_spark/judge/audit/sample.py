"""Drawing an audit: its strata, and how many rows each gets."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import sum_by
from bcc_spark.core.dataflow.tables import Parts, Table, first_of_each, gather, with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.core.hashing import fine_random_fractions, hash_pairs, random_fractions
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.judge.audit.blocks import cut_blocks, inside_blocks
from bcc_spark.judge.audit.drawing import NUMBER, draw
from bcc_spark.judge.audit.strata import INSIDE, REMOTE, Stratum, fingerprint
from bcc_spark.judge.audit.unlisted import most_unlisted
from bcc_spark.judge.clustered import Clustered
from bcc_spark.match.wholes.merging import places_in_line
from bcc_spark.problem.verdicts import pair_keys
from bcc_spark.solve.tables import cluster_pairs

USUAL_COUNT = 200
#: Of those, so many are pairs inside clusters. Precision is then known within 0.1, whatever it is.
_INSIDE_COUNT = 120
#: Missed matches are seldom many more than the found ones. So the cut blocks, the highest score
#: first, are parted at these multiples of the pairs inside clusters.
_RANKS = (0.2, 1, 4, 16)
#: The share of the other rows that each of those strata gets.
_SHARES = dict(enumerate((0.18, 0.27, 0.28, 0.18, 0.06), start=INSIDE + 1)) | {REMOTE: 0.03}
#: With a model, a block is remote if none of its listed pairs is so likely.
_LEAST_PROBABILITY = 0.003
_LEAST_INSIDE, _RANKED_BLOCKS = 20, 200_000
#: The strata depend on no seed of an audit, so that any two audits of a result can be joined.
_RANKING_SEED = -(2**62)
_STRATA = range(REMOTE + 1)


def _bounds(cut: Table, inside: int) -> Array:
    """Find the least weight of each cut stratum but the last. Equal weights stay together."""
    share = min(1, _RANKED_BLOCKS / max(1, cut.count()))

    def some(blocks: pa.Table) -> pa.Table:
        hashes = hash_pairs(blocks["first"].to_numpy(), blocks["second"].to_numpy())
        return blocks.filter(fine_random_fractions(hashes, _RANKING_SEED) < share)

    sample = gather(cut, some)
    if not len(sample):
        return np.empty(0, np.int64)
    weights, code = np.unique(-sample["weight"].to_numpy(), return_inverse=True)
    ranks = np.bincount(code, sample["pairs"].to_numpy()).cumsum() / share
    wanted = np.array(_RANKS)[:, None] * max(inside, _LEAST_INSIDE)
    bounds = -weights[np.abs(np.log(ranks / wanted)).argmin(axis=1)]
    return np.asarray(bounds[bounds > -weights[-1]])


def _with_stratum(bounds: Array, least_weight: float, blocks: pa.Table) -> pa.Table:
    weight = blocks["weight"].to_numpy()
    number = INSIDE + 1 + (weight[:, None] < bounds).sum(axis=1)
    number[weight < least_weight] = REMOTE
    return with_columns(blocks.drop_columns("weight"), {NUMBER: number})


def _inside(clusters: pa.Table) -> pa.Table:
    blocks = inside_blocks(clusters)
    return with_columns(blocks, {NUMBER: np.full(len(blocks), INSIDE)})


def _pairs_by_stratum(blocks: pa.Table) -> Array:
    return sum_by(blocks[NUMBER].to_numpy(), blocks["pairs"].to_numpy(), len(_STRATA))


def allocated(sizes: Mapping[int, int], asked: Mapping[int, int], more: int) -> Counter[int]:
    """Share out so many more rows among the strata, by Sainte-Laguë's rule. Each gets one first."""
    counts = Counter(asked)
    total = sum(asked.values()) + more
    inside = _INSIDE_COUNT * min(1, total / USUAL_COUNT) + max(0, total - USUAL_COUNT) / 2
    cut = {number: _SHARES[number] for number in sizes if number != INSIDE}
    due = {number: (total - inside) * share / sum(cut.values()) for number, share in cut.items()}
    due[INSIDE] = inside
    for _ in range(min(more, sum(sizes.values()) - counts.total())):
        waiting = (number for number, size in sizes.items() if counts[number] < size)
        counts[max(waiting, key=lambda n: (not counts[n], due[n] / (2 * counts[n] + 1)))] += 1
    return counts


class Sampler:
    """The strata of one result, from which any number of audits can be drawn."""

    def __init__(self, engine: Engine, result: Clustered) -> None:
        self._result, problem = result, result.problem
        with closing(
            engine.runner([problem.pairs.table, *result.sides, result.clusters])
        ) as runner:
            cut = cut_blocks(runner, result)
        inside = sum(result.clusters.scan(lambda rows: int(cluster_pairs(rows).sum())))
        least = -np.inf
        if problem.options.is_learned:
            least = problem.weights.of(np.array([_LEAST_PROBABILITY]))[0]
        bounds = _bounds(
            cut.map(lambda rows: rows.filter(rows["weight"].to_numpy() >= least)), inside
        )
        cut = cut.map(partial(_with_stratum, bounds, least))
        self._blocks = Parts([result.clusters.map(_inside), cut])
        counted = sum(self._blocks.scan(_pairs_by_stratum), np.zeros(len(_STRATA), np.int64))
        sizes = {number: size for number, size in enumerate(counted.tolist()) if size}
        self.fingerprint = fingerprint(result.groups)
        unlisted = most_unlisted(result)
        self.strata = {
            number: Stratum(self.fingerprint, number, len(sizes), size, unlisted)
            for number, size in sizes.items()
        }

    def first(self, counts: Mapping[int, int], seed: int) -> pa.Table:
        """Draw so many pairs of each stratum, with its ``number``.

        Larger counts give the same first.
        """
        wanted = np.array([counts.get(number, 0) for number in _STRATA])
        return draw(self._result, self._blocks, wanted, seed)

    def more(
        self, strata: Sequence[Stratum], keys: Sequence[str], count: int, seed: int
    ) -> pa.Table:
        """Draw so many more pairs, beside the earlier rows with these strata and pair keys.

        The strata are spread evenly, so whoever stops early has answered a share of each.
        """
        if not {*strata} <= {*self.strata.values()}:
            raise InputError(
                "that audit was drawn from other pairs, or by another release, so no rows can be "
                "added to it. It can still be evaluated; for more, begin a new file"
            )
        asked = Counter(stratum.number for stratum in strata)
        counts = allocated({n: stratum.size for n, stratum in self.strata.items()}, asked, count)
        pairs = self.first(counts, seed)
        own_keys = pair_keys(pairs, self._result.problem.options.one_table).to_pylist()
        pairs = pairs.filter(np.isin(own_keys, keys, invert=True))
        number = pairs["number"].to_numpy()
        new = np.array([counts[n] - asked[n] for n in _STRATA])
        rows = first_of_each(number, np.arange(len(pairs)), new[number])
        place = places_in_line(number[rows]) + random_fractions(np.arange(len(rows)), seed)
        turn = place / new[number[rows]]
        return pairs.take(rows[np.argsort(turn, kind="stable")])
