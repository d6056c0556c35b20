"""The inputs of an update, checked."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from bcc_spark.errors import InputError, NeedsSpark, quote
from bcc_spark.job import Job
from bcc_spark.kept import RECORDS
from bcc_spark.options import Options
from bcc_spark.problem import columns, linking, requests
from bcc_spark.problem.assembly import Reader, nodes_request
from bcc_spark.problem.checks import Checker, Raw, usable_ids
from bcc_spark.problem.columns import SIDES, Names
from bcc_spark.problem.fingerprint import Fingerprint, digest
from bcc_spark.problem.requests import Request
from bcc_spark.problem.tables import Table

#: Each task gets a hash of every row that is to go.
_MOST_ROWS = 5_000_000


@dataclass(frozen=True)
class Delta:
    """Each table has only good rows."""

    add: list[Raw]
    remove: Table | None  #: Pairs; or with ``--id``, the nodes of records.
    erase: list[tuple[int, Table]]  #: A side, and nodes of it.
    overrides: Raw | None
    records: dict[str, Raw]

    def digest(self) -> str:
        """The same for the same rows, and added rows from the same paths."""
        tables = {f"add {at} {raw.facts.get('path')}": raw.table for at, raw in enumerate(self.add)}
        tables |= {f"erase {side}": table for side, table in self.erase}
        tables |= {name: raw.table for name, raw in self.records.items()}
        tables |= {"remove": self.remove} if self.remove else {}
        tables |= {"overrides": self.overrides.table} if self.overrides else {}
        sums = {name: [*map(sum, zip(*each.scan(_sums)))] for name, each in tables.items()}
        return digest(sums)[:32]


NO_DELTA = Delta([], None, [], None, {})


def _as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return values.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:  # Arrow has no text for lists, structs and some bytes.
        return pa.chunked_array([[*map(repr, values.to_pylist())]], pa.large_string())


def _sums(rows: pa.Table) -> tuple[Any, ...]:
    return Fingerprint.of(pa.table([*map(_as_text, rows.columns)], rows.column_names))[:3]


@dataclass(frozen=True)
class DeltaReader:
    reader: Reader
    checker: Checker
    options: Options
    names: Names  #: Those of the kept input.
    positions: dict[str, str | None] | None  #: If the first input had no header.

    @property
    def _pair_names(self) -> Names:
        return self.names if self.options.keys is None else linking.PAIR_NAMES

    def read(self, job: Job) -> Delta:
        change, inputs = job.change, job.inputs
        assert change
        # A skipped row would be saved, and might hold an id that is to be erased.
        is_strict = change.erase is not None
        records = {name: getattr(inputs, name) for name in RECORDS}
        return Delta(
            add=[self._added(each, is_strict) for each in change.add],
            remove=None if change.remove is None else self._removed(change.remove),
            erase=[] if change.erase is None else self._erased(change.erase),
            overrides=None
            if inputs.overrides is None
            else self._few(inputs.overrides, requests.verdicts(self._pair_names), "--overrides"),
            records={
                name: self._few(given, self._records_request(name), f"--{name.replace('_', '-')}")
                for name, given in records.items()
                if given is not None
            },
        )

    def _records_request(self, name: str) -> Request:
        if self.options.id is not None:
            raise InputError("this result's input is its records, so give new ones with --add")
        return nodes_request(self._pair_names, name, self.options.one_table)

    def _few(self, given: Any, request: Request, where: str) -> Raw:
        """No row of these is ever skipped: what is to go must go."""
        checked = self.checker.check(self.reader.read(given, request), where, is_strict=True)
        if checked.count > _MOST_ROWS:
            raise InputError(
                f"{where} has {checked.count:,} rows; one update takes at most {_MOST_ROWS:,}"
            )
        return Raw(checked.table, checked.names)

    def _added(self, given: Any, is_strict: bool) -> Raw:
        if self.options.keys is None:
            fields = self.positions or self.names
            pick = columns.choose_pairs if self.positions else columns.choose_like
            raw = self.reader.read(given, Request(fields, pick, by_user=True))  # type: ignore[arg-type]
            pairs = raw
        else:
            raw = self.reader.read(given, requests.pairs(self.options))
            pairs = linking.as_pairs(raw, self.options)
        good = self.checker.check(pairs, "--add", is_strict)
        if self.options.id is None:
            return Raw(good.table, good.names, facts=raw.facts)
        return Raw(linking.good_rows(raw).nearby(self.checker.room), raw.names, facts=raw.facts)

    def _own_records(self, given: Any, where: str) -> Table:
        """With ``--id``: the nodes of the records whose ids are in a column of that name."""
        name = self.names["id"]
        table = self._few(given, Request({"id": name}, columns.choose_keys), where).table
        return table.map(lambda rows: linking.record_nodes(name, rows))

    def _removed(self, given: Any) -> Table:
        if self.options.id is not None:
            return self._own_records(given, "--remove")
        ends = requests.ends(self._pair_names)
        request = Request(ends, lambda names, _: columns.choose_like(names, ends))
        return self._few(given, request, "--remove").table

    def _erased(self, given: Any) -> list[tuple[int, Table]]:
        if self.options.one_table:
            try:
                request = requests.nodes(self._pair_names, None)
                return [(0, self._few(given, request, "--erase").table)]
            except InputError as error:
                if self.options.id is not None and not isinstance(error, NeedsSpark):
                    with suppress(InputError):
                        return [(0, self._own_records(given, "--erase"))]
                raise
        found, faults = [], []
        for side, name in enumerate(self.names[each] for each in SIDES):
            try:
                raw = self.reader.read(given, Request({"id": name}, columns.choose_keys))
                found.append((side, raw))
            except NeedsSpark:
                raise
            except InputError as error:
                faults.append(str(error))
        if not any(raw.offered for _, raw in found):
            left, right = (quote(self.names[each]) for each in SIDES)
            cause = "".join(f": {each}" for each in faults[:1])
            raise InputError(f"--erase needs a column named {left} or {right}{cause}")
        if len(found) > 1:  # Then a row may name a node of one side only.
            found = [(side, Raw(raw.table.map(_filled), raw.names)) for side, raw in found]
        return [
            (side, self._few(raw, requests.exactly({}), "--erase").table) for side, raw in found
        ]


def _filled(rows: pa.Table) -> pa.Table:
    is_malformed = (
        rows[columns.PROBLEM].is_valid() if columns.PROBLEM in rows.schema.names else None
    )
    is_filled = usable_ids(rows["id"]).is_valid().to_numpy()
    return rows.filter(is_filled if is_malformed is None else is_filled | is_malformed.to_numpy())
