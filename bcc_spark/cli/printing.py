"""Results as text for people. Ids pass through ``quote``, so none can drive a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from bcc_spark.errors import printable, quote
from bcc_spark.report.explain import Explanation, Listing
from bcc_spark.report.figures import figure, verdict
from bcc_spark.summary import Evaluation, Summary


def _table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{text}" for name, text in rows.items() if text is not None)


def _form(facts: Mapping[str, Any]) -> str:
    if facts["format"] != "csv":
        return str(facts["format"])
    header = "header" if facts["header"] else "no header"
    return f"text, delimiter {quote(facts['delimiter'])}, {facts['encoding']}, {header}"


def _disagreements(result: Summary | Evaluation) -> str:
    return f"{result.cut_edges:,} cut edges, {result.added_pairs:,} added pairs"


def summary(run: Summary, largest: Sequence[Mapping[str, Any]], output: str) -> str:
    changes = ", ".join(f"{count:,} {name}" for name, count in (run.changes or {}).items())
    clusters = [
        f"{row['left_size']:,} x {row['right_size']:,}, density {row['density']:.2f}, "
        f"around {quote(row['representative'], 40)}"
        for row in largest
        if row["density"] is not None
    ]
    rows = {
        "Input": f"{printable(run.input['path'])} ({_form(run.input)})",
        "Graph": f"{run.left_nodes:,} x {run.right_nodes:,} nodes, {run.edges:,} edges",
        "Skipped": f"{run.bad_rows:,} bad rows, saved in bad_rows/" if run.bad_rows else None,
        "Clusters": f"{run.clusters:,}",
        "Cost": f"{figure(run.cost)} ({_disagreements(run)}), pivot alone {figure(run.pivot_cost)}",
        "Proof": None if run.lower_bound is None else verdict(vars(run)),
        "Changes": f"{changes}; {run.moved_nodes:,} nodes moved" if changes else None,
        "Largest": ("\n" + " " * len("Clusters  ")).join(clusters) or None,
        "Result": printable(output),
    }
    return _table(rows)


def evaluation(result: Evaluation) -> str:
    shares = {"Precision": result.precision, "Recall": result.recall, "F1": result.f1}
    alone = f"{result.unlisted_nodes:,} nodes, each counted as alone"
    rows = {
        "Cost": f"{figure(result.cost)} ({_disagreements(result)})",
        "Edges": f"{result.edges:,}",
        "Clusters": f"{result.clusters:,}",
        "Unlisted": alone if result.unlisted_nodes else None,
    }
    return _table(rows | {name: f"{s:.4f}" for name, s in shares.items() if s is not None})


def _listing(title: str, listing: Listing) -> list[str]:
    lines = [f"{title}: {listing.count:,}"]
    for pair in listing.pairs:
        score = "" if pair.score is None else f"  score {figure(pair.score)}"
        where = "" if pair.cluster_id is None else f"  in cluster {pair.cluster_id}"
        lines.append(f"  {quote(pair.id)}{score}{where}")
    return lines + ["  ..."] * (listing.count > len(listing.pairs))


def explanation(node: Explanation) -> str:
    other = "right nodes" if node.side == "left" else "left nodes"
    moves = [
        f"  {'+' * (move.cost >= 0)}{figure(move.cost)} "
        + (
            "to stand alone"
            if move.cluster_id is None
            else f"to cluster {move.cluster_id} "
            f"(edges to {move.edges:,} of its {move.size:,} {other})"
        )
        for move in node.moves
    ]
    lines = [
        f"The {node.side} node {quote(node.id)} is in cluster {node.cluster_id}, "
        f"of {node.left_size:,} left and {node.right_size:,} right nodes.",
        *_listing("Edges inside", node.inside),
        *_listing("Edges outside", node.outside),
        *_listing("Grouped without an edge", node.added),
        *(["Moving it would change the cost by:", *moves] if moves else []),
    ]
    return "\n".join(lines)
