"""The records that all phases share, and the steps that move them about.

Each node has a *home*, the shard of its key. A clustering gives each node a *label*, any 64-bit
name, and is stored twice: at the homes of the nodes and at the homes of the labels.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.kernel.arrays import encode, lookup
from bcc_spark.kernel.graph import Graph, from_keys
from bcc_spark.kernel.hashing import hash_longs
from bcc_spark.kernel.jit import NONE, Array
from bcc_spark.shards.engine import Engine, Plan, Run, Saved, Stored
from bcc_spark.shards.mail import Box, Kind, sided

LEFT, RIGHT = 0, 1

NODES = sided("nodes", "node")
PAIRS = sided("pairs", "node other weight")
LABELS = sided("labels", "node label")
MEMBERS = sided("members", "node label")
#: Labels with one more figure, at the homes of the nodes.
TAGS = sided("tags", "node label tag")
#: A listed pair, at the home of one end, with what is known of the other.
TOLD = Kind("told", "node other weight label tag")
#: An earlier result, at the homes of the nodes. A node that is gone has the key NONE.
BEFORE = Kind("before", "node cluster")


class Sharded(NamedTuple):
    """A graph in the engine. ``saved`` holds its NODES, its distinct PAIRS and any BEFORE."""

    engine: Engine
    saved: Saved
    miss: int
    block_edges: int  #: How many pairs one call of the kernel should get.


class Clustering(NamedTuple):
    """For each side, the saved output that holds its LABELS and MEMBERS."""

    left: Saved
    right: Saved

    def labels(self) -> tuple[Stored, Stored]:
        return self.left(LABELS[LEFT]), self.right(LABELS[RIGHT])

    def members(self) -> tuple[Stored, Stored]:
        return self.left(MEMBERS[LEFT]), self.right(MEMBERS[RIGHT])


def succeed(engine: Engine, old: Clustering, title: str, plan: Plan) -> Clustering:
    """Save a plan that places the nodes of both sides, and release the clustering before it."""
    saved = engine.save(title, plan)
    engine.drop(*old)
    return Clustering(saved, saved)


def place(box: Box, side: int, nodes: Array, labels: Array) -> None:
    box.send(nodes, LABELS[side], nodes, labels)
    box.send(labels, MEMBERS[side], nodes, labels)


def place_all(box: Box, graph: Graph, labels: Array) -> None:
    for side, part in enumerate((slice(graph.left_count), slice(graph.left_count, None))):
        place(box, side, graph.keys[part], labels[part])


def fresh(keys: Array, salt: int) -> Array:
    """Labels that differ from those made with any other salt."""
    return hash_longs(np.ascontiguousarray(keys), salt)


def relabel(nodes: Array, labels: Array, changed: Array, new_labels: Array) -> Array:
    found = lookup(changed, new_labels, nodes, NONE)
    return np.where(found == NONE, labels, found)


def index(box: Box) -> None:
    """The first step: from left PAIRS as listed, to distinct pairs at both ends' homes."""
    graph = from_keys(box.read(PAIRS[LEFT]).T, 0)
    left, right = graph.keys[graph.left], graph.keys[graph.right]
    box.keep(PAIRS[LEFT], left, right, graph.weight)
    box.send(right, PAIRS[RIGHT], right, left, graph.weight)
    for kind in (*NODES, BEFORE):
        box.keep(kind, *box.read(kind))
    keys = np.concatenate([*(box.read(kind)[0] for kind in NODES), [NONE]])
    box.count(clashes=len(keys) - len(encode(keys)[0]))
    is_edge = graph.weight > 0
    box.count(pairs=len(left), edges=is_edge.sum(), edge_weight=graph.weight[is_edge].sum())
    degree = np.bincount(graph.right[is_edge])
    box.count(shared_edges=degree[degree > 1].sum())  # Their right node has another in this shard.


def _tell(side: int, signed: bool, box: Box) -> None:
    node, other, weight = box.read(PAIRS[side])
    (tagged, tagged_label, tag), (plain, plain_label) = box.read(TAGS[side]), box.read(LABELS[side])
    label = lookup(np.append(tagged, plain), np.append(tagged_label, plain_label), node)
    tags = lookup(tagged, tag, node) if len(tag) else 0
    box.send(other, TOLD, other, node if signed else 0, weight, label, tags)


def tell(graph: Sharded, side: int, news: Plan, signed: bool = False) -> Run:
    """Send one side's TAGS or LABELS along its pairs; if ``signed``, with the nodes' keys."""
    return Run(partial(_tell, side, signed), graph.saved(PAIRS[side]), news)
