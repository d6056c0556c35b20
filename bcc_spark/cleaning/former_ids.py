"""Where clusters that ended are now: the tables ``retired`` and ``former_ids``.

``former_ids`` is for the clusters of another tool, if their ids were no integers.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.making import SENT, make_table, posted_by
from bcc_spark.core.dataflow.plans import Posted, Run, Runner
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.dataflow.tables import ArrowTable, Table
from bcc_spark.core.jit import NONE, Array
from bcc_spark.problem.columns import CLUSTER_ID, CURRENT_ID, FORMER_ID

SCHEMA = pa.schema([(FORMER_ID, pa.string()), (CLUSTER_ID, pa.int64())])
NONE_RETIRED = ArrowTable(
    pa.schema([(CLUSTER_ID, pa.int64()), (CURRENT_ID, pa.int64())]).empty_table()
)


class _Ended(NamedTuple):
    """A cluster that ends in this run, and the one that most of its nodes went to."""

    cluster_id: Array
    successor: Array  #: NONE if all its nodes are gone.


class _Retired(_Ended):
    """A cluster that ended in an earlier run."""


class _Born(NamedTuple):
    cluster_id: Array


def _distinct(rows: pa.Table) -> pa.Table:
    return (
        rows.select(SCHEMA.names)
        .group_by(SCHEMA.names, use_threads=False)
        .aggregate([])
        .cast(SCHEMA)
    )


def _send_changes(shard: Shard, changes: pa.Table) -> None:
    listed = _Ended(
        changes[CLUSTER_ID].to_numpy(), changes["related_id"].fill_null(NONE).to_numpy()
    )
    ended = take(listed, changes["size"].to_numpy() == 0)
    born = _Born(listed.cluster_id[changes["previous_size"].to_numpy() == 0])
    for clusters in (ended, born):
        shard.send(clusters, to=shard.home(clusters.cluster_id))


def _followed(shard: Shard, clusters: Array) -> Array:
    """Replace the clusters that ended in this run by their successors."""
    ended = shard.receive(_Ended)
    at = find(ended.cluster_id, clusters)
    return np.where(at < 0, clusters, np.append(ended.successor, NONE)[at])


def _former_ids(shard: Shard) -> pa.Table:
    rows = _distinct(shard.receive_table(SENT, SCHEMA))
    now = _followed(shard, rows[CLUSTER_ID].to_numpy())
    return pa.table([rows[0], pa.array(now, mask=now == NONE)], SCHEMA.names)


def former_ids(runner: Runner, earlier: Sequence[Table], changes: Table) -> Table:
    """Make the table ``former_ids``, which leads from another tool's ids to today's."""
    posts = (posted_by(CLUSTER_ID, table.map(_distinct)) for table in earlier)
    return make_table(runner, "former ids", _former_ids, Posted(changes, _send_changes), *posts)


def _send_retired(erased: Array, shard: Shard, rows: pa.Table) -> None:
    """Send each retired id to the home of the cluster that it leads to."""
    retired_id = rows[CLUSTER_ID].to_numpy()
    led_to = rows[CURRENT_ID].fill_null(NONE).to_numpy()
    retired = _Retired(retired_id, np.where(find(erased, led_to) < 0, led_to, NONE))
    retired = take(retired, find(erased, retired_id) < 0)
    retired_id, led_to = retired
    shard.send(retired, to=shard.home(np.where(led_to == NONE, retired_id, led_to)))


def _lead_on(shard: Shard) -> None:
    """Follow each retired id through this run's changes."""
    retired_id, led_to = shard.receive(_Retired)
    shard.send(_Retired(retired_id, _followed(shard, led_to)), to=shard.home(retired_id))
    shard.forward(_Ended, _Born)


def _retired(shard: Shard) -> pa.Table:
    """Make one shard's rows of ``retired``.

    An id comes back if its node founds a cluster again, and is then current.
    """
    earlier = shard.receive(_Retired)
    earlier = take(earlier, find(shard.receive(_Born).cluster_id, earlier.cluster_id) < 0)
    retired_id, now = map(np.append, earlier, shard.receive(_Ended))
    return pa.table([retired_id, pa.array(now, mask=now == NONE)], schema=NONE_RETIRED.schema)


def retired_ids(runner: Runner, earlier: Table, changes: Table, erased: Array) -> Table:
    """Make the table ``retired``, in which each id leads straight to a current cluster.

    The cluster ids ``erased`` must not be named.
    """
    posts = Posted(earlier, partial(_send_retired, erased)), Posted(changes, _send_changes)
    return make_table(runner, "retired ids", _retired, Run(_lead_on, *posts))
