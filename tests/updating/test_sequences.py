"""Random sequences of all four changes, beside a model on plain frames."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load_local, update
from tests.model import SOURCES, Model
from tests.support import labels

VARIANTS = [
    {},
    {"score": "score", "repeats": "mean", "missing": 0.25},
    {"score": "score", "repeats": "sum", "one_table": True},
    {"score": "score", "unique": "both"},
    {"score": "score", "one_table": True, "missing": "ignore", "max_size": 4},
    {"score": "score", "unique_sources": ["a"], **SOURCES},
    {"max_degree": 3, "certify": True, "margins": True},
    {"one_table": True, "batch_edges": 25},
]


class Plain:
    """What the result should have kept."""

    def __init__(self, rng, options):
        self.rng, self.options = rng, options
        self.has_sources = "left_source" in options
        self.one_table = self.has_sources or options.get("one_table")
        self.pairs, self.verdicts = self.random_pairs(70), self.random_pairs(0).assign(match=True)
        self.nodes = self.nodes_of(self.pairs)

    def random_pairs(self, count):
        """Most are between near ids, so that a change leaves much of the graph alone."""
        left = self.rng.integers(60, size=count)
        pairs = pd.DataFrame({"left": left, "right": left + self.rng.integers(-2, 3, count)})
        if self.has_sources:
            pairs[[*SOURCES]] = np.array(["a", "b"])[pairs % 2]
        return pairs.assign(score=self.rng.integers(17, size=count) / 16)

    def ends(self, pairs):
        return [Model(pairs[:0], **self.options)._ends(row) for row in pairs.itertuples()]

    def nodes_of(self, pairs):
        return set().union(*self.ends(pairs))

    def without(self, pairs, others, erased):
        others = set(self.ends(others))
        return pairs.loc[[not (own in others or own & erased) for own in self.ends(pairs)]]

    def step(self):
        """Applies a random change, and returns it as arguments."""
        counts = self.rng.integers([1, 0, 0, 0], [5, 3, 2, 2])
        add, remove = (
            self.random_pairs(counts[0]),
            self.pairs.sample(counts[1], random_state=self.rng),
        )
        verdicts = self.random_pairs(counts[2]).query("left != right")
        verdicts = verdicts.assign(match=self.rng.random() < 0.5)
        erased = {
            sorted(self.nodes)[at] for at in self.rng.integers(len(self.nodes), size=counts[3])
        }
        none = add[:0]
        self.pairs = pd.concat(
            [self.without(self.pairs, remove, erased), self.without(add, none, erased)]
        )
        self.verdicts = pd.concat(
            [self.without(self.verdicts, verdicts, erased), self.without(verdicts, none, erased)]
        )
        self.nodes = self.nodes - erased | self.nodes_of(self.pairs)
        change = {"add": add, "remove": remove, "overrides": verdicts}
        for kind, id in erased:
            column = "id" if self.one_table else kind
            change["erase"] = pd.DataFrame({"source": [kind]} if self.has_sources else {}).assign(
                **{column: [id]}
            )
        return change

    def model(self):
        applies = [own <= self.nodes for own in self.ends(self.verdicts)]
        model = Model(self.pairs, overrides=self.verdicts.loc[applies], **self.options)
        model.nodes = sorted(self.nodes)
        return model


def check_counts(model, result):
    found, summary = labels(result), result.summary
    edges = [[found[n] for n in pair] for pair, s in model.scores.items() if s > model.threshold]
    sizes, cut = Counter(found.values()), [ends for ends in edges if ends[0] != ends[1]]
    assert sorted(found) == model.nodes and summary.nodes == len(found) and model.obeys(found)
    assert summary.cost == pytest.approx(model.cost(found))
    assert (summary.edges, summary.cut_edges) == (len(edges), len(cut))
    assert (summary.clusters, summary.largest_cluster) == (len(sizes), max(sizes.values()))
    clusters = result.clusters.set_index("cluster_id")
    assert clusters.filter(like="size").sum(axis=1).to_dict() == sizes and clusters.index.is_unique
    assert +Counter(clusters["cut_edges"].to_dict()) == Counter(c for ends in cut for c in ends)
    assert +Counter(clusters["edges"].to_dict()) == Counter(a for a, b in edges if a == b)


def check_changes(before, result):
    after, listed = labels(result), {*result.changes["cluster_id"]}
    differing = {*before.items()} ^ {*after.items()}
    assert listed == {cluster for _, cluster in differing}
    moved = sum(after.get(node, cluster) != cluster for node, cluster in before.items())
    assert result.summary.moved_nodes == moved
    assert result.summary.moved_share == moved / len(before.keys() & after.keys())


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), 1])
@pytest.mark.parametrize("options", VARIANTS, ids=lambda each: "-".join(each))
def test_every_figure_stays_exact(options, seed, tmp_path):
    plain, out = Plain(np.random.default_rng(seed), options), tmp_path / "out"
    stored = {"output": out, "overwrite": True} if seed else {}
    form = {"output_format": "json"} if "unique" in options else {}
    result = cluster_local(
        plain.pairs, "left", "right", updatable=True, **options, **stored, **form
    )
    searched = []
    for _ in range(8):
        before, state = labels(result), vars(plain).copy()
        try:
            result = update(load_local(out) if seed else result, **plain.step(), **stored)
        except InputError as error:
            assert (
                "contradict" in str(error)
                or "must-link" in str(error)
                or "max_degree" in str(error)
            )
            vars(plain).update(state)
            continue
        check_counts(plain.model(), result)
        check_changes(before, result)
        searched.append(result.summary.update["searched_nodes"] / result.summary.nodes)
        if seed:
            kept = pd.read_parquet(out / "kept" / "input")
            assert sorted(kept.to_numpy().tolist()) == sorted(
                plain.pairs[[*kept]].to_numpy().tolist()
            )
    assert len(searched) > 3 and (min(searched) < 0.6) != ("max_degree" in options)
