"""``--prefer`` and ``--merge``, checked against the records before the search begins."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from bcc_spark.cleaning.tallies import MOST_SUMMAND
from bcc_spark.core.arguments import AGREEING
from bcc_spark.core.errors import InputError, listing, quote
from bcc_spark.core.options import RecordOptions
from bcc_spark.core.summary import Summary
from bcc_spark.problem import ids
from bcc_spark.problem.casting import is_list
from bcc_spark.problem.columns import CANONICAL_ID, CANONICAL_SOURCE, Names, has, locate, parts_in
from bcc_spark.problem.ordering import ColumnReader, Order, real_words
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.records import Keeping, Preference, Records, Rule


def _preferred(options: RecordOptions, known: Sequence[str]) -> dict[str, bool]:
    """Parse ``--prefer``: each column, and whether its least value is wanted.

    A name may have a comma.
    """

    def split(text: str) -> tuple[str, bool]:
        name, _, direction = text.rpartition(":")
        return (name, direction == "min") if name and direction in ("min", "max") else (text, False)

    given = options.prefer or []
    if isinstance(given, str):
        given = [given] if has(known, split(given)[0]) else given.split(",")
    return dict(map(split, given))


def _favourite(options: RecordOptions, preferred: str) -> str | None:
    """Name the source that an entry such as ``source:crm`` prefers."""
    column, _, source = preferred.partition(":")
    if not (options.sources and column == "source" and source):
        return None
    if source not in options.sources:
        raise InputError(
            f"prefer names {quote(source)}, but the sources are {listing(options.sources)}"
        )
    return source


def check_columns(options: RecordOptions, known: Sequence[str]) -> None:
    """Refuse ``--prefer`` and ``--merge`` if they name a column that no record has.

    ``known`` are the columns of all records. With two tables, either may lack one.
    """
    cause = f"the records have the columns {listing(known)}" if known else "give --records, or --id"
    merged = [name for given in options.merge_rules for name in parts_in(given, known)]
    preferred = [name for name in _preferred(options, known) if not _favourite(options, name)]
    named = {"prefer": preferred, "merge": merged}
    for flag, names in named.items():
        for name in filter(None, names):
            if not has(known, name):
                raise InputError(
                    f"{flag} needs a column of the records, not {quote(name)}; {cause}"
                )
    if options.merge_rules and not known:
        raise InputError(f"merge needs records; {cause}")


class _Chooser:
    """Turns the user's column names and rules into fields and checked rules, for one table."""

    def __init__(self, records: Records, reader: ColumnReader) -> None:
        self._records, self._reader, self._columns = records, reader, records.columns
        self._fields = {name: field for field, name in self._columns.items()}
        self._schema = records.table.schema
        self._orders = dict[str, Order]()

    def field_of(self, name: str | None) -> str | None:
        known = [*self._fields]
        return self._fields[locate(known, name)] if name and has(known, name) else None

    def order(self, field: str, purpose: str) -> Order:
        """Find out how a column is ordered: as numbers, as dates or as text."""
        name = self._columns[field]
        kind = self._schema.field(field).type
        if pa.types.is_nested(kind):
            raise InputError(
                f"{purpose} needs a column that can be ordered, and {quote(name)} is a {kind}"
            )
        if field not in self._orders:
            self._orders[field] = order = self._reader.order_of(field, name)
            if order.kind != "text" and order.stray is not None:
                self._reader.warnings.append(
                    f"{purpose} reads {quote(name)} as {order.kind}s, so values such as "
                    f"{quote(order.stray)} come last. Correct them, or leave them empty"
                )
        return self._orders[field]

    def _summed(self, field: str) -> Order:
        """Find out how a column's numbers are read, or refuse to sum it."""
        name = self._columns[field]
        order = self._reader.order_of(field, name, as_text=True)
        if order.kind == "date" or order.stray is not None:
            obstacle = "dates" if order.kind == "date" else quote(order.stray)
            raise InputError(f"the rule sum needs numbers, and column {quote(name)} has {obstacle}")
        if order.largest >= MOST_SUMMAND:
            raise InputError(f"column {quote(name)} has numbers too large for the rule sum")
        return order

    def _rule(self, field: str, rule: str) -> Rule:
        name = self._columns[field]
        kind = self._schema.field(field).type
        inner = kind.value_type if is_list(kind) and rule in ("list", "longest") else kind
        if rule not in ("first", AGREEING) and (
            pa.types.is_nested(inner) or (rule == "sum" and kind in ids.BINARY)
        ):
            raise InputError(
                f"the rule {rule} cannot merge column {quote(name)}, which is a {kind}; "
                f"add {quote(f'{name}:first')} to --merge"
            )
        if rule in ("min", "max"):
            return Rule(field, rule, self.order(field, f"the rule {rule}"))
        return Rule(field, rule, self._summed(field) if rule == "sum" else None)

    def node_fields(self) -> Names:
        """Return, for ``id`` and ``source``, the field of that column as it was given."""
        names = self._records.names
        return {
            role: self.field_of(names[role]) or role for role in ("source", "id") if role in names
        }

    def _groups(self, wanted: dict[str, str], known: Sequence[str]) -> list[tuple[list[str], str]]:
        """List each named rule with the fields that it is for."""
        groups = []
        for given, rule in wanted.items():
            names = parts_in(given, known)
            if len(names) > 1 and rule != "first":
                raise InputError(
                    f"only the rule first keeps columns together, as in {quote(given)}"
                )
            groups.append(([*filter(None, map(self.field_of, names))], rule))
        if max(Counter(field for fields, _ in groups for field in fields).values(), default=1) > 1:
            raise InputError("merge has two rules for the same columns")
        return groups

    def rules(self, wanted: dict[str, str], known: Sequence[str]) -> list[Rule]:
        """Make a rule for each column, if any are ``wanted``.

        ``known`` are the columns of all records.
        """
        if not wanted:
            return []
        groups = self._groups(wanted, known)
        named = {field: rule for fields, rule in groups for field in fields}
        group_of = {field: fields for fields, _ in groups for field in fields}
        words = real_words(self._records.table, [*self._columns])
        rules = []
        for field, name in self._columns.items():
            if field not in self.node_fields().values():
                rule = self._rule(field, named.get(field, wanted[""]))
                others = [other for other in group_of.get(field, ()) if other != field]
                rules.append(rule._replace(together_with=others, real_words=words.get(field, ())))
            elif named.get(field, "first") in ("first", AGREEING):
                rules.append(Rule(field, "kept"))
            else:
                raise InputError(
                    f"column {quote(name)} names the kept record, so it takes no rule. The table "
                    "records has each id beside its canonical_id"
                )
        return rules


