"""One spelling for text: without case, width, accents, invisible characters and legal forms.

Unicode's tables are those of Arrow and of its regular expressions.
"""

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.caps import MOST_BYTES
from bcc_spark.problem.placeholders import FILLER

#: Unicode does not decompose these.
_LETTERS = {
    "ß": "ss",
    "æ": "ae",
    "œ": "oe",
    "þ": "th",
    "ς": "\N{GREEK SMALL LETTER SIGMA}",
    "\u2019": "'",
    "\N{MINUS SIGN}": "-",
    "\N{MUSIC SHARP SIGN}": "#",
}
_LETTERS |= dict(zip("øłıđðħ", "oliddh"))
#: The zeros of the Arabic, Persian, Devanagari, Bengali and Thai digits.
_ZEROS = (0x660, 0x6F0, 0x966, 0x9E6, 0xE50)
#: Accents, and the optional vowel points of Hebrew and Arabic. Indic vowels are letters, and stay.
_SILENT = r"[\p{Cf}\x{300}-\x{36f}\x{591}-\x{5c7}\x{610}-\x{61a}\x{640}\x{64b}-\x{65f}\x{670}]"
_UNSPACED_FORMS = pc.utf8_normalize(
    pa.scalar(
        r"株式会社|有限会社|合同会社|(股份)?有限(责任)?公司|주식회사|유한회사|\((株|有|주)\)"
    ),
    "NFKD",
).as_py()
#: Only those that are nothing else: ``sa`` or ``co`` may well be part of a name.
_FORMS = r"ltd|limited|l\.?l\.?[cp]|l\.p|inc|incorporated|corp|corporation|gmbh|plc|ооо|оао|зао"  # noqa: RUF001


def _beyond_ascii(text: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(text, "NFKD")), _SILENT, "")
    swaps = dict(_LETTERS)
    if pc.any(pc.match_substring_regex(text, r"[^\P{Nd}0-9]")).as_py():
        swaps |= {chr(zero + digit): str(digit) for zero in _ZEROS for digit in range(10)}
    for old, new in swaps.items():
        text = pc.replace_substring(text, old, new)
    return pc.replace_substring_regex(text, _UNSPACED_FORMS + r"|[^\pL\pM\pN\x00-\x7f]", " ")


def rewritten(text: pa.Array, mask: pa.Array, new: pa.Array) -> pa.Array:
    """Replace the texts in a mask. ``new`` has a value for each of those."""
    return pc.replace_with_mask(text, mask, new.cast(text.type))


def plain_letters(text: pa.Array) -> pa.Array:
    """Fold case, width and accents.

    A sign outside ASCII, such as that of a currency, becomes a space.
    """
    text = pc.utf8_slice_codeunits(text, 0, MOST_BYTES)
    is_foreign = pc.invert(pc.string_is_ascii(text))
    lowered = pc.ascii_lower(text)
    if not is_foreign.true_count:
        return lowered
    return rewritten(lowered, is_foreign, _beyond_ascii(text.filter(is_foreign)))


def folded(text: pa.Array) -> pa.Array:
    """Fold text, and drop legal forms.

    A placeholder such as ``N/A`` becomes empty, but not a name that only contains one.
    """
    text = plain_letters(text)
    pattern = rf"(^|[ ,(])({_FORMS})($|[ ,.)])"
    has_form = pc.match_substring_regex(text, pattern)
    bare = pc.replace_substring_regex(text.filter(has_form), pattern, " ")
    text = pc.ascii_trim_whitespace(rewritten(text, has_form, bare))
    is_filler = pc.match_substring_regex(text, FILLER + r"|^[^\pL\pN]*$", ignore_case=True)
    return pc.if_else(is_filler, "", text)
