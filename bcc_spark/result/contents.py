"""What a result holds, and the back end that hands it out as frames of pandas or of Spark."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from bcc_spark.core.dataflow.tables import NamedTable, Table
from bcc_spark.core.summary import Summary
from bcc_spark.engine_protocol import Engine
from bcc_spark.io.files.paths import Path
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.problem import Problem
from bcc_spark.run.assembly import read_pairs
from bcc_spark.run.kept import INPUT, JUDGED
from bcc_spark.run.memory.memory import REMEMBERED, Memory
from bcc_spark.run.outcome import Outcome

#: Makes a frame, which happens only if it is wanted.
MakeFrame = Callable[[], Any]


class Reread(NamedTuple):
    """The pairs and rules of a result, as its run saw them."""

    problem: Problem
    warnings: Sequence[str] = ()  #: If they have changed since.


class BackEnd(Protocol):
    """What differs between results of pandas frames and of Spark's."""

    def retain(self, name: str, named: NamedTable) -> tuple[MakeFrame, Table]:
        """Make a table of a run outlast that run: as a frame, and with its fields."""

    def frame_of(self, pieces: Iterable[pa.Table]) -> Any:
        """Make a frame of what a lookup has found, which comes in one piece or more."""

    def working(self) -> AbstractContextManager[Engine]:
        """Give an engine for a task about the result."""

    def locate_page(self, text: str) -> Path:
        """Find the path to which a report goes."""

    def as_graph(self, sides: Sequence[Any], problem: Callable[[], Problem]) -> Any:
        """Make a GraphFrame, which only Spark's back end can."""

    def close(self) -> None: ...


def _reread(raw: InputTable, problem: Problem) -> Reread:
    if problem.learned:
        return Reread(problem)
    pairs = read_pairs(raw, problem.options, Checker("skip", problem.options.batch_edges)).pairs
    return Reread(replace(problem, pairs=pairs))


@dataclass(frozen=True)
class Contents:
    """The tables of a result, and the way to read its pairs again."""

    back_end: BackEnd
    frames: Mapping[str, MakeFrame]
    table: Callable[[str], Table]  #: With each id column called ``id``.
    reread: Callable[[], Reread]
    kept: Mapping[str, InputTable] = field(default_factory=dict)  #: For ``update``, unless stored.
    stored_memory: Memory | None = None
    read_stored: Callable[[str], InputTable] | None = None  #: Reads a kept table, if it is stored.
    is_in_place: Callable[[], bool] | None = None  #: Tells whether it is still stored there.

    def is_current(self) -> bool:
        return self.is_in_place is None or self.is_in_place()

    def read_kept(self, name: str) -> InputTable:
        return self.read_stored(name) if self.read_stored else self.kept[name]

    def memory(self, summary: Summary) -> Memory:
        """Return what the result with that summary remembers."""
        return self.stored_memory or Memory(summary, dict(self.kept).__getitem__, self.table)

    @classmethod
    def of_run(cls, back_end: BackEnd, outcome: Outcome) -> "Contents":
        """Take the contents from a run.

        They keep no batch in memory but the input. Only probabilities are too dear to compute
        again.
        """
        frames, tables, kept = {}, {}, {}
        for name, named in outcome.tables.items():
            frames[name], tables[name] = back_end.retain(name, named)
        problem = outcome.reading.problem
        for name, named in outcome.kept.items():
            if not (problem.options.updatable or name in REMEMBERED):
                continue
            as_fields = named._replace(names={field: field for field in named.table.schema.names})
            kept[name] = InputTable(back_end.retain(f"kept {name}", as_fields)[1], named.names)
        # The input of an update lies with the previous result, which may go.
        raw = kept.get(INPUT, outcome.reading.raw)
        pairs = problem.pairs if problem.learned else replace(problem.pairs, table=raw.table)
        if JUDGED in kept and not problem.ruled:
            pairs = replace(pairs, table=kept[JUDGED].table)
        rules = replace(
            problem,
            pairs=pairs,
            extra_nodes=(),
            dropped=(),
            earlier=None,
            retired=None,
            clean_rows=None,
            denial=None,
            records=(),
            matcher=None,
            ruled=None,
            regrouping=None,
            survey=problem.matcher.survey if problem.matcher else None,
        )
        return cls(back_end, frames, tables.__getitem__, partial(_reread, raw, rules), kept)
