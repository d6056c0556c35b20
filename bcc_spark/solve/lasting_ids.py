"""Ids that last: clusters inherit the ids of an earlier result, and the changes are listed.

Each cluster asks for the id of the earlier cluster that it overlaps most, and each earlier cluster
grants its id to the asker that it overlaps most. Ties go to an id that is the asker's own anyway,
then to the smallest.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bcc_spark.core.arrays import best_by, encode, find, lookup, sum_by, sum_pairs
from bcc_spark.core.dataflow.plans import Run, Runner, Saved, Stored
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.jit import NONE, Array
from bcc_spark.solve.interface import KINDS_OF_CHANGE, Changes

NEW, GONE, GROWN, SHRUNK, MERGED, SPLIT = range(len(KINDS_OF_CHANGE))
_TABLE = "changes"


class Before(NamedTuple):
    """The cluster of a node in the earlier result."""

    node: Array
    cluster: Array


class ClusterOverlap(NamedTuple):
    """The nodes that a new cluster has from an old one. New nodes come from the cluster NONE."""

    new: Array
    old: Array
    nodes: Array


class OldSize(NamedTuple):
    """How many nodes an earlier cluster had in one shard."""

    old: Array
    nodes: Array


class IdClaim(ClusterOverlap):
    """The largest overlap of a new cluster, sent to the home of the old one."""


class Grant(NamedTuple):
    """The earlier id that a new cluster inherits."""

    new: Array
    old: Array


class Flow(NamedTuple):
    """Where the nodes of an earlier cluster went, and that cluster's size."""

    old: Array
    cluster: Array
    nodes: Array
    size: Array


class Rename(NamedTuple):
    """The id that a cluster gets in the end."""

    fresh: Array  #: The id that the cluster would have without an earlier result.
    cluster: Array


class Changed(NamedTuple):
    """The table ``changes``."""

    cluster_id: Array
    change: Array
    related_id: Array
    size: Array
    previous_size: Array
    added: Array
    removed: Array


CHANGES_SCHEMA = pa.schema(
    (name, pa.string() if name == "change" else pa.int64()) for name in Changed._fields
)


def _favourites(chooser: Array, option: Array, nodes: Array) -> Array:
    """Find, for each distinct chooser, the row of the option that it overlaps most."""
    distinct, code = encode(chooser)
    return best_by(
        code, len(distinct), (option == NONE) * 1, -nodes, (option != chooser) * 1, option
    )


def send_overlaps(shard: Shard, nodes: Array, cluster_ids: Array, before: Before) -> None:
    """Count the nodes that each new cluster has from each old one, and send the counts home."""
    old = lookup(before.node, before.cluster, nodes, NONE)
    overlaps = ClusterOverlap(*sum_pairs(cluster_ids, old, np.ones(len(nodes), np.int32)))
    shard.send(overlaps, to=shard.home(overlaps.new))
    olds, code = encode(before.cluster)
    shard.send(OldSize(olds, np.bincount(code)), to=shard.home(olds))


def _request(erased: Array, shard: Shard) -> None:
    """Let each new cluster ask for the id of the old one that it overlaps most."""
    overlaps = IdClaim(*sum_pairs(*shard.receive(ClusterOverlap)))
    best = take(overlaps, _favourites(overlaps.new, overlaps.old, overlaps.nodes))
    best = take(best, (best.old != NONE) & (find(erased, best.old) < 0))
    shard.send(best, to=shard.home(best.old))


def _grant(shard: Shard) -> None:
    """Let each old cluster grant its id to the asker that it overlaps most."""
    requests = shard.receive(IdClaim)
    best = take(requests, _favourites(requests.old, requests.new, requests.nodes))
    shard.send(Grant(best.new, best.old), to=shard.home(best.new))


def _unused(ids: Array, taken: Array) -> Array:
    """Vary the low 32 bits of ascending ids until they are free. They stay in their shard.

    The steps are wide, since neighbouring ids would be equal for a reader that makes them doubles.
    """
    free = np.full(len(ids), NONE)
    attempt = 0
    while len(waiting := np.flatnonzero(free == NONE)):
        attempt += 1
        offered, first = np.unique(ids[waiting] ^ (attempt * 0x9E3779B1) % 2**32, return_index=True)
        accepted = find(np.append(taken, free), offered) < 0
        free[waiting[first[accepted]]] = offered[accepted]
    return free


