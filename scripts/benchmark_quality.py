"""Cost and time beside leidenalg and connected components. Prints the tables of the docs.

python -m scripts.benchmark_quality DATA [SUITE ...]

docs/performance.md says what the folder DATA holds.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import Any

import igraph
import leidenalg
import pandas as pd

import bcc_spark
from scripts.families import planted
from scripts.tables import head, row

Sides = tuple[pd.DataFrame, pd.DataFrame]
SEEDS = range(5)
FILES = {
    "groceries": "groceries.csv",
    "lastfm-2k": "lastfm-2k/user_artists.dat",
    "ml-latest-small": "ml-latest-small/ratings.csv",
}


def read(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path, sep="\t" if path.suffix == ".dat" else ",")
    return frame.rename(columns=dict(zip(frame.columns, ("left", "right"))))


def _graph(pairs: pd.DataFrame) -> tuple[Any, Callable[[list[int]], Sides]]:
    (left, lefts), (right, rights) = (pd.factorize(pairs[side]) for side in ("left", "right"))
    graph = igraph.Graph(edges=list(zip(left.tolist(), (right + len(lefts)).tolist())))
    graph.vs["type"] = [0] * len(lefts) + [1] * len(rights)

    def sides(labels: list[int]) -> Sides:
        return (
            pd.DataFrame({"left": lefts, "cluster_id": labels[: len(lefts)]}),
            pd.DataFrame({"right": rights, "cluster_id": labels[len(lefts) :]}),
        )

    return graph, sides


def components(pairs: pd.DataFrame) -> Sides:
    graph, sides = _graph(pairs)
    return sides(graph.connected_components().membership)


def leiden(pairs: pd.DataFrame, seed: int) -> tuple[float, float]:
    """Cost and seconds. Building igraph's graph is not timed."""
    graph, sides = _graph(pairs)
    began = time.perf_counter()
    layers = leidenalg.CPMVertexPartition.Bipartite(graph, resolution_parameter_01=0.5)
    optimiser = leidenalg.Optimiser()
    optimiser.set_rng_seed(seed)
    optimiser.optimise_partition_multiplex(layers, layer_weights=[1, -1, -1], n_iterations=2)
    seconds = time.perf_counter() - began
    return bcc_spark.evaluate(pairs, sides(layers[0].membership), "left", "right").cost, seconds


def ours(pairs: pd.DataFrame, seed: int, **options: Any) -> tuple[float, float]:
    began = time.perf_counter()
    cost = bcc_spark.cluster_local(pairs, "left", "right", seed=seed, **options).summary.cost
    return cost, time.perf_counter() - began


def medians(run: Callable[[int], tuple[float, float]], seeds: range = SEEDS) -> tuple[float, float]:
    costs, seconds = zip(*map(run, seeds))
    return median_low(costs), median_low(seconds)


def _compare(graphs: dict[str, pd.DataFrame]) -> None:
    efforts = "pivot", "normal", "best"
    head("Graph", "Components", "leidenalg", *efforts, "`normal` is faster", "`best` takes")
    for name, pairs in graphs.items():
        ours(pairs, 0)
        runs = [medians(partial(leiden, pairs))]
        runs += [medians(partial(ours, pairs, effort=effort)) for effort in efforts]
        fused = bcc_spark.evaluate(pairs, components(pairs), "left", "right").cost
        ratios = f"{runs[0][1] / runs[2][1]:.1f}x", f"{runs[3][1] / runs[0][1]:.2f}x"
        row(name, fused, *(f"{cost:,} ({seconds:.2f} s)" for cost, seconds in runs), *ratios)


def real(data: Path) -> None:
    _compare({name: read(data / file) for name, file in FILES.items()})


def synthetic(_: Path) -> None:
    _compare({"planted, 1M edges": planted(1_000_000)})


def cells(data: Path) -> None:
    known = pd.read_csv(data / "cell-formation-costs.csv", index_col="instance")["best_known"]
    graphs = [read(data / "cell-formation" / f"{name}.csv") for name in known.index]
    head("Method", "Total cost", "Instances at or below the best known")
    row("Best known", int(known.sum()), len(known))
    methods = {"leidenalg": leiden} | {e: partial(ours, effort=e) for e in ("normal", "best")}
    for name, method in methods.items():
        costs = [medians(partial(method, pairs))[0] for pairs in graphs]
        row(name, sum(costs), int((known >= costs).sum()))


def scores(data: Path) -> None:
    head("F1", "Components", "`normal`, plain edges", "`normal`, scores")
    for name in ("dblp-acm", "abt-buy"):
        pairs, truth = (
            read(data / "linkage" / f"{name}.{kind}.csv") for kind in ("pairs", "truth")
        )
        edges = pairs.loc[pairs["score"] > 0.5, ["left", "right"]]
        candidates: list[list[Any]] = [
            [components(edges)],
            [bcc_spark.cluster_local(edges, seed=seed) for seed in SEEDS],
            [bcc_spark.cluster_local(pairs, score="score", seed=seed) for seed in SEEDS],
        ]
        f1s = ([bcc_spark.evaluate(edges, c, truth=truth).f1 or 0 for c in cs] for cs in candidates)
        row(name, *(f"{median_low(each):.3f}" for each in f1s))
    ratings = read(data / FILES["ml-latest-small"])
    signed = partial(ours, ratings.assign(liked=ratings["rating"] > 3.5), score="liked")
    head("Cost, `--missing ignore`", "normal", "best")
    costs = (medians(partial(signed, missing="ignore", effort=e))[0] for e in ("normal", "best"))
    row("signed ml-latest-small", *costs)


SUITES = {suite.__name__: suite for suite in (real, cells, scores, synthetic)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    arguments = parser.parse_args()
    for chosen in arguments.suites or SUITES:
        SUITES[chosen](arguments.data)
