"""Benders decomposition from start to end, for a continuous or an integer first stage.

A continuous first stage needs only the Benders loop. For an integer one, the loop first collects cuts on the
continuous relaxation. The integer master is then solved a few times with new cuts in between, and at last in
one branch-and-bound tree that asks the oracle for lazy cuts.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...core import Floats, Status, gap_closed, tolerances as tol, tree_gap_closed
from ...engines import Settings
from ...engines.tree import TreeOptions
from ...program import Problem
from ..deterministic.lazy_tree import can_use_lazy_cuts, solve_with_lazy_cuts
from ..deterministic.solving import solve
from .loop import BendersLoop
from .master import BendersMaster
from .oracle import BendersOracle
from .stabilisation import TrustRegion

# The continuous relaxation of an integer master only collects cuts, so it is solved to no finer gap.
MIN_ROOT_GAP = 1e-3

# Solving the integer master anew in each round asks the oracle about far fewer points than one tree does. So
# such rounds come before the tree: one for each so many engine solves of an evaluation, up to the maximum.
ENGINE_SOLVES_PER_ROUND = 8
MAX_ROUNDS_BEFORE_TREE = 25

# In such a round the master is solved to a fifth of the open gap, which counts as no wider than this.
MAX_OPEN_GAP = 0.02

# The first trust radius for the continuous variables, once the integer ones are fixed.
RADIUS_WITH_FIXED_INTEGERS = 0.1


class BendersSearch:
    """Solves a two-stage program by Benders decomposition, and keeps the result in the oracle's incumbent.

    Args:
        oracle: Solves the subproblems.
        master: The master problem of that oracle.
        settings: The clock, the gap and the engines.
        stabilize: Whether to keep the steps of the continuous master in a trust region.
    """

    def __init__(
        self, oracle: BendersOracle, master: BendersMaster, settings: Settings, stabilize: bool
    ) -> None:
        self._oracle = oracle
        self._master = master
        self._settings = settings
        self._stabilize = stabilize
        self._incumbent = oracle.incumbent
        all_columns = np.arange(master.problem.width)
        self._loop = BendersLoop(master, self._incumbent, settings.clock, settings.rel_gap, (all_columns,))

    def run(self, start: Floats | None, radius: float, guesses: Iterable[Floats]) -> Status:
        """Search for the optimum.

        Args:
            start: The first point to try, or None for any point that the first-stage constraints allow.
            radius: The first radius of the trust region.
            guesses: Points whose integer values are worth trying. A continuous master does not draw on them.
        """
        problem = self._master.problem
        gap = self._settings.rel_gap
        if not problem.integer.any():
            return self._solve_continuous(problem, start, radius, gap)

        for guess in guesses:
            self._try_integer_point(np.pad(guess, (0, problem.width - len(guess))))
        root_status = self._solve_continuous(problem, start, radius, max(gap / 5, MIN_ROOT_GAP))
        if root_status is Status.INFEASIBLE:
            return root_status
        if root_status is Status.UNBOUNDED:
            return self._unbounded_if_feasible()
        return self._solve_integer()

    def resume(self, point: Floats) -> Status:
        """Search on from a point and from the cuts so far, after the oracle has become stricter."""
        self._master.forget_points()
        self._try_integer_point(point)
        return self._solve_integer()

    def _solve_continuous(
        self, within: Problem, start: Floats | None, radius: float, gap: float, is_subproblem: bool = False
    ) -> Status:
        """Run the Benders loop on the continuous relaxation of `within`."""
        if start is None:
            # A master without cuts is unbounded, so any feasible point is the first.
            solution = solve(within.relaxed().with_costs(0.0), self._settings)
            if not solution.has_point:
                return solution.status
            start = solution.x
        trust_region = None
        if self._stabilize:
            trust_region = TrustRegion(within, self._oracle.is_decision, radius)
        return self._loop.converge(within, gap, start, trust_region, is_subproblem=is_subproblem).status

    def _unbounded_if_feasible(self) -> Status:
        """Return the status of an integer model whose continuous relaxation is unbounded."""
        solution = solve(self._master.with_cuts().with_costs(0.0), self._settings).raise_if_stopped()
        return Status.UNBOUNDED if solution.has_point else solution.status

    def _solve_integer(self) -> Status:
        """Solve the integer master in rounds with new cuts in between, then in one tree if possible."""
        incumbent = self._incumbent
        gap = self._settings.rel_gap
        has_tree = can_use_lazy_cuts(self._master.problem, self._settings)
        num_rounds = 0
        has_stalled = False
        while not gap_closed(incumbent.cost, incumbent.bound, gap):
            if has_tree and (has_stalled or num_rounds >= self._rounds_before_tree()):
                return self._search_tree()
            if has_stalled:
                break

            # There is no use in solving the master more exactly than it describes the model.
            open_gap = (incumbent.cost - incumbent.bound) / (abs(incumbent.bound) + tol.ABSOLUTE_GAP)
            rough_gap = min(open_gap, MAX_OPEN_GAP) / 5
            master_settings = replace(self._settings, rel_gap=max(gap / 2, rough_gap))
            solution = solve(self._master.with_cuts(), master_settings)
            incumbent.raise_bound(solution.bound)
            if not solution.has_point:
                return solution.status
            has_new_cuts = self._try_integer_point(solution.x)
            has_stalled = not has_new_cuts and rough_gap <= gap / 2
            num_rounds += 1
        return self._final_status()

    def _rounds_before_tree(self) -> int:
        rounds = self._oracle.engine_solves_per_evaluation // ENGINE_SOLVES_PER_ROUND
        return min(rounds, MAX_ROUNDS_BEFORE_TREE)

    def _search_tree(self) -> Status:
        """Solve the integer master in one branch-and-bound tree, with lazy cuts from the oracle."""
        options = TreeOptions(start=self._incumbent.x)
        solution = solve_with_lazy_cuts(self._master.with_cuts(), self._oracle, self._settings, options)
        self._incumbent.raise_bound(solution.bound)
        if solution.status is not Status.OPTIMAL:
            return solution.status
        self._try_integer_point(solution.x)
        return self._final_status()

    def _final_status(self) -> Status:
        if tree_gap_closed(self._incumbent.cost, self._incumbent.bound, self._settings.rel_gap):
            return Status.OPTIMAL
        return Status.FEASIBLE

    def _try_integer_point(self, point: Floats) -> bool:
        """Evaluate an integer point and optimise its continuous variables. Say whether it was cut off."""
        problem = self._master.problem
        was_cut_off = self._master.refine(point, problem).changed
        has_continuous_decisions = (self._oracle.is_decision & ~problem.integer).any()
        if has_continuous_decisions:
            fixed = problem.with_integers_fixed(point)
            gap = self._settings.rel_gap / 2
            self._solve_continuous(fixed, point, RADIUS_WITH_FIXED_INTEGERS, gap, is_subproblem=True)
        incumbent = self._incumbent
        self._settings.clock.record_progress(incumbent.cost, incumbent.bound, self._master.describe())
        return was_cut_off
