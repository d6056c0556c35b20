"""Values that people and programs write where there is none."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.jit import Array
from bcc_spark.problem import ids

#: What a spreadsheet shows in a cell whose formula has failed.
SPREADSHEET_ERRORS = (
    "#VALUE!,#REF!,#DIV/0!,#NAME?,#NUM!,#NULL!,#SPILL!,#CALC!,#ERROR!,#WERT!,#BEZUG!,#NV"
).split(",")
#: Nothing real is called so.
_SURE_WORDS = [
    *(
        "undefined,null,(null),<null>,none,nan,<na>,n/a,#n/a,unknown,(unknown),not set,(not set),"
        "(none),not available,-,--,?,\\n,[object Object],0.0.0.0,00:00:00:00:00:00,"
        "02:00:00:00:00:00,000-00-0000,000-000-0000,00000000-0000-0000-0000-000000000000,"
        "ffffffff-ffff-ffff-ffff-ffffffffffff"
    ).split(","),
    *SPREADSHEET_ERRORS,
]
#: These are also words, names or numbers.
_DOUBTFUL_WORDS = "nil,na,missing,empty,blank,default,anonymous,tbd,-1".split(",")
_WORDS = [*_SURE_WORDS, *_DOUBTFUL_WORDS]
#: With one capital, these are also people's names.
NAMES = ("Null", "Nan", "Na", "Nil", "Blank")
#: The limits of integer types, which often stand for "none".
LIMITS = [
    -1,
    *(
        n
        for bits in (8, 16, 32, 64)
        for n in (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1, 2**bits - 1)
    ),
]


def _in_any_case(words: list[str]) -> set[str]:
    return {form for word in words for form in (word, word.lower(), word.upper(), word.title())}


#: An id that is written so is a placeholder, whatever the other ids look like.
SURE_PLACEHOLDERS = sorted(_in_any_case(_SURE_WORDS) - {*NAMES} | {"NaN"})
PLACEHOLDERS = sorted(
    _in_any_case(_WORDS) | {*map(str, LIMITS)} | {"NaN", *("0" * length for length in range(3, 65))}
)
#: Every sequence of some millions passes through 1111111 and 1234567.
_SERIAL_NUMBER = r"^[1-9]\d{0,7}$"
_GAP = r"[\s().+-]*"
#: For RE2, in any letter case: those words, and what is typed to get past a form's check.
FILLER = "^(?:{})$".format(
    "|".join(
        [
            *(re.escape(word).replace("\\ ", " ") for word in _WORDS),
            *(f"{_GAP}(?:{digit}{_GAP}){{7,}}" for digit in range(10)),
            _GAP + _GAP.join("1234567") + f"(?:{_GAP}[890]){{0,3}}",
            r"(?:no|none|null|na|unknown|no[._-]?(?:e?mail|reply)|nobody|dummy|test)@.*",
        ]
    )
)


def are_placeholders(values: pa.ChunkedArray) -> Array:
    """Tell which of these ids are written as a placeholder may be."""
    if values.type in ids.TEXT:
        return np.asarray(pc.is_in(values, pa.array(PLACEHOLDERS, values.type)))
    if len(values) and (pa.types.is_integer(values.type) or pa.types.is_decimal(values.type)):
        extremes = pc.min_max(values).as_py().values()
        if limits := [limit for limit in LIMITS if limit in extremes]:
            return np.asarray(pc.is_in(values, pa.array(limits, values.type)))
    return np.zeros(len(values), bool)


def are_filler_keys(text: pa.ChunkedArray) -> Array:
    """Tell which of these keys were only put in to fill a cell."""
    text = pc.utf8_trim_whitespace(text)
    is_filler = np.array(pc.match_substring_regex(text, FILLER, ignore_case=True).fill_null(False))
    rows = np.flatnonzero(is_filler)
    is_filler[rows] = ~np.asarray(pc.match_substring_regex(text.take(rows), _SERIAL_NUMBER))
    return is_filler
