"""The page of a result, through its routes. tests/integration has it in a browser."""

import io
import stat
from pathlib import Path
from threading import Event

import openpyxl
import pandas as pd
import pytest

from bcc_spark import clean, cluster, cluster_local, load, load_local, update
from bcc_spark.api.browsing import StoredAt
from bcc_spark.browse.opened import OpenResult
from tests.browse.page import page_of
from tests.match.sets import ALL, LOG, TABLE, TWO
from tests.support import ROOT, biclique, frame

SHOP = ROOT / "examples" / "shop"


@pytest.fixture
def out(tmp_path):
    return cluster_local(TABLE, **ALL, updatable=True, output=tmp_path / "out").path


def members(path, id):
    nodes = load_local(path).nodes.set_index("id")["cluster_id"]
    return set(nodes.index[nodes == nodes[id]])


@pytest.mark.parametrize(
    "query", ["c1", "luhusi pefiba", "PEFIBA Luhsui", "Lühusi Pefibba", "luh pefib", "555 453 1690"]
)
def test_a_search_forgives_case_order_accents_and_slips(out, query):
    with page_of(out) as page:
        assert "Pefiba · 4 Harbour" in page.cluster(query).text.partition("Its records")[0]


def test_a_search_takes_a_cluster_id_and_any_text(out):
    with page_of(out) as page:
        cluster = load_local(out).nodes.set_index("id")["cluster_id"]["c1"]
        assert "Luhusi" in page.cluster(str(cluster)).text
        for query in ("qqqqqq", "%", "\x00'\"", "9" * 19, "😀 " * 50):
            assert "No record has words" in page.view("search", q=query).text
        for name, query in {
            "cluster": {"node": 5},
            "compare": {"node": 10**30},
            "table/1": {},
        }.items():
            assert page.view(name, **query).status == 409


def test_a_split_and_a_join_hold_through_updates_and_can_be_undone(out):
    first, before = members(out, "c21"), load_local(out).summary.clusters
    with page_of(out) as page:
        view = page.cluster("c21")
        assert "from c21" in view.text and "name: equal" in view.text
        page.split(view, 1, 2)
        assert len(page.table()) == before + 1 and len(members(out, "c21")) == len(first) - 2
        assert "was split from" in page.view().text
        page.decide(page.compared("c21", "c1"), "yes")
        assert len(page.table()) == before and "c1" in members(out, "c21")
        joined = members(out, "c21")

        update(
            out,
            remove=pd.DataFrame({"id": ["c21"]}),
            whole=True,
            output=out,
            overwrite=True,
            engine="local",
        )
        assert members(out, "c1") == joined - {"c21"}
        assert page.view("verdicts").text.count("applied") == 2
        for _ in range(2):
            page.undo()
            page.table()
        assert members(out, max(first - {"c21"})) >= first - {"c21"}
        assert "no verdict yet" in page.view("verdicts").text
    assert not Path(f"{out}.verdicts.csv").exists()


def test_saving_does_not_wait_and_a_verdict_under_way_can_be_undone(out, monkeypatch):
    has_begun, may_go_on, apply = Event(), Event(), StoredAt.update

    def slowly(place, overrides):
        has_begun.set()
        may_go_on.wait()
        apply(place, overrides)

    monkeypatch.setattr(StoredAt, "update", slowly)
    before = members(out, "c21")
    with page_of(out) as page:
        try:
            view = page.cluster("c21")
            assert "being applied" in page.split(view, 1).text and has_begun.wait(60)
            assert stat.S_IMODE(Path(f"{out}.verdicts.csv").stat().st_mode) == 0o600
            assert "just had a verdict" in page.split(view, 1).text
            page.undo()
            assert "being undone" in page.view("verdicts").text
        finally:
            may_go_on.set()
        page.table()
    assert members(out, "c21") == before


def test_a_verdict_on_records_that_have_moved_is_not_saved(out):
    with page_of(out) as page:
        stale, untouched = page.cluster("c21"), page.cluster("c1")
        new = TABLE.query("id == 'c21'").assign(id="new")
        update(out, add=new, output=out, overwrite=True, engine="local")
        assert "changed their cluster" in page.split(stale, 1).text
        assert page.split(untouched, 1).status == 200
        for rows in ([], range(7)):
            assert "Tick some" in page.split(page.cluster("new"), *rows).text


