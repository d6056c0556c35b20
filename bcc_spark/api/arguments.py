"""From a public function's arguments to a ``Job``. Each finds its group by its name."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bcc_spark.base.flags import pick
from bcc_spark.base.job import FormatOptions, Inputs, Job, Output
from bcc_spark.base.options import NO_SCORE, Options
from bcc_spark.base.summary import learned_of
from bcc_spark.io.formats.streams import as_table, is_reader
from bcc_spark.problem.clusterings import NodeFrames
from bcc_spark.results.result import LocalResult, Result

Location = str | os.PathLike[str]


def node_frames(result: Result | LocalResult) -> NodeFrames:
    frames = (result.nodes,) if result.left is None else (result.left, result.right)
    retired = result.retired if result.summary.retired else None
    return NodeFrames.of(frames, result.summary, retired, result._memory)


def in_pandas(result: Result) -> NodeFrames:
    """By way of text, since a column of longs with nulls would become one of doubles."""
    frames = node_frames(result)
    if (retired := frames.retired) is not None:
        retired = retired.select(
            *(retired[name].cast("string") for name in retired.columns)
        ).toPandas()
    memory = result._memory and result._memory.loaded()
    return NodeFrames.of((frame.toPandas() for frame in frames), result.summary, retired, memory)


def plain(value: Any) -> Any:
    """A path as text, a result as its path or its frames of nodes, and a reader as a table."""
    if is_reader(value):
        return as_table(value)
    if isinstance(value, Result):
        return value.path or node_frames(value)
    if isinstance(value, LocalResult):
        frames = node_frames(value)
        frames.path = value.path
        return frames
    if isinstance(value, tuple) and not isinstance(value, NodeFrames):
        return tuple(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def job_of(arguments: Mapping[str, Any], **more: Any) -> Job:
    """``arguments`` are the function's ``locals()`` at its start, and ``more`` adds or replaces."""
    given = {"is_learned": arguments.get("learn") is not None, **arguments, **more}
    given["has_against"] = given.get("against") is not None
    if isinstance(learn := given.get("learn"), (Result, LocalResult)):
        given["learn"] = learned_of(learn.summary)
    says_no_score = given.get("score") == NO_SCORE
    if says_no_score:
        given["score"] = None
    options, pairs, engine = pick(Options, given), given.get("pairs"), given["engine"]
    inputs = {each.name: plain(given.get(each.name)) for each in fields(Inputs)}
    # The local engine holds only the wanted columns of a reader. Spark might need it again.
    is_read_once = is_reader(pairs) and engine == "local"
    return Job(
        pairs=pairs if is_read_once else plain(pairs),
        options=options,
        inputs=Inputs(**inputs),
        form=pick(FormatOptions, given),
        work_dir=plain(given.get("work_dir")),
        destination=plain(given.get("output")),
        output=pick(Output, given),
        change=given.get("change"),
        engine=engine,
        says_two_sides=given.get("one_table") is False,
        says_no_score=says_no_score,
        matched=given.get("matched"),
    )
