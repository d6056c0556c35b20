"""How an option is declared, with its flag, and how its value is checked."""

import math
from collections.abc import Callable, Mapping
from dataclasses import field, fields
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

from bcc_spark.core.errors import InputError, listing, quote

Group = TypeVar("Group")


class Flag(NamedTuple):
    """How an option is written."""

    help: str
    metavar: str | None
    kind: Callable[[str], object]  #: Reads its text. ``bool`` makes it a switch.
    choices: tuple[str, ...] | None
    between: tuple[int, int] | None  #: The least and the most that a number may be.


def word_or_number(text: str) -> str | float:
    """Read a flag that takes either."""
    try:
        return float(text)
    except ValueError:
        return text


def option(
    default: Any,
    help: str,
    metavar: str | None = None,
    kind: Callable[[str], object] = str,
    choices: tuple[str, ...] | None = None,
    between: tuple[int, int] | None = None,
) -> Any:
    """Declare an option: a field of a dataclass, with all that its flag needs."""
    flag = Flag(help, metavar, kind, choices, between)
    return field(default=default, metadata={"flag": flag})


def pick(group: type[Group], values: Mapping[str, Any]) -> Group:
    """Build a group of options from those of the values that it has a field for."""
    names = (declared.name for declared in fields(group))  # type: ignore[arg-type]
    return group(**{name: values[name] for name in names if name in values})


def check_kinds(group: Any) -> None:
    """Hold each value to its flag, and store it as plain Python."""
    for declared in fields(group):
        name = declared.name
        flag = declared.metadata.get("flag")
        value = getattr(group, name)
        if flag is None or (value is None and declared.default is None):
            continue
        if flag.choices and value not in flag.choices:
            raise InputError(f"{name} must be one of {listing(flag.choices)}, not {quote(value)}")
        if flag.kind is bool and not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {quote(value)}")
        if flag.kind is int and (isinstance(value, bool) or not isinstance(value, Integral)):
            raise InputError(f"{name} must be a whole number, not {quote(value)}")
        if flag.kind is float and not is_finite(value):
            raise InputError(f"{name} must be a finite number, not {quote(value)}")
        if flag.between and not flag.between[0] <= value <= flag.between[1]:
            least, most = flag.between
            raise InputError(f"{name} must be between {least:,} and {most:,}, not {value}")
        if flag.kind in (int, float) or flag.metavar == "COL":
            object.__setattr__(group, name, flag.kind(value))


def is_finite(value: object) -> bool:
    """Tell whether a value is a real number, and neither infinite nor a truth value."""
    return not isinstance(value, bool) and isinstance(value, Real) and math.isfinite(value)


def as_names(given: object, message: str) -> list[str]:
    """Read distinct names from a list, or from text with commas."""
    names = given.split(",") if isinstance(given, str) else given
    names = sorted(names, key=str) if isinstance(names, (set, frozenset)) else names
    if not isinstance(names, (list, tuple)) or not names or "" in names:
        raise InputError(message)
    return list(dict.fromkeys(map(str, names)))


def refuse(condition: object, message: str) -> None:
    """Raise an ``InputError`` with this message, if the condition holds."""
    if condition:
        raise InputError(message)
