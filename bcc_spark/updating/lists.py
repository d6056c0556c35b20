"""The lists of ``--erase``, ``--deny`` and ``--remove``. People often write them without a header.

To erase by the wrong column cannot be undone. So a header must name the column of the ids. Any
other first line is read as an id, and if it looks like a word and is no id, the list is refused.
That also makes a retry read the same list, although the ids are then gone.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import ArrowTable, Table
from bcc_spark.core.errors import InputError, NeedsSpark, listing, quote
from bcc_spark.core.options import ColumnOptions
from bcc_spark.engine_protocol import Engine
from bcc_spark.problem import columns, linking, requests
from bcc_spark.problem.casting import usable_ids
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import CLUSTER_ID, PROBLEM, SIDES, Names, has, is_passthrough
from bcc_spark.problem.requests import Request

_FIRST_COLUMN = Request({"id": None}, lambda names, _: {"id": names[0]})


@dataclass(frozen=True)
class Removal:
    """Nodes or pairs that are to go."""

    #: Nodes by their side. Pairs stand under side 0.
    sides: dict[int, Table] = field(default_factory=dict)
    #: The row that the first line makes, if that line may well be a header.
    first_line: pa.Table | None = None
    #: What to say if that line names nothing, and so was a header.
    refusal: str = ""
    #: Two sides, and no header to say which is meant. Both then have the whole list.
    has_no_side: bool = False

    def map(self, change: Callable[[pa.Table], pa.Table]) -> "Removal":
        return replace(
            self,
            sides={side: table.map(change) for side, table in self.sides.items()},
            first_line=None if self.first_line is None else change(self.first_line),
        )


class _Top(NamedTuple):
    """How a list begins."""

    cells: Sequence[str]
    is_text: bool  #: Only then may those be data. Frames, Parquet and JSON name their columns.


def _filled(rows: pa.Table) -> pa.Table:
    """Keep the rows that have an id. Malformed ones stay too, to be refused."""
    is_filled = usable_ids(rows["id"]).is_valid().to_numpy()
    if PROBLEM in rows.column_names:
        is_filled = is_filled | rows[PROBLEM].is_valid().to_numpy()
    return rows.filter(is_filled)


def _has_letters(rows: pa.Table) -> int:
    """Count the rows that have a letter in their last column."""
    return int(pc.match_substring_regex(rows.columns[-1], r"\pL").combine_chunks().true_count)


def _may_be_header(cell: str, rows: Table) -> bool:
    """Tell whether the first cell of these rows reads like the name of a column."""
    if not re.search(r"[^\W\d_]", cell) or "@" in cell:
        return False
    if not re.search(r"\d", cell) or re.search(r"(?i)[a-z_ ]id[_ ]?\d?$", cell):
        return True
    return sum(rows.scan(_has_letters)) == 1 < rows.count()


@dataclass(frozen=True)
class ListReader:
    """Reads the list of one flag."""

    engine: Engine
    check: Callable[[InputTable], Table]  #: Gives the good rows, and refuses any other.
    options: ColumnOptions
    names: Names  #: Those of the kept input.
    records: Sequence[Names]  #: Those of each kept table that has records.
    header: bool | None  #: What ``--header`` or ``--no-header`` says.
    #: The update has ``--add`` too. That flag may then be meant for those rows alone.
    shares_flag: bool
    flag: str  #: The list's own.

    def to_erase(self, given: Any) -> Removal:
        """Read a list of nodes to erase."""
        if not self.options.one_table:
            return self._of_two_sides(given)
        if not self.options.has_sources:
            return self._of_one_table(given)
        request = requests.nodes(linking.pair_names(self.names, self.options), None)
        if raw := self._under_header(given, request):
            return Removal({0: self.check(raw)})
        form = "the columns 'source' and 'id'"
        if not self.options.has_keyed_records:
            kinds = ", where a key's source is the name of its column" if self.options.keys else ""
            return self._unnamed(given, ["source", "id"], f"{self.flag} needs {form}{kinds}")
        refusal = (
            f"{self.flag} needs the ids of records, in a column {quote(self.names['id'])}, and "
            f"their keys go with them; or {form}, for a key that no record holds any more"
        )
        if self._has_only_sources_first(given):
            return self._unnamed(given, ["source", "id"], refusal)
        return self._records(given, refusal)

    def to_deny(self, given: Any) -> Removal:
        """Read a list of nodes to deny."""
        listed = self.to_erase(given)
        if listed.has_no_side:  # The other side may get such an id later.
            left, right = (quote(self.names[side]) for side in SIDES)
            raise InputError(f"--deny needs a header that names the side: {left} or {right}")
        return listed

    def to_remove(self, given: Any) -> Removal:
        """Read a list of pairs or records to remove."""
        if self.options.is_matching:
            return self.to_erase(given)
        if self.options.id is not None:
            name = quote(self.names["id"])
            return self._records(given, f"--remove needs the ids of records, in a column {name}")
        ends = requests.ends(linking.pair_names(self.names, self.options))
        if raw := self._under_header(given, Request(ends, columns.choose_keys)):
            return Removal({0: self.check(raw)})
        return self._unnamed(given, [*ends], f"--remove needs the columns {listing(ends.values())}")

    @property
    def _other_columns(self) -> list[str]:
        """The columns of the input and the result that do not hold the ids of nodes."""
        others = [CLUSTER_ID, *([self.names["score"]] if "score" in self.names else [])]
        for names in self.records:
            others += [n for f, n in names.items() if is_passthrough(f) and n != names["id"]]
        return others

    def _of_one_table(self, given: Any) -> Removal:
        known = [*(names["id"] for names in self.records), *requests.id_names(self.names)]
        known = [name for name in dict.fromkeys(known) if not has(self._other_columns, name)]
        ends = [self.names[side] for side in SIDES]
        top = self._top(given)
        if ends[0] != ends[1] and all(has(top.cells, end) for end in ends):
            known = [name for name in known if name not in ends]  # It is a list of pairs.
        for name in known:
            if raw := self._under_header(given, Request({"id": name}, columns.choose_keys)):
                return Removal({0: self.check(raw)})
        refusal = f"{self.flag} needs the ids in a column named {quote(known[0])}"
        return self._unnamed(given, ["id"], refusal)

    def _of_two_sides(self, given: Any) -> Removal:
        wanted = (Request({"id": self.names[side]}, columns.choose_keys) for side in SIDES)
        named = {
            at: raw
            for at, request in enumerate(wanted)
            if (raw := self._under_header(given, request))
        }
        if len(named) > 1:  # Then a row may name a node of one side only.
            named = {at: replace(raw, table=raw.table.map(_filled)) for at, raw in named.items()}
        if named:
            return Removal({side: self.check(raw) for side, raw in named.items()})
        left, right = (quote(self.names[side]) for side in SIDES)
        refusal = f"{self.flag} needs a column named {left} or {right}"
        listed = self._unnamed(given, ["id"], refusal)
        return replace(listed, sides=dict.fromkeys((0, 1), listed.sides[0]), has_no_side=True)

    def _records(self, given: Any, refusal: str) -> Removal:
        """Read a list of records, under ``--id``, as their nodes."""
        name = self.names["id"]
        if raw := self._under_header(given, Request({"id": name}, columns.choose_keys)):
            listed = Removal({0: self.check(raw)})
        elif any(has([*self.names.values()], cell) for cell in self._top(given).cells):
            raise InputError(refusal)
        else:
            listed = self._unnamed(given, ["id"], refusal)
        return listed.map(lambda rows: linking.record_nodes(name, rows))

    def _has_only_sources_first(self, given: Any) -> bool:
        """Tell whether each line begins with a source, as ``email,ann@example.org`` does."""
        top = self._top(given)
        known = [*self.names.values()]
        if not top.is_text or len(top.cells) != 2 or has(known, top.cells[1]):
            return False
        sources = pa.array([*linking.sources_of(self.names, self.options).values()])
        first = self.engine.read(given, replace(_FIRST_COLUMN, header=False)).table
        return all(
            first.scan(lambda rows: pc.all(pc.is_in(rows["id"], sources), min_count=0).as_py())
        )

    def _read(self, given: Any, request: Request) -> InputTable | None:
        """Read a list, or give None if it lacks those columns.

        Any other fault shows in ``_top``.
        """
        try:
            return self.engine.read(given, request)
        except NeedsSpark:
            raise
        except InputError:
            return None

    def _under_header(self, given: Any, request: Request) -> InputTable | None:
        raw = self._read(given, replace(request, header=True))
        has_no_header = self.header is False and not self.shares_flag
        return None if raw and has_no_header and "header" in raw.facts else raw

    def _top(self, given: Any) -> _Top:
        raw = self.engine.read(given, replace(_FIRST_COLUMN, header=True))
        return _Top(raw.offered, is_text="header" in raw.facts)

    def _unnamed(self, given: Any, fields: list[str], refusal: str) -> Removal:
        """Read a list whose first line does not name the columns that hold these fields."""
        top = self._top(given)
        if not top.cells and top.is_text:
            return Removal({0: ArrowTable(pa.table(dict.fromkeys(fields, pa.array([], "string"))))})
        said = None if self.shares_flag else self.header
        has_header = said is True or not top.is_text
        names_another = any(has(self._other_columns, cell) for cell in top.cells)
        spare = len(top.cells) - len(fields)  # Beside a pair, its score may stand.
        if spare < 0 or (spare and fields[-1] == "id") or (names_another and said is not False):
            raise InputError(f"{refusal}. The list has {listing(top.cells)}")
        advice = f"{refusal}, but the list is headed {listing(top.cells)}"
        if has_header:
            if not (said or all(map(str.isdigit, top.cells))):
                raise InputError(
                    f"{advice}. Rename that; or, if it does hold the ids, say --header"
                )
            in_order = Request(dict.fromkeys(fields), lambda names, _: dict(zip(fields, names)))
            return Removal({0: self.check(self.engine.read(given, replace(in_order, header=True)))})
        request = Request({name: name for name in fields}, columns.choose_keys, header=False)
        rows = self.check(self.engine.read(given, request))
        first_line = pa.table([[cell] for cell in top.cells[: len(fields)]], fields)
        is_in_doubt = self.header or _may_be_header(first_line[-1][0].as_py(), rows)
        if said is False or not is_in_doubt:
            return Removal({0: rows})
        advice += ". Put the right name above the ids; or, if that line is one, say --no-header"
        return Removal({0: rows}, first_line, advice)
