"""Changing a result at the cost of the change."""

from __future__ import annotations

from typing import Any

from bcc_spark.api.arguments import job_of, plain
from bcc_spark.api.signatures import Given, UpdateArguments, takes
from bcc_spark.both_sides import updating
from bcc_spark.core.errors import NeedsSpark
from bcc_spark.core.job import Change
from bcc_spark.engines.choice import on_engine
from bcc_spark.io.files.local import LocalPath, is_local
from bcc_spark.io.files.notes import note_erased_rows
from bcc_spark.problem.columns import RECORD_TABLES
from bcc_spark.result.result import LocalResult, Result
from bcc_spark.run.memory.memory import memory_facts


def _inputs(given: Any) -> list[Any]:
    several = given if isinstance(given, list) else [given]
    return [plain(rows) for rows in several if rows is not None]


@takes(UpdateArguments)
def update(given: Given) -> Any:
    """Change the pairs or records of a result, and search again only around the change.

    Args:
        previous: A result that was made with ``updatable=True``, or its path. Its options hold.
        add: Rows with the first input's columns, or a list of such inputs. With ``fields``, each
            replaces those of its id; with ``links``, it is added to them.
        snapshot: With ``fields`` or ``links``, all rows as they are now. The new, changed and
            missing ones are found. With sources, this and ``add`` are dicts, or paths that are
            named like a source.
        remove: Pairs, whose nodes stay; or the ids of records. They go before ``add`` comes.
        erase: Nodes. They go with their pairs, records and overrides, and a record with the keys
            that no other holds. In one table of ``fields`` or ``links``, its whole cluster goes.
        deny: As ``erase``, and later runs drop the rows that have these ids.
        overrides: Reviewed pairs. Each replaces an earlier verdict on its pair, and ``unsure``
            takes that back.
        left_records, right_records, records: Records. Each replaces those of its id.
        whole: Search all pairs again, and match all records again.
        exact_ids: Take the ids of this update as they are written, even if they look miswritten.
        format, delimiter, encoding, header: The form of ``add``, if not as detected. Without
            ``add``, ``header`` is about ``remove``, ``erase`` and ``deny``.
        output: As for ``cluster``. With ``overwrite``, it may be ``previous``.
        work_dir: As for ``cluster``.
        engine: As for ``cluster``. By default ``"local"`` for a ``LocalResult``, else ``"spark"``.

    Returns a ``LocalResult`` from the local engine, and else a ``Result``.

    >>> pairs = pd.DataFrame({"user": ["ann", "bob"], "item": ["tea", "jam"]})
    >>> first = bcc_spark.cluster_local(pairs, updatable=True)
    >>> more = pd.DataFrame({"user": ["cy"], "item": ["tea"]})
    >>> bcc_spark.update(first, add=more).changes["change"].tolist()
    ['grown']
    """
    previous = given["previous"]
    change = Change(
        add=_inputs(given.get("add")),
        snapshot=_inputs(given.get("snapshot")),
        remove=plain(given.get("remove")),
        erase=plain(given.get("erase")),
        deny=plain(given.get("deny")),
        whole=given.get("whole", False),
    )
    change.check(map(given.get, ("overrides", *RECORD_TABLES)))
    engine = given.get("engine") or ("local" if isinstance(previous, LocalResult) else "spark")
    if isinstance(previous, Result) and previous.path is None:
        if engine == "local":
            raise NeedsSpark("that result is in Spark's work folder")
        engine = "spark" if engine == "auto" else engine
    if isinstance(previous, (Result, LocalResult)):
        previous = previous._as_previous()
    job = job_of(given, previous=previous, change=change, engine=engine)
    result = on_engine(
        job, lambda calls: updating.update(calls, job), getattr(previous, "path", None)
    )
    for path, keys in memory_facts(result.summary)["answer_files"].items():
        if keys and is_local(path):
            note_erased_rows(LocalPath(path), keys)
    return result
