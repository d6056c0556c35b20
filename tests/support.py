"""Graphs, reference data and brute force for the tests."""

import hashlib
import itertools
import json
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from bcc_spark.inputs.frames import Intake
from bcc_spark.inputs.nodes import keys_of, number
from bcc_spark.kernel.arrays import lookup
from bcc_spark.kernel.jit import NONE
from bcc_spark.options import Options
from bcc_spark.progress import Progress
from bcc_spark.shards import posting, solve
from bcc_spark.shards.engine import MemoryEngine, Run
from bcc_spark.shards.records import BEFORE, LABELS, NODES, PAIRS, Sharded, index
from bcc_spark.summary import summarise

ROOT = Path(__file__).parent.parent
#: On small data, the optimising compiler costs more than it saves.
SHORT_LIVED_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"
DATA = ROOT.parent / "shared" / "data"
SOUTHERN_WOMEN = ROOT / "examples" / "southern-women.csv"
#: Every variant of the cost, for pairs with a column ``score``.
VARIANTS = [
    {},
    {"threshold": 0.3},
    {"threshold": 0.75},
    {"score": "score"},
    {"score": "score", "threshold": 0.25},
    {"score": "score", "missing": "ignore"},
    {"score": "score", "missing": "ignore", "threshold": -0.125},
    {"missing": "ignore"},
]


def data(name):
    if not (DATA / name).exists():
        pytest.skip(f"third-party data is not in the repository: {name}")
    return DATA / name


def read(name, columns=2):
    separator = "\t" if name.endswith(".dat") else ","
    return pd.read_csv(data(name), sep=separator, dtype=str).iloc[:, :columns]


def frame(pairs):
    return pd.DataFrame(list(pairs), columns=["left", "right"])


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
    """``{(side, id): cluster_id}`` of a pandas or Spark result, in which no id may repeat."""
    found = {}
    for side, table in (("left", result.left), ("right", result.right)):
        rows = table.itertuples(index=False) if isinstance(table, pd.DataFrame) else table.collect()
        for node, cluster in rows:
            assert (side, node) not in found
            found[side, node] = cluster
    return found


def digest(found):
    lines = sorted(f"{side}\t{id}\t{cluster}\n".encode() for (side, id), cluster in found.items())
    return hashlib.sha256(b"".join(lines)).hexdigest()


def weights(pairs, score=None, threshold=0.5, missing="apart"):
    """``score - threshold`` for every left and right node."""
    scores = pairs[score] if score else pd.Series(1.0, pairs.index)
    table = scores.groupby([pairs["left"], pairs["right"]]).max().unstack() - threshold
    return table.fillna(-threshold if missing == "apart" else 0)


def count_pairs(pairs, found, **variant):
    """The cost, pair by pair."""
    table = weights(pairs, **variant)
    return 2 * sum(
        abs(weight)
        for (left, right), weight in table.stack().items()
        if (found["left", left] == found["right", right]) != (weight > 0)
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


class Shuffling(MemoryEngine):
    """Delivers records in a random order, as Spark may."""

    def __init__(self, shards, seed):
        super().__init__(shards)
        self.rng = np.random.default_rng(seed)

    def _keep(self, output):
        for parts in output[0].values():
            self.rng.shuffle(parts)
        return super()._keep(output)

    def _inboxes(self, plans, merged):
        inboxes = super()._inboxes(plans, merged)
        return {shard: inboxes[shard] for shard in self.rng.permutation(list(inboxes)).tolist()}


def in_shards(pairs, previous=None, order=0, **options):
    """Run the sharded steps without Spark. Returns the labels and the summary."""
    options = Options(*pairs.columns[:2], **options)
    table, columns, fixed = Intake(options).pairs(pairs.sample(frac=1, random_state=order))
    sides = [number(table.column(side), None, options.seed, side) for side in (0, 1)]
    size = solve.shard_edges(len(pairs), options.batch_edges)
    engine = Shuffling(-(-len(pairs) // size), order)

    def post(box):
        scores = [table["score"].to_numpy()] if options.score else []
        posting.pairs(fixed, box, [*(nodes.keys[nodes.codes] for nodes in sides), *scores])
        for side, (name, nodes) in enumerate(zip(("left", "right"), sides)):
            posting.nodes(box, [nodes.keys, np.full(len(nodes.keys), side)])
            if previous:
                ids, old = zip(*((id, old) for (at, id), old in previous.items() if at == name))
                posting.before(box, [keys_of(nodes, pa.chunked_array([ids])), np.array(old)])

    saved = engine.save("", Run(index, engine.put(post)(PAIRS[0], *NODES, BEFORE)))
    graph = Sharded(engine, saved, fixed.miss, size)
    solved = solve.solve(graph, options, bool(previous), Progress())
    found = {}
    for side, (name, stored) in enumerate(zip(("left", "right"), solved.clustering.labels())):
        keys, clusters = engine.fetch(stored, LABELS[side])
        assert np.array_equal(np.sort(keys), np.sort(sides[side].keys))
        clusters = lookup(keys, clusters, sides[side].keys, NONE).tolist()
        found |= {(name, id): cluster for id, cluster in zip(sides[side].ids.to_pylist(), clusters)}
    return found, summarise(solved.counts, fixed, columns, options)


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
        return (
            pd.concat([part for part in parts if len(part)]) if parts else pd.read_parquet(folder)
        )

    tables = {path.name: table(path) for path in output.iterdir() if path.is_dir()}
    return SimpleNamespace(**tables, summary=json.loads((output / "summary.json").read_text()))


def groups(found):
    """The clusters of ``labels``, without their ids."""
    members = defaultdict(set)
    for node, cluster in found.items():
        members[cluster].add(node)
    return {frozenset(nodes) for nodes in members.values()}
