"""Where the tables of a ``Result`` are: in the run's work folder, or in a stored result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from bcc_spark import pipeline
from bcc_spark.engines.spark import graphframes
from bcc_spark.engines.spark.hadoop import locate
from bcc_spark.engines.spark.store import FolderStore, Store, is_connect, temporary_folder
from bcc_spark.engines.spark.tables import SparkTable, as_frame
from bcc_spark.engines.spark.workspace import Call, OnSpark
from bcc_spark.errors import InputError
from bcc_spark.options import Inputs, Options
from bcc_spark.problem import requests
from bcc_spark.problem.checks import Checker
from bcc_spark.problem.columns import node_tables
from bcc_spark.problem.fingerprint import digest
from bcc_spark.problem.problem import Problem, read_problem
from bcc_spark.problem.tables import Table
from bcc_spark.progress import Progress
from bcc_spark.report.page import check_replaceable, save_locally
from bcc_spark.report.with_pairs import KeptRun, ResultWithPairs
from bcc_spark.result import Result
from bcc_spark.results import write
from bcc_spark.results.stored import StoredResult
from bcc_spark.summary import Summary


def _save_page(spark: SparkSession, path: str, render: Callable[[], str]) -> str:
    if is_connect(spark):
        return save_locally(path, render)
    try:
        target = locate(spark, path)
        if target.exists():
            check_replaceable(target, target.read(1024))
        target.write(render().encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error}") from None
    return str(target)


def _graph(result: Result, call: Call, store: Store, problem: Callable[[], Problem]) -> Any:
    sides = [getattr(result, name) for name in node_tables(result.nodes is not None)]
    if call.is_graph:
        return graphframes.with_clusters(call.pairs, sides)
    given = problem()
    return graphframes.from_pairs(as_frame(store, given.pairs.table), sides, given.options)


def _with_plain_ids(store: Store, name: str, frame: DataFrame) -> Table:
    """With the id column of a side called ``id``, as it is inside the package."""
    is_side = name in node_tables(one_table=False)
    return SparkTable(store, frame.toDF("id", *frame.columns[1:]) if is_side else frame)


class InWorkFolder:
    """A ``ResultTables``."""

    def __init__(self, store: Store, call: Call) -> None:
        self._store, self._call = store, call
        self.facts: Mapping[str, Any] = {}

    def take(self, outcome: pipeline.Outcome) -> None:
        staged = write.stage_tables(self._store, outcome)
        self._frames = {name: each.frame for name, each in staged.items()}
        tables = {
            name: _with_plain_ids(self._store, name, frame) for name, frame in self._frames.items()
        }
        self._kept, self.facts = (
            KeptRun.of(outcome.raw, outcome.problem, tables),
            outcome.raw.facts,
        )

    def frame(self, name: str) -> DataFrame | None:
        return self._frames.get(name)

    def with_pairs(self, summary: Summary) -> ResultWithPairs:
        return self._kept(summary)

    def graph(self, result: Result) -> Any:
        return _graph(result, self._call, self._store, self._kept.reread)

    def save_page(self, path: str, render: Callable[[], str]) -> str:
        return _save_page(self._store.spark, path, render)

    def close(self) -> None:
        self._store.close()


class InStore:
    """A ``ResultTables``. It makes a work folder only if something must be read into one."""

    def __init__(
        self, spark: SparkSession, stored: StoredResult, call: Call, overrides: Any
    ) -> None:
        self._spark, self._stored, self._call, self._overrides = (
            spark,
            stored,
            call,
            overrides,
        )
        self._warnings: list[str] = []

    @cached_property
    def _store(self) -> FolderStore:
        return temporary_folder(self._spark, self._call.work_dir)

    def frame(self, name: str) -> DataFrame | None:
        return (
            self._stored.frame(name, lambda: self._store) if name in self._stored.columns else None
        )

    def _read_again(self, options: Options, overrides: Any) -> Problem:
        facts, given = self._stored.summary.input, self._call.pairs
        if given is None and facts["path"] is None:
            raise InputError(
                "the result was made from a DataFrame; give its pairs as input (--input)"
            )
        is_moved, given = given is not None, facts["path"] if given is None else given
        form, named = self._stored.how_to_read(options, is_moved)
        workspace = OnSpark(self._store, Call(given, form, None), Progress())
        try:
            raw = workspace.read(given, requests.pairs(named))
        except InputError as error:
            raise InputError(f"{error}; say where the result's pairs are with --input") from None
        checker = Checker("skip", options.batch_edges, fingerprinted=True)
        problem = read_problem(raw, Inputs(overrides=overrides), options, workspace, checker)
        is_alike = raw.facts.get("format") == facts["format"] and "decimal" not in str(
            raw.table.schema
        )
        has_checksum = digest(problem.pairs.fingerprint)[:16] == facts["checksum"]
        if problem.pairs.count != facts["rows"] or (is_alike and not has_checksum):
            self._warnings.append(
                f"{raw.facts.get('path', 'this')} is not the input that this result was made from"
            )
        return problem

    @cached_property
    def _problem(self) -> Problem:
        """The input and the rules, read as the run read them."""
        summary, options = self._stored.summary, self._stored.options
        overrides = summary.options.get("overrides") if self._overrides is None else self._overrides
        if isinstance(overrides, str) and not self._stored.can_find(overrides):
            overrides = None
        problem = self._read_again(options, overrides)
        if (problem.overrides and problem.overrides.checksum) != summary.input.get("overrides"):
            self._warnings.append(
                "the overrides of this result have changed or are gone, so they are left out here"
            )
            problem = replace(problem, overrides=None)
        pipeline.warn(self._warnings)
        return problem

    def with_pairs(self, summary: Summary) -> ResultWithPairs:
        problem, tables = self._problem, {}
        for name in self._stored.columns.keys() - {"bad_rows"}:
            table = _with_plain_ids(
                self._store, name, self._stored.frame(name, lambda: self._store)
            )
            tables[name] = table.nearby(problem.options.batch_edges)
        self._stored.check_counts(tables)
        return ResultWithPairs(summary, problem, tables, self._warnings)

    def graph(self, result: Result) -> Any:
        return _graph(result, self._call, self._store, lambda: self._problem)

    def save_page(self, path: str, render: Callable[[], str]) -> str:
        return _save_page(self._spark, path, render)

    def close(self) -> None:
        vars(self).pop("_problem", None)
        if store := vars(self).pop("_store", None):
            store.close()
