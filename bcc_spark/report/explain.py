"""Why one node is where it is. Its pairs and its cluster's members come to the driver."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import encode, find, sum_by
from bcc_spark.core.caps import APART, TOGETHER
from bcc_spark.core.dataflow.tables import gather, rows_with, top
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.jit import Array
from bcc_spark.core.machine import Cores
from bcc_spark.match.reasons import Reason
from bcc_spark.problem import ids
from bcc_spark.problem.columns import CLUSTER_ID, SIDES, node_tables
from bcc_spark.report.with_pairs import ResultWithPairs
from bcc_spark.solve.batch.graph import Batch
from bcc_spark.solve.kernel.refine import Effort, refine
from bcc_spark.solve.nodes import describe_node
from bcc_spark.solve.tables import cluster_masses


@dataclass(frozen=True)
class Pair:
    """The other end of one of a node's pairs."""

    id: str
    score: float | None
    cluster_id: int | None  #: Where the other end is, if elsewhere.
    source: str | None = None
    distance: float | None = None  #: If the input has distances.
    probability: float | None = None  #: If the result has a model.
    record: dict[str, str] | None = None  #: Its fields, if the result has records.
    fields: dict[str, float] | None = None  #: If they were matched, what each added to the score.
    reasons: list[Reason] | None = None  #: And what each says for a match, or against one.


@dataclass(frozen=True)
class Listing:
    """The number of some pairs, and the first of them."""

    count: int
    pairs: list[Pair]


@dataclass(frozen=True)
class Move:
    """A place to which a node could move, and what that would cost."""

    cluster_id: int | None  #: None for standing alone.
    edges: int
    size: int  #: The cluster's nodes on the other side; in one table, all.
    cost: float  #: By how much the total cost would rise.


@dataclass(frozen=True)
class Explanation:
    """Why a node is in its cluster, as ``explain`` returns it."""

    side: str | None  #: None in one table, as are ``left_size`` and ``right_size``.
    id: str
    cluster_id: int
    left_size: int | None
    right_size: int | None
    inside: Listing
    outside: Listing
    added: Listing
    moves: list[Move]  #: Those that the rules allow.
    size: int = 0
    source: str | None = None
    margin: float | None = None
    rules: list[str] = field(default_factory=list)  #: Those that keep it in or out.
    record: dict[str, str] | None = None
    is_learned: bool = False  #: Then costs and the margin count probabilities, and not scores.


def in_clusters(result: ResultWithPairs, name: str, clusters: Array) -> pa.Table:
    return gather(result.tables[name], partial(rows_with, CLUSTER_ID, clusters))


def members_of(result: ResultWithPairs, cluster: int) -> list[pa.Table]:
    """Fetch the nodes of a cluster, for each side."""
    names = node_tables(result.problem.options.one_table)
    return [in_clusters(result, name, np.array([cluster])) for name in names]


def member_keys(result: ResultWithPairs, cluster: int) -> Array:
    """Fetch the keys of a cluster's nodes."""
    keys = result.problem.new_keys()
    return np.concatenate([*map(keys.of_rows, (0, 1), members_of(result, cluster))])


def sizes_of(result: ResultWithPairs, clusters: Array) -> Array:
    """Fetch the ``cluster_masses`` of these clusters."""
    rows = in_clusters(result, "clusters", clusters)
    masses: Array = cluster_masses(rows)[find(rows[CLUSTER_ID].to_numpy(), clusters)]
    return masses


