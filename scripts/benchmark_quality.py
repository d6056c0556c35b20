"""Cost, accuracy and time beside our peers, in one process. Prints the tables of the docs.

python -m scripts.benchmark_quality DATA [SUITE ...]

BENCHMARKS.md says what the folder DATA holds.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcc_spark import Evaluation, LocalResult, cluster_local, evaluate, tune
from scripts import peers
from scripts.families import FAMILIES, cliques, planted, random_like
from scripts.in_memory import cluster_in_shards
from scripts.peers import Clustering, NumberedPairs
from scripts.real_data import DEDUPE, TWO_SIDED, dedupe, read
from scripts.tables import head, row

SIDES: dict[str, Any] = {"left": "left", "right": "right"}
#: One table at the classical cost, which the peers minimise.
CLASSICAL: dict[str, Any] = {"one_table": True, "missing": "apart"}
#: Those at which connected components may take their best.
THRESHOLDS = [*np.arange(0.05, 1, 0.05).round(2).tolist(), 0.97, 0.98, 0.99, 0.995, 0.999, 0.9999]


class Timed(NamedTuple):
    cost: float
    seconds: float
    cpu_seconds: float | None = None  #: Ours. The peers use one core, so theirs is their time.

    def __str__(self) -> str:
        cpu = "" if self.cpu_seconds is None else f", CPU {self.cpu_seconds:.3g} s"
        return f"{round(self.cost, 1):,} ({self.seconds:.3g} s{cpu})"


def ours(pairs: pd.DataFrame, seed: int, **options: Any) -> Timed:
    began = time.perf_counter()
    cpu = time.process_time()
    cost = cluster_local(pairs, seed=seed, **SIDES | options).summary.cost
    return Timed(cost, time.perf_counter() - began, time.process_time() - cpu)


def theirs(
    pairs: pd.DataFrame, peer: Callable[[int], Clustering], seed: int, **options: Any
) -> Timed:
    clustering = peer(seed)
    return Timed(evaluate(pairs, clustering.clustering, **SIDES | options).cost, clustering.seconds)


def medians(run: Callable[[int], Timed], seeds: int = 5) -> Timed:
    costs, seconds, cpu = zip(*map(run, range(seeds)))
    return Timed(median_low(costs), median_low(seconds), cpu[0] and median_low(cpu))


def leiden(pairs: pd.DataFrame) -> Timed:
    return medians(partial(theirs, pairs, partial(peers.leiden_two_sides, NumberedPairs(pairs))))


def in_20_batches(pairs: pd.DataFrame, **options: Any) -> float:
    return cluster_in_shards(pairs, batch_edges=len(pairs) // 20, **SIDES | options).summary.cost


def real(data: Path) -> None:
    efforts = "pivot", "normal", "best"
    head("Graph", "leidenalg", *efforts)
    for name, file in TWO_SIDED.items():
        pairs = read(data / file)
        ours(pairs, 0)
        runs = [medians(partial(ours, pairs, effort=effort)) for effort in efforts]
        row(name, leiden(pairs), *runs)


def signed(data: Path) -> None:
    pairs = read(data / TWO_SIDED["ml-latest-small"])
    pairs["score"] = pairs["rating"] > 3.5
    options: dict[str, Any] = {"score": "score", "missing": "ignore"}
    ours(pairs, 0, **options)
    runs = {e: medians(partial(ours, pairs, effort=e, **options)) for e in ("normal", "best")}
    for method in ("correlation_clustering", "evolutionary_correlation_clustering"):
        peer = partial(peers.kahip, NumberedPairs(pairs), method, runs["best"].seconds)
        runs[f"KaHIP, {method}"] = medians(partial(theirs, pairs, peer, **options), seeds=3)
    head(*runs)
    row(*runs.values())


def cells(data: Path) -> None:
    known = pd.read_csv(data / "cell-formation-costs.csv", index_col="instance")
    graphs = [read(data / "cell-formation" / f"{name}.csv") for name in known.index]
    head("Method", "Total cost", "Instances at or below the best known")
    row("Best known", int(known["best_known"].sum()), len(known))
    for name in ("leidenalg", "normal", "best"):
        costs = [
            (
                leiden(pairs) if name == "leidenalg" else medians(partial(ours, pairs, effort=name))
            ).cost
            for pairs in graphs
        ]
        row(name, sum(costs), int((known["best_known"] >= costs).sum()))
    solved = [pairs for pairs, said in zip(graphs, known["proved_optimal"]) if said == "yes"]
    head("Effort", f"Proved, of {len(solved)} known optima", "Time for all")
    for effort in ("normal", "best"):
        began = time.perf_counter()
        gaps = [cluster_local(pairs, effort=effort, certify=True).summary.gap for pairs in solved]
        row(effort, gaps.count(0), f"{time.perf_counter() - began:.0f} s")


def one_table(data: Path) -> None:
    head("Set", "`--missing`", "leidenalg", "`normal`", "In 20 batches")
    for name in DEDUPE:
        pairs, _, columns = dedupe(data, name)
        for missing in (0, 0.48):
            options: dict[str, Any] = columns | {"missing": missing}
            ours(pairs, 0, **options)
            peer = partial(peers.leiden_one_table, NumberedPairs(pairs, one_table=True), missing)
            other = medians(partial(theirs, pairs, peer, **options), seeds=3)
            our_figures = medians(partial(ours, pairs, **options))
            cut = in_20_batches(pairs, **options)
            row(name, missing, other, our_figures, f"{cut / our_figures.cost - 1:+.2%}")


def igraph(data: Path) -> None:
    head("Instance", "Pairs", "igraph", "`normal`", "igraph's time", "igraph's cost")
    for file in sorted((data / "pace").glob("*.parquet")):
        pairs = pd.read_parquet(file).set_axis(["left", "right"], axis=1)
        ours(pairs, 0, **CLASSICAL)
        peer = partial(peers.igraph_leiden, NumberedPairs(pairs, one_table=True), 0)
        other = medians(partial(theirs, pairs, peer, **CLASSICAL))
        our_figures = medians(partial(ours, pairs, **CLASSICAL))
        ratios = (
            f"{other.seconds / our_figures.seconds:.2f}x",
            f"{other.cost / our_figures.cost - 1:+.1%}",
        )
        row(file.stem, len(pairs), other, our_figures, *ratios)


def accuracy(data: Path) -> None:
    peer = "Components at 0.5", "at their best"
    head("F1", *peer, "Defaults", "`--missing apart`", "Best of `tune`", "`tune` with a tenth")
    for name in DEDUPE:
        pairs, entities, columns = dedupe(data, name)
        judge: Callable[..., Evaluation] = partial(evaluate, pairs, entities=entities, **columns)
        numbered = NumberedPairs(pairs, one_table=True)
        fused = {t: judge(peers.components(numbered, t).clustering).f1 or 0 for t in THRESHOLDS}
        best = max(fused, key=fused.__getitem__)
        our_figures = [
            judge(cluster_local(pairs, missing=m, **columns)).f1 for m in ("auto", "apart")
        ]
        grid = tune(pairs, entities=entities, **columns).set_index(["threshold", "missing"])["f1"]
        tenth = entities[pd.factorize(entities["entity"])[0] % 10 == 0]
        picked = tune(pairs, entities=tenth, **columns).iloc[0]
        our_figures += [grid.max(), grid.loc[(picked["threshold"], picked["missing"])]]
        row(
            name,
            f"{fused[0.5]:.3f}",
            f"{fused[best]:.3f} ({best})",
            *(f"{f:.3f}" for f in our_figures),
        )


def rules(data: Path) -> None:
    head("F1 and cost", "Threshold", "No rule", "Greedy", "With the rule", "In 20 batches")
    for name, threshold in (("abt-buy", 0.3), ("abt-buy", 0.5), ("dblp-acm", 0.5), ("places", 0.5)):
        options: dict[str, Any]
        truth: dict[str, Any]
        rule: dict[str, Any]
        if name in DEDUPE:
            pairs, entities, options = dedupe(data, name)
            truth, rule = {"entities": entities}, {"unique_sources": "all"}
        else:
            pairs, matches = (
                read(data / "linkage" / f"{name}.{k}.csv") for k in ("pairs", "truth")
            )
            options = SIDES | {"score": "score"}
            truth, rule = {"truth": matches}, {"unique": "both"}
        options |= {"threshold": threshold}
        clusterings = [
            cluster_local(pairs, **options),
            peers.greedy(NumberedPairs(pairs, name in DEDUPE), threshold).clustering,
            cluster_local(pairs, **options | rule),
            cluster_in_shards(pairs, batch_edges=len(pairs) // 20, **options | rule),
        ]
        scored = (evaluate(pairs, clustering, **options | truth) for clustering in clusterings)
        row(
            name,
            threshold,
            *(f"{evaluation.f1:.3f}; {evaluation.cost:,.2f}" for evaluation in scored),
        )


def margins(data: Path) -> None:
    """A node is misplaced unless its entity and its cluster are each other's commonest."""
    pairs, entities, columns = dedupe(data, "historical-50k")
    result = cluster_local(pairs, missing=0.48, margins=True, **columns)
    nodes = result.nodes.merge(entities, on="id", how="inner")
    sizes = nodes.groupby(["cluster_id", "entity"]).size().sort_values(kind="stable").reset_index()
    right = sizes.groupby("cluster_id").tail(1).merge(sizes.groupby("entity").tail(1))
    nodes = nodes.merge(right, on=["cluster_id", "entity"], how="left")
    is_misplaced = nodes.sort_values("margin", kind="stable")[0].isna()
    share = is_misplaced.iloc[: len(nodes) // 10].sum() / is_misplaced.sum()
    head("Nodes", "Misplaced", "Of those, in the tenth with the lowest margins")
    row(len(nodes), int(is_misplaced.sum()), f"{share:.0%}")


def batches(data: Path) -> None:
    graphs = {name: read(data / file) for name, file in TWO_SIDED.items()}
    graphs |= {f"Planted, {n:.0%} noise": planted(1_000_000, noise=n) for n in (0.05, 0.2)}
    graphs |= {name: FAMILIES[name](1_000_000) for name in ("power-law", "uniform-3")}
    head("Graph", "One batch", "20 batches", "Difference")
    for name, pairs in graphs.items():
        whole = ours(pairs, 0).cost
        cut = in_20_batches(pairs)
        row(name, whole, cut, f"{cut / whole - 1:+.2%}")


def rounds(_: Path) -> None:
    head("Graph", "Pairs", "Rounds in 1,000 batches", "Clusters equal one batch's")
    for name, family in (FAMILIES | {"one-table": cliques}).items():
        pairs = family(99_999 if name == "path" else 1_000_000)
        options: dict[str, Any] = {"effort": "pivot", "one_table": family is cliques}
        cut = cluster_in_shards(pairs, batch_edges=len(pairs) // 1000, **options)
        tables = [
            result.clusters.sort_values("cluster_id", ignore_index=True)
            for result in (cut, cluster_local(pairs, **options))
        ]
        row(name, len(pairs), cut.summary.rounds, "yes" if tables[0].equals(tables[1]) else "NO")


def _both_ways(pairs: pd.DataFrame) -> dict[str, Callable[..., LocalResult]]:
    return {"1": cluster_local, "20": partial(cluster_in_shards, batch_edges=len(pairs) // 20)}


def certify(_: Path) -> None:
    head("Batches", "Cost", "Lower bound", "Gap", "Proved nodes")
    pairs = planted(1_000_000)
    for batches, run in _both_ways(pairs).items():
        summary = run(pairs, certify=True).summary
        row(
            batches,
            summary.cost,
            summary.lower_bound,
            f"{summary.gap:.2%}",
            f"{summary.proved_share:.0%}",
        )


def previous(_: Path) -> None:
    pairs = planted(1_000_000)
    replaced = random_like(pairs, len(pairs) // 100)
    changed = pd.concat([pairs[len(replaced) :], replaced])
    head("Batches", "Cost afresh", "Cost with `--previous`", "Nodes that keep their id")
    for batches, run in _both_ways(pairs).items():
        fresh = run(changed).summary
        loyal = run(changed, previous=run(pairs)).summary
        row(batches, fresh.cost, loyal.cost, f"{1 - (loyal.moved_share or 0):.2%}")


TIMED = real, signed, cells, one_table, igraph
UNTIMED = accuracy, rules, margins, batches, rounds, certify, previous
SUITES = {suite.__name__: suite for suite in (*TIMED, *UNTIMED)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    arguments = parser.parse_args()
    for chosen in arguments.suites or SUITES:
        SUITES[chosen](arguments.data)