def test_each_case_goes_once_it_has_its_verdict(out):
    with page_of(out) as page:
        seen = set()
        for match in ["yes", "no"] * 3:
            view = page.view("review")
            groups = view.link("/cluster", 0), view.link("/cluster", 1)
            assert groups not in seen and page.decide(view, match).status == 200
            seen.add(groups)
        page.table()
        assert page.view("verdicts").text.count("applied") == 6


def test_verdicts_wait_for_a_result_that_is_not_updatable_and_serve_as_overrides(tmp_path):
    out = cluster_local(TABLE, **ALL, output=tmp_path / "out").path
    with page_of(out) as page:
        said = page.split(page.cluster("c21"), 0, 1).text
    assert "not in the clean table yet" in said and f"{out}.verdicts.csv" in said
    with page_of(out) as page:
        assert "waiting" in page.view("verdicts").text
        cluster_local(
            TABLE, **ALL, overrides=f"{out}.verdicts.csv", previous=out, output=out, overwrite=True
        )
        assert len(members(out, "c21")) == 2 and "applied" in page.view("verdicts").text
        assert "not in the clean table" not in page.view().text


def test_a_failed_update_is_shown_and_loses_nothing(out):
    (stray := Path(out, "mine.txt")).write_text("")
    with page_of(out) as page:
        page.split(page.cluster("c21"), 1)
        page.workplace.wait()
        assert "mine.txt" in page.view().text
        stray.unlink()
        page.post("apply")
        page.table()
        assert len(members(out, "c21")) == 5 and "mine.txt" not in page.view().text


def test_an_erasure_clears_a_waiting_verdict(out, monkeypatch):
    monkeypatch.setattr(StoredAt, "update", lambda *_: 1 / 0)
    with page_of(out) as page:
        page.split(page.cluster("c21"), 1)
        page.workplace.wait()
        update(out, erase=pd.DataFrame({"id": ["c21"]}), output=out, overwrite=True, engine="local")
        assert "no verdict yet" in page.view("verdicts").text
    assert not Path(f"{out}.verdicts.csv").exists()


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ({"within": "town"}, "--within"),
        ({"apart_if": "town"}, "--apart-if"),
        ({"max_size": 6}, "--max-size"),
    ],
)
def test_a_join_that_a_rule_forbids_is_refused_at_once(tmp_path, rule, said):
    out = cluster_local(TABLE, **ALL, **rule, updatable=True, output=tmp_path / "out").path
    with page_of(out) as page:
        refusal = page.decide(page.compared("c21", "c248"), "yes")
        assert refusal.status == 409 and said in refusal.text and not page.workplace.waiting()


def test_downloads_keep_formulas_as_text(tmp_path):
    table = TABLE.assign(**{"=note": "=HYPERLINK(1)", "long": "é" * 5000})
    with page_of(
        cluster_local(table, id="id", fields="name,phone", output=tmp_path / "out").path
    ) as page:
        assert (
            set(page.table()["'=note"]) == {"'=HYPERLINK(1)"}
            and len(page.table()["long"][0]) == 5000
        )
        book = page.client.get("/result/table/0.xlsx?token=secret").data
    cell = openpyxl.load_workbook(io.BytesIO(book)).active["F2"]
    assert (cell.value, cell.data_type) == ("=HYPERLINK(1)", "s")


def test_every_route_needs_the_token_and_this_host(out):
    with page_of(out) as page:
        for rule in page.client.application.url_map.iter_rules():
            path = rule.rule.partition("<")[0] + "0.csv" * ("<" in rule.rule)
            send = page.client.post if "POST" in rule.methods else page.client.get
            assert send(path).status_code == 403
            for headers in ({"Host": "example.org"}, {"Origin": "http://example.org"}):
                assert send(f"{path}?token=secret", headers=headers).status_code == 403
        reply = page.client.post("/result/apply?token=secret", data={"back": "//example.org"})
        assert reply.location.startswith("/result")


KINDS = {
    "two tables": (TWO.pairs, TWO.columns),
    "a log": (LOG.pairs, LOG.columns),
    "sources": ({"crm": TABLE[:200], "shop": TABLE[200:]}, ALL),
    "no ids, as CSV": (TABLE.drop(columns="id"), {"fields": "all", "output_format": "csv"}),
    "no merging": (TABLE, ALL | {"merge": "none"}),
    "keys": (TABLE, {"id": "id", "keys": "phone"}),
    "two sides": (frame([*biclique("abcd", "wxyz"), *biclique("ef", "uv"), ("a", "u")]), {}),
    "pairs": (ROOT / "examples" / "customers.pairs.csv", {"one_table": True, "score": "score"}),
    "links beside records": (
        SHOP / "log.csv",
        {"id": "user", "links": "item", "records": SHOP / "users.csv", "fields": "all"},
    ),
}


