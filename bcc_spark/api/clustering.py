"""Making a result, and opening a stored one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

from bcc_spark.api.arguments import in_pandas, job_of, plain
from bcc_spark.api.signatures import ClusterArguments, ClusterLocalArguments, Given, takes
from bcc_spark.core.arguments import Location
from bcc_spark.core.job import Job
from bcc_spark.engine_protocol import Engine
from bcc_spark.engines.answering import answered
from bcc_spark.engines.choice import on_engine, run_task
from bcc_spark.engines.local import calls as local
from bcc_spark.engines.local.engine import Local
from bcc_spark.engines.storing import check_destination
from bcc_spark.result.result import LocalResult, Result


def _cluster_with_answers(given: Given) -> Result | LocalResult:
    given = given | {"pairs": plain(given["pairs"])}  # A stream could be read only once.
    job = job_of(given, is_learned=True)

    def ask_and_cluster(engine: Engine, _: Job) -> Result | LocalResult:
        if job.destination is not None:
            check_destination(cast(Local, engine), job.destination, job.output.overwrite)
        with answered(engine, job, job.destination) as learning:
            learning = replace(learning, engine=engine.name)
            return on_engine(learning, lambda calls: calls.cluster(learning))

    reading = job_of(given, is_learned=True, learn=None, output=None)
    return run_task(reading, ask_and_cluster, job.inputs.learn, job.destination)


def cluster_by(given: Given) -> Result | LocalResult:
    """Run ``cluster`` with the arguments that a caller has given."""
    if given.get("ask") is not None:
        return _cluster_with_answers(given)
    job = job_of(given)
    return on_engine(job, lambda calls: calls.cluster(job))


@takes(ClusterArguments)
def cluster(given: Given) -> Any:
    """Cluster pairs on Spark, as ``bcc-spark cluster --engine spark`` does.

    It uses the active Spark session, or starts a local one. Bad input raises ``InputError``.

    Args:
        pairs: A DataFrame, a GraphFrame, a path, a glob, a URI, ``table:NAME``, or a table of
            pandas, Polars, DuckDB or Arrow. So may be any other input.
        batch_edges: The most pairs that one process solves at once.
        work_dir: A folder for work files, which all executors reach. Over Spark Connect, it may be
            ``table:DATABASE``.
        plan: ``"broadcast"`` for only that kind of pivot round.
        output: A folder to commit the result to, or ``table:NAME``. With a folder, a killed run
            resumes when it is called again.
        engine: With ``"local"``, or ``"auto"`` where that needs no Spark, it is ``cluster_local``.

    The other arguments are those of ``cluster_local``. Close the result to remove the work files.

    >>> path = folder / "pairs.csv"
    >>> _ = path.write_text("user,item,p\\nann,tea,0.9\\nbob,tea,0.8\\nbob,jam,0.1\\n")
    >>> with bcc_spark.cluster(path, score="p", output=folder / "out") as result:
    ...     result.summary.clusters, result.left.count()
    (2, 2)
    """
    return cluster_by({"engine": "spark"} | given)


@takes(ClusterLocalArguments)
def cluster_local(given: Given) -> LocalResult:
    """Cluster pairs as one batch, with the rows of ``cluster`` and no JVM.

    Args:
        pairs: A path on this machine; or a table of pandas, Polars, DuckDB or Arrow.
        left, right: The id columns. Two columns need no names.
        fields: Columns of records to compare as text, or ``"all"``, or ``"all,-COL"`` for all but
            that one. The pairs are then found.
        links: Columns of a log, whose whole values two nodes share or do not.
        against: With those, a second table. Only pairs between the two are made.
        within: With those, columns in which records must be equal to be compared.
        same_if: With those, columns in which an equal value makes records one entity.
        apart_if: With those, columns in which different values keep records apart.
        trust: Both, for a column of ids that some rows have. Its pairs also teach the model.
        keys: Columns of records or events, in place of pairs. The keys of each row are linked.
        id: With ``fields``, ``links`` or ``keys``, the column of each record's id. The input is
            then the ``records``. With ``against``, it may name one for each table.
        score: The column of scores. Without one, or with ``"none"``, each row scores 1.
        distance: In place of ``score``. Edges then lie below the threshold, which must be given.
        one_table: Whether both id columns name the same nodes. If they seem to, it must be given.
        exact_ids: Take every id and key as it is written. A placeholder such as ``NULL`` then
            links like any other, ``1`` and ``1.0`` are two nodes, and rows with one id are one.
        left_source, right_source: Columns with the source of each id. They imply ``one_table``.
        threshold: A pair that scores above it is an edge. Matching without answers merges only what
            is sure, at 0.8; there, 0.5 gives the best guess.
        missing: The score of an unlisted pair. ``"apart"`` is 0, ``"ignore"`` the threshold, and
            ``"auto"`` chooses for one table, where it is the default.
        repeats: ``"max"``, ``"sum"`` or ``"mean"`` of the scores of a repeated pair.
        learn: Answers as for ``labels``, or a result that learned from some. A model then turns
            each score into a probability, and ``missing`` is 0.4 unless it is given.
        ask: The name of a language model that gives those answers; or a function of two records,
            as dicts with their ids, that returns True, False or None. The answers are kept in the
            file that ``learn`` names, or else beside ``output``.
        ask_url, same_means: That model's server, and what makes two records the same.
        unique: ``"left"``, ``"right"`` or ``"both"``: a cluster has at most one node of that side.
        unique_sources: Names, or ``"all"``: a cluster has at most one node of each.
        overrides: Pairs with a column ``match``. True ones share a cluster, and false ones do not.
        max_size: No cluster has more nodes.
        max_degree: A node with more edges loses its pairs and stays alone.
        seed: Selects the random order.
        effort: ``"pivot"``, ``"normal"`` or ``"best"``.
        certify: Prove a lower bound on the cost.
        margins: Add the column ``margin`` to the nodes.
        previous: An earlier result, or any table of nodes and clusters, whose ids carry over.
        left_nodes, right_nodes, nodes: Ids to include even if they have no pair.
        left_records, right_records, records: The same, and the result has these tables with all
            their columns, ``cluster_id``, and ``keep`` for one row of each cluster.
        prefer: Columns whose largest value is kept, in turn; with ``:min`` after one, the least.
        merge: Rules for the table ``merged``, such as ``"first,spend:sum"``, or a rule for each
            column. ``fields`` implies ``"agreeing"``, unless this is ``"none"``.
        on_bad_rows: ``"fail"``, or ``"skip"`` them and keep them in the result's ``bad_rows``.
        format, delimiter, encoding, header: The form of a file of pairs, if not as detected.
        batch_edges: A file with more rows is refused. A table in memory may have any size.
        output: A folder to commit the result to.
        output_format: ``"parquet"``, ``"csv"``, ``"json"`` or ``"xlsx"``.
        exact_csv: Do not escape what a spreadsheet would run, and write no byte order mark.
        overwrite: Replace an earlier result.
        updatable: Keep the pairs and rules in the result, for ``update``.
        work_dir, plan: They matter only on Spark.

    >>> pairs = pd.DataFrame({"user": ["a", "a", "b", "b", "c"], "item": [1, 2, 1, 2, 3]})
    >>> bcc_spark.cluster_local(pairs).summary.clusters
    2
    """
    if isinstance(given.get("previous"), Result):
        given["previous"] = in_pandas(given["previous"])
    return cast(LocalResult, cluster_by(given | {"engine": "local"}))


def load(
    path: Location, *, input: Any = None, work_dir: Location | None = None, engine: str = "spark"
) -> Any:
    """Open a result that any release has stored.

    Args:
        path: Its folder, or ``table:NAME``.
        input: Its pairs, which ``explain`` and ``report`` read, if they moved or were no file.
        work_dir, engine: As for ``cluster``.

    >>> pairs = spark.createDataFrame([("ann", "tea")], "user string, item string")
    >>> bcc_spark.cluster(pairs, output=folder / "stored").close()
    >>> with bcc_spark.load(folder / "stored", input=pairs) as result:
    ...     result.explain("ann")[0].inside.count
    1
    """
    job = job_of({"pairs": plain(input), "work_dir": work_dir, "engine": engine})
    place = plain(path)
    return on_engine(job, lambda calls: calls.load(place, job), place)


def load_local(path: Location, *, input: Any = None) -> LocalResult:
    """Open a stored result of up to one batch as pandas frames, with no JVM.

    The arguments are those of ``load``.

    >>> pairs = pd.DataFrame({"user": ["ann"], "item": ["tea"]})
    >>> _ = bcc_spark.cluster_local(pairs, output=folder / "small")
    >>> bcc_spark.load_local(folder / "small").left["user"].tolist()
    ['ann']
    """
    return local.load(plain(path), Job(plain(input)))
