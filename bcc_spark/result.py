"""What ``cluster`` and ``cluster_local`` return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame

    from bcc_spark.summary import Summary


@dataclass(frozen=True, kw_only=True, eq=False)
class LocalResult:
    """A clustering as pandas frames. docs/output.md describes the tables."""

    left: pd.DataFrame
    right: pd.DataFrame
    clusters: pd.DataFrame
    summary: Summary
    changes: pd.DataFrame | None = None
    bad_rows: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A clustering as Spark DataFrames, readable until ``close`` or the end of ``with``."""

    left: DataFrame
    right: DataFrame
    clusters: DataFrame
    summary: Summary
    changes: DataFrame | None = None
    bad_rows: DataFrame | None = None
    _graph: Callable[[DataFrame, DataFrame], Any] = field(repr=False)
    _close: Callable[[], None] = field(repr=False)

    def to_graphframe(self) -> Any:
        """The input as a GraphFrame whose vertices carry ``cluster_id``."""
        return self._graph(self.left, self.right)

    def close(self) -> None:
        """Remove what the run wrote."""
        self._close()

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
