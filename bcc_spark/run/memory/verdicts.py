"""The overrides of a run: those that it is given, and the verdicts that an earlier result kept."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, occurring, with_columns
from bcc_spark.core.errors import InputError
from bcc_spark.core.jit import Array
from bcc_spark.core.job import Inputs
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import ids, requests
from bcc_spark.problem.checks import Checker, InputTable, ValidRows
from bcc_spark.problem.columns import GROUPS, TURN
from bcc_spark.problem.denial import Denial
from bcc_spark.problem.group_verdicts import VerdictRows, have_groups, united, with_group_columns
from bcc_spark.problem.misread_ids import sign_of_misreading
from bcc_spark.problem.model_labels import about_overrides, without_model_labels
from bcc_spark.problem.overrides import MOST_OVERRIDES, Overrides
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.verdicts import as_meant, bare, pair_hashes, withdrawn
from bcc_spark.run.memory.groups import as_pairs
from bcc_spark.run.memory.memory import OVERRIDES
from bcc_spark.run.outdated_answers import without_outdated


def read_verdicts(
    problem: Problem, given: Any, engine: Engine, are_answers: bool = False
) -> InputTable:
    """Read answers, overrides or labels about the problem's pairs, without checking them."""
    return bare(read_sheet(problem, given, engine, are_answers))


def read_sheet(
    problem: Problem, given: Any, engine: Engine, are_answers: bool = False
) -> InputTable:
    """Read the same with their further columns, such as who has answered."""
    pairs, one_table = problem.pairs, problem.options.one_table
    raw = engine.read(given, requests.verdicts(pairs.names))
    raw = as_meant(raw, pairs.names, one_table, pairs.table, are_answers)
    return without_outdated(raw, problem.records, one_table)


def _checked(raw: InputTable, problem: Problem, checker: Checker) -> pa.Table:
    """Check verdicts, and take the denied ids out of them."""
    count = raw.table.count()
    if count > MOST_OVERRIDES:
        raise InputError(f"there are {count:,} overrides; the limit is {MOST_OVERRIDES:,}")
    rows = with_group_columns(checker.check(checker.screened(raw), OVERRIDES).table.load())
    denial = checker.denial or Denial.of_nobody(problem.options)
    return VerdictRows.of(problem.options).rows_without(rows, denial.keys, denial.hashes)


def _agreeing(answers: pa.Table, problem: Problem, checker: Checker) -> pa.Table:
    """Leave out the answers that contradict each other or a rule."""
    overrides = Overrides.of(answers, problem.options.one_table)
    is_dropped = overrides.in_conflict(problem.unique_numbers(overrides), problem.caps)
    if is_dropped.any():
        checker.warnings.append(about_conflicts(int(is_dropped.sum())))
    return answers.filter(~is_dropped)


def about_conflicts(count: int) -> str:
    """Make the warning about answers that cannot all be true."""
    return (
        f"{count:,} answers contradict each other or a rule, and are not enforced. To see which, "
        "give the file as --overrides, without --learn"
    )


def _to_enforce(sheet: InputTable, inputs: Inputs, checker: Checker) -> InputTable:
    """Choose the rows that are to hold. A model errs too often, where its answers also teach."""
    if inputs.enforces_answers:
        return bare(without_model_labels(sheet))
    checker.warnings += about_overrides(sheet)
    return bare(sheet)


def _all_verdicts(
    problem: Problem, inputs: Inputs, engine: Engine, checker: Checker
) -> tuple[pa.Table, int]:
    """Return the rows of the new overrides and then the earlier ones, and how many are new."""
    one_table = problem.options.one_table
    earlier = None
    if inputs.verdicts is not None:
        earlier = _checked(read_verdicts(problem, inputs.verdicts, engine), problem, checker)
        if inputs.overrides is None:
            return earlier, 0
    raw = _to_enforce(read_sheet(problem, inputs.overrides, engine), inputs, checker)
    given = _checked(raw, problem, checker)
    new = _agreeing(given, problem, checker) if inputs.enforces_answers else given
    earlier = new[:0] if earlier is None else earlier

    def pairs(rows: pa.Table) -> Array:
        return pair_hashes(rows, one_table)

    def verdicts(rows: pa.Table) -> Array:
        hashes = pairs(rows) ^ rows["match"].to_numpy()
        for name in GROUPS:
            hashes += ids.hash_text(rows[name], pairs(rows))
        return np.asarray(hashes)

    new = new.filter(find(verdicts(earlier), verdicts(new)) < 0)
    ended = np.append(pairs(new), pairs(withdrawn(raw)))
    turn = 1 + earlier[TURN].to_numpy().max(initial=0)
    new = with_columns(new, {TURN: np.full(len(new), turn)})
    rows = united(new, earlier.filter(find(ended, pairs(earlier)) < 0))
    return rows, len(new)


