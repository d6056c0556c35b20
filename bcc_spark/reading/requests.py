"""Which columns each kind of input must supply."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bcc_spark.errors import InputError, quote
from bcc_spark.inputs import columns as rules
from bcc_spark.inputs.columns import CLUSTER_ID, SIDES, Columns
from bcc_spark.options import Options

Fields = Mapping[str, str | None]


@dataclass(frozen=True)
class Request:
    fields: Fields  #: For each field, the column that should hold it, if that is known.
    pick: Callable[[Sequence[str], Fields], dict[str, str]]
    by_user: bool = False  #: Then the columns must exist, and digits may be positions, from 1.

    def position(self, field: str) -> int | None:
        wanted = self.fields[field] or ""
        return int(wanted) - 1 if self.by_user and wanted.isascii() and wanted.isdigit() else None

    @property
    def names(self) -> list[str]:
        return [name for f, name in self.fields.items() if name and self.position(f) is None]

    @property
    def columns(self) -> int:
        return max(len(self.fields), *((self.position(field) or 0) + 1 for field in self.fields))

    def among(self, names: Sequence[str]) -> dict[str, str]:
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
    def pick(names: Sequence[str], fields: Fields) -> dict[str, str]:
        named = Options(fields["left"], fields["right"], fields.get("score"))
        return rules.choose(names, named).fields()

    score = {} if options.score is None else {"score": options.score}
    return Request({"left": options.left, "right": options.right, **score}, pick, by_user=True)


def nodes(name: str) -> Request:
    return Request({"id": name}, lambda names, _: {"id": rules.id_column(names, name)})


def truth(columns: Columns) -> Request:
    fields = dict(zip(SIDES, columns))
    return Request(fields, lambda names, _: rules.choose_truth(names, columns).fields())


def one_side(name: str) -> Request:
    fields = {"id": name, CLUSTER_ID: CLUSTER_ID}
    return Request(fields, lambda names, _: rules.cluster_fields(names, name))


def both_sides() -> Request:
    fields = {name: name for name in ("side", "id", CLUSTER_ID)}
    return Request(fields, lambda names, _: {name: rules.locate(names, name) for name in fields})
