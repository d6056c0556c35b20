"""How pages name a node: by its first values, as a person would, and not by a long id."""

from collections.abc import Sequence

from bcc_spark.problem.records import Fields

_MOST_VALUES, _ENOUGH_CHARACTERS, _MOST_CHARACTERS = 3, 24, 60


def name_by_fields(fields: Fields, label: str) -> str:
    """Name a node by the first values of its record. Without any, its ``label`` is its name."""
    values = list[str]()
    for value in filter(str.strip, fields.values()):
        values.append(" ".join(value[: 2 * _MOST_CHARACTERS].split()))
        if len(values) == _MOST_VALUES or sum(map(len, values)) >= _ENOUGH_CHARACTERS:
            break
    name = " · ".join(values) or label
    return name if len(name) <= _MOST_CHARACTERS else name[: _MOST_CHARACTERS - 1] + "…"


def listed(names: Sequence[str], count: int) -> str:
    """List the first names of so many."""
    more = f"; and {count - len(names):,} more" if count > len(names) else ""
    return "; ".join(names) + more
