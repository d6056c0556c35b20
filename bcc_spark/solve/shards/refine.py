"""Refinement above one batch: sweeps over the whole graph, then the kernel's search in blocks.

Clean graphs need little of either, and noisy ones more. The pivot phase's share of errors
decides. Sweeps may break a rule; the first block pass enforces them all (see ``rules``).
"""

from collections.abc import Sequence
from typing import NamedTuple

from bcc_spark.core.dataflow.plans import Saved
from bcc_spark.core.progress import Progress
from bcc_spark.solve.kernel.budget import SIZE_CLASSES
from bcc_spark.solve.kernel.building import LEFT
from bcc_spark.solve.kernel.moves import Sweep
from bcc_spark.solve.kernel.refine import Effort
from bcc_spark.solve.kernel.search import cooling
from bcc_spark.solve.shards.blocks import block_pass
from bcc_spark.solve.shards.census import Measure, reported_loss
from bcc_spark.solve.shards.components import connect
from bcc_spark.solve.shards.graph import Labels
from bcc_spark.solve.shards.kicks import HubKick, find_kicks, kicked
from bcc_spark.solve.shards.rules import dissolve_suspects, tie_groups
from bcc_spark.solve.shards.sharded_graph import ShardedGraph
from bcc_spark.solve.shards.sweeps import Half, halves, sweep_plan

#: A longer plan would take Spark longer to analyse than a saved step costs.
_HALVES_PER_SAVE = 4
_SALTS_PER_PASS = 1 << 50
_MOST_PASSES = 20
#: The first pass saves some thirty times as much as the second, on real and on planted graphs.
_FIRST_PASS_LEAD = 30
#: From this share of errors a graph needs annealing: after the pivot phase, and after sweeps.
_NOISY, _NOISY_WHEN_SWEPT = 0.33, 0.2
#: Below this mean degree, a graph gets the schedule for sparse ones.
_SPARSE = 8
#: Up to this share of pairs below the threshold, components are tried first.
_FEW_REPELLING = 0.1
_REPAIR = (1, 0.8, 0.8, 1, 1)
_BETWEEN_PASSES = [Sweep()] * 2


class Goal(NamedTuple):
    """What the options ask of the refinement."""

    effort: str
    has_rules: bool
    has_overrides: bool
    is_assignment: bool  #: The rules leave sweeps nothing useful to do.


class PassBudget(NamedTuple):
    """How much work a graph gets."""

    sweeps: list[Sweep]
    least_passes: int
    #: Passes go on while the next is likely to save more than this share of the loss.
    worthwhile: float
    kicks: int = 0
    repair: Sequence[float] = ()  #: The density in each half-sweep after a kick.


def _budget(goal: Goal, is_noisy: bool, graph: ShardedGraph) -> PassBudget:
    """Choose the work by the effort, and by how noisy, sparse and large the graph is."""
    if goal.is_assignment:
        return PassBudget([], least_passes=6, worthwhile=0.0003)
    if goal.effort == "best":
        return PassBudget(
            cooling(30, 0.5, 0.8), least_passes=5, worthwhile=0.0005, kicks=24, repair=_REPAIR
        )
    least = PassBudget([], least_passes=1, worthwhile=0.003)
    if not is_noisy:
        return least
    is_large = graph.pairs > SIZE_CLASSES[-1]  # One batch spends less on such a component, too.
    if graph.mean_degree < _SPARSE:
        # Gains are an edge or two, which more heat would drown. And a block holds few of a node's
        # neighbours, so sweeps achieve more than passes.
        sweeps = cooling(4 if is_large else 12, 0.2, 1)
        return least._replace(sweeps=sweeps, kicks=0 if is_large else 12, repair=_REPAIR)
    if is_large:
        return least._replace(sweeps=cooling(2, 0.3, 0.8))
    # Kicks form the large clusters here. A discount on size would fuse hubs that belong apart.
    return least._replace(sweeps=cooling(8, 0.5, 1), least_passes=2, kicks=12, repair=_REPAIR)


