"""Whole-process times beside the floor and GraphFrames. Prints the tables of the docs.

python -m scripts.benchmark_scale [SUITE ...]
"""

import argparse
import json
import math
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

import bcc_spark
from scripts.families import FAMILIES, random_like
from scripts.jars import graphframes_jars
from scripts.measure import Measured, measure
from scripts.tables import head, row

ROOT = Path(__file__).resolve().parent.parent
MILLION = 1_000_000
#: Two executors in processes of their own, and a driver with Spark's stock memory.
CLUSTER = {
    "spark.master": "local-cluster[2,1,2048]",
    "spark.executor.memory": "2g",
    "spark.driver.memory": "1g",
}


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.0f} MB"


def _phases(summary: dict[str, Any]) -> str:
    return ", ".join(f"{name} {seconds:.0f}" for name, seconds in summary["seconds"].items())


class Bench:
    def __init__(self, folder: Path, algorithms: list[str]) -> None:
        self._folder, self._algorithms, self._output = folder, algorithms, folder / "output"

    def _graph(self, family: str, edges: int) -> tuple[Path, int]:
        pairs, path = FAMILIES[family](edges), self._folder / f"{family}-{edges}.parquet"
        pairs.to_parquet(path, row_group_size=MILLION // 2)
        return path, len(pairs)

    def _baseline(self, kind: str, source: Path, *more: str, limit: float = math.inf) -> Measured:
        settings = {"spark.jars": ",".join(map(str, graphframes_jars()))} if more else {}
        script = ROOT / "scripts" / "baselines.py"
        command = [sys.executable, script, kind, source, self._output, *more]
        return measure(command, settings, limit=limit)

    def _ours(
        self, source: Path, *flags: object, stock: bool = False, cluster: bool = False
    ) -> tuple[Measured, dict[str, Any]]:
        shutil.rmtree(self._output, ignore_errors=True)
        program: list[object] = [sys.executable, "-m", "bcc_spark", "cluster"]
        if stock:
            program = [Path(sys.executable).with_name("spark-submit"), ROOT / "jobs" / "cluster.py"]
        run = measure([*program, source, self._output, *flags], CLUSTER if cluster else {}, stock)
        return run, json.loads((self._output / "summary.json").read_text())

    def speed(self) -> None:
        source, edges = self._graph("planted", 10 * MILLION)
        head(
            f"{edges:,} edges",
            "Time",
            "Floor",
            "GraphFrames",
            "Shuffled",
            "Memory",
            "Driver: Python",
            "Rounds",
            "Phases (s)",
        )
        floor = min((self._baseline("floor", source) for _ in range(2)), key=lambda m: m.seconds)
        peers, peer = {}, math.inf
        for name in self._algorithms:  # One that is no longer the fastest is stopped.
            peers[name] = self._baseline("graphframes", source, name, limit=peer)
            peer = min(peer, peers[name].seconds)

        def show(name: str, run: Measured, summary: dict[str, Any] | None = None) -> None:
            ratios = (f"{run.seconds / seconds:.2f}x" for seconds in (floor.seconds, peer))
            sizes = map(_megabytes, (run.shuffled, run.peak["all"], run.peak["python"]))
            details = (summary["rounds"], _phases(summary)) if summary else ("", "")
            row(name, f"{run.seconds:.0f} s", *ratios, *sizes, *details)

        show("Floor", floor)
        fastest = min(peers, key=lambda name: peers[name].seconds)
        show(f"GraphFrames, {fastest}", peers[fastest])
        for effort in ("pivot", "normal"):
            show(f"`{effort}`", *self._ours(source, "--effort", effort))
        show("`normal`, spark-submit, stock memory", *self._ours(source, stock=True))
        for effort in ("pivot", "normal"):
            flags = "--effort", effort, "--batch-edges", edges // 100
            show(f"`{effort}`, batch of 1/100", *self._ours(source, *flags))

    def rounds(self) -> None:
        head("Family", "Edges", "Rounds", "Time", "Shuffled", "Rows equal `cluster_local`")
        for family in FAMILIES:
            source, edges = self._graph(family, 99_999 if family == "path" else MILLION)
            run, summary = self._ours(source, "--effort", "pivot", "--batch-edges", edges // 1000)
            local = bcc_spark.cluster_local(pd.read_parquet(source), effort="pivot")
            same = all(
                pd.read_parquet(self._output / side)
                .sort_values(side, ignore_index=True)
                .equals(getattr(local, side).sort_values(side, ignore_index=True))
                for side in ("left", "right")
            )
            seconds, shuffled = f"{run.seconds:.0f} s", _megabytes(run.shuffled)
            row(family, edges, summary["rounds"], seconds, shuffled, "yes" if same else "NO")

    def growth(self) -> None:
        head(
            "Edges",
            "Time",
            "Growth",
            "Rounds",
            "Shuffled",
            "Driver: Python",
            "Driver: JVM",
            "Phases (s)",
        )
        times = []
        for size in (5, 50):
            source, edges = self._graph("planted", size * MILLION)
            run, summary = self._ours(source, "--batch-edges", MILLION, cluster=True)
            times.append(run.seconds)
            sizes = map(_megabytes, (run.shuffled, run.peak["python"], run.peak["jvm"]))
            figures = f"{run.seconds:.0f} s", f"{run.seconds / times[0]:.1f}x"
            row(edges, *figures, summary["rounds"], *sizes, _phases(summary))

    def small(self) -> None:
        FAMILIES["planted"](200)[:99].to_csv(source := self._folder / "small.csv", index=False)
        floor, ours = [(self._baseline("floor", source), self._ours(source)[0]) for _ in range(2)][
            1
        ]
        head("Input", "Floor", "Second run", "Ratio")
        ratio = f"{ours.seconds / floor.seconds:.2f}x"
        row("CSV of 100 lines", f"{floor.seconds:.1f} s", f"{ours.seconds:.1f} s", ratio)

    def certify(self) -> None:
        source, edges = self._graph("planted", MILLION)
        head("Batch", "Cost", "Lower bound", "Ratio", "Proved nodes", "Time", "Without `--certify`")
        for name, batch in (("whole", edges), ("1/20", edges // 20)):
            plain, _ = self._ours(source, "--batch-edges", batch)
            run, summary = self._ours(source, "--batch-edges", batch, "--certify")
            proof = f"{1 + summary['gap']:.4f}", f"{summary['proved_share']:.0%}"
            times = f"{run.seconds:.0f} s", f"{plain.seconds:.0f} s"
            row(name, summary["cost"], summary["lower_bound"], *proof, *times)

    def previous(self) -> None:
        source, edges = self._graph("planted", MILLION)
        pairs, changed = pd.read_parquet(source), self._folder / "changed.parquet"
        replaced = random_like(pairs, edges // 100)
        pd.concat([pairs[len(replaced) :], replaced]).to_parquet(changed)
        head("Batch", "Cost afresh", "Cost with `--previous`", "Nodes that keep their id")
        for name, batch in (("whole", edges), ("1/20", edges // 20)):
            self._ours(source, "--batch-edges", batch)
            earlier = self._output.rename(self._folder / f"earlier-{batch}")
            _, fresh = self._ours(changed, "--batch-edges", batch)
            _, loyal = self._ours(changed, "--batch-edges", batch, "--previous", earlier)
            row(name, fresh["cost"], loyal["cost"], f"{1 - loyal['moved_share']:.2%}")


if __name__ == "__main__":
    suites = ["small", "speed", "rounds", "certify", "previous", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(suites)} (default: all)")
    every = ["randomized_contraction", "two_phase", "graphx"]
    parser.add_argument("--algorithms", nargs="+", default=every, help="those of GraphFrames")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for suite in arguments.suites or suites:
            getattr(Bench(Path(scratch), arguments.algorithms), suite)()
