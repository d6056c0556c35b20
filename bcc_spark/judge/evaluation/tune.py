"""A grid of thresholds and scores for unlisted pairs, tried on one reading of the input."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import ArrowTable, with_columns
from bcc_spark.core.jit import Array
from bcc_spark.core.job import Job
from bcc_spark.core.machine import Cores
from bcc_spark.engine_protocol import Engine
from bcc_spark.judge.evaluation.evaluate import Truth, accuracy, read_truth
from bcc_spark.judge.evaluation.sampling import in_memory
from bcc_spark.problem.checks import Checker
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.problem import Problem, fit_weights
from bcc_spark.run.assembly import check_solvable
from bcc_spark.run.pipeline import warn
from bcc_spark.run.reading import read_problem
from bcc_spark.solve.batch.graph import build
from bcc_spark.solve.batch.solver import OneBatch
from bcc_spark.solve.nodes import refuse_tied

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
#: Shares of the way from the least score to the greatest. Probabilities crowd at both ends, where
#: quantiles alone would miss the middle.
_STEPS = (0.1, 0.3, 0.5, 0.7, 0.9)
#: Shares of the way from the floor of the scores up to the threshold.
_MISSING = (0, 0.5, 0.8, 0.96, 1)
_SHARES = ("precision", "recall", "f1")


def _with_cost(problem: Problem, threshold: float, missing: float) -> Problem:
    options = replace(problem.options, threshold=threshold, missing=missing)
    return replace(problem, options=options, weights=fit_weights(options, problem.pairs))


def _scores(problem: Problem) -> Array:
    """List the scores of the distinct pairs, with repeats combined."""
    plain = _with_cost(replace(problem, overrides=None), 0, 0)
    return plain.weights.costs(build(plain, Cores()).graph.weights()) / 2


def _grid(scores: Array) -> Iterator[tuple[float, list[float]]]:
    """Yield each threshold, and the values of ``missing`` to try with it."""
    low, high = (float(scores.min()), float(scores.max())) if len(scores) else (0.0, 1.0)
    floor = min(0.0, low)
    start = floor if high <= 1 or low == high else low
    wanted = [start + step * (high - start) for step in _STEPS]
    wanted += np.quantile(scores, _QUANTILES).tolist() if len(scores) else []
    digits = 3 - int(np.floor(np.log10(max(high - floor, 1e-6))))
    thresholds = {round(value, digits - 1) for value in wanted[: len(_STEPS)]}
    thresholds |= {round(value, digits) for value in wanted[len(_STEPS) :]}
    inside = sorted(threshold for threshold in thresholds if floor < threshold < high)
    for threshold in inside or [high - 0.5]:
        floor = min(floor, threshold)
        # With one score, only its ratio to ``missing`` counts, and the threshold varies that.
        shares = _MISSING if low < high else (0, 1)
        yield (
            threshold,
            sorted({round(floor + share * (threshold - floor), digits + 1) for share in shares}),
        )


def _judge(
    engine: Engine, solver: OneBatch, problem: Problem, label: Array, truth: Truth, checker: Checker
) -> dict[str, Any]:
    """Compute the figures of one labelling."""
    sides, start = [], 0
    for nodes in solver.batch.ids:
        clusters = pa.array(label[start : start + len(nodes)], pa.int64())
        sides.append(ArrowTable(nodes.append_column(CLUSTER_ID, clusters)))
        start += len(nodes)
    shares = accuracy(engine, replace(problem, earlier=sides), truth, checker)
    sizes = np.bincount(label)
    figures = {"clusters": np.count_nonzero(sizes), "largest": sizes.max(initial=0)}
    return figures | {name: shares.get(name, np.nan) for name in _SHARES}


def _rows(problem: Problem, truth: Truth, engine: Engine) -> Iterator[dict[str, Any]]:
    """Cluster at each point of the grid, and yield its row of the table."""
    grid = list(_grid(_scores(problem)))
    checker = engine.checker(problem.options)
    for number, (threshold, missings) in enumerate(grid, start=1):
        baseline: dict[str, Any] = {}
        for missing in missings:
            variant = _with_cost(problem, threshold, missing)
            solver = OneBatch(variant)
            refuse_tied(solver.key().capped)
            if not baseline:
                of_components = _judge(
                    engine, solver, variant, solver.batch.graph.components(), truth, checker
                )
                baseline = {f"components_{name}": value for name, value in of_components.items()}
            solver.pivot()
            if problem.options.effort != "pivot":
                solver.refine()
            figures = _judge(engine, solver, variant, solver.label, truth, checker)
            yield {"threshold": threshold, "missing": missing, **figures, **baseline}
        engine.progress.report(f"threshold {number} of {len(grid)}", number / len(grid))
    warn(dict.fromkeys(checker.warnings))  # What the truth cannot measure is the same each time.


def _with_distances(problem: Problem, truth: Truth, engine: Engine) -> pd.DataFrame:
    """Tune on distances.

    The grid is that of the scores ``farthest - distance``, which do not hang on a threshold.
    """
    options, pairs = problem.options, problem.pairs
    farthest = options.as_given(pairs.least_score)
    lowest = pairs.least_score
    shifted = pairs.table.map(
        lambda rows: with_columns(rows, {"score": pc.subtract(rows["score"], lowest)})
    )
    pairs = replace(pairs, table=shifted, least_score=0, most_score=pairs.most_score - lowest)
    scored = replace(
        problem, pairs=pairs, options=replace(options, score=options.distance, distance=None)
    )
    table = pd.DataFrame(_rows(scored, truth, engine))
    table[["threshold", "missing"]] = (farthest - table[["threshold", "missing"]]).round(9)
    return table


def tune(engine: Engine, job: Job) -> pd.DataFrame:
    """Try the grid on a job's input, and return the settings by F1, the best first."""
    inputs, options = job.inputs, job.options
    with engine.progress.phase("read"):
        _, whole, checker = read_problem(engine, job)
        check_solvable(whole)
        problem, truth = in_memory(whole, read_truth(engine, whole, inputs, checker))
    if problem.pairs.count < whole.pairs.count:
        checker.warnings.append(
            f"the input is above one batch, so these figures are for a sample of neighbourhoods "
            f"with {problem.pairs.count:,} of its {whole.pairs.count:,} rows"
        )
    warn(checker.warnings)
    with engine.progress.phase("tune"):
        if options.distance is None:
            table = pd.DataFrame(_rows(problem, truth, engine))
        else:
            table = _with_distances(problem, truth, engine)
    table = table.sort_values("f1", ascending=False, kind="stable", ignore_index=True)
    table.attrs["rows"] = problem.pairs.count
    return table
