"""The growing box that gives an unbounded relaxation a point to cut off.

A relaxation with too few cuts can be unbounded although the problem is not. It then has no optimum at which
to make the next cut. Artificial bounds give it one, and they grow whenever that point cannot be cut off.
"""

import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core import Floats, Ints, Status, tolerances as tol
from ...engines import Session, Solution

# The box starts with this half-width, in scaled variables.
INITIAL_RADIUS = 10.0

# Each growth multiplies the radius by this factor.
GROWTH_FACTOR = 100.0


class SearchBox:
    """Artificial bounds for the variables that have none, used only while a relaxation is unbounded.

    Args:
        *choices: Sets of columns to bound. They are tried in turn until the relaxation has an optimum.
            Without any, an unbounded relaxation is reported as such.

    Attributes:
        radius: The distance of the artificial bounds from the feasible value nearest to zero.
        is_active: Whether the last solve needed the box. Its solution then gives no lower bound.
    """

    def __init__(self, *choices: Ints) -> None:
        self._choices = choices
        self.radius = INITIAL_RADIUS
        self.is_active = False

    def grow(self) -> bool:
        """Enlarge the box. Return False once it is so large that the problem counts as unbounded."""
        self.radius *= GROWTH_FACTOR
        return self.radius < tol.DIVERGED_SIZE

    def solve(self, session: Session) -> Solution:
        """Solve the session, and again inside the box if it is unbounded. Its bounds are restored."""
        solution = session.solve()
        self.is_active = solution.status is Status.UNBOUNDED
        lower = session.lower
        upper = session.upper
        for columns in self._choices:
            if solution.status is not Status.UNBOUNDED:
                break
            solution = replace(self._solve_inside(session, columns, lower, upper), bound=-np.inf)
            session.set_bounds(lower, upper)
        return solution

    def _solve_inside(self, session: Session, columns: Ints, lower: Floats, upper: Floats) -> Solution:
        """Solve with these columns inside the box, which grows until it holds a feasible point."""
        centre = np.clip(0.0, lower, upper)
        radii = np.full(len(lower), np.inf)
        while True:
            radii[columns] = self.radius
            box_lower = np.where(np.isinf(lower), centre - radii, lower)
            box_upper = np.where(np.isinf(upper), centre + radii, upper)
            session.set_bounds(box_lower, box_upper)
            solution = session.solve()
            if solution.status is Status.FAILED and self.radius >= tol.UNBOUNDED_SIZE:
                return Solution(Status.UNBOUNDED)  # This far out, the engine's arithmetic breaks down.
            if solution.status is not Status.INFEASIBLE:
                return solution
            if not self.grow():
                return Solution(Status.FAILED)

    def refine(
        self, solve: Callable[[], Solution], separate: Callable[[Solution], bool], rounds: int = sys.maxsize
    ) -> Solution:
        """Solve and separate in turn, and grow the box whenever a point on it cannot be cut off.

        Args:
            solve: Solves the relaxation, by way of this box's `solve`.
            separate: Adds cuts for a solution, and says whether it has changed the relaxation.
            rounds: The maximum number of solves. If they run out, the last solution is marked FEASIBLE.
        """
        for _ in range(rounds):
            solution = solve()
            if solution.status is not Status.OPTIMAL:
                return solution
            if separate(solution):
                continue
            if not self.is_active:
                return solution
            if not self.grow():
                return Solution(Status.UNBOUNDED)
        return replace(solution, status=Status.FEASIBLE)
