"""The local engine beside the fastest peers, as whole processes. Prints the tables of the docs.

python -m scripts.benchmark_local [SUITE ...]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pandas as pd

from bcc_spark import evaluate
from scripts.families import cliques, planted
from scripts.tables import head, row

OURS = sys.executable, "-m", "bcc_spark"
PEER = sys.executable, Path(__file__).with_name("local_peers.py")
#: A child's peak memory starts from that of its parent, so a small process starts and measures it.
_MEASURE = """
import json, os, subprocess, sys, time
began, child = time.perf_counter(), subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, used = os.wait4(child.pid, 0)
seconds = time.perf_counter() - began
print(json.dumps([seconds, used.ru_utime + used.ru_stime, used.ru_maxrss << 10]))
sys.exit(bool(status))
"""


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: float


def measure(command: Sequence[object]) -> Usage:
    words = [sys.executable, "-c", _MEASURE, *map(str, command)]
    return Usage(*json.loads(subprocess.check_output(words, stderr=subprocess.DEVNULL)))


def in_turns(commands: Mapping[str, Sequence[object]], runs: int = 3) -> dict[str, Usage]:
    """The medians. The commands take turns, so that a slow minute is slow for all."""
    rounds = [{name: measure(command) for name, command in commands.items()} for _ in range(runs)]
    return {name: Usage(*map(median, zip(*(turn[name] for turn in rounds)))) for name in commands}


def small(folder: Path) -> None:
    pairs = planted(1800)
    source = folder / "small.csv"
    pairs.to_csv(source, index=False)
    cluster = *OURS, "cluster", source, folder / "out", "--overwrite"
    began = time.perf_counter()
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    subprocess.run([*map(str, cluster)], env=empty_cache, capture_output=True, check=True)
    first = time.perf_counter() - began
    floor = "Importing numba, pandas and pyarrow.parquet"
    commands = {
        floor: (sys.executable, "-c", "import numba, pandas, pyarrow.parquet"),
        "`cluster`": cluster,
        "`explain`": (*OURS, "explain", folder / "out", pairs["left"][0]),
    }
    head(f"{len(pairs):,} pairs in CSV", "Time", "Ratio")
    dataset = in_turns(commands, runs=7)
    for name, used in dataset.items():
        row(name, f"{used.seconds:.2f} s", f"{used.seconds / dataset[floor].seconds:.1f}x")
    row("The first `cluster` after installing", f"{first:.0f} s", "")


def one_table(folder: Path) -> None:
    pairs, source = cliques(10_800_000), folder / "pairs.parquet"
    pairs.to_parquet(source, row_group_size=500_000)
    classical = "--one-table", "--missing=apart"  # The cost that igraph minimises.
    commands = {
        "splink": (*PEER, "splink", source, folder / "splink"),
        "ours": (*OURS, "cluster", source, folder / "ours", *classical, "--overwrite"),
    }
    dataset = in_turns(commands, runs=5)
    dataset["igraph"] = measure((*PEER, "igraph", source, folder / "igraph"))
    head(f"{len(pairs):,} pairs", "Time", "To Splink", "CPU time", "Peak memory", "Cost")
    for name, used in dataset.items():
        cost = evaluate(source, folder / name, one_table=True, missing="apart").cost
        times = f"{used.seconds:.1f} s", f"{used.seconds / dataset['splink'].seconds:.2f}x"
        row(name, *times, f"{used.cpu_seconds:.1f} s", f"{used.peak_bytes / 1e9:.2f} GB", cost)
    beyond = dataset["ours"].peak_bytes - pairs.memory_usage(index=False).sum()
    print(f"\nOur peak beyond the input: {beyond / len(pairs):.0f} bytes a pair")


def variants(folder: Path) -> None:
    pairs = planted(10_000_000)
    scores = np.random.default_rng(0).uniform(0.4, 1, len(pairs)).round(3)
    plain = folder / "plain"
    pairs.to_parquet(plain, row_group_size=500_000)
    scored = folder / "scored"
    pairs.assign(score=scores).to_parquet(scored, row_group_size=500_000)
    text = folder / "text"
    pairs.to_csv(text, index=False)
    runs: dict[str, list[object]] = {
        "Plain pairs": [plain],
        "From CSV": [text],
        "With scores": [scored, "--score=score"],
        "With scores and `--unique both`": [scored, "--score=score", "--unique=both"],
    }
    head(f"Planted, {len(pairs):,} pairs", "Time", "Peak memory a pair")
    for name, (source, *flags) in runs.items():
        used = measure((*OURS, "cluster", source, folder / "out", "--overwrite", *flags))
        row(name, f"{used.seconds:.1f} s", f"{used.peak_bytes / len(pairs):.0f} B")


def keys(folder: Path) -> None:
    """Records with two keys, each shared by a few. A junk key is that of a tenth of the rows."""
    head("`--keys`", "Rows", "Time", "Peak memory", "Growth of both")
    for has_junk in (False, True):
        before: Usage | None = None
        for rows in (500_000, 5_000_000):
            rng = np.random.default_rng(0)
            email, phone = np.arange(rows) // 3 + rng.integers(2, size=(2, rows)) * rows
            phone = np.where(has_junk & (rng.random(rows) < 0.1), -7, phone)
            records = pd.DataFrame({"id": rng.permutation(rows), "email": email, "phone": phone})
            source = folder / "records"
            records.to_parquet(source, row_group_size=500_000)
            flags = ["--id=id", "--keys=email,phone", "--overwrite"]
            if has_junk:
                flags.append("--exact-ids")  # Or the junk key is refused.
            used = measure((*OURS, "cluster", source, folder / "out", *flags))
            growth = ""
            if before:
                growth = f"{used.seconds / before.seconds:.1f}x, "
                growth += f"{used.peak_bytes / before.peak_bytes:.1f}x"
            name, before = "With a junk key" if has_junk else "Plain", used
            row(name, rows, f"{used.seconds:.1f} s", f"{used.peak_bytes / 1e9:.2f} GB", growth)


SUITES = {suite.__name__: suite for suite in (small, one_table, variants, keys)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    for chosen in parser.parse_args().suites or SUITES:
        with tempfile.TemporaryDirectory() as scratch:
            SUITES[chosen](Path(scratch))
