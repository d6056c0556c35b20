"""Ids that last: clusters inherit the ids of an earlier result, and the changes are listed.

Each cluster asks for the id of the earlier cluster that it overlaps most, and each earlier cluster
grants its id to the asker that it overlaps most. Ties go to an id that is the asker's own anyway,
then to the smallest.
"""

import numpy as np

from bcc_spark.kernel.arrays import best_by, encode, find, lookup, sum_by, sum_pairs, translate
from bcc_spark.kernel.jit import NONE, Array
from bcc_spark.shards.engine import Engine, Plan, Run, Saved
from bcc_spark.shards.mail import Box, Kind
from bcc_spark.shards.records import BEFORE, LABELS
from bcc_spark.summary import CHANGES

#: At the home of the new cluster. Nodes that are new come from the cluster NONE.
OVERLAPS = Kind("overlaps", "new old nodes")
OLD_SIZES = Kind("old_sizes", "old nodes")
REQUESTS = Kind("requests", "old new nodes")
GRANTS = Kind("grants", "new old")
FLOWS = Kind("flows", "old cluster nodes size")
RENAMES = Kind("renames", "new cluster")
CHANGED = Kind("changed", "cluster_id change related_id size previous_size added removed")

NEW, GONE, GROWN, SHRUNK, MERGED, SPLIT = range(len(CHANGES))


def _favourites(chooser: Array, option: Array, nodes: Array) -> Array:
    """For each distinct chooser, the row of the option that it overlaps most."""
    distinct, code = encode(chooser)
    return best_by(
        code, len(distinct), (option == NONE) * 1, -nodes, (option != chooser) * 1, option
    )


def _overlap(box: Box) -> None:
    node, new = np.hstack([box.read(kind) for kind in LABELS])
    earlier, old = box.read(BEFORE)
    overlaps = sum_pairs(new, lookup(earlier, old, node, NONE), np.ones(len(node)))
    box.send(overlaps[0], OVERLAPS, *overlaps)
    olds, code = encode(old)
    box.send(olds, OLD_SIZES, olds, np.bincount(code))


def _request(box: Box) -> None:
    new, old, nodes = sum_pairs(*box.read(OVERLAPS))
    best = _favourites(new, old, nodes)
    best = best[old[best] != NONE]
    box.send(old[best], REQUESTS, old[best], new[best], nodes[best])


def _grant(box: Box) -> None:
    old, new, nodes = box.read(REQUESTS)
    best = _favourites(old, new, nodes)
    box.send(new[best], GRANTS, new[best], old[best])


def _unused(ids: Array, taken: Array) -> Array:
    """Vary the low 32 bits of ascending ids until they are free. They stay in their shard.

    The steps are wide, since neighbouring ids would be equal for a reader that makes them doubles.
    """
    free, attempt = np.full(len(ids), NONE), 0
    while len(waiting := np.flatnonzero(free == NONE)):
        attempt += 1
        offered, first = np.unique(ids[waiting] ^ (attempt * 0x9E3779B1) % 2**32, return_index=True)
        accepted = find(np.append(taken, free), offered) < 0
        free[waiting[first[accepted]]] = offered[accepted]
    return free


def _list(box: Box, cluster: Array, change: Array, *details: Array | int) -> None:
    box.keep(CHANGED, cluster, change, *details)
    for number in np.unique(change).tolist():
        box.count(**{CHANGES[number]: (change == number).sum()})


def _rename(box: Box) -> None:
    new, old, nodes = sum_pairs(*box.read(OVERLAPS))
    (own, code), olds = encode(new), box.read(OLD_SIZES)[0]
    size, source = sum_by(code, nodes, len(own)), old[_favourites(new, old, nodes)]
    cluster = translate(box.read(GRANTS), own, NONE)
    born = cluster == NONE
    cluster[born] = own[born]
    clash = np.flatnonzero(born & (find(olds, own) >= 0))
    clash = clash[np.argsort(own[clash])]
    cluster[clash] = _unused(own[clash], np.append(olds, own))
    box.keep(RENAMES, own, cluster)
    change = np.where(source[born] == NONE, NEW, SPLIT)
    _list(box, cluster[born], change, source[born], size[born], 0, size[born], 0)
    kept = old != NONE
    box.send(old[kept], FLOWS, old[kept], cluster[code[kept]], nodes[kept], size[code[kept]])


def _compare(box: Box) -> None:
    counted, part = box.read(OLD_SIZES)
    olds, code = encode(counted)
    before = sum_by(code, part, len(olds))
    old, cluster, nodes, sizes = box.read(FLOWS)
    heir, best = old == cluster, _favourites(old, cluster, nodes)
    stayed, size = lookup(old[heir], nodes[heir], olds), lookup(old[heir], sizes[heir], olds)
    related = np.where(size > 0, NONE, lookup(old[best], cluster[best], olds, NONE))
    change = np.select([related != NONE, size == 0, size >= before], [MERGED, GONE, GROWN], SHRUNK)
    rows = np.vstack([olds, change, related, size, before, size - stayed, before - stayed])
    _list(box, *rows[:, (stayed != size) | (stayed != before)])
    box.count(survivors=nodes.sum(), moved=nodes[~heir].sum())


def inherit(engine: Engine, *inputs: Plan) -> tuple[Saved, Saved, dict[str, int]]:
    """From LABELS that are cluster ids, and BEFORE: two outputs, and counts for the summary.

    The first output has the RENAMES, and both have rows of CHANGED.
    """
    met = engine.save("previous overlaps", Run(_overlap, *inputs))
    grants = Run(_grant, Run(_request, met(OVERLAPS)))
    renamed = engine.save("previous ids", Run(_rename, grants, met(OVERLAPS, OLD_SIZES)))
    compared = engine.save("previous changes", Run(_compare, renamed(FLOWS), met(OLD_SIZES)))
    engine.drop(met)
    counts = renamed.counts + compared.counts
    return renamed, compared, {name: counts[name] for name in (*CHANGES, "moved", "survivors")}
