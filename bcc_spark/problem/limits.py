"""How wide and how deep an input may be. Past these, Arrow, Parquet and Python give out."""

import re

import pyarrow as pa

from bcc_spark.core.errors import InputError, quote

MOST_COLUMNS = 10_000
#: Parquet's readers stop at 100 levels, and a list takes two.
MOST_LEVELS = 40


def too_wide(what: str) -> InputError:
    """Make the error for too many columns."""
    return InputError(
        f"{what} has more columns and fields than the limit of {MOST_COLUMNS:,}; "
        "keep only those that you need"
    )


def too_deep(what: str) -> InputError:
    """Make the error for too many levels."""
    return InputError(
        f"{what} is nested deeper than the limit of {MOST_LEVELS} levels; flatten it, or leave "
        "that part out"
    )


def is_about_depth(error: Exception) -> bool:
    """Tell whether Arrow has met a limit of its own before we could look."""
    return bool(re.search(r"(?i)recursion|too deeply nested|nesting|depth", str(error)))


def check_width(columns: int) -> None:
    """Refuse so many columns, if they are too many."""
    if columns > MOST_COLUMNS:
        raise too_wide("the input")


def check_nesting(column: str, kind: pa.DataType) -> None:
    """Refuse a type that has too many levels or fields."""
    level, fields = [kind], 0
    for _ in range(MOST_LEVELS + 1):
        level = [outer.field(at).type for outer in level for at in range(outer.num_fields)]
        if not level:
            return
        fields += len(level)
        if fields > MOST_COLUMNS:
            raise too_wide(f"column {quote(column)}")
    raise too_deep(f"column {quote(column)}")
