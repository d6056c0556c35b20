"""Which values of a column are empty, and how the others are ordered, for ``--prefer`` and rules.

Whether text is dates or numbers, and how those are written, is decided once for the whole column.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, listing, quote
from bcc_spark.core.jit import Array
from bcc_spark.problem import ids, written
from bcc_spark.problem.casting import is_list
from bcc_spark.problem.columns import NUMBER
from bcc_spark.problem.folding import plain_letters
from bcc_spark.problem.placeholders import FILLER, NAMES, SPREADSHEET_ERRORS

#: A *doubtful* value is probably a placeholder. But Null is also a surname, and NA is Namibia.
FILLED, DOUBTFUL, EMPTY = range(3)
_EMPTY = ",NULL,null,(null),<null>,N/A,n/a,#N/A,NaN,nan,<NA>,\\N,undefined,-,--,?".split(",")
_EMPTY += SPREADSHEET_ERRORS
#: Among values of each pattern, these are values too: a code among codes, or a name among names.
_WORDS_AMONG = {r"^[A-Z]{2,4}$": ("NA",), r"^\p{Lu}\p{Ll}*([ '-]\pL+)?$": NAMES}
_UNIT, _SIGNS = "unit ", {"usd": "$", "eur": "€", "gbp": "£"}
DAY_FIRST, MONTH_FIRST, POINT, COMMA = "day first", "month first", "decimal point", "decimal comma"
_LONGEST_NUMBER = 40
_CLOCK = (
    r"^(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?"
)


def emptiness(values: pa.ChunkedArray, real_words: Sequence[str] = ()) -> Array:
    """Class each value as ``FILLED``, ``DOUBTFUL`` or ``EMPTY``.

    ``real_words`` are not in doubt.
    """
    is_empty = values.is_null(nan_is_null=True)
    level = np.full(len(values), FILLED, np.int8)
    if is_list(values.type):
        is_empty = pc.equal(pc.list_value_length(values).fill_null(0), 0)
    elif values.type in ids.TEXT:
        text = pc.utf8_trim_whitespace(values).fill_null("")
        is_empty = pc.is_in(text, pa.array(_EMPTY, text.type))
        rows = np.flatnonzero(pc.match_substring_regex(text, FILLER, ignore_case=True))
        level[rows[~pc.match_substring_regex(text.take(rows), NUMBER).to_numpy()]] = DOUBTFUL
        if real_words:
            level[pc.is_in(text, pa.array(real_words, text.type)).to_numpy()] = FILLED
    level[is_empty.to_numpy()] = EMPTY
    return level


def _company_of_words(fields: Sequence[str], rows: pa.Table) -> Counter[tuple[str, str]]:
    """Count, by field, the filled values, and those written like each doubtful word."""
    counts = Counter[tuple[str, str]]()
    for field in fields:
        text = pc.utf8_trim_whitespace(rows[field])
        text = text.filter(emptiness(text) == FILLED)
        counts[field, ""] = len(text)
        for pattern in _WORDS_AMONG:
            counts[field, pattern] = len(text.filter(pc.match_substring_regex(text, pattern)))
    return counts


def real_words(table: Table, fields: Sequence[str]) -> dict[str, list[str]]:
    """Find the doubtful words that are values in these fields, since most others are their like."""
    fields = [field for field in fields if table.schema.field(field).type in ids.TEXT]
    words = pa.array([word for group in _WORDS_AMONG.values() for word in group])

    def with_words(rows: pa.Table) -> list[str]:
        trimmed = {field: pc.utf8_trim_whitespace(rows[field]) for field in fields}
        return [field for field in fields if pc.any(pc.is_in(trimmed[field], words)).as_py()]

    doubted = sorted(set[str]().union(*table.scan(with_words))) if fields else []
    if not doubted:
        return {}
    counts = sum(table.scan(partial(_company_of_words, doubted)), Counter[tuple[str, str]]())
    return {
        field: [
            word
            for pattern, group in _WORDS_AMONG.items()
            if 2 * counts[field, pattern] > max(counts[field, ""], 2 if group is NAMES else 0)
            for word in group
        ]
        for field in doubted
    }


def _tidy(given: pa.Array) -> pa.Array:
    text = pc.replace_substring(given.cast(pa.string()), "\N{MINUS SIGN}", "-")
    return pc.ascii_trim_whitespace(plain_letters(text))


def _amounts(text: pa.Array) -> dict[str, pa.Array]:
    """Read each text as a number, with either decimal mark.

    It also reads ``-$5``, ``(5)`` and ``1 200``.
    """
    text = pc.if_else(pc.less_equal(pc.binary_length(text), _LONGEST_NUMBER), text, None)
    if pc.all(pc.match_substring_regex(text, r"^-?\d+$"), min_count=0).as_py():
        return {POINT: text, COMMA: text}
    text = pc.replace_substring_regex(text, r"^-[$ ]+|^\([$ ]*([\d.,' ]+)\)$", r"-\1")
    text = pc.replace_substring_regex(text, r"[ '](\d{3})\b|^\+| ?%$", r"\1")
    plain = pc.if_else(pc.match_substring_regex(text, NUMBER), text, None)
    return {
        POINT: pc.coalesce(plain, written.amounts_in(text, written.WITH_POINT)),
        COMMA: written.amounts_in(text, written.WITH_COMMA),
    }


def _seconds_of_day(time: pa.Array) -> Array:
    """Read times as seconds since midnight, in UTC where the zone is written."""
    clock = pc.extract_regex(time, _CLOCK)

    def part(name: str) -> pa.Array:
        return pc.struct_field(clock, name).fill_null("")

    def number(name: str) -> Array:
        return np.asarray(pc.utf8_lpad(part(name), 1, "0").cast(pa.float64()))

    is_am, is_pm = (np.asarray(pc.equal(part("half"), half)) for half in ("am", "pm"))
    hour = np.where(is_am | is_pm, number("hour") % 12 + 12 * is_pm, number("hour"))
    zone = 60 * number("zone_hour") + number("zone_minute")
    minute = number("minute") + np.where(pc.equal(part("sign"), "-"), zone, -zone)
    return np.asarray(3600 * hour + 60 * minute + number("second"))


def _moments(text: pa.Array) -> dict[str, pa.Array]:
    """Read dates as seconds since 1970, once with the day first and once with the month."""
    moments = {habit: np.full(len(text), np.nan) for habit in (DAY_FIRST, MONTH_FIRST)}
    for pattern in (*written.DATES, written.EITHER_WAY):
        dates = written.dates_in(text, pattern)
        clock = _seconds_of_day(dates.time)
        turned = dates.turned(pattern == written.EITHER_WAY)
        for seconds, reading in zip(moments.values(), (dates, turned)):
            month = (12 * (reading.year - 1970) + reading.month - 1).astype("datetime64[M]")
            day = month.astype("datetime64[D]").astype(np.int64) + reading.day - 1
            seconds[reading.rows[reading.is_real]] = (86_400 * day + clock)[reading.is_real]
    return {habit: pa.array(moment, from_pandas=True) for habit, moment in moments.items()}


#: For each kind, two ways to read a text. The usual one comes first.
_READINGS: dict[str, Callable[[pa.Array], dict[str, pa.Array]]] = {
    "number": _amounts,
    "date": _moments,
}


def _by_habit(both: dict[str, pa.Array], habit: str | None) -> pa.Array:
    """Choose the reading of that habit, and the other one where that does not fit."""
    return pc.coalesce(*(both[name] for name in sorted(both, key=lambda name: name != habit)))


def _filled_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(emptiness(values) == EMPTY, None, values.cast(pa.large_string()))


@dataclass(frozen=True)
class Order:
    """How the values of a column are read and ordered."""

    kind: Literal["typed", "text", "number", "date"]
    habit: str | None = None  #: How a value is read that could be read both ways.
    is_whole: bool = False  #: All numbers are, and even their sum fits 64 bits.
    largest: float = 0  #: Of the numbers, without its sign.
    stray: str | None = None  #: A value that is not of that kind.
    real_words: Sequence[str] = ()

    def read(self, values: pa.ChunkedArray) -> pa.ChunkedArray:
        """Read numbers as plain digits, and dates as seconds. Any other value is null."""
        text = _filled_text(values)
        distinct = text.unique().drop_null()
        readings = _by_habit(_READINGS[self.kind](_tidy(distinct)), self.habit)
        return pa.chunked_array([readings]).take(pc.index_in(text, distinct))

    def keys(self, values: pa.ChunkedArray) -> pa.ChunkedArray:
        """Return what Arrow sorts in this order, with null for a value that has no place in it."""
        if self.kind in ("typed", "text"):
            keys = pc.utf8_trim_whitespace(values) if self.kind == "text" else values
            is_filled = emptiness(values, self.real_words) == FILLED
            return pc.if_else(is_filled, keys, pa.scalar(None, keys.type))
        return self.read(values).cast(pa.int64() if self.is_whole else pa.float64())


class _ValueCounts(NamedTuple):
    """What kinds of values one chunk has.

    Each example is the least, so that no message depends on the order of rows.
    """

    counts: Counter[str]
    examples: dict[str, str]
    total: float  #: Of the numbers, without their signs.
    largest: float


def _look(field: str, rows: pa.Table) -> _ValueCounts:
    """Count the values of one chunk by the ways in which they can be read."""
    given, times = pc.value_counts(_filled_text(rows[field]).drop_null()).flatten()
    text = _tidy(given)
    times = times.to_numpy()
    masks = {"filled": emptiness(pa.chunked_array([given])) == FILLED}
    readings = {kind: read(text) for kind, read in _READINGS.items()}
    for kind, both in readings.items():
        (usual, one), (unusual, other) = both.items()
        fits_one = np.asarray(one.is_valid())
        fits_other = np.asarray(other.is_valid())
        masks |= {
            kind: masks["filled"] & (fits_one | fits_other),
            f"no {kind}": masks["filled"] & ~(fits_one | fits_other),
            f"unclear {kind}": np.asarray(pc.not_equal(one, other).fill_null(False)),
            usual: fits_one & ~fits_other,
            unusual: fits_other & ~fits_one,
        }
    units = pc.replace_substring_regex(pc.utf8_lower(given), r"\de[+-]?\d|[^\pL\p{Sc}%]", "")
    for unit in units.filter(masks["number"]).unique().to_pylist():
        name = _UNIT + _SIGNS.get(unit, unit)
        masks[name] = masks.get(name, False) | masks["number"] & np.asarray(pc.equal(units, unit))
    for habit in (POINT, COMMA):
        digits = _by_habit(readings["number"], habit).fill_null("0")
        masks[f"fraction by {habit}"] = np.asarray(pc.match_substring_regex(digits, r"[^\d-]"))
    sizes = np.abs(digits.cast(pa.float64()).to_numpy())
    return _ValueCounts(
        Counter({name: int(times[mask].sum()) for name, mask in masks.items()}),
        {name: pc.min(given.filter(mask)).as_py() for name, mask in masks.items() if mask.any()},
        float(sizes @ times),
        float(sizes.max(initial=0)),
    )


def _doubt(name: str, examples: dict[str, str]) -> str | None:
    """Describe dates whose order of day and month is not proved."""
    if DAY_FIRST in examples and MONTH_FIRST in examples:
        day, month = (quote(examples[habit]) for habit in (DAY_FIRST, MONTH_FIRST))
        return f"column {quote(name)} has the day first in {day}, and the month first in {month}"
    if DAY_FIRST in examples or MONTH_FIRST in examples:
        return None
    value = quote(examples["unclear date"])
    return f"column {quote(name)} could have the day or the month first, as in {value}"


def _different_units(examples: dict[str, str]) -> list[str]:
    """Give a number in each unit, if there are several. A bare one goes with any one currency."""
    units = {
        name.removeprefix(_UNIT): value
        for name, value in examples.items()
        if name.startswith(_UNIT)
    }
    if "%" not in units:
        units.pop("", None)
    return sorted(units.values()) if len(units) > 1 else []


@dataclass(frozen=True)
class ColumnReader:
    """Works out how the columns of a table are to be read, and refuses unclear ones."""

    table: Table
    warnings: list[str]
    #: In an update, each column's habit so far. The record that proved it may be gone.
    habits: dict[str, str] | None = None
    #: False for an update that brings no rows, since no erasure may fail for what was kept.
    may_refuse: bool = True

    def object_to(self, fault: str, remedy: str, fallback: str) -> None:
        """Refuse a column for that fault; or, where that may not be, say what was done."""
        if self.may_refuse:
            raise InputError(f"{fault}. {remedy}")
        self.warnings.append(f"{fault}; {fallback}")

    def order_of(self, field: str, name: str, as_text: bool = False) -> Order:
        """Decide how a column is ordered.

        With ``as_text``, typed numbers are read by their digits too.
        """
        if self.table.schema.field(field).type not in ids.TEXT and not as_text:
            return Order("typed")
        seen = self.table.scan(partial(_look, field))
        counts = sum((chunk.counts for chunk in seen), Counter[str]())
        examples = dict(
            sorted((example for chunk in seen for example in chunk.examples.items()), reverse=True)
        )
        kind: Literal["date", "number"] = "date" if counts["date"] > counts["number"] else "number"
        if 2 * counts[kind] < counts["filled"]:
            words = real_words(self.table, [field]).get(field, ())
            return Order("text", stray=examples.get("no number"), real_words=words)
        habits = (DAY_FIRST, MONTH_FIRST) if kind == "date" else (POINT, COMMA)
        earlier = (self.habits or {}).get(name)
        habit = max(habits, key=lambda habit: (counts[habit], habit == earlier))
        is_proved = earlier in habits and not counts[habit]  # By a record that is gone.
        is_unclear = kind == "date" and counts["unclear date"] and not is_proved
        if is_unclear and (doubt := _doubt(name, examples)):
            fallback = f"unclear ones were read with the {habit}"
            self.object_to(doubt, "Write its dates as 2025-01-31", fallback)
        if kind == "number" and (units := _different_units(examples)):
            self.object_to(
                f"column {quote(name)} has numbers in different units, such as {listing(units)}",
                "Bring them to one unit, or give that column the rule list",
                "they were read as if they had one",
            )
        is_small = sum(chunk.total for chunk in seen) < 2**62
        is_whole = kind == "number" and not counts[f"fraction by {habit}"] and is_small
        largest = max(chunk.largest for chunk in seen)
        return Order(kind, habit, is_whole, largest, examples.get(f"no {kind}"))
