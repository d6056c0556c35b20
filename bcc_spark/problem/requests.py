"""Which columns each kind of input must supply."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bcc_spark.errors import InputError, quote
from bcc_spark.options import Options
from bcc_spark.problem import columns
from bcc_spark.problem.columns import SIDES, Names

Fields = Mapping[str, str | None]


@dataclass(frozen=True)
class Request:
    fields: Fields  #: For each field, the column that should hold it, if that is known.
    pick: Callable[[Sequence[str], Fields], Names]
    by_user: bool = False  #: Then the columns must exist, and digits may be positions, from 1.
    is_ours: bool = False  #: We wrote the table, so nothing is to be guessed.

    def position(self, field: str) -> int | None:
        wanted = self.fields[field] or ""
        return int(wanted) - 1 if self.by_user and wanted.isascii() and wanted.isdigit() else None

    @property
    def names(self) -> list[str]:
        return [name for f, name in self.fields.items() if name and self.position(f) is None]

    @property
    def columns(self) -> int:
        return max(len(self.fields), *((self.position(field) or 0) + 1 for field in self.fields))

    def among(self, names: Sequence[str]) -> Names:
        """The name of each field's column."""
        fields = dict(self.fields)
        for field, wanted in self.fields.items():
            at = self.position(field)
            if at is not None and wanted not in names and 0 <= at < len(names):
                fields[field] = names[at]
        return self.pick(names, fields)

    def unnamed(self, width: int) -> dict[str, int]:
        """The position of each field where the columns have no names."""
        if self.by_user and self.names:
            raise InputError(
                f"without a header there is no column {quote(self.names[0])}; "
                "give its position, from 1"
            )
        given = {field: self.position(field) for field in self.fields}
        spare = (at for at in range(self.columns) if at not in given.values())
        positions = {field: next(spare) if at is None else at for field, at in given.items()}
        if len({*positions.values()}) < len(positions):
            raise InputError("left, right and score must be different columns")
        if not all(0 <= at < width for at in positions.values()):
            raise InputError(f"positions count from 1, and the input has {width} columns")
        return positions


def pairs(options: Options) -> Request:
    named = ("score", "left_source", "right_source")
    fields = {side: getattr(options, side) for side in SIDES}
    fields |= {field: name for field in named if (name := getattr(options, field)) is not None}
    return Request(fields, columns.choose_pairs, by_user=True)


def _ends(pairs: Names) -> Names:
    """In the order in which a file without a header holds them."""
    order = ("left_source", "left", "right_source", "right")
    return {field: pairs[field] for field in order if field in pairs}


def truth(pairs: Names) -> Request:
    def pick(names: Sequence[str], _: Fields) -> Names:
        if columns.has(names, "match") and not columns.has([*pairs.values()], "match"):
            raise InputError(
                "the truth has a column 'match', but must list all true matches and nothing "
                "else; give checked pairs as labels (--labels)"
            )
        return columns.choose_like(names, _ends(pairs))

    return Request(_ends(pairs), pick)


def verdicts(pairs: Names) -> Request:
    """Overrides or labels."""
    fields = _ends(pairs) | {"match": "match"}
    return Request(fields, lambda names, _: columns.choose_like(names, fields))


def nodes(pairs: Names, side: int | None, more: Sequence[str] = ()) -> Request:
    """A list of the nodes of one side; or, for None, of all nodes. ``more`` are further fields."""
    fields = {"source": "source"} if "left_source" in pairs else {}
    fields |= {"id": "id" if side is None else pairs[SIDES[side]]} | {name: name for name in more}
    if "side" in fields:
        fields = {"side": "side"} | fields
    aliases = {"id": ["id"]}
    for field, suffix in {"id": "", "source": "_source"}.items():
        if side is None and field in fields:
            twins = [pairs[f"{each}{suffix}"] for each in SIDES]
            aliases[field] = [columns.stem(*twins) or field, *twins]
    return Request(fields, lambda names, _: columns.choose_nodes(names, fields, aliases))


def exactly(fields: Names) -> Request:
    """Columns that we wrote."""
    return Request(fields, lambda _, __: fields, is_ours=True)
