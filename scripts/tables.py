"""Markdown tables, printed row by row, since a benchmark takes a while."""

import argparse
import logging
from collections.abc import Callable, Mapping
from pathlib import Path


def row(*cells: object) -> None:
    print(
        "|", " | ".join(f"{c:,}" if isinstance(c, int) else str(c) for c in cells), "|", flush=True
    )


def head(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def print_suites(description: str | None, suites: Mapping[str, Callable[[Path], None]]) -> None:
    """Run the suites that the command line names, or all. Each takes the folder of the data."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(suites)} (default: all)")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for chosen in arguments.suites or suites:
        suites[chosen](arguments.data)
