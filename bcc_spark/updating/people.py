"""In one table of ``--fields`` or ``--links``, an id stands for a person: for its whole cluster."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import Table, distinct_of, gather, rows_with
from bcc_spark.problem import ids
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import CLUSTER_ID
from bcc_spark.problem.keys import Keys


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
        verdicts = overrides.table.load()
        parting = keys.touching(named, 0, verdicts.filter(pc.invert(verdicts["match"])))
        spared = np.append(named, keys.all_in(0, parting))
    return members.filter(find(spared, key_of(members)) < 0)
