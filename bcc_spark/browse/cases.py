"""The cases to review: possible duplicates and doubtful clusters, most at stake first."""

from contextlib import closing
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.browse.opened import OpenResult
from bcc_spark.core.dataflow.joins import column, looked_up
from bcc_spark.core.dataflow.tables import parts_of, top, with_columns
from bcc_spark.core.jit import Array
from bcc_spark.judge.doubts.ranking import doubts
from bcc_spark.judge.doubts.shortlist import shortlist
from bcc_spark.problem.columns import CLUSTER_ID, POSSIBLE, SIZE
from bcc_spark.solve.tables import cluster_sizes

_MOST_CASES = 300
_ENDS = (f"{CLUSTER_ID}_l", f"{CLUSTER_ID}_r")


class Case(NamedTuple):
    """Two groups of nodes, of which a person can say whether they are one entity."""

    groups: tuple[Array, Array]
    is_together: bool
    worth: float = 0  #: The pairs that the answer is expected to mend.
    probability: float | None = None


def _sizes(clusters: pa.Table) -> pa.Table:
    return pa.table({CLUSTER_ID: clusters[CLUSTER_ID], SIZE: cluster_sizes(clusters)})


def _by_worth(rows: pa.Table) -> pa.Table:
    first, second = (column(rows, f"{end} {SIZE}") for end in _ENDS)
    rows = with_columns(rows, {"worth": column(rows, "probability") * first * second})
    return rows.sort_by([("worth", "descending"), *((end, "ascending") for end in _ENDS)])


def _possible(opened: OpenResult) -> list[Case]:
    """List the rows of ``possible`` that would mend most pairs."""
    possible = opened.with_pairs.read_table(POSSIBLE).map(
        lambda rows: rows.select([*_ENDS, "probability"])
    )
    sizes = opened.clustered.clusters.map(_sizes)
    with opened.result._contents.back_end.working() as engine:
        with closing(engine.runner([*parts_of(possible), *parts_of(sizes)])) as runner:
            sized = looked_up(runner, possible, sizes, *_ENDS)
        rows = top(sized, _by_worth, _MOST_CASES)
    members = opened.members(np.concatenate([column(rows, end) for end in _ENDS]))
    order = np.argsort(members.cluster, kind="stable")
    clusters, starts = np.unique(members.cluster[order], return_index=True)
    of_cluster = dict(zip(clusters.tolist(), np.split(members.key[order], starts[1:])))
    return [
        Case(
            (of_cluster[row[_ENDS[0]]], of_cluster[row[_ENDS[1]]]),
            False,
            row["worth"],
            row["probability"],
        )
        for row in rows.to_pylist()
    ]


def cases_of(opened: OpenResult) -> list[Case]:
    """Find the first cases of a result. Those that a verdict has settled are not among them."""
    if opened.problem.options.has_keyed_records:  # Each pair is a record and its own key.
        return []
    has_possible = opened.summary.possible is not None
    every = islice(doubts(shortlist(opened.clustered, [])), 2 * _MOST_CASES)
    cases = [Case(*doubt) for doubt in every if doubt.is_together or not has_possible]
    cases += _possible(opened) if opened.summary.possible else []
    return sorted(cases, key=lambda case: -case.worth)[:_MOST_CASES]
