"""An optimal basis of one linear program, which matrix products test on many others."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, tolerances as tol
from ...program import Problem

_LinearSolver = Callable[[Floats], Floats]


class Basis:
    """A basis of `minimise q @ y` subject to `W y + b <= 0` or `== 0`, and bounds on y.

    With the tight rows N and the basic columns B fixed, y and the duals are linear in the data:

        y_B = W_NB^-1 (-b_N - W_N y_nonbasic)        duals_N = -W_NB^-T q_B

    Args:
        matrix: W, dense or sparse.
        box: The bounds on y.
        is_equality: For each row, whether it is an equality.
        basic: The basic columns j, and the basic rows i as `-1 - i`.
        y: A solution with this basis, which shows the bound that each nonbasic variable is at.

    Raises:
        LinAlgError, RuntimeError: If the dense or the sparse W_NB is singular.
    """

    def __init__(self, matrix: Any, box: Problem, is_equality: Bools, basic: Ints, y: Floats) -> None:
        self._matrix = matrix
        self._box = box
        self._is_equality = is_equality[:, None]
        self._basic_columns = basic[basic >= 0]
        self._tight_rows = np.delete(np.arange(matrix.shape[0]), -1 - basic[basic < 0])
        self._nonbasic_y = y.copy()
        self._nonbasic_y[self._basic_columns] = 0.0
        tight_matrix = matrix[self._tight_rows]
        self._nonbasic_activity = tight_matrix @ self._nonbasic_y
        self._solve, self._solve_transposed = _factorise(tight_matrix[:, self._basic_columns])

    def optimal_in(self, offsets: Floats, costs: Floats, random_costs: bool) -> tuple[Ints, Floats, Floats]:
        """Find the programs in which this basis is optimal.

        Args:
            offsets: b, with one column for each program.
            costs: q, with one column for each program if `random_costs`. Otherwise it is the one column for
                which the basis was optimal, so that only primal feasibility needs a test.

        Returns:
            The positions of those programs, their y, and their duals. Without `random_costs`, the duals are
            one column for all.
        """
        y = np.repeat(self._nonbasic_y[:, None], offsets.shape[1], axis=1)
        basic_y = self._solve(-offsets[self._tight_rows] - self._nonbasic_activity[:, None])
        y[self._basic_columns] = basic_y
        positions = np.flatnonzero(self._is_primal_feasible(y, basic_y, offsets))
        if random_costs:
            costs = costs[:, positions]
        duals = np.zeros((len(offsets), costs.shape[1]))
        duals[self._tight_rows] = -self._solve_transposed(costs[self._basic_columns])
        if random_costs:
            is_optimal = self._is_dual_feasible(costs, duals)
            positions = positions[is_optimal]
            duals = duals[:, is_optimal]
        return positions, y[:, positions], duals

    def _is_primal_feasible(self, y: Floats, basic_y: Floats, offsets: Floats) -> Bools:
        """Return for each program whether y is within its bounds and satisfies all rows."""
        margin = tol.SIMPLEX + tol.ROUNDING * np.abs(basic_y)
        lower = self._box.lower[self._basic_columns, None]
        upper = self._box.upper[self._basic_columns, None]
        is_within_bounds = ((basic_y >= lower - margin) & (basic_y <= upper + margin)).all(axis=0)
        values = self._matrix @ y + offsets
        violations = np.where(self._is_equality, np.abs(values), values)
        return is_within_bounds & (violations <= tol.SIMPLEX + tol.ROUNDING * np.abs(offsets)).all(axis=0)

    def _is_dual_feasible(self, costs: Floats, duals: Floats) -> Bools:
        """Return for each program whether its reduced costs and its duals have the signs of an optimum."""
        reduced_costs = costs + self._matrix.T @ duals
        reduced_costs[self._basic_columns] = 0.0
        margin = tol.SIMPLEX * np.abs(costs).max(axis=0, initial=0.0)
        can_rise = (self._nonbasic_y < self._box.upper)[:, None]
        can_fall = (self._nonbasic_y > self._box.lower)[:, None]
        column_improves = ((reduced_costs < -margin) & can_rise) | ((reduced_costs > margin) & can_fall)
        row_improves = (duals < -margin) & ~self._is_equality
        return ~(column_improves.any(axis=0) | row_improves.any(axis=0))


def _factorise(square: Any) -> tuple[_LinearSolver, _LinearSolver]:
    """Return functions that solve linear systems with a dense or sparse matrix, and with its transpose."""
    if sp.issparse(square) and square.shape[0]:
        factors = sp.linalg.splu(sp.csc_array(square))
        return factors.solve, partial(factors.solve, trans="T")
    if sp.issparse(square):
        square = square.toarray()
    inverse = np.linalg.inv(square)
    return inverse.__matmul__, inverse.T.__matmul__
