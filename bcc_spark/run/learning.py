"""``--learn``: a problem's scores become probabilities, by answers or by an earlier model."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.core.options import Options
from bcc_spark.engine_protocol import Engine
from bcc_spark.learn.model import Model
from bcc_spark.learn.scale import Scale
from bcc_spark.learn.scored_pairs import ScoredPairs
from bcc_spark.learn.source import Examples, FeatureSource
from bcc_spark.match.learning import MatchedRecords
from bcc_spark.match.rules.obeying import obeying_rules
from bcc_spark.problem import ids
from bcc_spark.problem.checks import Checker
from bcc_spark.problem.fingerprint import digest
from bcc_spark.problem.mangled import example_of_mangling
from bcc_spark.problem.problem import Learned, Problem
from bcc_spark.problem.verdicts import pair_keys
from bcc_spark.run.answers import read_answers

#: With fewer answers than the first, only what is sure is merged.
_LEAST_ANSWERS, _ENOUGH_ANSWERS = 20, 40
_STORED_KEYS = 32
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


def _with_caution(source: MatchedRecords, model: Model, options: Options) -> Model:
    """Make a guess merge only what is sure, unless the threshold asks for the guess itself."""
    if options.is_threshold_open or options.threshold > 0.5:
        return source.cautious(model)
    return replace(model, caution=None)


def _carried_over(
    engine: Engine, problem: Problem, earlier: Mapping[str, Any], is_new_input: bool
) -> Problem:
    """Judge the pairs by the model of an earlier result."""
    model = Model.from_numbers(earlier["model"])
    _check_kind(model, problem)
    source = feature_source(engine, problem, model.scale)
    if is_new_input and isinstance(source, ScoredPairs) and model.scale:
        check_drift(problem, model.scale, source.sampled_scores)
    if is_new_input and isinstance(source, MatchedRecords) and model.caution:
        model = _with_caution(source, model, problem.options)
    learned = Learned.again(earlier)._replace(model=model.as_numbers())
    return replace(source.judged(model), learned=learned)


def _taught(engine: Engine, problem: Problem, given: Any, checker: Checker) -> Problem:
    """Judge the pairs by a model that learns from these answers. ``given`` may be None."""
    answers = read_answers(engine, problem, given, checker)
    source = feature_source(engine, problem)
    examples = source.examples(answers.decided)
    answers.by_models.check(source.expected_answers(examples))
    checker.warnings += about_unknown(problem, examples.unknown)
    model = source.fit_to_any_labels(examples)
    yes = int(examples.match.sum())
    no = len(examples.match) - yes
    counts = {
        "yes": yes,
        "no": no,
        "unanswered": len(answers.open),
        "unknown": len(examples.unknown),
    }
    if isinstance(source, MatchedRecords) and source.trusted:
        counts["trusted"] = len(source.trusted.match)
    else:
        if given is not None:
            checker.warnings += _about_answers(examples, source.pair_count)
        is_a_guess = not yes or yes + no < min(_LEAST_ANSWERS, source.pair_count)
        if is_a_guess and isinstance(source, MatchedRecords):
            model = _with_caution(source, model, problem.options)
    answered = examples.rows.append_column("match", [examples.match])
    keys = sorted({*pair_keys(answered, problem.options.one_table).to_pylist()})[:_STORED_KEYS]
    learned = Learned(model.as_numbers(), counts, answered, keys, answers.by_models.models)
    return replace(source.judged(model), learned=learned)


def with_probabilities(
    engine: Engine, problem: Problem, given: Any, checker: Checker, is_new_input: bool = False
) -> Problem:
    """Replace the problem's scores by probabilities, if there is a model.

    ``given`` is answers, an earlier result's path, or what its summary has as ``learned``. Only a
    new input is held against an earlier model, and not the pairs that a result has kept.
    """
    if given is None and not problem.matcher:
        return problem
    if earlier := given if isinstance(given, Mapping) else engine.learned_by(given):
        checker.answer_files = earlier.get("answer_files", {}) | checker.answer_files
        problem = _carried_over(engine, problem, earlier, is_new_input)
    else:
        problem = _taught(engine, problem, given, checker)
    assert problem.learned
    checker.fingerprints.append(digest(problem.learned.model))
    return obeying_rules(engine, problem)
