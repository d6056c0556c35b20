"""``keys``, ``records``, ``distance`` and ``missing="auto"`` against plain models."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bcc_spark import InputError, cluster_local, evaluate, load_local, tune
from scripts.families import cliques, visits
from scripts.in_memory import cluster_in_shards
from tests.model import Model, random_problem
from tests.support import Shuffling, biclique, frame, groups, labels, mirror_from

WAYS = pytest.mark.parametrize(
    "run",
    [cluster_local, partial(cluster_in_shards, runner=Shuffling, batch_edges=20)],
    ids=["batch", "shards"],
)
KEYS = {"id": "record", "keys": ["user", "mail=home", "mail=work", "cards"]}


def random_records(seed, rows=60):
    rng = np.random.default_rng(seed)

    def column(values):
        return pd.Series(rng.integers(values, size=rows)).where(rng.random(rows) < 0.5)

    table = pd.DataFrame({"record": rng.integers(2 * rows, size=rows), "user": column(rows // 3)})
    table = table.assign(home=column(rows), work=column(rows), age=rng.integers(3, size=rows))
    return table.assign(
        cards=[[f"k{n}" for n in rng.integers(rows, size=rng.integers(3))] for _ in range(rows)]
    )


def nodes_of(row):
    values = [("record", row.record), ("user", row.user), ("mail", row.home), ("mail", row.work)]
    return [(s, str(int(v))) for s, v in values if pd.notna(v)] + [("cards", c) for c in row.cards]


@WAYS
@pytest.mark.parametrize("seed", range(8))
def test_without_a_rule_keys_give_the_connected_components(run, seed, monkeypatch):
    table = random_records(seed, rows=200)
    if seed % 2:
        mirror_from(monkeypatch, rows=10)
        table.loc[::10, "home"] = 7
    rows = [nodes_of(row) for row in table.itertuples()]
    number = {node: at for at, node in enumerate({node for row in rows for node in row})}
    ends = np.array([(number[row[0]], number[node]) for row in rows for node in row]).T
    count, part = connected_components(coo_array((np.ones(ends.shape[1]), ends), [len(number)] * 2))
    result = run(table, **KEYS, exact_ids=True)
    assert groups(labels(result)) == groups(dict(zip(number, part)))
    assert (result.summary.cost, result.summary.components) == (0, count)
    assert result.summary.largest_component == np.bincount(part).max()


@WAYS
@pytest.mark.parametrize("seed", range(12))
def test_a_record_stays_with_its_own_value(run, seed, monkeypatch):
    table, more = random_records(seed), [{}, {"max_degree": 4}, {"missing": 0}][seed % 3]
    if seed % 2:
        mirror_from(monkeypatch, rows=4)
    cluster_of = labels(run(table, unique_sources="user,mail", **KEYS, **more))
    sizes, owners = pd.Series(cluster_of.values()).value_counts(), {}
    for record, *values in map(nodes_of, table.itertuples()):
        owners.setdefault(record, []).extend((s == "mail", v, s) for s, v in values if s != "cards")
    for record, values in owners.items():
        if values and cluster_of[record] != cluster_of[value := min(values)[:0:-1]]:
            assert "max_degree" in more and 1 in (
                sizes[cluster_of[record]],
                sizes[cluster_of[value]],
            )
    places = [
        (source, cluster)
        for (source, _), cluster in cluster_of.items()
        if source in ("user", "mail")
    ]
    assert len(places) == len({*places})


@WAYS
def test_ties_and_other_rules(run):
    table = pd.DataFrame({"id": [*"abcd"] * 6, "user": [*"uuvw"] * 6, "device": range(24)})
    stitch = partial(run, table, id="id", keys="user,device", unique_sources="user")
    rule = pd.DataFrame(
        {"source_l": "id", "id_l": "a", "source_r": ["device"], "id_r": 2, "match": True}
    )
    cluster_of = labels(stitch(overrides=rule))
    assert (
        cluster_of["id", "b"]
        == cluster_of["user", "u"]
        == cluster_of["device", "2"]
        != cluster_of["id", "c"]
    )
    with pytest.raises(InputError, match="contradict unique_sources"):
        stitch(overrides=rule.assign(source_r="id", id_r="c"))
    with pytest.raises(InputError, match="raise --max-size"):
        stitch(max_size=2)


@WAYS
@pytest.mark.parametrize("prefer", [None, "age", "age:min"])
def test_one_record_of_each_cluster_is_kept(run, prefer, monkeypatch):
    mirror_from(monkeypatch, rows=5)
    for seed in range(9):
        pairs, options = random_problem(seed, nodes=30, rules=False)
        model, rng = Model(pairs, **options), np.random.default_rng(seed)
        name = "records" if model.one_table else "right_records"
        nodes = [node for node in model.nodes if node[0] != "left"]
        records = pd.DataFrame([*nodes, nodes[0], (nodes[0][0], 999)], columns=["source", "id"])
        records["age"] = rng.choice(["9", "10", "", "-1"], len(records))
        result = run(pairs, prefer=prefer, **options, **{name: records})
        cluster_of, kept = labels(result), getattr(result, name)
        edges = [pair for pair, score in model.scores.items() if score > model.threshold]
        inside = [n for pair in edges if len({cluster_of[n] for n in pair}) == 1 for n in pair]
        kept_nodes = list(zip(kept["source"], kept["id"]))
        assert sorted(kept_nodes) == sorted(zip(records["source"], records["id"]))
        assert kept["cluster_id"].tolist() == [cluster_of[node] for node in kept_nodes]
        age = pd.to_numeric(kept["age"]) * {None: 0, "age": 1, "age:min": -1}[prefer]
        kept["rank"] = 1000 * age.fillna(-99 if prefer else 0) + [
            inside.count(node) for node in kept_nodes
        ]
        best = kept.groupby("cluster_id")["rank"].max()
        assert kept.query("keep").set_index("cluster_id")["rank"].sort_index().equals(best)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keys": "user,mail"}, "no column 'mail'"),
        ({"keys": "user", "left": "user"}, "leave out left"),
        ({"id": "record"}, "id goes with keys"),
        ({"keys": "user", "id": "home"}, "null or empty id in column 'home'"),
        ({"keys": "share"}, "column 'share' has type float64 and holds 0.5"),
        (KEYS | {"prefer": "born"}, "the records have the columns 'record'"),
        (KEYS | {"prefer": "cards"}, "can be ordered"),
        ({"keys": "user", "prefer": "age"}, "give --records, or --id"),
        ({"keys": "user", "distance": "age"}, "needs a threshold"),
        ({"left": "record", "right": "age", "missing": "auto"}, "is for one table"),
        ({"left": "record", "right": "age.x"}, "'age' has no field 'x'"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        cluster_local(random_records(0).assign(share=0.5), **options)


@pytest.mark.parametrize("form", ["parquet", "csv", "json"])
def test_records_of_any_type_are_written_and_read(tmp_path, form):
    table = pd.DataFrame({"id": ["=a", "b"], "tags": [["x"], []], "keep_me": [{"a": 1}, None]})
    table["when"] = pd.to_datetime(["2025-01-02", None])
    table = pd.concat([table, table[:1].assign(id=None)])
    cluster_local(
        table, id="id", keys="tags", on_bad_rows="skip", output=tmp_path / "o", output_format=form
    )
    result = load_local(tmp_path / "o", input=table)
    assert (result.records["id"].tolist(), result.records["keep"].all(), len(result.bad_rows)) == (
        ["=a", "b"],
        True,
        1,
    )
    assert (
        "x" in str(result.records["tags"][0])
        and "2025-01-02" in result.explain("=a")[0].record["when"]
    )


@WAYS
def test_max_size_breaks_a_chain_at_its_weakest_links(run):
    pairs = frame((n, n + 1) for n in range(59)).assign(p=([0.9, 0.8, 0.95, 0.85, 0.55] * 12)[:59])
    result = run(pairs, score="p", one_table=True, missing="ignore", max_size=7)
    assert result.summary.largest_cluster <= 7
    assert result.summary.cost <= 1.1 + 1e-9


def test_stitching_is_as_true_as_greedy_merging():
    events, entities = visits(3000)
    counted = events.value_counts().reset_index().drop_duplicates("device")
    greedy = pd.concat(
        [
            pd.DataFrame(
                {"source": "device", "id": counted["device"], "cluster_id": counted["user"]}
            ),
            pd.DataFrame({"source": "user", "id": range(3000), "cluster_id": range(3000)}),
        ]
    )
    judge = partial(evaluate, events, keys="user,device", entities=entities)
    ours = judge(cluster_local(events, keys="user,device", unique_sources="user"))
    theirs = judge(greedy)
    assert (
        ours.cost <= theirs.cost
        and ours.f1 > theirs.f1 - 0.01 > judge(cluster_local(events, keys="user,device")).f1
    )


@WAYS
def test_a_distance_is_a_score_turned_around(run):
    pairs, _ = random_problem(1, nodes=40)
    options = {"one_table": True, "threshold": 0.75}
    expected = run(pairs, score="score", missing=0.5, **options)
    result = run(pairs.assign(score=1.5 - pairs["score"]), distance="score", missing=1, **options)
    assert (labels(result), result.summary.cost) == (labels(expected), expected.summary.cost)


def test_tune_takes_distances_and_tries_ignore():
    pairs = frame((n, n + 1) for n in range(19)).assign(d=([10, 20, 30, 10, 90] * 4)[:19])
    entities = pd.DataFrame({"id": range(20), "entity": np.arange(20) // 5})
    table = tune(pairs, distance="d", one_table=True, entities=entities)
    best = table.iloc[0]
    assert (
        best["f1"] == 1
        and 30 < best["threshold"] <= 90
        and (table["missing"] == table["threshold"]).any()
    )


def test_only_thin_input_of_one_table_gets_another_score_for_unlisted_pairs():
    def is_thin(pairs, **options):
        return cluster_local(pairs, **options).summary.options["missing"] not in (0, "apart")

    chain = frame((n, n + 1) for n in range(300) if n % 10)
    assert is_thin(chain, one_table=True)
    assert not is_thin(chain) and not is_thin(chain, one_table=True, missing="apart")
    complete = frame(pair for n in range(0, 300, 6) for pair in biclique(*[range(n, n + 6)] * 2))
    assert not is_thin(complete, one_table=True) and not is_thin(cliques(20_000), one_table=True)


def test_integer_cluster_ids_of_another_tool_carry_over():
    pairs = pd.DataFrame({"src": [*"abx"], "dst": [*"bcy"]})
    theirs = pd.DataFrame({"id": [*"abcxyz"], "component": [7, 7, 7, 8, 8, 9], "age": 1})
    options = {"one_table": True, "missing": "ignore"}
    result = cluster_local(pairs, previous=theirs, **options)
    assert ({*result.nodes["cluster_id"]}, result.former_ids) == ({7, 8}, None)
    named = cluster_local(pairs, previous=theirs.assign(component=[*"ppqrrs"]), **options)
    now, former = named.former_ids.set_index("former_id")["cluster_id"], labels(named)
    assert (
        now["p"] == now["q"] == former["node", "a"]
        and now["r"] == former["node", "x"]
        and pd.isna(now["s"])
    )


@pytest.mark.parametrize("limit", [255, 65535, 2**31 - 1, -(2**63)])
@pytest.mark.parametrize("kind", [int, str])
def test_the_limit_of_an_integer_type_is_a_placeholder_unless_it_is_just_a_number(limit, kind):
    pairs = frame([*((n, limit) for n in range(20)), (1, 1)]).astype(kind)
    assert cluster_local(pairs, one_table=False).summary.placeholders == [str(limit)]
    near = frame([(0, limit + (1 if limit < 0 else -3))]).astype(kind)
    assert not cluster_local(pd.concat([pairs, near]), one_table=False).summary.placeholders
