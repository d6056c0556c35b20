"""A result that any release has stored."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, refusing
from bcc_spark.core.flags import pick
from bcc_spark.core.job import FormatOptions
from bcc_spark.core.options import Options
from bcc_spark.core.summary import ONE_TABLE_FORMAT, Summary
from bcc_spark.engine_protocol import Engine
from bcc_spark.io.files.commit import SUCCESS, SUMMARY, Destination
from bcc_spark.io.files.notes import noted_files
from bcc_spark.io.files.paths import Locate, Path
from bcc_spark.match.survey import Survey
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.clusterings import are_swapped, wrong_shape
from bcc_spark.problem.columns import (
    CANONICAL_ID,
    CANONICAL_SOURCE,
    CLUSTER_ID,
    CURRENT_ID,
    FORMER_ID,
    KEEP,
    MARGIN,
    POSSIBLE,
    SIDES,
    Names,
    is_passthrough,
    merged_table,
    node_tables,
    pairs_columns,
    possible_columns,
    record_tables,
    side_columns,
)
from bcc_spark.problem.ids import TEXT
from bcc_spark.problem.records import result_columns
from bcc_spark.run import kept
from bcc_spark.run.memory.memory import Memory, keeper_fields, memory_facts
from bcc_spark.solve.lasting_ids import CHANGES_SCHEMA

_TEXT = {"id", "source", "representative", "representative_source", "change", "problem", "row"}
_TEXT |= {FORMER_ID, CANONICAL_ID, CANONICAL_SOURCE, "id_l", "id_r", "source_l", "source_r"}
_TYPES = {**dict.fromkeys((MARGIN, "density", "score", "probability"), "double"), KEEP: "bool"}


def _from_text(rows: pa.Table) -> pa.Table:
    """Give a table that was stored as text its types. Ids come back as text."""

    def typed(field: str) -> pa.ChunkedArray:
        is_as_given = is_passthrough(field) or (field == CANONICAL_ID and KEEP in rows.column_names)
        if is_as_given and rows[field].type not in TEXT:
            return rows[field]
        text = rows[field].cast(pa.string())
        text = pc.if_else(pc.equal(text, ""), None, text)
        return (
            text
            if field in _TEXT or is_passthrough(field)
            else text.cast(_TYPES.get(field, "int64"))
        )

    return pa.table({field: typed(field) for field in rows.column_names})


def _columns(summary: Summary, options: Options) -> dict[str, Names]:
    """List the fields of each table of a result, with their columns."""
    source = ["source"] if options.has_sources else []
    margin = [MARGIN] if options.margins else []
    sizes = ["size"] if options.one_table else ["left_size", "right_size"]
    member = ["representative", *(f"representative_{name}" for name in source)]
    tables = {
        name: [
            *source,
            "id",
            CLUSTER_ID,
            *margin,
            *summary.records.get(records, {}).get("canonical", ()),
        ]
        for name, records in zip(node_tables(options.one_table), record_tables(options.one_table))
    }
    tables["clusters"] = [CLUSTER_ID, *sizes, "edges", "density", "cut_edges", *member]
    tables |= {"changes": CHANGES_SCHEMA.names} if summary.changes is not None else {}
    tables |= {"bad_rows": ["problem", "row"]} if summary.bad_rows else {}
    tables |= {"former_ids": [FORMER_ID, CLUSTER_ID]} if summary.former_ids is not None else {}
    tables |= {"retired": [CLUSTER_ID, CURRENT_ID]} if summary.retired is not None else {}
    tables |= {"pairs": [*pairs_columns(options.has_sources)]} if summary.matching else {}
    tables |= (
        {POSSIBLE: possible_columns(options.has_sources)} if summary.possible is not None else {}
    )
    id_names = summary.options
    if summary.matching and not options.one_table:
        id_names = {side: summary.records[f"{side}_records"]["id"] for side in SIDES}
    columns = {name: dict(zip(fields, fields)) for name, fields in tables.items()}
    for name in columns.keys() & SIDES:
        del columns[name]["id"]
        columns[name] = side_columns(id_names[name], columns[name])
    for name, about in summary.records.items():
        columns |= result_columns(name, about)
    return columns


class StoredResult(ABC):
    """A result in a folder or a catalog, whose tables are read when they are wanted."""

    def __init__(self, place: str, summary: str | bytes) -> None:
        self.place = place
        with refusing(f"cannot read the {SUMMARY} of {place}", ValueError, LookupError, TypeError):
            written = json.loads(summary)
            if "clean_version" in written:
                raise InputError(f"{place} holds two results; name {place}/left or {place}/right")
            version = written["format_version"]
            if version > ONE_TABLE_FORMAT:
                raise InputError(f"{place} has format version {version}; upgrade bcc-spark")
            if "nodes" not in written:
                written["nodes"] = written["left_nodes"] + written["right_nodes"]
            self.summary = pick(Summary, written)
            # Releases before 0.5 have no such option, and took every id as it was written.
            self.options = pick(Options, {"exact_ids": True} | written["options"])
            self.format: str = written["options"]["output_format"]
            self.columns = _columns(self.summary, self.options)

    @abstractmethod
    def _read(self, name: str, fields: Names, engine: Engine) -> Table: ...

    def rows(self, name: str) -> int:
        """Return the number of rows that a table has by the summary."""
        for records, about in self.summary.records.items():
            if name in (records, merged_table(records)):
                return int(about["rows" if name == records else "entities"])
        if name == "pairs" and self.summary.matching:
            return int(self.summary.matching["pairs"])
        if name == "changes":
            return sum((self.summary.changes or {}).values())
        return int(getattr(self.summary, f"{name}_nodes" if name in SIDES else name))

    def _read_whole(self, name: str, fields: Names, rows: int, engine: Engine) -> Table:
        table = self._read(name, fields, engine)
        count = table.count()
        if count != rows:
            raise InputError(f"{self.place}/{name} is damaged: it has {count:,} rows, not {rows:,}")
        return table

    def table(self, name: str, engine: Engine) -> Table:
        """Read a table, with the ids of a side under the name ``id``."""
        table = self._read_whole(name, self.columns[name], self.rows(name), engine)
        with refusing(f"{self.place}/{name} is damaged", pa.ArrowInvalid):
            fields = [*self.columns[name]]
            table = table.map(lambda rows: rows.select(fields))
            return table if self.format == "parquet" else table.map(_from_text)

    def kept_table(self, name: str, engine: Engine) -> InputTable:
        """Read one of the tables that an update needs."""
        about = kept.facts_of(self.summary)["tables"][name]
        if not kept.needs_a_copy(name, self.format, bool(self.summary.records)):
            return InputTable(self.table(name, engine), about["columns"])
        return self._kept_copy(name, about, engine)

    def _kept_copy(self, name: str, about: Mapping[str, Any], engine: Engine) -> InputTable:
        fields = {field: field for field in about["columns"]}
        table = self._read_whole(kept.PREFIX + name, fields, about["rows"], engine)
        return InputTable(table, about["columns"])

    def _remembered(self, engine: Engine, name: str) -> InputTable:
        return self._kept_copy(name, memory_facts(self.summary)["tables"][name], engine)

    def _keeper_columns(self, engine: Engine, name: str) -> Table:
        fields = {field: self.columns[name][field] for field in keeper_fields(self.summary, name)}
        table = self._read(name, fields, engine).map(methodcaller("select", [*fields]))
        return table if self.format == "parquet" else table.map(_from_text)

    def memory(self, engine: Engine) -> Memory:
        read_kept = partial(self._remembered, engine)
        read_records = partial(self._keeper_columns, engine)
        return Memory(self.summary, read_kept, read_records)

    def survey(self, engine: Engine) -> Survey:
        """Read what a matched result knows of its fields and tokens."""

        def read(name: str, schema: pa.Schema) -> pa.Table:
            fields = dict(zip(schema.names, schema.names))
            return self._read(kept.PREFIX + name, fields, engine).load()

        return Survey.from_stored(self.summary, read)

    def log(self, engine: Engine) -> InputTable | None:
        """Read the log that a result has kept beside its records, if it has."""
        about = (self.summary.matching or {}).get(kept.LOG)
        return about and self._kept_copy(kept.LOG, about, engine)

    def node_tables(self, pairs: Names, one_table: bool) -> list[str]:
        """Name the tables of nodes, in the order of the sides of a run on these pairs."""
        if one_table != self.options.one_table:
            raise wrong_shape(one_table)
        if ("left_source" in pairs) != self.options.has_sources:
            raise InputError(f"either {self.place} or this run has sources, but not both")
        names = list(node_tables(one_table))
        ids = [[self.columns[name]["id"]] for name in names]
        return names[::-1] if not one_table and are_swapped(ids[0], ids[1], pairs) else names

    def how_to_read(self, is_moved: bool) -> tuple[FormatOptions, Options]:
        """Return the form and the columns of the input. What the run detected then counts."""
        facts = self.summary.input
        form = pick(FormatOptions, facts["given"])
        if facts["format"] not in ("csv", "xlsx") or (self.summary.kept and not is_moved):
            return form, self.options
        if not is_moved:
            header = form.header if facts["header"] else False
            form = replace(form, delimiter=facts["delimiter"], header=header)
        return form, replace(self.options, **facts["columns"])


class InFolder(StoredResult):
    """A result that is stored in a folder."""

    def __init__(self, locate: Locate, path: str) -> None:
        with refusing(f"cannot read the {SUMMARY} of {path}", OSError):
            self.folder = locate(path)
            if not self.folder.exists():
                raise InputError(f"the result {self.folder} does not exist")
            if not (self.folder / SUCCESS).exists():
                raise InputError(f"{self.folder} is no finished result: it has no {SUCCESS}")
            Destination(self.folder, None, overwrite=False, locate=locate).tidy()
            super().__init__(str(self.folder), (self.folder / SUMMARY).read())

    def memory(self, engine: Engine) -> Memory:
        return replace(super().memory(engine), opened_files=noted_files(self.folder))

    def folder_of(self, name: str) -> Path:
        if not (self.folder / name).exists():
            raise InputError(f"{self.folder} is damaged: it lacks the table {name}")
        return self.folder / name

    def _read(self, name: str, fields: Names, engine: Engine) -> Table:
        format = "parquet" if name.startswith(kept.PREFIX) else self.format
        return engine.read_back(self.folder_of(name), format, fields)
