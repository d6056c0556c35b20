"""From a public function's arguments to a ``Job``. Each finds its group by its name."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bcc_spark.core.arguments import NO_SCORE
from bcc_spark.core.flags import pick
from bcc_spark.core.job import AskOptions, FormatOptions, Inputs, Job, Output
from bcc_spark.core.options import Options
from bcc_spark.core.summary import learned_of
from bcc_spark.io.reading.streams import as_table, is_reader
from bcc_spark.problem.clusterings import NodeFrames
from bcc_spark.result.result import LocalResult, Result
from bcc_spark.run.sources import as_sources


def node_frames(result: Result | LocalResult) -> NodeFrames:
    """Take from a result what a later run needs of it."""
    frames = (result.nodes,) if result.left is None else (result.left, result.right)
    retired = result.retired if result.summary.retired else None
    return NodeFrames.of(frames, result.summary, retired, result._memory)


def in_pandas(result: Result) -> NodeFrames:
    """Take the same from a result on Spark, as pandas frames.

    Retired ids go by way of text, since longs with nulls would become doubles.
    """
    frames = node_frames(result)
    retired = frames.retired
    if retired is not None:
        retired = retired.select(
            *(retired[name].cast("string") for name in retired.columns)
        ).toPandas()
    memory = result._memory.loaded()
    return NodeFrames.of((frame.toPandas() for frame in frames), result.summary, retired, memory)


def plain(value: Any) -> Any:
    """Return a path as text, a result as its path or its frames of nodes, and a reader as a
    table.
    """
    if is_reader(value):
        return as_table(value)
    if isinstance(value, Result):
        return value.path or node_frames(value)
    if isinstance(value, LocalResult):
        frames = node_frames(value)
        frames.path = value.path
        return frames
    if isinstance(value, dict) and "model" not in value:  # Else it is what a result has learned.
        return {name: plain(table) for name, table in value.items()}
    if isinstance(value, tuple) and not isinstance(value, NodeFrames):
        return tuple(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def job_of(arguments: Mapping[str, Any], **more: Any) -> Job:
    """Sort the arguments that a caller has given into a job. ``more`` adds to them, or replaces."""
    given = {name: value for name, value in {**arguments, **more}.items() if value is not None}
    named = frozenset(given)
    given.setdefault("is_learned", "learn" in given)
    given["has_against"] = "against" in given
    given["has_log"] = "links" in given and "records" in given
    if isinstance(given.get("pairs"), (list, dict)):
        given["pairs"] = as_sources(given["pairs"])
        given["sources"] = [*given["pairs"]]
    learn = given.get("learn")
    if isinstance(learn, (Result, LocalResult)):
        given["learn"] = learned_of(learn.summary)
    if given.get("score") == NO_SCORE:
        del given["score"]
    options = Options.of(given)
    pairs = given.get("pairs")
    engine = given.get("engine", "auto")
    tables = {
        field.name: plain(given[field.name]) for field in fields(Inputs) if field.name in given
    }
    # The local engine holds only the wanted columns of a reader. Spark might need it again.
    is_read_once = is_reader(pairs) and engine == "local"
    return Job(
        pairs=pairs if is_read_once else plain(pairs),
        options=options,
        inputs=Inputs(**tables),
        form=pick(FormatOptions, given),
        asking=pick(AskOptions, given),
        work_dir=plain(given.get("work_dir")),
        destination=plain(given.get("output")),
        output=pick(Output, given),
        change=given.get("change"),
        engine=engine,
        given=named,
        denials_of=given.get("denials_of"),
        matched=given.get("matched"),
    )
