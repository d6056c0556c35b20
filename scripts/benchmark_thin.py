"""Accuracy on inputs that list few of their pairs. Prints the tables of the docs.

python -m scripts.benchmark_thin DATA
"""

import logging
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bcc_spark import cluster_local, evaluate
from scripts import peers
from scripts.families import visits
from scripts.in_memory import cluster_in_shards
from scripts.real_data import LabelledSet, labelled
from scripts.tables import head, row

#: About where the components of all pairs are truest.
THRESHOLDS = {
    "historical-50k": 0.99,
    "febrl3": 0.5,
    "places": 0.85,
    "discs": 0.9,
    "applicants": 0.7,
}


def _numbered(dataset: LabelledSet) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Pairs and entities, with a number for each node in place of its id and source."""
    named = [name for name in ("source", "id") if name in dataset.entities]
    nodes = pd.MultiIndex.from_frame(dataset.entities[named])
    ends = {
        side: nodes.get_indexer(
            pd.MultiIndex.from_frame(dataset.pairs[[f"{side}_source", side][-len(named) :]])
        )
        for side in ("left", "right")
    }
    entities = pd.DataFrame({"id": np.arange(len(nodes)), "entity": dataset.entities["entity"]})
    return pd.DataFrame(ends | {"score": dataset.pairs["score"]}), entities


def best(pairs: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep each node's best pairs, as a search for nearest neighbours lists them."""
    both = pd.concat([pairs, pairs.rename(columns={"left": "right", "right": "left"})])
    shuffled = both.sample(frac=1, random_state=0)  # Equal scores come in no useful order.
    return shuffled.sort_values("score", ascending=False, kind="stable").groupby("left").head(count)


def buckets(pairs: pd.DataFrame, threshold: float, as_stars: bool) -> pd.DataFrame:
    """The components as MinHash jobs list a bucket: each node with the one before, or the first."""
    nodes = peers.components(peers.NumberedPairs(pairs, one_table=True), threshold).clustering
    members = nodes.sample(frac=1, random_state=0).groupby("cluster_id")["id"]
    listed = pd.DataFrame(
        {"left": members.transform("first") if as_stars else members.shift(), "right": nodes["id"]}
    )
    return listed.dropna().query("left != right").astype(int).assign(score=1.0)


def forms(pairs: pd.DataFrame, threshold: float) -> Iterator[tuple[str, pd.DataFrame, float]]:
    yield "all pairs", pairs, threshold
    yield "chains", buckets(pairs, threshold, as_stars=False), 0.5
    yield "stars", buckets(pairs, threshold, as_stars=True), 0.5
    for count in (3, 5, 10):
        yield f"best {count}", best(pairs, count), threshold


def thin(data: Path) -> None:
    head("Set", "Form", "Components", "`apart`", "Default", "It chose", "To the better")
    for name, sensible in THRESHOLDS.items():
        every, entities = _numbered(labelled(data, name))
        for form, pairs, threshold in forms(every, sensible):
            cluster = partial(
                cluster_local, pairs, one_table=True, score="score", threshold=threshold
            )
            apart = cluster(missing="apart")
            default = cluster()
            fused = peers.components(
                peers.NumberedPairs(pairs, one_table=True), threshold
            ).clustering
            judge = partial(evaluate, pairs, score="score", one_table=True, entities=entities)
            f1 = [judge(clustering).f1 or 0 for clustering in (fused, apart, default)]
            chosen = default.summary.options["missing"]
            gain = f1[2] - max(f1[:2])
            figures = [f"{figure:.3f}" for figure in f1]
            row(f"{name} at {sensible}", form, *figures, f"{chosen:g}", f"{gain:+.3f}")


def stitching() -> None:
    events, entities = visits(120_000)
    counted = (
        events.value_counts()
        .rename("score")
        .reset_index()
        .set_axis(["left", "right", "score"], axis=1)
    )
    numbered = peers.NumberedPairs(
        counted.assign(left_source="user", right_source="device"), one_table=True
    )
    keys = ["user", "device"]
    by_method = {
        "Components": cluster_local(events, keys=keys),
        "Greedy by count": peers.greedy(numbered, 0, unique="user").clustering,
        "`--unique-sources user`": cluster_local(events, keys=keys, unique_sources="user"),
        "In 20 batches": cluster_in_shards(
            events, keys=keys, unique_sources="user", batch_edges=len(counted) // 20
        ),
    }
    head(f"{len(counted):,} pairs of a user and a device", *by_method)
    row(
        "F1",
        *(
            f"{evaluate(events, nodes, keys=keys, entities=entities).f1:.4f}"
            for nodes in by_method.values()
        ),
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    thin(Path(sys.argv[1]))
    stitching()
