"""Factors for the rows and the cost of one problem, such as cuts, just before an engine gets them.

The variables have their units from `reductions.scaling`. All factors are powers of two, so they add no
rounding error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Floats, tolerances as tol
from ..program import Functions, Problem
from ..program.feasibility import nearest_to_one
from .base import Solution

TYPICAL = 8.0
"""The size that variables are scaled to. Above one, an engine's absolute tolerance is finer than the
relative one by which large values are rechecked."""
LARGE = 1e4
"""From this size on a variable's coefficients are so small that an engine may take them for zero."""


def power_of_two(values: Any) -> Any:
    return np.exp2(np.round(np.log2(np.maximum(values, 1 / tol.HUGE))))


def row_scales(functions: Functions) -> Floats:
    """Factors that bring the coefficient nearest to one in each row close to one.

    A row with coefficients on both sides of one is left alone: dividing `x - 1e6 z` by its
    largest coefficient would loosen the tolerance on x a million times.
    """
    return 1 / power_of_two(nearest_to_one(*functions.coefficient_sizes, len(functions)))


def cost_scale(marginals: Floats) -> float:
    """What to divide a quadratic cost by. Tolerances must follow its small terms, and not a penalty."""
    sizes = np.abs(marginals[np.abs(marginals) > tol.ROUNDING * np.abs(marginals).max(initial=0.0)])
    return float(np.quantile(sizes, 0.2, method="lower")) if len(sizes) else 1.0


@dataclass(frozen=True)
class Scaling:
    """A factor for each row and for the cost."""

    rows: Floats
    cost: float

    @staticmethod
    def of(problem: Problem) -> Scaling:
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

    def invert(self, found: Solution, constants: Floats) -> Solution:
        """A solution of the scaled problem in the units of the given one, whose rows had these constants."""
        cost, bound = found.cost / self.cost, found.bound / self.cost
        if not found.has_point:
            return Solution(found.status, bound=bound)
        duals, values = found.duals * self.rows / self.cost, found.values / self.rows + constants
        return Solution(found.status, found.x, cost, bound, duals, values, found.has_duals)

    def solve(self, problem: Problem, engine: Callable[[Problem], Solution]) -> Solution:
        return self.invert(engine(self.apply(problem)), problem.rows.constant)
