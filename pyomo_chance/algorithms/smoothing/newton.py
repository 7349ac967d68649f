"""Newton steps on a problem whose rows are smoothed quantiles or CVaRs.

Such a row is piecewise linear, but smooth at the scale of many scenarios. Each step solves a quadratic model
with that smooth curvature, as in sequential quadratic programming. The steps only find a good guess: what is
returned to the user is always settled by other means.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...core import Floats, Ints, Status
from ...core.arrays import NO_INDICES, stratified_indices
from ...engines import RebuildingSession, Settings, Solution, qp
from ...program import Functions, Problem, Table
from ...program.curvature import inner_point
from ...program.quadratic import quadratic_form
from ...reductions.risk_rows import minus_column, tail_mean
from ..cutting_planes.search_box import SearchBox
from ..deterministic.solving import solve
from .smooth_tail import SmoothTail

# The Hessian is dense, so no step is taken if it has more columns than this.
MAX_HESSIAN_COLUMNS = 2000
# The limit is lower if the model of a step is not a plain quadratic program.
MAX_NONLINEAR_HESSIAN_COLUMNS = 300
# The search ends after this many steps at the latest.
MAX_STEPS = 12
# The line search tries these shares of a step in turn.
STEP_LENGTHS = (1.0, 0.4, 0.1)
# Derivatives are estimated from at most this many scenarios, and this many terms of their rows.
MAX_SAMPLED_SCENARIOS = 4000
MAX_SAMPLED_TERMS = 2_000_000


@dataclass(frozen=True)
class TailRow:
    """The row `tail(x) - x[column] <= 0` at one point, for the smoothed tail of a table's worst row.

    Attributes:
        tail: The smoothed quantile or CVaR of each scenario's largest scaled row.
        table: The rows and their scenarios.
        x: The point at which `tail` was evaluated.
        scales: What each of the table's rows is divided by before they are compared.
        column: The variable that bounds the tail, or None if the tail itself must be at most zero.
    """

    tail: SmoothTail
    table: Table
    x: Floats
    scales: Floats
    column: int | None = None

    @property
    def level(self) -> float:
        """The row's value at the point. It is positive if the row is violated."""
        if self.column is None:
            return self.tail.value
        return self.tail.value - float(self.x[self.column])

    def function(self, level: float) -> Functions:
        """Return a function of x that has the row's gradient at the point, and the value `level` there.

        It is the mean of the scenarios' worst rows, weighted by the tail's slopes.
        """
        tail = self.tail
        has_data_in_atoms = bool(self.table.rows.mixed_atoms)
        if has_data_in_atoms:  # The mean then keeps terms of each scenario, so only a sample is used.
            tail = self._sampled_tail(tail.slopes)
        has_weight = tail.slopes > 0
        scenarios = tail.scenarios[has_weight]
        rows = self._worst_rows(scenarios)
        mean = tail_mean(self.table, scenarios, tail.slopes[has_weight] / self.scales[rows], rows)
        if has_data_in_atoms or mean.is_nonsmooth:
            mean = mean.tangents(self.x)
        if self.column is not None:
            mean = minus_column(mean, self.column)
        return replace(mean, constant=mean.constant + level - mean.values(self.x))

    def curvature(self) -> tuple[Ints, Floats]:
        """Return the part of the row's Hessian that `function` lacks: its columns, and a dense matrix."""
        tail = self._sampled_tail(self.tail.centre)
        rows = self._worst_rows(tail.scenarios)
        functions = self.table.functions(tail.scenarios, rows).scaled(1 / self.scales[rows])
        return tail.hessian(functions.jacobian(self.x))

    def _sampled_tail(self, weights: Floats) -> SmoothTail:
        """Return the tail on an affordable sample of its scenarios whose weight is not zero."""
        rows = self.table.rows
        count = min(MAX_SAMPLED_SCENARIOS, MAX_SAMPLED_TERMS * len(rows) // len(rows.row))
        weighted = np.flatnonzero(weights)
        return self.tail.sample(weighted[stratified_indices(len(weighted), count)])

    def _worst_rows(self, scenarios: Ints) -> Ints:
        """Return the row with the largest scaled value in each of some scenarios."""
        if len(self.scales) == 1:
            return np.zeros_like(scenarios)
        chunks = self.table.take(scenarios).chunks(self.x)
        return np.concatenate([(values / self.scales[:, None]).argmax(axis=0) for _, values in chunks])


RowsAt = Callable[[Floats], Sequence[TailRow]]


@dataclass(frozen=True)
class Estimate:
    """An estimate of the optimum with the smooth rows.

    Attributes:
        x: The point.
        duals: The dual of each smooth row.
        converged: Whether the gain that is left is within the noise of the smoothing.
    """

    x: Floats
    duals: Floats
    converged: bool = False


def take_newton_steps(fixed: Problem, rows_at: RowsAt, start: Estimate, settings: Settings) -> Estimate:
    """Minimise subject to some smooth rows by Newton steps, and return the last estimate.

    A step is kept only if it lowers the Lagrangian `cost(x) + duals @ levels(x)`, up to its noise.

    Args:
        fixed: The objective, the bounds and all ordinary rows.
        rows_at: Evaluates the smooth rows at a point.
        start: The first point, with a dual for each smooth row.
        settings: The clock and the engines.
    """
    x = start.x
    duals = start.duals
    if not len(duals):
        return Estimate(x, duals)
    rows = rows_at(x)
    if not rows or max(len(row.table.rows.variables()) for row in rows) > MAX_HESSIAN_COLUMNS:
        return Estimate(x, duals)

    for _ in range(MAX_STEPS):
        settings.clock.check()
        levels, noises = np.array([(row.level, row.tail.noise) for row in rows]).T
        if not np.isfinite(levels + noises).all():
            break
        model_optimum = _solve_quadratic_model(fixed, rows, duals, x, settings)
        if not model_optimum.has_point:
            break

        duals = np.maximum(model_optimum.duals[-len(rows) :], duals / 4)  # Duals may fall only gradually.
        lagrangian = fixed.cost(x) + duals @ levels
        noise = duals @ noises
        predicted_gain = lagrangian - model_optimum.cost
        if predicted_gain <= noise and all(row.level < row.tail.trust_radius for row in rows):
            return Estimate(model_optimum.x, duals, converged=True)

        accepted = _line_search(fixed, rows_at, duals, x, model_optimum.x, limit=lagrangian + noise / 2)
        if accepted is None:
            break
        x, rows = accepted
    return Estimate(x, duals)


def _line_search(
    fixed: Problem, rows_at: RowsAt, duals: Floats, x: Floats, target: Floats, limit: float
) -> tuple[Floats, Sequence[TailRow]] | None:
    """Return the first trial point towards a target whose Lagrangian is below a limit, with its rows."""
    for length in STEP_LENGTHS:
        trial = x + length * (target - x)
        rows = rows_at(trial)
        if fixed.cost(trial) + duals @ [row.level for row in rows] < limit:
            return trial, rows
    return None


def central_point(fixed: Problem, settings: Settings) -> Floats | None:
    """Return the point on a problem's linear rows that is nearest to one well inside its bounds, if any."""
    centre = inner_point(fixed.lower, fixed.upper)
    identity = sp.eye_array(fixed.width, format="csr")
    solution = qp.solve(fixed.linear_part().with_costs(-centre), settings.clock, identity)
    return solution.x if solution.has_point else None


def estimate_duals_at(fixed: Problem, rows_at: RowsAt, x: Floats, settings: Settings) -> Estimate | None:
    """Make a start for `take_newton_steps` from a bare point, or return None if that fails.

    The duals are those of the problem with the smooth rows at that point, without their curvature. No single
    scenario's row takes part.
    """
    rows = rows_at(x)
    if not np.isfinite([(row.level, row.tail.noise) for row in rows]).all():
        return None
    session = RebuildingSession(
        _with_tail_rows(fixed, rows), lambda problem, _: solve(problem, settings, start=x)
    )
    solution = SearchBox(np.arange(fixed.width)).solve(session)
    if not solution.has_point:
        return None
    return Estimate(x, np.maximum(solution.duals[-len(rows) :], 0.0))


def _with_tail_rows(fixed: Problem, rows: Sequence[TailRow]) -> Problem:
    return fixed.with_rows(Functions.stack([row.function(row.level) for row in rows]))


def _solve_quadratic_model(
    fixed: Problem, rows: Sequence[TailRow], duals: Floats, x: Floats, settings: Settings
) -> Solution:
    """Minimise `cost(z) + (z - x)' H (z - x) / 2`, where H is the rows' curvature weighted by their duals."""
    curvatures = _finite_curvatures(rows, duals)
    columns = np.unique(np.concatenate([NO_INDICES, *(own_columns for _, own_columns, _ in curvatures)]))
    model = _with_tail_rows(fixed, rows)
    is_plain_qp = (
        not model.rows.nonlinear_terms and model.objective.is_quadratic and settings.nlp_solver is None
    )
    max_columns = MAX_HESSIAN_COLUMNS if is_plain_qp else MAX_NONLINEAR_HESSIAN_COLUMNS
    if len(columns) > max_columns:
        return Solution(Status.FAILED)

    hessian = np.zeros((len(columns), len(columns)))
    for dual, own_columns, matrix in curvatures:
        positions = np.searchsorted(columns, own_columns)
        hessian[np.ix_(positions, positions)] += dual * matrix

    if is_plain_qp:
        solution = _solve_as_qp(model, hessian, columns, x, settings)
        if solution.has_point or len(columns) > MAX_NONLINEAR_HESSIAN_COLUMNS:
            return solution
    terms = [fixed.objective]
    if len(columns):
        terms.append(quadratic_form(hessian, columns, x))
    objective = Functions.stack(terms).weighted_sum(np.ones(len(terms)))
    return solve(replace(model, objective=objective), settings, start=x)


def _finite_curvatures(rows: Sequence[TailRow], duals: Floats) -> list[tuple[float, Ints, Floats]]:
    """Return the dual, the columns and the matrix of each binding row whose curvature is finite."""
    curvatures = []
    for row, dual in zip(rows, duals, strict=True):
        if dual > 0:
            columns, matrix = row.curvature()
            if np.isfinite(matrix).all():
                curvatures.append((dual, columns, matrix))
    return curvatures


def _solve_as_qp(model: Problem, hessian: Floats, columns: Ints, x: Floats, settings: Settings) -> Solution:
    """Solve the quadratic model with its Hessian as a matrix, which spares writing it as an expression."""
    selection = sp.eye_array(model.width, format="csr")[columns]
    full_hessian = sp.csr_array(selection.T @ sp.csr_array(hessian) @ selection)
    objective = model.objective.plus(sp.csr_array([-full_hessian @ x]))
    solution = qp.solve(replace(model, objective=objective), settings.clock, full_hessian)
    if not solution.has_point:
        return solution
    step = solution.x - x
    return replace(solution, cost=model.cost(solution.x) + step @ full_hessian @ step / 2)
