"""``update`` beside a fresh run. Prints the tables of the docs.

python -m scripts.benchmark_updates DATA [SUITE ...]
"""

import argparse
import json
import logging
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bcc_spark import cluster_local, update
from scripts.benchmark_local import in_turns
from scripts.families import planted, random_like
from scripts.hadoop import behind_hadoop, mounted
from scripts.measure import measure
from scripts.real_data import TWO_SIDED, dedupe, read
from scripts.tables import head, row

OURS = sys.executable, "-m", "bcc_spark"
_UPDATES = 30


def _write(folder: Path, edges: int) -> tuple[Path, Path, int]:
    """A planted graph, and a thousandth as many random pairs."""
    pairs = planted(edges)
    pairs.to_parquet(folder / "pairs", row_group_size=500_000)
    random_like(pairs, len(pairs) // 1000).to_parquet(folder / "add")
    return folder / "pairs", folder / "add", len(pairs)


def local(_: Path, folder: Path) -> None:
    pairs, add, count = _write(folder, 10_000_000)
    fresh = *OURS, "cluster", pairs, "--overwrite"
    commands = {
        "Fresh": (*fresh, folder / "plain"),
        "With `--updatable`": (*fresh, folder / "old", "--updatable"),
        "`update`": (*OURS, "update", folder / "old", folder / "new", "--add", add, "--overwrite"),
    }
    head(f"Local engine, {count:,} pairs", "Time", "Ratio")
    dataset = in_turns(commands)
    for name, used in dataset.items():
        row(name, f"{used.seconds:.1f} s", f"{used.seconds / dataset['Fresh'].seconds:.2f}x")


def spark(_: Path, folder: Path) -> None:
    *files, count = _write(folder, 15_000_000)
    pairs, add, plain, old, new = map(behind_hadoop, [*files, *map(Path, ("plain", "old", "new"))])
    fresh = *OURS, "cluster", pairs, "--batch-edges=2000000"
    again = *OURS, "update", old, new, "--add", add, "--overwrite"
    commands = {
        "plain": ("Fresh", (*fresh, plain)),
        "old": ("With `--updatable`", (*fresh, old, "--updatable")),
        "new": ("`update`", again),
    }
    head(f"Spark, {count:,} pairs", "Time", "Ratio", "Shuffled", "Phases (s)")
    first = 0.0
    for output, (name, command) in commands.items():
        run = measure([*command, "--engine=spark"], mounted(folder))
        first = first or run.seconds
        seconds = json.loads((folder / output / "summary.json").read_text())["seconds"]
        phases = ", ".join(f"{phase} {second:.0f}" for phase, second in seconds.items())
        times = f"{run.seconds:.0f} s", f"{run.seconds / first:.2f}x"
        row(name, *times, f"{run.shuffled / 1e6:,.0f} MB", phases)


def drift(data: Path, _: Path) -> None:
    """Half of the records come in 30 updates, each with its pairs to those that are there."""
    historical = dedupe(data, "historical-50k")
    sets: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "historical-50k": (historical.pairs, historical.columns),
        "lastfm-2k": (read(data / TWO_SIDED["lastfm-2k"])[["left", "right"]], {}),
        "Planted": (planted(500_000), {}),
    }
    head("Set", "Pairs", "Fresh", f"After {_UPDATES} updates", "Difference")
    for name, (pairs, options) in sets.items():
        ends = [pairs[side].astype(str) + side * (not options) for side in ("left", "right")]
        node, nodes = pd.factorize(pd.concat(ends))
        arrival = np.random.default_rng(0).integers(1 - _UPDATES, _UPDATES + 1, len(nodes)).clip(0)
        day = arrival[node].reshape(2, -1).max(axis=0)
        result = cluster_local(pairs[day == 0], updatable=True, **options)
        for today in range(1, _UPDATES + 1):
            result = update(result, add=pairs[day == today])
        fresh = cluster_local(pairs, **options).summary.cost
        cost = result.summary.cost
        row(name, len(pairs), f"{fresh:,.0f}", f"{cost:,.0f}", f"{cost / fresh - 1:+.2%}")


SUITES = {suite.__name__: suite for suite in (local, spark, drift)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for chosen in arguments.suites or SUITES:
        with tempfile.TemporaryDirectory() as scratch:
            SUITES[chosen](arguments.data, Path(scratch))
