"""Run by test_with_jars.py."""

import pytest
from graphframes import GraphFrame

import bcc_spark
from tests.support import biclique, groups

EDGES = [*biclique("abc", "xyz"), *biclique("def", "uvw"), ("a", "u")]


def graph(spark, vertices, edges):
    named = spark.createDataFrame([(id, id.upper()) for id in vertices], "id string, name string")
    return GraphFrame(named, spark.createDataFrame(edges, "src string, dst string"))


def test_a_graph_comes_back_with_cluster_ids(spark):
    with bcc_spark.cluster(graph(spark, "abcdefuvwxyzq", EDGES)) as result:
        clustered = result.to_graphframe()
        assert clustered.vertices.columns == ["id", "name", "cluster_id"]
        cluster_of = {row.id: row.cluster_id for row in clustered.vertices.collect()}
        assert groups(cluster_of) == set(map(frozenset, ["abcxyz", "defuvw", "q"]))
        assert clustered.find("(a)-[]->(b)").where("a.cluster_id != b.cluster_id").count() == 1


def test_vertices_at_both_ends_are_one_table(spark):
    edges = [*map(tuple, ["ab", "bc", "ca", "cx", "xy", "yz", "zx"])]
    with bcc_spark.cluster(graph(spark, "abcxyzq", edges), one_table=True) as result:
        cluster_of = {row.id: row.cluster_id for row in result.to_graphframe().vertices.collect()}
        assert groups(cluster_of) == set(map(frozenset, ["abc", "xyz", "q"]))


def test_pairs_become_a_graph_with_distinct_sides(spark):
    with bcc_spark.cluster(spark.createDataFrame([(7, 7), (7, 7)], "l int, r int")) as result:
        (triplet,) = result.to_graphframe().triplets.collect()
        assert (triplet.src.id, triplet.dst.id) == ("left:7", "right:7")
        assert triplet.src.cluster_id == triplet.dst.cluster_id


@pytest.mark.parametrize(
    ("edge", "message"), [(("a", "k"), "dangling .* 'k'"), (("x", "u"), "both src and dst.* 'x'")]
)
def test_bad_graphs(spark, edge, message):
    with pytest.raises(bcc_spark.InputError, match=message):
        bcc_spark.cluster(graph(spark, "abcdefuvwxyz", [*EDGES, edge]))


@pytest.mark.parametrize(("seed", "batch"), [(0, 1000), (1, 150)])
def test_keys_without_a_rule_are_graphframes_components(spark, seed, batch):
    def key(name, values):
        value = f"int(rand({seed - values}) * {values})"
        return f"if(rand({seed + values}) < 0.6, {value}, null) AS {name}"

    table = (
        spark.range(0, 400, 1, 1).selectExpr("id", key("a", 200), key("b", 300)).localCheckpoint()
    )
    links = "stack(2, concat('a', a), concat('b', b)) AS dst"
    edges = table.selectExpr("concat('id', id) AS src", links).dropna()
    vertices = table.selectExpr("concat('id', id) AS id").union(edges.select("dst")).distinct()
    theirs = GraphFrame(vertices, edges).connectedComponents(algorithm="graphx").collect()
    with bcc_spark.cluster(table, id="id", keys="a,b", batch_edges=batch) as result:
        ours = {row.source + row.id: row.cluster_id for row in result.nodes.collect()}
        assert result.records.where("keep").count() == result.summary.components
    assert groups(ours) == groups({row.id: row.component for row in theirs})
