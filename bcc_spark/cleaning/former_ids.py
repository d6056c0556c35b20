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
    cluster_id: Array
    successor: Array  #: NONE if all its nodes are gone.


class _Retired(_Ended):
    """In an earlier run."""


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
    for own in (ended, born):
        shard.send(own, to=shard.home(own.cluster_id))


def _followed(shard: Shard, clusters: Array) -> Array:
    ended = shard.receive(_Ended)
    at = find(ended.cluster_id, clusters)
    return np.where(at < 0, clusters, np.append(ended.successor, NONE)[at])


def _former_ids(shard: Shard) -> pa.Table:
    rows = _distinct(shard.receive_table(SENT, SCHEMA))
    now = _followed(shard, rows[CLUSTER_ID].to_numpy())
    return pa.table([rows[0], pa.array(now, mask=now == NONE)], SCHEMA.names)


def former_ids(runner: Runner, earlier: Sequence[Table], changes: Table) -> Table:
    posts = (posted_by(CLUSTER_ID, table.map(_distinct)) for table in earlier)
    return make_table(runner, "former ids", _former_ids, Posted(changes, _send_changes), *posts)


def _send_retired(erased: Array, shard: Shard, rows: pa.Table) -> None:
    """To the home of the cluster that each leads to."""
    own = rows[CLUSTER_ID].to_numpy()
    led_to = rows[CURRENT_ID].fill_null(NONE).to_numpy()
    retired = _Retired(own, np.where(find(erased, led_to) < 0, led_to, NONE))
    own, led_to = retired = take(retired, find(erased, own) < 0)
    shard.send(retired, to=shard.home(np.where(led_to == NONE, own, led_to)))


def _lead_on(shard: Shard) -> None:
    own, led_to = shard.receive(_Retired)
    shard.send(_Retired(own, _followed(shard, led_to)), to=shard.home(own))
    shard.forward(_Ended, _Born)


def _retired(shard: Shard) -> pa.Table:
    """An id comes back if its node founds a cluster again. It is then current."""
    earlier = shard.receive(_Retired)
    earlier = take(earlier, find(shard.receive(_Born).cluster_id, earlier.cluster_id) < 0)
    own, now = map(np.append, earlier, shard.receive(_Ended))
    return pa.table([own, pa.array(now, mask=now == NONE)], schema=NONE_RETIRED.schema)


def retired_ids(runner: Runner, earlier: Table, changes: Table, erased: Array) -> Table:
    """Each leads straight to a current cluster. The cluster ids ``erased`` must not be named."""
    posts = Posted(earlier, partial(_send_retired, erased)), Posted(changes, _send_changes)
    return make_table(runner, "retired ids", _retired, Run(_lead_on, *posts))
