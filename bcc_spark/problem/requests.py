"""Which columns each kind of input must supply."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bcc_spark.core.errors import InputError, quote
from bcc_spark.problem import columns, limits
from bcc_spark.problem.columns import (
    ANSWER_NUMBER,
    ANSWERED_BY,
    AUDIT_KEY,
    CLERICAL,
    CLUSTER_ID,
    GROUPS,
    PAIR_KEY,
    SIDES,
    Names,
)

Fields = Mapping[str, str | None]


@dataclass(frozen=True)
class Request:
    """The columns that are wanted of an input, and how to choose them among those that it has."""

    fields: Fields  #: For each field, the column that should hold it, if that is known.
    pick: Callable[[Sequence[str], Fields], Names]
    by_user: bool = False  #: Then the columns must exist, and digits may be positions, from 1.
    is_ours: bool = False  #: We wrote the table, so nothing is to be guessed.
    passes_all_through: bool = False  #: Every column comes along, as a field of its own.
    #: For text: whether it has a header, if that is not to be detected. ``--header`` goes first.
    header: bool | None = None

    def position(self, field: str) -> int | None:
        """Return the column's position from 0, if the user gave the field as one."""
        wanted = self.fields[field] or ""
        return int(wanted) - 1 if self.by_user and wanted.isascii() and wanted.isdigit() else None

    @property
    def names(self) -> list[str]:
        return [name for f, name in self.fields.items() if name and self.position(f) is None]

    @property
    def columns(self) -> int:
        return max(len(self.fields), *((self.position(field) or 0) + 1 for field in self.fields))

    def check_width(self, columns: int) -> None:
        """Refuse too many columns. A table of ours may have a few more than its input."""
        if not self.is_ours:
            limits.check_width(columns)

    def among(self, names: Sequence[str]) -> Names:
        """Choose each field's column among these names."""
        self.check_width(len(names))
        fields = dict(self.fields)
        for field, wanted in self.fields.items():
            at = self.position(field)
            if at is not None and wanted not in names and 0 <= at < len(names):
                fields[field] = names[at]
        paths = [name for name in self.names if len(columns.path_in(names, name) or ()) > 1]
        chosen = self.pick([*names, *paths], fields)
        if not self.passes_all_through:
            return chosen
        for name, count in Counter(names).items():
            if count > 1:
                columns.locate(names, name)  # Refuses it.
        return chosen | columns.passthrough(names)

    def under_header(
        self, header: Sequence[str], has_index_of_pairs: bool
    ) -> tuple[list[str], Names]:
        """Name all columns of a header, also its empty cells, and choose each field's column.

        One unnamed column is a row number. Two are most likely the ids, as pandas writes them.
        """
        self.check_width(len(header))
        names = [name or _nameless(place) for place, name in enumerate(header)]
        named = [name for name in header if name]
        is_by_position = any(
            self.position(field) is not None and wanted not in names
            for field, wanted in self.fields.items()
        )
        asks_for_nameless = {*self.names} & {*names} - {*named}
        if is_by_position or asks_for_nameless or len(named) < len(self.fields):
            return names, self.among(names)
        if has_index_of_pairs and self.by_user and not self.fields.get("left", True):
            raise InputError(
                "the first two columns have no names, as in an index of two levels. If they are "
                "the ids, say --left 1 --right 2; else name the id columns with --left and --right"
            )
        return names, self.among(named)

    def without_header(self, width: int, has_rows: bool) -> tuple[Names, dict[str, int]]:
        """Choose a name and a position for each field, where the columns have no names."""
        if not has_rows:
            asked = {field: name or field for field, name in self.fields.items()}
            return asked, {field: place for place, field in enumerate(asked)}
        self.check_width(width)
        if self.by_user and self.names:
            raise InputError(
                f"without a header there is no column {quote(self.names[0])}; "
                "give its position, from 1"
            )
        given = {field: self.position(field) for field in self.fields}
        spare = (place for place in range(self.columns) if place not in given.values())
        positions = {f: next(spare) if place is None else place for f, place in given.items()}
        if len({*positions.values()}) < len(positions):
            raise InputError("left, right and score must be different columns")
        if not all(0 <= place < width for place in positions.values()):
            raise InputError(f"positions count from 1, and the input has {width} columns")
        if self.passes_all_through:
            rest = columns.passthrough([*map(_nameless, range(width))])
            positions |= {field: place for place, field in enumerate(rest)}
        if self.passes_all_through or self.pick is columns.choose_keys:
            return {field: _nameless(place) for field, place in positions.items()}, positions
        return {field: field for field in positions}, positions


