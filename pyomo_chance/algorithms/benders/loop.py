"""The Benders loop: solve a relaxation for a lower bound, try its solution, and tighten the relaxation there.

These are steps 1 and 2 in section 2.3 of Jakub Kudela, "Advanced Decomposition Methods in Stochastic Convex
Optimization". The loop knows nothing of scenarios or cuts, so `gbd`, `bfc` and `cvar_reduction` all use it,
each with a `Relaxation` of its own.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from ...core import Clock, Floats, Ints, Status, gap_closed, tree_gap_closed
from ...engines import Solution
from ...program import Incumbent, Problem
from ..cutting_planes.search_box import SearchBox
from .stabilisation import InOut, TrustRegion

# The search box grows once a point on it has a true cost within this relative gap of the relaxation's cost.
# Until then, the point may lie on the box only because cuts are missing.
GAP_FOR_GROWING_BOX = 1e-3


@dataclass(frozen=True)
class Refinement:
    """The result of trying one point of a relaxation on the true model.

    Attributes:
        changed: Whether the relaxation has been tightened so that it excludes that point.
        point: The point with its epigraph columns at their true values, or None if it is infeasible.
        cost: The true cost of the point, or infinity if it is infeasible.
        tried_other_points: Whether other points were tried in its place. The next lower bound then does not
            measure what this point has gained.
    """

    changed: bool
    point: Floats | None = None
    cost: float = math.inf
    tried_other_points: bool = False

    @staticmethod
    def at(completed: Floats | None, within: Problem, changed: bool) -> "Refinement":
        """Return the result for a point that the subproblems have completed, or None if they could not."""
        if completed is None or not within.satisfies_rows(completed):
            return Refinement(changed)
        return Refinement(changed, completed, within.cost(completed))


class Relaxation(Protocol):
    """A master problem together with the subproblems that refine it."""

    def solve(self, within: Problem, box: SearchBox) -> Solution:
        """Solve with the bounds and the integer variables that `within` gives its first columns."""

    def refine(self, point: Floats, within: Problem) -> Refinement:
        """Try a point, offer it to the incumbent if it is feasible, and tighten the relaxation there."""

    def describe(self) -> str:
        """Return a few words on the progress, for the log."""


@dataclass(frozen=True)
class BendersLoop:
    """Alternates between solving a relaxation and refining it, until the bounds meet.

    Attributes:
        relaxation: The master problem and its subproblems.
        incumbent: The best solution and the lower bound of the whole model.
        clock: Enforces the time limit, and logs each iteration.
        gap: The relative gap at which the incumbent is proven optimal.
        boxed: Sets of columns for a `SearchBox`, which bounds one after another until an unbounded relaxation
            has an optimum.
    """

    relaxation: Relaxation
    incumbent: Incumbent
    clock: Clock
    gap: float
    boxed: tuple[Ints, ...] = ()

    def converge(
        self,
        within: Problem,
        gap: float,
        start: Floats | None = None,
        stabiliser: TrustRegion | InOut | None = None,
        *,
        is_subproblem: bool = False,
        min_gain: float = -math.inf,
    ) -> Solution:
        """Minimise the true cost over `within`.

        Args:
            within: Gives the bounds and the integer variables of the relaxation's first columns.
            gap: The loop ends when the best point that it has tried is within this relative gap of its lower
                bound. It also ends when the incumbent is proven.
            start: A point to try before the first solve of the relaxation.
            stabiliser: Keeps the steps short, once a feasible point is known.
            is_subproblem: Whether `within` is only a part of the model, such as a node of a search tree. Its
                lower bound then does not hold for the model.
            min_gain: The loop gives up, with the status FEASIBLE, when the cuts at a feasible point raise the
                lower bound by less than this share of the gap that is left to the incumbent.

        Returns:
            The relaxation's last optimum, with the loop's status and the best of its lower bounds.
        """
        box = SearchBox(*self.boxed)
        lower_bound = -math.inf
        upper_bound = math.inf
        trial = _first_trial(start)
        optimum = trial
        refinement = Refinement(changed=True)
        while True:
            # Step 2: solve the subproblems at the trial point, for cuts and an upper bound.
            if trial.has_point:
                refinement = self.relaxation.refine(trial.x, within)
                upper_bound = min(upper_bound, refinement.cost)
                if stabiliser is not None and refinement.point is not None:
                    stabiliser.observe(refinement.point, refinement.cost, trial.cost)
                # If the model's own gap is still open, new cuts are worth one more solve.
                cost_to_prove = math.inf if refinement.changed else upper_bound
                if self._log_and_test_gaps(cost_to_prove, lower_bound, gap):
                    return replace(optimum, status=Status.OPTIMAL, bound=lower_bound)
                status = _status_if_stuck(box, trial, optimum, refinement, lower_bound)
                if status is not None:
                    return replace(optimum, status=status, bound=lower_bound)

            # Step 1: solve the master, for a lower bound.
            self.clock.check()
            previous_bound = lower_bound
            optimum = self._solve_master(within, box, stabiliser)
            if optimum.status is Status.INFEASIBLE:
                lower_bound = math.inf
            else:
                lower_bound = max(lower_bound, optimum.bound)
                if not is_subproblem:
                    self.incumbent.raise_bound(lower_bound)
                if self._log_and_test_gaps(upper_bound, lower_bound, gap):
                    return replace(optimum, status=Status.OPTIMAL, bound=lower_bound)
            gain = _gain(refinement, previous_bound, lower_bound)
            if gain < min_gain * (self.incumbent.cost - lower_bound):
                return replace(optimum, status=Status.FEASIBLE, bound=lower_bound)

            # The next trial point is the master's optimum, or a point nearer to the best one.
            trial = optimum
            if stabiliser is not None and stabiliser.has_centre:
                solve_in_box = partial(self._solve_in_box, within)
                trial = stabiliser.step(solve_in_box, optimum, refinement.changed, gap)
            if not trial.has_point:
                return replace(trial, bound=lower_bound)

    def _solve_master(
        self, within: Problem, box: SearchBox, stabiliser: TrustRegion | InOut | None
    ) -> Solution:
        """Solve the relaxation. If it is unbounded, use the search box unless the stabiliser has its own."""
        box.is_active = False
        if stabiliser is not None and stabiliser.has_centre and stabiliser.bounds_steps:
            return self.relaxation.solve(within, SearchBox())
        return self.relaxation.solve(within, box)

    def _solve_in_box(self, within: Problem, lower: Floats, upper: Floats) -> Solution:
        return self.relaxation.solve(within.with_bounds(lower, upper), SearchBox())

    def _log_and_test_gaps(self, upper_bound: float, lower_bound: float, gap: float) -> bool:
        """Log an iteration, and say whether the incumbent's gap or that between these bounds is closed."""
        incumbent = self.incumbent
        self.clock.record_progress(incumbent.cost, incumbent.bound, self.relaxation.describe())
        is_incumbent_proven = gap_closed(incumbent.cost, max(lower_bound, incumbent.bound), self.gap)
        return is_incumbent_proven or gap_closed(upper_bound, lower_bound, gap)


