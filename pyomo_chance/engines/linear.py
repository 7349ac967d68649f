"""The part of a linear session that is the same for every engine."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Floats, Ints, Status, gap_closed, tolerances as tol
from ..core.arrays import NO_INDICES
from ..program import Functions, Problem
from .capabilities import Capability
from .certificates import RowCopy
from .engine_settings import EngineSettings
from .scaling import Scaling, row_scales
from .session import Bounds, Session
from .solution import Solution


class LinearSession(Session):
    """A linear program that stays in its engine, so that each solve can start from the last basis.

    This class scales the rows and the objective, moves the rows' constants into their bounds, tells
    infeasible from unbounded, and checks the results. A subclass implements the abstract methods, which
    pass the scaled numbers to its engine.

    Args:
        checked: Recompute each bound from the duals, and ask for a proof of each infeasibility. This is
            for a continuous program, and ends when `set_coefficients` is called.

    Attributes:
        capabilities: Those of its engine. BASES needs `_basis`, and RAYS needs `_dual_ray`.
    """

    capabilities: frozenset[Capability] = frozenset()

    def __init__(self, problem: Problem, settings: EngineSettings, checked: bool = False) -> None:
        self.settings = settings
        self.lower = np.zeros(0)
        self.upper = np.zeros(0)
        self._row_copy = RowCopy() if checked else None
        self._row_scales: Floats = np.zeros(0)
        self._row_constants: Floats = np.zeros(0)
        self.add_columns(problem.width, problem.lower, problem.upper)
        self.set_objective(problem.objective)
        self.add_rows(problem.rows, problem.row_lower, problem.row_upper)

    def add_rows(self, rows: Functions, lower: Bounds = -np.inf, upper: Bounds = 0.0) -> None:
        """Append the linear constraints `lower <= rows <= upper`, each with a scale of its own."""
        if not len(rows):
            return
        scales = row_scales(rows)
        matrix = rows.linear
        values = matrix.data * scales[rows.entry_rows]
        scaled_lower = (lower - rows.constant) * scales
        scaled_upper = (upper - rows.constant) * scales
        self._add_rows(matrix.indptr, matrix.indices, values, scaled_lower, scaled_upper)
        if self._row_copy is not None:
            self._row_copy.add(rows.entry_rows, matrix.indices, values, scaled_lower, scaled_upper)
        self._row_scales = np.concatenate([self._row_scales, scales])
        self._row_constants = np.concatenate([self._row_constants, rows.constant])

    def delete_rows(self, rows: Ints) -> None:
        self._delete_rows(np.sort(rows))
        if self._row_copy is not None:
            self._row_copy.delete(rows)
        self._row_scales = np.delete(self._row_scales, rows)
        self._row_constants = np.delete(self._row_constants, rows)

    def set_row_bounds(self, rows: Ints, lower: Bounds, upper: Bounds) -> None:
        constants = self._row_constants[rows]
        scales = self._row_scales[rows]
        scaled_lower = (lower - constants) * scales
        scaled_upper = (upper - constants) * scales
        self._set_row_bounds(rows, scaled_lower, scaled_upper)
        if self._row_copy is not None:
            self._row_copy.lower[rows] = scaled_lower
            self._row_copy.upper[rows] = scaled_upper

    def shift_rows(self, rows: Ints, amounts: Floats, lower: Bounds, upper: Bounds) -> None:
        """Add amounts to the constants of some rows. `lower` and `upper` repeat those rows' bounds."""
        self._row_constants[rows] += amounts
        self.set_row_bounds(rows, lower, upper)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """Replace entries of the matrix. The rows keep their scales, and results are no longer checked."""
        scaled = values * self._row_scales[rows]
        self._row_copy = None
        for row, column, value in zip(rows.tolist(), columns.tolist(), scaled.tolist(), strict=True):
            self._set_coefficient(row, column, value)

    def add_columns(self, count: int, lower: Bounds, upper: Bounds) -> None:
        """Append continuous variables that have no cost, and that no row uses yet."""
        new_lower = np.zeros(count) + lower
        new_upper = np.zeros(count) + upper
        self._add_columns(new_lower, new_upper)
        self.lower = np.append(self.lower, new_lower)
        self.upper = np.append(self.upper, new_upper)

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.lower = lower
        self.upper = upper
        self._set_bounds()

    def set_objective(self, objective: Functions) -> None:
        self._cost_scale = float(row_scales(objective)[0])
        costs = objective.widen(len(self.lower)).linear.toarray()[0]
        self._costs = costs * self._cost_scale
        self._cost_offset = float(objective.constant[0]) * self._cost_scale
        self._set_costs(self._costs, self._cost_offset)

    def set_costs(self, costs: Floats) -> None:
        """Replace the objective by `costs @ x`. It keeps its scale, so the costs must be of similar size."""
        self._costs = costs * self._cost_scale
        self._cost_offset = 0.0
        self._set_costs(self._costs, self._cost_offset)

    def solve(self) -> Solution:
        if not self.settings.clock.remaining:
            return Solution(Status.STOPPED)
        solution = self._run()
        if solution is None:
            solution = self._infeasible_or_unbounded()
        solution = self._checked(solution)
        return Scaling(self._row_scales, self._cost_scale).invert(solution, self._row_constants)

    def basis(self) -> Ints:
        """The last optimal basis in ascending order, with row i as `-1 - i` and column j as j.

        It is empty if the engine has none to give.
        """
        if Capability.BASES not in self.capabilities:
            return NO_INDICES
        return self._basis()

    # An engine may override the next four methods, which only save time.

    def expect_changes(self) -> None:
        """Tell the engine that the program will change between solves of a few pivots each."""

    def save_basis(self) -> Any:
        """Return the last optimal basis in the engine's own form, or None if it cannot load one."""

    def load_basis(self, saved: Any, copies: int = 1) -> None:
        """Start the next solve from a saved basis.

        Args:
            saved: What `save_basis` has returned.
            copies: This program is block diagonal, with so many copies of the one whose basis was saved.
        """

    def num_pivots(self) -> int:
        """The number of pivots in the last solve, if the engine can save a basis."""
        return 0

    def _padded_costs(self) -> Floats:
        """The scaled costs, with zeros for the columns that were added after they were set."""
        num_missing = len(self.lower) - len(self._costs)
        if not num_missing:
            return self._costs
        return np.pad(self._costs, (0, num_missing))

    def _infeasible_or_unbounded(self) -> Solution:
        """Decide between the two by a solve without costs, which cannot be unbounded."""
        self._set_costs(np.zeros(len(self.lower)), 0.0)
        feasibility = self._run()
        self._set_costs(self._padded_costs(), self._cost_offset)
        if feasibility is None:
            return Solution(Status.INFEASIBLE)
        if feasibility.has_point:
            return Solution(Status.UNBOUNDED)
        return Solution(feasibility.status)

    def _checked(self, solution: Solution) -> Solution:
        """Lower the bound to what the duals prove, and turn an unproven INFEASIBLE into FAILED."""
        row_copy = self._row_copy
        if row_copy is None:
            return solution
        box = (self.lower, self.upper)
        if solution.status is Status.INFEASIBLE:
            if row_copy.proves_infeasible(self._farkas_ray(row_copy), box):
                return solution
            return Solution(Status.FAILED)
        if solution.status is not Status.OPTIMAL:
            return solution
        bound = self._cost_offset + row_copy.bound(self._padded_costs(), solution.duals, box, solution.x)
        if gap_closed(solution.cost, bound, tol.ROUNDING):
            return solution
        return replace(solution, bound=bound)

    def _farkas_ray(self, row_copy: RowCopy) -> Floats | None:
        """The engine's own ray or, if it gives no rays, the duals of the elastic problem."""
        if Capability.RAYS in self.capabilities:
            return self._dual_ray()
        elastic = self._open_another(row_copy.elastic_problem((self.lower, self.upper))).solve()
        return elastic.duals if elastic.has_point else None

    def _open_another(self, problem: Problem) -> "LinearSession":
        """Open an unchecked session in the same engine."""
        return type(self)(problem, self.settings)

    # The rest is for the engine to implement. All numbers are scaled, and rows have no constants.

    def _basis(self) -> Ints:
        """The result of `basis`, for an engine with BASES."""
        raise NotImplementedError

    def _dual_ray(self) -> Floats | None:
        """A Farkas ray of either sign after an infeasible solve, or None. For an engine with RAYS."""
        raise NotImplementedError

    @abstractmethod
    def _run(self) -> Solution | None:
        """Solve. Return None if the engine can only say "infeasible or unbounded"."""

    @abstractmethod
    def _add_rows(self, starts: Ints, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        """Append rows, given as the three arrays of a CSR matrix and their bounds."""

    @abstractmethod
    def _delete_rows(self, rows: Ints) -> None:
        """Delete the rows at these ascending positions."""

    @abstractmethod
    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        """Replace the bounds of some rows."""

    @abstractmethod
    def _set_coefficient(self, row: int, column: int, value: float) -> None:
        """Replace one entry of the matrix, which may have been zero."""

    @abstractmethod
    def _add_columns(self, lower: Floats, upper: Floats) -> None:
        """Append continuous columns with these bounds."""

    @abstractmethod
    def _set_bounds(self) -> None:
        """Pass `self.lower` and `self.upper` to the engine."""

    @abstractmethod
    def _set_costs(self, costs: Floats, offset: float) -> None:
        """Make `costs @ x + offset` the objective."""
