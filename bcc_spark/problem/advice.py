"""Input that is valid, but probably does not mean what the run would take it to.

Each doubt is refused, with the flags that settle it either way.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.errors import InputError, printable, quote
from bcc_spark.core.hashing import SPARK_SEED, hash_longs
from bcc_spark.core.job import Job
from bcc_spark.problem import ids
from bcc_spark.problem.checks import InputTable, ValidRows
from bcc_spark.problem.columns import SIDES, plain, stem
from bcc_spark.problem.key_advice import KeySample
from bcc_spark.problem.placeholders import PLACEHOLDERS
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.twins import about_twins, odd_ids

#: About this many rows of each side show whether the two sides share their ids.
_SAMPLED_ROWS = 20_000
_SMALL_INTEGER = re.compile(r"-?\d{1,9}")
_ENDS = ({"src", "dst"}, {"source", "target"}, {"from", "to"})
#: Up to this, scores may be similarities that a sum or a rounding has taken above 1.
_MOST_SIMILARITY = 2
_DISTANCE = r"dist(?!inct|rict|rib)"
_SCORE = "|".join(
    [
        _DISTANCE,
        "score|similarit|confidence|match_weight|cosine|jaccard",
        "prob(abilit|a?$|_)|^(sim|p)$",
    ]
)
_AS_WRITTEN = "To take all ids as they are, say --exact-ids"


class _IdSigns(NamedTuple):
    """What one chunk shows of the ids of one side."""

    sample: set[Any]
    odd: set[str]


def _sample(column: pa.ChunkedArray, rows: int) -> set[Any]:
    """Sample ids by their hash, so that an id is taken from both sides or from neither."""
    if pa.types.is_signed_integer(column.type):
        hashes = hash_longs(column.to_numpy(), SPARK_SEED)
    else:
        hashes = ids.hash_text(column, SPARK_SEED)
    taken = (hashes & 0xFFFFFFFF) < 2**32 * _SAMPLED_ROWS // max(1, rows)
    return set(column.take(np.flatnonzero(taken)).unique().to_pylist())


def _look(count: int, rows: pa.Table) -> list[_IdSigns]:
    """Sample the ids of one chunk, for each side."""
    return [_IdSigns(_sample(rows[side], count), odd_ids(rows[side])) for side in SIDES]


def _near_twins(problem: Problem, chunks: list[list[_IdSigns]]) -> Iterator[str]:
    """Describe the ids that are nearly equal. In one table, both columns count as one."""
    for sides in [(0, 1)] if problem.options.one_table else [(0,), (1,)]:
        fields = [SIDES[side] for side in sides]
        further = [table for side, table in problem.extra_nodes if side in sides]
        odd = {id for chunk in chunks for side in sides for id in chunk[side].odd}
        for table in further:
            odd = odd.union(*table.scan(lambda rows: odd_ids(rows["id"])))
        column = [problem.pairs.table.map(methodcaller("select", fields)), *further]
        name = quote(problem.pairs.names[fields[0]])
        place = "among the keys" if problem.options.keys else f"in column {name}"
        yield from about_twins(odd, column, place)


def _source_columns(problem: Problem, offered: Sequence[str]) -> str | None:
    """Suggest the flags for unused twin columns such as ``source_l`` and ``source_r``."""
    used = problem.pairs.names.values()
    unused = [
        name for name in offered if name not in used and re.search("source|dataset", plain(name))
    ]
    twins = next((pair for pair in combinations(unused, 2) if stem(*pair)), None)
    return twins and f"--left-source {twins[0]} --right-source {twins[1]}"


def _unused_sources(problem: Problem, offered: Sequence[str]) -> Iterator[str]:
    """Describe ids that several sources may share."""
    options = problem.options
    sources = _source_columns(problem, offered)
    if sources and options.one_table and not options.has_sources:
        yield f"equal ids of different sources would be one node; to keep them apart, say {sources}"


def _one_table(problem: Problem, offered: Sequence[str], samples: list[set[Any]]) -> Iterator[str]:
    """Describe two sides that share their ids."""
    sources = _source_columns(problem, offered)
    left, right = map(problem.pairs.names.get, SIDES)
    shared = sorted(map(ids.as_text, samples[0] & samples[1]))
    if len(shared) <= min(map(len, samples)) // 10:
        return
    are_twins = stem(str(left), str(right)) or {plain(str(left)), plain(str(right))} in _ENDS
    distinctive = [
        id for id in shared if not _SMALL_INTEGER.fullmatch(id) and id not in PLACEHOLDERS
    ]
    if are_twins or sources or len(distinctive) > max(1, len(shared) // 2):
        yield (
            f"ids such as {quote((distinctive or shared)[0])} occur in both {quote(left)} and "
            f"{quote(right)}. If both columns name the same records, say --one-table"
            f"{f', or for several sources {sources}' if sources else ''}; if they are two sides, "
            "say --no-one-table"
        )


def _scale(pairs: ValidRows, job: Job) -> Iterator[str]:
    """Describe scores that the threshold, or the score of unlisted pairs, does not suit."""
    options = job.options
    if options.score is None or options.repeats == "sum" or options.is_learned:
        return
    scores = f"scores run from {pairs.least_score:g} to {pairs.most_score:g}"
    if pairs.most_score > _MOST_SIMILARITY and "threshold" not in job.given:
        yield (
            f"{scores}, and the default threshold of 0.5 is for scores from 0 to 1. Give "
            "--threshold on their scale, such as 50 for per cent; or answers, with --learn"
        )
    if pairs.most_score <= 1 < options.threshold:
        yield f"{scores}, so none can pass {options.threshold:g}. Give --threshold on their scale"
    is_signed = pairs.least_score < 0 and options.threshold <= pairs.most_score / 100
    if (options.threshold == 0 or is_signed) and not ("missing" in job.given or options.keys):
        yield (
            f"an unlisted pair scores 0, so at threshold {options.threshold:g} it costs next to "
            "nothing, and one weak pair can fuse two clusters. Give it a lower score with "
            "--missing, as in --missing -1; or say --missing ignore if that is meant"
        )


def _score_column(pairs: ValidRows, offered: Sequence[str], job: Job) -> Iterator[str]:
    """Describe a column of distances that is taken for scores, or one of scores that is unused."""
    options = job.options
    if options.score and not options.score.isdigit() and re.search(_DISTANCE, plain(options.score)):
        yield (
            f"the name {quote(options.score)} says that these are distances, but as scores the "
            "farthest pairs join. If low means alike, say --distance in place of --score; if high "
            "does, give --score the column's position"
        )
    if options.score_column or options.keys or "score" in job.given:
        return
    for name in offered:
        if name not in pairs.names.values() and re.search(_SCORE, plain(name)):
            flag = "--distance" if re.search(_DISTANCE, plain(name)) else "--score"
            yield (
                f"column {quote(name)} is not used, so every listed pair would count as a match. "
                f"Say {flag} {printable(name)}; or --score none if that is meant"
            )


def _doubts(problem: Problem, raw: InputTable, job: Job) -> Iterator[str]:
    """Describe all that is in doubt about an input."""
    pairs, options = problem.pairs, job.options
    chunks = pairs.table.scan(partial(_look, pairs.count))
    if not (options.one_table or "one_table" in job.given):
        samples = [set[Any]().union(*(chunk[side].sample for chunk in chunks)) for side in (0, 1)]
        yield from _one_table(problem, raw.offered, samples)
    yield from _score_column(pairs, raw.offered, job)
    yield from _scale(pairs, job)
    if not options.exact_ids:
        for doubt in (*_unused_sources(problem, raw.offered), *_near_twins(problem, chunks)):
            yield f"{doubt}. {_AS_WRITTEN}"


def check_input(problem: Problem, raw: InputTable, job: Job) -> list[str]:
    """Refuse listed pairs or keys whose meaning is in doubt. Returns the warnings that remain."""
    if not problem.pairs.count:
        return ["the input has no pairs; check that it is the right one, and complete"]
    doubts = [*_doubts(problem, raw, job)]
    warnings = list[str]()
    if job.options.keys:
        sample = KeySample(raw, problem)
        warnings += sample.about_spellings()
        is_settled = problem.has_rules or job.options.max_degree or job.options.exact_ids
        if is_settled:
            warnings += sample.about_junk()
        else:
            doubts += sample.about_junk()
    if doubts and job.options.effort != "pivot":  # The pivot's rows may never change.
        raise InputError("\n".join(doubts))
    return [*doubts, *warnings]


def about_no_edges(problem: Problem) -> list[str]:
    """Explain why no pair of a run was an edge."""
    options, pairs = problem.options, problem.pairs
    if problem.learned and pairs.count:
        return ["the model takes no pair for a match; check the answers, or give more of them"]
    if (
        not pairs.count
        or (options.keys and pairs.most_score > options.threshold)
        or (options.repeats == "max" and pairs.most_score > options.threshold)
    ):
        return []
    equal = 0
    if options.score is not None and options.repeats == "max":
        equal = sum(
            pairs.table.scan(lambda rows: len(rows.filter(pc.field("score") == options.threshold)))
        )
    cause = "no pair scores above the threshold"
    if equal:
        verb = "pair equals" if equal == 1 else "pairs equal"
        cause = f"{equal:,} {verb} the threshold and none is above it"
    if options.distance:
        return [
            "no distance is below the threshold, so there are no edges. "
            f"Set --threshold above {options.threshold:g}"
        ]
    return [f"{cause}, so there are no edges. Set --threshold below {options.threshold:g}"]
