"""The fields that the package reads, and which column of an input holds each.

Pairs have ``left``, ``right``, and perhaps ``left_source``, ``right_source`` and ``score`` or
``match``. Nodes have ``id``, and perhaps ``source``, ``side``, and ``cluster_id`` or ``entity``.
"""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Literal

from bcc_spark.core.errors import InputError, listing, quote

SIDES = ("left", "right")
CLUSTER_ID, MARGIN, KEEP, FORMER_ID = "cluster_id", "margin", "keep", "former_id"
#: The node of the record that a cluster keeps.
CANONICAL_ID, CANONICAL_SOURCE = "canonical_id", "canonical_source"
#: Columns that a table of nodes may have after ``cluster_id``.
BESIDE_CLUSTER_ID = (MARGIN, CANONICAL_ID, CANONICAL_SOURCE)
#: On the way to ``keep``, the field with a node's edges inside its cluster.
INSIDE = "inside"
SIZE, CURRENT_ID = "size", "current_id"
#: With a model, the field that keeps a pair's score in the input.
GIVEN_SCORE = "given_score"
#: A matched result's table of the clusters that may be one.
POSSIBLE = "possible"
#: A request needs a field. This one is the first column, whatever it holds.
FIRST = "first"
#: Answers that are neither yes nor no.
UNSURE = ("unsure", "?")
#: As overrides, the first takes back an earlier verdict on its pair, and the second says nothing.
WITHDRAWN, UNANSWERED = UNSURE
#: In a sheet, the column that counts the answers given on the page. Undo leaves it filled.
ANSWER_NUMBER = "answer_number"
#: Of a language model's answers: its name, and what it was told that "the same" means.
ANSWERED_BY, SAME_MEANS = "answered_by", "same_means"
#: In a sheet of answers, the column that names each pair in a way that no spreadsheet changes.
PAIR_KEY = "pair_key"
#: Of an override: the nodes that each end stands for, as a JSON list.
GROUPS = ("group_left", "group_right")
#: Of the overrides that a result keeps beside such groups: the run that gave each, counted up.
TURN = "turn"
#: In an audit, the column that names each row's result and stratum; and the pairs it stands for.
AUDIT_KEY, WEIGHT = "audit_key", "weight"
#: Splink's name for the verdict on a pair, from 0 to 1.
CLERICAL = "clerical_match_score"
#: Optional columns in which a reader reports a malformed row: what is wrong, and the row's text.
PROBLEM, ROW = "_bcc_problem", "_bcc_row"
#: How a score may be written as text. Java and RE2 read this pattern alike.
NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
#: What a spreadsheet would run. Our CSV output puts one more apostrophe before it.
FORMULA = r"'*(\s*[=+\-@]|[\t\r])"
#: The name under which pandas saves an unnamed index, as a filtered frame has, to Parquet.
_PANDAS_INDEX = "__index_level_0__"
_NO_PAIRS = "For a table of records, say --fields all; for duplicates in a log, --id and --links"
_MARKS = ("l", "r"), ("left", "right"), ("1", "2"), ("a", "b"), ("x", "y"), ("src", "dst")

#: For each field, its column.
Names = dict[str, str]


NODE_TABLES, RECORD_TABLES = (*SIDES, "nodes"), ("records", "left_records", "right_records")


def matched_names(has_sources: bool) -> Names:
    """Name the columns of matched pairs, in questions, answers, overrides and the result."""
    names = {"left_source": "source_l", "left": "id_l", "right_source": "source_r", "right": "id_r"}
    ends = names if has_sources else {side: names[side] for side in SIDES}
    return ends | {"score": "score"}


def pairs_columns(has_sources: bool) -> Names:
    """Give the field that each column of a matched result's table ``pairs`` holds."""
    fields = {name: field for field, name in matched_names(has_sources).items()}
    return fields | {"score": GIVEN_SCORE, "probability": "score"}


