"""The value that each node has for a rule. Equal values have equal hashes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.joins import NODE
from bcc_spark.core.dataflow.tables import Table, joined
from bcc_spark.core.hashing import SPARK_SEED, hash_longs
from bcc_spark.core.jit import NONE, Array
from bcc_spark.match.plan import Plan
from bcc_spark.match.spelling import NO_DATES, Calendar, with_readings
from bcc_spark.match.tables import as_named, calendar_in
from bcc_spark.match.values import Cells, filled, row_hashes
from bcc_spark.problem import ids
from bcc_spark.problem.columns import Names
from bcc_spark.problem.folding import plain_letters, rewritten
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.placeholders import are_filler_keys
from bcc_spark.problem.records import Records

#: The columns of ``values_of``, beside ``NODE``. The last hashes the rule and ``--within``.
SIDE, RULE, VALUE, TENANT = "side", "rule", "value", "tenant"
#: Machines make codes that differ only in their case. They have a digit, and both cases.
_CODE = (r"^[\w-]{8,}$", r"\d", "[a-z]", "[A-Z]")
_DAY_OR_MONTH_FIRST = r"^\s*\d\d?[./-]\d\d?[./-]\d\d"


class RuleColumns:
    """The rules of a plan, in one list. The trusted column comes first."""

    def __init__(self, plan: Plan) -> None:
        flags = {"--trust": plan.trust, "--same-if": plan.same_if, "--apart-if": plan.apart_if}
        entries = [(flag, *entry) for flag, named in flags.items() for entry in named.items()]
        self.flags = [flag for flag, _, _ in entries]
        self.names = [name for _, name, _ in entries]
        self.columns = [columns for _, _, columns in entries]
        self.joining = [at for at, flag in enumerate(self.flags) if flag != "--apart-if"]
        self.parting = [at for at, flag in enumerate(self.flags) if flag != "--same-if"]
        self.within = plan.within


def _in_one_spelling(given: pa.Array, calendar: Calendar, joins: bool) -> pa.Array:
    """Fold case, spaces and the forms of numbers, dates and phones. A placeholder becomes empty.

    So does a zero if it ``joins``: it is no id, though it may be a class.
    """
    given = pc.utf8_trim_whitespace(given)
    text = plain_letters(given)
    has_gaps = pc.match_substring(text, "  ")
    text = rewritten(text, has_gaps, pc.replace_substring_regex(text.filter(has_gaps), " +", " "))
    is_number = pc.ascii_is_decimal(text)  # It is not read, since a leading 00 may be no call.
    text = rewritten(text, is_number, pc.ascii_ltrim(text.filter(is_number), "0"))
    is_other = pc.invert(is_number)
    text = rewritten(text, is_other, with_readings(text.filter(is_other), lambda: calendar))
    text = pc.if_else(pc.and_(is_number, pc.equal(text, "")), "0", text)
    codes = np.flatnonzero(pc.not_equal(given, pc.ascii_upper(given)))
    for pattern in _CODE:
        codes = codes[np.asarray(pc.match_substring_regex(given.take(codes), pattern))]
    is_kept = np.zeros(len(text), bool)
    is_kept[codes] = True
    is_kept |= np.asarray(pc.equal(pc.ascii_trim_whitespace(text), ""))  # Such as an emoji.
    is_none = are_filler_keys(given) | (np.asarray(pc.equal(text, "0")) & joins)
    return pc.if_else(is_none, "", pc.if_else(is_kept, given, text))


def _hashed(
    values: pa.ChunkedArray, calendar: Calendar, joins: bool, is_exact: bool
) -> tuple[Array, Array]:
    """Hash the values of a column that are values at all. Returns their rows, and the hashes."""
    row, given = filled([Cells(np.arange(len(values)), values)])
    text = given.cast(pa.string()).combine_chunks()
    text = text if is_exact else _in_one_spelling(text, calendar, joins)
    is_value = np.asarray(pc.binary_length(text)) > 0
    hashes = ids.hash_text(pa.chunked_array([text]), SPARK_SEED)
    return row[is_value], np.minimum(hashes[is_value], NONE - 1)


def _calendar(names: Names, name: str, rows: pa.Table) -> Calendar:
    """Find the order of day and month, in a chunk that has any such date."""
    values = as_named(names, rows)[name]
    is_text = values.type in ids.TEXT
    has_dates = is_text and pc.any(pc.match_substring_regex(values, _DAY_OR_MONTH_FIRST)).as_py()
    return calendar_in(values)._replace(known=NO_DATES.known) if has_dates else NO_DATES


@dataclass(frozen=True)
class ValueReader:
    """Reads the values for the rules from rows with the columns of one table."""

    rules: RuleColumns
    side: int
    names: Names
    calendars: dict[str, Calendar]
    is_exact: bool

    @classmethod
    def of(cls, rules: RuleColumns, records: Records, is_exact: bool) -> "ValueReader":
        side, names = records.side, records.names
        calendars = {
            name: Calendar.united(records.table.scan(partial(_calendar, names, name)))
            for name in {name for by_side in rules.columns for name in by_side[side]}
        }
        return cls(rules, side, names, calendars, is_exact)

    def values(self, owners_of: Callable[[pa.Table], Array], rows: pa.Table) -> pa.Table:
        """List each value of each row. Its ``NODE`` is the number that ``owners_of`` gives."""
        rules, side = self.rules, self.side
        node = owners_of(rows)
        named = as_named(self.names, rows)
        tenant = np.zeros(len(rows), np.int64)
        for field, by_side in rules.within.items():
            for name in by_side[side]:
                tenant += row_hashes(field, named[name])
        tables = []
        for rule, by_side in enumerate(rules.columns):
            for name in by_side[side]:
                joins = rule in rules.joining
                row, value = _hashed(named[name], self.calendars[name], joins, self.is_exact)
                columns = {NODE: node[row], SIDE: np.full(len(row), side)}
                columns |= {RULE: np.full(len(row), rule), VALUE: value}
                tables.append(pa.table(columns | {TENANT: hash_longs(tenant[row], rule)}))
        return pa.concat_tables(tables)


def values_of(rules: RuleColumns, records: Sequence[Records], keys: Keys, is_exact: bool) -> Table:
    """List each value that a node has for a rule, once for every row that has it."""
    tables = []
    for of_side in records:
        reader = ValueReader.of(rules, of_side, is_exact)
        tables.append(
            of_side.table.map(partial(reader.values, partial(keys.of_rows, of_side.side)))
        )
    return joined(tables)
