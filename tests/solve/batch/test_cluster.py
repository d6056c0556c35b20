import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, evaluate
from tests.reference import colliding_id, pivot_bicluster, xxhash64
from tests.support import biclique, frame, labels


def test_tables():
    pairs = frame([*biclique("abe", "xyz")[:-1], *biclique("cd", "vw"), ("c", "x"), ("c", "v")])
    result = cluster_local(pairs, right_nodes=pd.DataFrame({"right": ["x", "lone"]}))
    clusters = result.clusters.sort_values("edges").drop(columns="cluster_id")
    assert clusters.iloc[:, :3].to_numpy().tolist() == [[0, 1, 0], [2, 2, 4], [3, 3, 8]]
    assert clusters.density.tolist()[1:] == [1, 8 / 9]
    assert clusters.cut_edges.tolist() == [0, 1, 1]
    assert clusters.representative.tolist()[::2] in ([None, "a"], [None, "b"])
    assert labels(result)["right", "lone"] == xxhash64(0, "right", "lone")
    assert labels(result)["right", "x"] == min(xxhash64(0, "left", id) for id in "abe")
    summary = result.summary
    assert (summary.edges, summary.cost, summary.cut_edges, summary.added_pairs) == (13, 2, 1, 1)


@pytest.mark.parametrize("options", [{}, {"certify": True, "effort": "best"}], ids=str)
def test_empty_input(options):
    result = cluster_local(frame([]), **options)
    assert (len(result.left), len(result.clusters), result.summary.cost) == (0, 0, 0)
    assert cluster_local(frame([]), previous=result).summary.moved_nodes == 0


@pytest.mark.parametrize(
    "edges",
    [
        [("a", "x")],
        [(7, 7), (7, 7), (8, 7)],
        [("007", "7"), ("7", "007")],
        [("é", "😀"), ("e\u0301", "😀"), ("\0", " ")],
        [(2**63 - 1, -(2**63)), (-(2**63), 0)],
        [(datetime.date(2026, 1, 2), 2**64 - 1)],
    ],
    ids=ascii,
)
def test_awkward_ids(edges):
    result = cluster_local(frame(edges), effort="pivot")
    assert labels(result) == pivot_bicluster(edges, 0)
    assert result.left.dtypes.iloc[0] == frame(edges).dtypes.iloc[0]


@pytest.mark.parametrize("dtype", ["int8", "Int64", "category", "string", "int32[pyarrow]"])
def test_ids_keep_their_type(dtype):
    pairs = frame([(1, 2), (3, 2), (4, 5)]).astype(dtype)
    assert cluster_local(pairs).left["left"].dtype == pairs["left"].dtype


def test_colliding_keys_stay_different_nodes():
    key = xxhash64(0, "left", "a")
    twin = colliding_id(key, "left")
    other = colliding_id(key, "right")
    reserved = colliding_id(2**63 - 1, "left")
    assert xxhash64(0, "left", twin) == xxhash64(0, "right", other) == key
    pairs = frame([("a", "x"), (twin, "y"), (reserved, other)])
    result = cluster_local(pairs)
    assert (result.summary.clusters, result.summary.cost, len(labels(result))) == (3, 0, 6)
    assert labels(cluster_local(pairs[::-1])) == labels(result)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"user": ["a"], "item": ["x"]}, {"left": "usr"}, "Did you mean 'user'"),
        ({"a": [1], "b": [1], "c": [1]}, {}, "Choices: 'a', 'b', 'c'"),
        ({"a": [1]}, {}, "two id columns"),
        ({"cluster_id": [1], "b": [1]}, {}, "cannot be called 'cluster_id'"),
        (
            {"a": ["p", None, ""], "b": [1, 2, 3]},
            {},
            "2 rows with a null or empty id in column 'a'",
        ),
        ({"a": [1.5], "b": [1]}, {}, "column 'a' has type float64 and holds 1.5"),
        ({"a": ["x" * 70_000], "b": [1]}, {}, "the limit is 65,536"),
        (
            {"a": [1, 2], "b": [1, 2], "s": [np.inf, np.nan]},
            {"score": "s"},
            "2 rows .* 's', such as '1,1,inf'",
        ),
        ({"a": [1], "b": [1], "s": ["high"]}, {"score": "s"}, "1 row .* such as '1,1,high'"),
        ({"a": [1], "b": [1]}, {"effort": "most"}, "effort must be one of"),
        ({"a": [1], "b": [1]}, {"seed": 2**63}, "seed must be between"),
        ({"a": [1], "b": [1]}, {"threshold": 1}, "threshold must be below 1"),
    ],
)
def test_bad_input_names_its_cause(columns, options, message):
    with pytest.raises(InputError, match=message):
        cluster_local(pd.DataFrame(columns), **options)


def test_skipped_rows_are_counted_and_kept():
    result = cluster_local(frame([("a", "x"), ("", "y")]), on_bad_rows="skip")
    assert (result.summary.bad_rows, result.bad_rows["row"].tolist()) == (1, [",y"])
    assert set(labels(result)) == {("left", "a"), ("right", "x")}


def test_evaluate_another_tools_clustering():
    pairs = frame([("a", "x"), ("b", "y"), ("b", "x"), ("c", "z")])
    left = pd.DataFrame({"left": ["a", "b"], "cluster_id": ["one", "one"]})
    right = pd.DataFrame({"right": ["x", "y", "z"], "cluster_id": ["one", "one", "two"]})
    scored = evaluate(pairs, (left, right), truth=frame([("a", "x"), ("c", "z")]))
    assert (scored.cost, scored.unlisted_nodes, scored.clusters) == (2, 1, 3)
    assert (scored.precision, scored.recall, scored.f1) == (1 / 4, 1 / 2, 1 / 3)
    with pytest.raises(InputError, match="more than once, such as 'a'"):
        evaluate(pairs, (pd.concat([left, left[:1]]), right))


def test_needs_no_spark():
    code = "import sys, bcc_spark, pandas; bcc_spark.cluster_local(pandas.DataFrame([[1, 2]]))"
    subprocess.run(
        [sys.executable, "-c", f"{code}; assert 'pyspark' not in sys.modules"], check=True
    )
