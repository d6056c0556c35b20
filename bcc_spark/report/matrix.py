"""The adjacency matrix, ordered by cluster, as SVG."""

from collections import defaultdict
from html import escape

from bcc_spark.errors import printable
from bcc_spark.report.aggregates import Aggregates, Node
from bcc_spark.report.subject import as_text

_SIDE = 560
_LARGEST_CELL = 32
_SMALLEST_LABEL = 9
_LABEL_CHARACTERS = 20


def shown(id: bytes, limit: int = 60) -> str:
    """An id as HTML."""
    text = printable(as_text(id))
    return escape(text if len(text) <= limit else text[: limit - 1] + "…")


def _labels(rows: list[Node], columns: list[Node], cell: int) -> list[str]:
    def label(node: Node, place: str) -> str:
        title = f"<title>{shown(node.id, 200)}</title>"
        return f"<text {place}>{shown(node.id, _LABEL_CHARACTERS)}{title}</text>"

    middle = cell / 2 + 3
    return [
        *(
            label(n, f'x="-5" y="{at * cell + middle}" text-anchor="end"')
            for at, n in enumerate(rows)
        ),
        *(
            label(n, f'x="5" y="{at * cell + middle}" transform="rotate(-90)"')
            for at, n in enumerate(columns)
        ),
    ]


def draw(found: Aggregates) -> str:
    """Rows are left nodes. A mark in the margin stands for cut edges that leave an excerpt."""
    rows, columns = found.axes
    cell = min(_LARGEST_CELL, _SIDE // max(1, len(rows), len(columns)) + 1)
    squares = defaultdict(list)
    for y, left in enumerate(rows):
        for x, right in enumerate(columns):
            is_edge, inside = (left.id, right.id) in found.edges, left.cluster == right.cluster
            if is_edge or inside:
                squares["added" if not is_edge else "kept" if inside else "cut"].append((x, y))
    squares["cut margin"] = [
        *((len(columns) + 1, y) for y, node in enumerate(rows) if node.elsewhere),
        *((x, len(rows) + 1) for x, node in enumerate(columns) if node.elsewhere),
    ]
    side = cell - (1 if cell > 6 else 0.5)
    outlines = {
        kind: "".join(f"M{x * cell} {y * cell}h{side}v{side}h-{side}z" for x, y in places)
        for kind, places in squares.items()
    }
    labelled = cell >= _SMALLEST_LABEL
    left_room, top_room = (
        10 + 7 * labelled * min(_LABEL_CHARACTERS, max((len(node.id) for node in axis), default=0))
        for axis in (rows, columns)
    )
    width, height = (len(columns) + 2) * cell + left_room, (len(rows) + 2) * cell + top_room
    return "".join(
        [
            f'<svg id="matrix" role="img" aria-label="Adjacency matrix" width="{width}" ',
            f'viewBox="{-left_room} {-top_room} {width} {height}">',
            f'<rect class="ground" width="{len(columns) * cell}" height="{len(rows) * cell}"/>',
            *(f'<path class="{kind}" d="{outline}"/>' for kind, outline in outlines.items()),
            *(_labels(rows, columns, cell) if labelled else []),
            "</svg>",
        ]
    )
