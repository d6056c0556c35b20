"""The public functions on Spark DataFrames."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from bcc_spark.errors import InputError
from bcc_spark.inputs.columns import SIDES, choose_truth, cluster_fields
from bcc_spark.options import Options
from bcc_spark.result import Result
from bcc_spark.spark import evaluate as scoring
from bcc_spark.spark import graphframes, job
from bcc_spark.spark.intake import (
    Checked,
    Intake,
    names_of,
    read_clusters,
    snapshot,
)
from bcc_spark.spark.session import borrowed
from bcc_spark.spark.store import Store, temporary_store
from bcc_spark.summary import Evaluation, evaluation


def _clustering(
    store: Store, sides: Sequence[DataFrame], pairs: Checked, what: str, whole: bool
) -> list[Checked]:
    rows = (
        snapshot(store, frame, cluster_fields(names_of(frame), pairs.names[side]))
        for side, frame in zip(SIDES, sides)
    )
    return [
        read_clusters(store, each, f"{what} ({side})", whole) for side, each in zip(SIDES, rows)
    ]


def cluster(
    source: Any,
    options: Options,
    nodes: Sequence[DataFrame | None],
    previous: Sequence[DataFrame] | None,
    work_dir: str | None,
) -> Result:
    is_graph = graphframes.is_graph(source)
    if is_graph and any(listed is not None for listed in nodes):
        raise InputError(
            "a GraphFrame lists its nodes as vertices, not as left_nodes or right_nodes"
        )
    frame = source.edges if is_graph else source
    options = graphframes.graph_options(source, options) if is_graph else options
    names_of(frame)
    with ExitStack() as on_failure:
        store = on_failure.enter_context(closing(temporary_store(frame.sparkSession, work_dir)))
        with borrowed(store) as progress:
            with progress.phase("read"):
                intake = Intake(store, options)
                pairs = intake.pairs(frame)
                more = [
                    None
                    if listed is None
                    else intake.nodes(listed, pairs.names[side], f"{side}_nodes")
                    for side, listed in zip(SIDES, nodes)
                ]
                if is_graph:
                    more[0] = graphframes.lone_vertices(intake, pairs, source.vertices)
                earlier = (
                    _clustering(store, previous, pairs, "previous", True) if previous else None
                )
            outcome = job.run(intake, job.Inputs(pairs, more, earlier), progress)
        on_failure.pop_all()
    to_graph = (
        partial(graphframes.with_clusters, source)
        if is_graph
        else partial(graphframes.from_pairs, pairs, options.threshold)
    )
    tables = {name: staged.frame for name, staged in outcome.tables.items()}
    return Result(**tables, summary=outcome.summary, _graph=to_graph, _close=store.close)


def evaluate(
    frame: DataFrame,
    truth: DataFrame | None,
    clustering: Sequence[DataFrame],
    options: Options,
    work_dir: str | None,
) -> Evaluation:
    with closing(temporary_store(frame.sparkSession, work_dir)) as store:
        intake, matches = Intake(store, options), None
        pairs = intake.pairs(frame)
        sides = _clustering(store, clustering, pairs, "the clustering", whole=False)
        if truth is not None:
            fields = choose_truth(names_of(truth), pairs.columns).fields()
            matches = intake.check(snapshot(store, truth, fields), "the truth")
        weights = pairs.weights(options)
        counts = scoring.count(pairs, [side.frame for side in sides], matches, weights)
        return evaluation(counts, weights)