def measure(graph: ShardedGraph, labels: Saved) -> Measure:
    """Compute the loss of some labels."""
    plan = sweep_plan(graph, labels(Labels), [Half(LEFT, None, 0, is_measured=True)])
    saved = graph.runner.save("measure", plan)
    graph.runner.drop(saved)
    return Measure.of(graph, saved)


class Refinement:
    """One refinement of a sharded graph, which drops each saved step once the next has it."""

    def __init__(self, graph: ShardedGraph, goal: Goal, progress: Progress) -> None:
        self._graph = graph
        self._runner = graph.runner
        self._goal = goal
        self._progress = progress
        self._salt = self._sweeps_done = 0
        self._is_tied = False

    def run(self, pivoted: Saved, earlier: Saved | None) -> tuple[Saved, int]:
        """Return labels that, without rules, cost no more than ``pivoted``, and the loss of
        ``pivoted``.

        Given ``earlier`` labels, it starts from them, and changes them only where that pays.
        """
        self._pivoted = pivoted
        graph = self._graph
        goal = self._goal
        if not (earlier or goal.has_rules):
            by_component = self._by_component(pivoted)
            if by_component:
                return by_component
        if earlier or goal.is_assignment:
            now = earlier or pivoted
            start = measure(graph, pivoted)
            is_noisy = start.error_share >= _NOISY
        else:
            now, start, is_noisy = self._first_sweeps(pivoted)
        if not (start.loss or earlier or goal.has_rules):
            self._runner.drop(now)
            return pivoted, 0
        budget = _budget(goal, is_noisy, graph)
        now = self._settle(now) if earlier else self._anneal(now, budget)
        if goal.has_rules:
            now = self._replace(now, dissolve_suspects(graph, now(Labels), goal.has_overrides))
        now, loss = self._passes(now, budget, keeps_earlier=earlier is not None)
        if loss > start.loss and not goal.has_rules:  # Block passes alone never lose.
            now = self._replace(now, self._passes(pivoted, budget, keeps_earlier=False)[0])
        self._runner.drop(pivoted)
        return now, start.loss

    def _by_component(self, pivoted: Saved) -> tuple[Saved, int] | None:
        """Search each component whole in one pass, or return None if that does not suit the graph.

        It suits where unlisted pairs are free: most components are then settled, and the others
        small.
        """
        graph = self._graph
        if graph.terms.miss or graph.repelling > _FEW_REPELLING * graph.pairs:
            return None
        components, loss = connect(graph, pivoted, self._progress)
        effort = Effort(self._goal.effort, whole_pairs=graph.pairs)
        done = block_pass(graph, components, effort, skips_settled=True, starts_alone=True)
        is_final = not done.has_large_clusters and done.loss <= loss
        self._runner.drop(components, pivoted if is_final else done.labels)
        return (done.labels, loss) if is_final else None

    def _first_sweeps(self, pivoted: Saved) -> tuple[Saved, Measure, bool]:
        """Sweep once or twice.

        Return the labels, the measure of ``pivoted``, and whether the graph is noisy.
        """
        now, start = self._sweep(pivoted, [Sweep(0.1, 0.9)], measured=0)
        if not len(self._graph.mirrored.key):
            return now, start, start.error_share >= _NOISY
        # Its neighbours need a sweep to follow a mirrored node. And such a node misleads the pivot
        # phase, so that a clean graph looks noisy at first.
        now, swept = self._sweep(now, [Sweep()], measured=-1)
        return now, start, swept.error_share >= _NOISY_WHEN_SWEPT

    def _anneal(self, now: Saved, budget: PassBudget) -> Saved:
        """Improve a fresh start by cooling sweeps, and then by kicks at the hubs."""
        now, (loss, _) = self._sweep(now, budget.sweeps, measured=-1)
        for kick in find_kicks(self._graph, budget.kicks):
            now, loss = self._kick(now, loss, kick, budget.repair)
        now = self._tie(now)
        if self._is_tied and budget.sweeps:  # Neighbours follow the nodes that were tied.
            now = self._sweep(now, _BETWEEN_PASSES)[0]
        return now

    def _settle(self, earlier: Saved) -> Saved:
        """Improve earlier clusters by sweeps in which a node moves only for a gain."""
        return self._sweep(self._tie(earlier), [Sweep(settling=True)] * 2)[0]

    def _tie(self, now: Saved) -> Saved:
        """Make the must-links good. From here on, sweeps leave those nodes where they are."""
        self._is_tied = self._goal.has_overrides
        return self._replace(now, tie_groups(self._graph, now(Labels))) if self._is_tied else now

    def _replace(self, old: Saved, new: Saved) -> Saved:
        if old is not self._pivoted:
            self._runner.drop(old)
        return new

    def _sweep(
        self, now: Saved, sweeps: Sequence[Sweep], measured: int | None = None
    ) -> tuple[Saved, Measure]:
        """Run sweeps.

        Return the labels, and the measure before the half-sweep number ``measured``.
        """
        schedule = [half._replace(is_tied=self._is_tied) for half in halves(sweeps, self._salt)]
        measured_loss = Measure(0, 0)
        self._salt += len(sweeps)
        self._sweeps_done += len(sweeps)
        if schedule and measured is not None:
            schedule[measured] = schedule[measured]._replace(is_measured=True)
        for start in range(0, len(schedule), _HALVES_PER_SAVE):
            some = schedule[start : start + _HALVES_PER_SAVE]
            plan = sweep_plan(self._graph, now(Labels), some)
            now = self._replace(now, self._runner.save("sweep", plan))
            if any(half.is_measured for half in some):
                measured_loss = Measure.of(self._graph, now)
            done = (start + len(some)) // 2
            self._progress.report(f"sweep {done} of {len(sweeps)}", done / len(sweeps) / 2)
        return now, measured_loss

    def _kick(
        self, now: Saved, loss: int, kick: HubKick, repair: Sequence[float]
    ) -> tuple[Saved, int]:
        """Try a kick, and return the better labels with their loss.

        Each loss is from before a last half-sweep, which saves a step.
        """
        schedule = [
            Half(
                side=(kick.first_side + number) % 2,
                how=Sweep(density=density),
                salt=self._salt + number,
                is_measured=number == len(repair) - 1,
            )
            for number, density in enumerate(repair)
        ]
        self._salt += len(repair)
        plan = sweep_plan(self._graph, kicked(self._graph, now(Labels), kick), schedule)
        offered = self._runner.save("kick", plan)
        self._progress.report(f"kick, at a node with {kick.hub.edges:,} edges", 0.5)
        offered_loss = reported_loss(self._graph, offered)
        if offered_loss < loss:
            return self._replace(now, offered), offered_loss
        self._runner.drop(offered)
        return now, loss

    def _passes(self, now: Saved, budget: PassBudget, keeps_earlier: bool) -> tuple[Saved, int]:
        """Run block passes while the next is likely to pay, and return the labels with their
        loss.
        """
        before = None
        for number in range(1, _MOST_PASSES + 1):
            effort = Effort(self._goal.effort, number * _SALTS_PER_PASS, self._graph.pairs)
            # Only with a miss is a cluster that costs nothing sure to be connected.
            skips_settled = self._graph.terms.miss > 0 and not self._goal.has_rules
            done = block_pass(
                self._graph, now, effort, skips_settled=skips_settled, keeps_earlier=keeps_earlier
            )
            now = self._replace(now, done.labels)
            self._progress.report(f"block pass {number}", 1 - 0.5 / (number + 1))
            # Only sweeps can take nodes out of a cluster that is too large for a block.
            needs_sweeps = done.has_large_clusters and not (self._goal.has_rules or keeps_earlier)
            likely_saving: float
            if before is not None:
                likely_saving = before - done.loss
            elif needs_sweeps and self._sweeps_done < len(_BETWEEN_PASSES):
                likely_saving = done.loss
            else:
                likely_saving = abs(done.saving) / _FIRST_PASS_LEAD
            is_spent = (
                number >= budget.least_passes and likely_saving <= budget.worthwhile * done.loss
            )
            if is_spent or number == _MOST_PASSES:
                break
            before = done.loss
            if needs_sweeps:
                now = self._sweep(now, _BETWEEN_PASSES)[0]
        return now, done.loss
