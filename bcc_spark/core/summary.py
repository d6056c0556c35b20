"""The figures of a run and of an evaluation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bcc_spark.core.errors import InputError, listing

#: The format of a two-sided result, and that of a result of one table.
TWO_SIDED_FORMAT, ONE_TABLE_FORMAT = 1, 2
#: The format of the folder that ``clean`` makes.
CLEAN_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The figures of a run, as in ``summary.json``. docs/output.md defines each attribute.

    >>> pairs = pd.DataFrame({"user": ["a", "a", "b"], "item": [1, 2, 2]})
    >>> summary = bcc_spark.cluster_local(pairs, certify=True).summary
    >>> summary.edges, summary.cost, summary.lower_bound
    (3, 1, 1)
    """

    format_version: int = TWO_SIDED_FORMAT
    nodes: int | None = None
    left_nodes: int | None
    right_nodes: int | None
    edges: int
    clusters: int
    largest_cluster: int
    components: int | None = None
    largest_component: int | None = None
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
    capped_nodes: int | None = None
    largest_capped: list[dict[str, Any]] = field(default_factory=list)
    largest: list[dict[str, Any]] = field(default_factory=list)
    bad_rows: int = 0
    placeholders: list[str] = field(default_factory=list)
    records: dict[str, dict[str, Any]] = field(default_factory=dict)
    former_ids: int | None = None
    retired: int | None = None
    possible: int | None = None
    rule_contradictions: int | None = None
    learned: dict[str, Any] | None = None
    matching: dict[str, Any] | None = None
    kept: dict[str, Any] | None = None
    update: dict[str, Any] | None = None
    memory: dict[str, Any] | None = None
    denied_rows: int = 0
    engine: str | None = None
    options: dict[str, Any]
    input: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class CleanSummary:
    """The figures of a clean log. Each of its two results has a ``Summary`` of its own."""

    clean_version: int = CLEAN_VERSION
    columns: dict[str, str]  #: For each field of the log, its column.
    rows: int
    denied_rows: int
    bad_rows: int
    passes: list[dict[str, Any]]  #: Each one's ``side``, and the log's ``changed_rows``.
    output_format: str
    exact_csv: bool


def learned_of(summary: Summary) -> dict[str, Any]:
    """Return a result's model, with the files whose answers may have taught it."""
    if summary.learned is None:
        raise InputError(
            "that result has no model, since it was made without --learn; give answers"
        )
    return summary.learned | {"answer_files": (summary.memory or {}).get("answer_files", {})}


def figure(value: float) -> str:
    """Write a number with commas, and without idle zeros."""
    return f"{value:,}" if isinstance(value, int) else f"{value:,.6f}".rstrip("0").rstrip(".")


def model_labelled(models: Sequence[str]) -> str:
    """Say of some answers which language models gave them."""
    return f"model-labelled, by {listing(models)}"


def aligned(rows: Mapping[str, object]) -> str:
    """Return two columns of text, without the rows that are None."""
    width = max(len("Clusters"), *(len(name) for name in rows if rows[name] is not None)) + 2
    shown = {name: str(text) for name, text in rows.items() if text is not None}
    return "\n".join(
        name.ljust(width) + text.replace("\n", "\n" + " " * width) for name, text in shown.items()
    )


