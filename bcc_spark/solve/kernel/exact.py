"""The optimum of one small component, or a bound on it, with HiGHS.

There is one variable per pair (1 = together). With two sides, each square has the row
``x[l,r] + x[k,r] + x[k,s] - x[l,s] <= 2``; in one table, each triangle has the row
``x[a,b] + x[b,c] - x[a,c] <= 1``. Rows are added only when violated. The relaxation contains the
paper's bad-square LP. Every limit counts steps, so results are reproducible.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np

from bcc_spark.core.arrays import components
from bcc_spark.core.caps import APART, TOGETHER
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.graph import FORBIDDEN, Graph

#: The most pairs, listed or not, of a component that is given to the solver.
MOST_CELLS = 12_000
_TOLERANCE = 1e-6


class Steps(NamedTuple):
    """What one component may spend."""

    cutting_rounds: int
    simplex: int
    branching_rounds: int
    branch_nodes: int
    #: Branching starts only if the gap is at most this share, or the component this small.
    gap: float
    cells: int


QUICK = Steps(80, simplex=20_000, branching_rounds=12, branch_nodes=300, gap=0.03, cells=100)
THOROUGH = Steps(300, simplex=200_000, branching_rounds=30, branch_nodes=1000, gap=0.08, cells=400)


def _violated_squares(x: Array, column: Array) -> Array:
    """Find the four columns of each pair's most violated square, if it has one."""
    both = x[:, None, :] + x[None, :, :]
    through = both.max(axis=2)[:, :, None] + x[None, :, :]
    l, s = np.nonzero(through.max(axis=1) - x > 2 + _TOLERANCE)  # noqa: E741
    k = through[l, :, s].argmax(axis=1)
    r = both[l, k].argmax(axis=1)
    return np.column_stack([column[l, r], column[k, r], column[k, s], column[l, s]])


def _violated_triangles(x: Array, column: Array) -> Array:
    """Find the same for triangles. ``x`` is symmetric, with a diagonal of zeros."""
    through = x[:, :, None] + x[None, :, :]
    a, c = np.nonzero(np.triu(through.max(axis=1) - x > 1 + _TOLERANCE, 1))
    b = through[a, :, c].argmax(axis=1)
    return np.column_stack([column[a, b], column[b, c], column[a, c]])


@dataclass
class Proof:
    """The best labelling known, its loss, and a bound below every labelling's loss."""

    label: Array
    loss: int
    bound: int


