"""Clusterings that were stored: a result of any release, or another tool's table."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from bcc_spark.engines.spark.hadoop import literal, locate
from bcc_spark.engines.spark.reading.source import Source
from bcc_spark.engines.spark.store import STRICT, FolderStore
from bcc_spark.engines.spark.tables import as_frame
from bcc_spark.errors import InputError
from bcc_spark.files.commit import SUCCESS, SUMMARY
from bcc_spark.files.paths import Path
from bcc_spark.options import FormatOptions, Options, pick
from bcc_spark.problem import requests
from bcc_spark.problem.checks import Raw
from bcc_spark.problem.clusterings import Given, are_swapped, wrong_shape
from bcc_spark.problem.columns import CLUSTER_ID, MARGIN, SIDES, Names, node_tables
from bcc_spark.problem.tables import Table
from bcc_spark.shards.lasting_ids import CHANGES_SCHEMA
from bcc_spark.summary import ONE_TABLE_FORMAT, Summary

_TEXT = {"id", "source", "representative", "representative_source", "change", "problem", "row"}
_DOUBLES = {MARGIN, "density"}


def read_table(store: FolderStore, folder: Path, kind: str, fields: Names) -> Raw:
    """A table that we wrote, so nothing needs detecting. From CSV and JSON, all is text."""
    form = FormatOptions(format=kind, delimiter=",", encoding="utf-8", header=True)
    return Source(store.spark, folder.uri).read(store, requests.exactly(fields), form, is_ours=True)


def _from_text(field: str) -> Column:
    if field in _TEXT:
        return F.when(F.col(field) != "", F.col(field))
    return F.expr(f"try_cast({field} AS {'double' if field in _DOUBLES else 'long'})")


def _columns(summary: Summary, options: Options) -> dict[str, Names]:
    """For each table of a result, its fields and their columns."""
    source, margin = ["source"] * options.has_sources, [MARGIN] * options.margins
    sizes = ["size"] if options.one_table else ["left_size", "right_size"]
    member = ["representative", *(f"representative_{each}" for each in source)]
    tables = {name: [*source, "id", CLUSTER_ID, *margin] for name in node_tables(options.one_table)}
    tables["clusters"] = [CLUSTER_ID, *sizes, "edges", "density", "cut_edges", *member]
    tables |= {"changes": CHANGES_SCHEMA.names} if summary.changes is not None else {}
    tables |= {"bad_rows": ["problem", "row"]} if summary.bad_rows else {}
    return {
        name: {f: summary.options[name] if f == "id" and name in SIDES else f for f in fields}
        for name, fields in tables.items()
    }


class StoredResult:
    def __init__(self, spark: SparkSession, path: str) -> None:
        self._spark = spark
        try:
            self.folder = locate(spark, path)
            if not self.folder.exists():
                raise InputError(f"the result {self.folder} does not exist")
            if not (self.folder / SUCCESS).exists():
                raise InputError(f"{self.folder} is no finished result: it has no {SUCCESS}")
            written = json.loads((self.folder / SUMMARY).read())
            if (version := written["format_version"]) > ONE_TABLE_FORMAT:
                raise InputError(f"{self.folder} has format version {version}; upgrade bcc-spark")
            if "nodes" not in written:
                written["nodes"] = written["left_nodes"] + written["right_nodes"]
            self.summary, self.options = pick(Summary, written), pick(Options, written["options"])
            self.format: str = written["options"]["output_format"]
            self.columns = _columns(self.summary, self.options)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"cannot read the {SUMMARY} of {path}: {error}") from None

    def frame(self, name: str, store: Callable[[], FolderStore]) -> DataFrame:
        fields = self.columns[name]
        if not (self.folder / name).exists():
            raise InputError(f"{self.folder} is damaged: it lacks the table {name}")
        if self.format == "parquet":
            return self._spark.read.options(**STRICT).parquet(literal(self.folder / name))
        table = read_table(store(), self.folder / name, self.format, fields).table
        text = as_frame(store(), table)
        return text.select(*map(_from_text, fields)).toDF(*fields.values())

    def _count(self, name: str) -> int:
        return int(getattr(self.summary, f"{name}_nodes" if name in SIDES else name))

    def check_counts(self, tables: Mapping[str, Table]) -> None:
        for name in (*node_tables(self.options.one_table), "clusters"):
            if (found := tables[name].count()) != self._count(name):
                raise InputError(
                    f"{self.folder / name} is damaged: it has {found:,} rows, "
                    f"not {self._count(name):,}"
                )

    def clustering(self, store: FolderStore, pairs: Names, one_table: bool) -> Given:
        if one_table != self.options.one_table:
            raise wrong_shape(one_table)
        if ("left_source" in pairs) != self.options.has_sources:
            raise InputError(f"either {self.folder} or this run has sources, but not both")
        names = list(node_tables(one_table))
        if not one_table and are_swapped(
            [self.columns["left"]["id"]], [self.columns["right"]["id"]], pairs
        ):
            names.reverse()
        fields = (
            {f: column for f, column in self.columns[name].items() if f != MARGIN} for name in names
        )
        parts = [
            read_table(store, self.folder / name, self.format, own)
            for name, own in zip(names, fields)
        ]
        return Given([replace(part, warnings=()) for part in parts], list(map(self._count, names)))

    def how_to_read(self, options: Options, is_moved: bool) -> tuple[FormatOptions, Options]:
        """The form and the columns of the input. What the run detected then counts."""
        facts = self.summary.input
        form, asked = pick(FormatOptions, facts["given"]), replace(options, **facts["columns"])
        if facts["format"] != "csv":
            return form, options
        if not is_moved:
            form = replace(
                form, delimiter=facts["delimiter"], header=form.header if facts["header"] else False
            )
        return form, asked

    def can_find(self, path: str) -> bool:
        try:
            Source(self._spark, path)
        except InputError:
            return False
        return True


def read_clustering(store: FolderStore, path: str, pairs: Names, one_table: bool) -> Given:
    """A result; a folder with its tables of nodes; or one table of all nodes."""
    spark, names = store.spark, node_tables(one_table)
    folder = None if path.startswith("table:") else locate(spark, path)
    if folder and (folder / SUMMARY).exists():
        return StoredResult(spark, folder.uri).clustering(store, pairs, one_table)
    if folder and all((folder / name).exists() for name in names):
        sides = [None] if one_table else [0, 1]
        asked = (requests.nodes(pairs, side, [CLUSTER_ID]) for side in sides)
        return Given(
            [
                Source(spark, (folder / name).uri).read(store, request, FormatOptions())
                for name, request in zip(names, asked)
            ]
        )
    request = requests.nodes(pairs, None, [CLUSTER_ID] if one_table else ["side", CLUSTER_ID])
    return Given([Source(spark, path).read(store, request, FormatOptions())])
