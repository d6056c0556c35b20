"""The verdicts that are saved, and that the result does not obey yet.

They are a file of overrides, which ``update`` and ``cluster`` take as it is. A row leaves the file
once it is applied, since the result keeps it from then on.
"""

import os
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from bcc_spark.core.errors import refusing
from bcc_spark.io.files.notes import erasure_note, keys_to_clear
from bcc_spark.problem import requests
from bcc_spark.problem.checks import read_values
from bcc_spark.problem.columns import GROUPS, PAIR_KEY, WITHDRAWN, Names
from bcc_spark.problem.group_verdicts import Verdict, VerdictRows
from bcc_spark.problem.verdicts import pair_keys
from bcc_spark.review.sheet import Row, Sheet

_ONLY_FOR_ITS_OWNER = 0o600


class Entry(NamedTuple):
    """A verdict under the key of its heads."""

    key: str
    verdict: Verdict
    is_withdrawn: bool = False  #: It takes back the verdict that the result has under that key.


def entries_of(verdicts: Sequence[Verdict], form: VerdictRows) -> list[Entry]:
    """Give some verdicts their keys."""
    keys = pair_keys(form.written(verdicts), form.one_table).to_pylist()
    return [*map(Entry, keys, verdicts)]


class Waiting:
    """The file of waiting verdicts. Another program may change it, so each step reads it again."""

    def __init__(self, path: str, form: VerdictRows, pairs: Names) -> None:
        self._sheet, self._form = Sheet(path), form
        self.path = self._sheet.path
        self._names = requests.ends(pairs) | {name: name for name in ("match", *GROUPS)}

    def rows(self, erased: Iterable[str] = ()) -> list[Row]:
        """Read the rows, and clear those about erased people, of which a result may know some."""
        self._sheet.refresh()
        gone = {*erased, *keys_to_clear(self.path)}
        if any(row.get(PAIR_KEY) in gone for row in self._sheet.rows):
            self._save([row for row in self._sheet.rows if row.get(PAIR_KEY) not in gone])
        erasure_note(self.path).delete()
        return self._sheet.answered

    def entries(self) -> list[Entry]:
        """Read the verdicts, in the order in which they were given."""
        return self._entries_in(self.rows())

    def _entries_in(self, rows: Sequence[Row]) -> list[Entry]:
        cells = {
            field: pa.array([row.get(name, "") for row in rows], pa.string())
            for field, name in self._names.items()
        }
        match = read_values({"match": "match"}, pa.table(cells))[0]["match"]
        verdicts = self._form.read(pa.table(cells | {"match": match.fill_null(False)}))
        return [
            entry._replace(is_withdrawn=said is None)
            for entry, said in zip(entries_of(verdicts, self._form), match.to_pylist())
        ]

    def _save(self, rows: list[Row]) -> None:
        with refusing(f"cannot write {self.path}", OSError):
            if not rows:
                self.path.delete()
                self._sheet.refresh()
                return
            os.close(os.open(str(self.path), os.O_CREAT | os.O_WRONLY, _ONLY_FOR_ITS_OWNER))
        self._sheet.refresh()
        self._sheet.save(rows)

    def _without(self, key: str) -> list[Row]:
        rows = self.rows()
        return [row for row, entry in zip(rows, self._entries_in(rows)) if entry.key != key]

    def put(self, entry: Entry) -> None:
        """Save a verdict, in the place of any other under its key."""
        (cells,) = self._form.written([entry.verdict]).to_pylist()
        said = "yes" if entry.verdict.match else "no"
        cells["match"] = WITHDRAWN if entry.is_withdrawn else said
        row = {name: cells[field] for field, name in self._names.items()}
        self._save([*self._without(entry.key), row | {PAIR_KEY: entry.key}])

    def take_out(self, key: str) -> None:
        """Forget the verdict under this key."""
        self._save(self._without(key))

    def take_out_obeyed(self, applied: Sequence[Entry]) -> None:
        """Forget the verdicts that a result has by now, as when a run was given this file."""
        obeyed = {entry.key: entry.verdict._replace(turn=0) for entry in applied}

        def is_obeyed(entry: Entry) -> bool:
            return obeyed.get(entry.key) == (None if entry.is_withdrawn else entry.verdict)

        rows = self.rows()
        self.take_out_rows([*compress(rows, map(is_obeyed, self._entries_in(rows)))])

    def take_out_rows(self, applied: Sequence[Row]) -> None:
        """Forget these rows. One that has changed since stays."""
        if applied:
            self._save([row for row in self.rows() if row not in applied])


def as_frame(rows: Sequence[Row]) -> pd.DataFrame:
    """Make the overrides of an update of some waiting rows."""
    return pd.DataFrame(rows).fillna("")
