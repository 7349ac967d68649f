"""An interior-point method for linear programs with hundreds of dense rows and columns.

It is Mehrotra's predictor-corrector method on the normal equations, which take one matrix product and one
factorisation in each iteration. A simplex method needs thousands of dense pivots here, and PIQP would
treat each scenario's excess over a CVaR's threshold as one more dense column.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core import Bools, Clock, Floats, Status, tolerances as tol
from ..core.arrays import sum_by_label
from ..program import Problem
from .capabilities import Capability
from .certificates import RowCopy
from .engine_settings import EngineSettings
from .interface import Engine
from .solution import Solution

# The method is used from this many dense columns on. With fewer, the simplex method is left to do the work.
MIN_DENSE_COLUMNS = 150

# It is used up to this many, as each iteration factorises a dense matrix of that order.
MAX_DENSE_COLUMNS = 3000

# At least this share of the entries in those columns must be nonzero.
MIN_DENSITY = 0.4

# After this many iterations, the method gives up.
MAX_ITERATIONS = 60

# A step goes at most this share of the way to the boundary, so that the point stays interior.
STEP_TO_BOUNDARY = 0.995

# This is added to the diagonal of the Newton system, to keep it nonsingular.
REGULARISATION = 1e-12

# Solves the Newton system. It takes the two right-hand sides, and gives the steps in x and in y.
NewtonSolver = Callable[[Floats, Floats], tuple[Floats, Floats]]


class DenseEngine(Engine):
    """The interior-point method of this module. No option names it."""

    name = "dense"
    capabilities = frozenset({Capability.DENSE_LP, Capability.INTERRUPTION, Capability.THREADS})
    is_default = True

    def accepts(self, capability: Capability, problem: Problem) -> bool:
        """Whether this method is likely to beat a cold start of the simplex method."""
        matrix = problem.rows.linear
        if matrix.nnz < MIN_DENSE_COLUMNS**2:
            return False
        num_rows = len(problem.rows)
        num_dense_columns = int((np.bincount(matrix.indices, minlength=problem.width) > 2).sum())
        has_mostly_upper_bounds = 4 * (problem.row_lower > -np.inf).sum() < num_rows
        is_dense = matrix.nnz >= MIN_DENSITY * num_dense_columns * num_rows
        has_suitable_size = MIN_DENSE_COLUMNS <= num_dense_columns <= MAX_DENSE_COLUMNS
        return has_mostly_upper_bounds and is_dense and has_suitable_size

    def solve_dense_lp(self, problem: Problem, settings: EngineSettings) -> Solution:
        """Return an OPTIMAL solution, whose bound is recomputed from its duals, or else FAILED."""
        form = _StandardForm(problem)
        if len(form.equation_rows) > form.num_shared:
            return Solution(Status.FAILED)
        with np.errstate(all="ignore"):
            optimum = _predictor_corrector(form, settings.clock)
        if optimum is None:
            return Solution(Status.FAILED)
        x, duals = form.original_point(optimum)
        solution = Solution.at(problem, Status.OPTIMAL, x, duals)
        return replace(solution, bound=min(_proven_bound(problem, solution), solution.cost))


def _proven_bound(problem: Problem, solution: Solution) -> float:
    """The lower bound that the solution's duals prove."""
    rows = problem.rows
    row_lower = problem.row_lower - rows.constant
    row_upper = problem.row_upper - rows.constant
    row_copy = RowCopy()
    row_copy.add(rows.entry_rows, rows.linear.indices, rows.linear.data, row_lower, row_upper)
    costs = problem.objective.gradient(solution.x)
    box = (problem.lower, problem.upper)
    return problem.objective.constant[0] + row_copy.bound(costs, solution.duals, box, solution.x)


class _Point(NamedTuple):
    """A primal and dual point of the standard form, or a step from one.

    Attributes:
        x: The variables.
        s: The slacks of the inequalities.
        y: The duals of the equations.
        z: The duals of the inequalities.
    """

    x: Floats
    s: Floats
    y: Floats
    z: Floats


class _Residuals(NamedTuple):
    """How far a point is from stationarity, from `G x + s == limits`, and from the equations."""

    dual: Floats
    inequalities: Floats
    equations: Floats


