"""Scale factors for the rows and the objective of one problem, applied just before an engine gets it.

They serve rows that a method makes, such as cuts. The variables have their units from `reductions.scaling`.
The factors that are computed here for rows are powers of two, so they add no rounding error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Floats, tolerances as tol
from ..program import Functions, Problem
from ..program.feasibility import nearest_to_one
from .solution import Solution

# The size that variables are scaled to. Above one, an engine's absolute tolerance is finer than the relative
# one by which large values are rechecked.
TYPICAL_VARIABLE_SIZE = 8.0

# From this size on, a variable's coefficients are so small that an engine may take them for zero.
LARGE_VARIABLE_SIZE = 1e4


def power_of_two(values: Any) -> Any:
    """Round a positive number, or each in an array, to the nearest power of two."""
    return np.exp2(np.round(np.log2(np.maximum(values, 1 / tol.HUGE))))


def row_scales(functions: Functions) -> Floats:
    """For each row, the factor that brings its coefficient nearest to one close to one.

    A row with coefficients on both sides of one is left alone: dividing `x - 1e6 z` by its largest
    coefficient would loosen the tolerance on x a million times.
    """
    rows, sizes = functions.coefficient_sizes
    return 1 / power_of_two(nearest_to_one(rows, sizes, len(functions)))


def cost_scale(marginals: Floats) -> float:
    """The divisor for a quadratic objective with these marginal costs.

    It is a low quantile of their sizes, as tolerances must follow the small terms and not a large penalty.
    """
    sizes = np.abs(marginals)
    sizes = sizes[sizes > tol.ROUNDING * sizes.max(initial=0.0)]
    if not len(sizes):
        return 1.0
    return float(np.quantile(sizes, 0.2, method="lower"))


@dataclass(frozen=True)
class Scaling:
    """The factors by which a problem's rows and its objective are multiplied."""

    rows: Floats
    cost: float

    @staticmethod
    def of(problem: Problem) -> Scaling:
        """The scaling that `row_scales` gives for the problem."""
        return Scaling(row_scales(problem.rows), float(row_scales(problem.objective)[0]))

    def apply(self, problem: Problem) -> Problem:
        """The scaled problem, with the rows' constants moved into their bounds."""
        rows = problem.rows
        return replace(
            problem,
            objective=problem.objective.scaled(np.array([self.cost])),
            rows=replace(rows, constant=0 * rows.constant).scaled(self.rows),
            row_lower=(problem.row_lower - rows.constant) * self.rows,
            row_upper=(problem.row_upper - rows.constant) * self.rows,
        )

    def invert(self, solution: Solution, constants: Floats) -> Solution:
        """Convert a solution of the scaled problem to the original one, whose rows have these constants."""
        bound = solution.bound / self.cost
        if not solution.has_point:
            return Solution(solution.status, bound=bound)
        cost = solution.cost / self.cost
        duals = solution.duals * self.rows / self.cost
        values = solution.values / self.rows + constants
        return Solution(solution.status, solution.x, cost, bound, duals, values, solution.has_duals)

    def solve(self, problem: Problem, solve_scaled: Callable[[Problem], Solution]) -> Solution:
        """Scale the problem, solve it with the given function, and convert the solution back."""
        return self.invert(solve_scaled(self.apply(problem)), problem.rows.constant)
