"""What a usable row is. Every input passes here, from pandas and from Spark alike."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import ArrowTable, Table, with_columns
from bcc_spark.core.errors import InputError, listing, printable, quote, unaccounted
from bcc_spark.core.jit import Array
from bcc_spark.problem.casting import as_any_text, usable_ids
from bcc_spark.problem.columns import (
    CLERICAL,
    GROUPS,
    NUMBER,
    PROBLEM,
    ROW,
    SIDES,
    TURN,
    UNSURE,
    Names,
    is_passthrough,
    plain,
)
from bcc_spark.problem.fingerprint import Fingerprint
from bcc_spark.problem.ids import BINARY, TEXT
from bcc_spark.problem.placeholders import are_placeholders

if TYPE_CHECKING:
    from bcc_spark.problem.denial import Denial

MOST_ID_BYTES = 65_536
#: Excel writes TRUE and FALSE in its own language.
_YES = ("true", "1", "1.0", "yes", "y", "t", "x", "wahr", "vrai", "verdadero", "vero", "waar")
_NO = ("false", "0", "0.0", "no", "n", "f", "falsch", "faux", "falso", "onwaar")
_EXAMPLES = 3
_SAMPLED_SHARE = 1 / 10_000


@dataclass(frozen=True)
class InputTable:
    """The wanted columns of an input, under the names of their fields."""

    table: Table
    names: Names
    offered: Sequence[str] = ()  #: All its columns.
    facts: Mapping[str, Any] = field(default_factory=dict)  #: What a reader detected.
    warnings: Sequence[str] = ()


def scores_of(pairs: pa.Table) -> Array:
    """Give the scores of valid rows. Without a column of scores, each scores 1."""
    return pairs["score"].to_numpy() if "score" in pairs.column_names else np.ones(len(pairs))


class RowSample(NamedTuple):
    """Rows drawn at random, so no result may depend on which they are."""

    rows: pa.Table
    share: float


@dataclass(frozen=True)
class ValidRows:
    """Rows that are all usable."""

    table: Table
    names: Names
    count: int
    least_score: float
    most_score: float
    fingerprint: Fingerprint | None
    sample: RowSample
    has_placeholders: bool = False  #: Some pair has an id that is written like a placeholder.


def unusable_type(
    column: str, kind: object, usable: str = "text, whole numbers, dates or binary"
) -> InputError:
    """Make the error for a column whose type cannot hold ids."""
    remedy = "cast it to one of these"
    if re.match(r"(large_|fixed_size_)?list<|array<", str(kind)):
        remedy = "to link each row to all values of its list, name the column in --keys"
    elif str(kind).startswith("struct<"):
        remedy = f"name one of its fields, as in {printable(column)}.id"
    return InputError(
        f"column {quote(column)} has type {printable(str(kind))}, but ids must be {usable}; "
        f"{remedy}"
    )


def is_id_type(kind: pa.DataType) -> bool:
    """Tell whether a column of this type can hold ids."""
    is_whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)
    return is_whole or kind in (*TEXT, *BINARY, pa.date32(), pa.float32(), pa.float64())


def refuse(refusals: Iterable[str | None]) -> None:
    """Raise the first of these refusals, if there is any.

    The order of the chunks does not matter.
    """
    if messages := sorted(filter(None, refusals)):
        raise InputError(messages[0])


def _scores(values: pa.ChunkedArray) -> pa.ChunkedArray:
    if values.type in TEXT:
        text = pc.utf8_trim_whitespace(values)
        values = pc.if_else(pc.match_substring_regex(text, NUMBER), text, None).cast(pa.float64())
    is_finite = pc.is_finite(values)
    return values if pc.all(is_finite).as_py() else pc.if_else(is_finite, values, None)


def _matches(values: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(values.cast(pa.string())))
    return pc.less(pc.index_in(text, value_set=pa.array(_YES + _NO)), len(_YES))


def _clerical_matches(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.greater(_scores(pc.replace_substring(values, ",", ".")), 0.5)


def _fault(field: str, column: str) -> str:
    if field == "score" or plain(column) == CLERICAL:
        return f"a null, NaN, infinite or unreadable score in column {quote(column)}"
    if field == "match":
        return f"a value other than true, false, 1, 0, yes or no in column {quote(column)}"
    return f"a null or empty id in column {quote(column)}"


def _comes_along(field: str) -> bool:
    return is_passthrough(field) or field in (*GROUPS, TURN)


def _checked(names: Names) -> Names:
    return {field: name for field, name in names.items() if not _comes_along(field)}


def read_values(names: Names, rows: pa.Table) -> tuple[pa.Table, Array]:
    """Read the values, with null for each that is unusable.

    Returns them, and which rows are bad.
    """
    is_clerical = plain(names.get("match", "")) == CLERICAL
    readers = {"score": _scores, "match": _clerical_matches if is_clerical else _matches}
    values = pa.table(
        {field: readers.get(field, usable_ids)(rows[field]) for field in _checked(names)}
    )
    is_bad = np.zeros(len(rows), bool)
    for column in values.columns:
        if column.null_count:
            is_bad |= column.is_null().to_numpy()
    if PROBLEM in rows.column_names:
        is_bad |= rows[PROBLEM].is_valid().to_numpy()
    return values, is_bad


def _good_rows(names: Names, rows: pa.Table) -> pa.Table:
    values, is_bad = read_values(names, rows)
    as_given = [*filter(_comes_along, names)]
    values = pa.table(
        [*values.columns, *map(rows.column, as_given)], [*values.column_names, *as_given]
    )
    return values.filter(~is_bad) if is_bad.any() else values


def bad_rows(names: Names, rows: pa.Table) -> pa.Table:
    """List the bad rows, each with its problem and its text."""
    shown = [*filter(is_passthrough, names)] or [*names]  # Of a record, all its columns.
    names = _checked(names)
    values, is_bad = read_values(names, rows)
    if not is_bad.any():
        return pa.schema(dict.fromkeys(("problem", "row"), pa.string())).empty_table()
    if not names:  # Then only the reader can have found fault.
        return rows.filter(is_bad).select([PROBLEM, ROW]).rename_columns(["problem", "row"])
    rows = rows.filter(is_bad)
    values = values.filter(is_bad)
    problems = [
        pc.if_else(values[field].is_null(), _fault(field, name), pa.scalar(None, pa.string()))
        for field, name in names.items()
    ]
    texts = [
        pc.binary_join_element_wise(
            *(as_any_text(rows[field]).fill_null("") for field in shown), ","
        )
    ]
    if PROBLEM in rows.column_names:
        problems, texts = [rows[PROBLEM], *problems], [rows[ROW], *texts]
    return pa.table({"problem": pc.coalesce(*problems), "row": pc.coalesce(*texts)})


def with_fault(rows: pa.Table, is_bad: Array, fault: str) -> pa.Table:
    """Mark these rows as bad, as a reader marks those that are malformed."""
    nothing = pa.nulls(len(rows), pa.string())
    faults = pc.if_else(is_bad, fault, nothing)
    if PROBLEM in rows.column_names:
        return with_columns(rows, {PROBLEM: pc.coalesce(rows[PROBLEM], faults)})
    return with_columns(rows, {PROBLEM: faults, ROW: nothing})


class _Findings(NamedTuple):
    """What the checks found in one chunk."""

    count: int  # type: ignore[assignment]
    scores: list[float]  #: The least and the greatest.
    problems: Counter[str]
    examples: dict[str, list[str]]
    refusal: str | None
    fingerprint: Fingerprint | None
    sample: pa.Table
    has_placeholders: bool


def refusal(names: Names, rows: pa.Table) -> str | None:
    """Name a fault of a whole column, if there is one."""
    for field_name, name in _checked(names).items():
        column = rows[field_name]
        if field_name in ("score", "match"):
            continue
        if column.type in TEXT + BINARY:
            longest = pc.max(pc.binary_length(column)).as_py() or 0
            if longest > MOST_ID_BYTES:
                return (
                    f"column {quote(name)} has an id of {longest:,} bytes; "
                    f"the limit is {MOST_ID_BYTES:,}"
                )
        elif pa.types.is_floating(column.type):
            odd = column.filter(pc.and_(usable_ids(column).is_null(), pc.invert(pc.is_nan(column))))
            if len(odd):
                kind = f"float{column.type.bit_width} and holds {odd[0].as_py()}"
                return str(unusable_type(name, kind))
    return None


def _draw(rows: pa.Table, share: float) -> pa.Table:
    rng = np.random.default_rng()
    return rows.take(rng.choice(len(rows), rng.binomial(len(rows), share), replace=False))


def _look(names: Names, fingerprinted: bool, share: float, rows: pa.Table) -> _Findings:
    """Check one chunk."""
    good = _good_rows(names, rows)
    problems = Counter[str]()
    examples = {}
    if len(good) < len(rows):
        bad = bad_rows(names, rows)
        for problem in bad["problem"].unique().to_pylist():
            texts = bad.filter(pc.field("problem") == problem)["row"]
            shown = pc.utf8_slice_codeunits(texts, 0, 200).unique().sort()
            problems[problem], examples[problem] = len(texts), shown[:_EXAMPLES].to_pylist()
    scores = pc.min_max(good["score"]).as_py().values() if "score" in names and len(good) else ()
    return _Findings(
        count=len(good),
        scores=list(scores),
        problems=problems,
        examples=examples,
        refusal=refusal(names, rows),
        fingerprint=Fingerprint.of(good.select([*_checked(names)])) if fingerprinted else None,
        sample=_draw(good, share),
        has_placeholders=any(are_placeholders(good[end]).any() for end in SIDES if end in names),
    )


def is_unsure(match: pa.ChunkedArray) -> pa.ChunkedArray:
    """Tell which verdicts say neither yes nor no."""
    said = pc.utf8_lower(pc.utf8_trim_whitespace(match.cast(pa.string())))
    return pc.is_in(said, pa.array(UNSURE))


def _without_unsure(rows: pa.Table) -> pa.Table:
    return rows.filter(pc.invert(is_unsure(rows["match"])))


def check_types(raw: InputTable) -> None:
    """Refuse a column of ids whose type cannot hold any."""
    for field_name, name in _checked(raw.names).items():
        kind = raw.table.schema.field(field_name).type
        if field_name not in ("score", "match") and not is_id_type(kind):
            raise unusable_type(name, kind)


class Checker:
    """Checks the inputs of one call, and collects warnings and the rows that it may skip."""

    def __init__(self, on_bad_rows: str, most_rows: int, fingerprinted: bool = False) -> None:
        self._policy, self._fingerprinted = on_bad_rows, fingerprinted
        self.rows_left = most_rows  #: The rows that may still come into this process.
        self.warnings: list[str] = []
        self.skipped: list[Table] = []
        self.skipped_count = 0
        self.fingerprints: list[object] = []
        self.checked: dict[str, ValidRows] = {}  #: By ``where``.
        self.denial: Denial | None = None  #: The ids that ``screened`` leaves out.
        self.denied_rows = 0
        #: The files that answers came from, each with the keys of its rows about erased people.
        self.answer_files: dict[str, list[str]] = {}

    def take_over(self, other: "Checker") -> None:
        """Adopt what another checker has found in earlier inputs of the same call."""
        self.warnings += other.warnings
        self.skipped += other.skipped
        self.skipped_count += other.skipped_count
        self.denied_rows += other.denied_rows

    def screened(self, raw: InputTable, side: int = 0) -> InputTable:
        """Drop the rows that have a denied id, from pairs or from nodes of that side."""
        if not self.denial:
            return raw
        raw, dropped = self.denial.screened(raw, side)
        self.denied_rows += dropped
        return raw

    def _collect_if_it_fits(self, table: Table, is_pairs: bool) -> Table:
        """Bring the pairs to the driver if they fit a batch. Only then may other inputs follow."""
        table = table.collect_if_within(self.rows_left)
        if is_pairs:  # A batch of pairs brings up to a batch of rows about their nodes.
            self.rows_left = self.rows_left if isinstance(table, ArrowTable) else 0
        elif isinstance(table, ArrowTable):
            self.rows_left = max(0, self.rows_left - table.count())
        return table

    def check(self, raw: InputTable, where: str = "", is_strict: bool = False) -> ValidRows:
        """Check an input, and give its good rows.

        ``where`` names any input but the pairs. A strict one may never lose a row.
        """
        check_types(raw)
        self.warnings += [f"{where}: {text}" if where else text for text in raw.warnings]
        table = self._collect_if_it_fits(raw.table, is_pairs=not where)
        if "match" in raw.names:
            table = table.map(_without_unsure)
            if raw.facts.get("files") == 1:
                self.answer_files.setdefault(raw.facts["path"], [])
        by_chunk = table.scan(partial(_look, raw.names, self._fingerprinted, _SAMPLED_SHARE))
        refuse(chunk.refusal for chunk in by_chunk)
        if problems := sum((chunk.problems for chunk in by_chunk), Counter[str]()):
            self._skip_or_refuse(problems, by_chunk, where, is_strict)
            self.skipped.append(table.map(partial(bad_rows, raw.names)))
        seen = sum(chunk.count for chunk in by_chunk) + problems.total()
        if seen != table.count():
            raise unaccounted(f"{table.count():,} rows were read, but {seen:,} were checked")
        valid = self.checked[where] = self._valid_rows(table, raw.names, by_chunk)
        self.fingerprints.append([where, valid.fingerprint])
        return valid

    def _valid_rows(self, table: Table, names: Names, by_chunk: list[_Findings]) -> ValidRows:
        good = table.map(partial(_good_rows, names))
        scores = [score for chunk in by_chunk for score in chunk.scores]
        prints = [chunk.fingerprint for chunk in by_chunk if chunk.fingerprint]
        return ValidRows(
            table=good,
            names=names,
            count=sum(chunk.count for chunk in by_chunk),
            least_score=min(scores, default=1),
            most_score=max(scores, default=1),
            fingerprint=Fingerprint.total(prints, good.schema) if self._fingerprinted else None,
            sample=RowSample(pa.concat_tables(chunk.sample for chunk in by_chunk), _SAMPLED_SHARE),
            has_placeholders=any(chunk.has_placeholders for chunk in by_chunk),
        )

    def _skip_or_refuse(
        self, problems: Counter[str], by_chunk: list[_Findings], where: str, is_strict: bool
    ) -> None:
        lines = []
        for problem, count in sorted(problems.items()):
            shown = sorted({text for chunk in by_chunk for text in chunk.examples.get(problem, [])})
            rows = f"{count:,} {'row' if count == 1 else 'rows'}{f' of {where}' if where else ''}"
            lines.append(f"{rows} with {problem}, such as {listing(shown[:_EXAMPLES])}")
        if is_strict:
            raise InputError("\n".join(lines))
        if self._policy == "fail":
            advice = "Repair them, or set on_bad_rows to 'skip' (--on-bad-rows skip)."
            raise InputError("\n".join([*lines, advice]))
        self.warnings += [f"skipped {line}" for line in lines]
        self.skipped_count += problems.total()
