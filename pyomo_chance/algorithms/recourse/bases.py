"""An optimal basis of one linear program, tried on many others by matrix products."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core import Bools, Floats, Ints, tolerances as tol
from ...program import Problem


class Basis:
    """With the tight rows N and basic columns B fixed, y and the duals are linear in the data:
    `y_B = W_NB^-1 (-b_N - W_N y_rest)` and `duals_N = -W_NB^-T q_B`."""

    def __init__(self, matrix: Any, box: Problem, equal: Bools, basic: Ints, y: Floats) -> None:
        self._matrix, self._box, self._equal = matrix, box, equal
        self._columns = basic[basic >= 0]
        self._tight = np.delete(np.arange(matrix.shape[0]), -1 - basic[basic < 0])
        self._rest = y.copy()
        self._rest[self._columns] = 0.0
        self._used = matrix[self._tight] @ self._rest
        square = matrix[self._tight][:, self._columns]
        if sp.issparse(square) and square.shape[0]:
            factors = sp.linalg.splu(sp.csc_array(square))
            self._solve, self._solve_transposed = factors.solve, lambda b: factors.solve(b, "T")
        else:
            inverse = np.linalg.inv(square.toarray() if sp.issparse(square) else square)
            self._solve, self._solve_transposed = inverse.__matmul__, inverse.T.__matmul__

    def covers(self, offsets: Floats, costs: Floats, random_costs: bool) -> tuple[Ints, Floats, Floats]:
        """The scenarios in which this basis is optimal, with their y and duals."""
        box, equal = self._box, self._equal[:, None]
        y = np.repeat(self._rest[:, None], offsets.shape[1], axis=1)
        y[self._columns] = basic = self._solve(-offsets[self._tight] - self._used[:, None])
        margin = tol.SIMPLEX + tol.ROUNDING * np.abs(basic)
        lower, upper = box.lower[self._columns, None], box.upper[self._columns, None]
        good = ((basic >= lower - margin) & (basic <= upper + margin)).all(axis=0)
        values = self._matrix @ y + offsets
        excess = np.where(equal, np.abs(values), values)
        good &= (excess <= tol.SIMPLEX + tol.ROUNDING * np.abs(offsets)).all(axis=0)
        at = np.flatnonzero(good)
        costs = costs[:, at] if random_costs else costs
        duals = np.zeros((len(offsets), costs.shape[1]))
        duals[self._tight] = -self._solve_transposed(costs[self._columns])
        if random_costs:
            reduced = costs + self._matrix.T @ duals
            margin = tol.SIMPLEX * np.abs(costs).max(axis=0, initial=0.0)
            rises, falls = (self._rest < box.upper)[:, None], (self._rest > box.lower)[:, None]
            reduced[self._columns] = 0.0
            worse = ((reduced < -margin) & rises) | ((reduced > margin) & falls)
            good = ~(worse.any(axis=0) | ((duals < -margin) & ~equal).any(axis=0))
            at, duals = at[good], duals[:, good]
        return at, y[:, at], duals
