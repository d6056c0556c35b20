"""Writing the tables of a result into a draft, and checking what was written."""

import json
from dataclasses import asdict

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, StringType

from bcc_spark.errors import InputError, quote
from bcc_spark.inputs.columns import NUMBER, SIDES
from bcc_spark.reading import requests
from bcc_spark.reading.delimited.parse import FORMULA
from bcc_spark.reading.delimited.survey import ESCAPED
from bcc_spark.spark.hadoop import HadoopPath
from bcc_spark.spark.intake import Checked
from bcc_spark.spark.job import Outcome
from bcc_spark.spark.sql import column, roll_call, union
from bcc_spark.spark.store import NO_MARKER, FolderStore, Staged
from bcc_spark.storage.commit import SUMMARY
from bcc_spark.storage.results import read_table
from bcc_spark.summary import Summary

#: RFC 4180. Every value is quoted, so that spaces around an id are part of it.
_CSV = {
    "header": "true",
    "quoteAll": "true",
    "escape": '"',
    "ignoreLeadingWhiteSpace": "false",
    "ignoreTrailingWhiteSpace": "false",
}
_OPTIONS = {"parquet": {}, "csv": _CSV, "json": {"ignoreNullFields": "false"}}


def check_writable(pairs: Checked, kind: str) -> None:
    for side in SIDES:
        if kind != "parquet" and isinstance(pairs.frame.schema[side].dataType, BinaryType):
            raise InputError(f"the binary ids of {quote(pairs.names[side])} need Parquet output")


def _is_formula(name: str) -> Column:
    return column(name).rlike(f"^{FORMULA}") & ~column(name).rlike(NUMBER)


def _escape(frame: DataFrame) -> tuple[DataFrame, int]:
    texts = [field.name for field in frame.schema if isinstance(field.dataType, StringType)]
    count = sum(frame.where(_is_formula(name)).count() for name in texts)
    safe = (
        F.when(_is_formula(name), F.concat(F.lit("'"), column(name))).otherwise(column(name))
        if name in texts
        else column(name)
        for name in frame.columns
    )
    return frame.select(*safe).toDF(*frame.columns), count


def _write(store: FolderStore, table: Staged, target: HadoopPath, kind: str, exact: bool) -> int:
    """Returns how many values it escaped."""
    if kind == "parquet" and store.root.shares_file_system(target):
        try:
            (store.root / table.name).rename(target)
            return 0
        except OSError:
            target.delete()
    frame, escaped = _escape(table.frame) if kind == "csv" and not exact else (table.frame, 0)
    frame.write.options(**NO_MARKER, **_OPTIONS[kind]).save(target.uri, format=kind)
    if escaped:
        (target / ESCAPED).write()
    return escaped


def _verify(store: FolderStore, outcome: Outcome, draft: HadoopPath, kind: str) -> None:
    """Read the nodes back: their number and checksum must be the input's."""
    calls, options = [], outcome.summary.options
    for side in SIDES:
        if kind == "parquet":
            reader = store.spark.read.schema(outcome.tables[side].frame.schema)
            frame, name = reader.parquet((draft / side).literal), options[side]
        else:
            rows = read_table(store, draft / side, kind, requests.one_side(options[side]))
            frame, name = rows.staged.frame, "id"
        calls.append(roll_call(frame, name, side, options["seed"]))
    if [(row.ids, row.sum) for row in sorted(union(calls).collect())] != outcome.roll:
        raise RuntimeError("the result does not hold every node exactly once, so it was discarded")


def write_tables(
    store: FolderStore, outcome: Outcome, draft: HadoopPath, kind: str, exact: bool
) -> list[str]:
    """Returns warnings."""
    draft.make_folder()
    escaped = {
        name: _write(store, table, draft / name, kind, exact)
        for name, table in outcome.tables.items()
    }
    _verify(store, outcome, draft, kind)
    if count := sum(escaped[side] for side in SIDES):
        return [
            f"{count:,} ids that a spreadsheet would run as a formula were escaped with an "
            "apostrophe; --exact-csv writes them as they are"
        ]
    return []


def write_summary(draft: HadoopPath, summary: Summary) -> None:
    (draft / SUMMARY).write(json.dumps(asdict(summary), indent=2) + "\n")
