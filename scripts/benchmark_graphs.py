"""Fields with links, ``clean``, and sources. Prints the tables of the docs.

python -m scripts.benchmark_graphs DATA [SUITE ...]
"""

import json
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from bcc_spark import clean, cluster_local, questions
from scripts.benchmark_scale import CLUSTER
from scripts.graphs import CITESEER, citeseer, only_fields, only_links, with_names
from scripts.hadoop import behind_hadoop, mounted
from scripts.measure import measure
from scripts.people import accounts
from scripts.real_data import LOGS, LabelledSet, f1_of_nodes, raw
from scripts.simulation import f1_of_matching, f1_of_result, is_match, matched, simulated_answers
from scripts.tables import head, print_suites, row

_SEEDS = range(5)


def _with_answers(dataset: LabelledSet) -> float:
    once = matched(dataset)
    if not once.pairs.table.count():
        return 0
    answers = (simulated_answers(dataset, seed, matched=once) for seed in _SEEDS)
    return median(f1_of_matching(dataset, learn=given, matched=once) for given in answers)


def evidence(data: Path) -> None:
    head("Set", "Fields", "Links", "Both")
    sets = {f"citeseer {side}": citeseer(data, side) for side in CITESEER}
    for name, both in (sets | {name: with_names(data, name) for name in LOGS}).items():
        kinds = only_fields(both), only_links(both), both
        row(name, *(f"{_with_answers(kind):.3f}" for kind in kinds))


def both_sides(data: Path) -> None:
    """Each side's answers are those that ``review`` gets on the log as it is given."""
    sides = [citeseer(data, side) for side in CITESEER]
    figures = []
    for seed in _SEEDS:
        left, right = sides
        result: Any = clean(
            left.pairs,
            left_records=left.columns["records"],
            right_records=right.columns["records"],
            left_learn=simulated_answers(left, seed),
            right_learn=simulated_answers(right, seed),
        )
        figures.append([*map(f1_of_result, sides, (result.left, result.right))])
    head("Side", "Median", "Least", "Most")
    for name, of_side in zip(CITESEER, zip(*figures)):
        row(name, *(f"{choose(of_side):.3f}" for choose in (median, min, max)))


def _as_sources(dataset: LabelledSet, seed: int) -> float:
    """Cut a table into three, each with its own names of columns and its own numbers."""
    table = dataset.pairs
    columns = table.columns.drop("id")
    part = pd.Series(np.random.default_rng(0).choice([*"abc"], len(table)))
    numbered = table.assign(id=part.groupby(part).cumcount())
    sources = {name: numbered[part == name].add_suffix(f"_{name}") for name in "abc"}
    fields = [f"{column}={column}_{name}" for column in columns for name in sources]
    entity = table["id"].map(dataset.entities.set_index("id")["entity"])
    truth = pd.DataFrame({"source": part, "id": numbered["id"], "entity": entity})
    flags: dict[str, Any] = {"id": "id_a,id_b,id_c", "fields": fields}
    answers = None
    for _ in range(5):
        asked = questions(sources, **flags, answers=answers, seed=seed)
        ends = asked.rename(columns={"source_l": "left_source", "source_r": "right_source"})
        said = is_match(dataset._replace(entities=truth), ends)
        answers = pd.concat([answers, asked.assign(match=said)])
    nodes = cluster_local(sources, **flags, learn=answers).nodes
    return f1_of_nodes(nodes.merge(truth).assign(side="left"))


def sources(data: Path) -> None:
    head("Table", "Whole", "As three sources")
    for name in ("febrl3", "schools", "refs-digital", "notebooks"):
        dataset = raw(data, name)
        in_parts = median(_as_sources(dataset, seed) for seed in _SEEDS)
        row(name, f"{_with_answers(dataset):.3f}", f"{in_parts:.3f}")


def _time(rows: int, batch: int) -> None:
    head("Run", "Seconds", "Driver's Python", "Driver's JVM")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "log").mkdir()
        log = accounts(rows).pairs
        for start in range(0, rows, 5_000_000):
            log[start : start + 5_000_000].to_parquet(
                folder / "log" / f"{start}.parquet", index=False
            )
        del log
        runs = {
            "users": ["cluster", "--id=user", "--links=item"],
            "items": ["cluster", "--id=item", "--links=user"],
            "clean": ["clean", "--left=user", "--right=item"],
        }
        for title, (command, *flags) in runs.items():
            paths = behind_hadoop(folder / "log"), behind_hadoop(folder / title)
            flags += ["--engine=spark", f"--batch-edges={batch}"]
            run = measure(
                [sys.executable, "-m", "bcc_spark", command, *paths, *flags],
                mounted(folder) | CLUSTER,
            )
            peaks = (f"{run.peak[kind] / 2**20:,.0f} MB" for kind in ("python", "jvm"))
            row(title, f"{run.seconds:.0f}", *peaks)
        print(json.loads((folder / "clean" / "summary.json").read_text())["passes"])


if __name__ == "__main__":
    print_suites(
        __doc__,
        {
            "evidence": evidence,
            "clean": both_sides,
            "sources": sources,
            "time": lambda _: _time(50_000_000, 2_000_000),
        },
    )
