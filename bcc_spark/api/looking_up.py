"""``bcc-spark lookup``: the clusters of further rows, as text."""

from collections.abc import Iterator

from bcc_spark.io.writing.lines import as_bytes, csv_header, csv_lines
from bcc_spark.result.result import LocalResult, Result


def found_as_csv(result: Result | LocalResult, rows: str) -> Iterator[str]:
    """Look up the rows of an input, and give the lines of CSV as they are found."""
    for number, matches in enumerate(result._looked_up(rows)):
        if not number:
            yield csv_header(matches.column_names, is_exact=False) + "\n"
        if len(matches):
            yield as_bytes(csv_lines(matches, is_exact=False)).decode()
