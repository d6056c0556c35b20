"""Bringing chosen rows of a large table to this process, unless they outgrow a batch."""

from collections.abc import Callable

import pyarrow as pa

from bcc_spark.core.dataflow.tables import Table, gather, parts_of

Choose = Callable[[pa.Table], pa.Table]


class TooLarge(Exception):
    """The wanted rows outgrow one batch."""


def fetch(table: Table, choose: Choose, total: int, most: int) -> pa.Table:
    """Fetch the chosen ones of a table's ``total`` rows, unless they are more than ``most``."""

    def look(rows: pa.Table) -> tuple[int, pa.Table | None]:
        """Count a chunk's rows. It sends no more than its share, until it is known that all fit."""
        chosen = choose(rows)
        return len(chosen), chosen if len(chosen) * total <= most * len(rows) else None

    scans = [(part, part.scan(look)) for part in parts_of(table)]
    if sum(count for _, chunks in scans for count, _ in chunks) > most:
        raise TooLarge
    fetched: list[pa.Table] = []
    for part, chunks in scans:
        sent = [rows for _, rows in chunks if rows is not None]
        fetched += sent if len(sent) == len(chunks) else [gather(part, choose)]
    return pa.concat_tables(fetched)
