"""From a caller's DataFrames to stored, validated ones."""

from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from bcc_spark.errors import InputError
from bcc_spark.inputs import columns as rules
from bcc_spark.inputs.columns import CLUSTER_ID, PROBLEM, ROW, Columns
from bcc_spark.kernel.weights import Weights
from bcc_spark.options import Options
from bcc_spark.spark.sql import as_bytes, column, union
from bcc_spark.spark.store import Staged, Store, stage

_TEXT = (T.StringType, T.CharType, T.VarcharType, T.NullType)


class Rows(NamedTuple):
    """Stored rows. ``names`` maps each of their fields to its column in the input."""

    staged: Staged
    names: dict[str, str]


@dataclass(frozen=True)
class Checked:
    """Rows that are all usable."""

    staged: Staged
    names: dict[str, str]
    count: int
    id_bytes: int
    largest_score: float
    fingerprint: list[object]

    @property
    def frame(self) -> DataFrame:
        return self.staged.frame.select(*self.names)

    @property
    def columns(self) -> Columns:
        return Columns(self.names["left"], self.names["right"], self.names.get("score"))

    def weights(self, options: Options) -> Weights:
        return Weights.fit(options, self.count, self.largest_score)


def names_of(frame: DataFrame) -> list[str]:
    if not type(frame).__module__.startswith("pyspark.sql"):
        raise InputError(f"expected a Spark DataFrame, not a {type(frame).__name__}")
    return [name for name in frame.columns if name not in (PROBLEM, ROW)]


def _typed(field: str, name: str, kind: T.DataType) -> Column:
    value = F.col(field)
    if field == "score":
        is_number = isinstance(kind, (T.NumericType, T.BooleanType))
        return value.cast("double" if is_number else "string")
    if field == CLUSTER_ID or isinstance(kind, _TEXT):
        return value.cast("string")
    if isinstance(kind, (T.IntegralType, T.DateType, T.BinaryType)) or (
        isinstance(kind, T.DecimalType) and kind.scale == 0
    ):
        return value
    raise rules.unusable_type(name, kind.simpleString())


def snapshot(store: Store, frame: DataFrame, names: dict[str, str]) -> Rows:
    """Evaluate the named columns of a frame, once."""
    given, kinds = frame.columns, dict(zip(frame.columns, frame.schema))
    # By position, because Spark itself cannot tell "ID" from "id".
    fields = {name: field for field, name in names.items()} | {PROBLEM: PROBLEM, ROW: ROW}
    renamed = frame.toDF(*(fields.get(name, f"_{at}") for at, name in enumerate(given)))
    typed = [
        _typed(field, name, kinds[name].dataType).alias(field) for field, name in names.items()
    ]
    reported = [name for name in (PROBLEM, ROW) if name in given]
    return Rows(stage(store, "input", renamed.select(*typed, *reported)), names)


