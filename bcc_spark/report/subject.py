"""A stored result beside its pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from bcc_spark.kernel.weights import Weights
from bcc_spark.spark.intake import Checked
from bcc_spark.spark.store import Store


@dataclass(frozen=True)
class Subject:
    store: Store
    summary: dict[str, Any]
    pairs: Checked
    weights: Weights
    sides: Sequence[DataFrame]  #: Columns ``id``, as bytes, and ``cluster_id``.
    changes: DataFrame | None
    warnings: list[str]


def as_text(id: bytes | bytearray) -> str:
    return id.decode(errors="backslashreplace")
