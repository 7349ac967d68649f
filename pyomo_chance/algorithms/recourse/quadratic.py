"""The solver for recourse with linear constraints and a convex quadratic cost.

A *bunch* of scenarios is one sparse quadratic program, in which a constraint on a single recourse variable
becomes a bound on it.

A recourse variable y is *switched* if a first-stage binary u forces it to zero when off. At a fractional u it
gets the perspective relaxation: `y = u * z`, where z has the range that y has when on, and the cost is u
times that of z. This is exact at integer u, and its tangents are stronger cuts than the plain relaxation's.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, tolerances as tol
from ...core.arrays import sum_by_label
from ...engines import Settings, qp
from ...engines.scaling import LARGE_VARIABLE_SIZE, cost_scale, row_scales
from ...program import Problem, Stage, Table
from ...program.intervals import Interval
from ...program.semicontinuous import find_semicontinuous, tightened_bounds
from ...program.stage_qp import StageQP
from .base import Batch, StageSolver

# A bunch has about this many variables.
VARIABLES_PER_BUNCH = 4000

# The matrices of at most this many bunches are kept for the next first stage, to limit memory.
MAX_CACHED_BUNCHES = 300

# In an elastic solve, the cost of violating a constraint is this multiple of the largest marginal cost.
VIOLATION_PENALTY = 1e3

# A variable whose switch is on by less than this says nothing about the size of the costs.
MIN_SWITCH_FOR_SCALING = 1e-3


class QuadraticRecourse(StageSolver):
    """Solves a stage with linear constraints and a convex quadratic cost, in bunches of scenarios.

    Args:
        core: The first stage. Its binaries get the perspective relaxation where they switch a variable.
    """

    def __init__(self, stage: Stage, table: Table, settings: Settings, core: Problem) -> None:
        super().__init__(stage, table, settings)
        self._core = core
        self._bunches: dict[bytes, _Bunch] = {}
        # The engine takes long to give up on a bunch. Once it has, constraints may be violated at a penalty.
        self._is_elastic = False

    def solve(self, features: Floats, x: Floats, slack: Floats | None = None) -> Batch:
        """Solve bunch after bunch. A scenario that may be infeasible is left unsolved."""
        stage = self.stage
        size = features.shape[1]
        batch = Batch.unsolved(stage, size)
        num_bunches = min(math.ceil(size * stage.num_recourse / VARIABLES_PER_BUNCH), size)
        for positions in np.array_split(np.arange(size), num_bunches):
            self.settings.clock.check()
            own_slack = None if slack is None else slack[positions]
            part = self._solve_bunch(
                self._bunch(features[:, positions]), x[: stage.num_first_stage], own_slack
            )
            self.engine_solves += 1
            if part is not None:
                batch.fill(positions, part)
        return batch

    def _solve_bunch(self, bunch: _Bunch, x: Floats, slack: Floats | None) -> Batch | None:
        """Solve a bunch. After the engine's first failure, its rows may be violated at a penalty."""
        if slack is not None:
            return bunch.solve(x, slack, elastic=False)
        if not self._is_elastic:
            batch = bunch.solve(x, None, elastic=False)
            if batch is not None:
                return batch
            self._is_elastic = True
        return bunch.solve(x, None, elastic=True)

    def _bunch(self, features: Floats) -> _Bunch:
        """Return the bunch of the scenarios with these data, from the cache if it is there."""
        key = features.tobytes()
        if key in self._bunches:
            return self._bunches[key]
        bunch = _Bunch(self.stage, StageQP(self.stage, self._core, features))
        if len(self._bunches) < MAX_CACHED_BUNCHES:
            self._bunches[key] = bunch
        return bunch


