"""The choice of the penalties: large enough for steps to approach feasibility, and not much larger."""

from collections.abc import Callable

import numpy as np

from ...core import Floats, tolerances as tol
from .iterates import Step

# The next four are multiples of the cost's slope. Every penalty starts at this one.
INITIAL_PENALTY = 1e-3
# A penalty follows its multiplier down to this, and none is raised once the largest has reached the maximum.
MIN_PENALTY = 1e-6
MAX_PENALTY = 1e6
# Beside a penalty this large, the cost no longer holds a step back.
AMPLE_PENALTY = 10.0
# A penalty is raised only if the step then removes this share more of the violation.
MIN_EXTRA_PROGRESS = 0.3


class Penalties:
    """The weights of the violations in the penalty function, and the rules that change them.

    Attributes:
        values: One for each constraint's smooth row, and a last one for all hard rows.
        cost_slope: How much the cost changes if every variable moves by one unit.
    """

    def __init__(self, count: int) -> None:
        self.values: Floats = np.zeros(count)
        self.cost_slope = 1.0

    def rescale(self, cost_slope: float) -> None:
        """Take the cost's slope at a new point. The first call also sets the initial penalties."""
        self.cost_slope = cost_slope if 0 < cost_slope < np.inf else 1.0
        self.values = np.where(self.values > 0, self.values, INITIAL_PENALTY * self.cost_slope)

    @property
    def any_is_ample(self) -> bool:
        return bool(self.values.max() >= AMPLE_PENALTY * self.cost_slope)

    def steer(self, solve: Callable[[Floats], Step | None], violations: Floats, radius: float) -> Step | None:
        """Find a step, and raise the penalties of its violated rows while that makes it more feasible.

        Args:
            solve: Solves the quadratic program with given penalties, or returns None if it cannot.
            violations: Those at the current point.
            radius: That of the trust region.
        """
        step = solve(self.values)
        if step is None:
            return None
        while step.slacks.any() and self.values.max() < MAX_PENALTY * self.cost_slope:
            if self._needs_no_higher_penalty(step, violations, radius):
                break
            is_met = step.slacks == 0
            raised = np.where(is_met, self.values, 10 * self.values)
            other_step = solve(raised)
            if other_step is None:
                break
            min_gain = MIN_EXTRA_PROGRESS * (violations - step.slacks) + tol.SIMPLEX
            if (is_met | (step.slacks - other_step.slacks <= min_gain)).all():
                break
            step = other_step
            self.values = raised
        self._follow_multipliers(step)
        return step

    def _needs_no_higher_penalty(self, step: Step, violations: Floats, radius: float) -> bool:
        """Whether a step that leaves some violation is good enough not to try higher penalties."""
        is_met = step.slacks == 0
        progress = violations - step.slacks
        outweighs_cost = self.values * progress > AMPLE_PENALTY * self.cost_slope * radius
        if (is_met | outweighs_cost).all():
            return True
        # A step that progresses, but leaves far more violation than it removes, is accepted too.
        progresses = progress > MIN_EXTRA_PROGRESS * np.minimum(violations, MIN_EXTRA_PROGRESS)
        return bool((is_met | progresses).all() and progress.max() < MIN_EXTRA_PROGRESS * step.slacks.max())

    def _follow_multipliers(self, step: Step) -> None:
        """Keep the penalty of each binding smooth row a little above its multiplier. It at most halves."""
        min_penalty = MIN_PENALTY * self.cost_slope
        follows = (step.slacks == 0) & (step.penalty_multipliers > min_penalty)
        follows[-1] = False  # Hard rows that tie have multipliers as large as their penalty allows.
        wanted = np.maximum(1.5 * step.penalty_multipliers, np.maximum(self.values / 2, min_penalty))
        self.values = np.where(follows, wanted, self.values)