def possible_columns(has_sources: bool) -> list[str]:
    """Name the columns of the table ``possible``."""
    of_an_end = [CLUSTER_ID, *["source"] * has_sources, "id"]
    return [*(f"{name}_{mark}" for mark in "lr" for name in of_an_end), "probability"]


def node_tables(one_table: bool) -> tuple[str, ...]:
    """Return the names of a result's tables of nodes. A position among them is called a *side*."""
    return ("nodes",) if one_table else SIDES


def record_tables(one_table: bool) -> tuple[str, ...]:
    """Name a result's tables of records, for each side."""
    return ("records",) if one_table else ("left_records", "right_records")


def merged_table(records: str) -> str:
    return records.replace("records", "merged")


def making_room(theirs: Names, ours: Names) -> Names:
    """Name the columns of a table that has the input's and ours. A column of the input that is
    named like one of ours gets a number.

    So a result's ``records`` can be clustered again, by another id.
    """
    names = {}
    taken = {*map(plain, [*theirs.values(), *ours.values()])}
    for field, name in theirs.items():
        numbered = (f"{name}_{number}" for number in itertools.count(1))
        is_free = not has([*ours.values()], name)
        names[field] = name if is_free else next(new for new in numbered if plain(new) not in taken)
        taken.add(plain(names[field]))
    return names | ours


def side_columns(id_name: str, ours: Names) -> Names:
    """Name the columns of the table of one side, whose ids may be another result's canonical
    ids.
    """
    return making_room({"id": id_name}, ours) if CANONICAL_ID in ours else {"id": id_name} | ours


def cast_for(field: str, is_number: bool, holds_number: bool) -> Literal["double", "string"] | None:
    """Return what every reader turns a column into before the checks, or None to leave it as it is.

    A decimal or a truth value is no plain number, but ``holds_number``.
    """
    if field == "score":
        return "double" if is_number or holds_number else "string"
    is_label = field in (CLUSTER_ID, "entity") and not is_number
    return "string" if is_label or field in ("match", FIRST, *GROUPS) else None


def key_field(position: int) -> str:
    return f"key_{position}"


def passthrough(names: Sequence[str]) -> Names:
    """Make fields for columns that only come along.

    Their names may be anything, so they get numbers.
    """
    return {f"_{at}": name for at, name in enumerate(n for n in names if n != _PANDAS_INDEX)}


def is_passthrough(field: str) -> bool:
    return field[0] == "_" and field[1:].isdigit()


def path_in(names: Collection[str], wanted: str) -> list[str] | None:
    """Find a column, or a field in it.

    ``a.b`` is the column of that name, or else the field ``b`` of the struct ``a``.
    """
    if wanted in names:
        return [wanted]
    heads = (name for name in names if wanted.startswith(f"{name}."))
    head = max(heads, key=len, default=None)
    return None if head is None else [head, *wanted[len(head) + 1 :].split(".")]


def plain(name: str) -> str:
    """Reduce a name to what is compared: without case, outer spaces, and the apostrophe that keeps
    a spreadsheet from running it.
    """
    return re.sub(f"^'(?={FORMULA})", "", name).strip().casefold()


def distinct_names(names: Sequence[str]) -> list[str]:
    """Give each name as ``plain`` does, but as it is written where that would make two equal."""
    counts = Counter(map(plain, names))
    return [plain(name) if counts[plain(name)] == 1 else name for name in names]


def has(names: Sequence[str], wanted: str) -> bool:
    """Tell whether a column of this name exists, in any letter case."""
    return plain(wanted) in map(plain, names)


def parts_in(given: str, known: Sequence[str]) -> list[str]:
    """Name the columns that some text means: ``street+flat`` are two, unless one is called so."""
    return [given] if has(known, given) else given.split("+")


