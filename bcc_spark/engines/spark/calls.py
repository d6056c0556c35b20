"""``cluster`` and ``load``: the session, the work folder and the commit around the pipeline."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import pandas as pd
from pyspark.sql import SparkSession

from bcc_spark import pipeline
from bcc_spark.engines.local import calls as in_process
from bcc_spark.engines.spark.hadoop import locate
from bcc_spark.engines.spark.launch import session
from bcc_spark.engines.spark.reading.source import Source, input_paths
from bcc_spark.engines.spark.results import InStore, InWorkFolder
from bcc_spark.engines.spark.runner import read_through
from bcc_spark.engines.spark.session import borrowed
from bcc_spark.engines.spark.store import FolderStore, temporary_store
from bcc_spark.engines.spark.tables import names_of
from bcc_spark.engines.spark.workspace import Call, OnSpark, need_files
from bcc_spark.errors import InputError
from bcc_spark.files.checkpoint import Checkpoint
from bcc_spark.files.commit import Destination
from bcc_spark.files.paths import Path
from bcc_spark.options import FormatOptions, Inputs, Options, Output
from bcc_spark.problem.columns import SIDES
from bcc_spark.problem.fingerprint import digest
from bcc_spark.result import Result
from bcc_spark.results import write
from bcc_spark.results.stored import StoredResult

__all__ = ["Call", "cluster", "cluster_into", "load", "scratch"]


def _warm_up() -> None:
    """Numba takes seconds to load its kernels, and so does the JVM to start."""
    pairs = pd.DataFrame([(left, (left + step) % 9) for left in range(9) for step in range(3)])
    in_process.cluster(pairs, Inputs(), Options())


def _session(call: Call) -> SparkSession:
    frame = call.pairs.edges if call.is_graph else call.pairs
    if isinstance(frame, (str, pd.DataFrame)):
        return session(meanwhile=_warm_up)
    names_of(frame)
    spark: SparkSession = frame.sparkSession
    return spark


def _refuse_pandas(call: Call) -> None:
    if isinstance(call.pairs, pd.DataFrame):
        raise InputError("expected a Spark DataFrame or a path; cluster_local takes a pandas frame")


@contextmanager
def scratch(call: Call) -> Iterator[OnSpark]:
    store = temporary_store(_session(call), call.work_dir)
    with closing(store), borrowed(store) as progress:
        yield OnSpark(store, call, progress)


def cluster(call: Call, inputs: Inputs, options: Options) -> Result:
    """The result stays in a work folder until it is closed."""
    _refuse_pandas(call)
    with ExitStack() as on_failure:
        store = on_failure.enter_context(closing(temporary_store(_session(call), call.work_dir)))
        tables = InWorkFolder(store, call)
        with borrowed(store) as progress:
            workspace = OnSpark(store, call, progress)
            summary = pipeline.run(workspace, call.pairs, inputs, call.adapt(options), tables.take)
        on_failure.pop_all()
    return Result(replace(summary, input=dict(tables.facts)), tables)


def _files_read(given: Any, sources: dict[str, Source]) -> list[Path]:
    if isinstance(given, str):
        return sources[given].paths()
    with suppress(AttributeError):
        return input_paths(getattr(given, "edges", given))
    return []


def _describe_input(
    outcome: pipeline.Outcome, form: FormatOptions, options: Options
) -> dict[str, Any]:
    """For the summary: what was detected, and all that is needed to read the input again."""
    pairs = outcome.problem.pairs
    return {"path": None, "format": None, **outcome.raw.facts} | {
        "rows": pairs.count,
        "checksum": digest(pairs.fingerprint)[:16],
        "given": {name: value for name, value in asdict(form).items() if value is not None},
        "columns": {
            name: getattr(options, name)
            for name in (*SIDES, "score", "left_source", "right_source")
        },
        "overrides": outcome.problem.overrides and outcome.problem.overrides.checksum,
    }


def cluster_into(call: Call, inputs: Inputs, options: Options, path: str, output: Output) -> Result:
    """The result is committed to ``path``, and a run that was killed resumes."""
    _refuse_pandas(call)
    spark, options = _session(call), call.adapt(options)
    need_files(spark, "output")
    read = [call.pairs, inputs.left_nodes, inputs.right_nodes, inputs.nodes, inputs.overrides]
    sources = {
        given: Source(spark, given, call.form.format if given is call.pairs else None)
        for given in read
        if isinstance(given, str)
    }
    try:
        work_dir = locate(spark, call.work_dir) if call.work_dir else None
        destination = Destination(locate(spark, path), work_dir, output.overwrite)
    except OSError as error:
        raise InputError(f"cannot use the output or work folder: {error}") from None
    destination.check_apart_from(each for given in read for each in _files_read(given, sources))
    facts: dict[str, Any] = {}
    with destination.claimed(), ExitStack() as stack:
        store = FolderStore(spark, destination.work)
        destination.draft.make_folder()
        progress = stack.enter_context(borrowed(store, destination.draft))
        checkpoint = Checkpoint(store.root, partial(read_through, store))
        workspace = OnSpark(store, call, progress, checkpoint)
        workspace.sources, workspace.output = sources, output

        def write_draft(outcome: pipeline.Outcome) -> None:
            write.write_tables(store, outcome, destination.draft, output)
            facts.update(_describe_input(outcome, call.form, options))

        summary = pipeline.run(workspace, call.pairs, inputs, options, write_draft)
        more = {
            "output_format": output.output_format,
            "previous": str(locate(spark, inputs.previous))
            if isinstance(inputs.previous, str)
            else None,
            "overrides": sources[inputs.overrides].path
            if isinstance(inputs.overrides, str)
            else None,
        }
        write.write_summary(
            destination.draft, replace(summary, options=summary.options | more, input=facts)
        )
        destination.commit()
    pairs = None if isinstance(call.pairs, str) else call.pairs
    return _opened(spark, destination.output.uri, inputs, replace(call, pairs=pairs))


def _opened(spark: SparkSession, path: str, inputs: Inputs, call: Call) -> Result:
    stored = StoredResult(spark, path)
    return Result(
        stored.summary, InStore(spark, stored, call, inputs.overrides), str(stored.folder)
    )


def load(path: str, pairs: Any, work_dir: str | None) -> Result:
    need_files(spark := session(), "load")
    return _opened(spark, path, Inputs(), Call(pairs, FormatOptions(), work_dir))
