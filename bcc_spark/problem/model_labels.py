"""The answers that a language model has given, and whether they are of any use."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import gather
from bcc_spark.core.errors import InputError, listing
from bcc_spark.core.summary import model_labelled
from bcc_spark.problem.casting import as_any_text
from bcc_spark.problem.checks import InputTable, read_values
from bcc_spark.problem.columns import ANSWERED_BY, UNANSWERED

#: Fewer answers may all be alike by chance.
_TELLING_ANSWERS = 10
#: From this share on, a model says the same whatever the pair.
_NEARLY_ALL = 0.95


def _text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim_whitespace(as_any_text(values).fill_null(""))


def _of_models(rows: pa.Table) -> pa.Table:
    rows = pa.table({name: _text(rows[name]) for name in ("match", ANSWERED_BY)})
    return rows.filter((pc.field(ANSWERED_BY) != "") & ~pc.field("match").isin(["", UNANSWERED]))


class ModelLabels(NamedTuple):
    """The names of the models that have answered, and the counts of their replies."""

    models: Sequence[str] = ()
    yes: int = 0
    no: int = 0
    useless: int = 0

    @classmethod
    def of(cls, verdicts: InputTable) -> "ModelLabels":
        """Count them in rows that were read by ``requests.verdicts``."""
        if ANSWERED_BY not in verdicts.names:
            return cls()
        rows = gather(verdicts.table, _of_models)
        match = read_values({"match": "match"}, rows)[0]["match"].to_pylist()
        models = sorted({*rows[ANSWERED_BY].to_pylist()})
        return cls(models, match.count(True), match.count(False), match.count(None))

    @property
    def replies(self) -> int:
        return self.yes + self.no + self.useless

    def _fault(self, expected: Collection[str]) -> str | None:
        decided = self.yes + self.no
        if self.useless > decided:
            return f"gave no yes or no to {self.useless:,} of {self.replies:,} pairs"
        if decided < _TELLING_ANSWERS:
            return None
        for said, count, other in (("yes", self.yes, "no"), ("no", self.no, "yes")):
            if count >= _NEARLY_ALL * decided and other in expected:
                return f"said {said} to {count:,} of {decided:,} pairs, whatever they were"
        return None

    def check(self, expected: Collection[str] = ()) -> None:
        """Refuse replies that are mostly useless, or that hardly have an ``expected`` answer."""
        if fault := self._fault(expected):
            raise InputError(
                f"{listing(self.models)} {fault}, so its answers are not used. Delete them and "
                "ask a larger model, or correct them with bcc-spark review"
            )


def without_model_labels(verdicts: InputTable) -> InputTable:
    """Keep the rows that no model has answered."""
    if ANSWERED_BY not in verdicts.names:
        return verdicts
    table = verdicts.table.map(lambda rows: rows.filter(pc.equal(_text(rows[ANSWERED_BY]), "")))
    return replace(verdicts, table=table)


def about_overrides(overrides: InputTable) -> list[str]:
    """Say how many overrides a model has given, and refuse them if they are of no use."""
    labels = ModelLabels.of(overrides)
    labels.check()
    count = labels.yes + labels.no
    return [f"{count:,} overrides are {model_labelled(labels.models)}"] if count else []
