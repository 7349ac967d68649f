"""Two ways to keep the steps of a Benders master short, so that it does not jump between far corners.

Both keep a *centre*, the best feasible point so far. The Benders loop tells them the true cost of each
feasible point through `observe`, and asks them for the next point to try through `step`.
"""

import math
from collections.abc import Callable

import numpy as np

from ...core import Bools, Floats, Status, gap_closed, tolerances as tol
from ...engines import Solution
from ...program import Problem

# An in-out step goes a share of the way from the centre to the master's optimum. The share grows by the
# factor after a step that improves on the centre, and shrinks by it otherwise, within these limits.
FIRST_STEP_SHARE = 0.3
MIN_STEP_SHARE = 0.1
MAX_STEP_SHARE = 0.7
STEP_SHARE_FACTOR = 1.3

# After a step that achieves this share of its predicted gain, the master is trusted with a full step.
GAIN_RATIO_FOR_FULL_STEP = 0.99

# A trust region doubles after a step that achieves more than this share of its predicted gain.
GAIN_RATIO_FOR_GROWING = 0.5

# A trust region shrinks after one step whose share of the predicted gain is below this ratio, or after this
# many steps in a row that do not improve on the centre.
GAIN_RATIO_FOR_SHRINKING = -3.0
FAILED_STEPS_FOR_SHRINKING = 3

# Every variable may move by this share of what the largest may, so that it can leave zero.
MIN_RELATIVE_SIZE = 0.3

# A trust region that has been widened in vain returns to at most this radius. It is widened up to the square
# of this radius, or further if the master has no optimum to fall back on.
MAX_RADIUS = 10.0

# Solves the master between a lower and an upper bound on each column.
SolveInBox = Callable[[Floats, Floats], Solution]


class InOut:
    """Steps to a point between the centre and the master's optimum, with no second solve of the master.

    That suits a master that is expensive to solve. See Ben-Ameur and Neto, "Acceleration of Cutting-Plane and
    Column Generation Algorithms".
    """

    # An unbounded master has no optimum to step towards, so it still needs the search box.
    bounds_steps = False

    def __init__(self) -> None:
        self._centre: Floats = np.zeros(0)
        self._centre_cost = math.inf
        self._step_share = FIRST_STEP_SHARE

    @property
    def has_centre(self) -> bool:
        return self._centre_cost < math.inf

    def observe(self, point: Floats, cost: float, predicted_cost: float) -> None:
        """Adapt the step length and the centre to the true cost of a feasible point."""
        if self.has_centre:
            self._step_share = self._next_step_share(cost, predicted_cost)
        if cost < self._centre_cost:
            self._centre = point
            self._centre_cost = cost

    def _next_step_share(self, cost: float, predicted_cost: float) -> float:
        if self._centre_cost - cost >= GAIN_RATIO_FOR_FULL_STEP * (self._centre_cost - predicted_cost):
            return 1.0
        if cost < self._centre_cost:
            share = self._step_share * STEP_SHARE_FACTOR
        else:
            share = self._step_share / STEP_SHARE_FACTOR
        return min(max(share, MIN_STEP_SHARE), MAX_STEP_SHARE)

    def step(self, solve: SolveInBox, optimum: Solution, was_cut_off: bool, gap: float) -> Solution:
        """Return the next point to try, with an interpolated cost. Only the master's `optimum` is used."""
        if not optimum.has_point or optimum.bound == -math.inf or self._step_share == 1:
            return optimum
        x = self._centre + self._step_share * (optimum.x[: len(self._centre)] - self._centre)
        predicted_cost = self._centre_cost + self._step_share * (optimum.cost - self._centre_cost)
        return Solution(Status.FEASIBLE, x, predicted_cost)


class TrustRegion:
    """Steps to the master's optimum in a box around the centre.

    See Linderoth and Wright, "Decomposition Algorithms for Stochastic Programming on a Computational Grid".

    Args:
        within: Gives the bounds of the master's columns.
        is_decision: Which of these columns the box limits.
        radius: The first half-width of the box, relative to each variable's size.
    """

    # The box gives an unbounded master an optimum, so the search box is not needed.
    bounds_steps = True

    def __init__(self, within: Problem, is_decision: Bools, radius: float) -> None:
        self._lower = within.lower
        self._upper = within.upper
        self._is_decision = is_decision
        self._radius = radius
        self._centre: Floats = np.zeros(within.width)
        self._centre_cost = math.inf
        self._failed_steps = 0

    @property
    def has_centre(self) -> bool:
        return self._centre_cost < math.inf

    def observe(self, point: Floats, cost: float, predicted_cost: float) -> None:
        """Adapt the radius and the centre to the true cost of a feasible point."""
        predicted_gain = self._centre_cost - predicted_cost
        gain_ratio = 0.0
        if 0 < predicted_gain < math.inf:
            gain_ratio = (self._centre_cost - cost) / predicted_gain

        if cost < self._centre_cost:
            self._centre = point
            self._centre_cost = cost
            self._failed_steps = 0
            if gain_ratio > GAIN_RATIO_FOR_GROWING:
                self._radius *= 2.0
            return

        self._failed_steps += 1
        if gain_ratio < GAIN_RATIO_FOR_SHRINKING or self._failed_steps >= FAILED_STEPS_FOR_SHRINKING:
            divisor = min(max(-gain_ratio, 1.5), 4)
            self._radius = max(self._radius / divisor, tol.VARIABLE)
            self._failed_steps = 0

    def step(self, solve: SolveInBox, optimum: Solution, was_cut_off: bool, gap: float) -> Solution:
        """Return the master's optimum in the box, which is widened for as long as it predicts no gain.

        Args:
            solve: Solves the master within a box.
            optimum: The master's solution without the box. It is returned if no box predicts a gain.
            was_cut_off: Whether the last point that was tried has been cut off.
            gap: The relative gap that the loop is to close. Gains below a tenth of it do not count.
        """
        largest_size = float(np.abs(self._centre[self._is_decision]).max(initial=0.0))
        if largest_size == 0:
            largest_size = 1.0
        has_diverged = optimum.status is Status.UNBOUNDED and largest_size > tol.UNBOUNDED_SIZE
        if optimum.status is Status.INFEASIBLE or has_diverged:
            return optimum

        if not was_cut_off:
            self._radius *= 4.0
        while self._radius * largest_size < 100 * tol.UNBOUNDED_SIZE:
            if optimum.has_point and self._radius >= MAX_RADIUS**2:
                break
            solution = solve(*self._box(largest_size))
            if solution.has_point and not gap_closed(self._centre_cost, solution.cost, gap / 10):
                return solution
            self._radius *= 8
        self._radius = min(self._radius, MAX_RADIUS)
        return optimum

    def _box(self, largest_size: float) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the trust region at its current radius."""
        sizes = np.maximum(abs(self._centre), MIN_RELATIVE_SIZE * largest_size)
        sizes = np.minimum(sizes, self._upper - self._lower)
        max_steps = np.where(self._is_decision, self._radius * sizes, np.inf)
        lower = np.maximum(self._lower, self._centre - max_steps)
        upper = np.minimum(self._upper, self._centre + max_steps)
        return lower, upper
