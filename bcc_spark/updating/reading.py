"""The inputs of an update, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable, Parts, Table
from bcc_spark.core.errors import InputError
from bcc_spark.core.job import Job
from bcc_spark.core.options import ColumnOptions, Options
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.logs import only_links
from bcc_spark.problem import columns, linking, requests
from bcc_spark.problem.casting import as_id_text
from bcc_spark.problem.checks import Checker, InputTable, ValidRows, scores_of
from bcc_spark.problem.columns import RECORD_TABLES, Names, matched_names, record_tables
from bcc_spark.problem.fingerprint import Fingerprint, digest
from bcc_spark.problem.model_labels import about_overrides
from bcc_spark.problem.pair_sources import table_of_nodes, table_to_match
from bcc_spark.problem.records import Records
from bcc_spark.problem.requests import Request
from bcc_spark.problem.row_hashes import as_some_text
from bcc_spark.problem.verdicts import as_meant, bare, withdrawn
from bcc_spark.run.assembly import NODE_INPUTS, as_records, nodes_request, read_input
from bcc_spark.run.kept import INPUT, JUDGED, LOG
from bcc_spark.run.outdated_answers import without_outdated
from bcc_spark.run.records import Check, read_records
from bcc_spark.run.sources import as_sources, read_more
from bcc_spark.updating.lists import ListReader, Removal
from bcc_spark.updating.merging import has_same_columns, in_fields_of

#: Each task gets a hash of every row that is to go.
MOST_ROWS = 5_000_000
#: Beside scores from 0 to 1, a higher one than this is on another scale, and not just emphatic.
_MOST_WEIGHT = 10


class Snapshot(NamedTuple):
    """All rows that the input has now, or that one of its sources has."""

    source: str | None
    rows: InputTable


@dataclass(frozen=True)
class Delta:
    """All that an update is given to change. Each table has only good rows."""

    add: list[InputTable]
    remove: Removal  #: Pairs; or with ``--id``, the nodes of records.
    erase: Removal
    overrides: InputTable | None
    records: dict[str, InputTable]
    add_to: str = INPUT  #: The kept table.
    deny: Removal = field(default_factory=Removal)
    withdrawn: pa.Table | None = None  #: The pairs whose verdicts the overrides take back.
    #: The further records of the people to erase, with ``--fields`` or ``--links``.
    duplicates: Table | None = None
    snapshots: Sequence[Snapshot] = ()  #: ``with_differences`` turns them into the other fields.
    outdated: Table | None = None  #: The nodes whose earlier rows a snapshot replaces.

    @property
    def erased(self) -> list[tuple[int, Table]]:
        """All nodes that must leave no trace, by side."""
        listed = [*self.erase.sides.items(), *self.deny.sides.items()]
        return listed if self.duplicates is None else [*listed, (0, self.duplicates)]

    @property
    def verdicts(self) -> list[pa.Table]:
        """The pairs whose verdicts may change."""
        given = [self.overrides.table.load()] if self.overrides else []
        return given if self.withdrawn is None else [*given, self.withdrawn]

    def screened(self, checker: Checker) -> "Delta":
        """Leave out the new rows that have a denied id."""
        side_of = dict(zip(RECORD_TABLES, (0, 0, 1)))
        return replace(
            self,
            add=[checker.screened(raw) for raw in self.add],
            snapshots=[Snapshot(source, checker.screened(raw)) for source, raw in self.snapshots],
            records={
                name: checker.screened(raw, side_of[name]) for name, raw in self.records.items()
            },
            overrides=self.overrides and checker.screened(self.overrides),
        )

    def has_columns_of(self, kept: Mapping[str, InputTable]) -> bool:
        new = [*((self.add_to, raw) for raw in self.add), *self.records.items()]
        return all(name in kept and has_same_columns(kept[name], raw) for name, raw in new)

    def digest(self, kept: Mapping[str, InputTable]) -> str:
        """Hash the change: the same for the same rows under the same names, and added rows from the
        same paths.

        Results store it, so it must stay what it is. Values count in the order of the kept columns;
        whether they have those names at all is for ``has_columns_of`` to say.
        """

        def ordered(name: str, raw: InputTable) -> Table:
            is_alike = name in kept and has_same_columns(kept[name], raw)
            return in_fields_of(kept[name], raw).table if is_alike else raw.table

        tables = {
            f"add {at} {raw.facts.get('path')}": ordered(self.add_to, raw)
            for at, raw in enumerate(self.add)
        }
        tables |= {
            f"snapshot {source} {raw.facts.get('path')}": ordered(self.add_to, raw)
            for source, raw in self.snapshots
        }
        tables |= {f"erase {side}": table for side, table in self.erase.sides.items()}
        tables |= {f"deny {side}": table for side, table in self.deny.sides.items()}
        tables |= {name: ordered(name, raw) for name, raw in self.records.items()}
        tables |= {f"remove{' right' * side}": table for side, table in self.remove.sides.items()}
        tables |= {"overrides": self.overrides.table} if self.overrides else {}
        tables |= {"withdrawn": ArrowTable(self.withdrawn)} if self.withdrawn else {}
        sums = {name: [*map(sum, zip(*table.scan(_sums)))] for name, table in tables.items()}
        return digest(sums)[:32]


NO_DELTA = Delta([], Removal(), Removal(), None, {})


def _sums(rows: pa.Table) -> tuple[Any, ...]:
    return Fingerprint.of(pa.table([*map(as_some_text, rows.columns)], rows.column_names))[:3]


def _if_few(checked: ValidRows, where: str) -> ValidRows:
    if checked.count > MOST_ROWS:
        raise InputError(
            f"{where} has {checked.count:,} rows; one update takes at most {MOST_ROWS:,}"
        )
    return checked


def _flag(argument: str) -> str:
    return f"--{argument.replace('_', '-')}"


def _ends_as_text(names: Names, rows: pa.Table) -> pa.Table:
    return pa.table({end: as_id_text(rows[end]) for end in requests.ends(names)})


def list_names(kept: Mapping[str, InputTable], options: ColumnOptions) -> Names:
    """Name the pairs' columns, by which a list of nodes names its own.

    With matching they are the records' ids; but of two tables, only if their names differ.
    """
    if not options.is_matching:
        return kept[INPUT].names
    if options.sources:
        return matched_names(has_sources=True)
    left, right = (kept[record_tables(options.one_table)[at]].names["id"] for at in (0, -1))
    is_clear = options.one_table or columns.plain(left) != columns.plain(right)
    return {"left": left, "right": right} if is_clear else matched_names(has_sources=False)


@dataclass(frozen=True)
class DeltaReader:
    """Reads and checks the change of an update of listed pairs or keys."""

    engine: Engine
    checker: Checker
    options: Options
    kept: Mapping[str, InputTable]
    positions: dict[str, str | None] | None  #: If the first input had no header.

    @property
    def names(self) -> Names:
        return list_names(self.kept, self.options)

    def read(self, job: Job) -> Delta:
        change, inputs = job.change, job.inputs
        assert change
        if change.snapshot and not self.options.is_matching:
            raise InputError(
                "a snapshot is of rows for --fields or --links; give --add and --remove"
            )
        # A skipped row would be saved, and might hold an id that is to be erased.
        is_strict = change.erases
        records = {name: getattr(inputs, name) for name in RECORD_TABLES}
        add = [raw for given in change.add for raw in self._added(given, is_strict)]
        remove = erase = deny = Removal()
        if change.remove is not None:
            remove = self._lists(job, "--remove").to_remove(change.remove)
        if change.erase is not None:
            erase = self._lists(job, "--erase").to_erase(change.erase)
        if change.deny is not None:
            deny = self._lists(job, "--deny").to_deny(change.deny)
        new_records = {
            name: self._records(name, given) for name, given in records.items() if given is not None
        }
        delta = Delta(add, remove, erase, overrides=None, records=new_records, deny=deny)
        return delta if inputs.overrides is None else self._with_overrides(delta, inputs.overrides)

    def _records(self, name: str, given: Any) -> InputTable:
        request = self._records_request(name)
        raw = self.engine.read(given, request)
        return self._few(as_records(raw, self.options), request, _flag(name))

    def verdicts(self, given: Any, add: Sequence[InputTable] = ()) -> InputTable:
        """Read the unchecked rows of a file of verdicts, with their true ids."""
        names = linking.pair_names(self.names, self.options)
        pairs = None
        if self.options.is_matching:
            names, pairs = matched_names(self.options.has_sources), self.kept[JUDGED].table
        elif self.options.id is None:  # The questions may have been about the new pairs too.
            inputs = (self.kept[INPUT], *add)
            pairs = Parts([raw.table.map(partial(_ends_as_text, names)) for raw in inputs])
        raw = self.engine.read(given, requests.verdicts(names))
        return as_meant(raw, names, self.options.one_table, pairs)

    def _with_overrides(self, delta: Delta, given: Any) -> Delta:
        delta_adds_records = self.options.is_matching and not self.options.has_log
        tables = [*self.kept.items(), *delta.records.items()]
        tables += [("records", raw) for raw in delta.add if delta_adds_records]
        records = [
            Records(name, NODE_INPUTS[name].side or 0, raw.table, raw.names, 0)
            for name, raw in tables
            if name in RECORD_TABLES
        ]
        raw = self.verdicts(given, delta.add)
        raw = replace(raw, warnings=[*raw.warnings, *about_overrides(raw)])
        raw = bare(without_outdated(raw, records, self.options.one_table))
        overrides = self._few(raw, requests.exactly({}), "--overrides")
        return replace(delta, overrides=overrides, withdrawn=withdrawn(raw) or None)

    def _records_request(self, name: str) -> Request:
        if self.options.id is not None:
            raise InputError("this result's input is its records, so give new ones with --add")
        return nodes_request(
            linking.pair_names(self.names, self.options), name, self.options.one_table
        )

    def _few(self, given: Any, request: Request, where: str) -> InputTable:
        """Read and check a short input. None of its rows is ever skipped: what is to go must go."""
        checked = self.checker.check(self.engine.read(given, request), where, is_strict=True)
        return InputTable(_if_few(checked, where).table, checked.names)

    def _added(self, given: Any, is_strict: bool) -> list[InputTable]:
        if self.options.keys is None:
            fields = self.positions or self.names
            pick = columns.choose_pairs if self.positions else columns.choose_like
            raw = self.engine.read(given, Request(fields, pick, by_user=True))  # type: ignore[arg-type]
            pairs = raw
        else:
            raw = read_input(self.engine, given, self.options)
            pairs = linking.as_pairs(raw, self.options)
        good = self.checker.check(pairs, "--add", is_strict)
        self._check_scale(good)
        if self.options.id is None:
            return [InputTable(good.table, good.names, facts=raw.facts)]
        rows = linking.good_rows(raw).collect_if_within(self.checker.rows_left)
        return [InputTable(rows, raw.names, facts=raw.facts)]

    def _check_scale(self, added: ValidRows) -> None:
        """Refuse scores in per cent, or the like, for a result whose scores all lie below 1."""
        options = self.options
        if options.score is None or options.repeats == "sum" or added.most_score <= _MOST_WEIGHT:
            return
        kept = self.kept[INPUT].table.scan(lambda rows: float(scores_of(rows).max(initial=-np.inf)))
        if options.threshold < 1 and -np.inf < max(kept) <= 1:
            raise InputError(
                f"the scores of --add reach {added.most_score:g}, and those of the result only "
                f"{max(kept):g}. Bring them to one scale, or cluster all pairs again"
            )

    def _lists(self, job: Job, where: str) -> ListReader:
        def check(raw: InputTable) -> Table:
            return self._few(raw, requests.exactly({}), where).table

        shares_flag = bool(job.change and job.change.add)
        has_records = {*RECORD_TABLES, *([INPUT] if self.options.has_keyed_records else [])}
        records = [raw.names for name, raw in self.kept.items() if name in has_records]
        header = job.form.header
        return ListReader(
            self.engine, check, self.options, self.names, records, header, shares_flag, where
        )


@dataclass(frozen=True)
class RecordReader(DeltaReader):
    """Reads and checks the change of an update of ``--fields`` or ``--links``."""

    is_strict: bool = False

    def read(self, job: Job) -> Delta:
        assert job.change
        snapshots = [raw for given in job.change.snapshot for raw in self._snapshots(given)]
        add_to = LOG if self.options.has_log else "records"
        return replace(super().read(job), add_to=add_to, snapshots=snapshots)

    def _checking(self, where: str) -> Check:
        def check(raw: InputTable) -> ValidRows:
            # A row that a snapshot skipped would count as missing.
            good = self.checker.check(raw, where, self.is_strict or where == "--snapshot")
            return good if self.options.links or where == "--snapshot" else _if_few(good, where)

        return check

    def _rows(self, given: Any, request: Request, where: str) -> InputTable:
        return read_records(self.engine, given, request, self.options, self._checking(where))

    def _like_the_input(self, given: Any, where: str) -> list[tuple[str | None, InputTable]]:
        """Read rows of the main input, each table with the name of its source if it has one."""
        options = self.options
        if not options.one_table:
            raise InputError(
                "this result has two tables, so give new rows as --left-records or --right-records"
            )
        if options.sources:
            sources = as_sources(given if isinstance(given, dict) else [given])
            kept, check = self.kept["records"], self._checking(where)
            return [
                (source, read_more(self.engine, source, table, kept, options, check))
                for source, table in sources.items()
            ]
        rows = self._rows(given, table_to_match(options, 0), where)
        return [(None, only_links(rows, options.links or ()) if options.has_log else rows)]

    def _added(self, given: Any, is_strict: bool) -> list[InputTable]:
        return [raw for _, raw in self._like_the_input(given, "--add")]

    def _snapshots(self, given: Any) -> list[Snapshot]:
        return [Snapshot(*entry) for entry in self._like_the_input(given, "--snapshot")]

    def _records(self, name: str, given: Any) -> InputTable:
        if self.options.has_log and name == "records":
            return self._rows(given, table_of_nodes(self.options), "--records")
        if self.options.one_table:
            raise InputError("this result's input is its records, so give new ones with --add")
        names = record_tables(one_table=False)
        if name not in names:
            raise InputError(
                "this result has two tables, so give --left-records or --right-records"
            )
        return self._rows(given, table_to_match(self.options, names.index(name)), _flag(name))
