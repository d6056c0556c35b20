"""The cost and the accuracy of any clustering, by the same scoring that a run uses."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from bcc_spark.core.dataflow.tables import Table, with_columns
from bcc_spark.core.errors import InputError, refusing
from bcc_spark.core.job import Inputs, Job
from bcc_spark.core.options import Options
from bcc_spark.core.summary import Evaluation, Summary
from bcc_spark.engine_protocol import Engine
from bcc_spark.judge.audit.estimate import estimate, read_audit
from bcc_spark.judge.audit.strata import fingerprint
from bcc_spark.judge.evaluation import entities
from bcc_spark.problem import ids, requests
from bcc_spark.problem.checks import Checker, InputTable, ValidRows
from bcc_spark.problem.clusterings import InputClustering, check_groups
from bcc_spark.problem.columns import AUDIT_KEY, GIVEN_SCORE, PAIR_KEY, WEIGHT, has
from bcc_spark.problem.mangled import refuse_mangled_ids
from bcc_spark.problem.model_labels import ModelLabels
from bcc_spark.problem.problem import Problem, fit_weights
from bcc_spark.run.learned import have_taught
from bcc_spark.run.memory.verdicts import read_verdicts
from bcc_spark.run.pipeline import warn
from bcc_spark.run.reading import read_problem
from bcc_spark.solve.kernel.scoring import Score

_NOTHING_TO_FIND = "no true match is given, so recall is not measured; give some matches too"
_AUDIT_AS_LABELS = (
    "these labels seem to be an audit, whose rows stand for different numbers of pairs. Only "
    f"bcc-spark evaluate weighs them, by their column {AUDIT_KEY}. To count each row once, delete "
    f"the columns {WEIGHT} and {AUDIT_KEY}"
)


class Truth(NamedTuple):
    """What is known to be right: one of the three."""

    matches: ValidRows | None = None
    labels: ValidRows | None = None
    entities: list[Table] | None = None


def read_truth(engine: Engine, problem: Problem, inputs: Inputs, checker: Checker) -> Truth:
    """Read and check whichever kind of truth the inputs have."""
    names, one_table = problem.pairs.names, problem.options.one_table
    if inputs.truth is not None:
        return Truth(
            matches=checker.check(engine.read(inputs.truth, requests.truth(names)), "the truth")
        )
    if inputs.labels is not None:
        raw = engine.read(inputs.labels, requests.verdicts(names))
        is_weighed = PAIR_KEY in raw.names and has(raw.offered, WEIGHT)
        if AUDIT_KEY in raw.names or (is_weighed and not has([*names.values()], WEIGHT)):
            raise InputError(_AUDIT_AS_LABELS)
        return Truth(labels=checker.check(read_verdicts(problem, raw, engine), "the labels"))
    if inputs.entities is None:
        return Truth()
    request = requests.nodes(names, None, ["entity"] if one_table else ["side", "entity"])
    with refusing(f"the entities need the columns {', '.join(request.fields)}", InputError):
        given = InputClustering([engine.read(inputs.entities, request)])
    return Truth(entities=check_groups(given, "the entities", checker, "entity", keeps_ids=False))


def _as_bytes(rows: pa.Table) -> pa.Table:
    names = {*rows.column_names} - {"score", GIVEN_SCORE}
    return with_columns(rows, {name: ids.as_bytes(rows[name]) for name in names})


def _with_all_nodes(problem: Problem) -> Problem:
    """Add the nodes that only the clustering lists. Ids of unlike types are matched as text."""
    extra_nodes = [
        (side, table.map(ids.node_columns)) for side, table in enumerate(problem.earlier or ())
    ]
    if all(table.schema == problem.node_schema(side) for side, table in extra_nodes):
        return replace(problem, extra_nodes=extra_nodes)
    pairs = replace(problem.pairs, table=problem.pairs.table.map(_as_bytes))
    return replace(
        problem,
        pairs=pairs,
        extra_nodes=[(side, table.map(_as_bytes)) for side, table in extra_nodes],
    )


def score_given(engine: Engine, problem: Problem, checker: Checker) -> tuple[Score, int]:
    """Score ``problem.earlier``, and count the nodes that it lacks."""
    with closing(engine.solver(_with_all_nodes(problem), checker)) as solver:
        solver.key()
        lacking = solver.adopt()
        return solver.score(), lacking


def _match_as_score(rows: pa.Table) -> pa.Table:
    return rows.drop_columns("match").append_column("score", rows["match"].cast(pa.float64()))


def _as_graph(problem: Problem, pairs: ValidRows) -> Problem:
    """Make true matches the edges of a graph of their own, and false ones its other pairs."""
    given = problem.options
    score = "match" if "match" in pairs.names else None
    table = (pairs.table.map(_match_as_score) if score else pairs.table).map(_as_bytes)
    options = Options(
        score=score,
        one_table=given.one_table,
        left_source=problem.pairs.names.get("left_source"),
        right_source=problem.pairs.names.get("right_source"),
        batch_edges=given.batch_edges,
    )
    pairs = replace(pairs, table=table)
    return Problem(options, fit_weights(options, pairs), pairs, earlier=problem.earlier)


def _shares(hits: float, claimed: float, true: float) -> dict[str, Any]:
    return {
        "precision": hits / claimed if claimed else 1.0,
        "recall": hits / true if true else 1.0,
        "f1": 2 * hits / (claimed + true) if claimed + true else 1.0,
    }


def _about_one_side(counts: entities.OverlapCounts) -> str:
    lost = "those entities are" if counts.true else "precision, recall and F1 are"
    return (
        f"{counts.one_sided:,} entities have several nodes, all on one side. With two sides only "
        f"pairs of a left and a right node count, so {lost} not measured, except by B-cubed. To "
        "find duplicates within a side, cluster pairs of its own nodes with --one-table"
    )


def accuracy(engine: Engine, problem: Problem, truth: Truth, checker: Checker) -> dict[str, Any]:
    """Compute the fields of ``Evaluation`` that the truth gives for ``problem.earlier``."""
    if truth.entities:
        sides: Sequence[Table] = problem.earlier or ()
        with closing(engine.runner([*sides, *truth.entities])) as runner:
            counts = entities.count(runner, problem.new_keys(), sides, truth.entities)
        lacking = counts.nodes - counts.clustered_nodes
        if lacking and not problem.options.exact_ids:
            refuse_mangled_ids(truth.entities[0], sides, lacking)
        if counts.nodes and not counts.clustered_nodes:
            raise InputError("no id of the entities is in the clustering; check their columns")
        shares = _shares(counts.hits, counts.twice_claimed / 2, counts.true)
        if counts.one_sided:
            checker.warnings.append(_about_one_side(counts))
            shares = shares if counts.true else {}
        elif not counts.true:
            checker.warnings.append(_NOTHING_TO_FIND)
        return shares | counts.bcubed()
    if not (pairs := truth.matches or truth.labels):
        return {}
    score, lacking = score_given(engine, _as_graph(problem, pairs), checker)
    if lacking and not problem.options.exact_ids:
        refuse_mangled_ids(pairs.table, problem.earlier or (), lacking)
    if score.edges and not score.edges_inside and lacking > pairs.count:
        raise InputError(
            "most ids of the true pairs are not in the clustering; check their columns"
        )
    if not score.edges:
        checker.warnings.append(_NOTHING_TO_FIND)
    if truth.matches:
        return _shares(score.edges_inside, score.census.pairs_inside, score.edges)
    shares = _shares(score.edges_inside, score.listed_inside, score.edges)
    return shares | {"labelled_pairs": score.listed}


def _about_bias(problem: Problem, labels: ValidRows | None, result: Summary | None) -> list[str]:
    """Warn of labels that have taught the model."""
    if result and result.learned:
        counts = result.learned["answers"]
        keys = result.learned.get("answer_keys")
    elif problem.learned:
        counts, keys = problem.learned.counts, problem.learned.answer_keys
    else:
        return []
    if not (labels and have_taught(labels, counts, keys, problem.options.one_table)):
        return []
    return [
        "these labels taught the model, and were asked because they are the hardest pairs, so "
        "their figures are biased. For the true accuracy, label a random sample of other pairs"
    ]


def who_labelled(labels: InputTable) -> dict[str, Any]:
    """Give ``Evaluation.answered_by``, and refuse the replies of a model that are of no use."""
    by_models = ModelLabels.of(labels)
    by_models.check()
    return {"answered_by": [*by_models.models] or None}


def accuracy_by(
    engine: Engine, problem: Problem, inputs: Inputs, checker: Checker, result: Summary | None
) -> dict[str, Any]:
    """Compute the accuracy by whatever the inputs have: an audit, or another kind of truth."""
    labeller = {}
    if inputs.labels is not None:
        raw = engine.read(inputs.labels, requests.verdicts(problem.pairs.names))
        labeller = who_labelled(raw)
        if AUDIT_KEY in raw.names:
            rows = read_audit(raw, fingerprint(problem.earlier or ()), checker)
            return estimate(rows, problem.options.one_table, checker.warnings) | labeller
        inputs = replace(inputs, labels=raw)
    truth = read_truth(engine, problem, inputs, checker)
    checker.warnings += _about_bias(problem, truth.labels, result)
    return accuracy(engine, problem, truth, checker) | labeller


def has_rules(problem: Problem) -> bool:
    return problem.has_rules or problem.options.max_degree is not None


def evaluate(engine: Engine, job: Job, clustering: Any) -> Evaluation:
    """Evaluate any clustering against a job's pairs and its truth."""
    with engine.progress.phase("read"):
        _, problem, checker = read_problem(engine, job)
        given = engine.clustering(clustering, problem.pairs.names, job.options.one_table)
        problem = replace(
            problem, earlier=check_groups(given, "the clustering", checker, keeps_ids=False)
        )
    with engine.progress.phase("score"):
        shares = accuracy_by(engine, problem, job.inputs, checker, given.summary)
        score, lacking = score_given(engine, problem, checker)
    warn(checker.warnings)
    return Evaluation(
        cost=problem.weights.cost(score.loss),
        edges=score.edges,
        clusters=score.census.clusters,
        cut_edges=score.cut_edges,
        added_pairs=score.added_pairs,
        unlisted_nodes=lacking,
        broken_rules=score.broken_rules if has_rules(problem) else None,
        **shares,
    )
