"""One layout for each text file of an input, such that all give the same columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bcc_spark.errors import InputError
from bcc_spark.inputs.columns import locate
from bcc_spark.reading import sample as sampling
from bcc_spark.reading.delimited.dialect import Dialect, Wishes, detect
from bcc_spark.reading.delimited.header import Evidence, is_unnamed
from bcc_spark.reading.delimited.parse import Layout
from bcc_spark.reading.forms import Form
from bcc_spark.reading.requests import Request
from bcc_spark.reading.sample import Sample
from bcc_spark.spark.hadoop import Entry

#: Beside CSV files in which formulas were escaped.
ESCAPED = "_ESCAPED"
_CANDIDATES = 3


class TextFile(NamedTuple):
    entry: Entry
    layout: Layout
    sample: Sample  #: Its text is kept only while all files together fit one sample.


class Survey(NamedTuple):
    files: list[TextFile]
    names: dict[str, str]
    facts: dict[str, Any]
    warnings: list[str]


def _lead(files: Sequence[Entry], request: Request, form: Form) -> Dialect:
    """The dialect of the first file that has rows enough to judge by."""
    wishes = Wishes(request.names, request.columns, request.by_user and bool(request.names))
    largest = max(files, key=lambda file: file.size)
    chosen = [*files[:_CANDIDATES], *([] if largest in files[:_CANDIDATES] else [largest])]
    samples = [sampling.sample(file, form.encoding) for file in chosen]
    dialects = [detect(each.text, each.complete, wishes, form) for each in samples]
    at = max(range(len(dialects)), key=lambda at: min(len(dialects[at].body), _CANDIDATES))
    tops = [each.body[0] for each in dialects if each.body]
    if (
        dialects[at].evidence == Evidence.NONE
        and len(tops) > 1
        and tops.count(tops[0]) == len(tops)
    ):
        return detect(samples[at].text, samples[at].complete, wishes, replace(form, header=True))
    return dialects[at]


def _columns(lead: Dialect, request: Request) -> tuple[dict[str, str], dict[str, int]]:
    """For each field, its name and its position."""
    if lead.header is None:
        if not lead.body:
            asked = {field: name or field for field, name in request.fields.items()}
            return asked, {field: at for at, field in enumerate(asked)}
        if (widest := max(map(len, lead.body))) < request.columns and not lead.fit:
            raise InputError(
                f"expected {request.columns} columns but found {widest}; "
                "if the delimiter is unusual, give it with --delimiter"
            )
        positions = request.unnamed(lead.most)
        return {field: field for field in positions}, positions
    names = [f"column_{at + 1}" if is_unnamed(n) else n for at, n in enumerate(lead.header)]
    offered = [name for name, cell in zip(names, lead.header) if not is_unnamed(cell)]
    by_position = any(
        request.position(field) is not None and wanted not in names
        for field, wanted in request.fields.items()
    )
    if (
        by_position
        or len(offered) < len(request.fields)
        or set(request.names) & {*names} - {*offered}
    ):
        offered = names
    chosen = request.among(offered)
    return chosen, {field: names.index(name) for field, name in chosen.items()}


def _aligned(file: Entry, own: Dialect, lead: Dialect, positions: dict[str, int]) -> dict[str, int]:
    if own.header is None or lead.header is None or own.header == lead.header:
        return positions
    try:
        return {
            f: own.header.index(locate(own.header, lead.header[at])) for f, at in positions.items()
        }
    except InputError as error:
        raise InputError(f"the header of {file.path} differs from the others: {error}") from None


def _own_dialect(sample: Sample, lead: Dialect, wishes: Wishes, form: Form) -> Dialect:
    form = replace(form, delimiter=lead.delimiter, header=None if lead.header else form.header)
    own = detect(sample.text, sample.complete, wishes, form)
    if own.header is not None and own.evidence < (
        Evidence.SHAPE if lead.header else Evidence.WORDS
    ):
        own = detect(sample.text, sample.complete, wishes, replace(form, header=False))
    return own if own.header else replace(own, least=lead.least, most=lead.most)


def survey(files: Sequence[Entry], request: Request, form: Form) -> Survey:
    lead = _lead(files, request, form)
    names, positions = _columns(lead, request)
    known = [lead.header[at] for at in positions.values()] if lead.header else []
    wishes, warnings = Wishes(known, len(positions)), list(lead.warnings)
    scores = [
        row[positions["score"]] for row in lead.body if "score" in names and len(row) >= lead.most
    ]
    decimal_comma = not any(re.search(r"\.\d", score) for score in scores)

    surveyed, room, escaped, headless = [], sampling.SAMPLE_BYTES, {}, []
    for file in files:
        sample = sampling.sample(file, form.encoding)
        own = lead if len(files) == 1 else _own_dialect(sample, lead, wishes, form)
        if lead.header and not own.header and own.body:
            headless.append(file.path)
        if (marker := file.path.sibling(ESCAPED)).uri not in escaped:
            escaped[marker.uri] = marker.exists()
        shape = own.skip, own.least, own.most, _aligned(file, own, lead, positions), own.header
        layout = Layout(sample.encoding, lead.delimiter, *shape, decimal_comma, escaped[marker.uri])
        room -= len(sample.text)
        kept = sample if room >= 0 else sample._replace(text=b"", complete=False)
        surveyed.append(TextFile(file, layout, kept))
    if headless:
        warnings.append(f"{len(headless):,} files lack the others' header, such as {headless[0]}")
    if not form.encoding and any(file.layout.encoding == "cp1252" for file in surveyed):
        warnings.append("the text is not UTF-8, and was read as Windows-1252; see --encoding")
    facts = {
        "delimiter": lead.delimiter,
        "encoding": ", ".join(sorted({file.layout.encoding for file in surveyed})),
        "header": lead.header is not None,
        "skipped_lines": len(lead.titles),
    }
    return Survey(surveyed, names, facts, warnings)
