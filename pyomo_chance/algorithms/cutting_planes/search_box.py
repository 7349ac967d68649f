"""The growing box that gives an unbounded relaxation a point to cut off."""

import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core import Floats, Ints, Status, tolerances as tol
from ...engines import Session, Solution

_FIRST_RADIUS, _GROWTH = 10.0, 100.0


class SearchBox:
    """Artificial bounds for a relaxation that is unbounded only because it lacks some cuts.

    Args:
        *choices: The columns to bound. Each choice is tried while the session is still unbounded.

    Attributes:
        is_active: Whether the last solve needed the box. Its solution then bounds nothing.
    """

    def __init__(self, *choices: Ints) -> None:
        self._choices, self.radius, self.is_active = choices, _FIRST_RADIUS, False

    def grow(self) -> bool:
        """False once the box is so large that what is still unbounded counts as such."""
        self.radius *= _GROWTH
        return self.radius < tol.FARTHEST

    def solve(self, session: Session) -> Solution:
        found, lower, upper = session.solve(), session.lower, session.upper
        self.is_active = found.status is Status.UNBOUNDED
        for columns in self._choices:
            if found.status is Status.UNBOUNDED:
                found = replace(self._solve_inside(session, columns, lower, upper), bound=-np.inf)
                session.set_bounds(lower, upper)
        return found

    def _solve_inside(self, session: Session, columns: Ints, lower: Floats, upper: Floats) -> Solution:
        centre, radii = np.clip(0.0, lower, upper), np.full(len(lower), np.inf)
        while True:
            radii[columns] = self.radius
            low = np.where(np.isinf(lower), centre - radii, lower)
            session.set_bounds(low, np.where(np.isinf(upper), centre + radii, upper))
            found = session.solve()
            if found.status is Status.FAILED and self.radius >= tol.FAR:
                return Solution(Status.UNBOUNDED)  # This far out, the engine's arithmetic gives way.
            if found.status is not Status.INFEASIBLE:
                return found
            if not self.grow():
                return Solution(Status.FAILED)

    def refine(
        self, solve: Callable[[], Solution], separate: Callable[[Solution], bool], rounds: int = sys.maxsize
    ) -> Solution:
        """Solve and separate in turn, and grow the box whenever a point on it cannot be cut off.

        `separate` says whether it has changed the relaxation. If the rounds run out, the status is FEASIBLE.
        """
        for _ in range(rounds):
            found = solve()
            if found.status is not Status.OPTIMAL:
                return found
            if not separate(found):
                if not self.is_active:
                    return found
                if not self.grow():
                    return Solution(Status.UNBOUNDED)
        return replace(found, status=Status.FEASIBLE)
