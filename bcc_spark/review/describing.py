"""Pairs as questions: their ids, their keys and their records."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.errors import InputError
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.options import ColumnOptions
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import ids, requests
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import PAIR_KEY, WITHDRAWN
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.mangled import example_of_mangling
from bcc_spark.problem.overrides import Overrides
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.records import Fields
from bcc_spark.problem.verdicts import ends_as_text, letters_of, pair_keys, withdrawn
from bcc_spark.review.showing import Showing
from bcc_spark.run.answers import Answers, read_answers
from bcc_spark.run.memory.verdicts import about_conflicts, read_verdicts


class Question(NamedTuple):
    """One pair, with all that a person is shown of it."""

    pair: dict[str, Any]  #: Its columns in a table of answers: the ids, and the score.
    names: list[str]  #: Of its two nodes, for people.
    records: list[Fields]
    key: str  #: See ``verdicts``.
    further: Mapping[str, Any] = MappingProxyType({})  #: The last columns of its row.

    def row(self, match: object = None, with_key: bool = False) -> dict[str, Any]:
        """Make its row in a file of answers. Like fields of the two records stand side by side."""
        names = dict.fromkeys(name for record in self.records for name in record)
        fields = {
            f"{name}_{mark}": record[name]
            for name in names
            for mark, record in zip("lr", self.records)
            if name in record
        }
        of_pair = self.pair | {"match": match} | ({PAIR_KEY: self.key} if with_key else {})
        rest = fields | {**self.further}
        return of_pair | {name: value for name, value in rest.items() if name not in of_pair}


def check_askable(options: ColumnOptions) -> None:
    """Refuse an input whose pairs nobody could judge."""
    if options.has_keyed_records:
        raise InputError(
            "with --id and --keys, each pair is a record and one of its own keys, so there is "
            "nothing to ask. To part or join two records, give --overrides; to drop a junk "
            "key, --max-degree"
        )


def _about_records(problem: Problem) -> Iterator[str]:
    """Warn of records whose ids were changed, which would leave the questions without their
    fields.
    """
    for records in () if problem.options.is_matching else problem.records:
        nodes = records.table.map(ids.node_columns)
        if example := example_of_mangling(nodes, [problem.pairs.table]):
            yield (
                f"some ids of --{records.name.replace('_', '-')} are not those of the pairs: "
                f"{example}. A spreadsheet changes such ids; import the id columns as text"
            )


class Describer:
    """Turns pairs into questions.

    One about a result has no score, which would hint at the answer.
    """

    def __init__(self, engine: Engine, problem: Problem, checker: Checker, has_score: bool) -> None:
        self._engine, self.problem, self.checker = engine, problem, checker
        names = problem.pairs.names
        self.id_names = requests.ends(names)
        self.columns = self.id_names | ({"score": names.get("score", "count")} if has_score else {})
        self.showing = Showing(problem)
        checker.warnings += _about_records(problem)

    def answers(self, given: Any) -> Answers:
        """Read answers. ``given`` may be None, and a value that is no answer is refused."""
        return read_answers(self._engine, self.problem, given, self.checker)

    def _in_one_order(self, rows: pa.Table) -> pa.Table:
        """Order the ends of each pair.

        One table may list it both ways round, and either may have been kept.
        """
        rows = rows.select([*self.columns])
        if not self.problem.options.one_table:
            return rows
        left, right = (end.to_pylist() for end in ids.ends(rows))
        turned = {
            "left": "right",
            "right": "left",
            "left_source": "right_source",
            "right_source": "left_source",
        }
        both = pa.concat_tables(
            [
                rows,
                rows.select([turned.get(n, n) for n in self.columns]).rename_columns(
                    [*self.columns]
                ),
            ]
        )
        is_turned = np.array([[*a.values()] > [*b.values()] for a, b in zip(left, right)], int)
        return both.take(np.arange(len(rows)) + len(rows) * is_turned)

    def as_overrides(self, given: Any) -> InputTable | None:
        """Return the answers without those that contradict each other or a rule; None if none
        does.
        """
        problem = self.problem
        decided = self.answers(given).decided
        overrides = Overrides.of(decided, problem.options.one_table)
        is_dropped = overrides.in_conflict(problem.unique_numbers(overrides), problem.caps)
        if not is_dropped.any():
            return None
        staying = decided.filter(~is_dropped)
        taken_back = withdrawn(read_verdicts(problem, given, self._engine, are_answers=True))
        parts = [
            ends_as_text(staying).append_column("match", staying["match"].cast(pa.string())),
            taken_back.append_column("match", pa.repeat(WITHDRAWN, len(taken_back))),
        ]
        names = self.id_names | {"match": "match"}
        warning = about_conflicts(int(is_dropped.sum()))
        return InputTable(ArrowTable(pa.concat_tables(parts)), names, warnings=[warning])

    def has_verdict(self, key: str) -> bool:
        """Tell whether the result obeys a verdict on the pair with this key."""
        if not (overrides := self.problem.overrides):
            return False
        nodes = overrides.keys(Keys(0, self.problem.options.one_table))
        return (
            key
            in letters_of(hash_pairs(nodes[overrides.first], nodes[overrides.second])).to_pylist()
        )

    def keys_of(self, rows: Sequence[Fields]) -> list[str]:
        """Give the key of each row of a sheet. One that lacks a key gets that of its ids."""
        ends = {
            field: pa.array([row.get(name, "") for row in rows], pa.string())
            for field, name in self.id_names.items()
        }
        made = pair_keys(pa.table(ends), self.problem.options.one_table).to_pylist()
        return [row.get(PAIR_KEY, "").strip().lower() or key for row, key in zip(rows, made)]

    def questions(self, pairs: pa.Table) -> list[Question]:
        rows = self._in_one_order(pairs)
        keys = pair_keys(rows, self.problem.options.one_table).to_pylist()
        names = zip(*([*map(ids.label_of, end.to_pylist())] for end in ids.ends(rows)))
        records = self.showing.of(np.transpose(self.problem.new_keys().of_ends(rows)).tolist())
        named = rows.rename_columns([*self.columns.values()]).to_pylist()
        return [
            Question(pair, [*both], both_records, key)
            for pair, both, both_records, key in zip(named, names, records, keys)
        ]
