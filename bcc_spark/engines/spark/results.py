"""The back end whose results are Spark's frames."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from bcc_spark.core.dataflow.tables import ArrowTable, NamedTable, Table, parts_of
from bcc_spark.core.spark_defaults import is_graph
from bcc_spark.engines import storing
from bcc_spark.engines.spark import graphframes
from bcc_spark.engines.spark.catalog.stored import InCatalog
from bcc_spark.engines.spark.engine import OnSpark
from bcc_spark.engines.spark.frames import as_frame, put
from bcc_spark.engines.spark.hadoop import literal
from bcc_spark.engines.spark.sql import is_connect, union
from bcc_spark.engines.spark.store import STRICT
from bcc_spark.engines.spark.tables import SparkTable
from bcc_spark.io.files.local import LocalPath
from bcc_spark.io.files.paths import Path
from bcc_spark.problem.problem import Problem
from bcc_spark.result.contents import Contents, MakeFrame
from bcc_spark.result.stored import InFolder, StoredResult


@dataclass(frozen=True)
class SparkFrames:
    """The ``BackEnd`` of results whose frames are Spark's."""

    engine: OnSpark

    def retain(self, name: str, named: NamedTable) -> tuple[MakeFrame, Table]:
        """Keep a table as a copy in the work folder."""
        whole = named._replace(table=self.engine.united(parts_of(named.table)))
        frame, work_tables = put(self.engine.store, name, whole.renamed(), named.rows)
        return lambda: frame, SparkTable.of(
            self.engine.store, frame.toDF(*named.names), *work_tables
        )

    def frame_of(self, pieces: Iterable[pa.Table]) -> DataFrame:
        return union(as_frame(self.engine.store, ArrowTable(rows)) for rows in pieces)

    @contextmanager
    def working(self) -> Iterator[OnSpark]:
        self.engine.forget_listings()
        with self.engine.working():
            yield self.engine

    def locate_page(self, text: str) -> Path:
        return LocalPath(text) if is_connect(self.engine.spark) else self.engine.locate(text)

    def as_graph(self, sides: Sequence[Any], problem: Callable[[], Problem]) -> Any:
        given = self.engine.job.pairs
        if is_graph(given):
            return graphframes.with_clusters(given, sides)
        pairs = as_frame(self.engine.store, problem().pairs.table)
        return graphframes.from_pairs(pairs, sides, problem().options)

    def close(self) -> None:
        self.engine.close()

    def _frame(self, stored: StoredResult, name: str) -> DataFrame:
        if isinstance(stored, InCatalog):
            return stored.frame(name)
        if isinstance(stored, InFolder) and stored.format == "parquet":
            return self.engine.spark.read.options(**STRICT).parquet(literal(stored.folder_of(name)))
        rows = as_frame(self.engine.store, stored.table(name, self.engine))
        return rows.toDF(*stored.columns[name].values())

    def contents_of(self, stored: StoredResult) -> Contents:
        names = stored.columns.keys()
        return Contents(
            self,
            frames={name: partial(self._frame, stored, name) for name in names},
            table=partial(stored.table, engine=self.engine),
            reread=partial(storing.read_again, self.engine, stored),
            stored_memory=stored.memory(self.engine),
            read_stored=partial(storing.read_kept, self.engine, stored),
            is_in_place=partial(storing.is_in_place, self.engine, stored),
        )
