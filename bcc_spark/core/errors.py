"""The one error that blames the caller, and safe quoting for messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input or the options are at fault. The command exits with status 2.

    >>> bcc_spark.cluster_local(pd.DataFrame({"user": ["a"], "item": [1]}), left="usr")
    Traceback (most recent call last):
    bcc_spark.core.errors.InputError: no column 'usr'. Did you mean 'user'? The ...
    """


class NeedsSpark(InputError):
    """One process cannot do this. Under ``--engine auto``, Spark then takes over."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason}, so it needs Spark: say --engine spark, or call cluster")
        self.reason = reason


@contextmanager
def refusing(what: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn errors of these kinds into an ``InputError``, in which their text follows ``what``."""
    try:
        yield
    except NeedsSpark:  # The caller may yet go on with the other engine.
        raise
    except kinds as error:
        if isinstance(error, InputError) and InputError not in kinds:  # It is a ValueError too.
            raise
        raise InputError(f"{what}: {error}") from None


def unaccounted(what: str) -> OSError:
    """Make the error for rows that went missing between two steps."""
    return OSError(
        f"{what}, so nothing was committed. Work files were lost or changed: run again, with a "
        "--work-dir that the driver and all executors share"
    )


def printable(text: str) -> str:
    """Spell out control characters, so that data cannot drive a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quote(value: object, limit: int = 80) -> str:
    """Return a value from the data, as it may appear in a message."""
    if value is None:
        return "null"
    text = str(value)
    return f"'{printable(text[:limit])}{'...' if len(text) > limit else ''}'"


def listing(values: Iterable[object], limit: int = 20) -> str:
    """Quote the first of some values, for a message."""
    quoted = [quote(value) for value in values]
    return ", ".join(quoted[:limit]) + (", ..." if len(quoted) > limit else "")
