"""``cluster_local``: the pipeline's tables as pandas frames."""

import pandas as pd
import pyarrow as pa

from bcc_spark import pipeline
from bcc_spark.batch.workspace import InProcess
from bcc_spark.options import Inputs, Options
from bcc_spark.problem import frames
from bcc_spark.problem.columns import SIDES
from bcc_spark.report.with_pairs import KeptRun
from bcc_spark.result import LocalResult

#: For each column of ids in a result, the field of the input whose type it takes.
_ORIGINS = {
    "source": "left_source",
    "representative": "left",
    "representative_source": "left_source",
}


def _to_pandas(
    name: str, rows: pa.Table, pairs: pd.DataFrame, outcome: pipeline.Outcome
) -> pd.DataFrame:
    origins, columns = _ORIGINS | {"id": name if name in SIDES else "left"}, {}
    for field, values in zip(rows.column_names, rows.columns):
        if field in origins:
            like = frames.column(pairs, outcome.raw.names[origins[field]])
            label = like.name if field == "id" and name in SIDES else field
            if (
                outcome.raw.table.schema.field(origins[field]).type
                != outcome.problem.pairs.table.schema.field(origins[field]).type
            ):
                like = pd.Series([], dtype=object)  # The two ends had different types.
            columns[label] = frames.restore(values, like)
        elif field == "related_id":
            columns[field] = values.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
        else:
            columns[field] = values.to_pandas()
    return pd.DataFrame(columns, copy=True)


def cluster(
    pairs: pd.DataFrame, inputs: Inputs, options: Options, workspace: InProcess | None = None
) -> LocalResult:
    tables: dict[str, pd.DataFrame] = {}
    kept: list[KeptRun] = []

    def write(outcome: pipeline.Outcome) -> None:
        for name, table in outcome.tables.items():
            tables[name] = _to_pandas(name, table.load(), pairs, outcome)
        if skipped := outcome.checker.skipped:
            tables["bad_rows"] = pa.concat_tables(each.load() for each in skipped).to_pandas()
        kept.append(KeptRun.of(outcome.raw, outcome.problem, outcome.tables))

    summary = pipeline.run(workspace or InProcess(), pairs, inputs, options, write)
    return LocalResult(**tables, summary=summary, _kept=kept[0])