class _IntegerProgram:
    """One component as a model of HiGHS, which grows by the rows that are violated."""

    def __init__(self, graph: Graph, proof: Proof, divisor: int, steps: Steps) -> None:
        self.graph, self.proof, self.divisor, self.steps = graph, proof, divisor, steps
        # The shorter side comes first, since finding violated squares is quadratic in it.
        self.axes = sorted((np.flatnonzero(mass) for mass in graph.mass.T), key=len)
        first, second = (axis.ravel() for axis in np.meshgrid(*self.axes, indexing="ij"))
        is_cell = first < second if graph.one_table else first >= 0
        self.first, self.second = first[is_cell], second[is_cell]
        self.columns = np.arange(len(self.first), dtype=np.int32)
        column = np.full((graph.size, graph.size), -1, np.int32)
        column[self.first, self.second] = column[self.second, self.first] = self.columns
        self.column = column[np.ix_(*self.axes)]
        listed = column[graph.nodes_of_entries(), graph.neighbour]

        weight = np.full(len(self.columns), -graph.miss, np.int64)
        weight[listed] = graph.weights()
        self.unit = float(weight[weight > 0].mean())
        self.cost = -weight / self.unit
        self.offset = float(-self.cost.clip(max=0).sum())
        shares_source = (graph.sources[self.first] & graph.sources[self.second]).any(axis=1)
        self.lower = np.zeros(len(weight))
        self.upper = np.where(shares_source, 0.0, 1.0)
        if len(graph.rule):
            self.lower[listed[graph.rule == TOGETHER]] = 1
            self.upper[listed[graph.rule == APART]] = 0

        self.x = (weight > 0).clip(self.lower, self.upper)
        self.signs = np.array([1.0, 1, -1] if graph.one_table else [1.0, 1, 1, -1])
        self.rows = np.empty((0, len(self.signs)), np.int32)
        self.highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self.set(output_flag=False, parallel="off", threads=1, mip_rel_gap=0.0, mip_abs_gap=0.0)
        self.highs.addVars(len(weight), self.lower, self.upper)
        self.highs.changeColsCost(len(weight), self.columns, self.cost)

    def set(self, **options: float | str) -> None:
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def run(self) -> bool:
        """Run the solver.

        Returns false if it gave up on this model; one that refuses to start is our fault.
        """
        has_failed = self.highs.run() == highspy.HighsStatus.kError
        if has_failed and self.highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
            raise RuntimeError("HiGHS refused to start, so no component can be solved exactly")
        return not has_failed

    def together(self, label: Array) -> Array:
        x: Array = (label[self.first] == label[self.second]).astype(np.float64)
        return x

    def cut(self) -> bool:
        """Add the rows that ``x`` violates; false if there are none."""
        violated = _violated_triangles if self.graph.one_table else _violated_squares
        rows = violated(np.append(self.x, 0)[self.column], self.column)
        count, width = rows.shape
        if count:
            lower = np.full(count, -highspy.kHighsInf)
            upper = np.full(count, self.signs.sum())
            starts = np.arange(count, dtype=np.int32) * width
            values = np.tile(self.signs, count)
            self.highs.addRows(count, lower, upper, rows.size, starts, rows.ravel(), values)
            self.rows = np.concatenate([self.rows, rows])
        return bool(count)

    def raise_bound(self, objective: float, slack: float) -> None:
        """Raise the bound.

        Every loss is a multiple of the divisor, so it may be rounded up to one.
        """
        multiples = math.ceil((objective + self.offset - slack) * self.unit / self.divisor)
        self.proof.bound = min(self.proof.loss, max(self.proof.bound, multiples * self.divisor))

    def read_solution(self) -> None:
        """Take ``x`` from the solver, and its rounding if that is allowed and better."""
        self.x = np.array(self.highs.getSolution().col_value)
        graph = self.graph
        joined = self.x > 0.5 + _TOLERANCE
        label = graph.components(components(graph.size, self.first[joined], self.second[joined]))
        is_allowed = (self.together(label) <= self.upper).all() and graph.values(
            label
        ).min() > FORBIDDEN // 2
        if is_allowed and (loss := graph.loss(label)) < self.proof.loss:
            self.proof.label, self.proof.loss = label, loss

    def accept_if_optimal(self) -> None:
        """Take the best clustering as optimal, if it is no dearer than the relaxation's optimum."""
        reached = (float(self.cost @ self.x) + self.offset) * self.unit
        if self.proof.loss <= reached + 1e-9 * self.unit:
            self.proof.bound = self.proof.loss

    def relax(self) -> bool:
        """Solve the LP; true if that ended within the budget."""
        simplex = self.steps.simplex
        for _ in range(self.steps.cutting_rounds):
            if self.proof.bound >= self.proof.loss or not self.cut():
                return True
            self.set(simplex_iteration_limit=simplex)
            self.run()
            simplex -= self.highs.getInfo().simplex_iteration_count
            solution = self.highs.getSolution()
            if solution.dual_valid:
                # Any non-negative prices give a bound, whatever the solver's tolerances.
                price = (-np.array(solution.row_dual)).clip(0)
                charges = np.outer(price, self.signs).ravel()
                reduced = self.cost + np.bincount(self.rows.ravel(), charges, len(self.cost))
                least = np.minimum(reduced * self.lower, reduced * self.upper).sum()
                self.raise_bound(least - self.signs.sum() * price.sum(), 1e-11 * self.offset)
            if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            self.read_solution()
            self.accept_if_optimal()
        return False

    def limit_sizes(self) -> None:
        """Add rows by which a node has fewer partners than a cluster has room.

        With two sides, the partners of both ends of a pair that is together make up its cluster.
        """
        most = self.graph.most_mass >> self.graph.one_table
        of_node = [
            np.flatnonzero((self.first == n) | (self.second == n)) for n in range(self.graph.size)
        ]
        for pairs in of_node:
            self.highs.addRow(0, most - 1, len(pairs), pairs.astype(np.int32), np.ones(len(pairs)))
        for cell in () if self.graph.one_table else self.columns:
            both = np.union1d(of_node[self.first[cell]], of_node[self.second[cell]]).astype(
                np.int32
            )
            self.highs.addRow(0, 2 * most - 2, len(both), both, np.where(both == cell, most, 1.0))

    def branch(self) -> None:
        if self.graph.mass.sum() > self.graph.most_mass:
            self.limit_sizes()
        count = len(self.columns)
        self.highs.changeColsIntegrality(count, self.columns, np.ones(count, np.uint8))
        self.set(simplex_iteration_limit=2**31 - 1, mip_max_nodes=self.steps.branch_nodes)
        for _ in range(self.steps.branching_rounds):
            self.highs.setSolution(count, self.columns, self.together(self.proof.label))
            if not self.run():
                return
            reached = self.highs.getInfo().mip_dual_bound
            if math.isfinite(reached):
                self.raise_bound(reached, _TOLERANCE * max(1, self.offset))
            if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return
            self.read_solution()
            self.x = self.x.round()
            self.accept_if_optimal()
            if self.proof.bound >= self.proof.loss or not self.cut():
                return


def solve(graph: Graph, proof: Proof, divisor: int, steps: Steps) -> None:
    """Improve ``proof`` from both sides. ``divisor`` divides every weight of the connected graph.

    HiGHS fixes a thread's scheduler at its first use, so call this only on threads of our own.
    """
    edges = graph.edges().weights()
    left, right = graph.mass.sum(axis=0)
    is_tiny = left * right <= steps.cells

    def worth_branching() -> bool:
        return is_tiny or proof.loss - proof.bound <= max(3 * edges.mean(), steps.gap * proof.loss)

    # Cutting a third of every edge satisfies all squares, and a half all triangles. The LP cannot
    # exceed that. Each edge is listed at both its ends.
    ceiling = edges.sum() // (4 if graph.one_table else 6)
    if len(edges) and (proof.bound < ceiling or worth_branching()):
        model = _IntegerProgram(graph, proof, divisor, steps)
        if model.relax() and proof.bound < proof.loss and worth_branching():
            model.branch()
    proof.bound = min(proof.bound, proof.loss)
