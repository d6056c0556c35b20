"""Accepting a night's result if it keeps the limits, and removing the dates that are to go."""

from collections import Counter
from collections.abc import Iterator
from datetime import date

import pyarrow as pa

from bcc_spark.both_sides.folder import summary_in
from bcc_spark.core.errors import InputError, printable
from bcc_spark.engines.local.engine import Local
from bcc_spark.io.reading.source import is_table
from bcc_spark.nightly.dates import Dates
from bcc_spark.nightly.settings import Settings
from bcc_spark.problem.columns import SIDES
from bcc_spark.result.stored import StoredResult
from bcc_spark.run.memory.memory import DENIED


def results_of(engine: Local, place: str) -> dict[str, StoredResult]:
    """Open the result of a date. ``clean`` has one for each side."""
    if is_table(place) or not summary_in(engine.locate(place)):
        return {"": engine.stored(place)}
    return {side: engine.stored(f"{place}/{side}") for side in SIDES}


def denied_ids(engine: Local, dates: Dates, day: date) -> int:
    """Count the ids that a date's result denies. An unfinished one denies none."""
    results = results_of(engine, dates.place(day)) if dates.summary(day) else {}
    return sum(result.memory(engine).rows(DENIED) for result in results.values())


def _by_source(nodes: pa.Table) -> Counter[str]:
    counts = nodes["source"].value_counts().to_pylist()
    return Counter({f"the source {printable(row['values'])}": row["counts"] for row in counts})


def _sizes(engine: Local, place: str) -> Counter[str]:
    """Count what may not shrink much: the nodes of each side and source, and a clean log's rows."""
    sizes = Counter[str]()
    for side, result in results_of(engine, place).items():
        sizes[f"the {side} side" if side else "the result"] = result.summary.nodes or 0
        if result.options.sources:
            sizes += sum(result.table("nodes", engine).scan(_by_source), Counter())
    if not is_table(place) and (summary := summary_in(engine.locate(place))):
        sizes["the log"] = summary.rows
    return sizes


def _faults(engine: Local, settings: Settings, place: str, earlier: str | None) -> Iterator[str]:
    """Yield the limits that a result breaks."""
    for result in results_of(engine, place).values():
        summary = result.summary
        # Raw rows may well have no pairs.
        if not (summary.nodes if summary.matching else summary.input["rows"]):
            yield "the input was empty; as --previous, this result would end every cluster id"
        for figure in ("largest_cluster", "moved_share"):
            value, limit = getattr(summary, figure) or 0, getattr(settings, f"max_{figure}")
            if limit is not None and value > limit:
                yield f"{figure} is {value}, above the limit of {limit}"
    if earlier is None or settings.max_shrink is None:
        return
    now = _sizes(engine, place)
    for name, before in _sizes(engine, earlier).items():
        if now[name] < (1 - settings.max_shrink) * before:
            yield (
                f"{name} has shrunk from {before:,} to {now[name]:,}, which is more than "
                f"max_shrink ({settings.max_shrink})"
            )


def _outdated(engine: Local, settings: Settings, dates: Dates, today: date) -> Iterator[date]:
    """Yield the earlier dates that are too old, or may hold an id that is now denied."""
    denied = denied_ids(engine, dates, today) if settings.erasures else 0
    for day in (day for day in dates.all() if day < today):
        is_old = settings.keep_days is not None and (today - day).days >= settings.keep_days
        if is_old or (denied and denied_ids(engine, dates, day) < denied):
            yield day


def check(engine: Local, settings: Settings, dates: Dates, today: date) -> str:
    """Accept a result, so that later runs go on from it; or refuse it, and name the cause."""
    place = dates.place(today)
    if not dates.summary(today):
        raise InputError(f"{printable(settings.results)} holds no finished result for {today}")
    earlier = dates.last_good(today)
    if faults := [*_faults(engine, settings, place, dates.place(earlier) if earlier else None)]:
        dates.write_mark(today, None)
        raise InputError("; ".join(faults))
    dates.accept(today)
    outdated = [*_outdated(engine, settings, dates, today)]
    for day in outdated:
        dates.remove(day)
    removed = f", and removed {', '.join(map(str, outdated))}" if outdated else ""
    return f"Accepted {today}{removed}"
