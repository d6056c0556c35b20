"""One night's job: an update of the last good result, or a full run that goes on from it."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from typing import Any

from bcc_spark.api.arguments import plain
from bcc_spark.api.cleaning import clean_by
from bcc_spark.api.clustering import cluster_by
from bcc_spark.api.updating import update
from bcc_spark.core.errors import InputError
from bcc_spark.engines.local.engine import Local
from bcc_spark.nightly.checking import denied_ids, results_of
from bcc_spark.nightly.dates import Dates
from bcc_spark.nightly.settings import PLACEHOLDER, Night, Settings

#: Turns the words of a command into the arguments of its function.
Parse = Callable[[Sequence[str]], dict[str, Any]]


def _lists_to_erase(engine: Local, path: str, night: Night) -> str | None:
    """Name all lists up to this night as one input, so that none is lost with a failed night."""
    if not (placeholder := PLACEHOLDER.search(path)):
        return path
    folder = engine.locate(path[: placeholder.start()].rpartition("/")[0] or ".")
    if not folder.exists():
        raise InputError(f"the folder of the lists to erase, {folder}, does not exist")
    entries = engine.locate(PLACEHOLDER.sub("????-??-??", path)).glob()
    named = (entry.path.uri.removeprefix(folder.uri) for entry in entries)
    days = {day for name in named for day in re.findall(r"\d{4}-\d\d-\d\d", name)}
    due = sorted(day for day in days if day <= night.in_path(placeholder[0]))
    return PLACEHOLDER.sub("{" + ",".join(due) + "}", path) if due else None


@dataclass(frozen=True)
class NightlyJob:
    """The job of one date. ``run`` chooses its kind."""

    engine: Local
    settings: Settings
    dates: Dates
    night: Night
    parse: Parse

    @property
    def _output(self) -> str:
        return self.dates.place(self.night.date)

    def _start(self) -> date | None:
        """Choose the result to go on from. An erasure may have removed all before this date."""
        today = self.night.date
        if earlier := self.dates.last_good(today):
            return earlier
        denying = [day for day in self.dates.all() if denied_ids(self.engine, self.dates, day)]
        if today in denying:
            return today
        if any(day > today for day in denying):
            raise InputError(
                f"no result before {today} is left, so this one would bring back the ids that "
                f"{denying[-1]} has erased"
            )
        return None

    def _arguments(self, command: str, *words: str) -> dict[str, Any]:
        return self.parse([command, *map(self.night.in_path, words), "--overwrite"])

    def _is_whole_due(self, start: date) -> bool:
        period = self.settings.whole_every_days
        return bool(period and self.night.date.toordinal() // period > start.toordinal() // period)

    def _update(self, start: date, deny: str | None) -> Any:
        """Bring in the snapshot; or each day since the start, so that a missed one is made up."""
        settings = self.settings
        words = [self.dates.place(start), self._output, *settings.update_flags]
        added = [night.in_path(path) for night in self.night.since(start) for path in settings.add]
        words += [f"--add={path}" for path in added]
        words += [f"--snapshot={path}" for path in settings.input if settings.snapshot]
        words += [f"--deny={deny}"] if deny else []
        is_whole = self._is_whole_due(start) or not (added or settings.snapshot)
        return update(**self._arguments("update", *words, *["--whole"] * is_whole))

    def _erase(self, result: str, deny: str, output: str | None) -> Any:
        arguments = self._arguments("update", result, result, *self.settings.update_flags)
        arguments.update(deny=deny, output=output)
        return update(**arguments)

    def _full_run(self, start: date | None, denials_of: dict[str, Any]) -> Any:
        settings = self.settings
        words = [*settings.input, self._output, *settings.flags]
        words += [f"--previous={self.dates.place(start)}"] if start else []
        if settings.job == "clean":
            return clean_by(self._arguments("clean", *words), denials_of)
        words += ["--updatable"] if settings.updates or settings.erasures else []
        arguments = self._arguments("cluster", *words)
        return cluster_by(
            arguments | {"pairs": arguments["input"], "denials_of": denials_of.get("")}
        )

    def run(self) -> str:
        """Write the result of the date, and return its summary."""
        start = self._start()
        earlier = results_of(self.engine, self.dates.place(start)) if start else {}
        is_updatable = bool(earlier) and all(result.summary.kept for result in earlier.values())
        lists = {
            part: due
            for part, path in self.settings.erasures.items()
            if (due := _lists_to_erase(self.engine, path, self.night))
        }
        with ExitStack() as results:
            if start and is_updatable and self.settings.updates:
                return str(results.enter_context(self._update(start, lists.get(""))))
            denials_of = {}
            # Erasing from a copy finds the duplicates too, and leaves `changes` to tell of it.
            for part in lists if is_updatable else ():
                copy = self._erase(earlier[part].place, lists[part], None)
                denials_of[part] = plain(results.enter_context(copy))
            made = results.enter_context(self._full_run(start, denials_of))
            for part in () if is_updatable else lists:
                place = f"{self._output}/{part}" if part else self._output
                made = results.enter_context(self._erase(place, lists[part], place))
            return str(made)
