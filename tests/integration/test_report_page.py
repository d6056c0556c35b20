import json
from itertools import combinations

import pandas as pd
import pytest

from bcc_spark import cluster_local, questions
from scripts.customers import purchases
from scripts.families import planted
from tests.integration.browsing import (
    ARABIC,
    HEBREW,
    HOSTILE,
    LONG,
    NARROW,
    WIDE,
    overflowing,
    resize,
    spoken,
)
from tests.support import biclique, frame

pytestmark = pytest.mark.slow


def open_report(command, browser, out):
    """Also holds every figure on the page to the summary."""
    command("report", out, page := out.with_suffix(".html"))
    browser.get(page.as_uri())
    summary = json.loads((out / "summary.json").read_text())
    figures = browser.find_elements("css selector", "[data-figure]")
    shown = {
        figure.get_attribute("data-figure"): float(figure.text.replace(",", ""))
        for figure in figures
    }
    assert shown.items() <= (summary | (summary["changes"] or {})).items()
    assert {"cost", "pivot_cost", "lower_bound", "clusters", "edges"} <= shown.keys()
    assert not browser.find_elements("css selector", "script, img, link, [src], [href]")
    return page, summary, shown


def test_a_tiny_result_with_hostile_ids(command, browser, tmp_path):
    pairs = frame([*biclique(HOSTILE, "xyz")[1:], *biclique("ab", "uvw"), ("a", "x")])
    pairs.to_parquet(source := tmp_path / "<b>pairs")
    command("cluster", source, out := tmp_path / "out", "--certify")
    _, summary, _ = open_report(command, browser, out)
    assert set(HOSTILE) <= {element.text for element in browser.find_elements("tag name", "code")}
    assert browser.find_element("tag name", "h1").text == "Clusters of <b>pairs"
    for kind, figure in {"cut": "cut_edges", "added": "added_pairs"}.items():
        outline = browser.find_element("css selector", f"path[class='{kind}']").get_attribute("d")
        assert outline.count("M") == summary[figure] == 1


def test_a_large_result_with_changes(command, browser, tmp_path):
    pairs = planted(100_000)
    for name, rows in {"before": pairs[1000:], "after": pairs[:-1000]}.items():
        rows.to_parquet(tmp_path / name)
    command("cluster", tmp_path / "before", tmp_path / "old")
    flags = "--certify", "--previous", tmp_path / "old", "--output-format", "csv"
    command("cluster", tmp_path / "after", out := tmp_path / "out", *flags)
    page, _, shown = open_report(command, browser, out)
    assert shown["moved_nodes"] > 0 and shown["grown"] > 0
    assert page.stat().st_size < 500_000


@pytest.fixture
def with_records(tmp_path):
    """One doubtful cluster of nine, whose records have long, empty and right-to-left fields."""
    ids = [f"n{n}" for n in range(12)]
    pairs = [(a, b, 0.9) for a, b in combinations(ids[:9], 2)][2:]
    pairs += [
        ("n0", "n9", 0.6),
        ("n9", "n10", 0.9),
    ]
    records = {
        "id": ids,
        "name": [f"{ARABIC} {n}" for n in range(12)],
        "street": HEBREW,
        "notes": [LONG, "x" * 400, None] * 4,
        "<i>": HOSTILE * 4,
    }
    return pd.DataFrame(pairs, columns=["left", "right", "score"]), pd.DataFrame(records)


@pytest.mark.parametrize("more_columns", [0, 20])
def test_doubtful_clusters_and_nodes_can_be_judged_at_any_width(
    browser, tmp_path, with_records, more_columns
):
    pairs, records = with_records
    pairs.to_csv(source := tmp_path / ("pairs" * 20), index=False)
    records = records.assign(**{f"column {n}": "value" for n in range(more_columns)})
    options = {"one_table": True, "score": "score", "margins": True, "certify": True}
    earlier = cluster_local(pairs[5:], **options)
    result = cluster_local(
        source, **options, records=records, previous=earlier, output=tmp_path / "out"
    )
    audit = questions(result, audit=True).assign(match="yes")
    browser.get("file://" + result.report(tmp_path / "report.html", audit=audit))
    for width in (WIDE, 920, 700, NARROW):
        resize(browser, width)
        assert not overflowing(browser), width
        doubtful, least = (browser.find_element("id", id).text for id in ("doubtful", "margins"))
        assert (
            all(f"{ARABIC} {n}" in doubtful for n in range(10)) and "outside, score 0.6" in doubtful
        )
        assert all(
            text in least for text in (HEBREW, "word1 word2", HOSTILE[1], "inside, score 0.9")
        )
        assert {("columnheader", "street"), ("rowheader", "n3")} <= spoken(browser)
    page = browser.find_element("tag name", "main").text
    assert "Doubt" in page and "rrors" not in page and "Precision" in page
    assert not browser.find_elements("css selector", "script, img, #doubtful i")
    cell = browser.find_element("css selector", "#doubtful [data-label=street] div")
    assert cell.value_of_css_property("direction") == "rtl"


def test_the_accounts_of_a_log_show_what_they_share(browser, tmp_path):
    result = cluster_local(purchases()[0], id="account", links="product", margins=True)
    browser.get("file://" + result.report(tmp_path / "report.html"))
    assert browser.find_element("css selector", "#margins [data-label='shared product'] div").text
    resize(browser, NARROW)
    assert not overflowing(browser)
