"""Two solvers for a quadratic problem whose integer variables are relaxed.

`QuadraticRelaxation` solves it as it is. `LinearRelaxation` replaces its squares by tangents, which are the
outer linear approximations of section 2 in Mijangos' paper, or by the perspective cuts of section 3.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...algorithms.cutting_planes.outer_approximation import OuterApproximation
from ...algorithms.cutting_planes.search_box import SearchBox
from ...core import Floats, Ints, Status, tolerances as tol
from ...core.arrays import sum_by_label
from ...engines import Settings, Solution, qp, set_first_bounds
from ...engines.lp import open_linear
from ...engines.scaling import LARGE_VARIABLE_SIZE, Scaling, cost_scale
from ...program import Functions
from ...program.semicontinuous import SemicontinuousPairs, binaries, find_semicontinuous, tightened_bounds
from .structure import QuadraticProblem

# One solve adds tangents in at most this many rounds, if a rough bound will do and if it must be exact.
MAX_ROUGH_ROUNDS = 12
MAX_EXACT_ROUNDS = 300

# A cut is dropped after it has been slack for this many solves plus one for each column.
MIN_CUT_PATIENCE = 25

# A bound that only has to guide the search may be too low by this share, or a twentieth of the open gap.
ROUGH_GAP = 1e-4

# A tangent touches at most this many times as far out as the point, so that no big-M enters it squared.
MAX_TANGENT_DISTANCE = 1e3


class SquareEpigraphs:
    """The squares of a problem's cost as `Epigraphs`, with a column t for each after the problem's own.

    A square of the linear function v asks for `t >= v**2 / 2`. Its tangent at `v = a` is

        a * v - a**2 / 2 * d - t <= 0

    with d = 1. With `perspective`, d is the binary that switches v off, if there is one. That is the
    perspective cut, which is stronger where d is fractional.

    Attributes:
        count: The number of squares.
        ranges: The least and the largest value of each v while it is switched on, of shape (2, count).
    """

    def __init__(self, problem: QuadraticProblem, perspective: bool) -> None:
        linear = problem.linear
        self._factor = problem.factor()
        self._width = linear.width
        self.count = self._factor.shape[0]

        # A switch of -1 means that there is none.
        variable_switches = np.full(self._width, -1)
        variable_ranges = np.array([linear.lower, linear.upper])
        if perspective:
            pairs = find_semicontinuous(linear, problem.hessian)
            variable_switches[pairs.columns] = pairs.switches
            variable_ranges[:, pairs.columns] = (pairs.low, pairs.high)

        # Only the square of a single variable has a known range, and may have a switch.
        single = np.flatnonzero(np.diff(self._factor.indptr) == 1)
        entries = self._factor.indptr[single]
        columns = self._factor.indices[entries]
        coefficients = self._factor.data[entries]
        self._switches = np.full(self.count, -1)
        self._switches[single] = variable_switches[columns]
        self.ranges = np.tile([[-np.inf], [np.inf]], self.count)
        self.ranges[:, single] = np.sort(variable_ranges[:, columns] * coefficients, axis=0)

    def excess(self, point: Floats) -> Floats:
        """Return by how much a point violates the best tangent of each square."""
        touching, values, switch_values = self._best_tangents(point)
        tangent_values = touching * values - touching**2 * switch_values / 2
        return np.maximum(tangent_values - point[self._width :], 0.0)

    def tangents(self, which: Ints, point: Floats) -> Functions:
        """Return the tangents of some squares that a point violates most."""
        touching, _, _ = self._best_tangents(point)
        return self.tangents_at(which, touching[which])

    def tangents_at(self, which: Ints, touching: Floats) -> Functions:
        """Return the tangents of some squares, each at its own value `a` of v."""
        width = self._width + self.count
        intercepts = -(touching**2) / 2
        switches = self._switches[which]
        has_switch = switches >= 0
        slopes = self._factor[which].multiply(touching[:, None]).tocsr()
        cuts = Functions(intercepts * ~has_switch, slopes).minus_columns(self._width + which, width)
        positions = (np.flatnonzero(has_switch), switches[has_switch])
        return cuts.plus(sp.csr_array((intercepts[has_switch], positions), shape=(len(which), width)))

    def _best_tangents(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a, v and d for each square at a point. The most violated tangent has `a = v / d`."""
        values = self._factor @ point[: self._width]
        switch_values = np.where(self._switches < 0, 1.0, point[self._switches])
        is_on = switch_values > tol.SIMPLEX
        touching = np.clip(values / np.maximum(switch_values, tol.SIMPLEX), *self.ranges) * is_on
        limit = np.minimum(MAX_TANGENT_DISTANCE * (np.abs(values) + 1), tol.MAX_CUT_COEFFICIENT / 100)
        return np.clip(touching, -limit, limit), values, switch_values


