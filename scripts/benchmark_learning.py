"""``--learn``, with answers simulated from each set's published truth. Prints the docs' tables.

python -m scripts.benchmark_learning DATA [SUITE ...]
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

import numpy as np
import pandas as pd

from bcc_spark import cluster_local, tune
from bcc_spark.review.learning import GOAL, ROUND
from bcc_spark.review.session import Ending, Session
from bcc_spark.review.sheet import Sheet
from scripts import peers
from scripts.benchmark_local import OURS, in_turns
from scripts.families import scored_pairs
from scripts.in_memory import cluster_in_shards
from scripts.real_data import DEDUPE, LINKAGE, SCORED, LabelledSet, labelled
from scripts.simulation import asker_of, f1, simulated_answers
from scripts.tables import head, print_suites, row

_WRONG, _SEEDS = 0.05, 20


def _learned(
    dataset: LabelledSet, seed: int, wrong: float = 0, run: Callable[..., Any] = cluster_local
) -> float:
    answers = simulated_answers(dataset, seed, wrong)
    return f1(dataset, run(dataset.pairs, learn=answers, **dataset.columns))


def _components(dataset: LabelledSet) -> float:
    numbered = peers.NumberedPairs(dataset.pairs, dataset.columns.get("one_table", False))
    thresholds = [*np.arange(0.3, 1, 0.025), 0.99, 0.995, 0.999]
    return max(
        f1(dataset, peers.components(numbered, threshold).clustering) for threshold in thresholds
    )


def accuracy(data: Path) -> None:
    head(
        "Set",
        "Defaults",
        "Best of `tune`",
        "Components at their best",
        "`--learn`",
        "In 20 batches",
    )
    for name in (*SCORED, *DEDUPE, *LINKAGE):
        dataset = labelled(data, name)
        default = f1(dataset, cluster_local(dataset.pairs, **dataset.columns))
        tuned = tune(dataset.pairs, entities=dataset.entities, **dataset.columns)["f1"].max()
        learned = [_learned(dataset, seed) for seed in range(5)]
        in_batches = partial(cluster_in_shards, batch_edges=len(dataset.pairs) // 20)
        change = _learned(dataset, 0, run=in_batches) - learned[0]
        figures = default, tuned, _components(dataset), median(learned)
        row(name, *(f"{figure:.3f}" for figure in figures), f"{change:+.3f}")


def steadiness(data: Path) -> None:
    head("Set", "Median", "Worst", "Median, 5% wrong", "Worst, 5% wrong")
    table = []
    for name in SCORED:
        dataset = labelled(data, name)
        runs = [[_learned(dataset, seed, wrong) for seed in range(_SEEDS)] for wrong in (0, _WRONG)]
        table.append([how(run) for run in runs for how in (median, min)])
        row(name, *(f"{figure:.3f}" for figure in table[-1]))
    row("Mean", *(f"{mean(column):.3f}" for column in zip(*table)))


def speed(_: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        pairs, source, answers = scored_pairs(10_000_000), f"{scratch}/pairs", f"{scratch}/answers"
        pairs.to_parquet(source, row_group_size=500_000)
        pairs[:GOAL].assign(match=pairs["score"] > 0.5).to_parquet(answers)
        plain = *OURS, "cluster", source, f"{scratch}/out", "--score=score", "--overwrite"
        used = in_turns({"Without": plain, "With `--learn`": (*plain, "--learn", answers)})
    head(f"{len(pairs):,} scored pairs", "Time", "Ratio", "Peak memory")
    for name, usage in used.items():
        ratio = usage.seconds / used["Without"].seconds
        row(name, f"{usage.seconds:.1f} s", f"{ratio:.2f}x", f"{usage.peak_bytes / 1e9:.2f} GB")


def page(_: Path) -> None:
    pairs = scored_pairs(1_000_000)
    waits = []
    with tempfile.TemporaryDirectory() as scratch:
        asker = asker_of(LabelledSet(pairs, pd.DataFrame(), {"score": "score"}))
        session = Session(asker, Sheet(f"{scratch}/answers.csv"), Ending("", ""))
        session.state()
        for _turn in range(GOAL):
            question = session.question()
            assert question
            began = time.perf_counter()
            session.answer(question.key, "yes" if question.pair["score"] > 0.5 else "no")
            session.state()
            waits.append(time.perf_counter() - began)
    rounds = np.reshape(waits, (-1, ROUND))
    head(f"`review` on {len(pairs):,} pairs", "Median", "Longest")
    for name, seconds in {
        "The next question": rounds[:, :-1],
        "A new round": rounds[:, -1],
    }.items():
        row(name, f"{np.median(seconds):.3f} s", f"{seconds.max():.3f} s")


SUITES = {suite.__name__: suite for suite in (accuracy, steadiness, speed, page)}

if __name__ == "__main__":
    print_suites(__doc__, SUITES)
