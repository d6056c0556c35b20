"""The calls on the local engine, whose results are pandas frames."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable, NamedTable, Table
from bcc_spark.core.errors import NeedsSpark
from bcc_spark.core.job import Job
from bcc_spark.engines import storing
from bcc_spark.engines.local.engine import Local
from bcc_spark.io.files.paths import Path
from bcc_spark.problem import frames
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import CANONICAL_ID, CURRENT_ID, NODE_TABLES, SIDES, Names
from bcc_spark.problem.ids import TEXT
from bcc_spark.problem.problem import Problem
from bcc_spark.result.contents import Contents, MakeFrame, Reread
from bcc_spark.result.result import LocalResult
from bcc_spark.result.stored import StoredResult
from bcc_spark.run.outcome import Outcome
from bcc_spark.run.reading import Reading

Columns = dict[str, "pd.Series[Any]"]

#: For each column of ids in a result, the field of the input whose type it takes.
_ORIGINS = {
    "source": "left_source",
    "representative": "left",
    "representative_source": "left_source",
}


def _input_columns(pairs: Any, reading: Reading) -> Columns:
    """Find, by field, the columns of a pandas input whose type the result's ids can take."""
    if not isinstance(pairs, pd.DataFrame):
        return {}
    given, checked = reading.raw.table.schema, reading.problem.pairs.table.schema
    return {
        origin: frames.column(pairs, name)
        for origin in (*SIDES, "left_source")
        if (name := reading.raw.names.get(origin)) is not None and name in map(str, pairs.columns)
        # In one table, the two ends may have had different types.
        if given.field(origin).type == checked.field(origin).type
    }


def _to_pandas(table: Table, names: Names, like: Columns) -> pd.DataFrame:
    """Convert a table of a result, with the types and labels that the input's columns had."""
    rows = table.load()
    columns = {}
    for name, values in zip(rows.column_names, rows.columns):
        original = like.get(name)
        label = (
            original.name
            if original is not None and name != names[name] == str(original.name)
            else names[name]
        )
        columns[label] = frames.restore(
            values, original, is_nullable=name in ("related_id", CURRENT_ID)
        )
        if name == "representative" and values.null_count and values.type in TEXT:
            columns[label] = frames.with_none(columns[label])
    return pd.DataFrame(columns, copy=True)


@dataclass(frozen=True)
class _Pandas:
    """The ``BackEnd`` of pandas. It holds no engine, so that a result can be pickled."""

    input_columns: Columns = field(default_factory=dict)

    def retain(self, name: str, named: NamedTable) -> tuple[MakeFrame, Table]:
        origins, known = _ORIGINS | {"id": name if name in SIDES else "left"}, self.input_columns
        origins |= {CANONICAL_ID: origins["id"]} if name in NODE_TABLES else {}
        like = {column: known[origin] for column, origin in origins.items() if origin in known}
        return partial(_to_pandas, named.table, named.names, like), named.table

    def frame_of(self, pieces: Iterable[pa.Table]) -> pd.DataFrame:
        rows = pa.concat_tables(pieces).sort_by("row")
        return _to_pandas(ArrowTable(rows), dict(zip(rows.column_names, rows.column_names)), {})

    def working(self) -> "nullcontext[Local]":
        return scratch(Job(None))

    def locate_page(self, text: str) -> Path:
        return Local(Job(None)).locate(text)

    def as_graph(self, sides: Sequence[Any], problem: Callable[[], Problem]) -> Any:
        raise NeedsSpark("a GraphFrame is Spark's")

    def close(self) -> None:
        pass


def engine_of(job: Job) -> Local:
    return Local(job)


def scratch(job: Job) -> "nullcontext[Local]":
    """Give an engine for a task that leaves no files behind."""
    return nullcontext(Local(job))


def cluster(job: Job, engine: Local | None = None) -> LocalResult:
    """Run a job, and commit its result if it has a destination."""
    engine = engine or Local(job)
    contents = []

    def keep(outcome: Outcome) -> None:
        contents.append(
            Contents.of_run(_Pandas(_input_columns(job.pairs, outcome.reading)), outcome)
        )

    if job.destination is None:
        summary = storing.run(engine, keep)
        return LocalResult(contents[0], summary)
    summary, path = storing.run_and_commit(engine, job.destination, keep)
    return LocalResult(contents[0], summary, path)


def _read_again(job: Job, stored: StoredResult) -> Reread:
    return storing.read_again(Local(job), stored)


def _read_kept(job: Job, stored: StoredResult, name: str) -> InputTable:
    return storing.read_kept(Local(job), stored, name)


def _is_in_place(job: Job, stored: StoredResult) -> bool:
    return storing.is_in_place(Local(job), stored)


def load(path: str, job: Job) -> LocalResult:
    """Open a stored result of up to one batch."""
    engine = Local(job)
    stored = engine.stored(path)
    job = storing.job_of(stored, job)
    batch = int(engine.batch_for(stored))
    job = replace(job, options=replace(job.options, batch_edges=batch))
    if (stored.summary.nodes or 0) > 2 * batch:
        raise NeedsSpark(f"{stored.place} outgrows one batch")
    if stored.summary.matching and engine.job.engine == "auto":
        storing.check_own_pairs(engine, stored)
    tables = {name: stored.table(name, Local(job)) for name in stored.columns}
    made = {
        name: partial(_to_pandas, tables[name], column, {})
        for name, column in stored.columns.items()
    }
    memory = replace(stored.memory(engine), read_records=tables.__getitem__).loaded()
    reread = partial(_read_again, job, stored)
    contents = Contents(
        _Pandas(),
        made,
        tables.__getitem__,
        reread,
        stored_memory=memory,
        read_stored=partial(_read_kept, job, stored),
        is_in_place=partial(_is_in_place, job, stored),
    )
    return LocalResult(contents, stored.summary, stored.place)
