"""Under ``--unique-sources``, each record is tied to its own value of the first that it has."""

from functools import partial

import pyarrow as pa

from bcc_spark.core.arrays import run_starts
from bcc_spark.core.dataflow.making import regrouped
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.problem import ids
from bcc_spark.problem.keys import Keys


def _with_record(keys: Keys, rows: pa.Table) -> pa.Table:
    return with_columns(rows, {"record": keys.natural(0, ids.ends(rows)[0])})


def _choose(rows: pa.Table) -> pa.Table:
    """Keep one pair for each record.

    If it has several rows, or a list of values, the least value counts.
    """
    rows = rows.sort_by([(name, "ascending") for name in ("record", "rank", "right")])
    return rows.filter(run_starts(rows["record"].to_numpy())).drop_columns(["rank", "record"])


def one_tie_per_record(runner: Runner, values: Table, keys: Keys) -> Table:
    """Keep one pair for each record, of those that ``linking.unique_values`` gives."""
    return regrouped(runner, "ties", values.map(partial(_with_record, keys)), "record", _choose)
