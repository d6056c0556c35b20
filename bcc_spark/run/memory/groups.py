"""Overrides of which some are about groups, rewritten as overrides about pairs."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.caps import Caps
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids
from bcc_spark.problem.columns import TURN
from bcc_spark.problem.group_links import Link, links_of
from bcc_spark.problem.group_verdicts import (
    Node,
    Verdict,
    VerdictRows,
    have_groups,
    keys_of,
    members_of,
    united,
)
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.overrides import Overrides


class AsPairs(NamedTuple):
    """Rows of overrides on pairs, and what they were made from."""

    rows: pa.Table
    is_new: Array
    is_implied: Array  #: The row only holds a group together.
    about_groups: Sequence[Verdict] = ()


def _contradict_each_other(rows: pa.Table, among: Array, one_table: bool) -> Array:
    """Mark the rows, ``among`` some, whose heads cannot all be as they say."""
    overrides = Overrides.of(rows.filter(among), one_table)
    is_marked = np.zeros(len(rows), bool)
    is_marked[among] = overrides.in_conflict(np.full(overrides.node_count, -1), Caps(None))
    return is_marked


def _near(rows: pa.Table, members: Array, keys: Keys) -> Array:
    """Mark the rows that name one of these nodes, or a node that must-links tie to one."""
    overrides = Overrides.of(rows, keys.one_table)
    component = overrides.groups()
    is_near = np.isin(component, component[find(members, overrides.keys(keys)) >= 0])
    return np.asarray(is_near[overrides.first] | is_near[overrides.second])


def _naming_the_absent(verdicts: Sequence[Verdict], absent: set[Node]) -> list[Link]:
    """Make a link for each absent node. No solver gets it, but it is checked and reported."""
    return [
        Link(
            *((verdict.heads[0], node) if node.side else (node, verdict.heads[1])),
            True,
            verdict.turn,
        )
        for verdict in verdicts
        for node in verdict.nodes
        if node in absent
    ]


def as_pairs(
    rows: pa.Table, new: int, form: VerdictRows, keys: Keys, are_present: Callable[[Array], Array]
) -> AsPairs:
    """Rewrite checked rows of overrides, of which the first so many are ``new``.

    Rows that contradict each other, without a later verdict on groups to decide it, stay as they
    are, to be refused.
    """
    is_new = np.arange(len(rows)) < new
    has_group = have_groups(rows)
    if not has_group.any():
        return AsPairs(ids.with_only_ends(rows, "match"), is_new, np.zeros(len(rows), bool))
    about_groups = form.read(rows.filter(has_group))
    is_rewritten = _near(rows, keys_of(members_of(about_groups), keys), keys)
    for among in (is_new, ~has_group):
        is_rewritten &= ~_contradict_each_other(rows, among, form.one_table)

    verdicts = form.read(rows.filter(is_rewritten))
    members = members_of(verdicts)
    absent = {*compress(members, ~are_present(keys_of(members, keys)))}
    links = links_of(form.without(verdicts, absent), form)
    links += _naming_the_absent(verdicts, absent)

    pairs = [Verdict(([link.first], [link.second]), link.match, link.turn) for link in links]
    rewritten = united(form.written(pairs), rows.filter(~is_rewritten))
    is_implied = np.zeros(len(rewritten), bool)
    is_implied[: len(links)] = [link.is_implied for link in links]
    is_of_this_turn = np.isin(rewritten[TURN], rows[TURN][:new])
    return AsPairs(
        ids.with_only_ends(rewritten, "match"), is_of_this_turn, is_implied, about_groups
    )
