"""What the model has learned of each field, measured on a sample of the likeliest pairs."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import top, with_columns
from bcc_spark.match.reasons import FieldEffects
from bcc_spark.problem.verdicts import pair_hashes
from bcc_spark.report.with_pairs import ResultWithPairs

_SAMPLED_PAIRS = 200
#: From these log-odds on, in either direction.
_STRENGTHS = {4: "strongly", 1.5: "clearly", 0.4: "a little"}


class Lesson(NamedTuple):
    """What a field adds to the log-odds of a typical match."""

    field: str
    if_equal: float
    if_different: float | None  #: None if the sample has only one value.

    @property
    def in_words(self) -> str:
        text = f"An equal value {_effect(self.if_equal)}"
        if self.if_different is None:
            return f"{text}."
        return f"{text}; another value {_effect(self.if_different)}."


def _effect(log_odds: float) -> str:
    strength = next((word for least, word in _STRENGTHS.items() if abs(log_odds) >= least), None)
    if strength is None:
        return "hardly counts"
    return f"speaks {strength} {'for' if log_odds > 0 else 'against'} a match"


def _lesson(effects: FieldEffects, field: str, first: pa.Table, second: pa.Table) -> Lesson | None:
    """Give the second record of each pair the first's value, and then that of another pair."""
    column = effects.columns[field]
    has_value = pc.greater(pc.binary_length(first[column]), 0).fill_null(False)
    first, second = first.filter(has_value), second.filter(has_value)
    if not len(first):
        return None
    values = first[column]
    others = values.take(np.roll(np.arange(len(values)), 1))
    if_equal = effects.added_by(field, first, with_columns(second, {column: values}))
    if_other = effects.added_by(field, first, with_columns(second, {column: others}))
    if_other = if_other[np.asarray(pc.not_equal(values, others))]
    return Lesson(
        field, float(np.median(if_equal)), float(np.median(if_other)) if len(if_other) else None
    )


def lessons_of(result: ResultWithPairs) -> list[Lesson]:
    """List a lesson for each field of a matched result, the weightiest first."""
    if not result.summary.matching:
        return []
    one_table = result.problem.options.one_table

    def likely_at_random(rows: pa.Table) -> pa.Table:
        likelihood = rows["score"].to_numpy().clip(max=0.5)
        return rows.take(np.lexsort([pair_hashes(rows, one_table), -likelihood])[:_SAMPLED_PAIRS])

    pairs = top(result.problem.pairs.table, likely_at_random, _SAMPLED_PAIRS)
    if not len(pairs):
        return []
    is_likely = pairs["score"].to_numpy() > 0.5
    pairs = pairs.filter(is_likely) if is_likely.sum() > 1 else pairs
    records = result.by_fields.records(result.problem.new_keys().all_in(0, pairs))
    first, second = records[: len(pairs)], records[len(pairs) :]
    effects = result.by_fields.effects
    lessons = filter(None, (_lesson(effects, field, first, second) for field in effects.columns))
    return sorted(lessons, key=lambda lesson: (lesson.if_different or 0) - lesson.if_equal)
