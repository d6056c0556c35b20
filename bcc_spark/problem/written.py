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
    rows: Array  #: The positions of the texts that have the pattern.
    year: Array
    month: Array
    day: Array
    time: pa.Array  #: As it was written.

    @property
    def numbers(self) -> Array:
        """``yyyymmdd``."""
        return np.asarray(self.year * 10_000 + self.month * 100 + self.day)

    @property
    def is_real(self) -> Array:
        return (self.month > 0) & (self.month <= 12) & (self.day > 0) & (self.day <= 31)

    def turned(self, where: Array | bool = True) -> "Dates":
        """Read with the month first."""
        day, month = np.where(where, [self.month, self.day], [self.day, self.month])
        return self._replace(day=day, month=month)


def dates_in(text: pa.Array, pattern: str) -> Dates:
    found = pc.extract_regex(text, pattern + _TIME)
    rows = np.flatnonzero(found.is_valid())
    found = found.drop_null()
    year, day = (found.field(name).cast(pa.int64()).to_numpy() for name in "yd")
    year = np.where(year < 100, year + np.where(year < _PIVOT_YEAR, 2000, 1900), year)
    if _NAMED in pattern:
        name = pc.index_in(found.field("m"), pa.array([*_MONTHS])).fill_null(-1).to_numpy()
        month = np.array([*_MONTHS.values(), 0])[name]
    else:
        month = found.field("m").cast(pa.int64()).to_numpy()
    return Dates(rows, year, month, day, found.field("time"))


def amounts_in(text: pa.Array, pattern: str) -> pa.Array:
    """As digits, perhaps with a decimal point. Null for other text."""
    found = pc.extract_regex(text, f"^{_CURRENCY}(?P<number>{pattern}){_CURRENCY}$")
    digits = pc.replace_substring(pc.struct_field(found, 0), ",."[pattern == WITH_COMMA], "")
    return pc.replace_substring(digits, ",", ".")
