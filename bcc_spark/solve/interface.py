"""What the pipeline asks of a solver, and what it gets back."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.jit import Array
from bcc_spark.problem.keys import Keys
from bcc_spark.solve.kernel.scoring import Score

if TYPE_CHECKING:
    from bcc_spark.core.dataflow.plans import Saved
    from bcc_spark.core.progress import Progress
    from bcc_spark.problem.problem import Problem
    from bcc_spark.solve.batch.graph import Batch
    from bcc_spark.solve.kernel.graph import Graph
    from bcc_spark.solve.shards.sharded_graph import ShardedGraph

MOST_NAMED = 5


class NodeCount(NamedTuple):
    """The nodes of one side. What is written must have the same."""

    nodes: int
    checksum: int  #: The XOR of their hashes.


class Capped(NamedTuple):
    """The nodes with more than ``max_degree`` edges."""

    nodes: int
    largest: list[dict[str, Any]]
    tied: list[str]  #: The names of some that have a must-link.


NOTHING_CAPPED = Capped(0, [], [])


class GraphCounts(NamedTuple):
    """What went into the graph."""

    node_counts: list[NodeCount]
    capped: Capped
    rows: int  #: Those of the input that reached the graph, repeats included.
    pairs: int  #: The distinct pairs that it has.


class Bound(NamedTuple):
    """A proved lower bound on the loss."""

    loss: int
    unproved_nodes: int


class Components(NamedTuple):
    """The connected components of the edges."""

    number: int
    largest: int


class Changes(NamedTuple):
    """How many clusters changed in each way, and how many nodes moved."""

    new: int = 0
    gone: int = 0
    grown: int = 0
    shrunk: int = 0
    merged: int = 0
    split: int = 0
    earlier_nodes: int = 0
    surviving_nodes: int = 0
    moved_nodes: int = 0


KINDS_OF_CHANGE = Changes._fields[:6]


class Regrouping(Protocol):
    """A step after the search, which knows more of the nodes than their listed pairs.

    It may move nodes at a cost, so a certificate then only bounds the result, and never changes it.
    """

    def in_one_batch(
        self,
        problem: "Problem",
        batch: "Batch",
        graph: "Graph",
        search: Callable[["Graph"], Array],
        is_still: Array,
    ) -> Array:
        """Search the graph with ``search``, and regroup. Returns a label for each node."""

    def in_shards(
        self,
        problem: "Problem",
        graph: "ShardedGraph",
        labels: "Saved",
        keys: Keys,
        progress: "Progress",
    ) -> "Saved":
        """Regroup the labels that the search has saved."""


class Solver(Protocol):
    """Holds a graph and its present clustering. ``pipeline.py`` calls these in order."""

    keys: Keys  #: Once the graph is built.

    def key(self) -> GraphCounts:
        """Build the graph."""

    def pivot(self) -> int:
        """Start from the pivot phase. Returns its rounds."""

    def adopt(self) -> int:
        """Start from the given clustering instead. Returns how many nodes it lacks."""

    def loss(self) -> int:
        """Measure the present clustering."""

    def refine(self) -> int:
        """Lower the cost, and obey the rules. Returns the loss before."""

    def certify(self) -> Bound:
        """Prove a lower bound, and take the optimum of each component that is proved."""

    def score(self) -> Score:
        """Score the clustering, and give each cluster its id."""

    def components(self) -> Components | None:
        """Count the components, after ``score``.

        Returns None where they would take long to find.
        """

    def inherit(self) -> Changes:
        """Pass the ids of the earlier result on."""

    def tables(self) -> dict[str, Table]:
        """Make the tables of nodes and clusters."""

    def close(self) -> None: ...
