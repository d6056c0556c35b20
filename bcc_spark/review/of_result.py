"""The questions about a result: an audit, or its doubts."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import Any

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable, with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.core.hashing import hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.job import Job
from bcc_spark.core.purposes import Purpose
from bcc_spark.engine_protocol import Engine
from bcc_spark.judge.audit.estimate import AuditRow, read_audit
from bcc_spark.judge.audit.sample import USUAL_COUNT, Sampler
from bcc_spark.judge.clustered import Clustered
from bcc_spark.judge.doubts.ranking import doubts
from bcc_spark.judge.doubts.shortlist import shortlist
from bcc_spark.problem import requests
from bcc_spark.problem.clusterings import clusters_of
from bcc_spark.problem.columns import AUDIT_KEY, PAIR_KEY, RECORD_TABLES, WEIGHT
from bcc_spark.problem.group_verdicts import Node, VerdictRows
from bcc_spark.problem.mangled import example_of_mangling
from bcc_spark.problem.verdicts import pair_keys
from bcc_spark.review.describing import Describer, Question, check_askable
from bcc_spark.review.grouping import with_groups
from bcc_spark.review.quiz import ReviewStatus
from bcc_spark.review.sheet import Sheet
from bcc_spark.run.answers import Answers
from bcc_spark.run.assembly import with_nodes_of

_USUAL_DOUBTS = 50
_GOOD_PART = 0.2


class _OfResult:
    def __init__(self, engine: Engine, job: Job, result: Clustered) -> None:
        self._engine, self._result, problem = engine, result, result.problem
        check_askable(problem.options)
        has_records = any(getattr(job.inputs, name) is not None for name in RECORD_TABLES)
        if has_records and problem.options.is_matching:
            raise InputError("a result of fields or links has its records, so leave out --records")
        checker = result.checker(engine, job.options.on_bad_rows)
        problem = with_nodes_of(problem, job.inputs, engine, checker)
        self.describer = Describer(engine, problem, checker, has_score=False)

    def _has_nodes(self, pairs: pa.Table) -> pa.Array:
        keys = self._result.problem.new_keys()
        is_known = clusters_of(self._result.sides, keys, keys.all_in(0, pairs))[1]
        return pa.array(is_known.reshape(2, -1).all(axis=0), pa.bool_())

    def _keys(self, pairs: pa.Table) -> list[str]:
        return list(pair_keys(pairs, self._result.problem.options.one_table).to_pylist())

    def _rows_to_ask(self, given: Any, keys: Sequence[str]) -> pa.Table:
        answers = self.describer.answers(given)
        pairs = answers.open
        pairs = pa.concat_tables(
            [pairs, answers.decided.select(pairs.column_names)], promote_options="permissive"
        )
        pairs = pairs.filter(np.isin(self._keys(pairs), keys))
        return pairs.filter(self._has_nodes(pairs))

    def expected_answers(self, answers: Answers) -> set[str]:
        """Expect what the result says of a good part of these pairs."""
        keys = self._result.problem.new_keys()
        clusters = clusters_of(self._result.sides, keys, keys.all_in(0, answers.decided))[0]
        is_inside = np.equal(*np.split(clusters, 2))
        counts = {"yes": is_inside.sum(), "no": (~is_inside).sum()}
        return {said for said, count in counts.items() if count > _GOOD_PART * len(is_inside)}


class Audit(_OfResult):
    """The ``Quiz`` of an audit. All its rows are in the file before the first is asked."""

    purpose, usual_count = Purpose.AUDIT, USUAL_COUNT

    def __init__(self, engine: Engine, job: Job, result: Clustered) -> None:
        super().__init__(engine, job, result)
        self._seed = job.options.seed
        with engine.progress.phase("sample"):
            self._sampler = Sampler(engine, result)

    def _rows(self, given: Any) -> list[AuditRow]:
        if given is None:
            return []
        raw = self._engine.read(given, requests.verdicts(self._result.problem.pairs.names))
        return read_audit(raw, self._sampler.fingerprint, self.describer.checker)

    def check(self, given: Any) -> None:
        self._rows(given)

    def ask(self, given: Any, count: int) -> list[Question]:
        rows = self._rows(given)
        earlier = [row.stratum for row in rows]
        pairs = self._sampler.more(earlier, [row.key for row in rows], count, self._seed)
        strata = [self._sampler.strata[number] for number in pairs["number"].to_pylist()]
        counts = Counter([*earlier, *strata])
        return [
            question._replace(
                further={WEIGHT: stratum.weight(counts[stratum]), AUDIT_KEY: stratum.key}
            )
            for question, stratum in zip(self.describer.questions(pairs), strata)
        ]

    def ask_again(self, given: Any, keys: Sequence[str]) -> list[Question]:
        """Ask open rows again.

        Those whose ids a spreadsheet has ruined are drawn again, since skipping them would be a
        bias.
        """
        questions = self.describer.questions(self._rows_to_ask(given, keys))
        if lost := sorted({*keys} - {question.key for question in questions}):
            counts = Counter(row.stratum.number for row in self._rows(given))
            pairs = self._sampler.first(counts, self._seed)
            questions += self.describer.questions(pairs.filter(np.isin(self._keys(pairs), lost)))
        return questions

    def upcoming(self, sheet: Sheet) -> list[Question]:
        return []

    def standing(self, sheet: Sheet) -> ReviewStatus:
        note = "Random pairs, which measure how accurate the result is. Its decisions are hidden."
        return ReviewStatus(len(sheet.rows), note)


class Doubts(_OfResult):
    """The ``Quiz`` of a result's doubts.

    Its questions are found and described as far as they are wanted.
    """

    usual_count = _USUAL_DOUBTS

    def __init__(self, engine: Engine, job: Job, result: Clustered) -> None:
        super().__init__(engine, job, result)
        can_obey = result.summary.kept and result.problem.options.effort != "pivot"
        self.purpose = Purpose.UPDATE if can_obey else Purpose.RECLUSTER
        with engine.progress.phase("doubts"):
            self._rest = doubts(shortlist(result, self.describer.checker.warnings))
        self._questions = list[Question]()
        self._earlier = 0  #: The verdicts of the file that are in the result already.

    def _find_more(self, at_once: int) -> bool:
        if not (more := [doubt.groups for doubt in islice(self._rest, at_once)]):
            return False
        heads = np.transpose([[group[0] for group in both] for both in more])
        questions = self.describer.questions(self._result.pairs_of(*heads))
        nodes = self._result.nodes_with(np.concatenate([np.append(*both) for both in more]))

        def named(group: Array) -> list[Node]:
            return [nodes[key] for key in group.tolist() if key in nodes]

        groups = [(named(one), named(other)) for one, other in more]
        self._questions += with_groups(self.describer, questions, groups)
        return True

    def _ranked(self, answers: Answers, at_once: int) -> Iterator[Question]:
        """Give the questions in order, without those that were asked."""
        asked = {*self._keys(answers.decided), *self._keys(answers.open)}
        for at in count():
            if at == len(self._questions) and not self._find_more(at_once):
                return
            if self._questions[at].key not in asked:
                yield self._questions[at]

    def ask_again(self, given: Any, keys: Sequence[str]) -> list[Question]:
        rows = self._rows_to_ask(given, keys)
        form = VerdictRows.of(self._result.problem.options)
        verdicts = form.read(with_columns(rows, {"match": np.zeros(len(rows), bool)}))
        groups = [verdict.groups for verdict in verdicts]
        return with_groups(self.describer, self.describer.questions(rows), groups)

    def expected_answers(self, answers: Answers) -> set[str]:
        """Expect no "no", since all that a cautious result has left apart may be true."""
        return super().expected_answers(answers) - {"no"}

    def applicable(self, given: Any) -> int:
        """Count the answers that are a yes or no about two nodes of the result."""
        return int(self._has_nodes(self.describer.answers(given).decided).true_count)

    def _checked(self, given: Any) -> Answers:
        answers = self.describer.answers(given)
        decided = answers.decided
        unknown = decided.filter(~np.asarray(self._has_nodes(decided)))
        if len(unknown):
            example = example_of_mangling(ArrowTable(unknown), self._result.sides)
            cause = f". {example}: a spreadsheet changes such ids, so import them as text"
            self.describer.checker.warnings.append(
                f"{len(unknown):,} answers name ids that the result lacks, and can mend nothing"
                + (cause if example else "")
            )
        if overrides := self._result.problem.overrides:
            keys = self._result.problem.new_keys()
            ruled = hash_pairs(*overrides.rules(keys)[:2])
            self._earlier = int(np.isin(keys.of_pairs(decided), ruled).sum())
        return answers

    def check(self, given: Any) -> None:
        self._checked(given)

    def ask(self, given: Any, count: int) -> list[Question]:
        return [*islice(self._ranked(self._checked(given), max(count, _USUAL_DOUBTS)), count)]

    def upcoming(self, sheet: Sheet) -> Iterator[Question]:
        # The fields were held against the records when the file was read.
        ends = [*self.describer.id_names.values(), "match", PAIR_KEY]
        rows = sheet.frame()
        if rows is not None and {*ends} <= {*rows.columns}:
            rows = rows[ends]
        return self._ranked(self.describer.answers(rows), _USUAL_DOUBTS)

    def standing(self, sheet: Sheet) -> ReviewStatus:
        note = "The result's doubtful decisions. Those that matter most come first."
        return ReviewStatus(self._earlier + _USUAL_DOUBTS, note)
