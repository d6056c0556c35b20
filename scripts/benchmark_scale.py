"""Whole-process times beside the floor and GraphFrames. Prints the tables of the docs.

Input, output and work files are all behind Hadoop, as on a cluster.

python -m scripts.benchmark_scale [SUITE ...]
"""

import argparse
import json
import math
import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from bcc_spark.solve.shards.solver import shards_for
from scripts.families import FAMILIES, chains, cliques, dense, urls
from scripts.hadoop import behind_hadoop, mini_cluster, mounted
from scripts.jars import jars
from scripts.measure import Measured, measure
from scripts.tables import head, row

ROOT = Path(__file__).resolve().parent.parent
MILLION = 1_000_000
GRAPHS = FAMILIES | {"urls": urls, "one-table": cliques, "chains": chains, "dense": dense}
FLAGS = {"one-table": ["--one-table"], "chains": ["--one-table", "--missing=ignore"]}
#: Two executors in processes of their own, and a driver with Spark's stock memory.
CLUSTER = {
    "spark.master": "local-cluster[2,1,2048]",
    "spark.executor.memory": "2g",
    "spark.driver.memory": "1g",
}


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.0f} MB"


def phases(summary: dict[str, Any]) -> str:
    return ", ".join(f"{name} {seconds:.0f}" for name, seconds in summary["seconds"].items())


