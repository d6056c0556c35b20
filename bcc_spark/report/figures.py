"""Figures in words, alike on the terminal and on the page."""

import math
from collections.abc import Mapping
from typing import Any


def figure(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:,.6f}".rstrip("0").rstrip(".")


def verdict(summary: Mapping[str, Any]) -> str:
    """What the certificate says. The gap is rounded up, and the proved share down."""
    if summary["gap"] == 0:
        return f"optimal: no clustering costs less than {figure(summary['lower_bound'])}"
    proved = f"{math.floor(summary['proved_share'] * 1000) / 10}% of nodes in proved components"
    if summary["gap"] is None:
        return f"no bound above 0 was found; {proved}"
    gap, bound = math.ceil(summary["gap"] * 10_000) / 100, figure(summary["lower_bound"])
    return f"at most {gap}% above optimal (lower bound {bound}); {proved}"
