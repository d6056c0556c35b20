"""The summary as text for people. Ids pass through ``quote``, so none can drive a terminal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from bcc_spark.core.errors import listing, printable, quote
from bcc_spark.core.summary import Summary, aligned, cost_text, figure, model_labelled
from bcc_spark.problem.columns import merged_table
from bcc_spark.problem.ids import name_of


def verdict(run: Summary) -> str | None:
    """Say what the certificate proves. The gap is rounded up, and the proved share down."""
    if run.lower_bound is None:
        return None
    if run.gap == 0:
        return f"optimal: no clustering costs less than {figure(run.lower_bound)}"
    share = math.floor((run.proved_share or 0) * 1000) / 10
    proved = f"{share}% of nodes in proved components"
    if run.gap is None:
        return f"no bound above 0 was found; {proved}"
    gap = math.ceil(run.gap * 10_000) / 100
    return f"at most {gap}% above optimal (lower bound {figure(run.lower_bound)}); {proved}"


def change_in_words(row: Mapping[str, Any]) -> str:
    """Say what has happened to the cluster of a row of ``changes``. Its related one may follow."""
    return {
        "new": "is new",
        "split": "was split from",
        "grown": f"has grown from {row['previous_size']:,} to {row['size']:,}",
        "shrunk": f"has shrunk from {row['previous_size']:,} to {row['size']:,}",
        "merged": f"of {row['previous_size']:,} was merged into",
        "edited": "has another clean row",
        "gone": f"of {row['previous_size']:,} has gone",
    }[row["change"]]


def _input(facts: Mapping[str, Any]) -> str | None:
    if not facts.get("path"):
        return None
    form = facts["format"]
    if form == "csv":
        header = "header" if facts["header"] else "no header"
        form = f"text, delimiter {quote(facts['delimiter'])}, {facts['encoding']}, {header}"
    return f"{printable(facts['path'])} ({form})"


def _cluster(row: Mapping[str, Any]) -> str:
    size = (
        f"{row['size']:,} nodes"
        if "size" in row
        else f"{row['left_size']:,} x {row['right_size']:,}"
    )
    source = f" of {quote(row['representative_source'])}" if "representative_source" in row else ""
    return (
        f"{size}, density {row['density']:.2f}, around {quote(row['representative'], 40)}{source}"
    )


def _capped(run: Summary) -> str | None:
    if not run.capped_nodes:
        return None
    named = ", ".join(f"{name_of(node)} ({node['edges']:,} edges)" for node in run.largest_capped)
    return f"{run.capped_nodes:,} above --max-degree, left alone: {named}"


def _components(run: Summary) -> str:
    if run.components is None:
        return ""
    return (
        f", the largest of {run.largest_cluster:,} nodes; "
        f"connected components: {run.components:,}, the largest of {run.largest_component:,}"
    )


def _teachers(learned: Mapping[str, Any]) -> str:
    """Say what a model has learned from."""
    counts, wrong = learned["answers"], learned["contradicted"]
    trusted = counts.get("trusted") and f"from {counts['trusted']:,} pairs that --trust decides"
    if not counts["yes"] + counts["no"]:
        return trusted or "from no answers"
    text = f"from {counts['yes']:,} yes and {counts['no']:,} no"
    if models := learned.get("answered_by"):
        text += f" ({model_labelled(models)})"
    text += ", by an earlier run" if wrong is None else f"; the result contradicts {wrong:,}"
    return f"{text}; and {trusted}" if trusted else text


def _learned(run: Summary) -> str | None:
    if not (learned := run.learned):
        return None
    scores = "distances" if run.options.get("distance") else "scores"
    lines = [_teachers(learned)]
    if learned["model"].get("caution"):
        lines[0] += ", so only what is sure is merged"
    ranges = {"edges": learned["scores_of_edges"], "other pairs": learned["scores_of_others"]}
    spans = [f"{name} {span[0]:.4g} to {span[1]:.4g}" for name, span in ranges.items() if span]
    if spans and not run.matching:
        lines.append(f"{scores} of {', of '.join(spans)}")
    threshold = run.options["threshold"]
    lines.append(f"costs, margins and bounds count probabilities, at threshold {threshold:g}")
    return "\n".join(lines)


def _duplicates(run: Summary) -> str | None:
    """Say how many duplicates were merged, and how many are left to review."""
    if run.possible is None or run.nodes is None:
        return None
    merged = run.nodes - run.clusters
    return f"{merged:,} duplicates merged, and {run.possible:,} possible ones to review"


def _rules(run: Summary) -> str | None:
    if run.rule_contradictions is None or run.matching is None:
        return None
    kinds = {"trust": "trusting", "same_if": "the same if equal in", "apart_if": "apart by"}
    named = [f"{words} {listing(run.matching[k])}" for k, words in kinds.items() if run.matching[k]]
    return f"{'; '.join(named)}; {run.rule_contradictions:,} contradictions, in which apart won"


def _matched(matching: Mapping[str, Any] | None) -> str | None:
    if matching is None:
        return None
    kinds = {"fields": "by", "links": "by the links", "within": "within"}
    named = (f"{word} {listing(matching[kind])}" for kind, word in kinds.items() if matching[kind])
    lines = [f"{matching['distinct_records']:,} distinct records, {', '.join(named)}"]
    return "\n".join(
        lines
        + [f"not by {quote(name)}: {printable(why)}" for name, why in matching["left_out"].items()]
    )


def _update(update: Mapping[str, Any] | None) -> str | None:
    if update is None:
        return None
    reason = update["whole_because"]
    searched = f"all nodes, because {reason}" if reason else f"{update['searched_nodes']:,} nodes"
    denied = f", {update['denied_rows']:,} denied" if update.get("denied_rows") else ""
    return f"{update['added_rows']:,} rows added{denied}{_erased(update)}; searched {searched}"


def _erased(update: Mapping[str, Any]) -> str:
    if not (erased := update.get("erased_nodes")):
        return ""
    if not (duplicates := update["erased_duplicates"]):
        return f"; {erased:,} ids erased"
    return f"; {erased:,} ids erased: {erased - duplicates:,} listed, and {duplicates:,} duplicates"


def _records(run: Summary) -> Iterator[str]:
    """Count records, entities and duplicates. A result of an earlier release lacks these counts."""
    for name, about in run.records.items():
        entities = about.get("entities")
        if entities is None:
            continue
        rows, ids = about["rows"], about["ids"]
        is_log = run.options.get("links") and ids != rows
        given = f"{ids:,} ids in {rows:,} rows" if is_log else f"{rows:,} records"
        duplicates = (ids if is_log else rows) - entities
        side = "" if name == "records" else f"{name.removesuffix('_records')}: "
        yield f"{side}{given}, {entities:,} entities, {duplicates:,} duplicates"


def _clean_tables(run: Summary, path: str | None) -> Iterator[str]:
    for name, about in run.records.items():
        table = merged_table(name) if about.get("rules") else name
        place = f"{path}{'_' if path.startswith('table:') else '/'}" if path else "the result's "
        how = ", by its canonical_id" if about.get("canonical") else ", where keep is true"
        yield printable(place + table) + how * (table == name)


def summary_rows(run: Summary) -> dict[str, str | None]:
    """Make the rows of the printed summary, by their titles. A row that does not apply is None."""
    changes = ", ".join(f"{count:,} {name}" for name, count in (run.changes or {}).items())
    nodes = (
        f"{run.nodes:,}" if run.left_nodes is None else f"{run.left_nodes:,} x {run.right_nodes:,}"
    )
    return {
        "Records": "\n".join(_records(run)) or None,
        "Merged": _duplicates(run),
        "Input": _input(run.input),
        "Matched": _matched(run.matching),
        "Rules": _rules(run),
        "Learned": _learned(run),
        "Update": _update(run.update),
        "Denied": f"{run.denied_rows:,} rows left out"
        if run.denied_rows and not run.update
        else None,
        "Graph": f"{nodes} nodes, {run.edges:,} edges",
        "Skipped": f"{run.bad_rows:,} bad rows, saved in bad_rows/" if run.bad_rows else None,
        "Capped": _capped(run),
        "Clusters": f"{run.clusters:,}{_components(run)}",
        "Cost": f"{cost_text(run)}, pivot alone {figure(run.pivot_cost)}",
        "Proof": verdict(run),
        "Changes": f"{changes}; {run.moved_nodes:,} nodes moved" if changes else None,
        "Largest": "\n".join(map(_cluster, run.largest)) or None,
    }


def summary(run: Summary, path: str | None) -> str:
    rows = summary_rows(run)
    clean = "\n".join(_clean_tables(run, path)) or None
    first = {"Records": rows["Records"], "Merged": rows["Merged"], "Clean table": clean}
    return aligned(first | rows | {"Result": path and printable(path)})


def side_of_log(run: Summary, path: str | None) -> str:
    """Sum up one result of ``clean``."""
    counts = f"{printable(run.options['id'])}: {run.nodes:,} ids, {run.clusters:,} entities"
    learned = (_learned(run) or "").partition("\n")[0]
    lines = [counts, _duplicates(run), f"learned {learned}", *_clean_tables(run, path)]
    return "\n".join(filter(None, lines))
