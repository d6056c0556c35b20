"""The options of a run, validated once for the API, the flags and the config file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from inspect import signature
from numbers import Integral, Real
from typing import Any, TypeVar

from bcc_spark.errors import InputError, listing, quote

#: A batch lives in the driver's Python process, not on the JVM heap. See docs/sizing.md.
BATCH_EDGES = 12_000_000
#: The kernel numbers the nodes and pairs of a batch with 32 bits.
MOST_BATCH_EDGES = 500_000_000

CHOICES = {
    "missing": ("apart", "ignore"),
    "effort": ("pivot", "normal", "best"),
    "plan": ("auto", "broadcast"),
    "on_bad_rows": ("fail", "skip"),
}


Settings = TypeVar("Settings")


def pick(kind: type[Settings], values: Mapping[str, Any]) -> Settings:
    """Build a dataclass from those of the values that it has a field for."""
    return kind(**{name: values[name] for name in signature(kind).parameters if name in values})


@dataclass(frozen=True)
class Options:
    left: str | None = None
    right: str | None = None
    score: str | None = None
    threshold: float = 0.5
    missing: str = "apart"
    seed: int = 0
    effort: str = "normal"
    certify: bool = False
    on_bad_rows: str = "fail"
    batch_edges: int = BATCH_EDGES
    plan: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be one of {listing(choices)}, not {quote(value)}")
        self._whole("seed", -(2**63), 2**63 - 1)
        self._whole("batch_edges", 1, MOST_BATCH_EDGES)
        if not isinstance(self.certify, bool):
            raise InputError(f"certify must be true or false, not {quote(self.certify)}")
        self._check_threshold()

    def _whole(self, name: str, least: int, most: int) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise InputError(f"{name} must be a whole number, not {quote(value)}")
        if not least <= int(value) <= most:
            raise InputError(f"{name} must be between {least:,} and {most:,}, not {value}")
        object.__setattr__(self, name, int(value))

    def _check_threshold(self) -> None:
        given: object = self.threshold
        if isinstance(given, bool) or not isinstance(given, Real) or not math.isfinite(given):
            raise InputError(f"threshold must be a finite number, not {quote(given)}")
        object.__setattr__(self, "threshold", float(given))
        if self.threshold < 0 and self.missing == "apart":
            raise InputError(
                "a negative threshold would make every unlisted pair an edge; "
                "set missing to 'ignore', or shift the scores"
            )
        if self.threshold >= 1 and self.score is None:
            raise InputError(
                "without a score column every pair scores 1, so threshold must be below 1"
            )