class Intake:
    """Validates the inputs of one run, and collects the rows that it was told to skip."""

    def __init__(self, store: Store, options: Options) -> None:
        self.store, self.options = store, options
        self._skipped: list[DataFrame] = []
        self.warnings: list[str] = []
        self.skipped_count = 0

    def bad_rows(self) -> DataFrame | None:
        return union(self._skipped) if self._skipped else None

    def pairs(self, frame: DataFrame) -> Checked:
        fields = rules.choose(names_of(frame), self.options).fields()
        return self.check(snapshot(self.store, frame, fields))

    def nodes(self, frame: DataFrame, wanted: str, where: str) -> Checked:
        fields = {"id": rules.id_column(names_of(frame), wanted)}
        return self.check(snapshot(self.store, frame, fields), where)

    def check(self, rows: Rows, where: str = "") -> Checked:
        frame, values, faults = rows.staged.frame, {}, []
        ids = {name: field for field, name in rows.names.items() if field != "score"}
        sized = {
            name: F.octet_length(field)
            for name, field in ids.items()
            if isinstance(frame.schema[field].dataType, (T.StringType, T.BinaryType))
        }
        for name, field in ids.items():
            values[field] = F.col(field)
            empty = F.coalesce(sized[name], F.lit(0)) == 0 if name in sized else F.isnull(field)
            faults.append(F.when(empty, rules.empty_id(name)))
        as_text = "score" in rows.names and frame.schema["score"].dataType != T.DoubleType()
        if "score" in rows.names:
            text = F.regexp_replace("score", r"^\s+|\s+$", "")
            read = F.when(text.rlike(rules.NUMBER), text.cast("double"))
            values["score"] = read if as_text else F.col("score")
            finite = F.coalesce(F.abs(values["score"]) < float("inf"), F.lit(False))
            faults.append(F.when(~finite, rules.bad_score(rows.names["score"])))
        reported = PROBLEM in frame.columns
        problem = F.coalesce(*([F.col(PROBLEM)] if reported else []), *faults)

        good, mixed = problem.isNull(), F.xxhash64(*values.values())
        figures = frame.where(good).agg(
            F.count("*"),
            F.max(F.abs(values.get("score", F.lit(1.0)))),
            F.sum(sum(sized.values(), F.lit(0).cast("long"))),
            F.sum(F.shiftright(mixed, 32)),
            F.sum(F.shiftright(F.shiftleft(mixed, 32), 32)),
            *(F.max(length) for length in sized.values()),
        )
        count, largest, id_bytes, high, low, *longest = figures.collect()[0]
        for name, length in zip(sized, longest):
            rules.check_id_length(name, length or 0)

        staged, has_bad = rows.staged, count < frame.count()
        if has_bad:
            cells = (F.coalesce(F.col(field).cast("string"), F.lit("")) for field in rows.names)
            row = F.coalesce(*([F.col(ROW)] if reported else []), F.concat_ws(",", *cells))
            self._judge(
                frame.where(~good).select(problem.alias("problem"), row.alias("row")), where
            )
        if has_bad or as_text:
            kept = frame.where(good).select(*(value.alias(f) for f, value in values.items()))
            staged = stage(self.store, "checked", kept)
        fingerprint = [count, high, low, staged.frame.select(*rows.names).schema.simpleString()]
        return Checked(staged, rows.names, count, id_bytes or 0, largest or 1, fingerprint)

    def _judge(self, bad: DataFrame, where: str) -> None:
        short = F.substring("row", 1, 200)
        found = bad.groupBy("problem").agg(F.count("*"), F.min(short), F.max(short)).collect()
        problems = {problem: (count, sorted({*shown})) for problem, count, *shown in found}
        place = f" of {where}" if where else ""
        self.warnings += rules.judge_bad_rows(problems, self.options.on_bad_rows, place)
        self.skipped_count += sum(count for count, _ in problems.values())
        self._skipped.append(bad)


def convert(store: Store, nodes: Checked, pairs: Checked, side: str, where: str) -> Staged:
    """Ids in the type of the pairs' column. No id may change on the way."""
    kind, frame = pairs.frame.schema[side].dataType, nodes.frame
    if frame.schema["id"].dataType == kind:
        return nodes.staged
    error = rules.unfit_ids(where, pairs.names[side], kind.simpleString())
    cast = frame.select(
        F.expr(f"try_cast(cast(id AS string) AS {kind.simpleString()})").alias("id"),
        as_bytes(frame, "id").alias("given"),
    )
    if cast.where(~as_bytes(cast, "id").eqNullSafe(F.col("given"))).take(1):
        raise error
    return stage(store, "nodes", cast.select("id"))


def read_clusters(store: Store, rows: Rows, where: str, whole: bool) -> Checked:
    """One side of a clustering: ``id`` as bytes, and ``cluster_id``, a long if ``whole``."""
    checked = Intake(store, Options()).check(rows, where)
    frame = checked.frame
    label = F.expr(f"try_cast({CLUSTER_ID} AS long)") if whole else column(CLUSTER_ID)
    both = frame.select(as_bytes(frame, "id").alias("id"), label.alias(CLUSTER_ID))
    staged = stage(store, "clustering", both)
    store.drop(rows.staged.name)
    if staged.frame.where(F.isnull(CLUSTER_ID)).take(1):
        raise rules.bad_cluster_ids(where)
    twice = staged.frame.groupBy("id").count().where("count > 1")
    count, example = twice.agg(F.count("*"), F.min(F.col("id").cast("string"))).collect()[0]
    if count:
        raise rules.listed_twice(where, count, example)
    return Checked(staged, rows.names, checked.count, checked.id_bytes, 1, checked.fingerprint)