def _first_trial(start: Floats | None) -> Solution:
    """Return the start as a solution for which nothing is predicted, or else a solution without a point."""
    if start is None:
        return Solution(Status.FAILED)
    return Solution(Status.FEASIBLE, start, cost=-math.inf)


def _gain(refinement: Refinement, previous_bound: float, lower_bound: float) -> float:
    """Return how far the cuts at a feasible point have raised the bound, or infinity if that is unknown."""
    if not math.isfinite(previous_bound) or refinement.point is None or refinement.tried_other_points:
        return math.inf
    return lower_bound - previous_bound


def _status_if_stuck(
    box: SearchBox, trial: Solution, optimum: Solution, refinement: Refinement, lower_bound: float
) -> Status | None:
    """Return the status with which the loop ends although its gap is open, or None if it can go on.

    This also grows the search box, if the trial point lies on it and the relaxation is accurate there.
    """
    if trial.status is Status.STOPPED:
        return Status.STOPPED
    if box.is_active:
        is_accurate = not refinement.changed or gap_closed(refinement.cost, trial.cost, GAP_FOR_GROWING_BOX)
        if is_accurate and not box.grow():
            return Status.UNBOUNDED
        return None
    if trial is optimum and trial.cost > -math.inf and not refinement.changed:
        # Nothing cuts off the master's own optimum, so the next solve would return it again.
        if tree_gap_closed(refinement.cost, lower_bound, 0.0):
            return Status.OPTIMAL
        return Status.FEASIBLE
    return None
