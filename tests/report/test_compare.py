"""``explain`` for two nodes."""

import json
from itertools import combinations, pairwise

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local
from tests.match.sets import ALL, TABLE
from tests.model import Model
from tests.support import ROOT, labels, random_pairs

CHAIN = pd.DataFrame({"l": [*"abc"], "r": [*"bcd"], "p": [0.9, 0.6, 0.8]})
ONE_TABLE = {"score": "p", "one_table": True, "missing": "ignore"}


def widest(scores, start):
    best = {start: 9}
    for _ in scores:
        for pair, score in scores.items():
            for one, other in (tuple(pair), tuple(pair)[::-1]):
                best[other] = max(best.get(other, 0), min(best.get(one, 0), score))
    return best


@pytest.mark.parametrize("seed", range(6))
def test_paths_and_costs_beside_a_plain_model(seed):
    pairs = random_pairs(seed + 10, most_nodes=7)
    options = {"score": "score", "missing": 0.375, "one_table": bool(seed % 2)}
    pairs["right"] += 0 if options["one_table"] else 100
    model, result = Model(pairs, **options), cluster_local(pairs, **options)
    cluster_of = labels(result)
    by_id = {str(node[1]): node for node in cluster_of}
    for one, other in [*combinations(cluster_of, 2)][::2]:
        (told,) = result.explain(one[1], other=other[1])
        assert told.together == (cluster_of[one] == cluster_of[other])
        if not told.together:
            joined = {
                n: cluster_of[one] if c == cluster_of[other] else c for n, c in cluster_of.items()
            }
            assert told.joining_cost == pytest.approx(model.cost(joined) - model.cost(cluster_of))
            continue
        inside = {
            frozenset(pair): score
            for pair, score in model.scores.items()
            if score > 0.5 and {cluster_of[node] for node in pair} == {cluster_of[one]}
        }
        path = [one, *(by_id[step.id] for step in told.path.pairs)]
        scores = [inside[frozenset(step)] for step in pairwise(path)]
        assert scores == [step.score for step in told.path.pairs] and path[-1] == other
        assert min(scores) == widest(inside, one)[other]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "strongest path: 3\n  'b'  score 0.9\n  'c'  score 0.6\n  'd'  score 0.8"),
        ({"max_size": 2}, "by -0.2\nTogether they would have 4 nodes (--max-size)"),
        ({"overrides": CHAIN[1:2].assign(match=False)}, "An override keeps 'b' apart from 'c'"),
        (
            {"overrides": CHAIN[:1].assign(r="d", match=True)},
            "1\n  'd'\nAn override keeps 'a' with",
        ),
    ],
)
def test_rules(options, said):
    assert said in str(cluster_local(CHAIN, **ONE_TABLE, **options).explain("a", other="d"))


def test_other_rules_and_bad_ids():
    pairs = pd.DataFrame({"l": [*"ab"], "r": "x"})
    result = cluster_local(pairs, unique="left")
    assert "'a' and 'b' cannot share a cluster (--unique)" in str(result.explain("a", other="b"))
    assert "'x' lost its pairs" in str(cluster_local(pairs, max_degree=1).explain("a", other="x"))
    for other, message in {"a": "the same node", "z": "no left or right node 'z'"}.items():
        with pytest.raises(InputError, match=message):
            result.explain("a", other=other)


def test_matched_records_stand_side_by_side():
    twins = TABLE[:1].assign(id="twin", shop="other"), TABLE[:1].assign(id="copy", shop="own")
    table = pd.concat([TABLE[:60].assign(shop="own"), *twins])
    result, first = cluster_local(table, **ALL, within="shop"), TABLE["id"][0]
    (apart,), (together,) = (result.explain(first, other=id) for id in ("twin", "copy"))
    assert (apart.pair, apart.rules) == (None, ["They differ in 'shop' (--within)"])
    assert together.path.count == 1 and sum(together.fields.values()) == pytest.approx(1, abs=0.01)
    marked = [line.split() for line in str(result.explain(first, other="twin")).split("\n")]
    assert [line for line in marked if line[0] == "*"] == [["*", "shop", "'own'", "'other'"]]


def test_from_the_command(on_each_engine, tmp_path):
    on_each_engine("cluster", ROOT / "examples" / "products.csv", tmp_path / "out", "--score=score")
    both = "Steel kettle 1.7 L", "TEAPOT STEEL 1.2L"
    (told,) = json.loads(on_each_engine("explain", tmp_path / "out", *both, "--json").out)
    assert (told["together"], told["pair"]["score"], told["edges_between"]) == (False, 0.58, 1)