def _with_ties(rows: pa.Table, overrides: Overrides, problem: Problem) -> Overrides:
    """Add the ties of the records that overrides name, so that contradictions show."""
    if problem.ties is None:
        return overrides
    keys = problem.new_keys()
    named = overrides.keys(keys)
    ties = gather(problem.ties, lambda chunk: chunk.filter(keys.among(named, 0, chunk)[0]))
    ties = ties.append_column("match", pa.repeat(True, len(ties))).select(rows.column_names)
    both = pa.concat_tables([rows.cast(ties.schema), ties])
    is_new, is_implied = (
        np.pad(marks, (0, len(ties))) for marks in (overrides.is_new, overrides.is_implied)
    )
    tied = Overrides.of(both, one_table=True)
    return replace(tied, is_new=is_new, is_implied=is_implied, checksum=overrides.checksum)


def _nodes_of(problem: Problem, side: int) -> list[Table]:
    """Tables that hold all nodes of that side, some of them many times."""
    ends = (0, 1) if problem.options.one_table else (side,)
    of_pairs = [problem.pairs.table.map(partial(_end, end)) for end in ends]
    return [*of_pairs, *(table for its_side, table in problem.extra_nodes if its_side == side)]


def _end(end: int, pairs: pa.Table) -> pa.Table:
    return ids.ends(pairs)[end]


def _refuse_misread(problem: Problem, overrides: Overrides, is_present: Array) -> None:
    """Refuse a new override that has miswritten an id. It may name one that is yet to come."""
    new = overrides.only(overrides.is_new)
    is_suspect = ~is_present & np.isin(np.arange(len(is_present)), [new.first, new.second])
    records = [InputTable(table.table, table.names) for table in problem.records]
    by_side = np.split(is_suspect, [len(overrides.nodes[0])])
    for side, (nodes, suspects) in enumerate(zip(overrides.nodes, by_side)):
        if not suspects.any():
            continue
        if sign := sign_of_misreading(nodes.filter(suspects), _nodes_of(problem, side), records):
            raise InputError(
                f"the overrides name ids that the input lacks: {sign}. Write them as the input "
                "does; or, if they are other ids, say --exact-ids"
            )


def _present(problem: Problem, wanted: Array) -> Array:
    """Tell which of these keys belong to nodes of the input."""
    keys = problem.new_keys()
    tables = [(0, problem.pairs.table), *problem.extra_nodes]
    present = [occurring(wanted, table, partial(keys.all_in, side)) for side, table in tables]
    return find(np.concatenate(present), wanted) >= 0


def _to_keep(rows: pa.Table, checked: ValidRows) -> ValidRows:
    """Give the verdicts as a result keeps them. Without groups, they need no further columns."""
    further = (*GROUPS, TURN)
    names = {field: name for field, name in checked.names.items() if field not in further}
    if have_groups(rows).any():
        names |= dict(zip(further, further))
    return replace(checked, table=ArrowTable(rows.select([*names])), names=names, count=len(rows))


def with_overrides(problem: Problem, inputs: Inputs, engine: Engine, checker: Checker) -> Problem:
    """Add the overrides about its nodes to a problem. The result keeps the others too."""
    if inputs.overrides is None and inputs.verdicts is None:
        return problem
    rows, new = _all_verdicts(problem, inputs, engine, checker)
    checker.checked[OVERRIDES] = _to_keep(rows, checker.checked[OVERRIDES])
    form = VerdictRows.of(problem.options)
    pairs = as_pairs(rows, new, form, problem.new_keys(), partial(_present, problem))
    overrides = Overrides.of(pairs.rows, problem.options.one_table)
    overrides = replace(overrides, is_new=pairs.is_new, is_implied=pairs.is_implied)
    checker.fingerprints.append(overrides.checksum)
    overrides = _with_ties(pairs.rows, overrides, problem)
    is_present = _present(problem, overrides.keys(problem.new_keys()))
    if not is_present.all():
        if not (problem.options.takes_ids_as_written or inputs.has_exact_overrides):
            _refuse_misread(problem, overrides, is_present)
        names = sorted(map(overrides.name, np.flatnonzero(~is_present)[:3].tolist()))
        checker.warnings.append(
            f"the overrides name {(~is_present).sum():,} ids that the input lacks, such as "
            f"{', '.join(names)}. The result keeps those rules, for when the ids arrive"
        )
    return replace(
        problem, overrides=overrides.among(is_present), group_verdicts=pairs.about_groups
    )


def without_old_conflicts(problem: Problem, checker: Checker) -> Problem:
    """Set aside earlier verdicts that now contradict a rule, so that an erasure can go on."""
    if not (overrides := problem.overrides):
        return problem
    in_conflict = overrides.in_conflict(problem.unique_numbers(overrides), problem.caps)
    if not in_conflict.any() or (in_conflict & overrides.is_new).any():
        return problem
    checker.warnings.append(
        "some earlier verdicts now contradict each other or a rule. They were set aside, so that "
        "the erasure could go on; the next update that erases nothing will name them"
    )
    return replace(problem, overrides=overrides.only(~in_conflict), has_verdicts_aside=True)