class _StandardForm:
    """The problem as `min costs @ x` with `G x <= limits` and `equations @ x == targets`.

    A *private* column, such as a scenario's excess over a threshold, is in at most one inequality row, and
    an inequality row has at most one such column. These columns are eliminated from the Newton system at
    little cost. The other columns that are not fixed are *shared*, and are stored densely.

    A row that has a lower bound, no upper bound or several private columns becomes an equation, with a slack
    column unless it was one already. x has the shared columns, the private ones, and then these slacks.
    G has the inequality rows, then the finite lower bounds of x, and then its finite upper bounds.
    """

    def __init__(self, problem: Problem) -> None:
        self._num_rows = len(problem.rows)
        can_move = problem.lower < problem.upper
        self._fixed_values = np.where(can_move, 0.0, problem.lower)
        fixed_activity = problem.rows.values(self._fixed_values)
        row_lower = problem.row_lower - fixed_activity
        row_upper = problem.row_upper - fixed_activity

        is_private, is_equation = _classify(problem, can_move, row_lower, row_upper)
        self.inequality_rows = np.flatnonzero(~is_equation)
        self.equation_rows = np.flatnonzero(is_equation)
        shared_columns = np.flatnonzero(can_move & ~is_private)
        private_columns = np.flatnonzero(is_private)
        self.num_shared = len(shared_columns)
        self._columns = np.append(shared_columns, private_columns)
        has_slack = (row_lower < row_upper)[self.equation_rows]
        num_slacks = has_slack.sum()

        matrix = problem.rows.linear
        inequalities = matrix[self.inequality_rows]
        no_slacks = sp.csr_array((len(self.inequality_rows), num_slacks))
        self._shared = inequalities[:, shared_columns].toarray(order="C")
        self._private = sp.csr_array(sp.hstack([inequalities[:, private_columns], no_slacks]))
        self.equations = np.hstack(
            [matrix[self.equation_rows][:, self._columns].toarray(), -np.eye(len(has_slack))[:, has_slack]]
        )
        self.targets = np.where(has_slack, 0.0, row_upper[self.equation_rows])
        self.costs = np.pad(problem.objective.gradient(self._fixed_values)[self._columns], (0, num_slacks))

        rows_with_slack = self.equation_rows[has_slack]
        self.lower = np.append(problem.lower[self._columns], row_lower[rows_with_slack])
        self.upper = np.append(problem.upper[self._columns], row_upper[rows_with_slack])
        with_lower = np.flatnonzero(self.lower > -np.inf)
        with_upper = np.flatnonzero(self.upper < np.inf)
        self._bound_columns = np.append(with_lower, with_upper)
        self._bound_signs = np.repeat([-1.0, 1.0], [len(with_lower), len(with_upper)])
        self.limits = np.concatenate(
            [row_upper[self.inequality_rows], -self.lower[with_lower], self.upper[with_upper]]
        )

    def times(self, x: Floats) -> Floats:
        """The product `G x`."""
        row_values = self._shared @ x[: self.num_shared] + self._private @ x[self.num_shared :]
        return np.append(row_values, self._bound_signs * x[self._bound_columns])

    def transposed_times(self, z: Floats) -> Floats:
        """The product `G' z`."""
        of_rows, of_bounds = np.split(z, [len(self.inequality_rows)])
        products = np.append(of_rows @ self._shared, of_rows @ self._private)
        return products + sum_by_label(self._bound_columns, self._bound_signs * of_bounds, len(products))

    def residuals(self, point: _Point) -> _Residuals:
        return _Residuals(
            dual=self.costs + self.transposed_times(point.z) + point.y @ self.equations,
            inequalities=self.times(point.x) + point.s - self.limits,
            equations=self.equations @ point.x - self.targets,
        )

    def newton_solver(self, weights: Floats) -> NewtonSolver:
        """A solver of `G' diag(weights) G dx + equations' dy = dual_rhs` and `equations dx = primal_rhs`.

        No two private columns meet in a row, so their block of the matrix is diagonal. Eliminating it
        leaves a dense system in the shared columns and dy.
        """
        n = self.num_shared
        shared = self._shared
        private = self._private
        private_equations = self.equations[:, n:]
        row_weights, bound_weights = np.split(weights, [len(self.inequality_rows)])
        diagonal = sum_by_label(self._bound_columns, bound_weights, len(self.costs)) + REGULARISATION
        pivots = diagonal[n:] + row_weights @ private.power(2)

        # Eliminating its private column leaves a row a share of its weight. This form avoids a cancellation.
        shares = np.where(np.diff(private.indptr), abs(private.sign()) @ (diagonal[n:] / pivots), 1.0)
        weighted = shared * np.sqrt(row_weights * shares)[:, None]
        divided_equations = private_equations / pivots
        coupling = self.equations[:, :n] - ((private @ divided_equations.T).T * row_weights) @ shared
        corner = -divided_equations @ private_equations.T - REGULARISATION * np.eye(len(private_equations))
        system = np.block([[weighted.T @ weighted + np.diag(diagonal[:n]), coupling.T], [coupling, corner]])

        def solve(dual_rhs: Floats, primal_rhs: Floats) -> tuple[Floats, Floats]:
            eliminated = dual_rhs[n:] / pivots
            shared_rhs = dual_rhs[:n] - (row_weights * (private @ eliminated)) @ shared
            rhs = np.append(shared_rhs, primal_rhs - private_equations @ eliminated)
            shared_step, dy = np.split(np.linalg.solve(system, rhs), [n])
            remainder = dual_rhs[n:] - (row_weights * (shared @ shared_step)) @ private
            private_step = (remainder - dy @ private_equations) / pivots
            return np.append(shared_step, private_step), dy

        return solve

    def original_point(self, point: _Point) -> tuple[Floats, Floats]:
        """The variables and the rows' duals of the original problem."""
        x = self._fixed_values.copy()
        x[self._columns] = point.x[: len(self._columns)]
        duals = np.zeros(self._num_rows)
        duals[self.inequality_rows] = point.z[: len(self.inequality_rows)]
        duals[self.equation_rows] = point.y
        return x, duals