def _nameless(place: int) -> str:
    return f"column_{place + 1}"


def ends(pairs: Names) -> Names:
    """Take the columns of a pair's two ends, in the order of a file without a header."""
    order = ("left_source", "left", "right_source", "right")
    return {field: pairs[field] for field in order if field in pairs}


def truth(pairs: Names) -> Request:
    """Ask for a list of all true matches."""

    def pick(names: Sequence[str], _: Fields) -> Names:
        for verdict in ("match", CLERICAL):
            if columns.has(names, verdict) and not columns.has([*pairs.values()], verdict):
                raise InputError(
                    f"the truth has a column {verdict!r}, but must list all true matches and "
                    "nothing else; give checked pairs as labels (--labels)"
                )
        return columns.choose_like(names, ends(pairs))

    return Request(ends(pairs), pick)


def verdicts(pairs: Names) -> Request:
    """Ask for answers, overrides or labels, with the fields that they show."""

    def pick(names: Sequence[str], _: Fields) -> Names:
        is_splinks = columns.has(names, CLERICAL) and not columns.has(names, "match")
        wanted = ends(pairs) | {"match": CLERICAL if is_splinks else "match"}
        ours = (PAIR_KEY, AUDIT_KEY, ANSWER_NUMBER, ANSWERED_BY, *GROUPS)
        chosen = columns.choose_like(names, wanted | {n: n for n in ours if columns.has(names, n)})
        others = [name for name, count in Counter(names).items() if count == 1]
        shown = [n for n in others if n.endswith(("_l", "_r")) and n not in chosen.values()]
        return chosen | columns.passthrough(shown)

    return Request(ends(pairs) | {"match": "match"}, pick)


def _named_like_pairs(pairs: Names, field: str) -> list[str]:
    """Return what a list of nodes may call its ``id`` or ``source``, going by the pairs'
    columns.
    """
    twins = [pairs[side if field == "id" else f"{side}_source"] for side in SIDES]
    inner = twins[0].rpartition(".")[2]  # Of a path such as datasetA.id.
    return [columns.stem(*twins) or field, *twins, inner]


def id_names(pairs: Names) -> list[str]:
    """List the names by which a list's column of ids is known, in one table."""
    return ["id", *_named_like_pairs(pairs, "id")]


def nodes(pairs: Names, side: int | None, more: Sequence[str] = ()) -> Request:
    """Ask for a list of the nodes of one side; or, for None, of all nodes.

    ``more`` are further fields.
    """
    fields = {"source": "source"} if "left_source" in pairs else {}
    fields |= {"id": "id" if side is None else pairs[SIDES[side]]} | {name: name for name in more}
    if "side" in fields:
        fields = {"side": "side"} | fields
    aliases = {"id": ["id"], CLUSTER_ID: ["component"]}
    if side is None:
        aliases |= {f: _named_like_pairs(pairs, f) for f in ("id", "source") if f in fields}
    return Request(fields, lambda names, _: columns.choose_nodes(names, fields, aliases))


def exactly(fields: Names) -> Request:
    """Ask for columns that we wrote."""
    return Request(fields, lambda _, __: fields, is_ours=True)
