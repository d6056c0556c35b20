"""The report: one HTML page, with no script and nothing to fetch."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from pyspark.sql import Row

from bcc_spark.errors import printable
from bcc_spark.report.aggregates import Aggregates
from bcc_spark.report.figures import figure, verdict
from bcc_spark.report.matrix import draw, shown

SIGNATURE = '<meta name="generator" content="bcc-spark report">'
_SAMPLE = 3
_TILES = {
    "left_nodes": "left nodes",
    "right_nodes": "right nodes",
    "edges": "edges",
    "clusters": "clusters",
    "largest_cluster": "largest cluster",
    "cut_edges": "cut edges",
    "added_pairs": "added pairs",
}
_COSTS = {"pivot_cost": "Pivot alone", "cost": "This result", "lower_bound": "Lower bound"}

Figures = Mapping[str, Any]


def _text(value: object) -> str:
    return escape(printable(str(value)))


def _figure(figures: Figures, name: str) -> str:
    return f'<b data-figure="{name}">{_text(figure(figures[name]))}</b>'


def _section(title: str, body: str, note: str = "", kind: str = "") -> str:
    return f'<section class="{kind}"><h2>{title}</h2>{body}<p class="note">{note}</p></section>'


def _table(kind: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    head = "".join(f"<th>{name}</th>" for name in heads)
    return f'<table class="{kind}"><tr>{head}</tr>{body}</table>' if body else "<p>None.</p>"


def _bars(rows: Sequence[tuple[str, float, str]]) -> str:
    longest = max((length for _, length, _ in rows), default=0) or 1
    bar = '<div class="bar" style="width:{:.1%}"></div>'
    return _table("bars", [], [(name, bar.format(n / longest), text) for name, n, text in rows])


def _cost(summary: Figures) -> str:
    names = [name for name in _COSTS if summary[name] is not None]
    bars = _bars([(_COSTS[name], summary[name], _figure(summary, name)) for name in names])
    if summary["lower_bound"] is None:
        return _section("Cost", bars, "Run with --certify for a lower bound.")
    return _section("Cost", f'{bars}<p id="verdict">Proof: {verdict(summary)}.</p>')


def _sizes(found: Aggregates) -> str:
    def span(power: int) -> str:
        return f"{2 ** (power - 1) + 1:,} to {2**power:,}" if power > 1 else str(2**power)

    bars = _bars([(span(power), math.log1p(count), f"{count:,}") for power, count in found.sizes])
    return _section("Clusters by number of nodes", bars, "The bars are logarithmic.")


def _matrix(summary: Figures, found: Aggregates) -> str:
    colours = {"kept": "edge inside", "cut": "cut edge", "added": "added pair"}
    key = " ".join(f'<i class="{kind}"></i>{meaning}' for kind, meaning in colours.items())
    note = "Rows are left nodes, and columns are right nodes."
    if sum(map(len, found.axes)) < summary["left_nodes"] + summary["right_nodes"]:
        note += (
            " This excerpt samples the largest and the most doubtful clusters."
            " Marks in the margins stand for cut edges to nodes outside it."
        )
    return _section("Pairs, ordered by cluster", f"<p>{key}</p>{draw(found)}", note, "picture")


def _clusters(title: str, rows: Sequence[Row], found: Aggregates, note: str = "") -> str:
    def sample(side: int, row: Row, size: int) -> str:
        ids = found.members.get((side, row.cluster_id), [])[:_SAMPLE]
        return " ".join(f"<code>{shown(id)}</code>" for id in ids) + " …" * (size > len(ids))

    heads = "Cluster", "Size", "Cut", "Added", "Doubt", "Left members", "Right members"
    cells = [
        (
            row.cluster_id,
            f"{row.left_size:,}&nbsp;&times;&nbsp;{row.right_size:,}",
            f"{row.cut:,}",
            f"{row.added:,}",
            "" if row.doubt is None else f"{row.doubt:.0%}",
            sample(0, row, row.left_size),
            sample(1, row, row.right_size),
        )
        for row in rows
    ]
    return _section(title, _table("list", heads, cells), note, "wide")


def _changes(summary: Figures, found: Aggregates) -> str:
    if summary["changes"] is None:
        return ""
    counts = ", ".join(
        f"{_figure(summary['changes'], n)} {n}" for n in map(_text, summary["changes"])
    )
    moved = f"{_figure(summary, 'moved_nodes')} nodes moved ({summary['moved_share']:.2%})"
    heads = "Cluster", "Change", "Related cluster", "Size", "Size before", "Added", "Removed"
    cells = [["" if cell is None else _text(cell) for cell in row] for row in found.changes]
    body = f"<p>{counts}; {moved}.</p>{_table('list', heads, cells)}"
    return _section("Changes since the previous run", body, "The largest changes.", "wide")


def render(summary: Figures, found: Aggregates, warnings: Sequence[str]) -> str:
    options = summary["options"]
    settings = " &middot; ".join(
        f"{name}: {_text(options[name])}"
        for name in ("left", "right", "score", "threshold", "missing", "effort", "seed")
        if options[name] is not None
    )
    alerts = (f'<p class="warning">{_text(each)}</p>' for each in (*warnings, *summary["warnings"]))
    tiles = (
        f'<div class="tile">{_figure(summary, name)}<span>{title}</span></div>'
        for name, title in _TILES.items()
    )
    doubt = "Doubt is the share of a cluster's pairs and cut edges that disagree with it."
    parts = [
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">{SIGNATURE}',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" ',
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        "<title>bcc-spark report</title>",
        f"<style>{(files('bcc_spark.report') / 'page.css').read_text()}</style></head><body><main>",
        f"<header><h1>Clusters of {_text(summary['input']['path'].rpartition('/')[2])}</h1>",
        f'<p class="note">{settings}</p>{"".join(alerts)}</header>',
        f'<div class="tiles">{"".join(tiles)}</div>',
        _matrix(summary, found),
        f'<div class="column">{_cost(summary)}{_sizes(found)}</div>',
        _clusters("Largest clusters", found.largest, found),
        _clusters("Most doubtful clusters", found.doubtful, found, doubt),
        _changes(summary, found),
        "</main></body></html>",
    ]
    return "\n".join(parts)
