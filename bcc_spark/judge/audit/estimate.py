"""Reading an audit, and the accuracy that it shows. Its rows hold all that this needs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import ArrowTable
from bcc_spark.core.errors import InputError, quote
from bcc_spark.judge.audit.intervals import (
    Interval,
    StratumAnswers,
    listed_recall_interval,
    precision_interval,
)
from bcc_spark.judge.audit.recall import recall_and_f1_intervals
from bcc_spark.judge.audit.strata import INSIDE, Stratum
from bcc_spark.problem import ids
from bcc_spark.problem.checks import Checker, InputTable, is_unsure, read_values
from bcc_spark.problem.columns import AUDIT_KEY, PAIR_KEY
from bcc_spark.problem.verdicts import bare
from bcc_spark.run.answers import loaded

_NAMED = 3
_REMEDIES = {
    "unanswered": "For narrower intervals, answer them there or with bcc-spark review --audit",
    "unsure": "Hard pairs are wrong more often than others, so decide them if you can",
}


class AuditRow(NamedTuple):
    """One row of an audit, as it was answered."""

    key: str  #: Of its pair.
    name: str  #: The same for a message.
    stratum: Stratum
    match: bool | None
    is_unsure: bool


def _texts(column: pa.ChunkedArray) -> list[str]:
    return list(pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("").to_pylist())


def read_audit(raw: InputTable, result: int, checker: Checker) -> list[AuditRow]:
    """Read an audit of the result with this ``fingerprint``.

    ``raw`` has the fields of ``requests.verdicts``.
    """
    if AUDIT_KEY not in raw.names:
        raise InputError(
            f"that is no audit, since it has no column {AUDIT_KEY!r}. To draw one, give a new file "
            "to bcc-spark review or bcc-spark questions, with --audit"
        )
    rows = loaded(raw)
    said = _texts(rows["match"])
    unsure = is_unsure(rows["match"]).to_pylist()
    answered = ArrowTable(rows.filter(pa.array(map(bool, said), pa.bool_())))
    checker.check(bare(replace(raw, table=answered)), "the audit")  # For a typo.
    matches = read_values({"match": "match"}, rows)[0]["match"].to_pylist()
    ends = zip(*(map(ids.name_of, end.to_pylist()) for end in ids.ends(rows)))
    names = [*map(" with ".join, ends)]
    keys = _texts(rows[PAIR_KEY]) if PAIR_KEY in raw.names else names
    strata = map(Stratum.of_key, _texts(rows[AUDIT_KEY]))
    drawn = [
        AuditRow(key.lower() or name, name, stratum, match, is_open)
        for key, name, stratum, match, is_open in zip(keys, names, strata, matches, unsure)
        if stratum
    ]
    if any(row.stratum.result != result for row in drawn):
        raise InputError(
            "that audit was drawn from another result, or from this one before it changed, so it "
            "says nothing about this one. Draw a new audit into a new file"
        )
    if added := len(rows) - len(drawn):
        checker.warnings.append(
            f"{added:,} rows of the audit have no {AUDIT_KEY} that we wrote. They were not drawn "
            "at random, and were left out"
        )
    return _distinct(drawn)


def _distinct(rows: Sequence[AuditRow]) -> list[AuditRow]:
    """Keep one row for each pair, since two people's copies of one audit may have been joined."""
    by_key: dict[str, AuditRow] = {}
    for row in rows:
        earlier = by_key.setdefault(row.key, row)
        if earlier.match is None:
            by_key[row.key] = row if row.match is not None or row.is_unsure else earlier
        elif row.match not in (None, earlier.match):
            raise InputError(f"the audit says both yes and no about {row.name}; keep one row")
    return [*by_key.values()]


def _tallies(rows: Sequence[AuditRow]) -> dict[int, StratumAnswers]:
    """Count the answers and the matches of each stratum."""
    strata = {row.stratum for row in rows}
    counts = Counter((row.stratum, row.match) for row in rows)
    tallies = {
        stratum.number: StratumAnswers(
            stratum.size, counts[stratum, True] + counts[stratum, False], counts[stratum, True]
        )
        for stratum in sorted(strata)
    }
    if len(tallies) < len(strata) or any(tally.answered > tally.size for tally in tallies.values()):
        raise InputError(
            f"the column {quote(AUDIT_KEY)} was changed, or its rows were drawn from different "
            "pairs; draw a new audit into a new file"
        )
    return tallies


def _about_open(rows: Sequence[AuditRow], kind: str) -> list[str]:
    named = "; ".join(row.name for row in rows[:_NAMED]) + (
        "; and more" if len(rows) > _NAMED else ""
    )
    counted = (
        f"{len(rows):,} {'row of the audit is' if len(rows) == 1 else 'rows of the audit are'}"
    )
    return [f"{counted} {kind}, and left out: {named}. {_REMEDIES[kind]}"] if rows else []


def _around(estimate: float, interval: Interval) -> Interval:
    return min(interval[0], estimate), max(interval[1], estimate)


def _recall(
    inside: StratumAnswers,
    cut: Mapping[int, StratumAnswers],
    unlisted: int | None,
    one_table: bool,
    warnings: list[str],
) -> dict[str, Any]:
    """Return the fields of ``Evaluation`` about recall and F1."""
    f1_interval = None
    if unlisted is None:
        interval = listed_recall_interval(inside, [*cut.values()])
        warnings.append(
            "this audit is of release 0.4, whose recall counts only the matches that were listed. "
            "For that of the whole job, draw a new audit into a new file"
        )
    else:
        interval, f1_interval = recall_and_f1_intervals(inside, cut, unlisted, one_table)
    figures: dict[str, Any] = {
        "recall_interval": interval,
        "recall_is_of_listed_pairs": unlisted is None,
    }
    if not (true := inside.estimate + sum(tally.estimate for tally in cut.values())):
        warnings.append(
            "no answer of the audit is yes, so recall is not measured; answer more rows"
        )
        return figures
    recall = inside.estimate / true
    figures |= {"recall": recall, "recall_interval": _around(recall, interval)}
    if not inside.answered:
        return figures
    f1 = 2 * inside.estimate / (inside.size + true)
    return figures | {"f1": f1, "f1_interval": f1_interval and _around(f1, f1_interval)}


def estimate(rows: Sequence[AuditRow], one_table: bool, warnings: list[str]) -> dict[str, Any]:
    """Return the fields of ``Evaluation``.

    Rows without a yes or no count as if they were not drawn.
    """
    unsure = [row for row in rows if row.is_unsure]
    unanswered = [row for row in rows if row.match is None and not row.is_unsure]
    warnings += [*_about_open(unanswered, "unanswered"), *_about_open(unsure, "unsure")]
    figures: dict[str, Any] = {
        "labelled_pairs": len(rows) - len(unanswered) - len(unsure),
        "unanswered_pairs": len(unanswered),
        "unsure_pairs": len(unsure),
    }
    tallies = _tallies(rows)
    is_whole = (
        bool(rows)
        and sum(tally.answered > 0 for tally in tallies.values()) == rows[0].stratum.strata
    )
    inside = tallies.pop(INSIDE, StratumAnswers(0, 0, 0))
    if inside.answered:
        precision = inside.matches / inside.answered
        interval = _around(precision, precision_interval(inside))
        figures |= {"precision": precision, "precision_interval": interval}
    if is_whole:
        figures |= _recall(inside, tallies, rows[0].stratum.unlisted, one_table, warnings)
    else:
        warnings.append(
            "some kinds of pair have no answer yet, so recall is not measured; answer more rows"
        )
    return figures
