"""What the two solvers share: their interface, the order of nodes, and the result's tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from bcc_spark.errors import InputError
from bcc_spark.inputs import ids
from bcc_spark.inputs.columns import CLUSTER_ID, MARGIN, SIDES, node_tables
from bcc_spark.inputs.keys import Clash, Keys, find_clashes
from bcc_spark.inputs.problem import Uniqueness
from bcc_spark.inputs.tables import Table
from bcc_spark.kernel.arrays import ranks
from bcc_spark.kernel.building import Nodes, masses
from bcc_spark.kernel.jit import NONE, Array
from bcc_spark.kernel.scoring import ClusterSums, Score
from bcc_spark.kernel.weights import Weights
from bcc_spark.machine import Cores

MOST_NAMED = 5


class Headcount(NamedTuple):
    """Of one side. What is written must have the same."""

    nodes: int
    checksum: int  #: The XOR of their hashes.


class Capped(NamedTuple):
    """The nodes with more than ``max_degree`` edges."""

    nodes: int
    largest: list[dict[str, Any]]
    tied: list[str]  #: The names of some that have a must-link.


NOTHING_CAPPED = Capped(0, [], [])


class Keyed(NamedTuple):
    headcounts: list[Headcount]
    capped: Capped
    rows: int  #: Those of the input that reached the graph, repeats included.
    pairs: int  #: The distinct pairs that it has.


class Bound(NamedTuple):
    loss: int
    unproved_nodes: int


class Changes(NamedTuple):
    """Clusters by kind of change, and nodes."""

    new: int = 0
    gone: int = 0
    grown: int = 0
    shrunk: int = 0
    merged: int = 0
    split: int = 0
    earlier_nodes: int = 0
    surviving_nodes: int = 0
    moved_nodes: int = 0


KINDS_OF_CHANGE = Changes._fields[:6]


class Solver(Protocol):
    """Holds a graph and its present clustering. ``pipeline.py`` calls these in order."""

    def key(self) -> Keyed:
        """Build the graph."""

    def pivot(self) -> int:
        """Start from the pivot phase. Returns its rounds."""

    def adopt(self) -> int:
        """Start from the given clustering instead. Returns how many nodes it lacks."""

    def loss(self) -> int: ...

    def refine(self) -> int:
        """Lower the cost, and obey the rules. Returns the loss before."""

    def certify(self) -> Bound:
        """Also takes the optimum of each component that it proves."""

    def score(self) -> Score:
        """Also gives each cluster its id."""

    def inherit(self) -> Changes:
        """Pass the ids of the earlier result on."""

    def tables(self) -> dict[str, Table]: ...

    def close(self) -> None: ...


class Numbered(NamedTuple):
    """Distinct nodes, in order of side and key."""

    ids: list[pa.Table]  #: For each side.
    nodes: Nodes
    codes: list[list[Array]]  #: For each side and each of its lists, the number of each row's node.
    headcounts: list[Headcount]
    clashes: list[Clash]


def number_nodes(
    lists: Sequence[Sequence[pa.Table]], keys: Keys, unique: Uniqueness, cores: Cores
) -> Numbered:
    """``lists`` has, for each side, some tables of nodes."""

    def order(side: int) -> tuple[pa.Table, Array, list[Array]]:
        nodes, codes = ids.distinct(lists[side])
        own = keys.of(side, nodes)
        by_key = np.argsort(own)
        rank = ranks(by_key)
        return nodes.take(by_key), own[by_key], [rank[each] for each in codes]

    tables, own_keys, codes = map(list, zip(*cores.map(order, range(len(lists)))))
    for each in codes[1] if len(codes) > 1 else ():
        each += len(tables[0])
    hashes = [keys.natural(*each) for each in enumerate(tables)] if keys.attempts else own_keys
    side = np.repeat(np.arange(len(tables), dtype=np.int8), [len(each) for each in tables])
    return Numbered(
        ids=tables,
        nodes=Nodes(
            keys=np.concatenate(own_keys),
            mass=masses(side, keys.one_table),
            sources=np.vstack([unique.bits(*each) for each in enumerate(tables)]),
        ),
        codes=codes,
        headcounts=[Headcount(len(each), int(np.bitwise_xor.reduce(each))) for each in hashes],
        clashes=find_clashes(tables, own_keys),
    )


def describe_node(nodes: Sequence[pa.Table], number: int) -> dict[str, Any]:
    """Its side or source, and its id, as text."""
    side = int(number >= len(nodes[0]))
    (row,) = nodes[side].slice(number - side * len(nodes[0]), 1).to_pylist()
    named = {name: ids.as_text(value) for name, value in row.items()}
    return named if len(nodes) == 1 else {"side": SIDES[side], **named}


def find_capped(
    keys: Array, edges: Array, tied: Array, nodes: Sequence[pa.Table], max_degree: int
) -> tuple[Array, Capped]:
    """A mask of the capped nodes, and what is to be said of them. ``tied`` have a must-link."""
    is_capped = edges > max_degree
    capped = np.flatnonzero(is_capped)
    largest = capped[np.lexsort([keys[capped], -edges[capped]])][:MOST_NAMED].tolist()
    return is_capped, Capped(
        nodes=len(capped),
        largest=[describe_node(nodes, node) | {"edges": int(edges[node])} for node in largest],
        tied=[ids.name_of(describe_node(nodes, node)) for node in tied[is_capped[tied]][:1]],
    )


def refuse_tied(capped: Capped) -> None:
    if capped.tied:
        raise InputError(
            f"the overrides contradict max_degree: they join {min(capped.tied)} to another node, "
            "but it has too many edges and must stay alone"
        )


class ClusterRows(NamedTuple):
    representative: Array  #: The number of a member.
    left: Array
    right: Array
    edges: Array
    cut_edges: Array

    @classmethod
    def of(cls, sums: ClusterSums) -> "ClusterRows":
        return cls(sums.representative, sums.left, sums.right, sums.edge_ends // 2, sums.cut_edges)


def margin_column(margin: Array, weights: Weights) -> pa.Array:
    return pa.array(weights.costs(np.where(margin == NONE, 0, margin)), mask=margin == NONE)


def result_tables(
    nodes: Sequence[pa.Table], cluster_id: Array, rows: ClusterRows, margin: pa.Array | None
) -> dict[str, pa.Table]:
    """The tables of docs/output.md, with every id column called ``id``."""
    one_table, tables, start = len(nodes) == 1, {}, 0
    for name, table in zip(node_tables(one_table), nodes):
        table = table.append_column(CLUSTER_ID, [cluster_id[start : start + len(table)]])
        if margin is not None:
            table = table.append_column(MARGIN, [margin.slice(start, len(table))])
        tables[name], start = table, start + len(table)

    left, right = rows.left.astype(np.int64), rows.right.astype(np.int64)
    pairs = left * (left - 1) // 2 if one_table else left * right
    members = ids.widened(nodes[0]).take(pa.array(rows.representative, mask=left == 0))
    clusters = {
        CLUSTER_ID: cluster_id[rows.representative],
        **({"size": left} if one_table else {"left_size": left, "right_size": right}),
        "edges": rows.edges,
        "density": pa.array(rows.edges / pairs.clip(1), mask=pairs == 0),
        "cut_edges": rows.cut_edges,
        "representative": members["id"],
    }
    if "source" in members.column_names:
        clusters["representative_source"] = members["source"]
    return tables | {"clusters": pa.table(clusters)}
