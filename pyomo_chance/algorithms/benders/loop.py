"""The Benders loop: solve a relaxation for a bound, try a point on the true model, and refine."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from ...core import Clock, Floats, Ints, Status, gap_closed, tree_gap_closed
from ...engines import Solution
from ...program import Incumbent, Problem
from ..cutting_planes.search_box import SearchBox
from .stabilisation import InOut, TrustRegion

_DESCRIBED = 1e-3
"""A point on the search box is no artefact of missing cuts once its true cost is within this gap."""


@dataclass(frozen=True)
class Refinement:
    """What trying a point has shown.

    Attributes:
        changed: Whether the relaxation has been tightened so that it no longer has that point.
        point, cost: The point with its epigraph columns at their true values, if it is feasible.
        detour: Whether other points were tried in its place, so that the next bound says nothing of it.
    """

    changed: bool
    point: Floats | None = None
    cost: float = math.inf
    detour: bool = False

    @staticmethod
    def at(completed: Floats | None, within: Problem, changed: bool) -> "Refinement":
        """For a point that the subproblems have completed, or have found infeasible."""
        if completed is None or not within.holds(completed):
            return Refinement(changed)
        return Refinement(changed, completed, within.cost(completed))


class Relaxation(Protocol):
    """A master problem together with the subproblems that refine it."""

    def solve(self, within: Problem, box: SearchBox) -> Solution:
        """Solve with the bounds and the integer variables that `within` gives its first columns."""

    def refine(self, point: Floats, within: Problem) -> Refinement:
        """Try a point, offer it to the incumbent if it is feasible, and tighten the relaxation there."""

    def describe(self) -> str:
        """A few words for the log."""


@dataclass(frozen=True)
class BendersLoop:
    """Steps 1 and 2 of section 2.3 of Kudela's thesis.

    Attributes:
        gap: The relative gap at which the incumbent is proven.
        boxed: The choices of columns for the `SearchBox`.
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
        region: TrustRegion | InOut | None = None,
        local: bool = False,
        least_gain: float = -math.inf,
    ) -> Solution:
        """Minimise over `within`. Returns the relaxation's last optimum, with the best of its bounds.

        Args:
            gap: It also ends when the best point that it has tried is within this gap of the bound.
            region: Keeps the steps short, once a feasible point is known.
            local: Whether `within` is only a part of the model, so that its bound is not the model's.
            least_gain: It gives up when a feasible point closes less than this share of the incumbent's gap.
        """
        box, best, bound = SearchBox(*self.boxed), math.inf, -math.inf
        free = trial = (
            Solution(Status.FAILED) if start is None else Solution(Status.FEASIBLE, start, -math.inf)
        )
        refined = Refinement(changed=True)
        while True:
            if trial.has_point:
                refined = self.relaxation.refine(trial.x, within)
                best = min(best, refined.cost)
                if region is not None and refined.point is not None:
                    region.observe(refined.point, refined.cost, trial.cost)
                # If the model's own gap is still open, the new cuts are worth one more solve.
                if self._is_proven(math.inf if refined.changed else best, bound, gap):
                    return replace(free, status=Status.OPTIMAL, bound=bound)
                if (status := self._ending(box, trial, free, refined, bound)) is not None:
                    return replace(free, status=status, bound=bound)
            self.clock.check()
            box.is_active, before = False, bound
            stabilised = region is not None and region.cost < math.inf
            unboxed = region is not None and stabilised and region.bounds_steps
            free = self.relaxation.solve(within, SearchBox() if unboxed else box)
            bound = math.inf if free.status is Status.INFEASIBLE else max(bound, free.bound)
            if not local and free.status is not Status.INFEASIBLE:
                self.incumbent.raise_bound(bound)
            if free.status is not Status.INFEASIBLE and self._is_proven(best, bound, gap):
                return replace(free, status=Status.OPTIMAL, bound=bound)
            telling = math.isfinite(before) and refined.point is not None and not refined.detour
            gain = bound - before if telling else math.inf
            if gain < least_gain * (self.incumbent.cost - bound):
                return replace(free, status=Status.FEASIBLE, bound=bound)
            trial = free
            if region is not None and stabilised:
                trial = region.step(partial(self._solve_inside, within), free, refined.changed, gap)
            if not trial.has_point:
                return replace(trial, bound=bound)

    def _solve_inside(self, within: Problem, lower: Floats, upper: Floats) -> Solution:
        return self.relaxation.solve(within.within(lower, upper), SearchBox())

    def _is_proven(self, best: float, bound: float, gap: float) -> bool:
        incumbent = self.incumbent
        self.clock.step(incumbent.cost, incumbent.bound, self.relaxation.describe())
        whole = gap_closed(incumbent.cost, max(bound, incumbent.bound), self.gap)
        return whole or gap_closed(best, bound, gap)

    @staticmethod
    def _ending(
        box: SearchBox, trial: Solution, free: Solution, refined: Refinement, bound: float
    ) -> Status | None:
        """How the loop ends after a trial point that has proven nothing, if it does."""
        if trial.status is Status.STOPPED:
            return Status.STOPPED
        if box.is_active:
            described = not refined.changed or gap_closed(refined.cost, trial.cost, _DESCRIBED)
            return Status.UNBOUNDED if described and not box.grow() else None
        if trial is free and trial.cost > -math.inf and not refined.changed:
            return Status.OPTIMAL if tree_gap_closed(refined.cost, bound, 0.0) else Status.FEASIBLE
        return None
