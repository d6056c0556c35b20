"""The optimum of one small component, or a bound on it, with HiGHS.

There is one variable per pair (1 = together), and for each square the row
``x[l,r] + x[k,r] + x[k,s] - x[l,s] <= 2``. Rows are added only when violated. The relaxation
contains the paper's bad-square LP. Every limit counts steps, so results are reproducible.
"""

import math
from dataclasses import dataclass

import highspy
import numpy as np

from bcc_spark.kernel.arrays import components
from bcc_spark.kernel.graph import Graph
from bcc_spark.kernel.jit import Array

#: The most left-right pairs, listed or not, of a component that is given to the solver.
MOST_CELLS = 12_000
_ALWAYS_BRANCH_CELLS = 100
_ROUNDS = 80
_SIMPLEX_STEPS = 20_000
_BRANCH_ROUNDS = 12
_BRANCH_NODES = 300
_TOLERANCE = 1e-6


def _violated(x: Array) -> Array:
    """For each pair, the four columns of its most violated square, if it has one."""
    columns = x.shape[1]
    both = x[:, None, :] + x[None, :, :]
    through = both.max(axis=2)[:, :, None] + x[None, :, :]
    l, s = np.nonzero(through.max(axis=1) - x > 2 + _TOLERANCE)  # noqa: E741
    k = through[l, :, s].argmax(axis=1)
    r = both[l, k].argmax(axis=1)
    cells = l * columns + r, k * columns + r, k * columns + s, l * columns + s
    return np.column_stack(cells).astype(np.int32)


@dataclass
class Proof:
    """The best labelling known, its loss, and a bound below every labelling's loss."""

    label: Array
    loss: int
    bound: int


class _Model:
    def __init__(self, graph: Graph, proof: Proof, grain: int) -> None:
        self.graph, self.proof, self.grain = graph, proof, grain
        weight = np.full((graph.left_count, graph.size - graph.left_count), -graph.miss, np.int64)
        weight[graph.left, graph.right - graph.left_count] = graph.weight
        self.flipped = weight.shape[0] > weight.shape[1]  # Finding rows is quadratic in axis 0.
        weight = weight.T if self.flipped else weight
        self.unit = float(graph.weight[graph.weight > 0].mean())
        self.cost = (-weight / self.unit).ravel()
        self.offset = float(-self.cost.clip(max=0).sum())
        self.x = (weight > 0).astype(np.float64)
        self.rows = np.empty((0, 4), np.int32)
        self.highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self.set(output_flag=False, parallel="off", mip_rel_gap=0.0, mip_abs_gap=0.0)
        self.columns = np.arange(weight.size, dtype=np.int32)
        self.highs.addVars(weight.size, np.zeros(weight.size), np.ones(weight.size))
        self.highs.changeColsCost(weight.size, self.columns, self.cost)

    def set(self, **options: float | str) -> None:
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def cut(self) -> bool:
        """Add the rows that ``x`` violates; false if there are none."""
        rows = _violated(self.x)
        count = len(rows)
        if count:
            limits = np.full(count, -highspy.kHighsInf), np.full(count, 2.0)
            starts, values = np.arange(count, dtype=np.int32) * 4, np.tile([1.0, 1, 1, -1], count)
            self.highs.addRows(count, *limits, rows.size, starts, rows.ravel(), values)
            self.rows = np.concatenate([self.rows, rows])
        return count > 0

    def raise_bound(self, objective: float, slack: float) -> None:
        """Every loss is a multiple of the grain, so a bound may be rounded up to one."""
        steps = math.ceil((objective + self.offset - slack) * self.unit / self.grain)
        self.proof.bound = min(self.proof.loss, max(self.proof.bound, steps * self.grain))

    def read_solution(self) -> None:
        """Take ``x`` from the solver, and its rounding if that is a better clustering."""
        self.x = np.array(self.highs.getSolution().col_value).reshape(self.x.shape)
        left, right = np.nonzero((self.x.T if self.flipped else self.x) > 0.5 + _TOLERANCE)
        graph = self.graph
        label = graph.connected(components(graph.size, left, right + graph.left_count))
        if (loss := graph.loss(label)) < self.proof.loss:
            self.proof.label, self.proof.loss = label, loss

    def accept_if_optimal(self) -> None:
        """At a relaxation's optimum: if the best clustering is no dearer, it is optimal."""
        reached = (float(self.cost @ self.x.ravel()) + self.offset) * self.unit
        if self.proof.loss <= reached + 1e-9 * self.unit:
            self.proof.bound = self.proof.loss

    def relax(self) -> bool:
        """Solve the LP; true if that ended within the budget."""
        steps = _SIMPLEX_STEPS
        for _ in range(_ROUNDS):
            if self.proof.bound >= self.proof.loss or not self.cut():
                return True
            self.set(simplex_iteration_limit=steps)
            self.highs.run()
            steps -= self.highs.getInfo().simplex_iteration_count
            solution = self.highs.getSolution()
            if solution.dual_valid:
                # Any non-negative prices give a bound, whatever the solver's tolerances.
                price = (-np.array(solution.row_dual)).clip(0)
                charges = np.outer(price, [1, 1, 1, -1]).ravel()
                reduced = self.cost + np.bincount(self.rows.ravel(), charges, len(self.cost))
                self.raise_bound(reduced.clip(max=0).sum() - 2 * price.sum(), 1e-11 * self.offset)
            if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            self.read_solution()
            self.accept_if_optimal()
        return False

    def branch(self) -> None:
        count = len(self.columns)
        self.highs.changeColsIntegrality(count, self.columns, np.ones(count, np.uint8))
        self.set(simplex_iteration_limit=2**31 - 1, mip_max_nodes=_BRANCH_NODES)
        for _ in range(_BRANCH_ROUNDS):
            label, split = self.proof.label, self.graph.left_count
            together = label[:split, None] == label[None, split:]
            incumbent = (together.T if self.flipped else together).ravel().astype(np.float64)
            self.highs.setSolution(count, self.columns, incumbent)
            self.highs.run()
            if math.isfinite(reached := self.highs.getInfo().mip_dual_bound):
                self.raise_bound(reached, _TOLERANCE * max(1, self.offset))
            if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return
            self.read_solution()
            self.x = self.x.round()
            self.accept_if_optimal()
            if self.proof.bound >= self.proof.loss or not self.cut():
                return


def solve(graph: Graph, proof: Proof, grain: int) -> Proof:
    """Improve ``proof`` from both sides. ``grain`` divides every weight of the connected graph."""
    edges = graph.weight[graph.weight > 0]
    tiny = graph.left_count * (graph.size - graph.left_count) <= _ALWAYS_BRANCH_CELLS

    def worth_branching() -> bool:
        return tiny or proof.loss - proof.bound <= max(3 * edges.mean(), 0.03 * proof.loss)

    # Cutting a third of every edge satisfies all squares, so the LP cannot exceed that.
    if 3 * proof.bound < edges.sum() or worth_branching():
        model = _Model(graph, proof, grain)
        if model.relax() and proof.bound < proof.loss and worth_branching():
            model.branch()
    proof.bound = min(proof.bound, proof.loss)
    return proof