def _keeping(problem: Problem, records: Records, reader: ColumnReader, known: list[str]) -> Keeping:
    """Work out how one table's records are preferred and merged."""
    options = problem.options
    chooser = _Chooser(records, reader)
    preferences = []
    for name, is_least in _preferred(options, known).items():
        if source := _favourite(options, name):
            field = str(chooser.field_of("source"))
            preferences.append(Preference(field, Order("text"), is_least=False, favourite=source))
        elif column := chooser.field_of(name):
            preferences.append(Preference(column, chooser.order(column, "prefer"), is_least))
    if not options.has_canonical_ids:
        return Keeping(preferences)
    links = (
        problem.matcher.survey.plan.links.values() if problem.matcher and not problem.log else ()
    )
    columns = {"id": CANONICAL_ID, "source": CANONICAL_SOURCE}
    return Keeping(
        preferences,
        links=[str(chooser.field_of(name)) for link in links for name in link[records.side]],
        rules=chooser.rules(options.merge_rules, known),
        canonical={columns[role]: field for role, field in chooser.node_fields().items()},
    )


def with_keeping(
    problem: Problem, warnings: list[str], earlier: Summary | None = None, has_new_rows: bool = True
) -> Problem:
    """Add to a problem's records how they are kept and merged.

    ``earlier`` is the result that an update changes. Without new rows, nothing in it is refused.
    """
    known = [name for table in problem.records for name in table.columns.values()]
    check_columns(problem.options, known)
    chosen = []
    for records in problem.records:
        habits = earlier.records.get(records.name, {}).get("read_with", {}) if earlier else None
        reader = ColumnReader(records.table, warnings, habits, may_refuse=has_new_rows)
        chosen.append(replace(records, keeping=_keeping(problem, records, reader, known)))
    return replace(problem, records=chosen)
