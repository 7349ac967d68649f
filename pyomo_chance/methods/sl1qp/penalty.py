"""Algorithm 1 of the paper: minimise the l1 penalty function by trust-region steps.

Each iteration solves a quadratic model of the penalty function within a radius. The step is accepted if the
penalty function falls by enough of what the model has predicted, and the radius grows or shrinks with that
ratio. The kernels' widths and the shifts stay fixed during a run.

Moves and radii are measured in units. A variable's unit is its range or, if that is loose, its size.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import Floats, SearchEnded, Status, tolerances as tol
from ...engines import Settings
from ...program import Program
from ...program.bounds import propagate_bounds
from .iterates import NO_CORRECTION, Correction, Iterate, Multipliers, Step
from .model import QuadraticModel
from .smooth_constraint import SmoothConstraint
from .steering import Penalties
from .working_set import WorkingSet

# A step is accepted if it brings this share of its predicted reduction.
ACCEPTABLE_RATIO = 0.02
# Above this share it needs no second try, and may widen the trust region.
GOOD_RATIO = 0.5
# The trust region's radius in the first run, and the least with which a later one starts, in units.
INITIAL_RADIUS = 0.1
MIN_RESTART_RADIUS = 0.01
# The search for a step computes up to this many, before it tries a second-order correction.
MAX_STEP_ATTEMPTS = 2
# In all of these together, it adds violated rows to the working sets at most this many times.
MAX_LAZY_ROUNDS = 12
# The size, in units, of the move that shows which rows have lost their spread.
PROBE_DISTANCE = 0.03
# A range this many times wider than a variable's value is only a loose bound, and says nothing of its scale.
LOOSE_RANGE_FACTOR = 300
# A run is stuck if over this many iterates it removes less than this share of a large violation.
STUCK_ITERATIONS = 15
STUCK_REDUCTION = 0.05
LARGE_VIOLATION = 0.1


@dataclass(frozen=True)
class Variant:
    """The choices in which the method can follow the paper instead of its own defaults.

    Attributes:
        kkt_test: Stop when the Lagrangian's gradient (20) is small, and not when no step gains enough.
        weighted_hessian: In the Hessian (19), weight each scenario's rows by their multipliers, and do not
            take only the largest.
    """

    kkt_test: bool = False
    weighted_hessian: bool = False


class _Proposal(NamedTuple):
    """A step, the point that it leads to, and whether that point has shown new rivals of the largest rows."""

    step: Step
    point: Iterate
    found_rivals: bool


@dataclass(frozen=True)
class _Trial:
    """A step that has been compared with the true penalty function.

    Attributes:
        point: Where the step leads.
        length: The step's maximum norm, in units.
        predicted: The reduction of the penalty function that the quadratic model has predicted.
        ratio: The actual reduction over the predicted one.
    """

    step: Step
    point: Iterate
    length: float
    predicted: float
    ratio: float


class PenaltyMethod:
    """The trust-region method from one starting point, which must satisfy the linear rows.

    It keeps its point, radius, penalties and working sets, so that each `run` goes on where the last has
    ended. Call `rescale` before the first.

    Attributes:
        x: The current point.
        num_iterations, num_quadratic_programs: The work of all runs so far.
        kkt_error: That of the last step, or None before the first.
    """

    def __init__(
        self,
        program: Program,
        constraints: list[SmoothConstraint],
        x: Floats,
        settings: Settings,
        variant: Variant,
    ) -> None:
        self._program = program
        self.constraints = constraints
        self.x = x
        self._clock = settings.clock
        self._variant = variant
        self._unscaled_nonlinear_rows = program.core.nonlinear_inequalities()[0]
        self._implied_lower, self._implied_upper = propagate_bounds(program.core.linear_part())
        self._working_sets = [WorkingSet(constraint) for constraint in constraints]
        self._radius = INITIAL_RADIUS
        self._penalties = Penalties(len(constraints) + 1)
        self._multipliers = Multipliers(smooth=np.zeros(len(constraints)), nonlinear=np.zeros(0))
        self._lazy_rounds_left = MAX_LAZY_ROUNDS
        self.num_iterations = 0
        self.num_quadratic_programs = 0
        self.kkt_error: float | None = None

    def rescale(self) -> None:
        """Choose the units of the variables, the scales of all rows and the kernels' widths at this point."""
        x = self.x
        lower = self._implied_lower
        upper = self._implied_upper
        self._units = _variable_units(x, lower, upper)
        probe = PROBE_DISTANCE * self._units * np.random.default_rng(0).uniform(0.5, 1, len(x))
        nearby = np.clip(np.where(x + probe > upper, x - probe, x + probe), lower, upper)
        for working_set in self._working_sets:
            constraint = working_set.constraint
            constraint.rescale(x, nearby)
            if len(constraint.rigid_rows):
                # A rigid row ties in all scenarios here, but nearby it shows its worst one.
                worst_scenarios = constraint.evaluate(nearby, smooth=False).rigid_scenarios
                working_set.include(worst_scenarios, constraint.rigid_rows)

        rows = self._unscaled_nonlinear_rows
        changes = np.nan_to_num(abs(rows.jacobian(x)) @ (PROBE_DISTANCE * self._units), posinf=0.0)
        self._nonlinear_rows = rows.scaled(1 / np.where(changes > tol.SIMPLEX, changes, 1.0))
        self._penalties.rescale(float((abs(self._program.core.objective.jacobian(x)) @ self._units)[0]))

    def run(self, accuracy: float, max_iterations: int) -> bool:
        """Iterate, and return whether the run has ended at a stationary point of the penalty function.

        That point need not be feasible. A run that is stuck at a large violation counts as stationary too.

        Args:
            accuracy: By default a point is stationary if no step gains as much as relaxing the smooth rows
                by this amount would.
            max_iterations: The limit on `num_iterations`, which includes earlier runs.

        Raises:
            SearchEnded: If feasible points run off to an unbounded cost.
        """
        point = self._evaluate(self.x)
        self._radius = max(self._radius, MIN_RESTART_RADIUS)
        recent_points = deque([point], maxlen=STUCK_ITERATIONS)
        while self.num_iterations < max_iterations and point.merit(self._penalties.values) < np.inf:
            self.num_iterations += 1
            trial = self._compute_step(point)
            if trial is None:
                return False
            self._update_multipliers(trial)
            is_stationary = self._is_stationary(point, trial, accuracy)

            restores_hard_rows = is_stationary and trial.point.hard_violation < point.hard_violation
            if trial.ratio >= ACCEPTABLE_RATIO or restores_hard_rows:
                point = trial.point
                self.x = point.x
            if _has_diverged(point):
                raise SearchEnded(Status.UNBOUNDED)

            # A stationary point ends the run once the hard rows hold, or once no step can make them hold.
            has_collapsed = self._radius < tol.SIMPLEX
            if is_stationary and (
                point.hard_violation <= tol.MIP_FEASIBILITY or trial.step.violates_hard_rows or has_collapsed
            ):
                return True
            recent_points.append(point)
            if self._is_stuck(recent_points):
                return True
            if has_collapsed and self._variant.kkt_test:
                return False

            self._update_radius(trial, is_stationary)
            self._log(point)
        return False

    def _evaluate(self, x: Floats) -> Iterate:
        """Evaluate the cost and all rows at x, after moving it within its bounds."""
        core = self._program.core
        x = np.clip(x, core.lower, core.upper)
        constraint_values = [constraint.evaluate(x) for constraint in self.constraints]
        nonlinear_values = np.nan_to_num(self._nonlinear_rows.values(x), nan=np.inf)
        hard_values = np.concatenate(
            [nonlinear_values, *(values.rigid_maxima for values in constraint_values)]
        )
        smooth_values = [values.smooth_value for values in constraint_values]
        violations = np.maximum([*smooth_values, hard_values.max(initial=0.0)], 0.0)
        return Iterate(x, core.cost(x), constraint_values, violations)

    def _compute_step(self, point: Iterate) -> _Trial | None:
        """Build the quadratic model and find a step. While the engine fails, try a smaller radius."""
        for working_set in self._working_sets:
            working_set.next_iteration()
        model = QuadraticModel(
            core=self._program.core,
            nonlinear_rows=self._nonlinear_rows,
            working_sets=self._working_sets,
            point=point,
            units=self._units,
            multipliers=self._multipliers,
            clock=self._clock,
        )
        while True:
            trial = self._best_trial(model)
            if trial is not None:
                self.kkt_error = trial.step.kkt_error
                return trial
            self._radius /= 10
            if self._radius < tol.INTERIOR_POINT:
                return None

    def _best_trial(self, model: QuadraticModel) -> _Trial | None:
        """Find a step. A poor one is tried again with the rivals that it has met, and then corrected."""
        self._lazy_rounds_left = MAX_LAZY_ROUNDS
        trial = None
        for _ in range(MAX_STEP_ATTEMPTS):
            proposal = self._propose(model)
            if proposal is None:
                return trial
            removed = model.point.violations - proposal.step.slacks
            predicted = float(self._penalties.values @ removed) - proposal.step.cost_change
            trial = self._judge(model.point, proposal, predicted)
            if trial.ratio > GOOD_RATIO or predicted <= 0 or not np.isfinite(trial.ratio):
                return trial
            if not proposal.found_rivals:
                break
        assert trial is not None
        return self._second_order_correction(model, trial)

    def _second_order_correction(self, model: QuadraticModel, trial: _Trial) -> _Trial:
        """Solve again with the linearisations shifted by their errors at a trial. Return the better step."""
        with np.errstate(invalid="ignore"):
            smooth_errors = trial.point.smooth_values - trial.step.smooth_values
        nonlinear_errors = self._nonlinear_rows.values(trial.point.x) - trial.step.nonlinear_values
        correction = Correction(np.nan_to_num(smooth_errors, neginf=0.0), nonlinear_errors)
        proposal = self._propose(model, correction)
        if proposal is None:
            return trial
        corrected = self._judge(model.point, proposal, trial.predicted)
        return corrected if corrected.ratio > trial.ratio else trial

    def _propose(self, model: QuadraticModel, correction: Correction | None = None) -> _Proposal | None:
        """Solve the quadratic program, and add the rows that its step violates until there are none.

        The penalties are steered on the way, unless the step is a correction.
        """
        while True:
            step = self._solve(model, correction)
            if step is None:
                return None
            self._clock.check()
            point = self._evaluate(model.point.x + step.move)
            pairs = list(
                zip(self._working_sets, model.point.constraint_values, point.constraint_values, strict=True)
            )
            new_rivals = [working_set.add_rivals(before, after) for working_set, before, after in pairs]
            proposal = _Proposal(step, point, found_rivals=any(new_rivals))
            if self._lazy_rounds_left == 0:
                return proposal
            self._lazy_rounds_left -= 1
            new_rows = [
                working_set.add_violated(before, after, self._radius) for working_set, before, after in pairs
            ]
            if not any(new_rows):
                return proposal

    def _solve(self, model: QuadraticModel, correction: Correction | None) -> Step | None:
        """Solve for a step with the current working sets: once for a correction, and else with steering."""

        def solve_with(penalties: Floats, errors: Correction = NO_CORRECTION) -> Step | None:
            self.num_quadratic_programs += 1
            return model.solve(penalties, self._radius, errors)

        if correction is not None:
            return solve_with(self._penalties.values, correction)
        return self._penalties.steer(solve_with, model.point.violations, self._radius)

    def _judge(self, current: Iterate, proposal: _Proposal, predicted: float) -> _Trial:
        """Compare the actual reduction of the penalty function with the predicted one."""
        penalties = self._penalties.values
        ratio = (current.merit(penalties) - proposal.point.merit(penalties)) / max(predicted, tol.TINY)
        if (proposal.point.violations[:-1] > np.maximum(current.violations[:-1], 1.0)).any():
            ratio = min(ratio, 0.0)  # A smooth row is violated too much for its penalty to be trusted.
        length = float(np.abs(proposal.step.move / self._units).max(initial=0.0))
        return _Trial(proposal.step, proposal.point, length, predicted, ratio)

    def _update_multipliers(self, trial: _Trial) -> None:
        """Move the estimates for the Hessian towards a step's multipliers.

        The multiplier of a smooth row that is met changes at most threefold. A row that is not met has its
        penalty for a multiplier. In the Hessian that would shorten the steps, which would raise the
        penalty, and so on. So its estimate rises only after a poor step.
        """
        step = trial.step
        old = self._multipliers.smooth
        new = step.multipliers.smooth
        if_unmet = np.sqrt(old * np.maximum(new, old)) if trial.ratio < GOOD_RATIO else old
        damped = np.where(step.slacks[:-1] > 0, if_unmet, np.clip(new, old / 3, 3 * old))
        smooth = np.where(old > 0, damped, new)
        nonlinear = step.multipliers.nonlinear
        if step.violates_hard_rows:
            nonlinear = self._multipliers.nonlinear
        row_weights = step.multipliers.row_weights if self._variant.weighted_hessian else {}
        self._multipliers = Multipliers(smooth, nonlinear, row_weights)

    def _is_stationary(self, point: Iterate, trial: _Trial, accuracy: float) -> bool:
        """Whether the step from a point shows it to be stationary, by the test that the variant chooses."""
        if self._variant.kkt_test:
            return trial.step.kkt_error <= tol.KKT
        # Relaxing the smooth rows by `accuracy` would gain about that much times their multipliers.
        multiplier_sum = np.minimum(self._multipliers.smooth, 3 * trial.step.penalty_multipliers[:-1]).sum()
        negligible = (
            accuracy * multiplier_sum
            + tol.RELATIVE * abs(point.cost)
            + tol.ROUNDING * self._penalties.cost_slope
        )
        if trial.ratio >= GOOD_RATIO and trial.length >= 0.9 * self._radius:
            negligible /= 10  # Only the trust region has kept this good step from gaining more.
        return bool(trial.predicted <= negligible)

    def _is_stuck(self, recent_points: deque[Iterate]) -> bool:
        """Whether the run only crawls towards a minimal violation, though the cost does not hold it back."""
        if len(recent_points) < STUCK_ITERATIONS or not self._penalties.any_is_ample:
            return False
        violation = recent_points[-1].violations.sum()
        earlier_violation = recent_points[0].violations.sum()
        return bool(violation > max(LARGE_VIOLATION, (1 - STUCK_REDUCTION) * earlier_violation))

    def _update_radius(self, trial: _Trial, is_stationary: bool) -> None:
        if trial.ratio < ACCEPTABLE_RATIO or is_stationary:
            self._radius = max(min(self._radius, trial.length) / 3, tol.INTERIOR_POINT)
        elif trial.ratio > GOOD_RATIO:
            self._radius = max(self._radius, min(3 * trial.length, tol.UNBOUNDED_SIZE))

    def _log(self, point: Iterate) -> None:
        """Show an iterate in the log as a side note, because its cost is no bound on the optimum."""
        with self._clock.side_task(f"at {self._program.objective(point.cost):.8g}"):
            self._clock.record_progress(np.inf, -np.inf, f"violation {point.violations.max():.2g}")


def _has_diverged(point: Iterate) -> bool:
    """Whether a feasible point is so far out and so cheap that the model counts as unbounded."""
    is_far = np.abs(point.x).max(initial=0.0) > tol.UNBOUNDED_SIZE
    return bool(is_far and point.cost < -tol.UNBOUNDED_SIZE and not point.violations.any())


def _variable_units(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the unit of each variable's move: its range or, if that is loose, the size of its value."""
    with np.errstate(invalid="ignore"):
        ranges = np.nan_to_num(upper - lower, nan=np.inf, posinf=np.inf)
    min_size = 1.0
    if x.any():
        min_size = np.clip(np.abs(x).max(), tol.VARIABLE, 1.0)
    sizes = np.maximum(np.abs(x), min_size)
    units = np.where(ranges < LOOSE_RANGE_FACTOR * sizes, ranges, sizes)
    return np.where(ranges > 0, units, 1.0)
