"""Putting the rules of a matching into its problem."""

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import encode, find, min_by
from bcc_spark.core.dataflow.joins import (
    FIRST,
    NODE,
    SECOND,
    by_key,
    column,
    least_of_each,
    looked_up,
)
from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import ArrowTable, Table, gather, parts_of, with_columns
from bcc_spark.core.hashing import hash_longs, hash_pairs
from bcc_spark.core.jit import NONE, Array
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.plan import Plan
from bcc_spark.match.rules.groups import GROUP, GroupFinder
from bcc_spark.match.rules.marks import clash, marks_in
from bcc_spark.match.rules.parting import WithinRules
from bcc_spark.match.rules.values import SIDE, RuleColumns, values_of
from bcc_spark.problem import ids
from bcc_spark.problem.checks import Checker
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem, Ruled

#: A group is tied as a tree with so many branches, so that no node has very many ties.
_BRANCHES = 4096
_BRANCH, _PAIR = "branch", "pair"
_FIRSTS = ("first on the left", "first on the right")


def _with_branches(rows: pa.Table) -> pa.Table:
    node, group = column(rows, NODE), column(rows, GROUP)
    branch = hash_longs(group, 0) + node % _BRANCHES
    return pa.table({NODE: node, SIDE: rows[SIDE], GROUP: group, _BRANCH: branch})


def _by_side(rows: pa.Table) -> list[Array]:
    return [np.where(column(rows, SIDE) == side, column(rows, NODE), NONE) for side in (0, 1)]


def _firsts(rows: pa.Table) -> pa.Table:
    return pa.table([rows[GROUP], *_by_side(rows)], [GROUP, *_FIRSTS])


def _ties_in(one_table: bool, rows: pa.Table) -> pa.Table:
    """Tie each node to the first of its branch, and that one to the first of its group.

    With two tables, those are on the other side. A group that has only one side gets no ties.
    """
    node, side = column(rows, NODE), column(rows, SIDE)
    branches, branch = encode(column(rows, _BRANCH))
    of_branch = np.array([min_by(branch, nodes, len(branches))[branch] for nodes in _by_side(rows)])
    of_group = np.array([column(rows, name) for name in _FIRSTS])
    other_side = side if one_table else 1 - side
    row = np.arange(len(rows))
    leader = of_branch[other_side, row]
    is_head = (leader == NONE) | (node == of_branch[side, row])
    leader = np.where(is_head, of_group[other_side, row], leader)
    ties = pa.table({FIRST: node, SECOND: leader, GROUP: of_group[0]})
    return ties.filter((leader != NONE) & (leader != node))


def _ties(runner: Runner, nodes: Table, one_table: bool) -> Table:
    firsts = least_of_each(runner, nodes.map(_firsts))
    branches = looked_up(runner, nodes.map(_with_branches), firsts, GROUP)
    return by_key(runner, branches, _BRANCH, partial(_ties_in, one_table))


def with_groups(engine: Engine, problem: Problem, plan: Plan, checker: Checker) -> Problem:
    """Find what the rules say of a problem's nodes, if it has any, and tie its groups."""
    options = problem.options
    if not options.has_column_rules:
        return problem
    rules = RuleColumns(plan)
    values = values_of(rules, problem.records, problem.new_keys(), options.exact_ids)
    values = engine.staged(engine.united(parts_of(values))).collect_if_within(options.batch_edges)
    checksum = sum(values.scan(_checksum)) % 2**64
    checker.fingerprints.append(str(checksum))
    with closing(engine.runner([values])) as runner:
        groups = GroupFinder(runner, problem, rules).groups(values)
        ties = _ties(runner, groups.nodes, options.one_table)
    given, obeyed = problem.overrides, groups.overrides
    if given and obeyed and (count := len(given.first) - len(obeyed.first)):
        checker.warnings.append(
            f"{count:,} verdicts would join records that --apart-if or --trust keeps apart. They "
            "are set aside for as long as that is so"
        )
    ruled = Ruled(groups.nodes, ties, groups.contradictions)
    return replace(problem, overrides=obeyed, ruled=ruled)


def _checksum(rows: pa.Table) -> int:
    hashes = np.zeros(len(rows), np.int64)
    for name in rows.column_names:
        hashes = hash_longs(hashes + column(rows, name), 0)
    return int(hashes.sum())


def _with_ends(keys: Keys, pairs: pa.Table) -> pa.Table:
    first, second = keys.of_ends(pairs)
    ends = {_PAIR: hash_pairs(first, second), FIRST: first, SECOND: second}
    return pa.table(ends | dict(zip(pairs.column_names, pairs.columns)))


def with_ruled_ends(engine: Engine, problem: Problem, pairs: Table) -> Table:
    """Add to some pairs the group and the marks of their two ends."""
    assert problem.ruled
    nodes = problem.ruled.nodes.map(lambda rows: rows.drop_columns(SIDE))
    keyed = pairs.map(partial(_with_ends, problem.new_keys()))
    with closing(engine.runner([*parts_of(pairs), nodes])) as runner:
        return looked_up(runner, keyed, nodes, FIRST, SECOND)


def marks_of_ends(rows: pa.Table) -> list[Array]:
    """Read the marks of both ends from the rows of ``with_ruled_ends``."""
    return [marks_in(rows, f"{end} ") for end in (FIRST, SECOND)]


def rulings(rows: pa.Table) -> tuple[Array, Array]:
    """Tell which rows of ``with_ruled_ends`` the rules join, and which they keep apart."""
    first, second = (column(rows, f"{end} {GROUP}") for end in (FIRST, SECOND))
    return (first == second) & (first != NONE), clash(*marks_of_ends(rows))


def undecided(engine: Engine, problem: Problem, pairs: pa.Table) -> pa.Table:
    """Keep those of some pairs that no rule decides."""
    ends = with_ruled_ends(engine, problem, ArrowTable(ids.with_only_ends(pairs)))
    decided = gather(ends, lambda rows: rows.select([_PAIR]).filter(np.logical_or(*rulings(rows))))
    hashes = hash_pairs(*problem.new_keys().of_ends(pairs))
    return pairs.filter(find(column(decided, _PAIR), hashes) < 0)


def _overruled(fields: list[str], rows: pa.Table) -> pa.Table:
    is_joined, is_apart = rulings(rows)
    score = np.select([is_joined, is_apart], [1.0, 0.0], column(rows, "score"))
    return with_columns(rows.select(fields), {"score": score})


def obeying_rules(engine: Engine, problem: Problem) -> Problem:
    """Let the rules overrule the model's probabilities, and mend the clusters after the search."""
    if not problem.ruled:
        return problem
    assert problem.regrouping
    judged = problem.pairs.table
    pairs = with_ruled_ends(engine, problem, judged).map(partial(_overruled, judged.schema.names))
    return replace(
        problem,
        pairs=replace(problem.pairs, table=engine.staged(pairs)),
        ruled=problem.ruled._replace(judged=judged),
        regrouping=WithinRules(problem.regrouping, problem.ruled.nodes),
    )
