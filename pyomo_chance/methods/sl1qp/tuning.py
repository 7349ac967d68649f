"""The search for the shifts at which the chance constraints are just met.

The smooth quantile differs from the plain one by an amount that changes slowly with x. So each pass solves
the smooth problem, measures how far the plain quantile is from its limit, and moves the shift by that much.
With held-out scenarios, the plain quantile is taken on these. This tuning is not the paper's.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Clock, Floats
from ...program import Incumbent, Program
from ...program.check import check_solution, clean_first_stage
from ..base import Validator
from .penalty import PenaltyMethod
from .smooth_constraint import SmoothConstraint

# The search from one starting point gives up after this many passes.
MAX_PASSES = 25
# The rows are scaled anew in this many first passes. After these the shifts alone change, so that they
# converge.
NUM_RESCALED_PASSES = 4
# All of those passes but the last are rough, and take at most this many iterations.
MAX_ROUGH_ITERATIONS = 5
# A shift whose steps have been damped below this share counts as settled.
MIN_DAMPING = 0.2
# The remaining constants are in standard deviations of the rows. One pass corrects at most this error.
MAX_SHIFT_CORRECTION = 3.0
# A smooth row that is still this far above zero cannot be met.
UNREACHABLE_VIOLATION = 0.5
# A quantile this near to its limit just meets it.
QUANTILE_TOLERANCE = 0.004


@dataclass(frozen=True)
class TuningPass:
    """The record of one pass in the search for the shifts. The dicts are by chance constraint.

    Attributes:
        objective: The objective at the pass's last point.
        widths: The kernel's half-width, in standard deviations of the rows.
        shifts: How far below zero the smooth quantile had to be, in the same units.
        margins: The plain quantile of the scaled rows, on the held-out samples if there are any.
            The probability is met where it is at most 0.
    """

    objective: float
    widths: dict[str, float]
    shifts: dict[str, float]
    margins: dict[str, float]


class _PassResult(NamedTuple):
    """The outcome of one pass. The arrays have an entry for each chance constraint.

    Attributes:
        converged: Whether the solver has ended at a stationary point.
        is_feasible: Whether that point meets all probabilities and all other constraints.
        margins: As in `TuningPass`.
        smooth_values: The smooth rows, which include their shifts.
    """

    converged: bool
    is_feasible: bool
    margins: Floats
    smooth_values: Floats


class Tuner:
    """Searches for the shifts, and keeps the best feasible point from all starts.

    Attributes:
        best: The best point that meets the probabilities, on the held-out scenarios if there are any.
        best_pass: The pass that has found it, or None if it is a starting point.
        passes: All passes so far.
    """

    def __init__(self, program: Program, holdout: Validator | None, clock: Clock) -> None:
        self._program = program
        self.holdout = holdout
        self._clock = clock
        # The probabilities must be met on this program's scenarios.
        self._judged_program = program if holdout is None else holdout.program
        self.best = Incumbent()
        self.best_pass: TuningPass | None = None
        self.passes: list[TuningPass] = []

    def offer(self, x: Floats, origin: TuningPass | None = None) -> bool:
        """Recheck a point, and keep it if it is the best. Return whether it is feasible."""
        x = clean_first_stage(self._program, x)
        check = check_solution(self._program, x)
        if check.violated or (self.holdout is None and check.missed_chances):
            return False
        # A pass has measured its margins on the held-out scenarios already.
        if self.holdout is not None and origin is None:
            _, is_met = self.holdout.measure(x)
            if not all(is_met):
                return False
        if self.best.offer(check.cost, x):
            self.best_pass = origin
            self._clock.record_progress(check.cost, -math.inf, f"{len(self.passes)} passes")
        return True

    def tune(self, solver: PenaltyMethod, given_shift: float | None, max_iterations: int) -> bool:
        """Solve and adjust the shifts in turn. A given shift is kept, and only the scales are adjusted.

        Returns:
            Whether it has converged to a feasible point. Unless the shift is given, each chance constraint
            is then just met, or does not bind.
        """
        chances = [constraint for constraint in solver.constraints if constraint.is_chance]
        shifts = np.zeros(len(chances))
        if given_shift:
            shifts[:] = given_shift
        damping = np.ones(len(chances))
        previous_errors = np.zeros(len(chances))
        # With chance constraints, the rows are scaled at least three times before the search may end.
        first_final_pass = 2 if chances else 0
        for index in range(MAX_PASSES):
            result = self._run_pass(solver, chances, shifts, index, max_iterations)
            if not result.converged and solver.num_iterations >= max_iterations:
                return False

            is_slack = (result.smooth_values < -10 * QUANTILE_TOLERANCE) & (result.margins <= 0)
            is_in_window = result.margins > -self._windows(chances, index)
            is_settled = is_in_window | is_slack | (damping < MIN_DAMPING)
            is_tuned = given_shift is not None or (result.is_feasible and is_settled.all())
            if index >= first_final_pass and result.converged and is_tuned:
                return result.is_feasible
            if index >= NUM_RESCALED_PASSES and (result.smooth_values > UNREACHABLE_VIOLATION).any():
                return False
            if given_shift is not None:
                continue

            # A positive error calls for a larger shift. The aim is the middle of the next pass's window.
            aim = self._windows(chances, index + 1) / 2
            errors = np.nan_to_num(result.margins - np.maximum(result.smooth_values, 0.0) + aim)
            errors = errors.clip(-MAX_SHIFT_CORRECTION, MAX_SHIFT_CORRECTION)
            if index > NUM_RESCALED_PASSES:
                has_overshot = (errors > 0) & (previous_errors < 0)
                damping[has_overshot] *= 0.5
            # Steps towards safety are never damped, so that the search ends on a safe point.
            steps = errors * np.where(errors > 0, 1.0, damping) - np.minimum(result.smooth_values, 0.0)
            shifts += np.where(np.isfinite(result.smooth_values) & ~is_slack, steps, 0.0)
            previous_errors = errors
        return False

    def _windows(self, chances: list[SmoothConstraint], index: int) -> Floats:
        """Return how far below its limit each plain quantile may end in a pass.

        Once the scales are fixed the window doubles in each pass, up to about the spacing of the scenarios.
        """
        probabilities = np.array([constraint.probability for constraint in chances])
        spacing = 1 / (1 + self._judged_program.scenarios.size * (1 - probabilities))
        doubled = QUANTILE_TOLERANCE * 2.0 ** (index + 1 - NUM_RESCALED_PASSES)
        return np.maximum(np.minimum(doubled, spacing), QUANTILE_TOLERANCE)

    def _run_pass(
        self,
        solver: PenaltyMethod,
        chances: list[SmoothConstraint],
        shifts: Floats,
        index: int,
        max_iterations: int,
    ) -> _PassResult:
        """Solve with the given shifts, record the pass, and offer its point if it meets the probabilities."""
        for constraint, shift in zip(chances, shifts.tolist(), strict=True):
            constraint.shift = shift
        if index < NUM_RESCALED_PASSES:
            solver.rescale()
        if index < NUM_RESCALED_PASSES - 1:
            rough_limit = min(max_iterations, solver.num_iterations + MAX_ROUGH_ITERATIONS)
            converged = solver.run(accuracy=2 * QUANTILE_TOLERANCE, max_iterations=rough_limit)
        else:
            converged = solver.run(accuracy=QUANTILE_TOLERANCE / 2, max_iterations=max_iterations)

        x = solver.x
        judged = self._judged_program
        margins = np.array(
            [
                constraint.margin(judged.table(constraint.source.rows), judged.scenarios, x)
                for constraint in chances
            ]
        )
        names = [constraint.source.name for constraint in chances]
        record = TuningPass(
            objective=self._program.objective(self._program.core.cost(x)),
            widths={constraint.source.name: constraint.width for constraint in chances},
            shifts=dict(zip(names, shifts.tolist(), strict=True)),
            margins=dict(zip(names, margins.tolist(), strict=True)),
        )
        self.passes.append(record)
        is_feasible = False
        if (margins <= 0).all():
            is_feasible = self.offer(x, origin=record)
        smooth_values = np.array([constraint.evaluate(x).smooth_value for constraint in chances])
        return _PassResult(converged, is_feasible, margins, smooth_values)