def cost_text(result: "Summary | Evaluation") -> str:
    """Write a cost, with the two kinds of error that it has."""
    errors = f"{result.cut_edges:,} cut edges, {result.added_pairs:,} added pairs"
    return f"{figure(result.cost)} ({errors})"


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """How good a clustering is. ``print`` shows it as the command does.

    Attributes:
        cost, edges, clusters, cut_edges, added_pairs: As in ``Summary``.
        unlisted_nodes: Nodes of the input that the clustering lacks. Each counts as alone.
        precision, recall, f1: Over pairs, given ``truth``, ``labels`` or ``entities``.
        labelled_pairs: How many pairs those count, given ``labels``.
        precision_interval, recall_interval, f1_interval: At 95%, if the labels are an audit.
        recall_is_of_listed_pairs: The audit is of release 0.4, which drew no other cut pairs.
        unanswered_pairs, unsure_pairs: The rows of an audit that were left out.
        answered_by: The language models that gave some of the labels, if any did.
        bcubed_precision, bcubed_recall: Means over nodes, given ``entities``.
        broken_rules: Overrides that are not met, and nodes that a rule forbids their cluster.

    >>> pairs = pd.DataFrame({"user": ["a", "b"], "item": [1, 2]})
    >>> print(bcc_spark.evaluate(pairs, bcc_spark.cluster_local(pairs)))
    Cost      0 (0 cut edges, 0 added pairs)
    Edges     2
    Clusters  2
    """

    cost: float
    edges: int
    clusters: int
    cut_edges: int
    added_pairs: int
    unlisted_nodes: int
    precision: float | None = None
    recall: float | None = None
    f1: float | None = None
    labelled_pairs: int | None = None
    bcubed_precision: float | None = None
    bcubed_recall: float | None = None
    broken_rules: int | None = None
    precision_interval: tuple[float, float] | None = None
    recall_interval: tuple[float, float] | None = None
    unanswered_pairs: int | None = None
    unsure_pairs: int | None = None
    f1_interval: tuple[float, float] | None = None
    recall_is_of_listed_pairs: bool | None = None
    answered_by: list[str] | None = None

    def __str__(self) -> str:
        shares = {
            "Precision": self.precision,
            "Recall": self.recall,
            "F1": self.f1,
            "B-cubed precision": self.bcubed_precision,
            "B-cubed recall": self.bcubed_recall,
        }
        alone = f"{self.unlisted_nodes:,} nodes, each counted as alone"
        rows = {
            "Cost": cost_text(self),
            "Edges": f"{self.edges:,}",
            "Clusters": f"{self.clusters:,}",
            "Unlisted": alone if self.unlisted_nodes else None,
            "Broken rules": None if self.broken_rules is None else f"{self.broken_rules:,}",
            "Labelled": None if self.labelled_pairs is None else f"{self.labelled_pairs:,} pairs",
            "Labels": self.answered_by and model_labelled(self.answered_by),
        }
        if self.unanswered_pairs is not None:
            return aligned(rows | {"Labelled": None} | audit_rows(self))
        return aligned(rows | {name: f"{s:.4f}" for name, s in shares.items() if s is not None})


def _with_interval(share: float | None, interval: tuple[float, float] | None) -> str:
    """Write a share and its interval, whose limits are rounded outwards."""
    if share is None or interval is None:
        return "not measured"
    low = math.floor(round(interval[0] * 1000, 6))
    high = math.ceil(round(interval[1] * 1000, 6))
    return f"{share:.3f} ({low / 1000:.3f} to {high / 1000:.3f})"


def audit_rows(evaluation: Evaluation) -> dict[str, str | None]:
    """Write the figures of an audit, by their titles."""
    left_out = f"{evaluation.unanswered_pairs:,} unanswered and {evaluation.unsure_pairs:,} unsure"
    is_of_listed = evaluation.recall is not None and evaluation.recall_is_of_listed_pairs
    counted = ", of the matches that were listed or clustered" if is_of_listed else ""
    return {
        "Audit": f"{evaluation.labelled_pairs:,} answers, {left_out}; intervals at 95%",
        "Labels": model_labelled(evaluation.answered_by) if evaluation.answered_by else None,
        "Precision": _with_interval(evaluation.precision, evaluation.precision_interval),
        "Recall": _with_interval(evaluation.recall, evaluation.recall_interval) + counted,
        "F1": _with_interval(evaluation.f1, evaluation.f1_interval)
        if evaluation.f1_interval
        else None,
    }
