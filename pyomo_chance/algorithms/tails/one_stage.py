"""Solves a convex program with CVaRs and no recourse by a sequence of reduced problems.

The program has no expectations and no chance constraints. It may have integer variables, and constraints that
must hold in every scenario, which enter the reduced problem only where they are violated.
"""

from collections.abc import Sequence

import numpy as np

from ...core import Floats, Status, tolerances as tol, tree_gap_closed
from ...engines import Settings
from ...engines.tree import TreeOptions
from ...program import Functions, Problem, Program
from ...reductions.risk_rows import minus_column, with_tail
from ..benders.loop import BendersLoop, Refinement
from ..benders.oracle import BendersOracle
from ..cutting_planes.convexity import convexity_guard
from ..cutting_planes.lazy_rows import violated_robust_rows
from ..deterministic.lazy_tree import can_use_lazy_cuts, solve_with_lazy_cuts
from .guess import first_guess
from .reduced import Formulation, ReducedProblem
from .selection import Partition, Selection, Subset

# A reduced problem becomes exact after a few more iterations, so by default the gap is closed this far.
DEFAULT_GAP = tol.GAP / 100

# The continuous relaxation of an integer model only prepares the search, so it is solved to this gap.
ROOT_GAP = 1e-4

# Up to this many scenarios, an integer model is cheap to solve with all of them, and needs no lazy cuts.
MAX_SCENARIOS_WITHOUT_TREE = 100


class OneStageTails(ReducedProblem):
    """The search over reduced problems for a program without recourse.

    Args:
        program: The program to solve.
        settings: The clock, the gap and the engines.
        subsets: One for each CVaR, to follow the paper's Algorithm 3.1. Without them, each CVaR gets a
            `Partition` around a first guess.

    Attributes:
        guard: Checks the convexity of the rows that enter, and says whether it is proven.
    """

    def __init__(self, program: Program, settings: Settings, subsets: Sequence[Subset] = ()) -> None:
        super().__init__(program, settings, program.core)
        self.guard = convexity_guard(program)
        self._uses_partitions = bool(program.risks) and not subsets
        self._selections: Sequence[Selection] = subsets
        # The loss rows of each CVaR in the last reduced problem, and the last point that was judged.
        self._last_losses: list[Functions] = []
        self._last_x: Floats = np.zeros(0)

    def run(self, gap: float | None = None) -> Status:
        """Solve reduced problems until the bounds are within this relative gap, or `DEFAULT_GAP`."""
        if gap is None:
            gap = DEFAULT_GAP
        core = self.base
        loop = BendersLoop(self, self.incumbent, self.settings.clock, gap, (np.arange(core.width),))
        if self._uses_partitions:
            self._partition_around(first_guess(self.program, self.settings))

        if core.integer.any():
            root_status = loop.converge(core.relaxed(), ROOT_GAP).status
            if root_status is Status.INFEASIBLE:
                return root_status
            if root_status is Status.UNBOUNDED:
                return self._unbounded_if_feasible(loop)
            # A reduced problem describes a CVaR only near one point, and integer points lie far apart.
            needs_tree = self._uses_partitions and self.program.scenarios.size > MAX_SCENARIOS_WITHOUT_TREE
            if root_status is Status.OPTIMAL and needs_tree and can_use_lazy_cuts(core, self.settings):
                tree_status = self._search_tree(loop)
                if tree_status is not Status.FEASIBLE:
                    return tree_status
        return loop.converge(core, gap).status

    def _partition_around(self, x: Floats) -> None:
        self._selections = [Partition(self.program, risk, x) for risk in self.program.risks]

    def _formulate(self) -> Formulation:
        """Add each CVaR's groups to the base problem."""
        problem = self.base
        threshold_columns = []
        self._last_losses = []
        for selection in self._selections:
            losses, groups, probabilities = selection.groups()
            self.guard.check(losses, [selection.risk.name] * len(losses))
            self._last_losses.append(losses)
            threshold_columns.append(problem.width)
            problem = with_tail(problem, selection.risk, losses, groups, probabilities)
        # Each new column is a threshold, or the excess of one group over it.
        num_groups = problem.width - self.base.width - len(threshold_columns)
        return Formulation(problem, threshold_columns, num_groups)

    def refine(self, point: Floats, within: Problem) -> Refinement:
        """Compute the true CVaRs at a point, update the selections, and add the rows that it violates."""
        x = point[: self.base.width].copy()
        changed = False
        for selection, threshold in zip(self._selections, point[self._threshold_columns], strict=True):
            losses, worst_rows = selection.table.max_over_rows(x)
            x[selection.risk.column] = selection.risk.measure.value(self.program.scenarios, losses)
            changed |= selection.update(losses, worst_rows, threshold + tol.NOISE * abs(threshold))

        # If a point comes twice, its rows are violated only by what the engine tolerates.
        is_repeated = np.array_equal(x, self._last_x)
        self._last_x = x
        if not is_repeated:
            violated = violated_robust_rows(self.program, self.guard, x)
            for rows in violated:
                self.base = self.base.with_rows(rows)
            if violated:
                return Refinement(changed=True)

        tolerance_share = tol.STRICT_FACTOR if changed else tol.LENIENT_FACTOR
        if not self.base.satisfies_rows(x, tolerance_share):
            return Refinement(changed)
        cost = self.base.cost(x)
        self._offer(cost, x)
        return Refinement(changed, x, cost)

    def _search_tree(self, loop: BendersLoop) -> Status:
        """Search one tree with the tail of each point as a lazy cut. Return FEASIBLE if that leaves a gap."""
        incumbent = self.incumbent
        oracle = BendersOracle(self.program, self.settings, self.guard, incumbent)
        root = self._with_root_cuts().with_rows(oracle(self._last_solution.x).cuts)
        options = TreeOptions(separator=lambda x, depth: oracle(x))
        solution = solve_with_lazy_cuts(root, oracle, self.settings, options)
        incumbent.raise_bound(solution.bound)
        if solution.status in (Status.INFEASIBLE, Status.STOPPED):
            return solution.status

        if solution.has_point:
            # The tree's tolerances are looser than ours, so the continuous variables are optimised again.
            self._partition_around(solution.x)
            loop.converge(self.program.core.with_integers_fixed(solution.x), loop.gap, is_subproblem=True)
        if tree_gap_closed(incumbent.cost, incumbent.bound, max(loop.gap, self.settings.rel_gap)):
            return Status.OPTIMAL
        return Status.FEASIBLE

    def _with_root_cuts(self) -> Problem:
        """Return the base problem with one cut for each CVaR, which keeps the last relaxation's bound.

        The cut is the mean of the CVaR's loss rows, weighted by their duals. The last rows of the reduced
        problem are, for each CVaR in turn, its loss rows and then the row that defines it.
        """
        problem = self.base
        solution = self._last_solution
        first_row = len(solution.duals)
        for risk, losses in zip(self.program.risks[::-1], self._last_losses[::-1], strict=True):
            defining_row = first_row - 1
            first_row = defining_row - len(losses)
            duals = np.maximum(solution.duals[first_row:defining_row], 0.0)
            if solution.duals[defining_row] > tol.SIMPLEX and duals.any():
                cut = losses.weighted_sum(duals / duals.sum()).tangents(solution.x)
                problem = problem.with_rows(minus_column(cut, risk.column))
        return problem
