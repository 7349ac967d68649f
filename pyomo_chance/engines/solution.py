"""The result of solving one deterministic problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..core import Floats, Status, StopSolve
from ..program import Problem


@dataclass(frozen=True)
class Solution:
    """The status of a solve, with the best point and the lower bound that it found.

    Attributes:
        x: The variables' values. It is empty if there is no point.
        cost: The objective at x, or infinity if there is no point.
        bound: A proven lower bound on the optimum, or minus infinity.
        duals: The y of the Lagrangian `objective + y @ rows`. In every engine, a dual is positive at its
            row's upper bound and negative at its lower bound.
        values: The rows' values at x.
        has_duals: False if the engine has computed no duals, so that `duals` holds only zeros.
    """

    status: Status
    x: Floats = field(default_factory=lambda: np.zeros(0))
    cost: float = math.inf
    bound: float = -math.inf
    duals: Floats = field(default_factory=lambda: np.zeros(0))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    has_duals: bool = True

    @property
    def has_point(self) -> bool:
        return self.cost < math.inf

    def raise_if_stopped(self) -> Solution:
        """Return this solution, or raise `StopSolve` if the time limit or Ctrl-C ended its solve."""
        if self.status is Status.STOPPED:
            raise StopSolve
        return self

    @staticmethod
    def at(problem: Problem, status: Status, x: Floats, duals: Floats | None = None) -> Solution:
        """Build the solution at x, clipped to its bounds. If it is OPTIMAL, its cost is also its bound."""
        x = np.clip(x, problem.lower, problem.upper)
        cost = problem.cost(x)
        bound = cost if status is Status.OPTIMAL else -math.inf
        has_duals = True
        if duals is None:
            duals = np.zeros(len(problem.rows))
            # Where every variable is fixed, zeros are valid duals.
            has_duals = bool((problem.lower == problem.upper).all())
        return Solution(status, x, cost, bound, duals, problem.rows.values(x), has_duals)

    def restated_for(self, problem: Problem) -> Solution:
        """Turn a reformulation's solution into one of `problem`, whose variables come first in it.

        The status and the bound are kept, the cost and the rows are evaluated anew, and the duals are lost.
        """
        if not self.has_point:
            return self
        restated = Solution.at(problem, self.status, self.x[: problem.width])
        return replace(restated, bound=self.bound)
