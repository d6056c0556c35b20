"""The problem of an update with ``--fields`` or ``--links``."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.dataflow.fetching import TooLarge
from bcc_spark.core.dataflow.plans import Posted
from bcc_spark.core.dataflow.tables import distinct_of, occurring, parts_of
from bcc_spark.core.jit import Array
from bcc_spark.core.job import Job
from bcc_spark.core.options import RECORD_PAIRS, Options
from bcc_spark.core.progress import log
from bcc_spark.core.summary import Summary, learned_of
from bcc_spark.engine_protocol import Engine
from bcc_spark.learn.model import Model
from bcc_spark.learn.source import with_judged_pairs
from bcc_spark.match.comparison import word_column
from bcc_spark.match.frequencies import TokenCounts
from bcc_spark.match.kernel.bags import slots_of
from bcc_spark.match.logs import completed
from bcc_spark.match.matcher import Matcher
from bcc_spark.match.matching import matched_by
from bcc_spark.match.plan import Plan, with_filled_columns
from bcc_spark.match.records import text_column
from bcc_spark.match.rules.obeying import obeying_rules
from bcc_spark.match.scorer import scorer_of
from bcc_spark.match.shards.matching import added_counts, send_counts
from bcc_spark.match.spelling import numbers_of
from bcc_spark.match.survey import Survey
from bcc_spark.match.tables import as_named
from bcc_spark.match.wholes.regrouping import AsWholes
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.columns import RECORD_TABLES, matched_names, record_tables
from bcc_spark.problem.problem import Learned, Problem
from bcc_spark.run import kept
from bcc_spark.run.assembly import assemble
from bcc_spark.run.kept import JUDGED, MEMBERS, PROFILES
from bcc_spark.run.learning import with_probabilities
from bcc_spark.run.matching import matched_problem, with_matcher
from bcc_spark.updating.changes import PairChange
from bcc_spark.updating.editing import Edited
from bcc_spark.updating.rematching import Rematcher

#: A table that has grown so many times has outgrown its token frequencies.
_OUTGROWN = 4


class _Outgrown(Exception):
    """The rarities of words were counted among too few of the records."""


class Rematched(NamedTuple):
    """An update's problem, with the change of its pairs or the reason why all were made anew."""

    problem: Problem
    change: PairChange | None = None  #: None if all records were matched again.
    whole_because: str | None = None


def _numbers(field: int, records: pa.Table) -> Array:
    """Read one field's numbers, as integers with the same bits."""
    return numbers_of(records[text_column(field)].combine_chunks()).view(np.int64)


def _is_held(token: int, counts: TokenCounts) -> bool:
    return bool(counts.words[slots_of(np.array(token))])


def _forgetting(learned: dict[str, Any], counts: TokenCounts) -> dict[str, Any]:
    """Drop from a stored model the weights of words that no record has."""
    prefix = word_column("")
    weights = {
        name: weight
        for name, weight in learned["model"]["weights"].items()
        if not name.startswith(prefix) or _is_held(int(name.removeprefix(prefix)), counts)
    }
    return learned | {"model": learned["model"] | {"weights": weights}}


