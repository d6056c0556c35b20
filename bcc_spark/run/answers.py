"""Answers, in the form of labels. A pair may also be unanswered, or its answer ``unsure``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import ArrowTable, with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem.checks import Checker, InputTable, is_unsure
from bcc_spark.problem.model_labels import ModelLabels
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import bare
from bcc_spark.run.memory.verdicts import read_sheet

_MOST_ANSWERS = 100_000


class Answers(NamedTuple):
    """The rows of a file of answers, by whether they have one."""

    decided: pa.Table  #: Pairs with a column ``match``.
    open: pa.Table  #: Pairs that were asked, and have no answer.
    by_models: ModelLabels = ModelLabels()


def loaded(raw: InputTable) -> pa.Table:
    """Bring answers to this process, unless they are too many."""
    count = raw.table.count()
    if count > _MOST_ANSWERS:
        raise InputError(f"there are {count:,} answers; the limit is {_MOST_ANSWERS:,}")
    return raw.table.load()


def read_answers(engine: Engine, problem: Problem, given: Any, checker: Checker) -> Answers:
    """Read and check answers. ``given`` may be None."""
    if given is None:
        ends = problem.pairs.table.schema.empty_table()
        ends = ends.select([name for name in ends.column_names if name != "score"])
        return Answers(with_columns(ends, {"match": np.empty(0, bool)}), ends)
    sheet = read_sheet(problem, given, engine, are_answers=True)
    raw = bare(sheet)
    rows = loaded(raw)
    lacks_answer = is_unsure(rows["match"])
    decided = checker.check(
        replace(raw, table=ArrowTable(rows.filter(pc.invert(lacks_answer)))), "the answers"
    )
    ends = {field: name for field, name in raw.names.items() if field != "match"}
    asked = replace(raw, table=ArrowTable(rows.filter(lacks_answer)), names=ends)
    undecided = Checker("skip", len(rows)).check(asked)
    return Answers(decided.table.load(), undecided.table.load(), ModelLabels.of(sheet))
