"""What a summary says of a model and its answers."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.problem.checks import ValidRows
from bcc_spark.problem.clusterings import clusters_of
from bcc_spark.problem.columns import GIVEN_SCORE
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import pair_keys

#: From this share of the labels on, having taught the model spoils their figures.
_BIASING_SHARE = 0.1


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


def _score_ranges(threshold: float, rows: pa.Table) -> list[list[float]]:
    """Return the least and the greatest given score of the edges, and of the other pairs."""
    score, is_edge = rows[GIVEN_SCORE].to_numpy(), rows["score"].to_numpy() > threshold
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
        for chunks in zip(
            *problem.pairs.table.scan(partial(_score_ranges, problem.options.threshold))
        )
    ]
    edges, others = ([float(min(ends)), float(max(ends))] if ends else None for ends in ranges)
    return {
        "model": learned.model,
        "answers": learned.counts,
        "answer_keys": learned.answer_keys,
        "answered_by": [*learned.answered_by],
        "contradicted": None
        if learned.answers is None
        else _contradicted(problem, learned.answers, sides),
        "scores_of_edges": edges,
        "scores_of_others": others,
    }