class MatchedUpdate:
    """Makes the problem of an update, by matching only the change where that will do."""

    def __init__(
        self,
        engine: Engine,
        summary: Summary,
        options: Options,
        tables: Mapping[str, InputTable],
        checker: Checker,
    ) -> None:
        self._engine, self._options, self._checker = engine, options, checker
        self._learned = learned_of(summary)
        self._pairs = tables[JUDGED].table
        self._rows = {
            name: facts["rows"] for name, facts in kept.facts_of(summary)["tables"].items()
        }
        survey = Survey.from_stored(summary, lambda name, _: tables[name].table.load())
        records, members = tables[PROFILES].table, tables[MEMBERS].table
        self._matcher = Matcher(survey, records, members, self._rows[PROFILES], self._rows[MEMBERS])

    def _records(self, edited: Edited) -> list[InputTable]:
        return [getattr(edited.inputs, name) for name in record_tables(self._options.one_table)]

    def _whole(self, edited: Edited, plan: Plan, erases: bool) -> Problem:
        """Match all records again, with new rarities and the same model."""
        engine, options, checker = self._engine, self._options, self._checker
        records = [
            replace(raw, table=engine.united(parts_of(raw.table))) for raw in self._records(edited)
        ]
        log = edited.log
        if log:
            records[0], log = completed(engine, records[0], log, checker.warnings)
        tables = matched_by(engine, records, plan, options, Checker("skip", 0), log)
        job = Job(None, options, replace(edited.inputs, **dict.fromkeys(RECORD_TABLES)))
        counts = tables.matcher.survey.frequencies.counts
        learned = _forgetting(self._learned, counts) if erases else self._learned
        compared = {"fields": [*plan.fields], "links": [*plan.links]}
        learned = learned | {"model": learned["model"] | {"compared": compared}}
        return with_probabilities(
            engine, matched_problem(engine, job, tables, checker), learned, checker
        )

    def _erased_from(self, matcher: Matcher) -> tuple[Matcher, dict[str, Any]]:
        """Cut the survey and the model down to the tokens and numbers that some record has now.

        So the values go too that an erased record had before an earlier update changed it.
        """
        survey = matcher.survey
        parts = parts_of(matcher.records)
        with closing(self._engine.runner(parts)) as runner:
            counts = added_counts(
                runner, *(Posted(part, partial(send_counts, survey.plan)) for part in parts)
            )
        numbers = {
            field: occurring(
                order.number.view(np.int64), matcher.records, partial(_numbers, field)
            ).view(np.float64)
            for field, order in survey.frequencies.orders.items()
        }
        frequent = [word for word in survey.traits.frequent if _is_held(word[0], counts)]
        survey = replace(
            survey,
            frequencies=survey.frequencies.only_of(counts, numbers),
            traits=survey.traits._replace(frequent=frequent),
        )
        return replace(matcher, survey=survey), _forgetting(self._learned, counts)

    def _changed_nodes(self, edited: Edited) -> Array:
        keys, most = self._matcher.keys, self._options.batch_edges
        if edited.added_rows > most:
            raise TooLarge
        named = [distinct_of(table, partial(keys.of_rows, side)) for side, table in edited.changed]
        nodes = np.concatenate([np.empty(0, np.int64), *named])
        if RECORD_PAIRS * len(nodes) > most:
            raise TooLarge
        return nodes

    def _partly(self, edited: Edited, erases: bool) -> Rematched:
        engine, options, learned = self._engine, self._options, self._learned
        scorer = scorer_of(self._matcher, Model.from_numbers(learned["model"]))
        rematcher = Rematcher(engine, scorer, self._pairs, self._rows[JUDGED], options.batch_edges)
        matcher, change = rematcher.rematched(self._records(edited), self._changed_nodes(edited))
        if erases:
            matcher, learned = self._erased_from(matcher)
        if matcher.record_count > _OUTGROWN * matcher.survey.frequencies.size.records:
            raise _Outgrown
        pairs = change.applied_to(self._pairs, matcher.keys)
        problem = assemble(
            engine,
            InputTable(pairs, matched_names(options.has_sources)),
            edited.inputs,
            options,
            self._checker,
        )
        problem = with_matcher(engine, problem, matcher, self._checker)
        scorer = scorer_of(matcher, Model.from_numbers(learned["model"]))
        problem = with_judged_pairs(problem, pairs, problem.pairs.count)
        problem = replace(problem, regrouping=AsWholes(scorer), learned=Learned.again(learned))
        return Rematched(obeying_rules(engine, problem), change)

    def problem(self, edited: Edited, erases: bool, whole_because: str | None) -> Rematched:
        """Match the change; or all records, if there is a reason for that."""
        named = [raw.table.map(partial(as_named, raw.names)) for raw in self._records(edited)]
        plan = with_filled_columns(self._matcher.survey.plan, named)
        if plan != self._matcher.survey.plan:
            whole_because = whole_because or "a column that was empty has values now"
        if plan.are_apart or edited.log:
            whole_because = (
                whole_because or "links beside fields or records are always matched anew"
            )
        if whole_because is None:
            try:
                return self._partly(edited, erases)
            except TooLarge:
                whole_because = "the change, with the records near it, outgrows one batch"
            except _Outgrown:
                whole_because = "the table has grown fourfold since its words were counted"
        log.info("matching all records, because %s", whole_because)
        return Rematched(self._whole(edited, plan, erases), whole_because=whole_because)
