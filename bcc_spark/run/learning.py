"""``--learn``: a problem's scores become probabilities, by answers or by an earlier model."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import ArrowTable, Table
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.learn.model import Model
from bcc_spark.learn.scale import Scale
from bcc_spark.learn.scored_pairs import ScoredPairs
from bcc_spark.learn.source import Examples, FeatureSource
from bcc_spark.match.learning import MatchedRecords
from bcc_spark.problem import ids
from bcc_spark.problem.checks import Checker, ValidRows
from bcc_spark.problem.clusterings import clusters_of
from bcc_spark.problem.columns import GIVEN_SCORE
from bcc_spark.problem.fingerprint import digest
from bcc_spark.problem.mangled import example_of_mangling
from bcc_spark.problem.problem import Learned, Problem
from bcc_spark.problem.verdicts import pair_keys
from bcc_spark.run.answers import read_answers

_ENOUGH_ANSWERS = 40
_STORED_KEYS = 32
#: From this share of the labels on, having taught the model spoils their figures.
_BIASING_SHARE = 0.1
#: Scores look unlike those learned from if this share of them would have to move to fit.
_MOST_SHIFT, _TELLING_SCORES = 0.25, 50
_ASK_MORE = "Answer more with bcc-spark review or bcc-spark questions"


def about_unknown(problem: Problem, unknown: pa.Table) -> list[str]:
    """Warn of answers about pairs that the input lacks, or refuse them if ids were mangled."""
    if not len(unknown):
        return []
    ends = (
        end.slice(0, 3).to_pylist()
        for end in ids.ends(unknown.sort_by([("left", "ascending"), ("right", "ascending")]))
    )
    named = "; ".join(
        f"{ids.name_of(left)} with {ids.name_of(right)}" for left, right in zip(*ends)
    )
    mangled = example_of_mangling(ArrowTable(unknown), [problem.pairs.table])
    lacking = f"{len(unknown):,} answers are about pairs that the input lacks"
    if mangled and not problem.options.exact_ids:
        raise InputError(
            f"{lacking}, and {mangled}. A spreadsheet changes such ids, so import them as text; "
            "or, if they are other ids, say --exact-ids"
        )
    return [f"{lacking}, and were left out: {named}"]


def _about_answers(examples: Examples, pairs: int) -> Iterator[str]:
    """Warn of answers that are too few, or all alike."""
    count = len(examples.match)
    yes = int(examples.match.sum())
    if count < min(_ENOUGH_ANSWERS, pairs):
        yield f"{count:,} answers are too few to learn from; about 100 are enough. {_ASK_MORE}"
    elif count and yes in (0, count):
        said = "yes" if yes else "no"
        yield f"all answers are {said}, so the model cannot tell where matches end. {_ASK_MORE}"


def check_drift(problem: Problem, scale: Scale, scores: Array) -> None:
    """Refuse scores that an earlier model cannot judge. A few say little about their matcher."""
    has_shifted = len(scores) >= _TELLING_SCORES and scale.shift(scores) > _MOST_SHIFT
    if has_shifted or scale.sign != (-1 if problem.options.distance else 1):
        raise InputError(
            "the scores look unlike those that the model learned from: their median is "
            f"{np.median(scores):g}, and was {np.median(scale.quantiles):g}. If the matcher or "
            "its column has changed, answer new questions and learn from those"
        )


def feature_source(engine: Engine, problem: Problem, scale: Scale | None = None) -> FeatureSource:
    """Choose where the problem's pairs get their features. ``scale`` is an earlier model's."""
    if problem.matcher:
        return MatchedRecords(engine, problem, problem.matcher)
    with closing(engine.runner([problem.pairs.table])) as runner:
        return ScoredPairs(runner, problem, scale)


def _check_kind(model: Model, problem: Problem) -> None:
    if (model.scale is None) != (problem.matcher is not None):
        theirs = "scored pairs" if model.scale else "fields or links"
        raise InputError(f"that result learned from {theirs}, and this run has none; give answers")


def with_probabilities(
    engine: Engine, problem: Problem, given: Any, checker: Checker, is_new_input: bool = False
) -> Problem:
    """Replace the problem's scores by probabilities, if there is a model.

    ``given`` is answers, an earlier result's path, or what its summary has as ``learned``. Only a
    new input is held against an earlier model, and not the pairs that a result has kept.
    """
    if given is None and not problem.matcher:
        return problem
    earlier = given if isinstance(given, Mapping) else engine.learned_by(given)
    answers = None if earlier else read_answers(engine, problem, given, checker)
    if model := earlier and Model.from_numbers(earlier["model"]):
        _check_kind(model, problem)
    source = feature_source(engine, problem, model.scale if model else None)
    if model and earlier:
        counts = earlier["answers"]
        answered = None
        keys = earlier.get("answer_keys")
        checker.answer_files = earlier.get("answer_files", {}) | checker.answer_files
        if model.scale and is_new_input and isinstance(source, ScoredPairs):
            check_drift(problem, model.scale, source.sampled_scores)
    else:
        assert answers
        examples = source.examples(answers.decided)
        model = source.fit(examples)
        yes = int(examples.match.sum())
        answered = examples.rows.append_column("match", [examples.match])
        keys = sorted({*pair_keys(answered, problem.options.one_table).to_pylist()})[:_STORED_KEYS]
        counts = {
            "yes": yes,
            "no": len(answered) - yes,
            "unanswered": len(answers.open),
            "unknown": len(examples.unknown),
        }
        checker.warnings += about_unknown(problem, examples.unknown)
        if given is not None:
            checker.warnings += _about_answers(examples, source.pair_count)
    numbers = model.as_numbers()
    checker.fingerprints.append(digest(numbers))
    return replace(source.judged(model), learned=Learned(numbers, counts, answered, keys))


def have_taught(
    labels: ValidRows, counts: Mapping[str, int], keys: Sequence[str] | None, one_table: bool
) -> bool:
    """Tell whether many of the labels are among the answers with these counts and
    ``answer_keys``.
    """
    if keys is None:  # Release 0.3 kept only the counts.
        yes = sum(labels.table.scan(lambda rows: pc.sum(rows["match"]).as_py() or 0))
        return (yes, labels.count - yes) == (counts["yes"], counts["no"])
    wanted = pa.array(keys, pa.string())
    by_chunk = labels.table.scan(
        lambda rows: pc.is_in(pair_keys(rows, one_table), wanted).true_count
    )
    shared = sum(by_chunk) / max(1, len(keys)) * (counts["yes"] + counts["no"])
    return shared > _BIASING_SHARE * labels.count


def _score_ranges(rows: pa.Table) -> list[list[float]]:
    """Return the least and the greatest given score of the edges, and of the other pairs."""
    score, is_edge = rows[GIVEN_SCORE].to_numpy(), rows["score"].to_numpy() > 0.5
    groups = score[is_edge], score[~is_edge]
    return [[scores.min(), scores.max()] if len(scores) else [] for scores in groups]


def _contradicted(problem: Problem, answers: pa.Table, sides: Sequence[Table]) -> int:
    """Count the answers that the clustering goes against."""
    keys = problem.new_keys()
    left, right = np.split(clusters_of(sides, keys, keys.all_in(0, answers))[0], 2)
    return int(((left == right) != answers["match"].to_numpy()).sum())


def describe(problem: Problem, sides: Sequence[Table]) -> dict[str, Any] | None:
    """Describe the model and its answers, for the summary.

    ``sides`` are the result's tables of nodes.
    """
    if not (learned := problem.learned):
        return None
    ranges = [
        [s for chunk in chunks for s in chunk]
        for chunks in zip(*problem.pairs.table.scan(_score_ranges))
    ]
    edges, others = ([float(min(ends)), float(max(ends))] if ends else None for ends in ranges)
    return {
        "model": learned.model,
        "answers": learned.counts,
        "answer_keys": learned.answer_keys,
        "contradicted": None
        if learned.answers is None
        else _contradicted(problem, learned.answers, sides),
        "scores_of_edges": edges,
        "scores_of_others": others,
    }
