"""Writing the tables of a result into a draft, and checking what was written."""

import json
from dataclasses import asdict

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from bcc_spark.engines.spark.hadoop import literal
from bcc_spark.engines.spark.sql import as_bytes, column, union
from bcc_spark.engines.spark.store import WRITING, FolderStore, Staged, Store, stage
from bcc_spark.engines.spark.tables import as_frame, put
from bcc_spark.errors import InputError, quote
from bcc_spark.files import manifest
from bcc_spark.files.commit import SUMMARY
from bcc_spark.files.paths import Path
from bcc_spark.formats.delimited.layouts import ESCAPED
from bcc_spark.formats.delimited.parse import FORMULA
from bcc_spark.options import Output
from bcc_spark.pipeline import Outcome
from bcc_spark.problem import ids
from bcc_spark.problem.columns import NUMBER, SIDES, node_tables
from bcc_spark.problem.problem import Problem
from bcc_spark.results.stored import read_table
from bcc_spark.solving.interface import Headcount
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


def check_writable(problem: Problem, output: Output) -> None:
    for field in problem.pairs.table.schema:
        if output.output_format != "parquet" and field.type in ids.BINARY:
            raise InputError(
                f"the binary ids of {quote(problem.pairs.names[field.name])} need Parquet output"
            )


def _id_name(outcome: Outcome, table: str) -> str:
    return outcome.problem.pairs.names[table] if table in SIDES else "id"


def stage_tables(store: Store, outcome: Outcome) -> dict[str, Staged]:
    """The tables of a result as Parquet in the work folder, with the input's names for the ids."""
    staged = {}
    for name, table in outcome.tables.items():
        names = [
            _id_name(outcome, name) if field == "id" else field for field in table.schema.names
        ]
        staged[name] = put(store, name, table, names)
    if skipped := outcome.checker.skipped:
        staged["bad_rows"] = stage(
            store, "bad rows", union(as_frame(store, each) for each in skipped)
        )
    return staged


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


def _write(store: FolderStore, table: Staged, target: Path, output: Output) -> int:
    """Returns how many values it escaped."""
    kind, exact = output.output_format, output.exact_csv
    if kind == "parquet" and store.root.file_system == target.file_system:
        with store.reading(table.name):
            pass
        try:
            (store.root / table.name).rename(target)
            return 0
        except OSError:
            target.delete()
    frame, escaped = _escape(table.frame) if kind == "csv" and not exact else (table.frame, 0)
    with store.reading(table.name):
        frame.write.options(**WRITING, **_OPTIONS[kind]).save(target.uri, format=kind)
    if escaped:
        (target / ESCAPED).write()
    return escaped


def _headcount(frame: DataFrame, columns: list[str], seed: int, namespace: str) -> DataFrame:
    """In Spark's own SQL, so that it checks our hashing too."""
    key = F.xxhash64(
        F.lit(seed).cast("long"), F.lit(namespace), *(as_bytes(frame, name) for name in columns)
    )
    return frame.agg(F.lit(namespace), F.count("*"), F.coalesce(F.bit_xor(key), F.lit(0))).toDF(
        "side", *Headcount._fields
    )


def _verify(
    store: FolderStore, outcome: Outcome, staged: dict[str, Staged], draft: Path, kind: str
) -> None:
    """Read the nodes back: their number and checksum must be the input's."""
    options, counts = outcome.problem.options, []
    for name in node_tables(options.one_table):
        fields = ({"source": "source"} if options.has_sources else {}) | {
            "id": _id_name(outcome, name)
        }
        if kind == "parquet":
            reader = store.spark.read.schema(staged[name].frame.schema)
            frame, columns = reader.parquet(literal(draft / name)), [*fields.values()]
        else:
            frame, columns = (
                as_frame(store, read_table(store, draft / name, kind, fields).table),
                [*fields],
            )
        counts.append(
            _headcount(frame, columns, options.seed, "node" if options.one_table else name)
        )
    for name, table in staged.items():
        if kind == "parquet":
            manifest.record(draft / name, store.rows(table.name))
            continue
        first = table.frame.columns[0]
        found = read_table(store, draft / name, kind, {"id": first}).table.count()
        if found != store.rows(table.name):
            raise manifest.unseen_rows(draft / name, store.rows(table.name), found)
    if [Headcount(*row[1:]) for row in sorted(union(counts).collect())] != outcome.keyed.headcounts:
        raise RuntimeError("the result does not hold every node exactly once, so it was discarded")


def write_tables(store: FolderStore, outcome: Outcome, draft: Path, output: Output) -> None:
    staged = stage_tables(store, outcome)
    escaped = {name: _write(store, table, draft / name, output) for name, table in staged.items()}
    _verify(store, outcome, staged, draft, output.output_format)
    if count := sum(escaped[name] for name in node_tables(outcome.problem.options.one_table)):
        outcome.checker.warnings.append(
            f"{count:,} ids that a spreadsheet would run as a formula were escaped with an "
            "apostrophe; --exact-csv writes them as they are"
        )


def write_summary(draft: Path, summary: Summary) -> None:
    (draft / SUMMARY).write(json.dumps(asdict(summary), indent=2).encode() + b"\n")
