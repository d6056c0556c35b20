"""What a result remembers, so that no later run undoes what people have decided.

An update takes all of it over, and so does a full run with ``--previous``. A result stores it
whether or not it is updatable.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable, NamedTable, Table
from bcc_spark.core.options import Options
from bcc_spark.core.summary import Summary
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import linking, requests
from bcc_spark.problem.casting import as_id_text
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import KEEP, passthrough
from bcc_spark.problem.denial import Denial
from bcc_spark.problem.problem import Problem

#: The kept tables with the hashes of the denied ids, and with the verdicts.
DENIED, OVERRIDES = "denied", "overrides"
#: The kept table with a hash of each row of ``merged``.
CLEAN_ROWS = "clean_rows"
REMEMBERED = DENIED, OVERRIDES, CLEAN_ROWS
#: For each file of answers, the keys of its rows that are about erased people.
AnswerFiles = dict[str, list[str]]


def memory_facts(summary: Summary) -> dict[str, Any]:
    """Return the summary's ``memory``. Before release 0.5, only updatable results had any."""
    if summary.memory is not None:
        return summary.memory
    kept = summary.kept["tables"] if summary.kept else {}
    overrides = summary.options.get("overrides")
    return {
        "tables": {name: kept[name] for name in (DENIED, OVERRIDES) if name in kept},
        "denial_seed": summary.options["seed"],
        "answer_files": {overrides: []} if overrides else {},
    }


def keeper_fields(summary: Summary, records: str) -> list[str]:
    """Return the fields of a result's table of records that name a node and say whether it is
    kept.
    """
    about = summary.records.get(records, {})
    field_of = {name: field for field, name in passthrough(about.get("columns", ())).items()}
    if about.get("id") not in field_of:
        return []
    return [*(field_of[about[part]] for part in ("source", "id") if about.get(part)), KEEP]


def _kept_nodes(fields: Sequence[str], source: str | None, records: pa.Table) -> pa.Table:
    *of_node, keep = fields
    columns = [as_id_text(records[field].filter(records[keep])) for field in of_node]
    nodes = pa.table(columns, ["source", "id"][-len(columns) :])
    return nodes if source is None else linking.record_nodes(source, nodes)


@dataclass(frozen=True)
class Memory:
    """What one result remembers. Its tables are read only when they are wanted."""

    summary: Summary
    read_kept: Callable[[str], InputTable]  #: One of the tables that ``memory_facts`` lists.
    read_records: Callable[[str], Table]  #: A table of records, with its ``keeper_fields``.
    opened_files: Sequence[str] = ()  #: Those that hold questions about the result itself.

    @property
    def facts(self) -> dict[str, Any]:
        return memory_facts(self.summary)

    @property
    def answer_files(self) -> AnswerFiles:
        return {path: [] for path in self.opened_files} | dict(self.facts["answer_files"])

    def rows(self, name: str) -> int:
        """Count the ids that it denies, or its verdicts."""
        return int(self.facts["tables"].get(name, {}).get("rows", 0))

    def table(self, name: str, engine: Engine) -> InputTable | None:
        """Read the denied ids or the verdicts, if there are any."""
        return engine.read(self.read_kept(name), requests.exactly({})) if self.rows(name) else None

    def denial(self, engine: Engine, options: Options) -> Denial:
        denied = self.table(DENIED, engine)
        if denied is None:
            return Denial.of_nobody(options)
        return Denial(options, self.facts["denial_seed"], denied.table.load()["hash"].to_numpy())

    def keepers(self, name: str, engine: Engine) -> Table | None:
        """Read the nodes of the records that the clusters keep, in the table of that name."""
        if not (fields := keeper_fields(self.summary, name)):
            return None
        source = self.summary.records[name]["id"] if self.summary.options.get("keys") else None
        nodes = self.read_records(name).map(partial(_kept_nodes, fields, source))
        return engine.read(InputTable(nodes, {}), requests.exactly({})).table

    def loaded(self) -> "Memory":
        """Bring the memory into this process, where it outlasts the result's files and its
        session.
        """
        kept = {name: self.read_kept(name) for name in self.facts["tables"]}
        kept = {
            name: replace(raw, table=ArrowTable(raw.table.load())) for name, raw in kept.items()
        }
        records = {
            name: ArrowTable(self.read_records(name).map(methodcaller("select", fields)).load())
            for name in self.summary.records
            if (fields := keeper_fields(self.summary, name))
        }
        return replace(self, read_kept=kept.__getitem__, read_records=records.__getitem__)


def with_keepers(problem: Problem, memory: Memory, engine: Engine) -> Problem:
    """Tell a problem's records which of them the earlier result kept, and its clean rows."""
    records = [
        replace(table, keepers=memory.keepers(table.name, engine)) for table in problem.records
    ]
    clean_rows = memory.table(CLEAN_ROWS, engine)
    return replace(problem, records=records, clean_rows=clean_rows.table if clean_rows else None)


def describe(kept: Mapping[str, NamedTable], problem: Problem, checker: Checker) -> dict[str, Any]:
    """Make the summary's ``memory``, for a run that keeps these tables."""
    tables = {name: kept[name] for name in REMEMBERED if name in kept}
    return {
        "tables": {
            name: {"rows": table.rows, "columns": table.names} for name, table in tables.items()
        },
        "denial_seed": problem.denial.seed if problem.denial else None,
        "answer_files": dict(sorted(checker.answer_files.items())),
    }
