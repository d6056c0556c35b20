import pandas as pd
import pyarrow as pa
import pytest

from bcc_spark import cluster, cluster_local
from scripts.families import planted, random_like
from tests.support import biclique, frame, in_shards, labels, random_pairs

BIG, SMALL = biclique("abcd", "wxyz"), biclique("ef", "uv")


def succeed(before, after):
    old = cluster_local(frame(before))
    new = cluster_local(frame(after), previous=old, seed=5)
    return labels(old), labels(new), new.changes.set_index("change"), new.summary


def test_unchanged_data_changes_nothing_even_with_another_seed():
    old, new, changes, summary = succeed(BIG + SMALL, BIG + SMALL)
    assert (new, len(changes), summary.moved_nodes) == (old, 0, 0)


def test_addition():
    old, new, changes, _ = succeed(BIG, BIG + biclique("g", "wxyz") + SMALL)
    assert old.items() <= new.items()
    assert changes.loc["grown", ["size", "previous_size", "added"]].tolist() == [9, 8, 1]
    assert changes.loc["new", "cluster_id"] == new["left", "e"] != old["left", "a"]


def test_deletion():
    old, new, changes, summary = succeed(BIG + SMALL, biclique("ab", "wxyz"))
    assert new.items() <= old.items()
    assert changes.loc["gone", "cluster_id"] == old["left", "e"]
    assert (changes.loc["shrunk", "removed"], summary.moved_nodes) == (2, 0)


def test_merge():
    old, new, changes, summary = succeed(BIG + SMALL, biclique("abcdef", "uvwxyz"))
    assert set(new.values()) == {old["left", "a"]}
    assert changes.loc["merged", "cluster_id"] == old["left", "e"]
    assert changes.loc["merged", "related_id"] == old["left", "a"]
    assert (summary.moved_nodes, summary.moved_share) == (4, 4 / 12)


def test_split():
    old, new, changes, summary = succeed(biclique("abcdef", "uvwxyz"), BIG + SMALL)
    assert new["left", "a"] == old["left", "a"] != new["left", "e"]
    assert changes.loc["split", "cluster_id"] == new["left", "e"]
    assert changes.loc["split", "related_id"] == old["left", "a"]
    assert summary.changes == {
        "new": 0,
        "gone": 0,
        "grown": 0,
        "shrunk": 1,
        "merged": 0,
        "split": 1,
    }


@pytest.mark.slow
def test_ids_are_one_to_one_and_new_ones_are_unused():
    for seed in range(60):
        before, after = (random_pairs(2 * seed + n, 30)[["left", "right"]] for n in (0, 1))
        old = cluster_local(before, effort="pivot")
        new = cluster_local(after, effort="pivot", previous=old)
        assert new.summary.clusters == cluster_local(after, effort="pivot").summary.clusters
        then, now = labels(old), labels(new)
        inherited = {cluster for node, cluster in now.items() if then.get(node) == cluster}
        assert set(now.values()) & set(then.values()) == inherited
        assert len({*map(float, now.values())}) == new.summary.clusters
        assert in_shards(after, old, effort="pivot", batch_edges=7)[0] == now


@pytest.mark.parametrize("batch", [None, 10_000])
def test_a_small_change_moves_few_nodes(batch):
    pairs = planted(100_000)
    noise = random_like(pairs, len(pairs) // 100)
    changed, old = pd.concat([pairs[len(noise) :], noise]), cluster_local(pairs)
    if batch:
        summary = in_shards(changed, old, batch_edges=batch)[1]
    else:
        summary = cluster_local(changed, previous=old).summary
    assert summary.moved_share <= 0.03
    assert summary.cost <= 1.005 * cluster_local(changed).summary.cost


@pytest.mark.parametrize("ids", [[5.0, 5.0, 2.0**40], [0.5, 0.5, 7.0]])
def test_floats_as_cluster_ids_mean_the_same_from_every_source(spark, ids):
    pairs, theirs = frame(["ab", "cc"]), pd.DataFrame({"id": [*"abc"], "cluster_id": ids})
    cluster_of = labels(cluster_local(pairs, one_table=True, previous=theirs))
    assert cluster_of == labels(cluster_local(pairs, one_table=True, previous=pa.table(theirs)))
    assert ({*cluster_of.values()} == {*ids}) == (ids[0] == 5)
    given = {"one_table": True, "previous": spark.createDataFrame(theirs)}
    with cluster(spark.createDataFrame(pairs), **given) as result:
        assert labels(result) == cluster_of
