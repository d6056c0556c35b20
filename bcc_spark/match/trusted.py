"""The listed pairs that the column of ``--trust`` answers, since both their records have it."""

from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.joins import column
from bcc_spark.core.dataflow.tables import Table, top, with_columns
from bcc_spark.core.jit import NONE
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.pairs import COPY
from bcc_spark.match.rules.obeying import marks_of_ends, with_ruled_ends
from bcc_spark.problem import ids
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import pair_hashes

_MOST_PAIRS = 10_000


def _without_later_copies(rows: pa.Table) -> pa.Table:
    return ids.with_only_ends(rows).filter(column(rows, COPY) < 2)


def _answered(one_table: bool, rows: pa.Table) -> pa.Table:
    ours, theirs = (marks[:, 0] for marks in marks_of_ends(rows))
    answers = with_columns(ids.with_only_ends(rows), {"match": ours == theirs})
    answers = answers.filter(np.maximum(ours, theirs) != NONE)
    return with_columns(answers, {"order": pair_hashes(answers, one_table)})


def trusted_answers(engine: Engine, problem: Problem, described: Table) -> pa.Table:
    """Draw some of those pairs at random, each with its ``match``."""
    pairs = with_ruled_ends(engine, problem, described.map(_without_later_copies))
    answers = pairs.map(partial(_answered, problem.options.one_table))
    return top(answers, lambda rows: rows.sort_by("order"), _MOST_PAIRS).drop_columns("order")
