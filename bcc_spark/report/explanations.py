"""Explanations as text for people. Ids pass through ``quote``, so none can drive a terminal."""

from collections.abc import Mapping, Sequence

from bcc_spark.core.errors import printable, quote
from bcc_spark.core.summary import figure
from bcc_spark.match.reasons import Reason
from bcc_spark.problem.ids import name_of
from bcc_spark.report.compare import Comparison, Node
from bcc_spark.report.explain import Explanation, Listing, Move, Pair


def _name(id: str, source: str | None) -> str:
    return name_of({"id": id} if source is None else {"id": id, "source": source})


def fields(record: Mapping[str, str]) -> str:
    return ", ".join(
        f"{printable(name)} {quote(value, 40)}" for name, value in record.items() if value
    )


def _score(pair: Pair) -> str:
    score = "" if pair.score is None else f"  score {figure(pair.score)}"
    score = score if pair.distance is None else f"  distance {figure(pair.distance)}"
    return score + ("" if pair.probability is None else f"  probability {pair.probability:.3f}")


def _reasons(reasons: Sequence[Reason]) -> list[str]:
    """Write out what speaks for a match and what against, each with its log-odds."""
    kinds = {
        "for": [reason for reason in reasons if reason.log_odds > 0],
        "against": [reason for reason in reasons if reason.log_odds < 0],
        "neither": [reason for reason in reasons if reason.log_odds == 0],
    }
    return [
        f"{kind}: "
        + ", ".join(f"{printable(r.field)} {r.log_odds:+.2f} ({r.finding})" for r in of_kind)
        for kind, of_kind in kinds.items()
        if of_kind
    ]


def _listing(title: str, listing: Listing) -> list[str]:
    lines = [f"{title}: {listing.count:,}"]
    for pair in listing.pairs:
        where = "" if pair.cluster_id is None else f"  in cluster {pair.cluster_id}"
        lines.append(f"  {_name(pair.id, pair.source)}{_score(pair)}{where}")
        lines += [f"    {fields(pair.record)}"] if pair.record else []
        lines += [f"    {line}" for line in _reasons(pair.reasons or ())]
    if listing.count > len(listing.pairs):
        lines.append("  ...")
    return lines


def _move(move: Move, others: str) -> str:
    cost = f"  {'+' * (move.cost >= 0)}{figure(move.cost)}"
    if move.cluster_id is None:
        return f"{cost} to stand alone"
    edges = f"edges to {move.edges:,} of its {move.size:,} {others}"
    return f"{cost} to cluster {move.cluster_id} ({edges})"


def explanation(node: Explanation) -> str:
    """Write out why a node is in its cluster."""
    unit = ", in probabilities," if node.is_learned else ""
    others = {None: "nodes", "left": "right nodes", "right": "left nodes"}[node.side]
    sizes = (
        f"{node.left_size:,} left and {node.right_size:,} right" if node.side else f"{node.size:,}"
    )
    moves = [_move(move, others) for move in node.moves]
    lines = [
        f"The {f'{node.side} ' if node.side else ''}node {_name(node.id, node.source)} is in "
        f"cluster {node.cluster_id}, of {sizes} nodes.",
        *([f"Record: {fields(node.record)}"] if node.record else []),
        *_listing("Edges inside", node.inside),
        *_listing("Edges outside", node.outside),
        *_listing("Grouped without an edge", node.added),
        *(f"{rule}." for rule in node.rules),
        *([f"Moving it would change the cost{unit} by:", *moves] if moves else []),
    ]
    return "\n".join(lines)


def _title(node: Node) -> str:
    return f"{f'{node.side} ' if node.side else ''}{_name(node.id, node.source)}"


def _side_by_side(first: Node, second: Node) -> list[str]:
    """Set two records side by side, and mark the fields in which they differ."""
    ours, theirs = first.record or {}, second.record or {}
    rows = [("", "", _title(first), _title(second))]
    for name in {**ours, **theirs}:
        both = [record.get(name, "") for record in (ours, theirs)]
        shown = (quote(value, 40) if value else "" for value in both)
        rows.append((("*" if both[0] != both[1] else ""), printable(name), *shown))  # type: ignore[arg-type]
    widths = [max(1, *map(len, column)) for column in zip(*rows)]
    if len(rows) == 1:  # They have no records.
        return []
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def comparison(compared: Comparison) -> str:
    """Write out why two nodes are together, or apart."""
    first, second = compared.first, compared.second
    where = f"apart, in clusters {first.cluster_id} and {second.cluster_id}"
    where = f"together in cluster {first.cluster_id}" if compared.together else where
    lines = [f"The nodes {_title(first)} and {_title(second)} are {where}."]
    lines += _side_by_side(first, second)
    if compared.pair:
        lines.append(f"Their pair: {_score(compared.pair).strip() or 'listed'}")
    else:
        lines.append("Their pair: not listed")
    if compared.reasons:
        lines.append("What each field adds to the log-odds of a match:")
        lines += [f"  {line}" for line in _reasons(compared.reasons)]
    if compared.path and compared.path.count:
        lines += _listing("Steps of the strongest path", compared.path)
    cost = compared.joining_cost
    if cost is not None:
        unit = ", in probabilities," if compared.is_learned else ""
        lines += [
            f"Edges between the clusters: {compared.edges_between:,}",
            f"Joining those would change the cost{unit} by {'+' * (cost >= 0)}{figure(cost)}",
        ]
    return "\n".join([*lines, *(f"{rule}." for rule in compared.rules)])


class Explanations(list[Explanation | Comparison]):
    """One for each node that has the id. ``print`` shows them as the command does."""

    def __str__(self) -> str:
        texts = (
            comparison(entry) if isinstance(entry, Comparison) else explanation(entry)
            for entry in self
        )
        return "\n\n".join(texts)
