"""Other ways to cluster the same pairs, for the benchmarks. Building a graph is not timed."""

import random
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import igraph
import leidenalg
import numpy as np
import pandas as pd
from scipy.sparse import coo_array


class Clustering(NamedTuple):
    clustering: pd.DataFrame
    seconds: float = 0


class NumberedPairs:
    """Pairs with the columns ``left`` and ``right``, and maybe ``score`` and the sources."""

    def __init__(self, pairs: pd.DataFrame, one_table: bool = False) -> None:
        ends = [pd.DataFrame({"id": pairs[side].astype(str)}) for side in ("left", "right")]
        for side, end in zip(("left", "right"), ends):
            if not one_table:
                end["side"] = side
            elif "left_source" in pairs:
                end["source"] = pairs[f"{side}_source"]
        both = pd.concat(ends, ignore_index=True)
        self.nodes = both.drop_duplicates()
        self.ends = both.groupby(list(both), sort=False).ngroup().to_numpy().reshape(2, -1).T
        self.scores = pairs["score"].to_numpy(float) if "score" in pairs else np.ones(len(pairs))

    def clustering(self, labels: Sequence[int], began: float | None = None) -> Clustering:
        seconds = 0 if began is None else time.perf_counter() - began
        return Clustering(self.nodes.assign(cluster_id=np.asarray(labels)), seconds)

    def igraph(self, above: float = -np.inf) -> Any:
        return igraph.Graph(len(self.nodes), self.ends[self.scores > above].tolist())


def components(pairs: NumberedPairs, threshold: float = 0.5) -> Clustering:
    return pairs.clustering(pairs.igraph(threshold).connected_components().membership)


def leiden_two_sides(pairs: NumberedPairs, seed: int) -> Clustering:
    """Bipartite CPM at resolution 0.5 is the default cost."""
    graph = pairs.igraph()
    graph.vs["type"] = (pairs.nodes["side"] == "right").astype(int).tolist()
    began = time.perf_counter()
    layers = leidenalg.CPMVertexPartition.Bipartite(graph, resolution_parameter_01=0.5)
    optimiser = leidenalg.Optimiser()
    optimiser.set_rng_seed(seed)
    optimiser.optimise_partition_multiplex(layers, layer_weights=[1, -1, -1], n_iterations=2)
    return pairs.clustering(layers[0].membership, began)


def leiden_one_table(pairs: NumberedPairs, missing: float, seed: int) -> Clustering:
    """CPM with these weights and this resolution is our cost at threshold 0.5."""
    graph = pairs.igraph()
    weights = (pairs.scores - missing).tolist()
    began = time.perf_counter()
    parts = leidenalg.find_partition(
        graph,
        leidenalg.CPMVertexPartition,
        weights=weights,
        resolution_parameter=0.5 - missing,
        seed=seed,
    )
    return pairs.clustering(parts.membership, began)


def igraph_leiden(pairs: NumberedPairs, missing: float, seed: int) -> Clustering:
    """The same in igraph's own, faster Leiden. It takes no weight below 0."""
    graph = pairs.igraph()
    weights = (pairs.scores - missing).tolist()
    random.seed(seed)  # igraph draws from Python's generator.
    began = time.perf_counter()
    parts = graph.community_leiden("CPM", weights=weights, resolution=0.5 - missing)
    return pairs.clustering(parts.membership, began)


def kahip(pairs: NumberedPairs, method: str, seconds: float, seed: int) -> Clustering:
    """KaHIP's signed clustering, for scores of 0 and 1. It takes unlisted pairs to be free."""
    from chszlablib import Decomposition, Graph

    signs = coo_array((2 * pairs.scores - 1, pairs.ends.T), shape=[len(pairs.nodes)] * 2)
    rows = (signs + signs.T).tocsr()
    graph = Graph.from_csr(rows.indptr, rows.indices, edge_weights=rows.data.astype(np.int64))
    began = time.perf_counter()
    result = getattr(Decomposition, method)(graph, seed=seed, time_limit=seconds)
    return pairs.clustering(result.assignment, began)


def greedy(pairs: NumberedPairs, threshold: float, unique: str | None = None) -> Clustering:
    """Merge along the highest scores first, with at most one node of each side or source.

    With ``unique``, only that source is limited.
    """
    label = list(range(len(pairs.nodes)))
    kinds = enumerate(pairs.nodes.iloc[:, 1])
    members = [{kind if unique in (None, kind) else node: node} for node, kind in kinds]
    order = np.argsort(-pairs.scores, kind="stable")
    for first, second in pairs.ends[order[pairs.scores[order] > threshold]].tolist():
        kept, merged = label[first], label[second]
        if not members[kept].keys() & members[merged].keys():
            members[kept] |= members[merged]
            for node in members[merged].values():
                label[node] = kept
    return pairs.clustering(label)
