"""The public functions on pandas frames."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from bcc_spark.batch import evaluate as scoring
from bcc_spark.batch.solve import Batch, solve
from bcc_spark.inputs import frames
from bcc_spark.inputs.columns import SIDES, choose_truth
from bcc_spark.options import Options
from bcc_spark.progress import Progress
from bcc_spark.result import LocalResult
from bcc_spark.summary import Evaluation, evaluation, summarise


def cluster(
    frame: pd.DataFrame,
    options: Options,
    nodes: Sequence[pd.DataFrame | None],
    previous: Sequence[pd.DataFrame] | None,
) -> LocalResult:
    progress, intake = Progress(), frames.Intake(options)
    with progress.phase("read"):
        pairs, columns, weights = intake.pairs(frame)
        names, more = columns.fields(), []
        for side, listed in zip(SIDES, nodes):
            where = f"{side}_nodes"
            ids = None if listed is None else intake.ids(listed, names[side], where)
            more.append(frames.convert(ids, pairs[side].type, names[side], where) if ids else None)
        earlier = previous and [
            frames.read_clusters(table, names[side], f"the previous {side} side", whole=True)
            for side, table in zip(SIDES, previous)
        ]
    tables, counts, _ = solve(Batch(pairs, more, earlier), weights, options, progress)

    def to_pandas(table: pa.Table, id_name: str, side: str) -> pd.DataFrame:
        converted: pd.DataFrame = table.drop_columns(id_name).to_pandas()
        ids = frames.restore(table[id_name], frames.column(frame, names[side]))
        name = frames.column(frame, names[side]).name if id_name == "id" else id_name
        converted.insert(table.column_names.index(id_name), name, ids)
        return converted

    changes = tables["changes"].to_pandas(integer_object_nulls=True) if previous else None
    bad_rows = intake.bad_rows()
    facts = {"bad_rows": 0 if bad_rows is None else len(bad_rows), "warnings": intake.warnings}
    return LocalResult(
        left=to_pandas(tables["left"], "id", "left"),
        right=to_pandas(tables["right"], "id", "right"),
        clusters=to_pandas(tables["clusters"], "representative", "left"),
        summary=summarise(counts, weights, columns, options, seconds=progress.seconds, **facts),
        changes=None if changes is None else changes.astype({"related_id": "Int64"}),
        bad_rows=bad_rows,
    )


def evaluate(
    frame: pd.DataFrame,
    truth: pd.DataFrame | None,
    clustering: Sequence[pd.DataFrame],
    options: Options,
) -> Evaluation:
    intake = frames.Intake(options)
    pairs, columns, weights = intake.pairs(frame)
    sides = [
        frames.read_clusters(table, columns.fields()[side], f"the {side} clustering", whole=False)
        for side, table in zip(SIDES, clustering)
    ]
    matches = None
    if truth is not None:
        fields = choose_truth(frames.names(truth), columns).fields()
        matches = intake.rows(truth, fields, " of the truth")
    return evaluation(scoring.count(pairs, sides, matches, weights), weights)
