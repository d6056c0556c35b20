import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local
from tests.model import Model, random_problem
from tests.reference import quick_cluster, xxhash64
from tests.support import frame, groups, labels, sharded


@pytest.mark.parametrize("batch", [None, 2, 7, 30])
@pytest.mark.parametrize("plan", ["auto", "broadcast"])
@pytest.mark.slow
def test_pivot_is_quickcluster(batch, plan):
    for seed in (number for number in range(12 if batch == 2 else 45) if number % 3):
        pairs, options = random_problem(seed, nodes=25, rules=False)
        model, options = Model(pairs, **options), options | {"effort": "pivot", "seed": seed}
        edges = [pair for pair, score in model.scores.items() if score > model.threshold]
        expected = quick_cluster([*edges, *zip(model.nodes, model.nodes)], seed)
        if batch:
            assert labels(sharded(pairs, batch_edges=batch, plan=plan, **options)) == expected
        else:
            assert labels(cluster_local(pairs, **options)) == expected


def test_tables():
    pairs = frame(["ab", "ba", "bc", "ac", "cd", "de", "ff"]).set_axis(["l", "r"], axis=1)
    result = cluster_local(pairs, one_table=True, nodes=pd.DataFrame({"id": ["g", "a"]}))
    cluster_of = {id: cluster for (_, id), cluster in labels(result).items()}
    assert groups(cluster_of) == set(map(frozenset, ["abc", "de", "f", "g"]))
    assert cluster_of["a"] == min(xxhash64(0, "node", id) for id in "abc")
    largest = result.clusters.sort_values("size").iloc[-1]
    assert largest[["size", "edges", "density", "cut_edges"]].tolist() == [3, 3, 1, 1]
    assert (result.left, result.summary.format_version, result.summary.cost) == (None, 2, 1)
    assert result.explain("c")[0].outside.pairs[0].id == "d"
    assert "Largest clusters" in result.report()


@pytest.mark.parametrize("batch", [3, 100])
def test_ids_last(batch):
    old = cluster_local(frame(["ab", "bc", "ac", "xy"]), one_table=True)
    first = min("abc", key=lambda id: xxhash64(0, "node", id))
    one, other = sorted({*"abc"} - {first})
    pairs = frame([one + other, "xy", "xz", "yz"])
    new = sharded(pairs, one_table=True, previous=old, batch_edges=batch)
    assert labels(new)["node", one] == labels(old)["node", one]
    assert sorted(new.changes["change"]) == ["grown", "shrunk"]
    with pytest.raises(InputError, match="one table"):
        cluster_local(pairs, previous=old)
