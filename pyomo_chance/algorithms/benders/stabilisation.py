"""Two ways to keep the steps of a Benders master short, so that it does not jump between far corners."""

import math
from collections.abc import Callable

import numpy as np

from ...core import Bools, Floats, Status, gap_closed, tolerances as tol
from ...engines import Solution
from ...program import Problem

_GOOD, _VERY_BAD = 0.5, -3.0
"""The box grows above the first share of the promised gain, and shrinks at once below the second."""
_MOST_MISSES = 3
_LEAST_SHARE = 0.3
"""Every variable may move by this share of what the largest may, so that it can leave zero."""
_WIDEST = 10.0


_FIRST_PULL, _LEAST_PULL, _MOST_PULL, _PULL_FACTOR = 0.3, 0.1, 0.7, 1.3
_EXACT = 0.99
"""With this share of the promised gain, the master is taken to describe the model."""

SolveInBox = Callable[[Floats, Floats], Solution]


class InOut:
    """A point between the best one and the master's. It spares a second solve of a dear master.

    Ben-Ameur and Neto, "Acceleration of Cutting-Plane and Column Generation Algorithms".
    """

    bounds_steps = False
    """An unbounded master still needs the search box."""

    def __init__(self) -> None:
        self.cost, self._pull = math.inf, _FIRST_PULL
        self._centre: Floats = np.zeros(0)

    def observe(self, point: Floats, cost: float, predicted: float) -> None:
        if self.cost < math.inf:
            pull = self._pull * _PULL_FACTOR if cost < self.cost else self._pull / _PULL_FACTOR
            exact = self.cost - cost >= _EXACT * (self.cost - predicted)
            self._pull = 1.0 if exact else min(max(pull, _LEAST_PULL), _MOST_PULL)
        if cost < self.cost:
            self._centre, self.cost = point, cost

    def step(self, solve: SolveInBox, free: Solution, cut: bool, gap: float) -> Solution:
        if not free.has_point or free.bound == -math.inf or self._pull == 1:
            return free
        x = self._centre + self._pull * (free.x[: len(self._centre)] - self._centre)
        return Solution(Status.FEASIBLE, x, self.cost + self._pull * (free.cost - self.cost))


class TrustRegion:
    """A box around the best point, with a radius that is relative to each variable's size.

    Linderoth and Wright, "Decomposition Algorithms for Stochastic Programming on a Computational Grid".
    """

    bounds_steps = True

    def __init__(self, within: Problem, decisions: Bools, radius: float) -> None:
        self._lower, self._upper = within.lower, within.upper
        self._decisions, self._radius = decisions, radius
        self._centre: Floats = np.zeros(within.width)
        self.cost, self._misses = math.inf, 0

    def observe(self, point: Floats, cost: float, predicted: float) -> None:
        promised = self.cost - predicted
        ratio = (self.cost - cost) / promised if 0 < promised < math.inf else 0.0
        if cost < self.cost:
            self._centre, self.cost, self._misses = point, cost, 0
            self._radius *= 2.0 if ratio > _GOOD else 1.0
            return
        self._misses += 1
        if ratio < _VERY_BAD or self._misses >= _MOST_MISSES:
            self._radius, self._misses = max(self._radius / min(max(-ratio, 1.5), 4), tol.VARIABLE), 0

    def step(self, solve: SolveInBox, free: Solution, cut: bool, gap: float) -> Solution:
        """The master's optimum in the box, which is widened for as long as it promises nothing.

        `free` is its optimum without the box, and `cut` says whether the last point has been cut off.
        """
        size = float(np.abs(self._centre[self._decisions]).max(initial=0.0)) or 1.0
        if free.status is Status.INFEASIBLE or (free.status is Status.UNBOUNDED and size > tol.FAR):
            return free
        self._radius *= 1.0 if cut else 4.0
        while self._radius * size < 100 * tol.FAR and (self._radius < _WIDEST**2 or not free.has_point):
            sizes = np.minimum(np.maximum(abs(self._centre), _LEAST_SHARE * size), self._upper - self._lower)
            steps = np.where(self._decisions, self._radius * sizes, np.inf)
            found = solve(
                np.maximum(self._lower, self._centre - steps), np.minimum(self._upper, self._centre + steps)
            )
            if found.has_point and not gap_closed(self.cost, found.cost, gap / 10):
                return found
            self._radius *= 8
        self._radius = min(self._radius, _WIDEST)
        return free
