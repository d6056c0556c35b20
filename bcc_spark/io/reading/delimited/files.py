"""The delimited files of one input. One of them leads, and all must have its columns."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from bcc_spark.core.dataflow.tables import ArrowTable, Table
from bcc_spark.core.errors import InputError, listing, refusing
from bcc_spark.core.job import FormatOptions
from bcc_spark.core.machine import Cores
from bcc_spark.io.files.listing import FileList
from bcc_spark.io.files.paths import Entry
from bcc_spark.io.reading.budget import ReadBudget
from bcc_spark.io.reading.delimited.header import Evidence, is_letters, is_unnamed
from bcc_spark.io.reading.delimited.look import Look, look_at
from bcc_spark.io.reading.delimited.parse import (
    LETTERS_AS_IDS,
    LIKE_HEADER,
    MULTILINE,
    Layout,
    Notes,
    parse,
)
from bcc_spark.io.reading.forms import recognise
from bcc_spark.io.reading.text import Head, blocks, first_bytes, open_bytes
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import PROBLEM, ROW, Names, locate, plain
from bcc_spark.problem.ids import unescaped
from bcc_spark.problem.requests import Request

#: The name of a file beside CSV files in which we have escaped formulas.
ESCAPED = "_ESCAPED"
ABOUT_THE_DELIMITER = "; if the delimiter is unusual, give it with --delimiter"
_HEADLESS = "files lack the others' header"


def _positions(header: Sequence[str], names: Names) -> dict[str, int]:
    places = {name: place for place, name in enumerate(header)}
    is_plain = len(places) == len(header)
    return {
        field: places[name if is_plain and name in places else locate(header, name)]
        for field, name in names.items()
    }


_AS_SOURCES = " (to match tables with other columns, give each as an input of its own)"


def _columns(look: Look, request: Request) -> tuple[Names, dict[str, int]]:
    """Find the name and the position of each wanted field."""
    if look.header is None:
        widest = max(map(len, look.body), default=request.columns)
        if widest < request.columns:
            raise InputError(
                f"expected {request.columns} columns but found {widest}{ABOUT_THE_DELIMITER}"
            )
        return request.without_header(look.most, has_rows=bool(look.body))
    is_filled = (any(any(row[place : place + 1]) for row in look.body) for place in (0, 1))
    names, chosen = request.under_header(
        ["" if is_unnamed(name) else name for name in look.header],
        has_index_of_pairs=look.header[:2] == ["", ""] and all(is_filled),
    )
    return chosen, _positions(names, chosen)


@dataclass(frozen=True)
class Lead:
    """What the leading file shows. With it, the driver or an executor lays out any other."""

    layout: Layout
    top: str  #: Its text above the first row of data.
    form: FormatOptions

    def layout_of(self, head: Head, name: object, notes: Notes) -> Layout:
        """Lay out another file. It may order its columns otherwise, or lack the header."""
        lead = replace(self.layout, encoding=head.encoding)
        if lead.header and self.top.endswith("\n") and head.text.startswith(self.top):
            return lead
        if not self.form.format and (kind := recognise(head.text[:4096].encode(), name)) != "csv":
            raise InputError(f"the input mixes csv and {kind} ({name}); choose the files by a glob")
        names = (
            {f: lead.header[place] for f, place in lead.positions.items()} if lead.header else {}
        )
        look_with = partial(look_at, head.text, [*names.values()], len(lead.positions))
        form = replace(self.form, delimiter=lead.dialect.delimiter)
        look = look_with(replace(form, header=None) if lead.header else form)
        if look.header and look.evidence < (Evidence.SHAPE if lead.header else Evidence.WORDS):
            look = look_with(replace(form, header=False))
        top = look.body[0] if lead.header and look.body and not look.header else []
        if {*map(plain, filter(None, top))} & {*map(plain, lead.header or ())}:
            look = look_with(replace(form, header=True))  # It has some of the same names.
        layout = replace(lead, start=look.start, header=look.header)
        if not (look.header and lead.header):
            notes[_HEADLESS] += bool(lead.header and look.body)
            return layout
        with refusing(f"the header of {name} differs from the others{_AS_SOURCES}", InputError):
            is_same = look.header == lead.header
            positions = lead.positions if is_same else _positions(look.header, names)
        return replace(layout, positions=positions, least=look.least, most=look.most)


class TextFiles:
    """The files of one input, of which the driver has looked at a few."""

    def __init__(self, listing: FileList, request: Request, form: FormatOptions) -> None:
        self.listing, self.files, self._form = listing, listing.filled, form
        self._is_ours = request.is_ours
        self.heads: dict[str, Head] = {}
        self.heads |= {file.path.uri: self.head_of(file) for file in listing.few}
        head, look = self._leading(request)
        self._look, (self._names, positions) = look, _columns(look, request)
        scores = [row[positions["score"] :][:1] for row in look.body if "score" in positions]
        is_guess = look.evidence == Evidence.WORDS and form.header is None
        layout = Layout(
            encoding=head.encoding,
            dialect=look.dialect,
            start=look.start,
            least=look.least,
            most=look.most,
            header=look.header,
            positions=positions,
            has_decimal_commas=not re.search(r"\.\d", str(scores)),
            letters=look.header[:2] if is_guess and look.header and is_letters(look.header) else [],
        )
        self.lead = Lead(layout, head.text[: look.start], form)
        self.schema = pa.schema((name, pa.string()) for name in (*self._names, PROBLEM, ROW))
        markers = {marker.uri: marker for marker in (f.path.sibling(ESCAPED) for f in self.files)}
        self._markers = {uri for uri, marker in markers.items() if marker.exists()}

    def _leading(self, request: Request) -> tuple[Head, Look]:
        """Choose the first file that has rows enough to judge by."""
        form = self._form
        heads = [*self.heads.values()]
        if request.by_user and request.names and form.header is None:
            form = replace(form, header=True)
        looks = [look_at(head.text, request.names, request.columns, form) for head in heads]
        head, look = max(zip(heads, looks), key=lambda both: min(len(both[1].body), 3))
        tops = [other.body[0] for other in looks if other.body]
        if look.evidence == Evidence.NONE and tops.count(tops[0] if tops else []) == len(tops) > 1:
            look = look_at(head.text, request.names, request.columns, replace(form, header=True))
        return head, look

    def head_of(self, file: Entry) -> Head:
        known = self.heads.get(file.path.uri)
        return known or Head.of(first_bytes(file), self._form.encoding, file.path)

    def is_escaped(self, file: Entry) -> bool:
        return bool(self._markers) and file.path.sibling(ESCAPED).uri in self._markers

    def layout_of(self, file: Entry, head: Head, notes: Notes) -> Layout:
        is_only = len(self.files) == 1
        layout = self.lead.layout if is_only else self.lead.layout_of(head, file.path, notes)
        return replace(layout, is_escaped=self.is_escaped(file))

    @property
    def is_tiny(self) -> bool:
        """Whether the driver has read all of it already, wherever it is."""
        return sum(head.is_whole for head in self.heads.values()) == len(self.files)

    def read_here(self, budget: ReadBudget) -> tuple[Table, Notes]:
        """Parse all files in this process."""
        texts = "".join(head.text for head in self.heads.values() if not head.is_whole)
        rows = sum(file.size for file in self.files) * texts.count("\n") / max(1, len(texts))
        budget.expect(rows=rows / 8)  # Lines further down may be longer.

        def read(file: Entry) -> tuple[list[pa.Table], Notes]:
            head = self.head_of(file)
            notes = Notes()
            text = (
                [head.text] if head.is_whole else blocks(open_bytes(file), head.encoding, file.path)
            )
            return [*map(budget.take, parse(self.layout_of(file, head, notes), text, notes))], notes

        parsed = Cores().map(read, self.files)
        tables = [self.schema.empty_table(), *(rows for tables, _ in parsed for rows in tables)]
        return ArrowTable(pa.concat_tables(tables)), sum((notes for _, notes in parsed), Notes())

    def _warnings(self, notes: Notes) -> Iterator[str]:
        look = self._look
        if titles := [title for title in look.titles if not title.startswith(("#", "%"))]:
            yield f"lines above the header were left out: {listing(titles, 3)}"
        if look.header is None and look.evidence == Evidence.NONE and look.body:
            yield (
                f"the first row ({listing(look.body[0], 3)}) was read as data; say --header if it "
                "names the columns, or --no-header if not"
            )
        yield from (f"{notes[n]:,} {n}" for n in (_HEADLESS, LIKE_HEADER, MULTILINE) if notes[n])

    def described(self, table: Table, notes: Notes) -> InputTable:
        """Give the parsed rows their names, and what was detected."""
        look, names = self._look, self._names
        facts = {
            "delimiter": look.dialect.delimiter,
            "encoding": self.lead.layout.encoding.removesuffix("-sig"),
            "header": look.header is not None,
            "skipped_lines": len(self.lead.top.splitlines()) - (look.header is not None),
        }
        if self.is_escaped(self.files[0]) and not self._is_ours:
            names = dict(zip(names, unescaped(pa.array([*names.values()])).to_pylist()))
        return InputTable(table, names, look.header or (), facts, [*self._warnings(notes)])


def read_text(
    listing: FileList,
    request: Request,
    form: FormatOptions,
    parse_all: Callable[[TextFiles], tuple[Table, Notes]],
) -> InputTable:
    """Read delimited files. ``parse_all`` does so in this process, or on executors."""
    files = TextFiles(listing, request, form)
    table, notes = parse_all(files)
    if notes[LETTERS_AS_IDS]:
        return read_text(listing, request, replace(form, header=False), parse_all)
    return files.described(table, notes)