class _Bunch:
    """The quadratic program of some scenarios, for any first stage x.

    The variables y and the rows `W y + T x + constants <= 0` or `== 0` are listed scenario by scenario. The
    rows are of three kinds. *Switching* rows tie a variable to its switch, and *bound* rows have a single
    variable. Both become bounds, so that the engine gets only the rest, the *general* rows.
    """

    def __init__(self, stage: Stage, program: StageQP) -> None:
        self._stage = stage
        self._size = program.size
        self._scenario_costs = program.costs
        problem = program.problem
        first = stage.num_first_stage

        linear_cost, hessian = program.weighted(np.ones(program.size))
        self._cost_slopes = linear_cost.linear.toarray()[0, first:]
        self._cross_hessian = hessian[first:][:, :first]
        self._hessian = hessian[first:][:, first:]
        self._lower = problem.lower[first:]
        self._upper = problem.upper[first:]
        self._pairs = find_semicontinuous(problem, hessian)
        self._switched = self._pairs.columns - first

        self._row_scales = row_scales(problem.rows)
        rows = problem.rows.scaled(self._row_scales)
        self._constants = rows.constant
        self._technology_matrix = rows.linear[:, :first]
        self._is_equality = problem.row_lower == 0
        matrix = rows.linear[:, first:]
        matrix.eliminate_zeros()
        is_switching = np.isin(np.arange(len(rows)), self._pairs.rows)
        has_one_variable = np.diff(matrix.indptr) == 1
        self._bound_rows = np.flatnonzero(~is_switching & has_one_variable)
        self._bound_columns = matrix.indices[matrix.indptr[self._bound_rows]]
        self._bound_coefficients = matrix.data[matrix.indptr[self._bound_rows]]
        self._general_rows = np.flatnonzero(~is_switching & ~has_one_variable)
        self._general_matrix = matrix[self._general_rows]

    def solve(self, x: Floats, slack: Floats | None, *, elastic: bool) -> Batch | None:
        """Solve the bunch at x.

        Args:
            x: The first stage.
            slack: How far to loosen each scenario's rows.
            elastic: Whether the general rows may be violated, at a penalty.

        Returns:
            The batch, or None if the engine fails. Its costs include what the perspective adds. They are NaN
            for the scenarios that violate a row.
        """
        row_lower, row_upper = self._row_limits(x, slack)
        general_limits = (row_lower[self._general_rows], row_upper[self._general_rows])
        bound_limits = (row_lower[self._bound_rows], row_upper[self._bound_rows])
        switch_values = np.clip(x[self._pairs.switches], 0.0, 1.0)
        own_bounds = self._bounds_at(switch_values)
        lower, upper = tightened_bounds(
            *own_bounds, self._bound_columns, self._bound_coefficients, *bound_limits
        )

        # The engine's variables are z, with `y = units * z`.
        units = np.ones(len(lower))
        units[self._switched] = switch_values * (switch_values > tol.ROUNDING)
        y_bounds = np.clip([np.minimum(lower, upper), upper], *own_bounds)
        z_lower, z_upper = y_bounds * (units > 0) / np.maximum(units, tol.ROUNDING)
        cost_slopes = self._cost_slopes + self._cross_hessian @ x
        solution = self._minimise(cost_slopes * units, units, general_limits, (z_lower, z_upper), elastic)
        if solution is None:
            return None
        z, general_duals = solution
        y = z * units

        # These are the linear coefficients of y in the Lagrangian, at first without the bound rows.
        lagrangian_slopes = cost_slopes + general_duals @ self._general_matrix
        reduced_costs = lagrangian_slopes + self._hessian @ z
        noise = tol.NEGLIGIBLE_SLOPE * (np.abs(cost_slopes) + np.abs(lagrangian_slopes))
        reduced_costs[np.abs(reduced_costs) < noise] = 0.0
        bound_duals = self._bound_duals(reduced_costs, (lower, upper), own_bounds, bound_limits)
        lagrangian_slopes += sum_by_label(self._bound_columns, bound_duals * self._bound_coefficients, len(y))
        duals = np.zeros(len(row_upper))
        duals[self._general_rows] = general_duals
        duals[self._bound_rows] = bound_duals

        perspective = self._perspective(z, switch_values, lagrangian_slopes)
        is_violated = self._violated_scenarios(y, (lower, upper), general_limits)
        return self._batch(x, y, duals, perspective, is_violated)

    def _row_limits(self, x: Floats, slack: Floats | None) -> Interval:
        """Return the lower and the upper limits on `W y`."""
        limits = -self._constants - self._technology_matrix @ x
        loosening = 0.0 if slack is None else np.repeat(slack, len(self._stage.constraints))
        return np.where(self._is_equality, limits - loosening, -np.inf), limits + loosening

    def _bounds_at(self, switch_values: Floats) -> Interval:
        """Return the bounds on y from its declaration and from the switching rows."""
        lower = self._lower.copy()
        upper = self._upper.copy()
        lower[self._switched] = self._pairs.low * switch_values
        upper[self._switched] = self._pairs.high * switch_values
        return lower, upper

    def _minimise(
        self, slopes: Floats, units: Floats, row_limits: Interval, z_bounds: Interval, elastic: bool
    ) -> tuple[Floats, Floats] | None:
        """Scale the cost, and let the engine solve for z.

        Args:
            slopes: The linear cost of z.
            units: The factors from z to y.
            row_limits: The lower and upper limits of the general rows.
            z_bounds: The lower and upper bounds on z.
            elastic: Whether to add variables that let the rows be violated at a penalty.

        Returns:
            z and the duals of the general rows, or None if the engine fails.
        """
        num_variables = len(slopes)
        hessian = self._hessian.copy()
        matrix = self._general_matrix.copy()
        extent = np.nan_to_num(np.maximum(np.abs(z_bounds[0]), np.abs(z_bounds[1])), posinf=1.0)
        marginal_costs = np.abs(slopes) + units * hessian.diagonal() * np.minimum(extent, LARGE_VARIABLE_SIZE)
        scale = cost_scale(marginal_costs[units > MIN_SWITCH_FOR_SCALING])
        # The perspective of a square has the switch as a factor only once.
        hessian.data *= units[hessian.indices] / scale
        matrix.data *= units[matrix.indices]
        slopes = slopes / scale
        if elastic:
            identity = sp.eye_array(len(row_limits[0]), format="csr")
            violation_columns = sp.hstack([-identity, identity[:, row_limits[0] > -np.inf]])
            matrix = sp.hstack([matrix, violation_columns], format="csr")
            padding = (0, violation_columns.shape[1])
            penalty = VIOLATION_PENALTY * max(marginal_costs.max() / scale, 1.0)
            slopes = np.pad(slopes, padding, constant_values=penalty)
            z_bounds = (np.pad(z_bounds[0], padding), np.pad(z_bounds[1], padding, constant_values=np.inf))
            hessian.resize(len(slopes), len(slopes))
        solution = qp.minimise(hessian, slopes, matrix, row_limits, z_bounds)
        if solution is None:
            return None
        z, duals = solution
        # An interior-point method leaves tiny duals on slack rows, which would spoil cuts.
        is_significant = np.abs(duals) > tol.INTERIOR_POINT
        return np.clip(z, *z_bounds)[:num_variables], duals * scale * is_significant

    def _bound_duals(
        self, reduced_costs: Floats, bounds: Interval, own_bounds: Interval, limits: Interval
    ) -> Floats:
        """Return the duals of the bound rows.

        A variable's reduced cost goes to one row that sets the bound against which the variable presses,
        unless that bound is the variable's own.

        Args:
            reduced_costs: Those of y, with only the general rows in the Lagrangian.
            bounds: The bounds on y after the bound rows have narrowed them.
            own_bounds: The bounds on y before that.
            limits: The lower and upper limits of the bound rows.
        """
        presses_up = reduced_costs < 0
        active_bounds = np.where(presses_up, bounds[1], bounds[0])
        is_set_by_row = active_bounds != np.where(presses_up, own_bounds[1], own_bounds[0])
        columns = self._bound_columns
        duals = -(reduced_costs * is_set_by_row)[columns] / self._bound_coefficients
        implied_bounds = np.where(duals > 0, limits[1], limits[0]) / self._bound_coefficients
        candidates = np.flatnonzero(implied_bounds == active_bounds[columns])
        _, first_of_each_column = np.unique(columns[candidates], return_index=True)
        is_chosen = np.zeros(len(columns), dtype=bool)
        is_chosen[candidates[first_of_each_column]] = True
        return np.where(is_chosen, duals, 0.0)

    def _perspective(self, z: Floats, switch_values: Floats, lagrangian_slopes: Floats) -> Floats:
        """Return the three rows of `Batch.perspective`, with one column for each variable of the bunch."""
        pairs = self._pairs
        switched = self._switched
        curvature = self._hessian.diagonal()[switched]
        slopes = lagrangian_slopes[switched]
        # The cost's slope in a switch is the minimum of its variable's part of the Lagrangian, when on.
        best_z = np.clip(-slopes / curvature, pairs.low, pairs.high)
        perspective = np.zeros((3, len(z)))
        perspective[0, switched] = curvature * z[switched] ** 2 * switch_values * (1 - switch_values) / 2
        perspective[1, switched] = pairs.switches
        perspective[2, switched] = (curvature * best_z / 2 + slopes) * best_z
        return perspective

    def _violated_scenarios(self, y: Floats, bounds: Interval, general_limits: Interval) -> Bools:
        """Return for each scenario whether its bounds contradict each other, or y violates a general row."""
        lower, upper = bounds
        is_contradictory = lower > upper + tol.SIMPLEX * (1 + np.abs(upper))
        is_violated = is_contradictory.reshape(self._size, self._stage.num_recourse).any(axis=1)
        row_lower, row_upper = general_limits
        values = self._general_matrix @ y
        margin = tol.SIMPLEX * (1 + np.abs(row_upper))
        violated_rows = self._general_rows[(values > row_upper + margin) | (values < row_lower - margin)]
        is_violated[violated_rows // len(self._stage.constraints)] = True
        return is_violated

    def _batch(self, x: Floats, y: Floats, duals: Floats, perspective: Floats, is_violated: Bools) -> Batch:
        """Arrange the bunch's solution by scenario, with the duals of the unscaled rows."""
        size = self._size
        num_variables = self._stage.num_recourse
        perspective = perspective.reshape(3, size, num_variables)
        costs = self._scenario_costs(np.append(x, y)) + perspective[0].sum(axis=1)
        constraint_duals = (duals * self._row_scales).reshape(size, len(self._stage.constraints)).T
        batch = Batch(
            costs=np.where(is_violated, np.nan, costs),
            y=y.reshape(size, num_variables).T,
            duals=np.vstack([np.ones(size), constraint_duals]),
        )
        if len(self._switched):
            batch.perspective = perspective.transpose(0, 2, 1)
        return batch
