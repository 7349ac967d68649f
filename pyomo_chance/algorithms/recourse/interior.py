"""The solver for small, smooth and convex recourse problems, thousands at a time.

An engine call costs milliseconds, far more than such a problem's arithmetic. So a primal-dual interior-point
method with Mehrotra's predictor and corrector runs here on all scenarios in step, as array operations. A
scenario that does not converge is left unsolved, for an engine.

The inequalities, followed by the finite variable bounds, are written as `g(y) + slacks = 0`. Each iteration
takes a Newton step on the optimality conditions, in which `slacks * duals` is driven to zero.

The last axis of an array is the scenario. In Jacobians, Hessians and Newton matrices it is the first.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ...core import Bools, Floats, Ints, tolerances as tol
from ...engines import Settings
from ...engines.scaling import LARGE_VARIABLE_SIZE, row_scales
from ...program import Stage, Table
from ...program.curvature import start_point
from .base import Batch, StageSolver

# The solver takes stages of up to this many variables, as each scenario has a dense Newton system.
MAX_INTERIOR_VARIABLES = 160

# A scenario that has not converged after this many iterations is left to an engine.
MAX_ITERATIONS = 70

# A step goes at most this share of the way to the nearest zero of a slack or a dual.
FRACTION_TO_BOUNDARY = 0.995

# A step over which the rows depart too far from their linearisation is shortened at most this many times.
MAX_BACKTRACKS = 12

# A step aims at no less than this share of the current mean of `slacks * duals`.
MIN_CENTRING = 1e-3

# The convergence test adds this to the cost's largest slope, so that a flat cost can pass it.
MIN_COST_SLOPE = 1e-3

# The dual residual is measured against that slope plus this share of the largest dual.
DUAL_SHARE = 1e-4

# A row's scale is the median of its scales in this many scenarios.
SCENARIOS_FOR_SCALING = 9


@dataclass
class _Iterate:
    """The current point of the scenarios that are still being solved.

    Attributes:
        positions: Their positions in the batch.
        features: Their random data.
        offsets: The part of each row that is constant or linear in the first stage.
        y: The recourse variables.
        slacks: One for each inequality, and then for each finite variable bound.
        duals: The duals that go with the slacks.
        equality_duals: The duals of the equalities.
    """

    positions: Ints
    features: Floats
    offsets: Floats
    y: Floats
    slacks: Floats
    duals: Floats
    equality_duals: Floats

    def take(self, keep: Bools) -> _Iterate:
        return _Iterate(*(getattr(self, field.name)[..., keep] for field in fields(self)))


class _Linearisation(NamedTuple):
    """The scaled rows at an iterate, their derivatives in y, and the residuals of the optimality conditions.

    Attributes:
        values: The value of each row. Row 0 is the cost.
        jacobian: The rows' gradients, with the shape (scenarios, rows, variables).
        hessian: That of the Lagrangian, with the shape (scenarios, variables, variables).
        dual_residual: The gradient of the Lagrangian.
        primal_residual: `g(y) + slacks`.
    """

    values: Floats
    jacobian: Floats
    hessian: Floats
    dual_residual: Floats
    primal_residual: Floats

    def take(self, keep: Bools) -> _Linearisation:
        return _Linearisation(
            values=self.values[:, keep],
            jacobian=self.jacobian[keep],
            hessian=self.hessian[keep],
            dual_residual=self.dual_residual[:, keep],
            primal_residual=self.primal_residual[:, keep],
        )


class _Direction(NamedTuple):
    """A Newton step of full length in each part of an `_Iterate`."""

    y: Floats
    slacks: Floats
    duals: Floats
    equality_duals: Floats


class _Constraints:
    """The kinds of a stage's constraints.

    Attributes:
        equalities: The numbers of the rows that are `== 0`.
        inequalities: The numbers of the rows that are `<= 0`.
        is_fixed: For each variable, whether its bounds are equal.
        bound_matrix: The finite bounds of the other variables, as `bound_matrix @ y <= bound_limits`.
        bound_limits: Their right-hand sides, as a column.
    """

    def __init__(self, stage: Stage) -> None:
        self.equalities = np.flatnonzero(stage.is_equality)
        self.inequalities = np.flatnonzero(~stage.is_equality)[1:]
        self.is_fixed = stage.lower == stage.upper
        bounded_below = np.flatnonzero(np.isfinite(stage.lower) & ~self.is_fixed)
        bounded_above = np.flatnonzero(np.isfinite(stage.upper) & ~self.is_fixed)
        signs = np.repeat([-1.0, 1.0], [len(bounded_below), len(bounded_above)])
        bounded_columns = np.append(bounded_below, bounded_above)
        self.bound_matrix = np.eye(stage.num_recourse)[bounded_columns] * signs[:, None]
        bounds = np.append(stage.lower[bounded_below], stage.upper[bounded_above])
        self.bound_limits = (bounds * signs)[:, None]


class InteriorRecourse(StageSolver):
    """Solves a smooth and convex stage by an interior-point method on all scenarios at once."""

    def __init__(self, stage: Stage, table: Table, settings: Settings) -> None:
        super().__init__(stage, table, settings)
        sample = table.pilot.take(np.arange(min(table.pilot.size, SCENARIOS_FOR_SCALING))).all_functions()
        self._row_scales = np.median(row_scales(sample).reshape(-1, len(stage.rows)), axis=0)[:, None]
        self._constraints = _Constraints(stage)

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        """Iterate until each scenario has converged or diverged. A singular Newton system ends them all."""
        batch = Batch.unsolved(self.stage, features.shape[1])
        with np.errstate(all="ignore"):
            iterate = self._starting_point(features, x, slack)
            for _ in range(MAX_ITERATIONS):
                self.settings.clock.check()
                try:
                    iterate = self._advance(iterate, x, batch)
                except np.linalg.LinAlgError:
                    break
                if not len(iterate.positions):
                    break
        return batch

    def _starting_point(self, features: Floats, x: Floats, slack: Floats | None) -> _Iterate:
        """Return an iterate within the variables' bounds, with slacks and duals well above zero."""
        constraints = self._constraints
        size = features.shape[1]
        # The inequalities are loosened a little, so that they have an interior.
        loosening = tol.INTERIOR_POINT if slack is None else tol.INTERIOR_POINT + slack
        offsets = self.pointwise.first_stage_values(features, x)
        offsets[constraints.inequalities] -= loosening / self._row_scales[constraints.inequalities]

        y = np.repeat(start_point(self.stage.lower, self.stage.upper)[:, None], size, axis=1)
        values = self._row_values(features, offsets, x, y)
        row_size = np.abs(values[1:]).max(axis=0, initial=0.0).clip(max=LARGE_VARIABLE_SIZE * 100)
        min_slack = 0.1 * (1 + row_size)
        row_slacks = np.maximum(-values[constraints.inequalities], min_slack)
        slacks = np.vstack([row_slacks, constraints.bound_limits - constraints.bound_matrix @ y])
        jacobian, _ = self.pointwise.recourse_derivatives(features, x, y, 0 * values)
        cost_slopes = jacobian[:, 0] * self._row_scales[0]
        duals = (0.1 + np.abs(cost_slopes).max(axis=1)) * np.ones_like(slacks)
        equality_duals = np.zeros((len(constraints.equalities), size))
        return _Iterate(np.arange(size), features, offsets, y, slacks, duals, equality_duals)

    def _row_values(self, features: Floats, offsets: Floats, x: Floats, y: Floats) -> Floats:
        return self.pointwise.values(features, x, y, offsets) * self._row_scales

    def _advance(self, iterate: _Iterate, x: Floats, batch: Batch) -> _Iterate:
        """Enter the converged scenarios in the batch, drop the diverged, and move the others by one step."""
        model, row_duals = self._linearise(iterate, x)
        gap = (iterate.slacks * iterate.duals).sum(axis=0)
        residuals = np.vstack([model.primal_residual, model.values[self._constraints.equalities]])
        infeasibility = np.abs(residuals).max(axis=0, initial=0.0)

        converged = _has_converged(iterate, model, row_duals, infeasibility, gap)
        cost_scale = self._row_scales[0]
        costs = model.values[0, converged] / cost_scale
        duals = row_duals[:, converged] * self._row_scales / cost_scale
        batch.fill(iterate.positions[converged], Batch(costs, iterate.y[:, converged], duals))

        # A sum is finite only if all of its terms are.
        checksum = gap + infeasibility + model.dual_residual.sum(axis=0) + model.hessian.sum(axis=(1, 2))
        goes_on = ~converged & np.isfinite(checksum) & (gap < tol.DIVERGED_SIZE)
        if not goes_on.all():
            iterate = iterate.take(goes_on)
            model = model.take(goes_on)
        if len(iterate.positions):
            self._take_step(iterate, x, model)
        return iterate

    def _linearise(self, iterate: _Iterate, x: Floats) -> tuple[_Linearisation, Floats]:
        """Return the linearisation at an iterate, and the duals arranged by row, with 1 for the cost."""
        constraints = self._constraints
        num_inequalities = len(constraints.inequalities)
        values = self._row_values(iterate.features, iterate.offsets, x, iterate.y)
        row_duals = np.ones_like(values)
        row_duals[constraints.inequalities] = iterate.duals[:num_inequalities]
        row_duals[constraints.equalities] = iterate.equality_duals
        bound_duals = iterate.duals[num_inequalities:]

        weights = row_duals * self._row_scales
        jacobian, hessian = self.pointwise.recourse_derivatives(iterate.features, x, iterate.y, weights)
        jacobian *= self._row_scales
        jacobian[:, :, constraints.is_fixed] = 0.0
        hessian[:, :, constraints.is_fixed] = 0.0
        hessian[:, constraints.is_fixed] = 0.0

        row_gradients = np.einsum("srv,rs->vs", jacobian, row_duals)
        dual_residual = row_gradients + constraints.bound_matrix.T @ bound_duals
        bound_values = constraints.bound_matrix @ iterate.y - constraints.bound_limits
        primal_residual = np.vstack([values[constraints.inequalities], bound_values]) + iterate.slacks
        return _Linearisation(values, jacobian, hessian, dual_residual, primal_residual), row_duals

    def _take_step(self, iterate: _Iterate, x: Floats, model: _Linearisation) -> None:
        """Move the iterate by one predictor-corrector step."""
        newton = _NewtonSystem(self._constraints, iterate, model)
        products = iterate.slacks * iterate.duals

        # The predictor aims at zero products. The nearer it gets, the lower is the corrector's target.
        predictor = newton.direction(-products)
        length = _longest_step(iterate, predictor, fraction=1.0)
        num_products = max(len(products), 1)
        mean = products.sum(axis=0) / num_products
        predicted = (iterate.slacks + length * predictor.slacks) * (iterate.duals + length * predictor.duals)
        predicted_mean = predicted.sum(axis=0) / num_products
        target = mean * np.clip((predicted_mean / mean) ** 3, MIN_CENTRING, 1.0)

        corrector = newton.direction(target - products - length**2 * predictor.slacks * predictor.duals)
        length = _longest_step(iterate, corrector, FRACTION_TO_BOUNDARY)
        length = self._backtrack(iterate, x, model, corrector.y, length)
        iterate.y = iterate.y + length * corrector.y
        iterate.slacks = iterate.slacks + length * corrector.slacks
        iterate.duals = iterate.duals + length * corrector.duals
        iterate.equality_duals = iterate.equality_duals + length * corrector.equality_duals

    def _backtrack(
        self, iterate: _Iterate, x: Floats, model: _Linearisation, y_step: Floats, length: Floats
    ) -> Floats:
        """Shorten the steps over which a row departs far from its linearisation, or leaves its domain."""
        linear_change = np.einsum("srv,vs->rs", model.jacobian, y_step)
        for _ in range(MAX_BACKTRACKS):
            predicted = model.values + length * linear_change
            actual = self._row_values(iterate.features, iterate.offsets, x, iterate.y + length * y_step)
            allowed_error = 1.0 + 2 * (np.abs(model.values) + np.abs(predicted))
            is_acceptable = (np.abs(actual - predicted) <= allowed_error).all(axis=0)
            if is_acceptable.all():
                break
            length = np.where(is_acceptable, length, length / 3)
        return length