class Bench:
    def __init__(self, folder: Path, algorithms: list[str], runs: int) -> None:
        self._folder, self._algorithms, self._runs = folder, algorithms, runs
        self._output = folder / "output"

    def _graph(self, family: str, edges: int) -> tuple[Path, int]:
        pairs = GRAPHS[family](edges)
        path = self._folder / f"{family}-{edges}.parquet"
        pairs.to_parquet(path, row_group_size=MILLION // 2)
        return path, len(pairs)

    def _baseline(self, kind: str, source: Path, *more: str, limit: float = math.inf) -> Measured:
        settings = {"spark.jars": ",".join(map(str, jars("graphframes")))} if more else {}
        script = ROOT / "scripts" / "baselines.py"
        command = [sys.executable, script, kind, *map(behind_hadoop, (source, self._output)), *more]
        return measure(command, settings | mounted(self._folder), limit=limit)

    def _graphframes(self, source: Path, *flags: str) -> tuple[str, Measured]:
        """The fastest algorithm. One that is no longer the fastest is stopped."""
        runs: dict[str, Measured] = {}
        for name in self._algorithms:
            limit = min((run.seconds for run in runs.values()), default=math.inf)
            runs[name] = self._baseline("graphframes", source, name, *flags, limit=limit)
        return min(runs.items(), key=lambda item: item[1].seconds)

    def _ours(
        self, source: Path, *flags: object, stock: bool = False, cluster: bool = False
    ) -> tuple[Measured, dict[str, Any]]:
        shutil.rmtree(self._output, ignore_errors=True)
        program: list[object] = [sys.executable, "-m", "bcc_spark", "cluster", "--engine=spark"]
        if stock:
            program = [Path(sys.executable).with_name("spark-submit"), ROOT / "jobs" / "cluster.py"]
        command = [*program, *map(behind_hadoop, (source, self._output)), *flags]
        run = measure(command, (CLUSTER if cluster else {}) | mounted(self._folder), stock)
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
        fastest, peer = self._graphframes(source)

        def show(name: str, run: Measured, summary: dict[str, Any] | None = None) -> None:
            ratios = (f"{run.seconds / seconds:.2f}x" for seconds in (floor.seconds, peer.seconds))
            sizes = map(megabytes, (run.shuffled, run.peak["all"], run.peak["python"]))
            details = (summary["rounds"], phases(summary)) if summary else ("", "")
            row(name, f"{run.seconds:.0f} s", *ratios, *sizes, *details)

        show("Floor", floor)
        show(f"GraphFrames, {fastest}", peer)
        for effort in ("pivot", "normal"):
            show(f"`{effort}`", *self._ours(source, "--effort", effort))
        show("`normal`, spark-submit, stock memory", *self._ours(source, stock=True))
        show("`normal`, batch of 1/100", *self._ours(source, "--batch-edges", edges // 100))

    def _beside_graphframes(self, family: str, size: int, *efforts: str) -> None:
        """Run both in turns. Each row is of the turn with the median ratio."""
        (source, edges), shape = self._graph(family, size), FLAGS.get(family, [])
        turns = defaultdict[str, list[tuple[float, list[object]]]](list)
        for _ in range(self._runs):
            fastest, peer = self._graphframes(source, *shape[:1])
            for effort in efforts:
                flags = "--effort", effort, "--batch-edges", 2 * MILLION, *shape
                run, summary = self._ours(source, *flags)
                times = f"{peer.seconds:.0f} s ({fastest})", f"{run.seconds:.0f} s"
                shuffled = f"{run.shuffled / edges:.0f} B ({peer.shuffled / edges:.0f})"
                turns[effort].append(
                    (run.seconds / peer.seconds, [*times, shuffled, phases(summary)])
                )
        titles = "GraphFrames", "Time", "Shuffled a pair", "Phases (s)"
        head(f"{family}, {edges:,} pairs", "Ratio", "All ratios", *titles)
        for effort, turn in turns.items():
            ratio, cells = sorted(turn)[len(turn) // 2]
            row(
                f"`{effort}`",
                f"{ratio:.2f}x",
                ", ".join(f"{turn_ratio:.2f}" for turn_ratio, _ in turn),
                *cells,
            )

    def planted(self) -> None:
        self._beside_graphframes("planted", 15 * MILLION, "normal")

    def chains(self) -> None:
        self._beside_graphframes("chains", 4_500_000, "normal")

    def dense(self) -> None:
        self._beside_graphframes("dense", 9 * MILLION, "normal")

    def hdfs(self) -> None:
        """Whether viewfs stands in fairly. HDFS's own servers run on the same cores."""
        (source, edges), flag = self._graph("planted", 15 * MILLION), f"--batch-edges={2 * MILLION}"
        head(f"planted, {edges:,} pairs", "Time", "Phases (s)")
        run, summary = self._ours(source, flag)
        row("viewfs", f"{run.seconds:.0f} s", phases(summary))
        with mini_cluster(self._folder / "hadoop") as hadoop:
            hadoop.shell("-put", source, "/pairs")
            command = sys.executable, "-m", "bcc_spark", "cluster", "/pairs", "/output", flag
            run = measure(["env", f"HADOOP_CONF_DIR={hadoop.conf}", *command], {})
            summary = json.loads(hadoop.shell("-cat", "/output/summary.json"))
        row("HDFS", f"{run.seconds:.0f} s", phases(summary))

    def power_law(self) -> None:
        self._beside_graphframes("power-law", 14 * MILLION, "normal")

    def urls(self) -> None:
        self._beside_graphframes("urls", 15 * MILLION, "normal")

    def one_table(self) -> None:
        self._beside_graphframes("one-table", 17 * MILLION, "normal")

    def parts(self) -> None:
        pairs = FAMILIES["planted"](50_000)[:50_000]
        head("CSV parts", "Time", "Phases (s)")
        for count in (10, 5000):
            folder = self._folder / f"parts-{count}"
            folder.mkdir()
            for number in range(count):
                pairs[number::count].to_csv(folder / f"part-{number:05}.csv", index=False)
            run, summary = self._ours(folder)
            row(count, f"{run.seconds:.1f} s", phases(summary))

    def hubs(self) -> None:
        """Two graphs of about as many pairs. In one, two nodes have a third of them each."""
        head("Graph", "Edges", "Time", "Largest task", "Phases (s)")
        for family, size in (("planted", 29 * MILLION), ("hubs", 10 * MILLION)):
            source, edges = self._graph(family, size)
            run, summary = self._ours(source, "--batch-edges", 2 * MILLION)
            row(
                family,
                edges,
                f"{run.seconds:.0f} s",
                megabytes(run.peak["task"]),
                phases(summary),
            )

    def growth(self) -> None:
        """The shards of the middle graph are as full as those of the last."""
        head(
            "Edges",
            "A shard",
            "Time",
            "Growth",
            "Rounds",
            "Shuffled",
            "Driver: Python",
            "Driver: JVM",
            "Largest task",
            "Phases (s)",
        )
        times = []
        for size in (9_500_000, 11_200_000, 95_000_000):
            source, edges = self._graph("planted", size)
            run, summary = self._ours(source, "--batch-edges", 2 * MILLION, cluster=True)
            times.append(run.seconds)
            sizes = map(
                megabytes, (run.shuffled, *(run.peak[k] for k in ("python", "jvm", "task")))
            )
            figures = f"{run.seconds:.0f} s", f"{run.seconds / times[0]:.1f}x"
            a_shard = edges // shards_for(edges, 2 * MILLION)[0]
            row(edges, a_shard, *figures, summary["rounds"], *sizes, phases(summary))


if __name__ == "__main__":
    suites = [name for name in vars(Bench) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(suites)} (default: all)")
    every = ["randomized_contraction", "two_phase", "graphx"]
    parser.add_argument("--algorithms", nargs="+", default=every, help="those of GraphFrames")
    parser.add_argument("--runs", type=int, default=3, help="of each, above one batch")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for suite in arguments.suites or suites:
            getattr(Bench(Path(scratch), arguments.algorithms, arguments.runs), suite)()
