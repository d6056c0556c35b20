"""Which columns hold the ids and the score, and what a usable row is."""

import difflib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bcc_spark.errors import InputError, listing, quote
from bcc_spark.options import Options

SIDES = ("left", "right")
CLUSTER_ID = "cluster_id"
#: Optional columns in which a reader reports a malformed row: what is wrong, and the row's text.
PROBLEM, ROW = "_bcc_problem", "_bcc_row"
MOST_ID_BYTES = 65_536
#: How a score may be written as text. Java and RE2 read this pattern alike.
NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
#: The name under which pandas saves an unnamed index, as a filtered frame has, to Parquet.
_PANDAS_INDEX = "__index_level_0__"


class Columns(NamedTuple):
    left: str
    right: str
    score: str | None

    def fields(self) -> dict[str, str]:
        return {field: name for field, name in self._asdict().items() if name is not None}


def plain(name: str) -> str:
    return name.strip().casefold()


def locate(names: Sequence[str], wanted: str) -> str:
    """The column of this name: exactly, else in any letter case and without spaces around it."""
    found = [name for name in names if name == wanted]
    found = found or [name for name in names if plain(name) == plain(str(wanted))]
    if len(found) > 1:
        raise InputError(f"the input has {len(found)} columns called {quote(wanted)}")
    if not found:
        known = {plain(name): name for name in names}
        near = difflib.get_close_matches(plain(str(wanted)), known, n=1, cutoff=0.5)
        hint = f" Did you mean {quote(known[near[0]])}?" if near else ""
        raise InputError(f"no column {quote(wanted)}.{hint} The columns are {listing(names)}")
    return found[0]


def choose(names: Sequence[str], options: Options) -> Columns:
    """The columns that the options name. Ids need no name where no other choice remains."""
    left, right, score = (
        None if wanted is None else locate(names, wanted)
        for wanted in (options.left, options.right, options.score)
    )
    spare = [name for name in names if name not in (left, right, score)]
    if needed := [left, right].count(None):
        if len(spare) > needed:
            spare = [name for name in spare if name != _PANDAS_INDEX]
        if len(spare) < needed:
            raise InputError(f"pairs need two id columns, but the columns are {listing(names)}")
        if len(spare) > needed:
            raise InputError(f"name the id columns with left and right. Choices: {listing(names)}")
    left = locate(names, spare.pop(0)) if left is None else left
    right = locate(names, spare.pop(0)) if right is None else right
    if len({left, right, score}) < 3:
        raise InputError("left, right and score must be different columns")
    if CLUSTER_ID in (plain(left), plain(right)):
        raise InputError(f"an id column cannot be called {CLUSTER_ID!r}, as the result's is")
    return Columns(left, right, score)


def choose_truth(names: Sequence[str], pairs: Columns) -> Columns:
    """The columns of true matches: those named like the pairs', else the only two."""
    alike = {plain(pairs.left), plain(pairs.right)} <= set(map(plain, names))
    return choose(names, Options(pairs.left, pairs.right) if alike or len(names) > 2 else Options())


def id_column(names: Sequence[str], wanted: str) -> str:
    """The ids in a list of nodes: its only column, or the one named like the pairs'."""
    return names[0] if len(names) == 1 else locate(names, wanted)


def cluster_fields(names: Sequence[str], wanted: str) -> dict[str, str]:
    """The columns of one side of a clustering."""
    label = locate(names, CLUSTER_ID)
    return {"id": id_column([name for name in names if name != label], wanted), CLUSTER_ID: label}


def empty_id(column: str) -> str:
    return f"a null or empty id in column {quote(column)}"


def bad_score(column: str) -> str:
    return f"a null, NaN, infinite or unreadable score in column {quote(column)}"


def unusable_type(column: str, kind: object) -> InputError:
    return InputError(
        f"column {quote(column)} has type {kind}, but ids must be text, integers, dates or "
        "binary; cast it to one of these"
    )


def unfit_ids(where: str, column: str, kind: object) -> InputError:
    return InputError(f"{where} has ids that do not fit column {quote(column)}, of type {kind}")


def listed_twice(where: str, count: int, example: object) -> InputError:
    return InputError(f"{where} lists {count:,} ids more than once, such as {quote(example)}")


def bad_cluster_ids(where: str) -> InputError:
    return InputError(f"{where} has values of {CLUSTER_ID} that are null or not usable as ids")


def check_id_length(column: str, longest: int) -> None:
    if longest > MOST_ID_BYTES:
        raise InputError(
            f"column {quote(column)} has an id of {longest:,} bytes; the limit is {MOST_ID_BYTES:,}"
        )


def judge_bad_rows(
    problems: Mapping[str, tuple[int, Sequence[str]]], policy: str, where: str = ""
) -> list[str]:
    """Given each problem's count and examples, refuse the input or return the warnings."""
    lines = [
        f"{count:,} {'row' if count == 1 else 'rows'}{where} with {problem}, "
        f"such as {listing(examples[:3])}"
        for problem, (count, examples) in sorted(problems.items())
    ]
    if lines and policy == "fail":
        advice = "Repair them, or set on_bad_rows to 'skip' (--on-bad-rows skip)."
        raise InputError("\n".join([*lines, advice]))
    return [f"skipped {line}" for line in lines]