def _has_converged(
    iterate: _Iterate, model: _Linearisation, row_duals: Floats, infeasibility: Floats, gap: Floats
) -> Bools:
    """Return for each scenario whether its dual residual, its infeasibility and its gap are negligible."""
    cost_slope = MIN_COST_SLOPE + np.abs(model.jacobian[:, 0]).max(axis=1)
    y_size = 1 + np.abs(iterate.y).max(axis=0)
    dual_size = cost_slope + DUAL_SHARE * np.abs(row_duals).max(axis=0)
    is_stationary = np.abs(model.dual_residual).max(axis=0) <= 10 * tol.INTERIOR_POINT * dual_size
    is_feasible = infeasibility <= tol.INTERIOR_POINT * y_size
    is_complementary = gap <= tol.INTERIOR_POINT * (np.abs(model.values[0]) + cost_slope * y_size)
    return is_stationary & is_feasible & is_complementary


def _longest_step(iterate: _Iterate, direction: _Direction, fraction: float) -> Floats:
    """Return each scenario's step length: this fraction of the way to a zero slack or dual, and 1 at most."""
    decrease_rates = np.maximum(-direction.slacks / iterate.slacks, -direction.duals / iterate.duals)
    return np.asarray(np.minimum(1.0, fraction / decrease_rates.max(axis=0, initial=0.0)))


