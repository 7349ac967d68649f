"""What the persistent LP engines share: scaling, row constants, ambiguous statuses and checks."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Floats, Ints, Status, gap_closed, tolerances as tol
from ..program import Functions, Problem
from .base import Session, Settings, Solution
from .certificates import RowCopy
from .scaling import Scaling, row_scales


class LinearSession(Session):
    """A linear program that stays in its engine, so that each solve starts from the last basis.

    Args:
        checked: Recompute each bound from the multipliers, and check each claim of infeasibility. This
            is for a continuous program whose coefficients stay as they are.
    """

    def __init__(self, problem: Problem, settings: Settings, checked: bool = False) -> None:
        self.settings, self._copy = settings, RowCopy() if checked else None
        self.lower = self.upper = self._scales = self._constants = np.zeros(0)
        self.add_columns(problem.width, problem.lower, problem.upper)
        self.set_objective(problem.objective)
        self.add_rows(problem.rows, problem.row_lower, problem.row_upper)

    def add_rows(self, rows: Functions, lower: Any = -np.inf, upper: Any = 0.0) -> None:
        if not len(rows):
            return
        scales, matrix = row_scales(rows), rows.linear
        values = matrix.data * scales[rows.entry_rows]
        low, high = ((bound - rows.constant) * scales for bound in (lower, upper))
        self._add_rows(matrix.indptr, matrix.indices, values, low, high)
        if self._copy is not None:
            self._copy.add(rows.entry_rows, matrix.indices, values, low, high)
        self._scales = np.concatenate([self._scales, scales])
        self._constants = np.concatenate([self._constants, rows.constant])

    def delete_rows(self, rows: Ints) -> None:
        self._delete_rows(np.sort(rows))
        if self._copy is not None:
            self._copy.delete(rows)
        self._scales, self._constants = (np.delete(self._scales, rows), np.delete(self._constants, rows))

    def set_row_bounds(self, rows: Ints, lower: Any, upper: Any) -> None:
        constants, scales = self._constants[rows], self._scales[rows]
        low, high = (lower - constants) * scales, (upper - constants) * scales
        self._set_row_bounds(rows, low, high)
        if self._copy is not None:
            self._copy.lower[rows], self._copy.upper[rows] = low, high

    def expect_changes(self) -> None:
        """A hint that the matrix will change between solves of a few pivots each."""

    def save_basis(self) -> Any:
        """After an optimal solve: something to start a later one from, or None if the engine has nothing."""

    def load_basis(self, saved: Any, copies: int = 1) -> None:
        """Start the next solve from what `save_basis` gave for a program of which this has so many copies."""

    def pivots(self) -> int:
        """How many the last solve took, if the engine can `save_basis`."""
        return 0

    def shift_rows(self, rows: Ints, amounts: Floats, lower: Any, upper: Any) -> None:
        """Add to the constants of rows that have these bounds."""
        self._constants[rows] += amounts
        self.set_row_bounds(rows, lower, upper)

    def add_columns(self, count: int, lower: Any, upper: Any) -> None:
        low, high = np.zeros(count) + lower, np.zeros(count) + upper
        self._add_columns(low, high)
        self.lower, self.upper = np.append(self.lower, low), np.append(self.upper, high)

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper
        self._set_bounds()

    def set_objective(self, objective: Functions) -> None:
        self._weight = float(row_scales(objective)[0])
        costs = objective.widen(len(self.lower)).linear.toarray()[0]
        self._costs = (costs * self._weight, float(objective.constant[0]) * self._weight)
        self._set_costs(*self._costs)

    def set_costs(self, costs: Floats) -> None:
        """Replace the costs by others of about the same size, which are scaled as the last objective was."""
        self._costs = (costs * self._weight, 0.0)
        self._set_costs(*self._costs)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        scaled, self._copy = values * self._scales[rows], None
        for row, column, value in zip(rows.tolist(), columns.tolist(), scaled.tolist(), strict=True):
            self._set_coefficient(row, column, value)

    def solve(self) -> Solution:
        if not self.settings.clock.remaining:
            return Solution(Status.STOPPED)
        found = self._checked(self._run() or self._infeasible_or_unbounded())
        return Scaling(self._scales, self._weight).invert(found, self._constants)

    def _checked(self, found: Solution) -> Solution:
        copy, box, (costs, offset) = self._copy, (self.lower, self.upper), self._costs
        if copy is not None and found.status is Status.INFEASIBLE:
            return found if copy.proves_infeasible(self._dual_ray(), box) else Solution(Status.FAILED)
        if copy is None or found.status is not Status.OPTIMAL:
            return found
        costs = costs if len(costs) == len(found.x) else np.pad(costs, (0, len(found.x) - len(costs)))
        bound = offset + copy.bound(costs, found.duals, box, found.x)
        return found if gap_closed(found.cost, bound, tol.ROUNDING) else replace(found, bound=bound)

    def _infeasible_or_unbounded(self) -> Solution:
        self._set_costs(np.zeros(len(self.lower)), 0.0)
        feasibility = self._run() or Solution(Status.INFEASIBLE)
        costs, offset = self._costs  # Columns that were added since have no cost.
        self._set_costs(np.pad(costs, (0, len(self.lower) - len(costs))), offset)
        return Solution(Status.UNBOUNDED if feasibility.has_point else feasibility.status)

    @abstractmethod
    def basis(self) -> Ints:
        """After an optimal solve: the basic columns j, and the basic rows i as `-1 - i`."""

    @abstractmethod
    def _dual_ray(self) -> Floats | None:
        """After an infeasible solve: a multiplier for each row that shows it, if the engine has one."""

    @abstractmethod
    def _set_coefficient(self, row: int, column: int, value: float) -> None: ...

    @abstractmethod
    def _run(self) -> Solution | None:
        """Solve; None if the engine can only say "infeasible or unbounded"."""

    @abstractmethod
    def _add_rows(
        self, starts: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats
    ) -> None: ...

    @abstractmethod
    def _delete_rows(self, rows: Ints) -> None: ...

    @abstractmethod
    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def _add_columns(self, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def _set_bounds(self) -> None: ...

    @abstractmethod
    def _set_costs(self, costs: Floats, offset: float) -> None: ...
