"""What the solvers know of matching: the step that follows their search."""

from collections.abc import Callable
from typing import NamedTuple

from bcc_spark.core.dataflow.plans import Saved
from bcc_spark.core.jit import Array
from bcc_spark.core.progress import Progress
from bcc_spark.match.matcher import PairScorer
from bcc_spark.match.wholes.in_one_batch import search_matched
from bcc_spark.match.wholes.in_shards import after_search
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.problem import Problem
from bcc_spark.solve.batch.graph import Batch
from bcc_spark.solve.kernel.graph import Graph
from bcc_spark.solve.shards.sharded_graph import ShardedGraph


class AsWholes(NamedTuple):
    """A ``Regrouping`` in which copies follow their original, and clusters meet as wholes."""

    scorer: PairScorer

    def in_one_batch(
        self,
        problem: Problem,
        batch: Batch,
        graph: Graph,
        search: Callable[[Graph], Array],
        is_still: Array,
    ) -> Array:
        return search_matched(problem, self.scorer, batch, graph, search, is_still)

    def in_shards(
        self, problem: Problem, graph: ShardedGraph, labels: Saved, keys: Keys, progress: Progress
    ) -> Saved:
        return after_search(graph, labels, problem, self.scorer, keys, progress)
