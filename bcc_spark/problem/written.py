"""Dates and amounts as people write them. Matching compares them, and ``--prefer`` orders them.

The patterns are for text in lower case, without accents.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.jit import Array

_MONTHS = {
    name: number
    for number, names in enumerate(
        "jan,ene feb,fev mar,mrz apr,avr,abr may,mai jun jul aug,aou,ago sep oct,okt nov "
        "dec,dez,dic".split(),
        start=1,
    )
    for name in names.split(",")
}
_NAMED, _GAP, _DAY = r"(?P<m>[a-z]{3})[a-z]*", r"[ ,./-]+", r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_TIME = r"(?:[ t,]+(?P<time>\d\d?:\d\d.*))?$"
_SHORT_YEAR = r"(?P<y>\d{4}|\d\d)"
#: Those that leave no doubt.
DATES = (
    r"^(?P<y>\d{4})[./-](?P<m>\d\d?)[./-](?P<d>\d\d?)",
    r"^(?P<y>(?:1[89]|20)\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)",
    rf"^{_DAY}{_GAP}{_NAMED}{_GAP}{_SHORT_YEAR}",
    rf"^{_NAMED}{_GAP}{_DAY}{_GAP}(?P<y>\d{{4}})",
)
#: Each of these may be day or month first.
EITHER_WAY = rf"^(?P<d>\d\d?)[./-](?P<m>\d\d?)[./-]{_SHORT_YEAR}"
#: A year of two digits from this one on lies in the last century.
_PIVOT_YEAR = 30
_CURRENCY = r"(?:[$ ]|usd|eur|gbp|chf)*"
WITH_POINT = r"-?\d+(?:\.\d+)?|-?\d{1,3}(?:,\d{3})+(?:\.\d+)?"
WITH_COMMA = r"-?\d+(?:,\d+)?|-?\d{1,3}(?:\.\d{3})+(?:,\d+)?"


class Dates(NamedTuple):
    """The dates that one pattern has found in a column."""

    rows: Array  #: The positions of the texts that have the pattern.
    year: Array
    month: Array
    day: Array
    time: pa.Array  #: As it was written.

    @property
    def numbers(self) -> Array:
        """The dates as numbers of the form ``yyyymmdd``."""
        return np.asarray(self.year * 10_000 + self.month * 100 + self.day)

    @property
    def is_real(self) -> Array:
        return (self.month > 0) & (self.month <= 12) & (self.day > 0) & (self.day <= 31)

    def turned(self, where: Array | bool = True) -> "Dates":
        """Swap day and month, to read these dates with the month first."""
        day, month = np.where(where, [self.month, self.day], [self.day, self.month])
        return self._replace(day=day, month=month)


def dates_in(text: pa.Array, pattern: str) -> Dates:
    """Find the texts that are dates of this pattern."""
    parts = pc.extract_regex(text, pattern + _TIME)
    rows = np.flatnonzero(parts.is_valid())
    parts = parts.drop_null()
    year, day = (parts.field(name).cast(pa.int64()).to_numpy() for name in "yd")
    year = np.where(year < 100, year + np.where(year < _PIVOT_YEAR, 2000, 1900), year)
    if _NAMED in pattern:
        name = pc.index_in(parts.field("m"), pa.array([*_MONTHS])).fill_null(-1).to_numpy()
        month = np.array([*_MONTHS.values(), 0])[name]
    else:
        month = parts.field("m").cast(pa.int64()).to_numpy()
    return Dates(rows, year, month, day, parts.field("time"))


def amounts_in(text: pa.Array, pattern: str) -> pa.Array:
    """Read amounts as digits, perhaps with a decimal point. Other text is null."""
    parts = pc.extract_regex(text, f"^{_CURRENCY}(?P<number>{pattern}){_CURRENCY}$")
    thousands_mark = "." if pattern == WITH_COMMA else ","
    digits = pc.replace_substring(pc.struct_field(parts, 0), thousands_mark, "")
    return pc.replace_substring(digits, ",", ".")
