"""The public functions. Each imports only the side it needs: Spark or pandas."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from bcc_spark.errors import InputError
from bcc_spark.options import BATCH_EDGES, Options
from bcc_spark.result import LocalResult, Result

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame

    from bcc_spark.summary import Evaluation


def _sides(clustering: object, name: str) -> tuple[Any, Any]:
    if isinstance(clustering, (Result, LocalResult)):
        return clustering.left, clustering.right
    if not isinstance(clustering, (tuple, list)) or len(clustering) != 2:
        raise InputError(f"{name} must be a result, or a pair of frames (left, right)")
    return clustering[0], clustering[1]


def cluster(
    pairs: DataFrame | Any,
    left: str | None = None,
    right: str | None = None,
    *,
    score: str | None = None,
    threshold: float = 0.5,
    missing: str = "apart",
    seed: int = 0,
    effort: str = "normal",
    certify: bool = False,
    previous: Result | tuple[DataFrame, DataFrame] | None = None,
    left_nodes: DataFrame | None = None,
    right_nodes: DataFrame | None = None,
    on_bad_rows: str = "fail",
    batch_edges: int = BATCH_EDGES,
    plan: str = "auto",
    work_dir: str | os.PathLike[str] | None = None,
) -> Result:
    """Cluster the pairs of a Spark DataFrame or a GraphFrame.

    The arguments are the flags of ``bcc-spark cluster``; see docs/reference.md. Bad input raises
    ``InputError``. Close the result to remove the run's files::

        with bcc_spark.cluster(pairs, left="user", right="item") as result:
            users.join(result.left, on="user", how="left").write.parquet("clustered")
    """
    from bcc_spark.spark import calls

    cost = left, right, score, threshold, missing
    options = Options(*cost, seed, effort, certify, on_bad_rows, batch_edges, plan)
    earlier = None if previous is None else _sides(previous, "previous")
    folder = None if work_dir is None else os.fspath(work_dir)
    return calls.cluster(pairs, options, (left_nodes, right_nodes), earlier, folder)


def cluster_local(
    pairs: pd.DataFrame,
    left: str | None = None,
    right: str | None = None,
    *,
    score: str | None = None,
    threshold: float = 0.5,
    missing: str = "apart",
    seed: int = 0,
    effort: str = "normal",
    certify: bool = False,
    previous: LocalResult | tuple[pd.DataFrame, pd.DataFrame] | None = None,
    left_nodes: pd.DataFrame | None = None,
    right_nodes: pd.DataFrame | None = None,
    on_bad_rows: str = "fail",
) -> LocalResult:
    """Cluster the pairs of a pandas frame as one batch, with the rows of ``cluster`` and no JVM.

    >>> import pandas as pd
    >>> pairs = pd.DataFrame({"user": ["a", "a", "b", "b", "c"], "item": [1, 2, 1, 2, 3]})
    >>> cluster_local(pairs).summary.clusters
    2
    """
    from bcc_spark.batch import calls

    options = Options(left, right, score, threshold, missing, seed, effort, certify, on_bad_rows)
    earlier = None if previous is None else _sides(previous, "previous")
    return calls.cluster(pairs, options, (left_nodes, right_nodes), earlier)


def evaluate(
    pairs: DataFrame | pd.DataFrame,
    clustering: Result | LocalResult | tuple[Any, Any],
    left: str | None = None,
    right: str | None = None,
    *,
    score: str | None = None,
    threshold: float = 0.5,
    missing: str = "apart",
    truth: DataFrame | pd.DataFrame | None = None,
    on_bad_rows: str = "fail",
    work_dir: str | os.PathLike[str] | None = None,
) -> Evaluation:
    """The cost of any clustering of ``pairs`` and, given the true matches, its pairwise F1.

    ``clustering`` is a result, or two frames (left, right) with the ids and ``cluster_id``. The
    frames are either all Spark's or all pandas'.
    """
    options = Options(left, right, score, threshold, missing, on_bad_rows=on_bad_rows)
    sides = _sides(clustering, "clustering")
    frames: tuple[Any, Any] = pairs, truth
    if type(pairs).__module__.startswith("pyspark"):
        from bcc_spark.spark import calls as spark_calls

        folder = None if work_dir is None else os.fspath(work_dir)
        return spark_calls.evaluate(*frames, sides, options, folder)
    from bcc_spark.batch import calls

    return calls.evaluate(*frames, sides, options)