def _classify(problem: Problem, can_move: Bools, row_lower: Floats, row_upper: Floats) -> tuple[Bools, Bools]:
    """Decide which columns are private, and which rows become equations."""
    entry_columns = problem.rows.linear.indices
    entry_rows = problem.rows.entry_rows
    is_candidate = can_move & (np.bincount(entry_columns, minlength=problem.width) <= 2)
    entries = np.flatnonzero(is_candidate[entry_columns])
    has_several_candidates = np.bincount(entry_rows[entries], minlength=len(row_lower)) > 1
    is_equation = (row_lower > -np.inf) | has_several_candidates | (row_upper == np.inf)

    entries = entries[~is_equation[entry_rows[entries]]]
    num_inequalities = np.bincount(entry_columns[entries], minlength=problem.width)
    # A column in no inequality row needs a bound, which gives it a pivot.
    has_pivot = (num_inequalities == 1) | ((num_inequalities == 0) & np.isfinite(problem.lower))
    return is_candidate & has_pivot, is_equation


def _predictor_corrector(form: _StandardForm, clock: Clock) -> _Point | None:
    """Iterate from an infeasible start to the optimum. None if the iterations do not converge."""
    x = np.clip(0.0, form.lower, form.upper)
    s = np.maximum(form.limits - form.times(x), 1.0)
    point = _Point(x, s, y=np.zeros(len(form.equations)), z=1 / s)
    for _ in range(MAX_ITERATIONS):
        clock.check()
        residuals = form.residuals(point)
        gap = float(point.s @ point.z)
        primal_errors = np.append(residuals.inequalities / (1 + np.abs(form.limits)), residuals.equations)
        error = max(np.abs(primal_errors).max(), np.abs(residuals.dual).max() / 10)
        if not np.isfinite(error + gap) or np.abs(point.x).max() > tol.UNBOUNDED_SIZE:
            return None
        if error < tol.INTERIOR_POINT and gap < tol.INTERIOR_POINT * (1 + abs(form.costs @ point.x)):
            return point
        try:
            point = _next_point(form, point, residuals, gap)
        except np.linalg.LinAlgError:
            return None
    return None


def _next_point(form: _StandardForm, point: _Point, residuals: _Residuals, gap: float) -> _Point:
    """Take one step: predict how far the gap could fall, and centre the step by what would remain."""
    solve = form.newton_solver(point.z / point.s)

    def newton_step(complementarity_error: Floats) -> _Point:
        weighted_errors = (point.z * residuals.inequalities - complementarity_error) / point.s
        dx, dy = solve(-residuals.dual - form.transposed_times(weighted_errors), -residuals.equations)
        ds = -residuals.inequalities - form.times(dx)
        dz = -(complementarity_error + point.z * ds) / point.s
        return _Point(dx, ds, dy, dz)

    predictor = newton_step(point.s * point.z)
    predicted = _moved(point, predictor)
    centring = (predicted.s @ predicted.z / gap) ** 3
    corrector = newton_step(point.s * point.z + predictor.s * predictor.z - centring * gap / len(point.s))
    return _moved(point, corrector)


def _moved(point: _Point, step: _Point) -> _Point:
    """The point after the longest safe step, with one length for the primal part and one for the dual."""
    primal_length = _step_length(point.s, step.s)
    dual_length = _step_length(point.z, step.z)
    return _Point(
        x=point.x + primal_length * step.x,
        s=point.s + primal_length * step.s,
        y=point.y + dual_length * step.y,
        z=point.z + dual_length * step.z,
    )


def _step_length(values: Floats, steps: Floats) -> float:
    """The step length, up to one, that keeps the values well above zero."""
    return float(STEP_TO_BOUNDARY / max((-steps / values).max(initial=0.0), STEP_TO_BOUNDARY))
