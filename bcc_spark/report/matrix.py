"""The geometry of the adjacency matrix, ordered by cluster."""

from collections import defaultdict
from typing import NamedTuple

from bcc_spark.report.aggregates import Aggregates

_SIDE = 560
_LARGEST_CELL = 32
_SMALLEST_LABEL = 9
LABEL_CHARACTERS = 20


class Matrix(NamedTuple):
    """The matrix in pixels, ready for the template."""

    cell: int
    outlines: dict[str, str]  #: An SVG path for each kind of square.
    is_labelled: bool
    left_room: int
    top_room: int


def lay_out(aggregates: Aggregates) -> Matrix:
    """Place the squares of the matrix.

    Rows are left nodes. A mark in the margin stands for cut edges that leave an excerpt.
    """
    rows, columns = aggregates.axes
    cell = min(_LARGEST_CELL, _SIDE // max(1, len(rows), len(columns)) + 1)
    squares = defaultdict(list)
    for y, left in enumerate(rows):
        for x, right in enumerate(columns):
            is_edge = (left.key, right.key) in aggregates.edges or left.key == right.key
            is_inside = left.cluster == right.cluster
            if is_edge or is_inside:
                squares["added" if not is_edge else "kept" if is_inside else "cut"].append((x, y))
    squares["cut margin"] = [
        *((len(columns) + 1, y) for y, node in enumerate(rows) if node.key in aggregates.leaving),
        *((x, len(rows) + 1) for x, node in enumerate(columns) if node.key in aggregates.leaving),
    ]
    side, is_labelled = cell - (1 if cell > 6 else 0.5), cell >= _SMALLEST_LABEL
    outlines = {
        kind: "".join(f"M{x * cell} {y * cell}h{side}v{side}h-{side}z" for x, y in places)
        for kind, places in squares.items()
    }
    longest = (max((len(node.name) for node in axis), default=0) for axis in aggregates.axes)
    left_room, top_room = (
        10 + 7 * is_labelled * min(LABEL_CHARACTERS, length) for length in longest
    )
    return Matrix(cell, outlines, is_labelled, left_room, top_room)