def stem(left: str, right: str) -> str | None:
    """Return ``id`` for ``id_l`` and ``id_r``, and likewise for other such twins; else None."""
    for first, second in _MARKS:
        gap = "[_ .-]" + "?" * first.isdigit()
        for shape in (f"(.+?){gap}{{}}", f"{{}}{gap}(.+)"):
            one = re.fullmatch(shape.format(first), plain(left))
            other = re.fullmatch(shape.format(second), plain(right))
            if one and other and one[1] == other[1]:
                return one[1]
    return None


def locate(names: Sequence[str], wanted: str) -> str:
    """Find the column of this name: exactly, else in any letter case and without spaces around
    it.
    """
    matching = [name for name in names if name == wanted]
    matching = matching or [name for name in names if plain(name) == plain(wanted)]
    if len(matching) > 1:
        raise InputError(f"the input has {len(matching)} columns called {quote(wanted)}")
    if not matching:
        known = {plain(name): name for name in names}
        near = difflib.get_close_matches(plain(wanted), known, n=1, cutoff=0.5)
        hint = f" Did you mean {quote(known[near[0]])}?" if near else ""
        raise InputError(f"no column {quote(wanted)}.{hint} The columns are {listing(names)}")
    return matching[0]


def choose_pairs(names: Sequence[str], wanted: Mapping[str, str | None]) -> Names:
    """Choose the columns of listed pairs. Ids need no name where no other choice remains."""
    chosen = {field: locate(names, name) for field, name in wanted.items() if name is not None}
    spare = [name for name in names if name not in chosen.values()]
    if needed := [side for side in SIDES if side not in chosen]:
        if len(spare) > len(needed):
            spare = [name for name in spare if name != _PANDAS_INDEX]
        if len(spare) < len(needed):
            raise InputError(
                f"pairs need two id columns, but the columns are {listing(names)}. {_NO_PAIRS}"
            )
        if len(spare) > len(needed):
            raise InputError(
                f"name the id columns with left and right. Choices: {listing(names)}. {_NO_PAIRS}"
            )
        chosen |= {side: locate(names, name) for side, name in zip(needed, spare)}
    if len({*chosen.values()}) < len(chosen):
        raise InputError("left, right and score must be different columns")
    if CLUSTER_ID in (plain(chosen[side]) for side in SIDES):
        raise InputError(f"an id column cannot be called {CLUSTER_ID!r}, as the result's is")
    return {field: chosen[field] for field in wanted}


def choose_keys(names: Sequence[str], wanted: Mapping[str, str | None]) -> Names:
    return {field: locate(names, str(name)) for field, name in wanted.items()}


def choose_like(names: Sequence[str], wanted: Names) -> Names:
    """Choose the columns of further pairs: named like those of the input, else the only two
    left.
    """
    if all(has(names, wanted[side]) for side in SIDES) or len(names) > len(wanted):
        return choose_pairs(names, wanted)
    return choose_pairs(names, {**wanted, **dict.fromkeys(SIDES)})


def choose_nodes(names: Sequence[str], wanted: Names, aliases: Mapping[str, list[str]]) -> Names:
    """Choose the columns of a list of nodes.

    The ids are in the only column left, or a well-named one.
    """

    def first(field: str, among: Sequence[str]) -> str:
        known = (name for name in [wanted[field], *aliases.get(field, [])] if has(among, name))
        return locate(among, next(known, wanted[field]))

    chosen = {field: first(field, names) for field in wanted if field != "id"}
    spare = [name for name in names if name not in (*chosen.values(), _PANDAS_INDEX)]
    if len(spare) > 1 and CLUSTER_ID in chosen:
        spare = [name for name in spare if name not in BESIDE_CLUSTER_ID]
    chosen["id"] = spare[0] if len(spare) == 1 else first("id", spare)
    return {field: chosen[field] for field in wanted}


def no_field(struct: Sequence[str], wanted: str, known: Sequence[str]) -> InputError:
    others = f"its fields are {listing(known)}" if known else "it is no struct"
    return InputError(f"column {quote('.'.join(struct))} has no field {quote(wanted)}; {others}")