class Explained:
    """A node with its listed pairs, as the run saw them."""

    def __init__(self, result: ResultWithPairs, side: int, row: pa.Table) -> None:
        self.result, self.problem, self.side, self.row = result, result.problem, side, row
        self.key = int(self.problem.new_keys().of_rows(side, row)[0])
        self.home: int = row[CLUSTER_ID][0].as_py()
        self.other_side = 0 if self.problem.options.one_table else 1 - side
        self.batch = self._surroundings()
        graph = self.batch.graph
        itself = np.flatnonzero(graph.keys == self.key)
        self.is_capped = bool(self.batch.is_capped[itself].any())
        entries = (
            np.arange(graph.start[itself[0]], graph.start[itself[0] + 1]) if len(itself) else itself
        )
        cluster, is_known = result.clusters_of(graph.keys[graph.neighbour[entries]])
        self.neighbour, self.cluster = graph.neighbour[entries][is_known], cluster[is_known]
        self.weight = graph.weights()[entries][is_known]

    def _surroundings(self) -> Batch:
        """Build the graph of the node's pairs."""
        batch = self.result.around(np.array([self.key]))
        if self.problem.options.max_degree is None or batch.is_capped.any():
            return batch
        # A neighbour that stands alone may have lost its pairs. Its own edges tell.
        cluster, is_known = self.result.clusters_of(batch.graph.keys)
        sizes = sizes_of(self.result, cluster[is_known]).sum(axis=1)
        singletons = batch.graph.keys[is_known][sizes == 1 + self.problem.options.one_table]
        return self.result.around(np.append(singletons, self.key))

    def _pair(self, named: dict[str, Any], weight: int | None, cluster: int) -> Pair:
        options = self.problem.options
        has_score = weight is not None and (options.score_column or options.repeats == "sum")
        score = self.problem.weights.score(weight or 0) if has_score else None
        return Pair(
            id=ids.as_text(named["id"]),
            score=score,
            distance=options.as_given(score) if options.distance and score is not None else None,
            cluster_id=None if cluster == self.home else cluster,
            source=ids.as_text(named["source"]) if "source" in named else None,
        )

    def pairs(self, chosen: Array, limit: int) -> list[Pair]:
        """Describe the strongest of the pairs that this mask of its neighbours chooses."""
        rows = np.flatnonzero(chosen)
        numbers = self.neighbour[rows] - self.other_side * len(self.batch.ids[0])
        texts = ids.as_bytes(self.batch.ids[self.other_side]["id"].take(numbers))
        order = pc.sort_indices(
            pa.table({"w": -self.weight[rows], "id": texts}),
            [("w", "ascending"), ("id", "ascending")],
        )
        rows = rows[order.to_numpy()[:limit]]
        pairs = [
            self._pair(
                describe_node(self.batch.ids, int(self.neighbour[row])),
                int(self.weight[row]),
                int(self.cluster[row]),
            )
            for row in rows
        ]
        keys = self.batch.graph.keys[self.neighbour[rows]]
        records = self.result.records_of(self.other_side, keys)
        if self.problem.learned:
            given = self.result.given_scores(self.key)
            is_distance = self.problem.options.distance
            name = "distance" if is_distance else "score"
            changes: list[dict[str, Any]] = [
                {"score": None, name: given[key]} for key in keys.tolist()
            ]
            pairs = [
                replace(pair, probability=pair.score, **change)
                for pair, change in zip(pairs, changes)
            ]
        if self.result.summary.matching:
            added = self.result.by_fields.added(self.key, keys)
            reasons = self.result.by_fields.reasons(self.key, keys)
            pairs = [
                replace(pair, fields=shares, reasons=its_reasons)
                for pair, shares, its_reasons in zip(pairs, added, reasons)
            ]
        return [replace(pair, record=records.get(key)) for pair, key in zip(pairs, keys.tolist())]

    def edges(self, inside: bool, limit: int) -> Listing:
        """List the node's edges inside its cluster, or outside."""
        chosen = (self.weight > 0) & ((self.cluster == self.home) == inside)
        return Listing(int(chosen.sum()), self.pairs(chosen, limit))

    def added(self, partners: int, limit: int) -> Listing:
        """List the members of its cluster to which it has no edge. Listed pairs come first."""
        at_home = self.cluster == self.home
        keys = self.problem.new_keys()
        side = self.other_side
        home = self.home
        listed = np.append(self.batch.graph.keys[self.neighbour[at_home]], self.key)

        def unlisted(rows: pa.Table) -> pa.Table:
            rows = rows.filter(pc.field(CLUSTER_ID) == home)
            rows = rows.filter(~keys.among(listed, side, rows)[0])
            return rows.take(pc.sort_indices(ids.as_bytes(rows["id"])))

        others = top(self.result.sides[side], unlisted, limit).to_pylist()
        pairs = self.pairs(at_home & (self.weight <= 0), limit)
        pairs += [self._pair(row, None, home) for row in others]
        return Listing(partners - int((at_home & (self.weight > 0)).sum()), pairs[:limit])

    def _overrides(self, rule: int) -> Iterator[tuple[str, int]]:
        """Yield the name and the cluster of each node that such an override pairs this one with."""
        if overrides := self.problem.overrides:
            keys = overrides.keys(self.problem.new_keys())
            is_of_kind = overrides.match == (rule == TOGETHER)
            ends = np.array([overrides.first, overrides.second])[:, is_of_kind]
            others = np.unique(ends[::-1][keys[ends] == self.key])
            others = others[keys[others] != self.key]
            for other, cluster, is_known in zip(others, *self.result.clusters_of(keys[others])):
                if is_known:
                    yield overrides.name(int(other)), int(cluster)

    def _ties(self) -> Iterator[str]:
        keys = self.problem.new_keys()
        key = self.key
        if self.problem.ties and len(self.neighbour):
            ties = top(
                self.problem.ties,
                lambda rows: keys.touching(np.array([key]), 0, rows).sort_by("left"),
                1,
            )
            for record, value in zip(*(end.to_pylist() for end in ids.ends(ties))):
                yield f"The record {ids.name_of(record)} stays with its own {ids.name_of(value)}"

    def _by_values(self, clusters: Array) -> tuple[list[str], dict[int, str]]:
        """Say which of its values tie the node, and which bar it from each of these clusters."""
        if not self.problem.options.has_column_rules:
            return [], {}
        itself = np.array([self.key])
        wanted = {self.home, *clusters.tolist()}
        members = {cluster: member_keys(self.result, cluster) for cluster in wanted}
        rules = self.result.by_rules(np.concatenate([*members.values()]))
        shared = rules.shared(itself, members.pop(self.home))
        ties = [f"It stays with the records that have its {rule}" for rule in shared]
        barred = {
            cluster: f"which has another {rule}"
            for cluster, nodes in members.items()
            for rule in rules.differing(itself, nodes)
        }
        return ties, barred

    def joined_as_wholes(self, size: int) -> Iterator[str]:
        """Say so if the listed pairs alone would not hold a matched cluster together."""
        result = self.result
        keys = self.problem.new_keys()
        members = member_keys(result, self.home)
        if self.problem.options.has_column_rules and any(
            result.by_rules(members).shared(members, members)
        ):
            return
        overrides = self.problem.overrides
        if (
            overrides
            and (find(members, overrides.keys(keys)[overrides.first[overrides.match]]) >= 0).any()
        ):
            return
        graph = result.around(members, both_ends=True).graph
        label = refine(graph, graph.components(), Effort(), Cores())
        held = max(1, int(np.isin(label, label[graph.keys == self.key]).sum()))
        if held < size:
            yield (
                f"The listed pairs alone would keep it with {held - 1:,} of the {size - 1:,} "
                "others. The rest joined as copies, or when clusters were compared as wholes"
            )

    def barriers(self, clusters: Array) -> dict[int, str]:
        """Say why the node may not join each of these clusters, if it may not."""
        barred = {}
        unique = self.problem.uniqueness()
        number = unique.numbers(self.side, self.row)[0]
        if number >= 0:
            members = in_clusters(
                self.result, "nodes" if unique.sources else SIDES[self.side], clusters
            )
            flag = "--unique-sources" if unique.sources else "--unique"
            for rival in members.filter(unique.numbers(self.side, members) == number).to_pylist():
                barred[rival[CLUSTER_ID]] = f"which has {ids.name_of(rival)} ({flag})"
        most = self.problem.options.max_size
        if most is not None:
            left, right = sizes_of(self.result, clusters).T
            sizes = left if self.problem.options.one_table else left + right
            barred |= dict.fromkeys(clusters[sizes >= most].tolist(), "which is full (--max-size)")
        for name, cluster in self._overrides(APART):
            barred[cluster] = f"as an override keeps it apart from {name}"
        return barred

    def moves(self, partners: int, is_alone: bool) -> tuple[list[Move], list[str]]:
        """List the moves that are allowed, and the rules that forbid others.

        A node's gain in a cluster is the weight of all its pairs with the members.
        """
        weights = self.problem.weights
        clusters, code = encode(self.cluster)
        sizes = sizes_of(self.result, clusters)[:, self.other_side]
        bonus = sum_by(code, self.weight + weights.miss, len(clusters))
        edges = np.bincount(code[self.weight > 0], minlength=len(clusters))
        gain_at_home = int(bonus[clusters == self.home].sum()) - partners * weights.miss
        ties, barred_by_values = self._by_values(clusters)
        barred = self.barriers(clusters) | barred_by_values
        moves = []
        rules = []
        for row in np.lexsort([clusters, sizes * float(weights.miss) - bonus]).tolist():
            cluster = int(clusters[row])
            size = int(sizes[row])
            cost = weights.cost(gain_at_home - int(bonus[row]) + size * weights.miss)
            if cluster != self.home and cluster not in barred:
                moves.append(Move(cluster, int(edges[row]), size, cost))
            elif cluster != self.home and (edges[row] or cluster in barred_by_values):
                rules.append(f"It cannot join cluster {cluster}, {barred[cluster]}")
        moves += [] if is_alone else [Move(None, 0, 0, weights.cost(gain_at_home))]
        ties += [f"An override keeps it with {name}" for name, _ in self._overrides(TOGETHER)]
        if ties := ties + list(self._ties()):
            return [], ties + rules
        if self.is_capped:
            most = self.problem.options.max_degree
            rules.append(
                f"It has more than {most:,} edges, so it lost its pairs and stays alone "
                "(--max-degree)"
            )
        return sorted(moves, key=lambda move: move.cost), rules


