"""Pairs as questions: their ids, their keys and their records."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import ArrowTable, with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.options import ColumnOptions
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import ids, requests
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import GROUPS, PAIR_KEY, WITHDRAWN
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.mangled import example_of_mangling
from bcc_spark.problem.overrides import Overrides
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.records import Fields
from bcc_spark.problem.verdicts import ends_as_text, letters_of, pair_keys, withdrawn
from bcc_spark.review.showing import Showing
from bcc_spark.run.answers import Answers, read_answers
from bcc_spark.run.memory.verdicts import about_conflicts, read_verdicts

#: The columns that name the further members of a question's two groups, for people.
OTHERS = ("others_left", "others_right")


class Question(NamedTuple):
    """One pair, with all that a person is shown of it."""

    pair: dict[str, Any]  #: Its columns in a table of answers: the ids, and the score.
    names: list[str]  #: Of its two nodes, for people.
    records: list[Fields]
    key: str  #: See ``verdicts``.
    further: Mapping[str, Any] = MappingProxyType({})  #: The last columns of its row.
    on_a_page: Sequence[Fields] = ()  #: The records, as ``Seen`` has them for a page.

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
        groups = {name: staying[name] for name in GROUPS if name in staying.column_names}
        parts = [
            with_columns(
                ends_as_text(staying), {"match": staying["match"].cast(pa.string()), **groups}
            ),
            taken_back.append_column("match", pa.repeat(WITHDRAWN, len(taken_back))),
        ]
        rows = pa.concat_tables(parts, promote_options="default")
        names = self.id_names | {name: name for name in ("match", *groups)}
        warning = about_conflicts(int(is_dropped.sum()))
        return InputTable(ArrowTable(rows), names, warnings=[warning])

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

    @cached_property
    def _made_ids(self) -> list[pa.ChunkedArray]:
        """The ids of each table in the order of its rows, if we made them and know that order."""
        problem, checker = self.problem, self.checker
        if not problem.matcher or problem.options.id or problem.options.sources:
            return []
        tables = [records.table for records in problem.records]
        lacks_rows = checker.skipped_count or checker.denied_rows
        if lacks_rows or not all(isinstance(table, ArrowTable) for table in tables):
            return []
        return [table.load()["id"] for table in tables]

    def names_on_a_page(self, question: Question) -> list[str]:
        """Name a question's nodes. A row that has no id of its own goes by its number."""
        if not (made := self._made_ids):
            return question.names
        by_end = zip((made[0], made[-1]), question.names)
        return [f"row {pc.index(of_rows, name).as_py() + 1:,}" for of_rows, name in by_end]

    def questions(self, pairs: pa.Table) -> list[Question]:
        rows = self._in_one_order(pairs)
        keys = pair_keys(rows, self.problem.options.one_table).to_pylist()
        names = zip(*([*map(ids.label_of, end.to_pylist())] for end in ids.ends(rows)))
        records = self.showing.seen(np.transpose(self.problem.new_keys().of_ends(rows)).tolist())
        named = rows.rename_columns([*self.columns.values()]).to_pylist()
        return [
            Question(pair, [*both], [s.fields for s in seen], key, {}, [s.on_a_page for s in seen])
            for pair, both, seen, key in zip(named, names, records, keys)
        ]
