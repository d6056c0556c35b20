"""Graphs, reference data and brute force for the tests."""

import hashlib
import itertools
import json
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from bcc_spark.core.dataflow.plans import MemoryRunner
from scripts.in_memory import cluster_in_shards

ROOT = Path(__file__).parent.parent
#: On small data, the optimising compiler costs more than it saves.
SHORT_LIVED_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"
DATA = ROOT.parent / "shared" / "data"
CASES = ROOT / "tests" / "cases"
SOUTHERN_WOMEN = ROOT / "examples" / "southern-women.csv"
#: Every variant of the cost, for pairs with a column ``score``.
VARIANTS = [
    {"score": "none"},
    {"score": "none", "threshold": 0.3},
    {"score": "none", "threshold": 0.75},
    {"score": "score"},
    {"score": "score", "threshold": 0.25},
    {"score": "score", "missing": "ignore"},
    {"score": "score", "missing": "ignore", "threshold": -0.125},
    {"score": "none", "missing": "ignore"},
    {"score": "score", "missing": 0.375},
    {"score": "score", "missing": -1, "threshold": -0.125},
]


def data(name):
    if not (DATA / name).exists():
        pytest.skip(f"third-party data is not in the repository: {name}")
    return DATA / name


def read(name, columns=2):
    separator = "\t" if name.endswith(".dat") else ","
    return pd.read_csv(data(name), sep=separator, dtype=str).iloc[:, :columns]


def frame(pairs):
    return pd.DataFrame(list(map(tuple, pairs)), columns=["left", "right"])


def biclique(lefts, rights):
    return list(itertools.product(lefts, rights))


def random_pairs(seed, most_nodes=12):
    """Some pairs are repeated, and scores are exact in binary."""
    rng = np.random.default_rng(seed)
    lefts, rights = rng.integers(1, most_nodes + 1, 2)
    count = rng.integers(1, max(2, min(lefts * rights, 4 * (lefts + rights))))
    ends = {"left": rng.integers(lefts, size=count), "right": rng.integers(rights, size=count)}
    return pd.DataFrame(ends | {"score": rng.integers(-4, 20, count) / 16})


def labels(result):
    """``{(side, id): cluster_id}`` of a pandas, Spark or stored result, in which no id may repeat.

    In one table, the side is the source, or ``node``.
    """
    cluster_of = {}
    for name in ("left", "right", "nodes"):
        if (table := getattr(result, name, None)) is not None:
            rows = (
                table.itertuples(index=False)
                if isinstance(table, pd.DataFrame)
                else table.collect()
            )
            for row in rows:
                if name == "nodes":
                    node, cluster = (getattr(row, "source", "node"), row.id), row.cluster_id
                else:
                    node, cluster = (name, row[0]), row[1]
                assert node not in cluster_of
                cluster_of[node] = cluster
    return cluster_of


def digest(cluster_of):
    lines = sorted(
        f"{side}\t{id}\t{cluster}\n".encode() for (side, id), cluster in cluster_of.items()
    )
    return hashlib.sha256(b"".join(lines)).hexdigest()


def weights(pairs, score=None, threshold=0.5, missing="apart"):
    """``score - threshold`` for every left and right node."""
    scores = pairs[score] if score in pairs else pd.Series(1.0, pairs.index)
    table = scores.groupby([pairs["left"], pairs["right"]]).max().unstack() - threshold
    return table.fillna({"apart": 0, "ignore": threshold}.get(missing, missing) - threshold)


def count_pairs(pairs, cluster_of, **variant):
    """The cost, pair by pair."""
    table = weights(pairs, **variant)
    return 2 * sum(
        abs(weight)
        for (left, right), weight in table.stack().items()
        if (cluster_of["left", left] == cluster_of["right", right]) != (weight > 0)
    )


def optimum(pairs, **variant):
    """Try every partition of the left nodes; each right node then takes its best part."""
    table = weights(pairs, **variant).to_numpy()

    def best(row, parts):
        if row == len(table):
            return np.max([np.zeros(table.shape[1]), *parts], axis=0).sum()
        joined = (
            [*parts[:at], part + table[row], *parts[at + 1 :]] for at, part in enumerate(parts)
        )
        return max(best(row + 1, choice) for choice in [*joined, [*parts, table[row]]])

    return 2 * (table.clip(0).sum() - best(0, []))


class Shuffling(MemoryRunner):
    """Delivers packets in a random order, as Spark may."""

    def evaluate(self, plan):
        packets = super().evaluate(plan)
        return [packets[at] for at in np.random.default_rng(len(packets)).permutation(len(packets))]


def sharded(pairs, order=0, **options):
    """``cluster`` above one batch, without Spark."""
    if "left_source" not in options:
        options = dict(zip(("left", "right"), pairs.columns)) | options
    return cluster_in_shards(pairs.sample(frac=1, random_state=order), Shuffling, **options)


def in_shards(pairs, previous=None, order=0, **options):
    result = sharded(pairs, order, previous=previous, **options)
    return labels(result), result.summary


def vectors():
    """The reference results of the pivot phase, as parameters; a skip if they are absent."""
    if not (DATA / "pivot-vectors.csv").exists():
        return [pytest.param(None, marks=pytest.mark.skip("third-party data is absent"))]
    rows = pd.read_csv(DATA / "pivot-vectors.csv").itertuples()
    return [pytest.param(row, id=f"{row.file}-{row.seed}") for row in rows]


def cell_formation():
    """Each instance's reference values, and its pairs."""
    for row in pd.read_csv(data("cell-formation-costs.csv")).itertuples():
        yield row, frame(read(f"cell-formation/{row.instance}.csv").to_numpy())


def stored(output):
    """A result folder with Parquet or CSV tables, read without Spark."""

    def table(folder):
        parts = [pd.read_csv(part) for part in folder.glob("*.csv")]
        if not parts:
            return pd.read_parquet(folder)
        return pd.concat([part for part in parts if len(part)] or parts)

    tables = {
        path.name: table(path) for path in output.iterdir() if path.is_dir() and path.name != "kept"
    }
    return SimpleNamespace(**tables, summary=json.loads((output / "summary.json").read_text()))


def groups(cluster_of):
    """The clusters of ``labels``, without their ids."""
    members = defaultdict(set)
    for node, cluster in cluster_of.items():
        members[cluster].add(node)
    return {frozenset(nodes) for nodes in members.values()}


def mirror_from(monkeypatch, rows):
    """Above one batch, mirror every node that has so many rows."""
    monkeypatch.setattr("bcc_spark.solve.shards.mirrors.choice._LEAST_ROWS", rows)
    monkeypatch.setattr("bcc_spark.problem.checks._SAMPLED_SHARE", min(1, 100 / rows))


def decoded(*folders):
    """All that the files below these folders hold, and their names, as text."""

    def text(file):
        if file.suffix != ".parquet":
            return file.read_text(errors="replace")
        footer = pq.read_metadata(file).to_dict()  # It has each column's least and greatest value.
        return f"{pq.read_table(file).to_pydict()} {footer}"

    files = (file for folder in folders for file in folder.rglob("*") if file.is_file())
    return " ".join(f"{file.name} {text(file)}" for file in files)
