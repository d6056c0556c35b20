"""Near twins: ids that a careless step has made of others, such as ``7.0`` of ``7``.

Ids match as text, so twins are two nodes. Nobody can tell whether that was meant.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table, gather
from bcc_spark.core.errors import quote
from bcc_spark.problem import ids
from bcc_spark.problem.casting import as_id_text
from bcc_spark.problem.columns import SIDES

_SPACES = "\t\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000"
_INVISIBLE = "\u200b\u2060\ufeff"
_PADDING = "".join(map(chr, range(ord(" ") + 1)))
#: How a spreadsheet writes a long number, of which it has lost the last digits.
ROUNDED = r"^-?\d[.,]\d+E\+\d\d$"
#: So many odd ids of each chunk are looked for among the others.
_MOST_ODD = 200


def _as_text(values: pa.ChunkedArray) -> pa.Array:
    """Ids as text. Binary ones have no twins, and count as none."""
    if values.type in ids.BINARY:
        return pa.array([], pa.string())
    return pa.concat_arrays([pa.array([], pa.string()), *as_id_text(values).drop_null().chunks])


def _may_be_odd(text: pa.Array, has_zeros: bool) -> pa.Array:
    """Mark the ids that may have a twin, by a quick test that most ids fail."""
    trimmed = pc.binary_length(pc.ascii_trim(text, _PADDING))
    is_odd = pc.or_(pc.not_equal(trimmed, pc.binary_length(text)), pc.ends_with(text, ".0"))
    is_odd = pc.or_(is_odd, pc.invert(pc.string_is_ascii(text)))
    return pc.or_(is_odd, pc.starts_with(text, "0")) if has_zeros else is_odd


def _usual(text: pa.Array, has_zeros: bool) -> pa.Array:
    """Bring ids to one Unicode form, without odd spaces, ``.0`` and, if wanted, leading zeros."""
    is_odd = _may_be_odd(text, has_zeros)
    odd = pc.utf8_normalize(text.filter(is_odd), "NFD")
    odd = pc.replace_substring_regex(odd, f"[{_INVISIBLE}]", "")
    odd = pc.ascii_trim(pc.replace_substring_regex(odd, f"[{_SPACES}]", " "), _PADDING)
    odd = pc.replace_substring_regex(odd, r"^(-?\d+)\.0$", r"\1")
    if has_zeros:
        odd = pc.replace_substring_regex(odd, r"^0+(\d+)$", r"\1")
    return pc.replace_with_mask(text, is_odd, odd)


def odd_ids(values: pa.ChunkedArray) -> set[str]:
    """Collect some ids of a column that may have a twin, or that a spreadsheet has rounded."""
    if values.type not in ids.TEXT:
        return set()
    text = _as_text(values)
    odd = text.filter(_may_be_odd(text, has_zeros=False)).unique()
    odd = odd.filter(pc.not_equal(odd, _usual(odd, has_zeros=False)))
    rounded = text.filter(pc.match_substring(text, "E+"))
    rounded = rounded.filter(pc.match_substring_regex(rounded, ROUNDED))
    return {*odd.sort()[:_MOST_ODD].to_pylist(), *rounded.sort()[:1].to_pylist()}


def _spellings(forms: pa.Array, loosely: bool, has_zeros: bool, rows: pa.Table) -> pa.Table:
    """Find the ids of these nodes or pairs that have one of these usual forms."""
    columns = [_as_text(rows[name]) for name in ("id", *SIDES) if name in rows.column_names]
    text = pa.concat_arrays(columns)
    usual = _usual(text, has_zeros)
    usual = pc.utf8_lower(usual) if loosely else usual
    spellings = pa.table({"id": text, "usual": usual}).filter(pc.is_in(usual, forms))
    return spellings.group_by(["id", "usual"]).aggregate([])


def _shown(first: str, second: str) -> str:
    """Quote two ids so that their difference shows."""
    return " and ".join(quote(ascii(id)[1:-1]) for id in (first, second))


def about_twins(odd: set[str], column: Sequence[Table], place: str) -> Iterator[str]:
    """Describe what is wrong with the ids in these tables, among which ``odd_ids`` has found
    these.
    """
    if rounded := [id for id in sorted(odd) if re.fullmatch(ROUNDED, id)]:
        yield (
            f"ids {place} such as {quote(rounded[0])} were rounded by a spreadsheet, so that "
            "different ones may now be equal. Export them again, as text"
        )
    if not odd:
        return
    forms = _usual(pa.array(sorted(odd)[: 50 * _MOST_ODD]), has_zeros=False)
    spellings = defaultdict(set)
    for table in column:
        for row in gather(table, partial(_spellings, forms, False, False)).to_pylist():
            spellings[row["usual"]].add(row["id"])
    if twins := sorted(sorted(alike) for alike in spellings.values() if len(alike) > 1):
        yield (
            f"ids {place} such as {_shown(*twins[0][:2])} differ only by a decimal point, Unicode "
            "form, spaces or invisible characters. If they are one, write them alike"
        )


def misspelt(given: pa.ChunkedArray, known: Sequence[Table], any_case: bool = False) -> str | None:
    """Describe a ``given`` id that is not ``known``, but is a known one in another spelling.

    The tables may hold nodes or pairs. Letter case is a spelling only if ``any_case`` says so.
    """
    text = _as_text(given).unique()
    if not len(text):
        return None
    usual = _usual(text, has_zeros=True)
    usual = pc.utf8_lower(usual) if any_case else usual
    look = partial(_spellings, usual, any_case, True)
    spellings = pa.concat_tables(gather(table, look) for table in known).sort_by("id")
    is_absent = pc.invert(pc.is_in(text, spellings["id"]))
    twins = spellings["id"].take(pc.index_in(usual, spellings["usual"]))
    absent = pa.table({"id": text, "twin": twins}).filter(is_absent).sort_by("id")
    pairs = absent.drop_null()
    if len(pairs):
        return f"{_shown(pairs['id'][0].as_py(), pairs['twin'][0].as_py())} look like one id"
    rounded = absent.filter(pc.match_substring_regex(absent["id"], ROUNDED))
    if len(rounded):
        return f"{quote(rounded['id'][0].as_py())} is a number that a spreadsheet has rounded"
    return None
