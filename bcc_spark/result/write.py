"""Writing the tables of a result into a draft, and checking what was written."""

import json
from collections import Counter
from dataclasses import asdict
from functools import partial, reduce
from operator import xor
from typing import Protocol

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.job import Output
from bcc_spark.core.summary import Summary
from bcc_spark.engine_protocol import Engine
from bcc_spark.io.files import manifest
from bcc_spark.io.files.paths import Path
from bcc_spark.io.reading.delimited.files import ESCAPED
from bcc_spark.io.writing.lines import count_formulas, has_text, is_ascii
from bcc_spark.io.writing.parts import ForSheets
from bcc_spark.io.writing.workbook import SHEET_ROWS
from bcc_spark.problem import ids
from bcc_spark.problem.columns import NODE_TABLES, POSSIBLE, Names, node_tables
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.run import kept
from bcc_spark.run.outcome import Outcome
from bcc_spark.solve.interface import NodeCount

#: The driver writes them, and a reader takes no more.
_MOST_SHEETS_OF_PAIRS = 15


class Draft(Protocol):
    """Where a result is written before its commit."""

    def write(self, name: str, table: Table, rows: int) -> None:
        """Write a table, which must then hold so many rows."""

    def read_back(self, name: str, fields: Names) -> Table:
        """Read these fields of a table that was written."""


def _check_fits_a_sheet(name: str, rows: int, sheets: int = 1) -> None:
    if rows > sheets * SHEET_ROWS:
        raise InputError(
            f"{rows:,} rows of {name} are too many for xlsx, whose sheet holds {SHEET_ROWS:,}; "
            "choose another --output-format"
        )


def check_writable(problem: Problem, output: Output) -> None:
    """Refuse, before the work, a problem whose result the output format cannot hold."""
    if output.output_format == "xlsx":
        _check_fits_a_sheet("pairs", problem.pairs.count, _MOST_SHEETS_OF_PAIRS)
        for records in problem.records:
            _check_fits_a_sheet(records.name, records.count)
    for field in problem.pairs.table.schema:
        if output.output_format != "parquet" and field.type in ids.BINARY:
            raise InputError(
                f"the binary ids of {quote(problem.pairs.names[field.name])} need Parquet output"
            )

    for records in problem.records if output.output_format != "parquet" else ():
        for field, name in records.columns.items():
            kind = records.table.schema.field(field).type
            if not has_text(kind):
                raise InputError(
                    f"column {quote(name)} has type {kind}, which needs Parquet output"
                )


def _node_count(keys: Keys, side: int, rows: pa.Table) -> NodeCount:
    return NodeCount(len(rows), int(np.bitwise_xor.reduce(keys.of_rows(side, rows))))


def write_tables(outcome: Outcome, draft: Draft, output_format: str) -> None:
    """Write all tables of a run, and check that the result holds every node exactly once."""
    problem = outcome.reading.problem
    sides = node_tables(problem.options.one_table)
    for name, table in outcome.tables.items():
        draft.write(name, table.renamed(), table.rows)
    for side, name in enumerate(sides):
        names = outcome.tables[name].names
        nodes = draft.read_back(
            name, {field: names[field] for field in ("source", "id") if field in names}
        )
        counts, checksums = zip(*nodes.scan(partial(_node_count, problem.new_keys(), side)))
        if NodeCount(sum(counts), reduce(xor, checksums)) != outcome.keyed.node_counts[side]:
            raise OSError(
                "the result does not hold every node exactly once, so nothing was committed"
            )
    for name, table in outcome.kept.items():
        if kept.needs_a_copy(name, output_format, bool(problem.records)):
            draft.write(kept.PREFIX + name, table.table, table.rows)


def _look(rows: pa.Table) -> tuple[int, bool]:
    return count_formulas(rows), is_ascii(rows)


class FolderDraft:
    """A ``Draft`` in a folder."""

    def __init__(self, engine: Engine, folder: Path, output: Output) -> None:
        self._engine, self._folder, self._output = engine, folder, output
        self._escaped = Counter[str]()
        self._written = list[tuple[Path, object]]()

    def write(self, name: str, table: Table, rows: int) -> None:
        output = Output() if name.startswith(kept.PREFIX) else self._output
        folder, kind, is_nodes = self._folder / name, output.output_format, name in NODE_TABLES
        folder.sibling("").make_folder()
        if kind == "xlsx" and name not in ("pairs", POSSIBLE):
            _check_fits_a_sheet(name, rows)
        seen = [(0, True)]
        if kind == "csv" and not output.exact_csv:
            header = pa.table({"name": table.schema.names})
            seen = [_look(header), *table.scan(_look)]
        formulas, are_plain = zip(*seen)
        is_small = kind == "csv" and rows <= SHEET_ROWS
        self._engine.write(
            table, folder, output, ForSheets(is_small, is_small and not all(are_plain))
        )
        if sum(formulas):
            (folder / ESCAPED).write()
        if name != "clusters" and not name.endswith("merged"):  # Those only repeat others.
            self._escaped["ids" if is_nodes else "fields"] += sum(formulas)
        if kind == "parquet":
            manifest.record(folder, rows)
        elif kind != "xlsx" and not is_nodes:  # Nodes are read back anyway; no task writes xlsx.
            last = {column: column for column in table.schema.names[-2:]}
            count = self.read_back(name, last).count()
            if count != rows:
                raise manifest.unseen_rows(folder, rows, count)
        self._written.append((folder, _files(folder)))

    def read_back(self, name: str, fields: Names) -> Table:
        return self._engine.read_back(self._folder / name, self._output.output_format, fields)

    def fill(self, outcome: Outcome) -> None:
        """Write a run's tables, and check that none has changed since."""
        write_tables(outcome, self, self._output.output_format)
        for folder, files in self._written:
            if _files(folder) != files:
                raise manifest.DamagedWork.at(folder, "changed after it was checked")
        if counts := " and ".join(f"{n:,} {kind}" for kind, n in self._escaped.items() if n):
            outcome.reading.checker.warnings.append(
                f"{counts} that a spreadsheet would run as a formula were escaped with an "
                "apostrophe; --exact-csv writes them as they are"
            )


def _files(folder: Path) -> list[tuple[str, int, int]]:
    return [(file.path.name, file.size, file.modified) for file in folder.files()]


def summary_text(summary: Summary) -> str:
    return json.dumps(asdict(summary), indent=2) + "\n"