def use_every_view(page):
    """Split a cluster, look at every view, and undo the split."""

    def mates():
        page.table()
        return page.view("cluster", node=node).values("ticked")

    views = (page.follow(link) for link in page.view().links if "/cluster" in link)
    view = next(view for view in views if len(view.values("ticked")) > 1)
    node, ticked = view.values("ticked")[0], view.values("ticked")[-1]
    assert "Why they are together" in view.text
    assert page.split(view, -1).status == 200 and ticked not in mates()
    for name in ("review", "report", "table/0", "verdicts", ""):
        assert page.view(name).status == 200
    assert "applied" in page.view("verdicts").text
    assert page.undo().status == 200 and ticked in mates()


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result(tmp_path, kind):
    given, options = KINDS[kind]
    with page_of(
        cluster_local(given, **options, updatable=True, output=tmp_path / "out").path
    ) as page:
        use_every_view(page)


def test_a_verdict_on_one_side_of_a_clean_log_rewrites_the_log(tmp_path):
    records = {"left_records": SHOP / "users.csv", "right_records": SHOP / "items.csv"}
    clean(SHOP / "log.csv", left="user", right="item", **records, output=tmp_path / "shop")
    users = pd.read_parquet(tmp_path / "shop" / "log")["user"].nunique()
    with page_of(tmp_path / "shop" / "left") as page:
        page.split(page.follow(page.view().link("/cluster")), 1)
        page.table()
        assert page.view().status == 200 and not page.workplace.waiting()
    assert pd.read_parquet(tmp_path / "shop" / "log")["user"].nunique() > users


@pytest.mark.parametrize("name", ["parquet", "two", "once", "xlsx", "log"])
def test_results_of_the_last_release_open(name):
    with page_of(ROOT / "tests" / "release" / "f510a9f" / name) as page:
        assert page.follow(page.view().link("/cluster")).status == page.view("review").status == 200


def test_review_without_answers_needs_a_result(command, out):
    assert "ANSWERS too" in command("review", ROOT / "examples" / "people.csv", status=2).err
    assert "--audit is about questions" in command("review", out, "--audit", status=2).err


@pytest.mark.slow
def test_above_one_batch_the_tables_stay_on_executors(spark, tmp_path, monkeypatch):
    from bcc_spark.engines.spark import writing
    from bcc_spark.engines.spark.tables import SparkTable

    monkeypatch.setattr(writing, "fits_the_driver", lambda *_: False)
    out = cluster_local(TABLE, **ALL, updatable=True, batch_edges=200, output=tmp_path / "out").path
    with page_of(out) as page:
        opened: OpenResult = page.workplace.edition().opened
        tables = (
            opened.problem.pairs.table,
            opened.problem.records[0].table,
            *opened.clustered.sides,
        )
        assert all(isinstance(table, SparkTable) for table in tables)
        assert len(page.table()) == opened.summary.clusters
        assert "Download xlsx" not in page.view().text and "the same?" in page.view("review").text
        view = page.cluster("Tuluro Fibape")
        first, second, *_ = view.values("ticked")
        page.split(view, 1)
        page.workplace.wait()
        assert second not in page.view("cluster", node=first).values("ticked")


@pytest.mark.slow
def test_a_result_in_a_catalog_is_split_and_looked_up(spark, db, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The tests' catalog is in memory, which is refused to a thread that did not start the session.
    monkeypatch.setattr("bcc_spark.engines.spark.calls.check_lasting", lambda *_: None)
    out = f"table:{db}.r"
    cluster(spark.createDataFrame(TABLE), **ALL, updatable=True, output=out).close()
    with page_of(out) as page:
        view = page.cluster("Tuluro Fibape")
        first, second, *_ = view.values("ticked")
        page.split(view, 1)
        page.workplace.wait()
        assert second not in page.view("cluster", node=first).values("ticked")
    with load(out) as result:
        matches = result.lookup(TABLE[-1:]).toPandas()
        nodes = result.nodes.toPandas().set_index("id")
        assert matches["cluster_id"][0] == nodes["cluster_id"][TABLE["id"].iloc[-1]]