def _list(shard: Shard, rows: Changed, erased: Array) -> None:
    """Add rows to the table ``changes``.

    What was split from a cluster that must not be named counts as new.
    """
    rows = take(rows, find(erased, rows.cluster_id) < 0)
    is_unnamed = find(erased, rows.related_id) >= 0
    rows.change[is_unnamed], rows.related_id[is_unnamed] = NEW, NONE
    columns = rows._replace(
        change=pa.array(KINDS_OF_CHANGE).take(rows.change),
        related_id=pa.array(rows.related_id, mask=rows.related_id == NONE),
    )
    shard.send_table(_TABLE, pa.table(list(columns), schema=CHANGES_SCHEMA), to=shard.number)
    shard.report(Changes(*np.bincount(rows.change, minlength=len(KINDS_OF_CHANGE)).tolist()))


def _rename(erased: Array, shard: Shard) -> None:
    """Give each cluster its granted id or a free one, and list those that are new."""
    new, old, nodes = sum_pairs(*shard.receive(ClusterOverlap))
    clusters, code = encode(new)
    olds = shard.receive(OldSize).old
    grants = shard.receive(Grant)
    size = sum_by(code, nodes, len(clusters))
    source = old[_favourites(new, old, nodes)]
    cluster = lookup(grants.new, grants.old, clusters, NONE)
    is_born = cluster == NONE
    cluster[is_born] = clusters[is_born]
    clash = np.flatnonzero(is_born & (find(olds, clusters) >= 0))
    clash = clash[np.argsort(clusters[clash])]
    cluster[clash] = _unused(clusters[clash], np.append(olds, clusters))
    shard.keep(Rename(clusters, cluster))
    change = np.where(source == NONE, NEW, SPLIT)
    zeros = np.zeros_like(size)
    rows = Changed(cluster, change, source, size, previous_size=zeros, added=size, removed=zeros)
    _list(shard, take(rows, is_born), erased)
    flows = take(Flow(old, cluster[code], nodes, size[code]), old != NONE)
    shard.send(flows, to=shard.home(flows.old))


def _compare(erased: Array, shard: Shard) -> None:
    """List what became of each earlier cluster that changed."""
    sizes = shard.receive(OldSize)
    flows = shard.receive(Flow)
    olds, code = encode(sizes.old)
    before = sum_by(code, sizes.nodes, len(olds))
    heirs = take(flows, flows.old == flows.cluster)
    main = take(flows, _favourites(flows.old, flows.cluster, flows.nodes))
    stayed = lookup(heirs.old, heirs.nodes, olds)
    size = lookup(heirs.old, heirs.size, olds)
    related = np.where(size > 0, NONE, lookup(main.old, main.cluster, olds, NONE))
    change = np.select([related != NONE, size == 0, size >= before], [MERGED, GONE, GROWN], SHRUNK)
    rows = Changed(
        olds, change, related, size, before, added=size - stayed, removed=before - stayed
    )
    _list(shard, take(rows, (rows.added > 0) | (rows.removed > 0)), erased)
    surviving = int(flows.nodes.sum())
    moved = surviving - int(heirs.nodes.sum())
    shard.report(
        Changes(earlier_nodes=int(before.sum()), surviving_nodes=surviving, moved_nodes=moved)
    )


class Inherited(NamedTuple):
    """The final ids of the clusters, with the table and the counts of the changes."""

    renames: Stored
    table: Table
    changes: Changes


def inherit(runner: Runner, overlaps: Saved, erased: Array) -> Inherited:
    """Give the clusters the ids of their forerunners.

    ``overlaps`` is the output of ``send_overlaps``. The earlier ids ``erased`` end unnamed.
    """
    request, rename, compare = (partial(step, erased) for step in (_request, _rename, _compare))
    grants = Run(_grant, Run(request, overlaps(ClusterOverlap)))
    renamed = runner.save("previous ids", Run(rename, grants, overlaps(ClusterOverlap, OldSize)))
    compared = runner.save("previous changes", Run(compare, renamed(Flow), overlaps(OldSize)))
    runner.drop(overlaps)
    return Inherited(
        renames=renamed(Rename),
        table=runner.table([renamed(_TABLE), compared(_TABLE)], CHANGES_SCHEMA),
        changes=Changes(*map(sum, zip(renamed.total(Changes), compared.total(Changes)))),
    )