class LinearRelaxation:
    """A warm linear program in which tangents, or perspective cuts, stand for the squares of the cost.

    Attributes:
        session: The linear program. Its last columns are those of the squares.
        outer_approximation: Manages the tangents. The owner may add other cuts to its pool.
    """

    def __init__(self, problem: QuadraticProblem, settings: Settings, perspective: bool = False) -> None:
        self._gap = settings.rel_gap
        width = problem.linear.width
        squares = SquareEpigraphs(problem, perspective)
        lifted = problem.linear.relaxed().with_columns(squares.count, 0.0, np.inf)
        square_costs = np.append(np.zeros(width), np.ones(squares.count))
        lifted = replace(lifted, objective=lifted.objective.plus(sp.csr_array(square_costs[None, :])))
        self.session = open_linear(lifted, settings, checked=True)
        self.session.expect_changes()
        patience = MIN_CUT_PATIENCE + width
        self.outer_approximation = OuterApproximation(self.session, len(lifted.rows), squares, patience)

        # As in section 3.1 of the paper, each square starts with the cuts at the two ends of its range.
        for ends in squares.ranges:
            which = np.flatnonzero((ends != 0) & (np.abs(ends) < 10 * LARGE_VARIABLE_SIZE))
            self.outer_approximation.pool.add(squares.tangents_at(which, ends[which]), lasting=True)

    def add_tangents(self, point: Floats) -> bool:
        """Make the tangents exact at a point, which may lack the squares' columns. Say if any was added."""
        point = np.pad(point, (0, len(self.session.lower) - len(point)))
        is_violated = self.outer_approximation.epigraphs.excess(point) > tol.SIMPLEX
        return self.outer_approximation.add_tangents(np.flatnonzero(is_violated), point)

    def solve(self, lower: Floats, upper: Floats, cutoff: float, exact: bool, box: SearchBox) -> Solution:
        """Solve and add tangents in turn, until they describe the cost at the solution.

        Args:
            lower, upper: Bounds on the first columns.
            cutoff: No more tangents are added once the lower bound reaches this.
            exact: Whether the cost must be right to a tenth of the gap. If not, a rough bound will do.
            box: Bounds the linear program while it is unbounded.
        """

        def separate(solution: Solution) -> bool:
            excess = self.outer_approximation.epigraphs.excess(solution.x)
            cost_size = abs(solution.cost)
            allowed_error = self._gap / 10 * cost_size + tol.ABSOLUTE_GAP / 100
            if not exact:
                rough_error = min((cutoff - solution.cost) / 20, ROUGH_GAP * cost_size)
                allowed_error = max(allowed_error, rough_error)
            if solution.bound >= cutoff or excess.sum() <= allowed_error:
                return False
            min_excess = max(allowed_error, excess.sum() / 10) / len(excess)
            return self.outer_approximation.add_tangents(np.flatnonzero(excess > min_excess), solution.x)

        set_first_bounds(self.session, lower, upper)
        max_rounds = MAX_EXACT_ROUNDS if exact else MAX_ROUGH_ROUNDS
        return self.outer_approximation.minimise(separate, max_rounds, box).raise_if_stopped()


