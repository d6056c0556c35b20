"""The DAG's variable, and the paths that it gives for a date. docs/airflow.md has the keys."""

import datetime
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from bcc_spark.core.errors import InputError, listing, refusing
from bcc_spark.core.flags import is_finite, refuse

PLACEHOLDER = re.compile("{(date|finished_day)}")


class Night(NamedTuple):
    """The dates of one run."""

    date: datetime.date
    finished_day: datetime.date  #: The last whole day that it covers.

    def in_path(self, path: str) -> str:
        return PLACEHOLDER.sub(lambda placeholder: str(getattr(self, placeholder[1])), path)

    def since(self, earlier: datetime.date) -> list["Night"]:
        """List the nights after that date, up to this one."""
        days_ago = map(datetime.timedelta, reversed(range((self.date - earlier).days)))
        return [Night(self.date - ago, self.finished_day - ago) for ago in days_ago]


def _as_list(given: Any) -> list[str]:
    return [*map(str, given)] if isinstance(given, (list, tuple)) else [given]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to run each night, and which results to accept and to keep."""

    input: Sequence[str]
    results: str
    job: str = "cluster"
    flags: Sequence[str] = ()
    add: Sequence[str] = ()
    snapshot: bool = False
    update_flags: Sequence[str] = ()
    whole_every_days: int | None = 30
    erase: str | None = None
    left_erase: str | None = None
    right_erase: str | None = None
    max_largest_cluster: int | None = None
    max_moved_share: float | None = None
    max_shrink: float | None = 0.5
    keep_days: int | None = None

    @classmethod
    def of(cls, text: str) -> "Settings":
        """Read the variable's JSON."""
        with refusing("the settings are no JSON object", ValueError, TypeError):
            given = dict(json.loads(text))
        if unknown := given.keys() - {declared.name for declared in fields(cls)}:
            raise InputError(f"the settings have the unknown keys {listing(sorted(unknown))}")
        if lacking := {"input", "results"} - given.keys():
            raise InputError(f"the settings lack the keys {listing(sorted(lacking))}")
        for name in given.keys() & {"input", "add", "flags", "update_flags"}:
            given[name] = _as_list(given[name])
        return cls(**given)

    def __post_init__(self) -> None:
        refuse(self.job not in ("cluster", "clean"), "job must be 'cluster' or 'clean'")
        refuse(not isinstance(self.snapshot, bool), "snapshot must be true or false")
        for name in ("whole_every_days", "keep_days"):
            days = getattr(self, name)
            refuse(
                days is not None and (type(days) is not int or days < 1),
                f"{name} must be a whole number from 1, not {days!r}",
            )
        for name in ("max_largest_cluster", "max_moved_share", "max_shrink"):
            limit = getattr(self, name)
            refuse(limit is not None and not is_finite(limit), f"{name} must be a number")
        refuse(
            not all(map(PLACEHOLDER.search, self.add)),
            "add must have {date} or {finished_day}, or a day would count twice",
        )
        refuse(self.add and self.snapshot, "give either add or snapshot, not both")
        refuse(
            self.updates and any(flag.startswith("--against") for flag in self.flags),
            "add and snapshot take the rows of one table; with --against, leave them out",
        )
        if self.job == "clean":
            refuse(self.updates, "clean reads the whole log, so leave out add and snapshot")
            refuse(self.erase, "with clean, say left_erase or right_erase")
        else:
            refuse(self.left_erase or self.right_erase, "with cluster, say erase")

    @property
    def updates(self) -> bool:
        return bool(self.add or self.snapshot)

    @property
    def erasures(self) -> dict[str, str]:
        """The path of the lists to erase, for each part of the output that has some."""
        paths = {"": self.erase, "left": self.left_erase, "right": self.right_erase}
        return {part: path for part, path in paths.items() if path}
