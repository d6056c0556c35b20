"""Updates of results of ``fields`` and ``links``."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bcc_spark import InputError, cluster_local, evaluate, load_local, update
from bcc_spark.match.frequencies import Texts
from bcc_spark.match.kernel.bags import slots_of
from bcc_spark.match.kernel.tokens import tokenise
from scripts.simulation import f1, simulated_answers
from tests.match.sets import ALL, EACH_KIND, LOG, ONE, TABLE, TWO, clusters, run


def cost_of(result):
    return {name: result.summary.options[name] for name in ("threshold", "missing")}


def recount(result):
    """The cost of its clusters on its pairs, which must all be between its nodes, and distinct."""
    sides = (result.nodes,) if result.left is None else (result.left, result.right)
    ends = result.pairs[["id_l", "id_r"]]
    assert {*ends.to_numpy().ravel()} <= clusters(result).keys()
    assert len({*map(frozenset, ends.to_numpy())}) == len(ends) == result.summary.matching["pairs"]
    shape = {"one_table": result.left is None, "score": "probability"} | cost_of(result)
    return evaluate(result.pairs, sides, "id_l", "id_r", **shape).cost


def pieces(table, count):
    order = np.random.default_rng(0).permutation(len(table))
    return [table.iloc[part] for part in np.array_split(order, count)]


@EACH_KIND
def test_updates_that_bring_half_of_the_rows_are_as_good_as_a_fresh_run(dataset):
    fresh = run(dataset, learn=simulated_answers(dataset))
    tables = {"add": dataset.pairs}
    if dataset is TWO:
        tables = {"left_records": dataset.pairs, "right_records": dataset.columns["against"]}
    days = {name: pieces(table, 10) for name, table in tables.items()}
    first, *against = (pd.concat(day[:5]) for day in days.values())
    options = dataset.columns | dict(zip(["against"], against))
    result = cluster_local(first, **options, learn=fresh, updatable=True)
    for day in range(5, 10):
        result = update(result, **{name: change[day] for name, change in days.items()})
        assert result.summary.update["whole_because"] is None and not result.summary.warnings
        assert result.summary.cost == pytest.approx(recount(result))
    assert clusters(result).keys() == clusters(fresh).keys()
    assert f1(dataset, result) > f1(dataset, fresh) - 0.03
    whole = update(result, whole=True)
    assert sorted(whole.pairs.itertuples(False)) == sorted(fresh.pairs.itertuples(False))


@pytest.mark.parametrize("seed", range(6))
def test_random_changes_among_copies_keep_the_result_true(seed, tmp_path):
    rng, names = np.random.default_rng(seed), TABLE["name"].unique()[:25]
    sides = ["left", "right"] if seed % 2 else [""]

    def drawn(count):
        ids = rng.choice(60, count, replace=False)
        return pd.DataFrame({"id": ids, "name": rng.choice(names, count)}).set_index("id")

    now = [drawn(40) for _ in sides]
    rules = [{}, {"unique": "both"}, {"max_size": 3}, {}, {"margins": True}, {"seed": 5}][seed]
    against = {"against": now[1].reset_index()} if seed % 2 else {}
    out = {"output": tmp_path / "out", "overwrite": True}
    form = ["parquet", "json"][seed > 3]
    cluster_local(
        now[0].reset_index(), **ALL, **against, **rules, **out, updatable=True, output_format=form
    )
    for _ in range(6):
        side, new, gone = rng.integers(len(sides)), drawn(5), rng.choice(60, 4, replace=False)
        column = f"id_{sides[side][0]}" if seed % 2 else "id"
        change = {
            f"{sides[side]}_records" if seed % 2 else "add": new.reset_index(),
            (verb := rng.choice(["remove", "erase"])): pd.DataFrame({column: gone}),
        }
        if len(sides) == 1:
            nodes = load_local(tmp_path / "out").nodes
            cluster = nodes["cluster_id"].set_axis(nodes["id"].astype(int))
        result = update(tmp_path / "out", **change, **out, engine="local")
        if verb == "erase" and len(sides) == 1:  # The whole person goes.
            gone = np.append(gone, cluster.index[cluster.isin(cluster[cluster.index.isin(gone)])])
        new = new.drop(gone, errors="ignore") if verb == "erase" else new
        now[side] = pd.concat([now[side].drop([*gone, *new.index], errors="ignore"), new])
        kept = [result.records] if len(sides) == 1 else [result.left_records, result.right_records]
        for stored, wanted in zip(kept, now):
            assert sorted(zip(stored["id"], stored["name"])) == sorted(wanted.itertuples(name=None))
            assert rules or seed % 2 or stored.groupby("name")["cluster_id"].nunique().max() == 1
        shape = {"one_table": len(sides) == 1, "score": "probability"} | cost_of(result)
        nodes = (result.nodes,) if len(sides) == 1 else (result.left, result.right)
        assert result.summary.cost == pytest.approx(
            evaluate(result.pairs, nodes, "id_l", "id_r", **shape).cost
        )
        assert result.summary.matching["distinct_records"] == sum(
            table["name"].nunique() for table in now
        )
        assert result.summary.largest_cluster <= {1: 2, 2: 3}.get(seed, 99)


def test_a_changed_record_leaves_its_cluster_and_a_later_file_counts():
    first = run(ONE, updatable=True)
    sizes = first.records.groupby("cluster_id")["id"].transform("size")
    one, other = (first.records[sizes == n].iloc[:1][TABLE.columns] for n in (3, 2))
    days = [one.assign(name="Nobody Atall"), other.assign(id=one["id"].item())]
    result, was = update(first, add=days), clusters(first)
    assert clusters(result)[one["id"].item()] == was[other["id"].item()]
    assert result.summary.moved_nodes <= 2 and len(result.records) == len(TABLE)
    assert result.summary.update["searched_nodes"] < len(TABLE) / 2
    (told,) = result.explain(one["id"].item())
    assert all(
        sum(pair.fields.values()) == pytest.approx(pair.score, abs=1e-3)
        for pair in told.inside.pairs
    )


def test_rows_that_come_again_and_a_retry_change_nothing():
    first = run(ONE, updatable=True)
    again = update(first, add=TABLE)
    assert again.summary.update["searched_nodes"] == 0 and again.pairs.equals(first.pairs)
    log = update(run(LOG, updatable=True), add=(day := LOG.pairs[:30].assign(account="new")))
    retry = update(log, add=day)
    assert len(retry.records) == len(LOG.pairs) + 30 and clusters(retry) == clusters(log)


def test_rows_without_ids_overrides_and_tenants():
    table = TABLE.drop(columns="id").assign(tenant=1)
    first = cluster_local(table, fields="all", within="tenant", updatable=True)
    result = update(first, add=table[:50].assign(tenant=2))
    assert result.records.groupby("cluster_id")["tenant"].nunique().max() == 1
    one, other = result.pairs.nlargest(1, "probability").iloc[0][:2]
    result = update(
        result, overrides=pd.DataFrame({"id_l": [one], "id_r": [other], "match": False})
    )
    result = update(result, remove=result.records[["row_id"]][result.records["tenant"] == 2])
    assert clusters(result).keys() == clusters(first).keys()
    assert clusters(result).get(one, 0) != clusters(result).get(other, 1)


def test_a_change_above_one_batch_matches_all_again_and_so_does_growth():
    first = cluster_local(TABLE[:40], **ALL, updatable=True, batch_edges=2000)
    result = update(first, add=TABLE[40:])
    assert "outgrows one batch" in result.summary.update["whole_because"]
    assert clusters(result).keys() == {*TABLE["id"]} and not result.summary.warnings
    grown = update(cluster_local(TABLE[:40], **ALL, updatable=True), add=TABLE[40:])
    assert "fourfold" in grown.summary.update["whole_because"]


@pytest.mark.parametrize("whole", [False, True])
def test_after_an_erasure_no_file_has_a_value_or_a_token_of_that_record(tmp_path, whole):
    table = TABLE.assign(card=[str(10_000 + 7 * n) for n in range(len(TABLE))])
    secrets = [
        {"id": f"secret{n}", "name": "Zyxwq Vuqjk", "town": "Qqzzx" * n, "card": "987654321"}
        for n in (1, 2)
    ]
    out = {"output": tmp_path / "out", "overwrite": True}
    cluster_local(
        pd.concat([table, rows := pd.DataFrame(secrets).reindex(columns=table.columns)]),
        **ALL,
        updatable=True,
        **out,
    )
    tokens = np.concatenate(
        [tokens.token for tokens in tokenise(*Texts.of(pa.array(["zyxwq vuqjk"])))]
    )

    def traces():
        tables = (pq.read_table(file) for file in tmp_path.rglob("*.parquet"))
        text = " ".join(
            [
                *(str(table.to_pydict()) for table in tables),
                *map(type(tmp_path).read_text, tmp_path.rglob("*.json")),
            ]
        )
        slots = pq.read_table(tmp_path / "out" / "kept" / "counts")["slot"].to_numpy()
        return [word in text.lower() for word in ("secret", "zyxwq", "987654321")], np.isin(
            slots_of(tokens), slots
        ).sum()

    assert traces() == ([True] * 3, len(tokens))
    update(tmp_path / "out", add=rows.assign(name="Ann Other", card="1"), **out, engine="local")
    update(tmp_path / "out", erase=rows[["id"]], whole=whole, **out, engine="local")
    assert traces() == ([False] * 3, 0)
    assert len(load_local(tmp_path / "out").records) == len(TABLE)


@pytest.mark.parametrize(
    ("dataset", "change", "cause"),
    [
        (ONE, {"records": TABLE}, "with --add"),
        (ONE, {"add": TABLE.drop(columns="town")}, "must have the columns"),
        (TWO, {"add": TABLE}, "--left-records or --right-records"),
        (TWO, {"remove": TABLE[["id"]]}, "--remove needs a column named 'id_l' or 'id_r'"),
    ],
)
def test_refusals(dataset, change, cause):
    with pytest.raises(InputError, match=cause):
        update(run(dataset, updatable=True), **change)
