"""Random updates and full runs with ``previous``: no denied person returns, no verdict is lost."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bcc_spark import cluster_local, load_local, update
from bcc_spark.engines.local import calls
from scripts.customers import customers
from scripts.in_memory import InShards
from tests.support import decoded

MADE = customers(60)
#: Each id has one length, so none occurs inside another.
LONG_ID = {id: f"k{number:04}z" for number, id in enumerate(MADE.records["id"])}
RECORDS = MADE.records.assign(id=MADE.records["id"].map(LONG_ID))
PAIRS = MADE.pairs.assign(**{end: MADE.pairs[end].map(LONG_ID) for end in ("left", "right")})
LOG = RECORDS.assign(word=RECORDS["name"].str.split()).explode("word")[["id", "word"]]
SHAPES = [
    (RECORDS, {"id": "id", "fields": "all"}),
    (PAIRS.set_axis(["id_l", "id_r", "p"], axis=1), {"one_table": True, "score": "p"}),
    (LOG, {"id": "id", "links": "word"}),
]


class Lineage:
    """One result after another, beside a plain record of what people have decided."""

    def __init__(self, seed, folder):
        self.rng, self.folder = np.random.default_rng(seed), folder
        self.rows, self.options = SHAPES[seed % len(SHAPES)]
        self.denied, self.verdicts, self.result = set(), {}, None
        self.cluster(previous=None)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    @property
    def clusters(self):
        return self.result.nodes.set_index("id")["cluster_id"]

    def some_verdicts(self):
        """About nodes that have no other verdict, so that none contradicts another."""
        free = sorted({*self.clusters.index} - set().union(*self.verdicts))
        ends = self.rng.choice(free, (2, 2), replace=False).tolist()
        new = {frozenset(pair): self.pick(True, False) for pair in ends}
        self.verdicts |= new
        rows = [(*pair, str(match)) for pair, match in new.items()]
        if self.pick(True, False, False):
            del self.verdicts[taken_back := next(iter(self.verdicts))]
            rows = [row for row in rows if {*row[:2]} != taken_back] + [(*taken_back, "unsure")]
        return pd.DataFrame(rows, columns=["id_l", "id_r", "match"])

    def destination(self):
        if (name := self.pick("same", "same", "new", None)) is None:
            return {}
        is_in_place = name == "same" and self.result and self.result.path
        output = self.result.path if is_in_place else self.folder / str(self.rng.integers(10**9))
        return {"output": output, "overwrite": True}

    def previous(self):
        path = self.result.path
        return self.pick(self.result, load_local(path), path) if path else self.result

    def cluster(self, previous):
        """On most rows, the denied ones included, with another seed and format."""
        options = {"seed": int(self.rng.integers(9)), "updatable": self.pick(True, True, False)}
        options["output_format"] = self.pick("parquet", "csv", "json")
        if previous is not None and self.pick(True, False):
            options["overrides"] = self.some_verdicts()
        rows = self.rows.sample(frac=0.9, random_state=self.rng)
        options |= self.options | self.destination()
        self.result = cluster_local(rows, previous=previous, **options)

    def update(self):
        change = {"add": self.rows.sample(frac=0.3, random_state=self.rng)}
        if self.pick(True, False):
            change["overrides"] = self.some_verdicts()
        else:
            id = self.pick(*self.clusters.index)
            is_person = self.result.summary.matching
            gone = {*self.clusters.index[self.clusters == self.clusters[id]]} if is_person else {id}
            change["deny"], self.denied = pd.DataFrame({"id": [id]}), self.denied | gone
            self.verdicts = {pair: m for pair, m in self.verdicts.items() if not pair & gone}
        self.result = update(self.previous(), **change, **self.destination(), engine="local")

    def check(self):
        clusters = self.clusters
        assert not self.denied & {*clusters.index}
        stored = decoded(Path(self.result.path)) if self.result.path else ""
        assert not [id for id in self.denied if id in stored]
        for (first, second), match in self.verdicts.items():
            if first in clusters and second in clusters:
                assert (clusters[first] == clusters[second]) == match
        assert self.result.summary.memory["tables"].get("overrides", {"rows": 0})["rows"] == len(
            self.verdicts
        )


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 24))]
)
def test_no_denied_person_returns_and_no_verdict_is_lost(seed, tmp_path, monkeypatch):
    if seed % 4 == 3:
        monkeypatch.setattr(calls, "Local", InShards)
    lineage = Lineage(seed, tmp_path)
    for _ in range(10):
        if lineage.result.summary.kept and lineage.pick(True, True, False):
            lineage.update()
        else:
            lineage.cluster(lineage.previous())
        lineage.check()
    assert lineage.denied or lineage.verdicts
