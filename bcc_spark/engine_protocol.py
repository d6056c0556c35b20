"""The seam between a task and where it runs: in this process, or on Spark."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from bcc_spark.core.dataflow.plans import Runner
from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.job import Output
from bcc_spark.core.options import Options
from bcc_spark.core.progress import Progress
from bcc_spark.io.files.paths import Path
from bcc_spark.io.writing.parts import ForSheets
from bcc_spark.problem.checks import Checker, InputTable
from bcc_spark.problem.clusterings import InputClustering
from bcc_spark.problem.columns import Names
from bcc_spark.problem.problem import Problem
from bcc_spark.problem.requests import Request
from bcc_spark.solve.interface import Solver

if TYPE_CHECKING:
    from bcc_spark.run.memory.memory import Memory


class Engine(Protocol):
    """All that a task needs of the place where it runs: paths, readers, runners, a solver and a
    writer.
    """

    name: str
    progress: Progress

    def checker(self, options: Options) -> Checker: ...

    def read(self, given: Any, request: Request, /) -> InputTable:
        """Read the requested columns of a frame or a path."""

    def more_nodes(self, problem: Problem, checker: Checker) -> Problem:
        """Add the nodes that came with the pairs, as the vertices of a GraphFrame do."""

    def clustering(self, given: Any, pairs: Names, one_table: bool) -> InputClustering:
        """Read a result, or any tables of nodes and their clusters."""

    def learned_by(self, given: Any) -> dict[str, Any] | None:
        """Return what a stored result has learned, or None if ``given`` is no such result."""

    def memory_of(self, given: Any) -> "Memory | None":
        """Return what ``given`` remembers, if it is a result."""

    def exists(self, given: str) -> bool:
        """Tell whether that input is there to be read."""

    def files_of(self, given: str) -> list[str]:
        """Name the files of an input, in their order."""

    def united(self, tables: Sequence[Table]) -> Table: ...

    def solver(self, problem: Problem, checker: Checker) -> Solver: ...

    def runner(self, tables: Iterable[Table]) -> Runner:
        """Give a runner that can take these tables."""

    def runner_for_matching(
        self, tables: Sequence[Table], need: int, fingerprint: Callable[[], str]
    ) -> Runner | None:
        """Give a runner to match these tables on, or None if this process is to match them.

        That would take the memory of ``need`` pairs.
        """

    def staged(self, table: Table) -> Table:
        """Compute these rows once, and not at each reading."""

    def write(self, table: Table, folder: Path, output: Output, for_sheets: ForSheets) -> None: ...

    def read_back(self, folder: Path, format: str, fields: Names) -> Table:
        """Read some columns of a table that ``write`` wrote. CSV and JSON do not keep types."""