class _NewtonSystem:
    """The Newton system of each scenario, with the slacks and their duals eliminated.

    With G for the Jacobian of the inequalities and bounds, A for that of the equalities, and D for the
    diagonal matrix of `duals / slacks`, its matrix is `[[hessian + G' D G, A'], [A, 0]]`, regularised.
    """

    def __init__(self, constraints: _Constraints, iterate: _Iterate, model: _Linearisation) -> None:
        self._constraints = constraints
        self._iterate = iterate
        self._model = model
        self._equality_values = model.values[constraints.equalities]
        self._inequality_jacobian = model.jacobian[:, constraints.inequalities]
        equality_jacobian = model.jacobian[:, constraints.equalities]
        num_scenarios, n, _ = model.hessian.shape
        num_inequalities = len(constraints.inequalities)
        dimension = n + len(constraints.equalities)

        weights = iterate.duals / iterate.slacks
        weighted = self._inequality_jacobian.transpose(0, 2, 1) * weights[:num_inequalities].T[:, None, :]
        self._matrix = np.zeros((num_scenarios, dimension, dimension))
        self._matrix[:, :n, :n] = model.hessian + weighted @ self._inequality_jacobian
        self._matrix[:, n:, :n] = equality_jacobian
        self._matrix[:, :n, n:] = equality_jacobian.transpose(0, 2, 1)
        # This is a view, so it changes the matrix. A fixed variable gets a one there, and so a zero step.
        diagonal = np.einsum("sii->si", self._matrix)
        regularisation = tol.NOISE / 10 * diagonal[:, :n] + tol.ROUNDING + constraints.is_fixed
        bound_weights = np.abs(constraints.bound_matrix.T) @ weights[num_inequalities:]
        diagonal[:, :n] += bound_weights.T + regularisation
        diagonal[:, n:] -= tol.ROUNDING

    def direction(self, product_change: Floats) -> _Direction:
        """Return the step that removes the residuals and changes `slacks * duals` by this, to first order."""
        iterate = self._iterate
        model = self._model
        jacobian = self._inequality_jacobian
        bound_matrix = self._constraints.bound_matrix
        num_inequalities = jacobian.shape[1]

        eliminated = (product_change + iterate.duals * model.primal_residual) / iterate.slacks
        reduced_residual = (
            model.dual_residual
            + np.einsum("srv,rs->vs", jacobian, eliminated[:num_inequalities])
            + bound_matrix.T @ eliminated[num_inequalities:]
        )
        right_side = -np.vstack([reduced_residual, self._equality_values])
        solution = np.linalg.solve(self._matrix, right_side.T[:, :, None])[:, :, 0].T

        y_step = solution[: len(iterate.y)]
        row_change = np.vstack([np.einsum("srv,vs->rs", jacobian, y_step), bound_matrix @ y_step])
        slack_step = -model.primal_residual - row_change
        dual_step = (product_change - iterate.duals * slack_step) / iterate.slacks
        return _Direction(y_step, slack_step, dual_step, equality_duals=solution[len(iterate.y) :])
