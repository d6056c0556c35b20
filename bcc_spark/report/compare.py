"""Why two nodes are together, or apart. Their clusters come to the driver, if they fit a batch."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise

import numpy as np

from bcc_spark.core.arrays import find
from bcc_spark.core.errors import InputError, listing
from bcc_spark.core.jit import Array
from bcc_spark.match.reasons import Reason
from bcc_spark.problem import ids
from bcc_spark.problem.columns import SIDES
from bcc_spark.report.explain import (
    Explained,
    Listing,
    Pair,
    Query,
    in_clusters,
    members_of,
    nodes_of,
)
from bcc_spark.report.with_pairs import ResultWithPairs
from bcc_spark.solve.kernel.paths import strongest_path
from bcc_spark.solve.tables import cluster_sizes


@dataclass(frozen=True)
class Node:
    """One of the two nodes of a comparison."""

    side: str | None
    id: str
    source: str | None
    cluster_id: int
    record: dict[str, str] | None


@dataclass(frozen=True)
class Comparison:
    """Why two nodes are together or apart, as ``explain`` returns it."""

    first: Node
    second: Node
    together: bool
    pair: Pair | None  #: The second as the first has it, if the two are a listed pair.
    #: If they were matched, what each field adds to their score, listed or not.
    fields: dict[str, float] | None = None
    reasons: list[Reason] | None = None  #: And what each says for a match, or against one.
    #: If together: the steps from the first. One without a score may be an override's.
    path: Listing | None = None
    edges_between: int | None = None  #: If apart: between the two clusters.
    joining_cost: float | None = None  #: If apart: by how much joining those would raise the cost.
    rules: list[str] = field(default_factory=list)
    is_learned: bool = False


def _described(node: Explained) -> Node:
    (named,) = ids.node_columns(node.row).to_pylist()
    return Node(
        side=None if node.problem.options.one_table else SIDES[node.side],
        id=ids.as_text(named["id"]),
        source=ids.as_text(named["source"]) if "source" in named else None,
        cluster_id=node.home,
        record=node.result.records_of(node.side, np.array([node.key])).get(node.key),
    )


def _pair(node: Explained, key: int) -> Pair | None:
    return next(iter(node.pairs(node.batch.graph.keys[node.neighbour] == key, 1)), None)


class _ComparedClusters:
    """The one or two clusters of a comparison.

    Their nodes are numbered in the order of their keys.
    """

    def __init__(self, result: ResultWithPairs, clusters: list[int]) -> None:
        self._result = result
        self._problem = result.problem
        keys = result.problem.new_keys()
        self.members = [members_of(result, cluster) for cluster in clusters]
        by_cluster = [np.concatenate([*map(keys.of_rows, (0, 1), sides)]) for sides in self.members]
        self.keys = np.sort(np.concatenate(by_cluster))
        self._is_first = find(by_cluster[0], self.keys) >= 0
        graph = result.around(self.keys, both_ends=True).graph
        number = find(self.keys, graph.keys)
        self.first = number[graph.nodes_of_entries()]
        self.second = number[graph.neighbour]
        self.weight = graph.weights().astype(np.int64)

    def _overrides(self, match: bool) -> tuple[Array, Array]:
        """Return the overrides within these clusters: their ends among the overrides' nodes, and
        here.
        """
        if not (overrides := self._problem.overrides):
            return np.empty((2, 0), np.int64), np.empty((2, 0), np.int64)
        ends = np.array([overrides.first, overrides.second])[:, overrides.match == match]
        here = find(self.keys, overrides.keys(self._problem.new_keys()))[ends]
        return ends[:, (here >= 0).all(axis=0)], here[:, (here >= 0).all(axis=0)]

    def _node(self, key: int) -> Explained:
        keys = self._problem.new_keys()
        wanted = np.array([key])
        by_side = (keys.touching(wanted, side, rows) for side, rows in enumerate(self.members[0]))
        return next(
            Explained(self._result, side, row) for side, row in enumerate(by_side) if len(row)
        )

    def _shared_values(self, one: int, other: int, has_path: bool) -> list[str]:
        """Name the equal values that keep two nodes of one cluster together."""
        if not self._problem.options.has_column_rules:
            return []
        rules = self._result.by_rules(self.keys)
        if direct := [*rules.shared(np.array([one]), np.array([other]))]:
            return [f"They have the same {rule}" for rule in direct]
        indirect = () if has_path else rules.shared(self.keys, self.keys)
        return [f"They are joined through records that have the same {rule}" for rule in indirect]

    def path(self, one: Explained, other: Explained, limit: int) -> tuple[Listing, list[str]]:
        """Find the strongest path along edges and must-links, and name the rules on it.

        Must-links are stronger than any edge.
        """
        is_edge = self.weight > 0
        must = self._overrides(True)[1]
        first, second = map(np.append, (self.first[is_edge], self.second[is_edge]), must)
        strength = np.append(self.weight[is_edge], np.full(must.shape[1], np.iinfo(np.int64).max))
        start, end = find(self.keys, np.array([one.key, other.key])).tolist()
        path = strongest_path(len(self.keys), first, second, strength, start, end)
        steps = []
        rules = []
        bound = {*map(frozenset, must.T.tolist())}
        nodes = [(at, self._node(int(self.keys[at]))) for at in path[: limit + 1]]
        for (at, node), (to, following) in pairwise(nodes):
            reached = _described(following)
            unlisted = Pair(reached.id, None, None, reached.source, record=reached.record)
            steps.append(_pair(node, following.key) or unlisted)
            if {at, to} in bound:
                names = (ids.name_of(end.row.to_pylist()[0]) for end in (node, following))
                rules.append("An override keeps {} with {}".format(*names))
        rules += (by_values := self._shared_values(one.key, other.key, bool(path)))
        if not path and not by_values:
            reason = "Parting them would not raise the cost"
            if self._result.summary.matching:
                reason = "They joined when clusters were compared as wholes"
            rules.append(f"No edges lead from one to the other. {reason}")
        return Listing(max(0, len(path) - 1), steps), rules

    def joining(self) -> tuple[int, float]:
        """Count the edges between the two clusters, and by how much joining them would raise the
        cost.
        """
        weights = self._problem.weights
        across = self.weight[self._is_first[self.first] & ~self._is_first[self.second]]
        ours, theirs = ([len(rows) for rows in sides] for sides in self.members)
        pairs = sum(one * other for one, other in zip(ours, theirs[::-1]))
        unlisted = pairs - len(across)
        return int((across > 0).sum()), weights.cost(unlisted * weights.miss - int(across.sum()))

    def barriers(self) -> Iterator[str]:
        """Name the rules that forbid joining the two clusters."""
        problem = self._problem
        ends, here = self._overrides(False)
        for one, other in ends[:, np.not_equal(*self._is_first[here])].T.tolist():
            assert problem.overrides
            names = map(problem.overrides.name, (one, other))
            yield "An override keeps {} apart from {}".format(*names)
        if problem.options.has_column_rules:
            rules = self._result.by_rules(self.keys)
            for rule in rules.differing(self.keys[self._is_first], self.keys[~self._is_first]):
                yield f"Their clusters differ in {rule}"
        unique = problem.uniqueness()
        flag = "--unique-sources" if unique.sources else "--unique"
        for side, both in enumerate(zip(*self.members)):
            ours, theirs = [unique.numbers(side, rows) for rows in both]
            shared, *rows = np.intersect1d(ours, theirs, return_indices=True)
            rivals = (members.take(at[shared >= 0]).to_pylist() for members, at in zip(both, rows))
            for one, other in zip(*rivals):
                yield f"{ids.name_of(one)} and {ids.name_of(other)} cannot share a cluster ({flag})"
        most = problem.options.max_size
        if most is not None and len(self.keys) > most:
            yield f"Together they would have {len(self.keys):,} nodes (--max-size)"


def _is_only_a_guess(result: ResultWithPairs, pair: Pair | None) -> bool:
    learned = result.problem.learned
    if not (learned and learned.model.get("caution") and pair and pair.probability):
        return False
    return 0.5 < pair.probability <= result.problem.options.threshold


def _compare(result: ResultWithPairs, one: Explained, other: Explained, limit: int) -> Comparison:
    """Compare two nodes."""
    options = result.problem.options
    homes = [*dict.fromkeys((one.home, other.home))]
    is_matched = result.summary.matching and (options.one_table or one.side != other.side)
    comparison = Comparison(
        _described(one),
        _described(other),
        together=len(homes) == 1,
        pair=_pair(one, other.key),
        fields=result.by_fields.added(one.key, np.array([other.key]))[0] if is_matched else None,
        reasons=result.by_fields.reasons(one.key, np.array([other.key]))[0] if is_matched else None,
        is_learned=result.problem.learned is not None,
    )
    rows = in_clusters(result, "clusters", np.array(homes))
    if max(cluster_sizes(rows).sum(), rows["edges"].to_numpy().sum()) > options.batch_edges:
        return replace(
            comparison, rules=["Their clusters outgrow one batch, and were not looked into"]
        )
    clusters = _ComparedClusters(result, homes)
    if comparison.together:
        path, rules = clusters.path(one, other, limit)
        return replace(comparison, path=path, rules=rules)
    rules = [
        f"{ids.name_of(node.row.to_pylist()[0])} lost its pairs and stays alone (--max-degree)"
        for node in (one, other)
        if node.is_capped
    ]
    if is_matched and not result.by_fields.may_meet(one.key, other.key):
        rules.append(f"They differ in {listing(options.within or ())} (--within)")
    if _is_only_a_guess(result, comparison.pair):
        rules.append(
            "They may be one, but without answers only what is sure is merged. To decide such "
            "pairs, use bcc-spark review; for the best guess, --threshold 0.5"
        )
    edges, cost = (0, None) if one.is_capped or other.is_capped else clusters.joining()
    rules += islice(clusters.barriers(), limit)
    return replace(comparison, edges_between=edges, joining_cost=cost, rules=rules)


def compare(result: ResultWithPairs, query: Query, other: object) -> list[Comparison]:
    """Compare each two nodes that have these ids. A side or a source narrows only the first."""
    seconds = nodes_of(result, Query(other, None, None, query.limit))
    comparisons = [
        _compare(result, first, second, query.limit)
        for first in nodes_of(result, query)
        for second in seconds
        if first.key != second.key
    ]
    if not comparisons:
        raise InputError("those are one and the same node; to explain it, give one id")
    return comparisons
