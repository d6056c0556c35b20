"""pandas frames to validated Arrow columns, and back."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.errors import InputError
from bcc_spark.inputs import columns as rules
from bcc_spark.inputs.columns import CLUSTER_ID, Columns
from bcc_spark.kernel.jit import Array
from bcc_spark.kernel.weights import Weights
from bcc_spark.options import Options

_TEXT = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def names(frame: pd.DataFrame) -> list[str]:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"expected a pandas DataFrame, not a {type(frame).__name__}")
    return [str(name) for name in frame.columns]


def column(frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
    return frame.iloc[:, names(frame).index(name)]


def _ids(values: "pd.Series[Any]") -> tuple[pa.ChunkedArray, Array]:
    """The ids, and which of them are null or empty."""
    name = str(values.name)
    try:
        ids = pa.table({"id": pa.array(values, from_pandas=True)})["id"]
    except (pa.ArrowException, OverflowError, UnicodeError):
        raise rules.unusable_type(name, "object, with values that fit no one type") from None
    if pa.types.is_dictionary(ids.type):
        ids = ids.cast(ids.type.value_type)
    if ids.null_count == len(ids) and not pa.types.is_integer(ids.type):
        ids = pa.chunked_array([pa.nulls(len(ids), pa.string())])
    bad, kind = ids.is_null(), ids.type
    if kind in _TEXT:
        length = pc.binary_length(ids)
        rules.check_id_length(name, pc.max(length).as_py() or 0)
        bad = pc.equal(length, 0).fill_null(True)
    elif not (
        pa.types.is_integer(kind)
        or pa.types.is_date32(kind)
        or (pa.types.is_decimal(kind) and kind.scale == 0)
    ):
        nulls = f" ({ids.null_count:,} of its values are null)" if ids.null_count else ""
        raise rules.unusable_type(name, f"{values.dtype}{nulls}")
    return ids, bad.to_numpy()


def _scores(values: "pd.Series[Any]") -> Array:
    """Doubles, with NaN for what cannot be read."""
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_complex_dtype(values):
        return values.to_numpy(np.float64, na_value=np.nan)
    text = pc.utf8_trim_whitespace(pa.array(values.astype(str), pa.string()))
    numbers = pc.if_else(pc.match_substring_regex(text, rules.NUMBER), text, "nan")
    scores: Array = numbers.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return scores


class Intake:
    """Validates the frames of one call, and collects the rows that it was told to skip."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._skipped: list[pd.DataFrame] = []
        self.warnings: list[str] = []

    def bad_rows(self) -> pd.DataFrame | None:
        return pd.concat(self._skipped, ignore_index=True) if self._skipped else None

    def rows(self, frame: pd.DataFrame, fields: dict[str, str], where: str = "") -> pa.Table:
        table, problems, good = {}, {}, np.ones(len(frame), bool)
        for field, name in fields.items():
            if field == "score":
                table[field] = _scores(column(frame, name))
                problem, bad = rules.bad_score(name), good & ~np.isfinite(table[field])
            else:
                table[field], empty = _ids(column(frame, name))
                problem, bad = rules.empty_id(name), good & empty
            if bad.any():
                cells = (
                    column(frame, each)[bad].astype(str).to_numpy() for each in fields.values()
                )
                rows = reduce(lambda row, cell: row + "," + cell, cells)
                self._skipped.append(pd.DataFrame({"problem": problem, "row": rows}))
                problems[problem], good = (len(rows), list(rows[:3])), good & ~bad
        self.warnings += rules.judge_bad_rows(problems, self._options.on_bad_rows, where)
        return pa.table(table).filter(good) if problems else pa.table(table)

    def pairs(self, frame: pd.DataFrame) -> tuple[pa.Table, Columns, Weights]:
        options = self._options
        chosen = rules.choose(names(frame), options)
        pairs = self.rows(frame, chosen.fields())
        largest = pc.max(pc.abs(pairs["score"])).as_py() if "score" in pairs.column_names else 1
        return pairs, chosen, Weights.fit(options, len(pairs), largest or 1)

    def ids(self, frame: pd.DataFrame, wanted: str, where: str) -> pa.ChunkedArray:
        return self.rows(frame, {"id": rules.id_column(names(frame), wanted)}, f" of {where}")["id"]


def convert(ids: pa.ChunkedArray, kind: pa.DataType, wanted: str, where: str) -> pa.ChunkedArray:
    """Ids in the type of the pairs' column. No id may change on the way."""
    try:
        cast = ids.cast(kind)
        if cast.cast(ids.type).equals(ids):
            return cast
    except pa.ArrowException:
        pass
    raise rules.unfit_ids(where, wanted, kind)


def read_clusters(frame: pd.DataFrame, wanted: str, where: str, whole: bool) -> pa.Table:
    """One side of a clustering, as ``id`` and ``cluster_id``: a long if ``whole``, else text."""
    clusters = column(frame, rules.locate(names(frame), CLUSTER_ID))
    ids = Intake(Options()).ids(frame.drop(columns=[clusters.name]), wanted, where)
    counted = ids.value_counts()
    if len(counted) < len(ids):
        twice = counted.field("values").filter(pc.greater(counted.field("counts"), 1))
        raise rules.listed_twice(where, len(twice), twice[0].as_py())
    if clusters.isna().any() or (whole and len(ids) and clusters.dtype.kind != "i"):
        raise rules.bad_cluster_ids(where)
    labels = (
        pa.array(clusters, pa.int64()) if whole else pa.array(clusters.astype(str), pa.string())
    )
    return pa.table({"id": ids, CLUSTER_ID: labels})


def restore(ids: pa.ChunkedArray, like: "pd.Series[Any]") -> "pd.Series[Any]":
    """Ids in the type of the input column, or its nullable form if there are nulls."""
    if pa.types.is_integer(ids.type) and (ids.null_count or not isinstance(like.dtype, np.dtype)):
        nullable = pd.api.types.pandas_dtype(str(ids.type).title().replace("Uint", "UInt"))
        values = ids.to_pandas(types_mapper={ids.type: nullable}.get)
    else:
        values = ids.to_pandas()
    if isinstance(like.dtype, pd.CategoricalDtype):
        more = pd.Index(values.dropna()).difference(like.dtype.categories)
        known = like.dtype.categories.append(more) if len(more) else like.dtype.categories
        return pd.Series(pd.Categorical(values, known, like.dtype.ordered))
    if isinstance(like.dtype, np.dtype) and (ids.null_count or not len(like)):
        return pd.Series(values)
    return pd.Series(values).astype(like.dtype)
