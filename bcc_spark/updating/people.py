"""In one table of ``--fields`` or ``--links``, an id stands for a person: for its whole cluster."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import Table, distinct_of, gather, rows_with
from bcc_spark.core.errors import listing
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.group_verdicts import VerdictRows, have_groups, keys_of
from bcc_spark.problem.keys import Keys

_MOST_NAMED = 100


def _parted_from(named: Array, overrides: pa.Table, keys: Keys) -> Array:
    """List the keys of the nodes that some overrides keep apart from the named ones."""
    parting = overrides.filter(pc.invert(overrides["match"]))
    parted = [keys.all_in(0, keys.touching(named, 0, parting.filter(~have_groups(parting))))]
    form = VerdictRows(one_table=True, has_sources="left_source" in parting.column_names)
    for verdict in form.read(parting.filter(have_groups(parting))):
        one, other = (keys_of(group, keys) for group in verdict.groups)
        parted += [
            theirs for ours, theirs in ((one, other), (other, one)) if np.isin(ours, named).any()
        ]
    return np.concatenate(parted)


def duplicates_of(listed: Table | None, nodes: Table, overrides: InputTable | None) -> pa.Table:
    """Find the ids of the other nodes in the clusters of the listed ones.

    A node is spared if a new override says that it is not the listed person.
    """
    keys = Keys(0, one_table=True)
    key_of = partial(keys.of_rows, 0)
    named = distinct_of(listed, key_of)
    if not len(named):
        return ids.node_columns(nodes.schema.empty_table())
    clusters = distinct_of(nodes, lambda rows: keys.touching(named, 0, rows)[CLUSTER_ID].to_numpy())
    members = ids.node_columns(gather(nodes, partial(rows_with, CLUSTER_ID, clusters)))
    spared = named
    if overrides is not None:
        spared = np.append(named, _parted_from(named, overrides.table.load(), keys))
    return members.filter(find(spared, key_of(members)) < 0)


def about_likely_duplicates(erased: Sequence[tuple[int, Table]], pairs: Table) -> list[str]:
    """Name the records that stay, although each is more likely than not an erased person."""
    keys = Keys(0, one_table=True)
    gone = np.concatenate([distinct_of(nodes, partial(keys.of_rows, 0)) for _, nodes in erased])

    def staying(rows: pa.Table) -> pa.Table:
        rows = rows.filter(rows["score"].to_numpy() > 0.5)
        left_goes, right_goes = keys.among(gone, 0, rows)
        left, right = ids.ends(rows)
        return pa.concat_tables(
            [right.filter(left_goes & ~right_goes), left.filter(right_goes & ~left_goes)]
        )

    likely, _ = ids.distinct([gather(pairs, staying)])
    if not len(likely):
        return []
    first = likely.sort_by([(name, "ascending") for name in likely.column_names])[:_MOST_NAMED]
    named = listing(map(ids.label_of, first.to_pylist()), _MOST_NAMED)
    return [
        f"{len(likely):,} records were not merged with an erased one, but may be the same person, "
        f"and stay: {named}. Erase those that are"
    ]
