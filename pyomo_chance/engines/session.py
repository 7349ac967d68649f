"""Sessions: problems that are changed a little and solved again."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core import Floats, Ints, tolerances as tol
from ..program import Functions, Problem
from .solution import Solution

# One bound for each row or column, or one number for all of them.
Bounds = Floats | float


class Session(ABC):
    """A problem whose rows, bounds and objective change between solves.

    Attributes:
        lower: The variables' current lower bounds.
        upper: Their current upper bounds.
        dual_noise: The share of the largest dual that the engine may leave on a slack row.
    """

    lower: Floats
    upper: Floats
    dual_noise = 0.0

    @abstractmethod
    def add_rows(self, rows: Functions, lower: Bounds = -np.inf, upper: Bounds = 0.0) -> None:
        """Append the constraints `lower <= rows <= upper`."""

    @abstractmethod
    def delete_rows(self, rows: Ints) -> None:
        """Delete the rows at these positions. The others keep their order."""

    @abstractmethod
    def set_row_bounds(self, rows: Ints, lower: Bounds, upper: Bounds) -> None:
        """Replace the bounds of the rows at these positions."""

    @abstractmethod
    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        """Replace the bounds of all variables."""

    @abstractmethod
    def set_objective(self, objective: Functions) -> None:
        """Replace the function to minimise."""

    @abstractmethod
    def solve(self) -> Solution:
        """Solve the problem as it stands."""


def set_first_bounds(session: Session, lower: Floats, upper: Floats) -> None:
    """Set the bounds of a session's first variables, and leave those of the rest."""
    rest = slice(len(lower), None)
    session.set_bounds(np.append(lower, session.lower[rest]), np.append(upper, session.upper[rest]))


class RebuildingSession(Session):
    """A session that solves its problem from scratch each time, and keeps only a starting point.

    Args:
        engine: Solves a problem, given the last solution's point or None.
    """

    dual_noise = tol.DUAL

    def __init__(self, problem: Problem, engine: Callable[[Problem, Floats | None], Solution]) -> None:
        self._problem = problem
        self._solve_from = engine
        self._start: Floats | None = None
        self.lower = problem.lower
        self.upper = problem.upper

    def add_rows(self, rows: Functions, lower: Bounds = -np.inf, upper: Bounds = 0.0) -> None:
        self._problem = self._problem.with_rows(rows, lower, upper)

    def delete_rows(self, rows: Ints) -> None:
        kept = np.delete(np.arange(len(self._problem.rows)), rows)
        self._problem = self._problem.keeping_rows(kept)

    def set_row_bounds(self, rows: Ints, lower: Bounds, upper: Bounds) -> None:
        row_lower = self._problem.row_lower.copy()
        row_upper = self._problem.row_upper.copy()
        row_lower[rows] = lower
        row_upper[rows] = upper
        self._problem = replace(self._problem, row_lower=row_lower, row_upper=row_upper)

    def add_columns(self, count: int, lower: Bounds, upper: Bounds) -> None:
        """Append continuous variables that no row uses yet."""
        self._problem = self._problem.with_columns(count, lower, upper)
        self.lower = self._problem.lower
        self.upper = self._problem.upper
        self._start = None

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._problem = replace(self._problem, lower=lower, upper=upper)
        self.lower = lower
        self.upper = upper

    def set_objective(self, objective: Functions) -> None:
        self._problem = replace(self._problem, objective=objective.widen(self._problem.width))

    def solve(self) -> Solution:
        """Solve without the rows that have no finite bound. Their duals are zero."""
        problem = self._problem
        bounded_rows = np.flatnonzero(np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper))
        solution = self._solve_from(problem.keeping_rows(bounded_rows), self._start)
        if not solution.has_point:
            return solution
        self._start = solution.x
        duals = np.zeros(len(problem.rows))
        duals[bounded_rows] = solution.duals
        return replace(solution, duals=duals, values=problem.rows.values(solution.x))
