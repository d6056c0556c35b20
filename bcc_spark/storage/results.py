"""Clusterings that were stored: a result of ours, or another tool's table."""

import json
from dataclasses import asdict
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from bcc_spark.errors import InputError, quote
from bcc_spark.inputs.columns import CLUSTER_ID, SIDES, Columns
from bcc_spark.options import Options, pick
from bcc_spark.reading import requests
from bcc_spark.reading.forms import Form
from bcc_spark.reading.source import Source
from bcc_spark.shards.lasting_ids import CHANGED
from bcc_spark.spark.checkpoint import digest
from bcc_spark.spark.hadoop import HadoopPath
from bcc_spark.spark.intake import Checked, Intake, Rows, read_clusters
from bcc_spark.spark.store import STRICT, FolderStore, stage
from bcc_spark.storage.commit import SUCCESS, SUMMARY
from bcc_spark.summary import FORMAT_VERSION


def read_table(
    store: FolderStore, folder: HadoopPath, kind: str, request: requests.Request
) -> Rows:
    """A table that we wrote, so nothing needs detecting."""
    form = Form(kind, ",", "utf-8", header=True)
    names = (str(name).replace("`", "``") for name in request.fields.values())
    schema = ", ".join(f"`{name}` string" for name in names)
    return Source(store.spark, folder.uri, form).read(store, request, schema)


def describe_input(source: Source, form: Form, options: Options, pairs: Checked) -> dict[str, Any]:
    """For the summary: what was detected, and all that is needed to read the input again."""
    return source.facts | {
        "rows": pairs.count,
        "checksum": digest(pairs.fingerprint)[:16],
        "given": {name: value for name, value in asdict(form).items() if value is not None},
        "columns": {name: getattr(options, name) for name in Columns._fields},
    }


class StoredResult:
    def __init__(self, spark: SparkSession, path: str) -> None:
        try:
            self.folder = HadoopPath(spark, path)
            if not self.folder.exists():
                raise InputError(f"the result {self.folder} does not exist")
            if not (self.folder / SUCCESS).exists():
                raise InputError(f"{self.folder} is no finished result: it has no {SUCCESS}")
            self.summary: dict[str, Any] = json.loads((self.folder / SUMMARY).read())
            if (version := self.summary["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{self.folder} has format version {version}; upgrade bcc-spark")
            self.format: str = self.summary["options"]["output_format"]
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"cannot read the {SUMMARY} of {path}: {error}") from None

    def sides(self, store: FolderStore) -> list[Checked]:
        sides = []
        for side in SIDES:
            request = requests.one_side(self.summary["options"][side])
            rows = read_table(store, self.folder / side, self.format, request)
            sides.append(read_clusters(store, rows, str(self.folder / side), whole=True))
            if (found := sides[-1].count) != (wanted := self.summary[f"{side}_nodes"]):
                raise InputError(
                    f"{self.folder / side} is damaged: it has {found:,} rows, not {wanted:,}"
                )
        return sides

    def pairs(self, store: FolderStore, moved_to: str | None) -> tuple[Checked, Options, list[str]]:
        """The input, read as the run read it; the run's options; and warnings."""
        facts = self.summary["input"]
        options = pick(Options, self.summary["options"] | facts["columns"])
        try:
            source = Source(store.spark, moved_to or facts["path"], pick(Form, facts["given"]))
        except InputError as error:
            raise InputError(f"{error}; say where the result's pairs are with --input") from None
        pairs = Intake(store, options).check(source.read(store, requests.pairs(options)))
        now = describe_input(source, Form(), options, pairs)
        compared = ["rows", "checksum"] if now["format"] == facts["format"] else ["rows"]
        if any(now[name] != facts[name] for name in compared):
            return (
                pairs,
                options,
                [f"{now['path']} is not the input that this result was made from"],
            )
        return pairs, options, []

    def changes(self, store: FolderStore) -> DataFrame | None:
        if self.summary["changes"] is None:
            return None
        names = CHANGED.fields.split()
        schema = ", ".join(f"{name} {'string' if name == 'change' else 'long'}" for name in names)
        reader = store.spark.read.options(**STRICT, header=True).schema(schema)
        return reader.load((self.folder / "changes").literal, format=self.format)


def read_clustering(store: FolderStore, path: str, columns: Columns) -> list[Checked]:
    """A result; a folder with ``left`` and ``right``; or a table of side, id and cluster_id."""
    spark, source = store.spark, Source(store.spark, path, Form())
    folder = source.roots[0].path if len(source.roots) == 1 else None
    if folder and (folder / SUMMARY).exists():
        return StoredResult(spark, folder.uri).sides(store)
    if folder and all((folder / side).exists() for side in SIDES):
        rows = [
            Source(spark, (folder / side).uri, Form()).read(store, requests.one_side(name))
            for side, name in zip(SIDES, columns[:2])
            if name is not None
        ]
    else:
        table = Intake(store, Options()).check(source.read(store, requests.both_sides()), path)
        frame = table.frame.withColumn("side", F.lower(F.col("side").cast("string")))
        if other := frame.where(~F.col("side").isin(*SIDES)).take(1):
            raise InputError(f"side must be 'left' or 'right', not {quote(other[0].side)}")
        names = {"id": "id", CLUSTER_ID: CLUSTER_ID}
        parts = (frame.where(F.col("side") == side).drop("side") for side in SIDES)
        rows = [Rows(stage(store, "side", part), names) for part in parts]
    return [read_clusters(store, each, path, whole=False) for each in rows]