class QuadraticRelaxation:
    """The quadratic program itself, solved by an interior-point method or, where that fails, by tangents."""

    def __init__(self, problem: QuadraticProblem, settings: Settings) -> None:
        self._problem = problem
        self._settings = settings
        self._slope = problem.linear.objective.linear.toarray()[0]
        self._cost_scale = cost_scale(np.abs(self._slope) + problem.hessian.diagonal())
        self._scaled_hessian = problem.hessian / self._cost_scale
        scaled = Scaling.of(problem.linear).apply(problem.linear)
        self._matrix = scaled.rows.linear
        self._row_bounds = (scaled.row_lower, scaled.row_upper)

    @cached_property
    def _linear_relaxation(self) -> LinearRelaxation:
        return LinearRelaxation(self._problem, self._settings)

    @cached_property
    def _pairs(self) -> SemicontinuousPairs:
        return find_semicontinuous(self._problem.linear, self._problem.hessian)

    def solve(self, lower: Floats, upper: Floats, cutoff: float = math.inf) -> Solution:
        """Solve with these bounds on the first columns. A solution that tangents have found has no duals."""
        if self._scaled_hessian.nnz:
            solution = self.solve_by_interior_point(lower, upper)
            if solution is not None:
                return solution
        width = self._problem.linear.width
        box = SearchBox(np.arange(width))
        solution = self._linear_relaxation.solve(lower, upper, cutoff, exact=True, box=box)
        return replace(solution, x=solution.x[:width], duals=np.zeros(0))

    def solve_by_interior_point(self, lower: Floats, upper: Floats) -> Solution | None:
        """Solve with these bounds on the first columns. Return None if the method fails or diverges."""
        self._settings.clock.check()
        linear = self._problem.linear
        all_lower = np.append(lower, linear.lower[len(lower) :])
        all_upper = np.append(upper, linear.upper[len(lower) :])
        box = self._tightened_bounds(all_lower, all_upper)
        program = (self._scaled_hessian, self._slope / self._cost_scale, self._matrix, self._row_bounds, box)
        result = qp.minimise(*program, tol.SIMPLEX)
        if result is None:
            result = qp.minimise(*program, tol.MIP_FEASIBILITY)
        if result is None:
            return None
        z, scaled_duals = result
        if np.abs(z).max(initial=0.0) > tol.UNBOUNDED_SIZE / 10:
            return None
        z = np.clip(z, *box)
        cost = float(linear.objective.constant[0] + self._slope @ z + z @ (self._problem.hessian @ z) / 2)
        return Solution(Status.OPTIMAL, z, cost=cost, bound=cost, duals=scaled_duals * self._cost_scale)

    def _tightened_bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the bounds that follow from the rows with only one variable that is not fixed.

        Two such rows may fix their variable, which as rows would leave the method without an interior.
        """
        is_free = lower < upper
        free = np.flatnonzero(is_free)
        matrix = self._matrix[:, free]
        fixed_part = self._matrix @ np.where(is_free, 0.0, lower)
        rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
        entries = matrix.indptr[rows]
        row_lower, row_upper = self._row_bounds
        new_lower, new_upper = tightened_bounds(
            lower,
            upper,
            free[matrix.indices[entries]],
            matrix.data[entries],
            (row_lower - fixed_part)[rows],
            (row_upper - fixed_part)[rows],
        )
        return np.clip(np.minimum(new_lower, new_upper), lower, upper), np.clip(new_upper, lower, upper)

    def penalties(self, solution: Solution) -> Floats:
        """Return by how much the optimum rises at least if a binary is fixed at 0 (first row) or at 1.

        With all other rows moved into the cost by their duals, a binary and the variables that it switches
        form a problem of their own, with a closed form. So the penalties of different binaries add up.

        Returns:
            An array of shape (2, columns), with zeros for other variables and for a solution without duals.
        """
        z = solution.x
        pairs = self._pairs
        if not len(solution.duals):
            return np.zeros((2, len(z)))
        duals = solution.duals.copy()
        duals[pairs.rows] = 0.0
        hessian = self._problem.hessian
        reduced_costs = self._slope + hessian @ z + duals @ self._matrix

        # In this Lagrangian, a switched variable y costs `(linear_cost + curvature * y / 2) * y`.
        current_y = z[pairs.columns]
        curvatures = hessian.diagonal()[pairs.columns]
        linear_costs = reduced_costs[pairs.columns] - curvatures * current_y
        best_y_if_on = np.clip(-linear_costs / curvatures, pairs.low, pairs.high)

        def cost_by_switch(y: Floats) -> Floats:
            return sum_by_label(pairs.switches, (linear_costs + curvatures * y / 2) * y, len(z))

        current_costs = cost_by_switch(current_y)
        rise_if_off = -reduced_costs * z - current_costs
        rise_if_on = reduced_costs * (1 - z) + cost_by_switch(best_y_if_on) - current_costs
        margin = tol.GAP / 10 * abs(solution.cost)
        rises = np.maximum(np.array([rise_if_off, rise_if_on]) - margin, 0.0)
        return rises * binaries(self._problem.linear)
