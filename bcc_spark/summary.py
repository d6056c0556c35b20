"""The figures of a run, as attributes and as ``summary.json``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from bcc_spark.inputs.columns import Columns
from bcc_spark.options import Options

if TYPE_CHECKING:
    from bcc_spark.kernel.weights import Weights

FORMAT_VERSION = 1
CHANGES = ("new", "gone", "grown", "shrunk", "merged", "split")


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The figures of a run. docs/output.md defines each."""

    format_version: int = FORMAT_VERSION
    left_nodes: int
    right_nodes: int
    edges: int
    clusters: int
    largest_cluster: int
    cost: float
    pivot_cost: float
    cut_edges: int
    added_pairs: int
    lower_bound: float | None = None
    gap: float | None = None
    proved_share: float | None = None
    rounds: int
    moved_nodes: int | None = None
    moved_share: float | None = None
    changes: dict[str, int] | None = None
    bad_rows: int = 0
    options: dict[str, Any]
    input: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)


def _loss(counts: Mapping[str, int], miss: int) -> int:
    return counts["wrong_weight"] + miss * (counts["area"] - counts["listed_inside"])


def _added_pairs(counts: Mapping[str, int]) -> int:
    return counts["area"] - counts["edges"] + counts["cut_edges"]


def summarise(
    counts: Mapping[str, int], weights: Weights, columns: Columns, options: Options, **more: Any
) -> Summary:
    """Turn the counts that the phases return into a summary."""
    loss = _loss(counts, weights.miss)
    if "bound" in counts:
        bound, nodes = counts["bound"], counts["left_nodes"] + counts["right_nodes"]
        more["lower_bound"] = weights.cost(bound)
        more["gap"] = 0.0 if loss == bound else (loss - bound) / bound if bound else None
        more["proved_share"] = 1 - counts["unproved"] / max(1, nodes)
    if "moved" in counts:
        more["moved_nodes"] = counts["moved"]
        more["moved_share"] = counts["moved"] / max(1, counts["survivors"])
        more["changes"] = {change: counts[change] for change in CHANGES}
    return Summary(
        left_nodes=counts["left_nodes"],
        right_nodes=counts["right_nodes"],
        edges=counts["edges"],
        clusters=counts["clusters"],
        largest_cluster=counts["most_members"],
        cost=weights.cost(loss),
        pivot_cost=weights.cost(counts.get("pivot_loss", loss)),
        cut_edges=counts["cut_edges"],
        added_pairs=_added_pairs(counts),
        rounds=counts["rounds"],
        options=asdict(options) | columns._asdict(),
        **more,
    )


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """How good a clustering is. Precision, recall and F1 count left-right pairs."""

    cost: float
    edges: int
    clusters: int
    cut_edges: int
    added_pairs: int
    unlisted_nodes: int  #: Nodes of the input that the clustering lacks. Each counts as alone.
    precision: float | None = None
    recall: float | None = None
    f1: float | None = None


def evaluation(counts: Mapping[str, int], weights: Weights) -> Evaluation:
    accuracy = {}
    if "matches" in counts:
        found, claimed, true = counts["found"], counts["area"], counts["matches"]
        accuracy = {
            "precision": found / claimed if claimed else 1.0,
            "recall": found / true if true else 1.0,
            "f1": 2 * found / (claimed + true) if claimed + true else 1.0,
        }
    return Evaluation(
        cost=weights.cost(_loss(counts, weights.miss)),
        edges=counts["edges"],
        clusters=counts["clusters"] + counts["unlisted"],
        cut_edges=counts["cut_edges"],
        added_pairs=_added_pairs(counts),
        unlisted_nodes=counts["unlisted"],
        **accuracy,
    )
