"""The folder of a clean log: ``left``, ``right``, ``log`` and a summary, committed as one."""

import json
from dataclasses import asdict
from typing import Any

from bcc_spark.both_sides.log import Log
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError
from bcc_spark.core.job import Output
from bcc_spark.core.summary import CLEAN_VERSION, CleanSummary
from bcc_spark.engine_protocol import Engine
from bcc_spark.io.files.commit import LOG, SUCCESS, SUMMARY, Destination, foreign_in, is_litter
from bcc_spark.io.files.paths import Path
from bcc_spark.problem.columns import SIDES
from bcc_spark.result.write import FolderDraft

BAD_ROWS = "bad_rows"


def summary_in(folder: Path) -> CleanSummary | None:
    """Read the summary of a folder, if ``clean`` has made that."""
    if not (folder / SUMMARY).exists():
        return None
    try:
        written: dict[str, Any] = dict(json.loads((folder / SUMMARY).read()))
    except (ValueError, TypeError):
        return None
    if written.get("clean_version", 0) > CLEAN_VERSION:
        raise InputError(f"a later release has made {folder}; upgrade bcc-spark")
    return CleanSummary(**written) if "clean_version" in written else None


def read_log(engine: Engine, folder: Path, summary: CleanSummary) -> Log:
    """Read a stored log. From text, its columns come back as text."""
    names = summary.columns
    table = engine.read_back(folder / LOG, summary.output_format, names)
    if (count := table.count()) != summary.rows:
        raise InputError(f"{folder / LOG} is damaged: it has {count:,} rows, not {summary.rows:,}")
    return Log(table.map(lambda rows: rows.select([*names])), names)


class CleanDestination(Destination):
    """A ``Destination`` for two results and their log."""

    @property
    def passes(self) -> Path:
        """The folder of finished passes, which outlasts a run that is killed."""
        return self._side / "passes"

    def discard_work(self) -> None:
        super().discard_work()
        self.passes.delete()

    def _check_is_ours(self, names: set[str]) -> None:
        summary = summary_in(self.output)
        if summary is None:
            raise InputError(f"{self.output} was not made by clean, so it is not replaced")
        tables = names & {LOG, BAD_ROWS}
        foreign = [n for n in names - {*SIDES, *tables, SUMMARY, SUCCESS} if not is_litter(n)]
        for name in tables:
            foreign += foreign_in(self.output, name, summary.output_format)
        self._refuse_foreign(foreign)
        for side in SIDES:
            Destination(self.output / side, None, overwrite=True).check_replaceable()

    def finish(
        self, engine: Engine, log: Log, summary: CleanSummary, bad_rows: Table | None = None
    ) -> None:
        """Write the log and the summary beside the two results in the draft, and commit all."""
        output = Output(output_format=summary.output_format, exact_csv=summary.exact_csv)
        draft = FolderDraft(engine, self.draft, output)
        draft.write(LOG, log.named().renamed(), summary.rows)
        if bad_rows:
            draft.write(BAD_ROWS, bad_rows, summary.bad_rows)
        (self.draft / SUMMARY).write((json.dumps(asdict(summary), indent=2) + "\n").encode())
        self.passes.delete()
        self.commit()
