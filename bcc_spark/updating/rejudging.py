"""An update with a model. A probability depends only on the lists at its pair's two ends."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bcc_spark.core.dataflow.fetching import fetch
from bcc_spark.core.dataflow.plans import MemoryRunner
from bcc_spark.core.dataflow.tables import ArrowTable, Table
from bcc_spark.learn.model import Model
from bcc_spark.learn.scored_pairs import ScoredPairs
from bcc_spark.learn.source import with_judged_pairs
from bcc_spark.problem.problem import Learned, Problem
from bcc_spark.run.learning import check_drift
from bcc_spark.updating.changes import PairChange

#: Fewer new scores say little about their matcher.
_TELLING_SCORES = 1000


def rejudged(
    problem: Problem,
    learned: dict[str, Any],
    judged: Table,
    count: int,
    change: PairChange,
) -> tuple[Problem, PairChange]:
    """Turn a change of scores into one of probabilities. ``judged`` has ``count`` earlier ones."""
    keys = problem.new_keys()
    pairs = problem.pairs
    most = problem.options.batch_edges
    ends = np.append(keys.all_in(0, change.added), keys.all_in(0, change.gone))
    is_affected = partial(keys.touching, ends, 0)
    model = Model.from_numbers(learned["model"])
    farther = keys.all_in(0, fetch(pairs.table, is_affected, pairs.count, most))
    lists = fetch(pairs.table, partial(keys.touching, farther, 0), pairs.count, most)
    part = replace(problem, pairs=replace(pairs, table=ArrowTable(lists), count=len(lists)))
    new = is_affected(
        ScoredPairs(MemoryRunner(1), part, model.scale).judged(model).pairs.table.load()
    )
    if model.scale and len(change.added) >= _TELLING_SCORES and problem.options.repeats != "sum":
        check_drift(problem, model.scale, change.added["score"].to_numpy())
    change = PairChange.between(fetch(judged, is_affected, count, most), new, keys, change.nodes)
    problem = with_judged_pairs(problem, change.applied_to(judged, keys), count + change.growth)
    return replace(problem, learned=Learned.again(learned)), change
