"""The public functions. Each imports only what it needs, so pandas users start no JVM.

In the examples, ``bcc_spark`` and ``pd`` are imported, ``spark`` is a session, and ``folder`` is an
empty folder.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from bcc_spark.options import BATCH_EDGES, FormatOptions, Inputs, Options, Output, pick
from bcc_spark.result import LocalResult, Result
from bcc_spark.summary import Evaluation

if TYPE_CHECKING:
    import pandas as pd

    from bcc_spark.pipeline import Workspace

Location = str | os.PathLike[str]


def cluster(
    pairs: Any,
    left: str | None = None,
    right: str | None = None,
    *,
    score: str | None = None,
    one_table: bool = False,
    left_source: str | None = None,
    right_source: str | None = None,
    threshold: float = 0.5,
    missing: str | float = "apart",
    repeats: str = "max",
    unique: str | None = None,
    unique_sources: Sequence[str] | str | None = None,
    overrides: Any = None,
    max_degree: int | None = None,
    seed: int = 0,
    effort: str = "normal",
    certify: bool = False,
    margins: bool = False,
    previous: Any = None,
    left_nodes: Any = None,
    right_nodes: Any = None,
    nodes: Any = None,
    on_bad_rows: str = "fail",
    format: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    batch_edges: int = BATCH_EDGES,
    work_dir: Location | None = None,
    plan: str = "auto",
    output: Location | None = None,
    output_format: str = "parquet",
    exact_csv: bool = False,
    overwrite: bool = False,
) -> Result:
    """Cluster pairs on Spark. This is all that ``bcc-spark cluster`` does.

    It uses the active Spark session, or starts a local one. Bad input raises ``InputError``.

    Args:
        pairs: A DataFrame, a GraphFrame, a path, a glob, a URI or ``table:NAME``.
        overrides, previous, left_nodes, right_nodes, nodes: As for ``cluster_local``; or paths, or
            Spark DataFrames.
        format, delimiter, encoding, header: The form of a file of pairs, if not as detected.
        batch_edges: The most pairs that one process solves at once.
        work_dir: A folder for work files, which all executors reach.
        plan: ``"broadcast"`` for only that kind of pivot round.
        output: A folder to commit the result to. A killed run resumes when it is called again.
        output_format: ``"parquet"``, ``"csv"`` or ``"json"``.
        exact_csv: Do not escape ids that a spreadsheet would run.
        overwrite: Replace an earlier result.

    The other arguments are those of ``cluster_local``. Close the result to remove the work files.

    >>> path = folder / "pairs.csv"
    >>> _ = path.write_text("user,item,p\\nann,tea,0.9\\nbob,tea,0.8\\nbob,jam,0.1\\n")
    >>> with bcc_spark.cluster(path, score="p", output=folder / "out") as result:
    ...     result.summary.clusters, result.left.count()
    (2, 2)
    """
    given = _plain(locals())
    from bcc_spark.engines.spark import calls as on_spark

    inputs, options = pick(Inputs, given), pick(Options, given)
    call = on_spark.Call(given["pairs"], pick(FormatOptions, given), given["work_dir"])
    if output is None:
        return on_spark.cluster(call, inputs, options)
    return on_spark.cluster_into(call, inputs, options, given["output"], pick(Output, given))


def cluster_local(
    pairs: pd.DataFrame,
    left: str | None = None,
    right: str | None = None,
    *,
    score: str | None = None,
    one_table: bool = False,
    left_source: str | None = None,
    right_source: str | None = None,
    threshold: float = 0.5,
    missing: str | float = "apart",
    repeats: str = "max",
    unique: str | None = None,
    unique_sources: Sequence[str] | str | None = None,
    overrides: Any = None,
    max_degree: int | None = None,
    seed: int = 0,
    effort: str = "normal",
    certify: bool = False,
    margins: bool = False,
    previous: Any = None,
    left_nodes: Any = None,
    right_nodes: Any = None,
    nodes: Any = None,
    on_bad_rows: str = "fail",
) -> LocalResult:
    """Cluster the pairs of a pandas frame as one batch, with the rows of ``cluster`` and no JVM.

    Args:
        pairs: A row for each pair.
        left, right: The id columns. Two columns need no names.
        score: The column of scores. Without one, each row scores 1.
        one_table: Both id columns name the same nodes.
        left_source, right_source: Columns with the source of each id. They imply ``one_table``.
        threshold: A pair that scores above it is an edge.
        missing: The score of an unlisted pair. ``"apart"`` is 0, and ``"ignore"`` the threshold.
        repeats: ``"max"``, ``"sum"`` or ``"mean"`` of the scores of a repeated pair.
        unique: ``"left"``, ``"right"`` or ``"both"``: a cluster has at most one node of that side.
        unique_sources: Names, or ``"all"``: a cluster has at most one node of each.
        overrides: Pairs with a column ``match``. True ones share a cluster, and false ones do not.
        max_degree: A node with more edges loses its pairs and stays alone.
        seed: Selects the random order.
        effort: ``"pivot"``, ``"normal"`` or ``"best"``.
        certify: Prove a lower bound on the cost.
        margins: Add the column ``margin`` to the nodes.
        previous: An earlier result, or its frames of nodes, whose cluster ids carry over.
        left_nodes, right_nodes, nodes: Ids to include even if they have no pair.
        on_bad_rows: ``"fail"``, or ``"skip"`` them and keep them in the result's ``bad_rows``.

    >>> pairs = pd.DataFrame({"user": ["a", "a", "b", "b", "c"], "item": [1, 2, 1, 2, 3]})
    >>> bcc_spark.cluster_local(pairs).summary.clusters
    2
    """
    given = _plain(locals())
    from bcc_spark.engines.local import calls as in_process

    if isinstance(previous, Result):
        given["previous"] = tuple(frame.toPandas() for frame in _node_frames(previous))
    return in_process.cluster(pairs, pick(Inputs, given), pick(Options, given))


def load(path: Location, *, input: Any = None, work_dir: Location | None = None) -> Result:
    """Open a result that any release has stored.

    Args:
        path: Its folder.
        input: Its pairs, which ``explain`` and ``report`` read, if they moved or were no file.
        work_dir: As for ``cluster``.

    >>> pairs = spark.createDataFrame([("ann", "tea")], "user string, item string")
    >>> bcc_spark.cluster(pairs, output=folder / "stored").close()
    >>> with bcc_spark.load(folder / "stored", input=pairs) as result:
    ...     result.explain("ann")[0].inside.count
    1
    """
    given = _plain(locals())
    from bcc_spark.engines.spark import calls as on_spark

    return on_spark.load(given["path"], given["input"], given["work_dir"])


def evaluate(
    pairs: Any,
    clustering: Any,
    left: str | None = None,
    right: str | None = None,
    *,
    score: str | None = None,
    one_table: bool = False,
    left_source: str | None = None,
    right_source: str | None = None,
    threshold: float = 0.5,
    missing: str | float = "apart",
    repeats: str = "max",
    unique: str | None = None,
    unique_sources: Sequence[str] | str | None = None,
    overrides: Any = None,
    max_degree: int | None = None,
    truth: Any = None,
    labels: Any = None,
    entities: Any = None,
    on_bad_rows: str = "fail",
    format: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    batch_edges: int = BATCH_EDGES,
    work_dir: Location | None = None,
) -> Evaluation:
    """The cost of any clustering of ``pairs``, the rules that it breaks, and its accuracy.

    Args:
        pairs: As for ``cluster`` or ``cluster_local``. If all arguments are pandas', no JVM starts.
        clustering: A result or its path; frames (left, right) with the ids and ``cluster_id``; or
            one table with ``id``, ``cluster_id``, and ``side`` or ``source`` where there is one.
        truth: All true matches.
        labels: Some pairs with a column ``match``. Only those count.
        entities: A table with ``id``, ``entity``, and ``side`` or ``source`` where there is one.

    The other arguments are those of ``cluster``.

    >>> pairs = pd.DataFrame({"l": ["a", "b"], "r": ["x", "y"]})
    >>> checked = pd.DataFrame({"l": ["a", "a"], "r": ["x", "y"], "match": [True, False]})
    >>> bcc_spark.evaluate(pairs, bcc_spark.cluster_local(pairs), labels=checked).f1
    1.0
    """
    given = _plain(locals())
    from bcc_spark.evaluation import evaluate as evaluation

    inputs, options = pick(Inputs, given), pick(Options, given)
    with _workspace(given, options) as (workspace, rows, options):
        return evaluation.evaluate(workspace, rows, given["clustering"], inputs, options)


def tune(
    pairs: Any,
    left: str | None = None,
    right: str | None = None,
    *,
    score: str | None = None,
    one_table: bool = False,
    left_source: str | None = None,
    right_source: str | None = None,
    repeats: str = "max",
    unique: str | None = None,
    unique_sources: Sequence[str] | str | None = None,
    overrides: Any = None,
    max_degree: int | None = None,
    seed: int = 0,
    effort: str = "normal",
    truth: Any = None,
    labels: Any = None,
    entities: Any = None,
    on_bad_rows: str = "fail",
    format: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    batch_edges: int = BATCH_EDGES,
    work_dir: Location | None = None,
) -> pd.DataFrame:
    """Try a grid of ``threshold`` and ``missing``, beside connected components.

    Args:
        truth, labels, entities: One of them, as for ``evaluate``. Without any, it gives sizes.

    The other arguments are those of ``evaluate`` and ``cluster``. Above one batch it works on a
    sample of neighbourhoods, and warns of that.

    Returns a row for each setting, the best first: ``threshold``, ``missing``, ``clusters``,
    ``largest``, ``precision``, ``recall`` and ``f1``, and the last five again for components, as
    ``components_f1`` and so on.

    >>> pairs = pd.DataFrame({"l": ["a", "b", "b"], "r": ["x", "y", "x"], "p": [0.9, 0.8, 0.6]})
    >>> float(bcc_spark.tune(pairs, score="p", truth=pairs[["l", "r"]][:2])["f1"][0])
    1.0
    """
    given = _plain(locals())
    from bcc_spark.evaluation import tune as tuning

    inputs, options = pick(Inputs, given), pick(Options, given)
    with _workspace(given, options) as (workspace, rows, options):
        return tuning.tune(workspace, rows, inputs, options)


def _node_frames(result: Result | LocalResult) -> tuple[Any, ...]:
    return (result.nodes,) if result.left is None else (result.left, result.right)


def _plain(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Paths as text, and results as their path or their frames of nodes."""

    def plain(value: Any) -> Any:
        if isinstance(value, (Result, LocalResult)):
            return value.path or _node_frames(value)
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return {name: plain(value) for name, value in arguments.items()}


@contextmanager
def _workspace(
    given: Mapping[str, Any], options: Options
) -> Iterator[tuple[Workspace, Any, Options]]:
    """In this process if all tables are pandas'. Also gives the pairs and options to use."""
    import pandas as pd

    tables = [given.get(name) for name in ("pairs", "clustering", *vars(Inputs()))]
    tables = [each for one in tables for each in (one if isinstance(one, (tuple, list)) else [one])]
    if all(each is None or isinstance(each, pd.DataFrame) for each in tables):
        from bcc_spark.batch.workspace import InProcess

        yield InProcess(), given["pairs"], options
    else:
        from bcc_spark.engines.spark import calls as on_spark

        call = on_spark.Call(given["pairs"], pick(FormatOptions, given), given["work_dir"])
        with on_spark.scratch(call) as workspace:
            yield workspace, call.pairs, call.adapt(options)
