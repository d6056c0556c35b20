"""Audits and doubts, with answers simulated from each set's published truth.

python -m scripts.benchmark_accuracy DATA [SUITE ...]
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcc_spark import LocalResult, cluster_local, questions, update
from bcc_spark.api.asking import with_quiz
from bcc_spark.core.job import Job
from bcc_spark.engines.local.engine import Local
from bcc_spark.judge.audit.estimate import AuditRow, estimate
from bcc_spark.judge.audit.sample import USUAL_COUNT, Sampler
from scripts.benchmark_local import OURS, measure
from scripts.families import scored_pairs
from scripts.real_data import FITTED, LATER_TABLES, LOGS, LabelledSet, labelled, raw
from scripts.real_data import SET_ASIDE as SET_ASIDE_TABLES
from scripts.simulation import is_match, simulated_answers
from scripts.tables import head, print_suites, row

_SEEDS, _VERDICTS = 100, 50
#: "raw" sets are matched, with a hundred answers. The others are scored pairs, with these options.
DESIGNED_ON: dict[str, dict[str, Any]] = {
    **{f"raw {name}": {} for name in ("historical-50k", "applicants", "abt-buy", "notebooks")},
    **{f"raw {name}": {} for name in ("walmart-amazon", "lastfm-30")},
    "historical-50k": {"missing": 0.48},
    "abt-buy": {"unique": "both", "threshold": 0.3},
    **{name: {} for name in ("places", "applicants", "discs")},
}
SET_ASIDE: dict[str, dict[str, Any]] = {
    **{
        f"raw {name}": {}
        for name in ("schools", "discs", "citations", "amazon-google", "imdb-tmdb")
    },
    **{name: {} for name in ("febrl3", "restaurants", "imdb-tmdb", "dblp-acm")},
}


#: Audits are measured on every table and log, and on the scored sets above.
_AUDITED = [
    *(f"raw {name}" for name in (*FITTED, *SET_ASIDE_TABLES, *LATER_TABLES, *LOGS)),
    *(name for name in DESIGNED_ON | SET_ASIDE if not name.startswith("raw ")),
]


class PairCounts(NamedTuple):
    """The counts of pairs from which precision and recall follow."""

    correct: int
    claimed: int
    true: int

    @property
    def wrong(self) -> int:
        return self.claimed + self.true - 2 * self.correct

    @property
    def f1(self) -> float:
        return 2 * self.correct / (self.claimed + self.true)


def _nodes(result: LocalResult) -> pd.DataFrame:
    if result.left is None:
        return pd.DataFrame(result.nodes.assign(side="left"))
    sides = {"left": result.left, "right": result.right}
    return pd.concat(
        pd.DataFrame(nodes).rename(columns={nodes.columns[0]: "id"}).assign(side=side)
        for side, nodes in sides.items()
    )


def counts(dataset: LabelledSet, result: LocalResult) -> PairCounts:
    """Counted here, and not by the code under test."""
    nodes = _nodes(result).astype({"cluster_id": "Int64"}).merge(dataset.entities, how="outer")
    nodes = nodes.fillna({"side": "left"})

    def pairs(*by: str) -> int:
        sizes = nodes.groupby([*by, "side"]).size().unstack(fill_value=0)
        left = sizes["left"]
        return int((left * sizes["right"] if "right" in sizes else left * (left - 1) // 2).sum())

    return PairCounts(pairs("cluster_id", "entity"), pairs("cluster_id"), pairs("entity"))


def _listed(dataset: LabelledSet, result: LocalResult) -> pd.DataFrame:
    """The distinct pairs, with the number and the cluster of each end."""
    pairs = dataset.pairs
    if result.pairs is not None:
        pairs = result.pairs.assign(score=result.pairs["probability"])
    pairs = pairs.rename(columns={"id_l": "left", "id_r": "right"})
    nodes = _nodes(result)
    nodes = nodes.assign(number=range(len(nodes)))
    for side in ("left", "right"):
        of_side = nodes if result.left is None else nodes[nodes["side"] == side]
        names = {name: f"{side}_{name}" for name in ("source", "number", "cluster_id", "margin")}
        pairs = pairs.merge(
            of_side[of_side.columns.intersection([*names, "id"])].rename(
                columns=names | {"id": side}
            )
        )
    ends = np.sort(pairs[["left_number", "right_number"]], axis=1)
    pairs = pairs.assign(low=ends[:, 0], high=ends[:, 1]).sort_values(
        "score", ascending=False, kind="stable"
    )
    pairs = pairs[pairs["low"] < pairs["high"]].drop_duplicates(["low", "high"])
    return pairs.assign(is_cut=pairs["left_cluster_id"] != pairs["right_cluster_id"])


def audits(
    dataset: LabelledSet, result: LocalResult, seeds: int
) -> dict[str, tuple[float, float, float]]:
    """Give the true figure, the coverage and the median half-width, for precision and recall."""
    true_counts = counts(dataset, result)
    true = {
        "precision": true_counts.correct / true_counts.claimed,
        "recall": true_counts.correct / true_counts.true,
    }
    sampler = Sampler(Local(Job(None)), result._clustered)
    estimates = []
    for seed in range(seeds):
        pairs = sampler.more([], [], USUAL_COUNT, seed).to_pandas()
        said = zip(pairs["number"], is_match(dataset, pairs))
        rows = [AuditRow("", "", sampler.strata[number], match, False) for number, match in said]
        estimates.append(estimate(rows, result.left is None, []))
    figures = {}
    for name, share in true.items():
        low, high = np.transpose(
            [estimate.get(f"{name}_interval", (np.nan,) * 2) for estimate in estimates]
        )
        figures[name] = (
            share,
            ((low - 1e-12 <= share) & (share <= high + 1e-12)).mean(),
            np.nanmedian(high - low) / 2,
        )
    return figures


def _by_margins(dataset: LabelledSet, result: LocalResult) -> Iterator[pd.DataFrame]:
    """A pair of each node, the lowest margin first: its strongest, or its strongest cut one."""
    listed = _listed(dataset, result)
    ends = pd.concat(
        listed.assign(node=listed[f"{side}_number"], margin=listed[f"{side}_margin"])
        for side in ("left", "right")
    )
    for order in (["score"], ["is_cut", "score"]):
        best = ends.sort_values(order, ascending=False, kind="stable").drop_duplicates("node")
        asked = best.sort_values(["margin", "node"]).drop_duplicates(["low", "high"])[:_VERDICTS]
        asked = asked[asked.columns.intersection(["left_source", "left", "right_source", "right"])]
        yield (
            asked
            if result.pairs is None
            else asked.rename(columns={"left": "id_l", "right": "id_r"})
        )


def mended_by(dataset: LabelledSet, result: LocalResult, asked: pd.DataFrame) -> PairCounts:
    """Count the pairs after true answers to these questions, applied as the page's Finish does."""
    verdicts = asked.assign(match=is_match(dataset, asked))
    arguments = {"pairs": result, "audit": False, "engine": "local"}
    agreeing = with_quiz(arguments, lambda session: session.quiz.describer.as_overrides(verdicts))
    return counts(dataset, update(result, overrides=agreeing or verdicts))


