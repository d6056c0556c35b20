"""Delimited text in the one form that Arrow reads right: that of RFC 4180.

Arrow takes spaces around a value for part of it, and knows no delimiter such as ``::``. Worse, it
lets an unclosed quote swallow the rows below. Text with any of these is rewritten or marked here.
"""

import re
from itertools import chain
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.job import SPACES
from bcc_spark.io.reading.text import end_of_lines

#: Marks a quote that opens a value and does not close it.
MISQUOTED = "\ufdd1"
#: Holds the place of a quoted value, while the text around it is changed.
_VALUE = "\ufdd2"
#: With these delimiters, writers seldom quote at all, so a quote that does not close is just text.
_SELDOM_QUOTED = ("\t", "::", "\x01")


class Dialect(NamedTuple):
    """How a file parts its values, and how it writes a quote inside one."""

    delimiter: str
    has_backslashes: bool = False  #: It writes ``\"``, as Spark does, and not ``""``.

    @property
    def separator(self) -> str:
        """The delimiter of the standard text, which has one byte."""
        return self.delimiter if len(self.delimiter.encode()) == 1 else "\x1f"

    @property
    def padding(self) -> str:
        """The characters that may stand around a value, and are no part of it."""
        return " " if self.delimiter == "\t" else " \t"


class Standard(NamedTuple):
    """Whole rows of standard text."""

    text: str
    dialect: Dialect  #: The one that the original turned out to have.
    unfinished: str = ""  #: The original's last row, if that ends inside quotes.
    open_quotes: int = 0


def _replaced(text: str, pattern: str, replacement: str) -> str:
    return str(pc.replace_substring_regex(pa.scalar(text), pattern, replacement).as_py())


def _is_standard(text: str, dialect: Dialect) -> bool:
    if (
        dialect.has_backslashes
        or dialect.delimiter == SPACES
        or dialect.delimiter != dialect.separator
    ):
        return False
    ends = rf"\x{{{ord(dialect.separator):x}}}\r\n"
    padding = dialect.padding
    value = f'"(?:[^"]|"")*"|[^"{ends}{padding}](?:[^{ends}]*[^{ends}{padding}])?|'
    pattern = f"^(?:(?:{value})[{ends}])*(?:{value})$"
    return dialect.separator == dialect.delimiter and bool(
        pc.match_substring_regex(pa.scalar(text), pattern).as_py()
    )


def _quoted_value(dialect: Dialect, may_go_on: bool) -> str:
    """Make the pattern of a quoted value. If the text ``may_go_on``, the last can still be open."""
    is_spaces = dialect.delimiter == SPACES
    delimiter = "[ \t]" if is_spaces else re.escape(dialect.delimiter)
    padding = "" if is_spaces else f"[{dialect.padding}]*"
    content = r'[^"\\]*(?:(?:\\.|"")[^"\\]*)*' if dialect.has_backslashes else '[^"]*(?:""[^"]*)*'
    start = rf"(?:(?<={delimiter})|(?<![^\r\n]))"
    end = rf'"(?={padding}(?:{delimiter}|[\r\n]|\Z))' + (r"|\Z" if may_go_on else "")
    return f'(?s){start}({padding}"{content}(?:{end}))'


def _without_padding(text: str, dialect: Dialect) -> str:
    padding = f"[{dialect.padding}]"
    separator = rf"\x{{{ord(dialect.separator):x}}}"
    text = text.replace(dialect.delimiter, dialect.separator).strip(dialect.padding)
    if not any(character in text for character in dialect.padding):
        return text
    if dialect.delimiter == SPACES:
        text = _replaced(text, "[ \t]{2,}|\t", SPACES)
        separator = ""
    edge = rf"([{separator}\r\n])"
    return _replaced(text, f"{padding}+{edge}{padding}*|{edge}{padding}+", r"\1\2")


def _with_values(outline: str, values: list[str]) -> str:
    return "".join(chain.from_iterable(zip(outline.split(_VALUE), [*values, ""])))


def _rewritten(text: str, dialect: Dialect, may_go_on: bool) -> Standard:
    """Rewrite the text around the quoted values, and mark each quote that does not close."""
    pieces = re.split(_quoted_value(dialect, may_go_on), text)
    outline = _VALUE.join(pieces[::2])
    values = pieces[1::2]
    unfinished = ""
    if may_go_on and outline.endswith(_VALUE):
        end = end_of_lines(outline)
        finished = outline.count(_VALUE, 0, end)
        unfinished = _with_values(outline[end:], values[finished:])
        outline, values = outline[:end], values[:finished]

    def mend(value: re.Match[str]) -> str:
        is_text = dialect.delimiter in _SELDOM_QUOTED
        return '"' + value[0].replace('"', '""') + '"' if is_text else MISQUOTED + value[0]

    inside = rf"[^{re.escape(dialect.separator)}\r\n]"
    outline, count = re.subn(f'(?<!{inside})"{inside}*', mend, _without_padding(outline, dialect))
    values = [value.lstrip() for value in values]
    if dialect.has_backslashes:
        values = [re.sub(r'\\(["\\])', _unescaped, value) for value in values]
    return Standard(_with_values(outline, values), dialect, unfinished, count + bool(unfinished))


def _unescaped(escape: re.Match[str]) -> str:
    return '""' if escape[1] == '"' else escape[1]


def standardised(text: str, dialect: Dialect, may_go_on: bool = False) -> Standard:
    """Rewrite whole lines of text. If the file ``may_go_on``, a last row may be held back."""
    if '"' not in text:
        return Standard(_without_padding(text, dialect), dialect)
    if _is_standard(text, dialect):
        return Standard(text, dialect)
    readings = [_rewritten(text, dialect, may_go_on)]
    if readings[0].open_quotes and '\\"' in text:
        readings.append(_rewritten(text, dialect._replace(has_backslashes=True), may_go_on))
    return min(readings, key=lambda reading: reading.open_quotes)