def _explain(node: Explained, limit: int) -> Explanation:
    """Explain one node."""
    one_table = node.problem.options.one_table
    sizes = sizes_of(node.result, np.array([node.home]))[0].tolist()
    size = sizes[0] if one_table else sum(sizes)
    partners = sizes[node.other_side] - one_table
    moves, rules = node.moves(partners, is_alone=size == 1)
    if node.result.summary.matching and size > 1:
        rules = [*node.joined_as_wholes(size), *rules]
    (named,) = ids.node_columns(node.row).to_pylist()
    return Explanation(
        side=None if one_table else SIDES[node.side],
        id=ids.as_text(named["id"]),
        source=ids.as_text(named["source"]) if "source" in named else None,
        cluster_id=node.home,
        size=size,
        left_size=None if one_table else sizes[0],
        right_size=None if one_table else sizes[1],
        inside=node.edges(True, limit),
        outside=node.edges(False, limit),
        added=node.added(partners, limit),
        moves=[move for at, move in enumerate(moves) if at < limit or move.cluster_id is None],
        margin=moves[0].cost if moves else None,
        rules=rules[:limit],
        is_learned=node.problem.learned is not None,
        record=node.result.records_of(node.side, np.array([node.key])).get(node.key),
    )


class Query(NamedTuple):
    """The arguments of ``Result.explain``."""

    id: object
    side: str | None
    source: object
    limit: int

    def check(self, options: Mapping[str, Any]) -> None:
        """Check against the summary's options, so that no pairs are read for a query that must
        fail.
        """
        if self.limit < 1:
            raise InputError("limit (--limit) must be at least 1")
        if self.side is not None and (options.get("one_table") or self.side not in SIDES):
            raise InputError(f"this result has no side {quote(self.side)}")
        if self.source is not None and not (
            options.get("left_source") or options.get("keys") or options.get("sources")
        ):
            raise InputError("this result has no sources")

    def choose(self, rows: pa.Table) -> pa.Table:
        """Keep the nodes that the query names. Ids are matched as text."""
        wanted = {"id": self.id} | ({} if self.source is None else {"source": self.source})
        for name, value in wanted.items():
            text = (
                value if isinstance(value, bytes) else str(value).encode(errors="surrogateescape")
            )
            rows = rows.filter(ids.position_in(rows[name], [text]) == 0)
        return rows


def nodes_of(result: ResultWithPairs, query: Query) -> list[Explained]:
    """Look up each node that the query names."""
    nodes = []
    for side in result.problem.sides if query.side is None else [SIDES.index(query.side)]:
        rows = gather(result.sides[side], query.choose)
        rows = rows.sort_by("source") if "source" in rows.column_names else rows
        nodes += [Explained(result, side, rows.slice(at, 1)) for at in range(len(rows))]
    if not nodes:
        sides = "" if result.problem.options.one_table else f"{query.side or 'left or right'} "
        raise InputError(f"the result has no {sides}node {quote(query.id)}")
    return nodes


def explain(result: ResultWithPairs, query: Query) -> list[Explanation]:
    """Explain each node that the query names."""
    return [_explain(node, query.limit) for node in nodes_of(result, query)]