def _clustered(data: Path, name: str) -> tuple[LabelledSet, Callable[..., LocalResult]]:
    dataset = raw(data, name[4:]) if name.startswith("raw ") else labelled(data, name)
    learn = simulated_answers(dataset) if name.startswith("raw ") else None
    options = dataset.columns | (DESIGNED_ON | SET_ASIDE).get(name, {})
    return dataset, partial(cluster_local, dataset.pairs, learn=learn, **options)


def intervals(data: Path) -> None:
    head("Set", *(text for name in ("Precision", "Recall") for text in (name, "Covered", "±")))
    for name in _AUDITED:
        dataset, cluster = _clustered(data, name)
        figures = audits(dataset, cluster(), _SEEDS).values()
        row(name, *(f"{true:.3f} | {share:.1%} | {half:.3f}" for true, share, half in figures))


def doubts(data: Path) -> None:
    columns = "Wrong pairs", "Doubts", "In 10 batches", "Margins: best pair", "Best cut pair"
    head("Set", *columns, "F1 before", "F1 after")
    for name in DESIGNED_ON | SET_ASIDE:
        dataset, cluster = _clustered(data, name)
        result = cluster(margins=True, updatable=True)
        before = counts(dataset, result)
        pairs = len(dataset.pairs if result.pairs is None else result.pairs)
        ours = (
            questions(run, count=_VERDICTS) for run in (result, cluster(batch_edges=pairs // 10))
        )
        after = [
            mended_by(dataset, result, asked) for asked in (*ours, *_by_margins(dataset, result))
        ]
        mended = (f"{before.wrong - after_verdicts.wrong:,}" for after_verdicts in after)
        row(name, f"{before.wrong:,}", *mended, f"{before.f1:.4f}", f"{after[0].f1:.4f}")


def speed(_: Path) -> None:
    head("10 million scored pairs", "`cluster`", "`questions --audit`", "`evaluate`", "`questions`")
    engines = {"One batch": (), "Five batches, on Spark": ("--batch-edges", "2000000")}
    with tempfile.TemporaryDirectory() as scratch:
        source = f"{scratch}/pairs"
        scored_pairs(10_000_000).to_parquet(source, row_group_size=500_000)
        for number, (name, flags) in enumerate(engines.items()):
            out, audit, verdicts = (
                f"{scratch}/{number}{suffix}" for suffix in ("", "a.csv", "v.csv")
            )
            commands = [
                ("cluster", source, out, "--score=score", *flags),
                ("questions", out, audit, "--audit"),
                ("evaluate", out, "--labels", audit),
                ("questions", out, verdicts),
            ]
            row(name, *(f"{measure([*OURS, *words]).seconds:.1f} s" for words in commands))


SUITES = {suite.__name__: suite for suite in (intervals, doubts, speed)}

if __name__ == "__main__":
    print_suites(__doc__, SUITES)
