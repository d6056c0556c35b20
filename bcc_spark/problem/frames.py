"""Converting pandas frames to Arrow, and back."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.problem.casting import in_plain_type
from bcc_spark.problem.checks import InputTable, unusable_type
from bcc_spark.problem.columns import CLUSTER_ID, FIRST, is_passthrough, no_field, path_in
from bcc_spark.problem.ids import BINARY, TEXT
from bcc_spark.problem.limits import check_nesting
from bcc_spark.problem.requests import Request


def column(frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
    return frame.iloc[:, [str(column) for column in frame.columns].index(name)]


def inner(values: pa.ChunkedArray, path: list[str]) -> pa.ChunkedArray:
    """Take the field of a column of structs that the rest of the path names."""
    for depth, name in enumerate(path[1:], start=1):
        if values.type == pa.null():
            break
        known = [field.name for field in values.type] if pa.types.is_struct(values.type) else []
        if name not in known:
            raise no_field(path[:depth], name, known)
        values = pc.struct_field(values, name)
    return values


def _to_arrow(field: str, values: "pd.Series[Any]") -> pa.ChunkedArray:
    """Convert a column to the Arrow type that its field needs."""
    is_number = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_complex_dtype(values)
    if field == "score" and is_number:
        return pa.chunked_array([values.to_numpy(np.float64, na_value=np.nan)])
    if field in ("score", "match", FIRST) or (
        field == CLUSTER_ID and values.dtype.kind not in "if"
    ):
        values = values.astype(str).where(values.notna())
    try:
        array = pa.table({field: pa.array(values, from_pandas=True)})[field]
    except (pa.ArrowException, OverflowError, UnicodeError):
        if is_passthrough(field):
            return _to_arrow("match", values)  # As text.
        raise unusable_type(str(values.name), "object, with values that fit no one type") from None
    check_nesting(str(values.name), array.type)
    if array.type not in (*TEXT, *BINARY):  # A pandas frame may hold any type of Arrow's.
        array = in_plain_type(array)
    if array.null_count == len(array) and not pa.types.is_integer(array.type):
        return pa.chunked_array([pa.nulls(len(array), pa.string())])
    return array


def read_frame(frame: pd.DataFrame, request: Request) -> InputTable:
    """Take the requested columns of a pandas frame."""
    offered = [str(name) for name in frame.columns]
    names = request.among(offered)
    columns = {}
    place = {name: at for at, name in reversed([*enumerate(offered)])}
    for field, name in names.items():
        path = path_in(place, name) or [name]
        head, *rest = path
        values = inner(_to_arrow("id" if rest else field, frame.iloc[:, place[head]]), path)
        is_score = field == "score" and pa.types.is_integer(values.type)
        columns[field] = values.cast(pa.float64()) if is_score else values
    return InputTable(ArrowTable(pa.table(columns)), names, offered)


def restore(
    ids: pa.ChunkedArray, like: "pd.Series[Any] | None", is_nullable: bool = False
) -> "pd.Series[Any]":
    """Convert ids back to the type of the input column, if any, or to its nullable form if there
    are nulls.
    """
    is_nullable |= like is not None and not isinstance(like.dtype, np.dtype)
    if pa.types.is_integer(ids.type) and (ids.null_count or is_nullable):
        nullable = pd.api.types.pandas_dtype(str(ids.type).title().replace("Uint", "UInt"))
        values = ids.to_pandas(types_mapper={ids.type: nullable}.get)
    else:
        values = ids.to_pandas()
    if like is None:
        return pd.Series(values)
    if isinstance(like.dtype, pd.CategoricalDtype):
        more = pd.Index(values.dropna()).difference(like.dtype.categories)
        known = like.dtype.categories.append(more) if len(more) else like.dtype.categories
        return pd.Series(pd.Categorical(values, known, like.dtype.ordered))
    is_plain = isinstance(like.dtype, np.dtype)
    if like.dtype.kind == "f" or (is_plain and (ids.null_count or not len(like))):
        return pd.Series(values)
    return pd.Series(values).astype(like.dtype)


def with_none(texts: "pd.Series[Any]") -> "pd.Series[Any]":
    """Write missing text as None.

    From pandas 3 on it would be NaN, which programs do not expect.
    """
    is_default = isinstance(texts.dtype, pd.StringDtype) and texts.dtype.na_value is not pd.NA
    return texts.astype(object).where(texts.notna(), None) if is_default else texts
